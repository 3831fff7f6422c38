"""Conditioning a component's factors on a row's cells, one cell at a time, in compiled loops.

A point is exact. After an interval the factors are made Gaussian again with the same moments
(assumed-density filtering). Each cell's predictive distribution is proper, so their product is.
"""

import math
from typing import NamedTuple

import numpy as np

from mixfa.models.mixture.coding import Readout
from mixfa_kernels.compiling import borrowing, compiled, inlined
from mixfa_kernels.elementary import ROOT_2PI, exp, log, ndtr, use_widest_vectors
from mixfa_kernels.regression.gaussian import interval_moments
from mixfa_kernels.streams import Array, normal, reseed, uniform
from mixfa_kernels.vectors import add_scaled, aligned_zeros, blend, copy_row, dot

_LEAST_SHARE = 1e-3  # a smaller share of a row adds to no sum
# How far below the best component so far, in log-probability, one is given up: when a row's own
# probability is wanted, and when only the components' shares are.
_HOPELESS, _NEGLIGIBLE = 20.0, 9.0
_LOG_ROOT_2PI = math.log(ROOT_2PI)
_NODES = np.linspace(-4.5, 4.5, 25)
_NODE_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()


class Cells(NamedTuple):
    """(rows, slots): an entry and its limits, which are equal for a point and NaN for none."""

    entries: Array
    lower: Array
    upper: Array


class Parameters(NamedTuple):
    log_shares: Array  # (components,)
    means: Array  # (components, entries)
    noise: Array  # the same, as variances
    peaks: Array  # the same: the highest log-density that a point can have
    loadings: Array  # (components × entries, padded rank)
    prior: Array  # (rank + 1, padded rank): the factors' covariance, then their mean
    rank: int


class Sums(NamedTuple):
    """Over each component's rows, for factors z and residuals e."""

    counts: Array  # (components,)
    moments: Array  # (components × (rank + 1), padded rank): z zᵀ, then z
    crossed: Array  # (components × entries, padded rank): e z
    residuals: Array  # (components, entries, 3): e, e² less the noise, and how fully it was seen


@borrowing
def _filter(
    cells: Cells,
    row: int,
    model: Parameters,
    component: int,
    work: Array,
    at: int,
    sites: Array,
    floor: float,
) -> float:
    """log p(component, row), or −∞ once it cannot reach ``floor``.

    From line ``at``, ``work`` gets the factors' covariance, their mean, and a spare line. Each cell
    acted as a Gaussian observation, whose precision and pull go to ``sites``.
    """
    use_widest_vectors()
    rank, size = model.rank, model.means.shape[1]
    mean, lever = at + rank, at + rank + 1
    for line in range(rank + 1):
        copy_row(work, at + line, model.prior, line)
    total, variances, ceiling = model.log_shares[component], 1.0, 0.0
    for slot in range(cells.entries.shape[1]):
        if cells.lower[row, slot] == cells.upper[row, slot]:
            ceiling += model.peaks[component, cells.entries[row, slot]]
    for slot in range(cells.entries.shape[1]):
        lower, upper, entry = (
            cells.lower[row, slot],
            cells.upper[row, slot],
            cells.entries[row, slot],
        )
        if np.isnan(lower):
            continue
        own = component * size + entry
        blend(work, lever, at, rank, model.loadings, own)
        shared, shift = dot(work, lever, model.loadings, own), dot(work, mean, model.loadings, own)
        variance, centre = (
            shared + model.noise[component, entry],
            shift + model.means[component, entry],
        )
        if lower == upper:
            firmness = 1 / variance
            pull = (lower - centre) * firmness
            total -= 0.5 * pull * (lower - centre) + _LOG_ROOT_2PI
            ceiling -= model.peaks[component, entry]
            variances *= variance
        else:
            inverse = 1 / np.sqrt(variance)
            log_mass, moved, left = interval_moments(
                (lower - centre) * inverse, (upper - centre) * inverse
            )
            total, pull, firmness = (
                total + log_mass,
                moved * inverse,
                (1 - left) * inverse * inverse,
            )
        if slot % 4 == 3 or not 1e-50 < variances < 1e50:
            total, variances = total - 0.5 * log(variances), 1.0
            if total + ceiling < floor:
                return -np.inf
        add_scaled(work, mean, pull, work, lever)
        for axis in range(rank):
            add_scaled(work, at + axis, -firmness * work[lever, axis], work, lever)
        sites[slot, 0], sites[slot, 1], sites[slot, 2] = firmness, firmness * shift + pull, shared
    return total - 0.5 * log(variances)


