"""The Gaussian pseudo-observations behind the cells, given the features and their weights.

A categorical cell has one for each level. Only the largest is kept: the rest are drawn again from
the row's own seed whenever they are needed, so memory does not grow with rows × levels.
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
_MOST_JUDGED_ROWS = 256


class Pseudo(NamedTuple):
    """All that fixes one sweep's pseudo-observations, each divided by its noise deviation."""

    scalars: Array  # (rows, scalars)
    tops: Array  # (rows, categorical columns): those of the observed levels
    ceilings: Array  # the tops under which the other levels were drawn
    features: Array  # (rows, slots), as they were then
    weights: Array  # (slots, pseudo-observations)
    seed: int


@inlined
def list_active(features: Array, row: int, active: Array) -> int:
    """Write the row's slots to ``active``, without a branch that the CPU would mispredict."""
    count = 0
    for slot in range(features.shape[1]):
        active[count] = slot
        count += features[row, slot]
    return count


@inlined
def sum_active(work: Array, line: int, matrix: Array, active: Array, count: int) -> None:
    for entry in range(work.shape[1]):
        work[line, entry] = 0.0
    for place in range(count):
        add_scaled(work, line, 1.0, matrix, active[place])


@compiled
def scalar_means(features: Array, weights: Array, count: int) -> Array:
    """``weights`` is padded, here and below."""
    means, out = np.empty((len(features), count)), np.empty((1, weights.shape[1]))
    active = np.empty(features.shape[1], np.int64)
    for row in range(len(features)):
        sum_active(out, 0, weights, active, list_active(features, row, active))
        for entry in range(count):
            means[row, entry] = out[0, entry]
    return means


@compiled
def _log_mass(lower: float, upper: float) -> float:
    return interval_moments(lower, upper)[0]


@compiled
def move_thresholds(
    cells: Cells, means: Array, noise: Array, edges: Array, steps: Array, variance: float, seed: int
) -> None:
    """Metropolis steps with the pseudo-observations integrated out, which sets the cells' limits.

    Every other threshold moves. No cell lies between two of those, so each is judged alone.
    """
    stream, ranks = np.empty(1, np.uint64), cells.ranks
    for column in range(ranks.shape[1]):
        reseed(stream, seed, column)
        entry, old = cells.lower.shape[1] - ranks.shape[1] + column, edges[column]
        new, gains, inverse = old.copy(), np.zeros(len(old)), 1 / noise[entry]
        parity = int(2 * uniform(stream))
        for edge in range(parity, len(old), 2):
            tried = old[edge] + steps[column, edge] * normal(stream)
            if np.isfinite(tried) and old[edge - 1] < tried < old[edge + 1]:
                new[edge], gains[edge] = tried, 0.5 * (old[edge] ** 2 - tried**2) / variance
        for row in range(len(ranks)):
            rank, mean = ranks[row, column], means[row, entry]
            edge = rank + (rank + parity) % 2
            if rank >= 0 and new[edge] != old[edge]:
                gains[edge] += _log_mass(
                    (new[rank] - mean) * inverse, (new[rank + 1] - mean) * inverse
                )
                gains[edge] -= _log_mass(
                    (old[rank] - mean) * inverse, (old[rank + 1] - mean) * inverse
                )
        for edge in range(len(old)):
            if log(uniform(stream)) < gains[edge]:
                old[edge] = new[edge]
        for row in range(len(ranks)):
            rank = ranks[row, column]
            cells.lower[row, entry] = old[rank] if rank >= 0 else np.nan
            cells.upper[row, entry] = old[rank + 1] if rank >= 0 else np.nan


