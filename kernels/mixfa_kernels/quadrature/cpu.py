"""The optimised CPU backend.

``marginal`` cuts the table into tiles of nodes. A tile stays in the cache while each row of a block
sums its slots' values in registers. If a tile's log-probabilities are far below the row's maximum,
its exponentials and counts are skipped, so neighbouring nodes should be listed together.

``spline_sums`` finds each cell's arguments for all nodes in vectors. The lookups that follow are
scalar, but a piece's four coefficients lie together, so each costs one cache line.
"""

import math
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels._numba.compiling import Array, borrowing, inlined, summing
from mixfa_kernels._numba.elementary import exp2, log, use_widest_vectors
from mixfa_kernels._numba.lanes import largest, load, splat, store, total
from mixfa_kernels._numba.loops import add_scaled, dot
from mixfa_kernels._numba.vectors import aligned_zeros
from mixfa_kernels.quadrature import MIN_LOG
from mixfa_kernels.threads import on_threads

_MIN_OPERATIONS, _MAX_JOBS = 2**22, 8
_OPERATIONS_PER_LOOKUP = 8
_TILE, _BLOCK = 32, 16
_NEGLIGIBLE = 30.0  # nats below the peak
_LOG2_E = 1 / math.log(2)


def _row_jobs(n_rows: int, operations_per_row: int) -> list[slice]:
    """Split the rows into at most eight ranges.

    The split depends only on the sizes, so a sum is bitwise equal for any number of threads.
    """
    wanted = min(max(n_rows * operations_per_row // _MIN_OPERATIONS, 1), _MAX_JOBS)
    size = -(-n_rows // (1 << wanted.bit_length() - 1))  # a power of two shares out evenly
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def marginal(
    slots: Tensor, table: Tensor, sample_weight: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Return the log-marginals and the expected counts, as ``reference.marginal`` does."""
    (n_slots, n_nodes), cells = table.shape, slots.numpy()
    n_tiles = -(-n_nodes // _TILE)
    # A tile's first line is zeros, for missing cells. Its last gives the padding nodes no mass.
    padded = np.zeros((n_slots + 2, n_tiles * _TILE))
    padded[1:-1, :n_nodes], padded[-1, n_nodes:] = table.numpy(), cells.shape[1] * 2 * MIN_LOG
    tiles = aligned_zeros(n_tiles * len(padded), _TILE)
    tiles.reshape(n_tiles, -1, _TILE)[:] = padded.reshape(-1, n_tiles, _TILE).swapaxes(0, 1)
    found = np.empty(len(cells))

    def run(rows: slice) -> Array:
        counts = aligned_zeros(0 if sample_weight is None else len(tiles), _TILE)
        job_weight = np.empty(0) if sample_weight is None else sample_weight.numpy()[rows]
        joint, peaks = aligned_zeros(_BLOCK * n_tiles, _TILE), np.empty((_BLOCK, n_tiles))
        scratch = joint, peaks, np.empty(_BLOCK)
        _sum_rows(cells[rows], tiles, job_weight, found[rows], counts, scratch)
        return counts

    counts = on_threads(run, _row_jobs(len(cells), cells.shape[1] * n_nodes))
    if sample_weight is None:
        return torch.from_numpy(found), None
    by_slot = reduce(iadd, counts).reshape(n_tiles, -1, _TILE).swapaxes(0, 1).reshape(padded.shape)
    return torch.from_numpy(found), torch.from_numpy(by_slot[1:-1, :n_nodes])


@borrowing
def _sum_rows(
    slots: Array, tiles: Array, sample_weight: Array, found: Array, counts: Array, scratch: tuple
) -> None:
    """Fill ``found`` with the log-marginals, and add to ``counts`` if there are row weights.

    ``tiles`` and ``counts`` are (tiles × (slots + 2), _TILE). ``scratch`` has three arrays for a
    block of rows: their log joint at every node, its maximum in each tile, and their weights
    divided by their total masses.
    """
    use_widest_vectors()
    joint, peaks, scales = scratch
    n_tiles, n_columns = peaks.shape[1], slots.shape[1]
    n_lines = len(tiles) // n_tiles
    for first in range(0, len(slots), _BLOCK):
        size = min(_BLOCK, len(slots) - first)
        for tile in range(n_tiles):
            start = tile * n_lines + 1
            for row in range(size):
                sums = load(tiles, start + n_lines - 2, _TILE)
                for column in range(n_columns):
                    sums += load(tiles, start + max(slots[first + row, column], -1), _TILE)
                store(joint, row * n_tiles + tile, sums)
                peaks[row, tile] = largest(sums)

        for row in range(size):
            peak, masses, check = -np.inf, splat(0.0, _TILE), splat(0.0, _TILE)
            for tile in range(n_tiles):
                peak = max(peak, peaks[row, tile])
            for tile in range(n_tiles):
                peaks[row, tile] -= peak
                if not peaks[row, tile] < -_NEGLIGIBLE:
                    gaps = (load(joint, row * n_tiles + tile, _TILE) - peak) * _LOG2_E
                    shares = exp2(gaps)
                    store(joint, row * n_tiles + tile, shares)
                    masses, check = masses + shares, check + 0.0 * gaps
            # ``check`` passes on any NaN, which exp2 and log would lose.
            found[first + row] = peak + log(total(masses)) + total(check)
            scales[row] = sample_weight[first + row] / total(masses) if len(sample_weight) else 0.0

        for tile in range(n_tiles if len(sample_weight) else 0):
            start = tile * n_lines + 1
            for row in range(size):
                if not peaks[row, tile] < -_NEGLIGIBLE:
                    posterior = load(joint, row * n_tiles + tile, _TILE) * scales[row]
                    for column in range(n_columns):
                        line = start + max(slots[first + row, column], -1)
                        store(counts, line, load(counts, line, _TILE) + posterior)


class _Nodes(NamedTuple):
    """The nodes, with scratch space for ``_locate``'s results at each."""

    axes: Array  # (factors, nodes)
    places: Array
    distances: Array

    @classmethod
    def of(cls, nodes: Tensor) -> "_Nodes":
        return cls(nodes.numpy().T.copy(), np.empty(len(nodes), np.uint32), np.empty(len(nodes)))


def _spline_jobs(slots: Tensor, nodes: Tensor) -> list[slice]:
    return _row_jobs(len(slots), _OPERATIONS_PER_LOOKUP * slots.shape[1] * len(nodes))


def spline_sums(slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor) -> Tensor:
    sums, splines = np.zeros((len(slots), len(nodes))), coefficients.flatten(1).numpy()

    def run(rows: slice) -> None:
        _add_up(slots.numpy()[rows], splines, affine.numpy()[rows], sums[rows], _Nodes.of(nodes))

    on_threads(run, _spline_jobs(slots, nodes))
    return torch.from_numpy(sums)


def spline_gradients(
    slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor, outer: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of Σ outer · sums, in the coefficients and in the affine maps."""
    to_affine, splines = np.zeros(affine.shape), coefficients.flatten(1).numpy()

    def run(rows: slice) -> Array:
        to_splines = np.zeros_like(splines)
        inputs = slots.numpy()[rows], splines, affine.numpy()[rows], outer.numpy()[rows]
        _differentiate(*inputs, (to_splines, to_affine[rows]), _Nodes.of(nodes))
        return to_splines

    to_splines = reduce(iadd, on_threads(run, _spline_jobs(slots, nodes)))
    return torch.from_numpy(to_splines).view_as(coefficients), torch.from_numpy(to_affine)


@inlined
def _locate(affine: Array, axes: Array, n_pieces: int, places: Array, distances: Array) -> None:
    """Find each offset into a spline's coefficients, and its distance from the knot."""
    count, constant = np.uint64(len(places)), affine[len(axes)]
    for node in range(count):
        distances[node] = constant
    for axis in range(len(axes)):
        add_scaled(distances, affine[axis], axes[axis])
    for node in range(count):
        piece = np.int32(min(max(0.0, distances[node]), n_pieces - 1.0))  # a NaN goes to piece 0
        places[node] = 4 * piece
        distances[node] -= piece


@borrowing
def _add_up(slots: Array, splines: Array, affine: Array, sums: Array, nodes: _Nodes) -> None:
    """Add each row's splines at every node to ``sums``, of shape (rows, nodes)."""
    use_widest_vectors()
    axes, places, distances = nodes
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for row in range(len(slots)):
        line = sums[row]
        for column in range(slots.shape[1]):
            if slots[row, column] >= 0:
                spline = splines[slots[row, column]]
                _locate(affine[row, column], axes, len(spline) // 4, places, distances)
                for node in range(np.uint64(len(places))):
                    at, t = np.uint64(places[node]), distances[node]
                    rest = spline[at + two] + t * spline[at + three]
                    line[node] += spline[at] + t * (spline[at + one] + t * rest)


@summing
def _project(slopes: Array, axes: Array, out: Array) -> None:
    """Set out = Σ_k slopes[k] · (node k, 1)."""
    count, constant = np.uint64(len(slopes)), 0.0
    for axis in range(len(axes)):
        out[axis] = dot(slopes, axes[axis])
    for node in range(count):
        constant += slopes[node]
    out[len(axes)] = constant


@borrowing
def _differentiate(
    slots: Array, splines: Array, affine: Array, outer: Array, gradients: tuple, nodes: _Nodes
) -> None:
    """Add the gradient of Σ outer · sums to ``to_splines``, and write it to ``to_affine``."""
    use_widest_vectors()
    to_splines, to_affine = gradients
    axes, places, distances = nodes
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for row in range(len(slots)):
        line = outer[row]
        for column in range(slots.shape[1]):
            if slots[row, column] >= 0:
                spline, gradient = splines[slots[row, column]], to_splines[slots[row, column]]
                _locate(affine[row, column], axes, len(spline) // 4, places, distances)
                for node in range(np.uint64(len(places))):
                    at, t, weight = np.uint64(places[node]), distances[node], line[node]
                    rest = 2 * spline[at + two] + 3 * t * spline[at + three]
                    distances[node] = weight * (spline[at + one] + t * rest)
                    gradient[at] += weight
                    gradient[at + one] += weight * t
                    gradient[at + two] += weight * t * t
                    gradient[at + three] += weight * t * t * t
                _project(distances, axes, to_affine[row, column])
