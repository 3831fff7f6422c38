"""The Gaussian pseudo-observations behind the cells, given the features and their weights.

A categorical cell has one for each level. Only the largest is stored: the rest are regenerated from
the row's seed whenever they are needed, so memory does not grow with rows × levels.

Throughout, ``weights`` is (slots, pseudo-observations), padded by ``vectors.padded``.
"""

from typing import NamedTuple

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa_kernels.compiling import borrowing, compiled, inlined
from mixfa_kernels.elementary import ROOT_2PI, log, ndtr
from mixfa_kernels.regression.gaussian import interval_moments
from mixfa_kernels.streams import Array, normal, reseed, truncated_normal, uniform
from mixfa_kernels.vectors import WIDTH, add_scaled

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_MAX_EVALUATED_ROWS = 256


class Pseudo(NamedTuple):
    """What determines one sweep's pseudo-observations, each in noise standard deviations."""

    scalars: Array  # (rows, scalars)
    maxima: Array  # (rows, categorical columns): those of the observed levels
    previous_maxima: Array  # the last sweep's, which bound the other levels from above
    features: Array  # (rows, slots), at the start of the sweep
    weights: Array  # (slots, pseudo-observations)
    seed: int


@inlined
def list_active(features: Array, row: int, active: Array) -> int:
    """Write the row's slots to ``active`` and return their count, without branching."""
    count = 0
    for slot in range(features.shape[1]):
        active[count] = slot
        count += features[row, slot]
    return count


@inlined
def sum_active(work: Array, line: int, matrix: Array, active: Array, count: int) -> None:
    """work[line] = z @ matrix, for the z whose slots are active[:count]."""
    for entry in range(work.shape[1]):
        work[line, entry] = 0.0
    for index in range(count):
        add_scaled(work, line, 1.0, matrix, active[index])


@compiled
def scalar_means(features: Array, weights: Array, count: int) -> Array:
    """Z B for the first ``count`` pseudo-observations, of shape (rows, count)."""
    means, out = np.empty((len(features), count)), np.empty((1, weights.shape[1]))
    active = np.empty(features.shape[1], np.int64)
    for row in range(len(features)):
        sum_active(out, 0, weights, active, list_active(features, row, active))
        for entry in range(count):
            means[row, entry] = out[0, entry]
    return means


@compiled
def _log_mass(lower: float, upper: float) -> float:
    """log(Φ(upper) − Φ(lower))."""
    return interval_moments(lower, upper)[0]


@compiled
def move_thresholds(
    cells: Cells, means: Array, noise: Array, edges: Array, steps: Array, variance: float, seed: int
) -> None:
    """Update the thresholds ``edges`` by random-walk Metropolis, and reset the cells' limits.

    With the pseudo-observations integrated out, the target is the N(0, variance) prior times
    Πₙ [Φ((θ[r + 1] − m) / σ) − Φ((θ[r] − m) / σ)], for each row's level r and mean m. Either the
    odd or the even thresholds move. No cell depends on two of them, so each is accepted separately.

    ``means`` is (rows, scalars). ``edges`` and ``steps`` are (ordinal columns, most levels + 1).
    """
    stream, ranks = np.empty(1, np.uint64), cells.ranks
    for column in range(ranks.shape[1]):
        reseed(stream, seed, column)
        entry, old = cells.lower.shape[1] - ranks.shape[1] + column, edges[column]
        new, log_ratios, inverse = old.copy(), np.zeros(len(old)), 1 / noise[entry]
        parity = int(2 * uniform(stream))
        for edge in range(parity, len(old), 2):
            proposal = old[edge] + steps[column, edge] * normal(stream)
            if np.isfinite(proposal) and old[edge - 1] < proposal < old[edge + 1]:
                new[edge] = proposal
                log_ratios[edge] = 0.5 * (old[edge] ** 2 - proposal**2) / variance
        for row in range(len(ranks)):
            rank, mean = ranks[row, column], means[row, entry]
            edge = rank + (rank + parity) % 2
            if rank >= 0 and new[edge] != old[edge]:
                log_ratios[edge] += _log_mass(
                    (new[rank] - mean) * inverse, (new[rank + 1] - mean) * inverse
                )
                log_ratios[edge] -= _log_mass(
                    (old[rank] - mean) * inverse, (old[rank + 1] - mean) * inverse
                )
        for edge in range(len(old)):
            if log(uniform(stream)) < log_ratios[edge]:
                old[edge] = new[edge]
        for row in range(len(ranks)):
            rank = ranks[row, column]
            cells.lower[row, entry] = old[rank] if rank >= 0 else np.nan
            cells.upper[row, entry] = old[rank + 1] if rank >= 0 else np.nan


@compiled
def draw_scalars(cells: Cells, means: Array, noise: Array, seed: int) -> float:
    """Overwrite ``means``, (rows, scalars), with y / σ, for y ~ N(mean, σ²) within the limits.

    Returns the log-likelihood of the cells given the means, without the Jacobian.
    """
    stream, total, inverse = np.empty(1, np.uint64), 0.0, 1 / noise
    constants = np.log(inverse / ROOT_2PI)
    reseed(stream, seed, 0)
    for row in range(len(means)):
        for entry in range(means.shape[1]):
            mean = means[row, entry] * inverse[entry]
            lower = cells.lower[row, entry] * inverse[entry] - mean
            upper = cells.upper[row, entry] * inverse[entry] - mean
            if np.isnan(lower):
                lower = normal(stream)
            elif cells.lower[row, entry] == cells.upper[row, entry]:
                total += constants[entry] - 0.5 * lower * lower
            else:
                total += _log_mass(lower, upper)
                lower = truncated_normal(stream, lower, upper)
            means[row, entry] = mean + lower
    return total