@compiled
def draw_scalars(cells: Cells, means: Array, noise: Array, seed: int) -> float:
    """Turn the means into pseudo-observations. It returns the cells' log-likelihood at them."""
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
    """Estimated from evenly spaced rows, as it needs a quadrature for each cell."""
    total, out, rows = 0.0, np.empty((1, weights.shape[1])), len(features)
    means, active = out[0], np.empty(features.shape[1], np.int64)
    judged = range(0, rows, -(-rows // _MOST_JUDGED_ROWS))
    chances = np.empty(len(_NODES))
    for row in judged:
        sum_active(out, 0, weights, active, list_active(features, row, active))
        for column in range(cells.codes.shape[1]):
            if cells.codes[row, column] >= 0:
                chosen = cells.starts[column] + cells.codes[row, column]
                for node in range(len(_NODES)):
                    chances[node] = _NODE_WEIGHTS[node] / ROOT_2PI
                for level in range(cells.starts[column], cells.starts[column + 1]):
                    if level != chosen:
                        lead = means[chosen] - means[level]
                        for node in range(len(_NODES)):
                            chances[node] *= ndtr(_NODES[node] + lead)
                total += log(chances.sum() + 1e-300)
    return total * rows / len(judged)


class Scratch(NamedTuple):
    line: Array  # (1, padded pseudo-observations)
    active: Array  # (slots,)
    stream: Array


@compiled
def make_scratch(pseudo: Pseudo) -> Scratch:
    slots, size = pseudo.weights.shape
    return Scratch(np.zeros((1, size)), np.empty(slots, np.int64), np.empty(1, np.uint64))


@borrowing
def fill_row(cells: Cells, pseudo: Pseudo, row: int, scratch: Scratch, renew: bool) -> None:
    """One row's pseudo-observations, in the scratch line. With ``renew``, its tops are kept."""
    starts, (line, active, stream) = cells.starts, scratch
    if len(starts) > 1:
        sum_active(line, 0, pseudo.weights, active, list_active(pseudo.features, row, active))
    out = line[0]
    for entry in range(starts[0]):
        out[entry] = pseudo.scalars[row, entry]
    reseed(stream, pseudo.seed, row)
    for column in range(len(starts) - 1):
        code = cells.codes[row, column]
        chosen, ceiling = (
            starts[column] + code,
            pseudo.ceilings[row, column] if code >= 0 else np.inf,
        )
        highest = -np.inf
        for level in range(starts[column], starts[column + 1]):
            if level != chosen:
                out[level] += truncated_normal(stream, -np.inf, ceiling - out[level])
                highest = max(highest, out[level])
        if code >= 0:
            # Drawn every time, so that the stream goes on alike.
            top = out[chosen] + truncated_normal(stream, highest - out[chosen], np.inf)
            out[chosen] = top
            if renew:
                pseudo.tops[row, column] = top


@inlined
def join_row(work: Array, line: int, features: Array, row: int, y: Array) -> None:
    """A row's features and pseudo-observations side by side, as ``vectors.padded`` lays them."""
    for slot in range(features.shape[1]):
        work[line, slot] = features[row, slot]
    offset = np.uint64(work.shape[1] - y.shape[1])
    for entry in range(np.uint64(y.shape[1])):
        work[line, offset + entry] = y[0, entry]


@compiled
def sum_rows(
    cells: Cells, pseudo: Pseudo, left: Array, features: Array, sums: Array, renew: bool
) -> None:
    """Add leftᵀ (features, pseudo-observations) to the padded ``sums``, for a binary ``left``."""
    scratch, joined = make_scratch(pseudo), np.zeros((1, sums.shape[1]))
    active = np.empty(left.shape[1], np.int64)
    for row in range(len(left)):
        count = list_active(left, row, active)
        if count or renew:
            fill_row(cells, pseudo, row, scratch, renew)
            join_row(joined, 0, features, row, scratch.line)
        for place in range(count):
            add_scaled(sums, active[place], 1.0, joined, 0)


def split_sums(sums: Array, cells: Cells) -> tuple[Array, Array]:
    """Views of ZᵀZ and ZᵀY."""
    offset = len(sums) + -len(sums) % WIDTH
    return sums[:, : len(sums)], sums[:, offset : offset + cells.starts[-1]]
