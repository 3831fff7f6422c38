"""The optimised CPU backend: cells.py finds the blocks of points, and integrand.py sums them.

The lattice is body-centred: each cube of side ``step`` has a point at its lowest corner and one at
its centre. It needs fewer points than the other backends' cubic lattice, for the same error bound.

If there are many problems, each thread takes whole problems. If there are a few large ones, each
lattice is split among the threads. The split does not depend on the number of threads, so neither
does the result.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels._numba.compiling import Array, compiled
from mixfa_kernels.lattice import reference, scattered
from mixfa_kernels.lattice.cells import find_blocks, find_boxes
from mixfa_kernels.lattice.grid import Grid, TooManyPoints
from mixfa_kernels.lattice.integrand import LANES, Layout, block_logs, sum_blocks
from mixfa_kernels.threads import on_threads

# In units of q · 4^rank, to which a problem's cost is roughly proportional. Less work than this
# does not pay for starting a thread.
_WORK_PER_JOB = 2**15
_SCATTERED_WORK_PER_JOB = 2**19  # in entries × points
_MAX_SPLIT_PROBLEMS = 8
_MIN_BLOCKS_PER_PART, _MAX_PARTS = 128, 16


class _Problems(NamedTuple):
    """The arrays of a batch, with the problems along the first axis."""

    bias: Array
    loadings: Array
    boxes: Array


@lru_cache(maxsize=1024)
def _starts(levels: tuple[int, ...]) -> Array:
    return np.cumsum([0, *(count - 1 for count in levels)])


@lru_cache(maxsize=1024)
def _layout(levels: tuple[int, ...], rank: int, grid: Grid) -> Layout:
    grid = grid.body_centred(rank)
    sides = 2 ** np.bincount(np.arange(5) % rank, minlength=rank)
    corners = np.indices(sides.tolist()).reshape(rank, LANES // 2)
    offsets = np.hstack([corners, corners + 0.5]) - (sides[:, None] - 0.5) / 2
    return Layout(_starts(levels), sides, np.ascontiguousarray(grid.step * offsets), *grid)


def _prepare(bias: Tensor, loadings: Tensor, layout: Layout) -> tuple[_Problems, Array]:
    """Return the problems as arrays, and a mask of those that this backend supports."""
    arrays = [np.ascontiguousarray(part.numpy(force=True)) for part in (bias, loadings)]
    boxes, supported = find_boxes(*arrays, layout)
    return _Problems._make([*arrays, boxes]), supported


def evaluate(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid, with_moments: bool
) -> tuple[Tensor, Tensor]:
    """Return log Z, (problems,), and its gradient E[y (z, 1)ᵀ], (problems, q, rank + 1).

    ``bias`` is (problems, q) and ``loadings`` is (problems, q, rank). Without ``with_moments`` the
    gradient is empty.
    """
    count, size, rank = loadings.shape
    layout = _layout(levels, rank, grid)
    problems, supported = _prepare(bias, loadings, layout)
    values, moments = np.zeros(count), np.zeros((count, size if with_moments else 0, rank + 1))
    chosen, work = np.flatnonzero(supported), size * 4**rank
    if work >= _WORK_PER_JOB and len(chosen) <= _MAX_SPLIT_PROBLEMS:
        _sum_in_parts(chosen, problems, layout, values, moments)
    else:
        per_job = max(1, _WORK_PER_JOB // work)
        jobs = [chosen[first : first + per_job] for first in range(0, len(chosen), per_job)]
        arguments = problems, layout, values, moments
        if not all(on_threads(lambda job: _sum_whole(job, *arguments), jobs)):
            raise TooManyPoints
    log_volume = grid.body_centred(rank).log_volume(rank) - math.log(2)  # two points to a cube
    value = torch.from_numpy(values + log_volume).to(bias.device)
    gradient = torch.from_numpy(moments).to(bias.device)
    if len(chosen) < count:
        rest = bias[~supported], loadings[~supported], levels, grid
        value[~supported] = reference.log_sums(*rest)
        if with_moments:
            gradient[~supported] = reference.moments(*rest)
    return value, gradient


def search(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> tuple[Tensor, Tensor]:
    """Return one problem's lattice points, (points, rank), and their log-integrand, (points,)."""
    layout = _layout(levels, loadings.shape[1], grid)
    problems, supported = _prepare(bias[None], loadings[None], layout)
    if not supported[0]:
        return reference.search(bias, loadings, levels, grid)
    centres, _ = _blocks_of(0, problems, layout)
    logs = block_logs(problems.bias[0], problems.loadings[0], layout, centres)
    block, lane = np.nonzero(logs >= logs.max() - grid.drop)
    points, logs = centres[block] + layout.offsets.T[lane], logs[block, lane]
    return torch.from_numpy(points).to(bias.device), torch.from_numpy(logs).to(bias.device)