@compiled
def categorical_log_likelihood(cells: Cells, features: Array, weights: Array) -> float:
    """The categorical cells' log-likelihood, estimated from evenly spaced rows to save time.

    For level means m, P(level r) = E[Π_{j ≠ r} Φ(u + m_r − m_j)] with u ~ N(0, 1), which is
    computed by Gauss–Hermite quadrature.
    """
    total, out, rows = 0.0, np.empty((1, weights.shape[1])), len(features)
    means, active = out[0], np.empty(features.shape[1], np.int64)
    evaluated_rows = range(0, rows, -(-rows // _MAX_EVALUATED_ROWS))
    integrand = np.empty(len(_NODES))
    for row in evaluated_rows:
        sum_active(out, 0, weights, active, list_active(features, row, active))
        for column in range(cells.codes.shape[1]):
            if cells.codes[row, column] >= 0:
                chosen = cells.starts[column] + cells.codes[row, column]
                for node in range(len(_NODES)):
                    integrand[node] = _NODE_WEIGHTS[node] / ROOT_2PI
                for level in range(cells.starts[column], cells.starts[column + 1]):
                    if level != chosen:
                        difference = means[chosen] - means[level]
                        for node in range(len(_NODES)):
                            integrand[node] *= ndtr(_NODES[node] + difference)
                total += log(integrand.sum() + 1e-300)
    return total * rows / len(evaluated_rows)


class Scratch(NamedTuple):
    """Working memory for one row."""

    line: Array  # (1, padded pseudo-observations)
    active: Array  # (slots,)
    stream: Array


@compiled
def make_scratch(pseudo: Pseudo) -> Scratch:
    slots, size = pseudo.weights.shape
    return Scratch(np.zeros((1, size)), np.empty(slots, np.int64), np.empty(1, np.uint64))


@borrowing
def fill_row(cells: Cells, pseudo: Pseudo, row: int, scratch: Scratch, store_maxima: bool) -> None:
    """Write one row's pseudo-observations to ``scratch.line``.

    A categorical cell takes one Gibbs step: the other levels are drawn below the previous maximum,
    and then the observed level is drawn above them all. Every call in a sweep gives the same draws.
    """
    starts, (line, active, stream) = cells.starts, scratch
    if len(starts) > 1:
        sum_active(line, 0, pseudo.weights, active, list_active(pseudo.features, row, active))
    out = line[0]
    for entry in range(starts[0]):
        out[entry] = pseudo.scalars[row, entry]
    reseed(stream, pseudo.seed, row)
    for column in range(len(starts) - 1):
        code = cells.codes[row, column]
        chosen = starts[column] + code
        upper_bound = pseudo.previous_maxima[row, column] if code >= 0 else np.inf
        highest = -np.inf
        for level in range(starts[column], starts[column + 1]):
            if level != chosen:
                out[level] += truncated_normal(stream, -np.inf, upper_bound - out[level])
                highest = max(highest, out[level])
        if code >= 0:
            # Drawn every time, so that every call uses the same random numbers.
            maximum = out[chosen] + truncated_normal(stream, highest - out[chosen], np.inf)
            out[chosen] = maximum
            if store_maxima:
                pseudo.maxima[row, column] = maximum


@inlined
def join_row(work: Array, line: int, features: Array, row: int, y: Array) -> None:
    """Write a row's (z, y) to work[line], in the layout of ``vectors.padded``."""
    for slot in range(features.shape[1]):
        work[line, slot] = features[row, slot]
    offset = np.uint64(work.shape[1] - y.shape[1])
    for entry in range(np.uint64(y.shape[1])):
        work[line, offset + entry] = y[0, entry]


@compiled
def sum_rows(
    cells: Cells, pseudo: Pseudo, left: Array, features: Array, sums: Array, store_maxima: bool
) -> None:
    """Add leftᵀ (Z, Y) to the padded ``sums``, for a binary ``left`` of shape (rows, any)."""
    scratch, joined = make_scratch(pseudo), np.zeros((1, sums.shape[1]))
    active = np.empty(left.shape[1], np.int64)
    for row in range(len(left)):
        count = list_active(left, row, active)
        if count or store_maxima:
            fill_row(cells, pseudo, row, scratch, store_maxima)
            join_row(joined, 0, features, row, scratch.line)
        for index in range(count):
            add_scaled(sums, active[index], 1.0, joined, 0)


@compiled
def as_scalars(cells: Cells, pseudo: Pseudo) -> tuple[Cells, Pseudo]:
    """Store all the pseudo-observations as if they were scalars, so that none is drawn again."""
    scratch, stored = make_scratch(pseudo), np.empty((len(pseudo.scalars), cells.starts[-1]))
    for row in range(len(stored)):
        fill_row(cells, pseudo, row, scratch, False)
        for entry in range(stored.shape[1]):
            stored[row, entry] = scratch.line[0, entry]
    lower, upper, ranks, codes, starts, log_jacobian = cells
    return Cells(lower, upper, ranks, codes, starts[-1:], log_jacobian), Pseudo(stored, *pseudo[1:])


@compiled
def split_sums(sums: Array, cells: Cells) -> tuple[Array, Array]:
    """Views of ZᵀZ and ZᵀY."""
    offset = len(sums) + -len(sums) % WIDTH
    return sums[:, : len(sums)], sums[:, offset : offset + cells.starts[-1]]
