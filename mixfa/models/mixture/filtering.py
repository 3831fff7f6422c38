"""Compiled loops that condition a component's factors on a row, one cell at a time.

In a component, entry j is x_j = μ_j + w_jᵀ z + e_j, with z ~ N(0, I) and e_j ~ N(0, ψ_j).
Conditioning on a point is an exact Kalman update. After an interval, the posterior of z is replaced
by the Gaussian with the same moments (assumed-density filtering). Each cell's predictive
distribution is normalised, so their product is too.

A row's *candidates* are the components that are evaluated for it; −1 marks an unused one. Each has
a *block* of rank + 2 rows in the array ``work``: the factors' covariance S, their mean m, and a
scratch row for S w. The last axis is padded to a multiple of the SIMD width.
"""

import math
from typing import NamedTuple

import numpy as np

from mixfa.models.mixture.coding import Readout
from mixfa_kernels.compiling import borrowing, compiled, inlined
from mixfa_kernels.elementary import ROOT_2PI, exp, log, ndtr, use_widest_vectors
from mixfa_kernels.regression.gaussian import interval_moments
from mixfa_kernels.streams import Array, normal, reseed, uniform
from mixfa_kernels.vectors import add_scaled, aligned_zeros, combine_rows, copy_row, dot

_MIN_RESPONSIBILITY = 1e-3  # a component with less is left out of a row's statistics
# A candidate is pruned once its log p(component, row) must fall this far below the best so far.
_LIKELIHOOD_MARGIN = 20.0  # when log p(row) is the result
_RESPONSIBILITY_MARGIN = 9.0  # when only the responsibilities matter
_LOG_ROOT_2PI = math.log(ROOT_2PI)
# The trapezoid rule for an expectation under N(0, 1).
_NODES = np.linspace(-4.5, 4.5, 25)
_NODE_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()


class Cells(NamedTuple):
    """Constraints lower ≤ x[entry] ≤ upper, each of shape (rows, slots).

    The limits are equal for a point, and NaN where nothing is observed.
    """

    entries: Array
    lower: Array
    upper: Array


class Parameters(NamedTuple):
    """One member's parameters, as arrays."""

    log_proportions: Array  # (components,)
    means: Array  # (components, entries): μ
    noise: Array  # (components, entries): ψ
    max_log_density: Array  # (components, entries): −½ log 2πψ, which bounds a point's term
    loadings: Array  # (components × entries, padded rank): w
    prior: Array  # (rank + 1, padded rank): the factors' covariance I, then their mean 0
    rank: int


class Statistics(NamedTuple):
    """Expected sufficient statistics: sums over rows, weighted by the responsibilities."""

    counts: Array  # (components,)
    moments: Array  # (components × (rank + 1), padded rank): E[z zᵀ], then E[z]
    cross_moments: Array  # (components × entries, padded rank): E[e z]
    residuals: Array  # (components, entries, 3): E[e], E[e²] − ψ, and ρ of ``_add_statistics``


@borrowing
def _filter(
    cells: Cells,
    row: int,
    model: Parameters,
    component: int,
    work: Array,
    block: int,
    sites: Array,
    cutoff: float,
) -> float:
    """Return log p(component, row), or −∞ as soon as it cannot reach ``cutoff``.

    Given z ~ N(m, S), a cell's entry has the mean c = μ + wᵀm and the variance v = wᵀSw + ψ. With
    g and h the gradient and the negative second derivative of log p(cell) in c, the update is

        m ← m + g S w,    S ← S − h (S w)(S w)ᵀ.

    A point x has g = (x − c) / v and h = 1 / v. An interval has g = a / √v and h = (1 − b) / v,
    where a and b are the mean and variance of a standard normal truncated to it.

    The posterior is left in ``work``, from row ``block``. ``sites``, of shape (slots, 3), gets
    h, h wᵀm + g and wᵀSw as they were at each cell's update.
    """
    use_widest_vectors()
    rank, n_entries = model.rank, model.means.shape[1]
    mean, cov_w = block + rank, block + rank + 1
    for line in range(rank + 1):
        copy_row(work, block + line, model.prior, line)
    total, variance_product, max_remaining = model.log_proportions[component], 1.0, 0.0
    for slot in range(cells.entries.shape[1]):
        if cells.lower[row, slot] == cells.upper[row, slot]:
            max_remaining += model.max_log_density[component, cells.entries[row, slot]]
    for slot in range(cells.entries.shape[1]):
        lower, upper = cells.lower[row, slot], cells.upper[row, slot]
        entry = cells.entries[row, slot]
        if np.isnan(lower):
            continue
        w_row = component * n_entries + entry
        combine_rows(work, cov_w, block, rank, model.loadings, w_row)
        signal_variance = dot(work, cov_w, model.loadings, w_row)
        signal_mean = dot(work, mean, model.loadings, w_row)
        variance = signal_variance + model.noise[component, entry]
        centre = signal_mean + model.means[component, entry]
        if lower == upper:
            curvature = 1 / variance
            gradient = (lower - centre) * curvature
            total -= 0.5 * gradient * (lower - centre) + _LOG_ROOT_2PI
            max_remaining -= model.max_log_density[component, entry]
            variance_product *= variance
        else:
            inverse_std = 1 / np.sqrt(variance)
            log_mass, truncated_mean, truncated_variance = interval_moments(
                (lower - centre) * inverse_std, (upper - centre) * inverse_std
            )
            total = total + log_mass
            gradient = truncated_mean * inverse_std
            curvature = (1 - truncated_variance) * inverse_std * inverse_std
        # One logarithm serves several variances, unless their product nears under- or overflow.
        if slot % 4 == 3 or not 1e-50 < variance_product < 1e50:
            total, variance_product = total - 0.5 * log(variance_product), 1.0
            if total + max_remaining < cutoff:
                return -np.inf
        add_scaled(work, mean, gradient, work, cov_w)
        for axis in range(rank):
            add_scaled(work, block + axis, -curvature * work[cov_w, axis], work, cov_w)
        sites[slot, 0] = curvature
        sites[slot, 1] = curvature * signal_mean + gradient
        sites[slot, 2] = signal_variance
    return total - 0.5 * log(variance_product)