@inlined
def _weigh(
    cells: Cells,
    row: int,
    model: Parameters,
    candidates: Array,
    work: Array,
    sites: Array,
    logs: Array,
    margin: float,
) -> float:
    """Filter each candidate into its own part of ``work``, and return log p(row)."""
    best, total = -np.inf, 0.0
    for place, component in enumerate(candidates):
        logs[place] = -np.inf
        if component >= 0:
            at = place * (model.rank + 2)
            logs[place] = _filter(
                cells, row, model, component, work, at, sites[place], best - margin
            )
            best = max(best, logs[place])
    for place in range(len(candidates)):
        total += exp(max(logs[place] - best, -700.0))
    return best + log(total)


@compiled
def _scratch(cells: Cells, model: Parameters, count: int) -> tuple[Array, Array]:
    return aligned_zeros(count * (model.rank + 2), model.loadings.shape[1]), np.empty(
        (count, cells.entries.shape[1], 3)
    )


@borrowing
def _add_row(
    cells: Cells,
    row: int,
    model: Parameters,
    component: int,
    work: Array,
    at: int,
    sites: Array,
    weight: float,
    sums: Sums,
) -> None:
    use_widest_vectors()
    rank, size = model.rank, model.means.shape[1]
    mean, lever, first = at + rank, at + rank + 1, component * (rank + 1)
    sums.counts[component] += weight
    add_scaled(sums.moments, first + rank, weight, work, mean)
    for axis in range(rank):
        add_scaled(sums.moments, first + axis, weight, work, at + axis)
        add_scaled(sums.moments, first + axis, weight * work[mean, axis], work, mean)
    for slot in range(cells.entries.shape[1]):
        if not np.isnan(cells.lower[row, slot]):
            entry = cells.entries[row, slot]
            own, noise = component * size + entry, model.noise[component, entry]
            scale = noise / (1 - sites[slot, 0] * sites[slot, 2])
            trust = scale * sites[slot, 0]  # one for a point, and less for an interval
            residual = scale * sites[slot, 1] - trust * dot(work, mean, model.loadings, own)
            blend(work, lever, at, rank, model.loadings, own)
            add_scaled(sums.crossed, own, weight * residual, work, mean)
            add_scaled(sums.crossed, own, -weight * trust, work, lever)
            spread = trust * (trust * dot(work, lever, model.loadings, own) - noise)
            sums.residuals[component, entry, 0] += weight * residual
            sums.residuals[component, entry, 1] += weight * (residual * residual + spread)
            sums.residuals[component, entry, 2] += weight * trust


@compiled
def sum_rows(
    cells: Cells, weights: Array, model: Parameters, candidates: Array, logs: Array, sums: Sums
) -> float:
    """The E-step over each row's own candidates. It returns the weighted log-likelihood."""
    work, sites = _scratch(cells, model, candidates.shape[1])
    total = 0.0
    for row in range(len(weights)):
        if not weights[row]:
            continue
        log_prob = _weigh(cells, row, model, candidates[row], work, sites, logs[row], _NEGLIGIBLE)
        total += weights[row] * log_prob
        for place in range(candidates.shape[1]):
            share = exp(max(logs[row, place] - log_prob, -700.0))
            if share > _LEAST_SHARE:
                component, at = candidates[row, place], place * (model.rank + 2)
                _add_row(
                    cells, row, model, component, work, at, sites[place], share * weights[row], sums
                )
    return total


@inlined
def _entry_normal(
    model: Parameters, component: int, entry: int, work: Array, at: int
) -> tuple[float, float]:
    own, mean = component * model.means.shape[1] + entry, at + model.rank
    blend(work, mean + 1, at, model.rank, model.loadings, own)
    variance = dot(work, mean + 1, model.loadings, own) + model.noise[component, entry]
    return model.means[component, entry] + dot(work, mean, model.loadings, own), np.sqrt(variance)


