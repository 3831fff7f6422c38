"""``spline_sums`` and its gradients on the CPU.

Each cell's arguments are found for all nodes in vectors. The lookups that follow are scalar, but a
piece's four coefficients lie together, so each costs one cache line.
"""

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels._numba.compiling import Array, borrowing, inlined, summing
from mixfa_kernels._numba.elementary import use_widest_vectors
from mixfa_kernels._numba.loops import add_scaled, dot
from mixfa_kernels.quadrature.jobs import row_jobs
from mixfa_kernels.threads import on_threads

_OPERATIONS_PER_LOOKUP = 8


def _jobs(slots: Tensor, nodes: Tensor) -> list[slice]:
    return row_jobs(len(slots), _OPERATIONS_PER_LOOKUP * slots.shape[1] * len(nodes))


def _scratch(nodes: Tensor) -> tuple[Array, Array, Array]:
    """Return the nodes as (factors, nodes), and scratch space for ``_locate``'s results."""
    count = len(nodes)
    return np.ascontiguousarray(nodes.numpy().T), np.empty(count, np.uint32), np.empty(count)


def spline_sums(slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor) -> Tensor:
    sums, splines = np.zeros((len(slots), len(nodes))), coefficients.flatten(1).numpy()

    def run(rows: slice) -> None:
        _add_up(slots.numpy()[rows], splines, affine.numpy()[rows], sums[rows], *_scratch(nodes))

    on_threads(run, _jobs(slots, nodes))
    return torch.from_numpy(sums)


def spline_gradients(
    slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor, outer: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of Σ outer · sums, in the coefficients and in the affine maps."""
    to_affine, splines = np.zeros(affine.shape), coefficients.flatten(1).numpy()

    def run(rows: slice) -> Array:
        to_splines = np.zeros_like(splines)
        inputs = slots.numpy()[rows], splines, affine.numpy()[rows], outer.numpy()[rows]
        _differentiate(*inputs, to_splines, to_affine[rows], *_scratch(nodes))
        return to_splines

    to_splines, *others = on_threads(run, _jobs(slots, nodes))
    for other in others:
        to_splines += other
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
def _add_up(
    slots: Array,
    splines: Array,
    affine: Array,
    sums: Array,
    axes: Array,
    places: Array,
    distances: Array,
) -> None:
    """Add each row's splines at every node to ``sums``, of shape (rows, nodes)."""
    use_widest_vectors()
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
    slots: Array,
    splines: Array,
    affine: Array,
    outer: Array,
    to_splines: Array,
    to_affine: Array,
    axes: Array,
    places: Array,
    distances: Array,
) -> None:
    """Add the gradient of Σ outer · sums to ``to_splines``, and write it to ``to_affine``."""
    use_widest_vectors()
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