@inlined
def _filter_candidates(
    cells: Cells,
    row: int,
    model: Parameters,
    candidates: Array,
    work: Array,
    sites: Array,
    log_joint: Array,
    margin: float,
) -> float:
    """Filter each candidate, fill the (candidates,) ``log_joint``, and return log p(row)."""
    best, total = -np.inf, 0.0
    for candidate, component in enumerate(candidates):
        log_joint[candidate] = -np.inf
        if component >= 0:
            block = candidate * (model.rank + 2)
            log_joint[candidate] = _filter(
                cells, row, model, component, work, block, sites[candidate], best - margin
            )
            best = max(best, log_joint[candidate])
    for candidate in range(len(candidates)):
        total += exp(max(log_joint[candidate] - best, -700.0))
    return best + log(total)


@compiled
def _allocate_work(cells: Cells, model: Parameters, n_candidates: int) -> tuple[Array, Array]:
    """The arrays ``work`` and ``sites``, with room for every candidate of one row."""
    work = aligned_zeros(n_candidates * (model.rank + 2), model.loadings.shape[1])
    return work, np.empty((n_candidates, cells.entries.shape[1], 3))


@borrowing
def _add_statistics(
    cells: Cells,
    row: int,
    model: Parameters,
    component: int,
    work: Array,
    block: int,
    sites: Array,
    weight: float,
    statistics: Statistics,
) -> None:
    """Add one filtered row to a component's statistics.

    Each cell acted on f = wᵀz as a Gaussian site exp(ν f − ½ τ f²), where, from ``sites``,
    τ = h / (1 − h wᵀSw) and ν = (h wᵀm + g) / (1 − h wᵀSw). Its ``information`` ρ = ψ τ is 1 for a
    point and less for an interval. Under the row's final posterior N(m, S),

        E[e] = ψ ν − ρ wᵀm,    E[e z] = E[e] m − ρ S w,    Var[e] − ψ = ρ (ρ wᵀSw − ψ).

    All three are zero for a missing cell, which therefore costs nothing.
    """
    use_widest_vectors()
    rank, n_entries = model.rank, model.means.shape[1]
    mean, cov_w, first = block + rank, block + rank + 1, component * (rank + 1)
    statistics.counts[component] += weight
    add_scaled(statistics.moments, first + rank, weight, work, mean)
    for axis in range(rank):
        add_scaled(statistics.moments, first + axis, weight, work, block + axis)
        add_scaled(statistics.moments, first + axis, weight * work[mean, axis], work, mean)
    for slot in range(cells.entries.shape[1]):
        if not np.isnan(cells.lower[row, slot]):
            entry = cells.entries[row, slot]
            w_row, noise = component * n_entries + entry, model.noise[component, entry]
            scale = noise / (1 - sites[slot, 0] * sites[slot, 2])
            information = scale * sites[slot, 0]
            residual = scale * sites[slot, 1] - information * dot(work, mean, model.loadings, w_row)
            combine_rows(work, cov_w, block, rank, model.loadings, w_row)
            add_scaled(statistics.cross_moments, w_row, weight * residual, work, mean)
            add_scaled(statistics.cross_moments, w_row, -weight * information, work, cov_w)
            excess_variance = information * (
                information * dot(work, cov_w, model.loadings, w_row) - noise
            )
            statistics.residuals[component, entry, 0] += weight * residual
            statistics.residuals[component, entry, 1] += weight * (
                residual * residual + excess_variance
            )
            statistics.residuals[component, entry, 2] += weight * information