def log_integrand(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """Return f, (problems, points), at ``points``, (problems, points, rank)."""
    return _stacked(_by_problem(scattered.log_integrand, bias, loadings, levels, points), bias)


def level_probabilities(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """Return every level's probability given z, (problems, Σ levels, points)."""
    results = _by_problem(scattered.level_probabilities, bias, loadings, levels, points)
    return _stacked(results, bias)


def mean_shift(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor) -> Tensor:
    """Return Gᵀ E[y | z] at ``points``. Both are (problems, points, rank)."""
    return _stacked(_by_problem(scattered.mean_shift, bias, loadings, levels, points), bias)


def weighted_moments(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor, log_proposal: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the log-weights f − ``log_proposal``, and E[y (z, 1)ᵀ] under them, by problem."""
    logs = (-log_proposal).cpu().contiguous()
    moments = _by_problem(scattered.weighted_moments, bias, loadings, levels, points, logs)
    return logs.to(bias.device), _stacked(moments, bias)


def _by_problem(
    loop: Callable[..., Any], bias: Tensor, loadings: Tensor, levels: tuple[int, ...], *rest: Tensor
) -> list[Any]:
    """Run a loop of scattered.py on each problem, on threads if there is enough work."""
    arrays = (np.ascontiguousarray(part.numpy(force=True)) for part in (bias, loadings, *rest))
    starts, work = _starts(levels), bias.shape[1] * rest[0].shape[1]
    each = on_threads if work >= _SCATTERED_WORK_PER_JOB else map
    return list(each(lambda job: loop(*job[:2], starts, *job[2:]), zip(*arrays, strict=True)))


def _stacked(arrays: Sequence[Array], like: Tensor) -> Tensor:
    stacked = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return torch.from_numpy(stacked).to(like.device)


def _blocks_of(i: int, problems: _Problems, layout: Layout) -> tuple[Array, float]:
    centres, floor = find_blocks(*(part[i] for part in problems), layout)
    if not len(centres):
        raise TooManyPoints
    return centres, floor


def _sum_in_parts(
    chosen: Array, problems: _Problems, layout: Layout, values: Array, moments: Array
) -> None:
    """Fill ``values`` and ``moments`` for the chosen problems, with each lattice split up."""

    def sum_part(job: tuple[int, Array, float]) -> tuple[float, Array]:
        i, centres, floor = job
        part = np.zeros_like(moments[i])
        log_sum = sum_blocks(problems.bias[i], problems.loadings[i], layout, centres, floor, part)
        return log_sum, part

    found = on_threads(lambda i: _blocks_of(i, problems, layout), chosen)
    jobs = []
    for i, (centres, floor) in zip(chosen, found, strict=True):
        n_parts = min(1 + len(centres) // _MIN_BLOCKS_PER_PART, _MAX_PARTS)
        jobs += [(i, part, floor) for part in np.array_split(centres, n_parts)]
    sums = on_threads(sum_part, jobs)
    for i in chosen:
        of_problem = [result for result, job in zip(sums, jobs, strict=True) if job[0] == i]
        logs, parts = zip(*of_problem, strict=True)
        shares = np.exp(np.subtract(logs, max(logs)))
        values[i] = max(logs) + np.log(shares.sum())
        moments[i] = np.einsum("p,pea->ea", shares / shares.sum(), parts)


@compiled
def _sum_whole(
    chosen: Array, problems: _Problems, layout: Layout, values: Array, moments: Array
) -> bool:
    """Fill ``values`` and ``moments`` for the chosen problems; return False if one is too large."""
    bias, loadings, boxes = problems
    for i in chosen:
        centres, floor = find_blocks(bias[i], loadings[i], boxes[i], layout)
        if not len(centres):
            return False
        values[i] = sum_blocks(bias[i], loadings[i], layout, centres, floor, moments[i])
    return True