@borrowing
def _add_prediction(
    model: Parameters,
    component: int,
    work: Array,
    at: int,
    readout: Readout,
    column: int,
    share: float,
    nodes: Array,
    out: Array,
) -> None:
    entry, first, last = (
        readout.entries[column],
        readout.outputs[column],
        readout.outputs[column + 1],
    )
    ordinal, top = column - len(readout.values), readout.values.shape[1] - 2
    if ordinal >= len(readout.edges):
        nodes[0] = share
        for node in range(last - first - 1):
            centre, spread = _entry_normal(model, component, entry + node, work, at)
            nodes[2 * node + 2] = nodes[node] * ndtr(centre / spread)
            nodes[2 * node + 1] = nodes[node] - nodes[2 * node + 2]
        for output in range(first, last):
            out[output] += nodes[readout.leaves[output]]
        return
    centre, spread = _entry_normal(model, component, entry, work, at)
    if ordinal >= 0:
        below = 0.0
        for level in range(last - first):
            upto = ndtr(min((readout.edges[ordinal, level + 1] - centre) / spread, 40.0))
            out[first + level] += share * (upto - below)
            below = upto
        return
    start, inverse = readout.grids[column, 0], 1 / readout.grids[column, 1]
    values, tail = readout.values[column], top // 16
    below, above = (values[tail] - values[0]) / tail, (values[-1] - values[-1 - tail]) / tail
    for node in range(len(_NODES)):
        place = (centre + spread * _NODES[node] - start) * inverse
        inside = min(max(place, 0.0), top + 1.0)
        index = min(int(inside), top)
        value = values[index] + (inside - index) * (values[index + 1] - values[index])
        value += (place - inside) * (
            above if place > inside else below
        )  # straight on, past the table
        out[first] += share * _NODE_WEIGHTS[node] * value


@compiled
def predict_rows(
    cells: Cells,
    model: Parameters,
    candidates: Array,
    readout: Readout,
    wanted: Array,
    logs: Array,
    outputs: Array,
    factors: Array,
) -> None:
    """Fill ``logs`` with log p(candidate, row), and add the ``wanted`` columns' predictions.

    One list of candidates may serve all rows. ``factors``, unless empty, gets their means.
    """
    count, nodes = candidates.shape[1], np.empty(2 * np.diff(readout.outputs).max())
    work, sites = _scratch(cells, model, count)
    shares, margin = np.empty(count), _NEGLIGIBLE if outputs.shape[1] else _HOPELESS
    for row in range(len(logs)):
        own = candidates[min(row, len(candidates) - 1)]
        log_prob, total = _weigh(cells, row, model, own, work, sites, logs[row], margin), 0.0
        for place in range(count):
            for axis in range(factors.shape[2]):
                factors[row, place, axis] = work[place * (model.rank + 2) + model.rank, axis]
            share = exp(max(logs[row, place] - log_prob, -700.0))
            shares[place] = share if share > _LEAST_SHARE / 10 else 0.0
            total += shares[place]
        for place in range(count):
            for column in range(wanted.shape[1] if shares[place] else 0):
                if wanted[row, column]:
                    at, share = place * (model.rank + 2), shares[place] / total
                    _add_prediction(
                        model, own[place], work, at, readout, column, share, nodes, outputs[row]
                    )


@compiled
def draw_rows(
    cells: Cells, model: Parameters, candidates: Array, seed: int, first: int, latent: Array
) -> None:
    """Draw a component for each row, and fill ``latent`` with its entries' means and deviations."""
    count, rank, stream = candidates.shape[1], model.rank, np.empty(1, np.uint64)
    work, sites = _scratch(cells, model, count)
    logs, size = np.empty(count), latent.shape[2]
    for row in range(latent.shape[1]):
        reseed(stream, seed, first + row)
        every = candidates[min(row, len(candidates) - 1)]
        log_prob = _weigh(cells, row, model, every, work, sites, logs, _NEGLIGIBLE)
        mark, place = uniform(stream), int(np.argmax(logs))
        for candidate in range(count):
            mark -= exp(max(logs[candidate] - log_prob, -700.0))
            if mark < 0:
                place = candidate
                break
        component, at = every[place], place * (rank + 2)
        work[at + rank + 1] = 0.0
        for axis in range(rank):  # Cholesky's elimination, drawing each axis as it goes
            pivot = work[at + axis, axis]
            if pivot > 1e-14:
                add_scaled(work, at + rank + 1, normal(stream) / np.sqrt(pivot), work, at + axis)
                for later in range(axis + 1, rank):
                    add_scaled(work, at + later, -work[at + axis, later] / pivot, work, at + axis)
        for entry in range(size):
            own, error = (
                component * size + entry,
                np.sqrt(model.noise[component, entry]) * normal(stream),
            )
            latent[0, row, entry] = model.means[component, entry] + dot(
                work, at + rank, model.loadings, own
            )
            latent[1, row, entry] = error + dot(work, at + rank + 1, model.loadings, own)