@compiled
def accumulate_statistics(
    cells: Cells,
    weights: Array,
    model: Parameters,
    candidates: Array,
    log_joint: Array,
    statistics: Statistics,
) -> float:
    """The E-step: add the rows to ``statistics``, and return Σ weight · log p(row).

    ``candidates`` and ``log_joint`` are (rows, candidates). The latter gets log p(component, row),
    except in rows of weight zero, which are skipped.
    """
    work, sites = _allocate_work(cells, model, candidates.shape[1])
    total = 0.0
    for row in range(len(weights)):
        if not weights[row]:
            continue
        log_prob = _filter_candidates(
            cells, row, model, candidates[row], work, sites, log_joint[row], _RESPONSIBILITY_MARGIN
        )
        total += weights[row] * log_prob
        for candidate in range(candidates.shape[1]):
            responsibility = exp(max(log_joint[row, candidate] - log_prob, -700.0))
            if responsibility > _MIN_RESPONSIBILITY:
                component, block = candidates[row, candidate], candidate * (model.rank + 2)
                _add_statistics(
                    cells,
                    row,
                    model,
                    component,
                    work,
                    block,
                    sites[candidate],
                    responsibility * weights[row],
                    statistics,
                )
    return total


@inlined
def _predictive_normal(
    model: Parameters, component: int, entry: int, work: Array, block: int
) -> tuple[float, float]:
    """An entry's mean μ + wᵀm and standard deviation √(wᵀSw + ψ), given the filtered row."""
    w_row, mean = component * model.means.shape[1] + entry, block + model.rank
    combine_rows(work, mean + 1, block, model.rank, model.loadings, w_row)
    variance = dot(work, mean + 1, model.loadings, w_row) + model.noise[component, entry]
    return model.means[component, entry] + dot(work, mean, model.loadings, w_row), np.sqrt(variance)


@borrowing
def _add_prediction(
    model: Parameters,
    component: int,
    work: Array,
    block: int,
    readout: Readout,
    column: int,
    responsibility: float,
    nodes: Array,
    out: Array,
) -> None:
    """Add responsibility × one component's prediction of a column to the (outputs,) ``out``.

    With c and s an entry's predictive mean and standard deviation:

    - Unordered: a level's probability is the product of Φ(±c / s) along its path, which treats
      the nodes as independent. ``nodes`` is scratch space for the tree.
    - Ordinal: Φ((upper threshold − c) / s) − Φ((lower threshold − c) / s).
    - Numeric: the mean of the inverse transform of N(c, s²), by quadrature. The transform is
      interpolated on the readout's grid, and extrapolated linearly beyond it.
    """
    entry = readout.entries[column]
    first, last = readout.outputs[column], readout.outputs[column + 1]
    ordinal, last_interval = column - len(readout.values), readout.values.shape[1] - 2
    if ordinal >= len(readout.edges):
        nodes[0] = responsibility
        for node in range(last - first - 1):
            centre, std = _predictive_normal(model, component, entry + node, work, block)
            nodes[2 * node + 2] = nodes[node] * ndtr(centre / std)
            nodes[2 * node + 1] = nodes[node] - nodes[2 * node + 2]
        for output in range(first, last):
            out[output] += nodes[readout.leaves[output]]
        return
    centre, std = _predictive_normal(model, component, entry, work, block)
    if ordinal >= 0:
        cdf_below = 0.0
        for level in range(last - first):
            cdf = ndtr(min((readout.edges[ordinal, level + 1] - centre) / std, 40.0))
            out[first + level] += responsibility * (cdf - cdf_below)
            cdf_below = cdf
        return
    start, inverse_spacing = readout.grids[column, 0], 1 / readout.grids[column, 1]
    values, tail = readout.values[column], last_interval // 16
    left_slope = (values[tail] - values[0]) / tail
    right_slope = (values[-1] - values[-1 - tail]) / tail
    for node in range(len(_NODES)):
        position = (centre + std * _NODES[node] - start) * inverse_spacing
        clamped = min(max(position, 0.0), last_interval + 1.0)
        index = min(int(clamped), last_interval)
        value = values[index] + (clamped - index) * (values[index + 1] - values[index])
        value += (position - clamped) * (right_slope if position > clamped else left_slope)
        out[first] += responsibility * _NODE_WEIGHTS[node] * value


@compiled
def predict_rows(
    cells: Cells,
    model: Parameters,
    candidates: Array,
    readout: Readout,
    wanted: Array,
    log_joint: Array,
    outputs: Array,
    factors: Array,
) -> None:
    """Evaluate the candidates for each row, and predict the ``wanted`` cells.

    ``candidates`` is (rows, candidates), or (1, candidates) if all rows have the same, and
    ``wanted`` is a (rows, columns) mask. The results go to the last three arguments:

    - ``log_joint``, (rows, candidates), gets log p(component, row).
    - ``outputs``, (rows, outputs), has the means and level probabilities added to it.
    - ``factors``, (rows, candidates, rank), gets E[z | component, row].

    To skip the predictions or the factors, pass arrays whose last axis is empty.
    """
    n_candidates, nodes = candidates.shape[1], np.empty(2 * np.diff(readout.outputs).max())
    work, sites = _allocate_work(cells, model, n_candidates)
    responsibilities = np.empty(n_candidates)
    margin = _RESPONSIBILITY_MARGIN if outputs.shape[1] else _LIKELIHOOD_MARGIN
    for row in range(len(log_joint)):
        row_candidates = candidates[min(row, len(candidates) - 1)]
        log_prob = _filter_candidates(
            cells, row, model, row_candidates, work, sites, log_joint[row], margin
        )
        total = 0.0
        for candidate in range(n_candidates):
            mean = candidate * (model.rank + 2) + model.rank
            for axis in range(factors.shape[2]):
                factors[row, candidate, axis] = work[mean, axis]
            responsibility = exp(max(log_joint[row, candidate] - log_prob, -700.0))
            responsibilities[candidate] = (
                responsibility if responsibility > _MIN_RESPONSIBILITY / 10 else 0.0
            )
            total += responsibilities[candidate]
        for candidate in range(n_candidates):
            for column in range(wanted.shape[1] if responsibilities[candidate] else 0):
                if wanted[row, column]:
                    block = candidate * (model.rank + 2)
                    responsibility = responsibilities[candidate] / total
                    _add_prediction(
                        model,
                        row_candidates[candidate],
                        work,
                        block,
                        readout,
                        column,
                        responsibility,
                        nodes,
                        outputs[row],
                    )


@compiled
def draw_rows(
    cells: Cells, model: Parameters, candidates: Array, seed: int, first: int, latent: Array
) -> None:
    """Draw a component k for each row, and then z and the noise given k and the row.

    ``latent`` is (2, rows, entries). It gets the conditional means μ + wᵀm, and the deviations
    wᵀ(z − m) + e. Each row has its own random stream, numbered from ``first``.
    """
    n_candidates, rank, stream = candidates.shape[1], model.rank, np.empty(1, np.uint64)
    work, sites = _allocate_work(cells, model, n_candidates)
    log_joint, n_entries = np.empty(n_candidates), latent.shape[2]
    for row in range(latent.shape[1]):
        reseed(stream, seed, first + row)
        row_candidates = candidates[min(row, len(candidates) - 1)]
        log_prob = _filter_candidates(
            cells, row, model, row_candidates, work, sites, log_joint, _RESPONSIBILITY_MARGIN
        )
        threshold, candidate = uniform(stream), int(np.argmax(log_joint))
        for other in range(n_candidates):
            threshold -= exp(max(log_joint[other] - log_prob, -700.0))
            if threshold < 0:
                candidate = other
                break
        component, block = row_candidates[candidate], candidate * (rank + 2)
        # z − m = L ε with L Lᵀ = S. Each column of L is used as the elimination produces it.
        deviation = block + rank + 1
        work[deviation] = 0.0
        for axis in range(rank):
            pivot = work[block + axis, axis]
            if pivot > 1e-14:
                add_scaled(work, deviation, normal(stream) / np.sqrt(pivot), work, block + axis)
                for later in range(axis + 1, rank):
                    add_scaled(
                        work, block + later, -work[block + axis, later] / pivot, work, block + axis
                    )
        for entry in range(n_entries):
            w_row = component * n_entries + entry
            error = np.sqrt(model.noise[component, entry]) * normal(stream)
            signal_mean = dot(work, block + rank, model.loadings, w_row)
            latent[0, row, entry] = model.means[component, entry] + signal_mean
            latent[1, row, entry] = error + dot(work, deviation, model.loadings, w_row)
