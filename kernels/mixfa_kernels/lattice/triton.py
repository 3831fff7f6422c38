"""The Triton backend: one lattice point per lane, with the search of batched.py, without atomics.

``points`` is (problems, points, rank), and ``coefficients`` is (problems, q, rank + 1), with rows
(g, b). In a kernel a point is (z, 1, 0…), so that its logit is one inner product.
"""

from collections.abc import Iterator

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.lattice import reference
from mixfa_kernels.lattice.batched import search_batches
from mixfa_kernels.lattice.grid import Grid
from mixfa_kernels.launching import launch, segment_starts

BLOCK = 256
_MAX_PARTS = 64  # of the moments, shared among a batch's problems
# These sizes vary between launches. By default Triton recompiles for 1 and for multiples of 16.
_SIZES = ["n_points", "n_variables", "n_entries"]


@triton.jit
def _load_points(points, lane, inside, RANK: tl.constexpr, AXES: tl.constexpr):  # type: ignore[no-untyped-def]
    """(z, 1, 0…) for each lane."""
    axes = tl.arange(0, AXES)[None, :]
    z = tl.load(points + lane[:, None] * RANK + axes, inside[:, None] & (axes < RANK), 0)
    return tl.where(axes == RANK, 1, z)


@triton.jit
def _logit(block, coefficients, entry, RANK: tl.constexpr, AXES: tl.constexpr):  # type: ignore[no-untyped-def]
    """b + g·z at each point."""
    axes = tl.arange(0, AXES)
    row = tl.load(coefficients + entry * (RANK + 1) + axes, axes <= RANK, 0)
    return tl.sum(block * row[None, :], 1)


@triton.jit
def _log_level_sum(block, coefficients, first, last, RANK: tl.constexpr, AXES: tl.constexpr):  # type: ignore[no-untyped-def]
    """log S_j at each point, by a running log-sum-exp."""
    peak = tl.zeros((block.shape[0],), block.dtype)
    total = peak + 1
    for entry in range(first, last):
        logit = _logit(block, coefficients, entry, RANK, AXES)
        smaller = tl.exp(-tl.abs(logit - peak))
        total = tl.where(logit > peak, total * smaller + 1, total + smaller)
        peak = tl.maximum(peak, logit)
    return peak + tl.log(total)


@triton.jit(do_not_specialize=_SIZES)
def integrand_kernel(  # type: ignore[no-untyped-def]
    logs, points, coefficients, starts, n_points, n_variables, n_entries,
    BLOCK: tl.constexpr, RANK: tl.constexpr, AXES: tl.constexpr,
):  # fmt: skip
    """Write f(z) = −½|z|² + Σ log S_j(z) for one block of one problem's points."""
    blocks = tl.cdiv(n_points, BLOCK)
    problem = (tl.program_id(0) // blocks).to(tl.int64)
    point = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    lane, inside = problem * n_points + point, point < n_points
    block = _load_points(points, lane, inside, RANK, AXES)
    coefficients += problem * n_entries * (RANK + 1)
    total = -0.5 * (tl.sum(block * block, 1) - 1)
    for variable in range(n_variables):
        first, last = tl.load(starts + variable), tl.load(starts + variable + 1)
        total += _log_level_sum(block, coefficients, first, last, RANK, AXES)
    tl.store(logs + lane, total, inside)


@triton.jit(do_not_specialize=_SIZES)
def moments_kernel(  # type: ignore[no-untyped-def]
    parts, point_weights, points, coefficients, starts, n_points, n_variables, n_entries,
    BLOCK: tl.constexpr, RANK: tl.constexpr, AXES: tl.constexpr,
):  # fmt: skip
    """Accumulate E[y (z, 1)ᵀ] in ``parts``, (problems, parts, q, rank + 1).

    The program of one problem, variable and part is the only writer of its rows.
    """
    problem = (tl.program_id(0) // n_variables).to(tl.int64)
    variable, part, axes = tl.program_id(0) % n_variables, tl.program_id(1), tl.arange(0, AXES)
    first, last = tl.load(starts + variable), tl.load(starts + variable + 1)
    coefficients += problem * n_entries * (RANK + 1)
    parts += (problem * tl.num_programs(1) + part) * n_entries * (RANK + 1)
    for start in range(part * BLOCK, n_points, tl.num_programs(1) * BLOCK):
        point = start + tl.arange(0, BLOCK)
        lane, inside = problem * n_points + point, point < n_points
        block = _load_points(points, lane, inside, RANK, AXES)
        point_weight = tl.load(point_weights + lane, inside, 0)
        log_sum = _log_level_sum(block, coefficients, first, last, RANK, AXES)
        for entry in range(first, last):
            mass = point_weight * tl.exp(_logit(block, coefficients, entry, RANK, AXES) - log_sum)
            target = parts + entry * (RANK + 1) + axes
            total = tl.load(target, axes <= RANK, 0) + tl.sum(mass[:, None] * block, 0)
            tl.store(target, total, axes <= RANK)
        tl.debug_barrier()


def _launch(
    kernel: triton.JITFunction, programs: tuple[int, ...], levels: tuple[int, ...], *tensors: Tensor
) -> None:
    """Launch a kernel whose ``tensors`` end with the points and the coefficients."""
    points, coefficients = tensors[-2:]
    _, n_points, rank = points.shape
    starts = segment_starts(tuple(count - 1 for count in levels), points.device)
    inputs = *(tensor.contiguous() for tensor in tensors), starts
    sizes, axes = (n_points, len(levels), coefficients.shape[1]), triton.next_power_of_2(rank + 1)
    launch(kernel, programs, *inputs, *sizes, BLOCK=BLOCK, RANK=rank, AXES=axes)


def _search(
    coefficients: Tensor, levels: tuple[int, ...], grid: Grid
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    def log_integrand(problems: slice, points: Tensor) -> Tensor:
        logs = points.new_empty(points.shape[:2])
        programs = len(logs) * triton.cdiv(logs.shape[1], BLOCK)
        _launch(integrand_kernel, (programs,), levels, logs, points, coefficients[problems])
        return logs

    return search_batches(log_integrand, coefficients[..., :-1], levels, grid)


def _moments(coefficients: Tensor, levels: tuple[int, ...], points: Tensor, logs: Tensor) -> Tensor:
    count, n_points = logs.shape
    n_parts = min(triton.cdiv(_MAX_PARTS, count), triton.cdiv(n_points, BLOCK))
    parts = logs.new_zeros(count, n_parts, *coefficients.shape[1:])
    programs = count * len(levels), n_parts
    _launch(moments_kernel, programs, levels, parts, logs.softmax(1), points, coefficients)
    return parts.sum(1)


def search(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> tuple[Tensor, Tensor]:
    """Return one problem's lattice points, (points, rank), and their log-integrand, (points,)."""
    if not reference.is_finite(bias, loadings):
        return reference.search(bias, loadings, levels, grid)
    ((_, points, logs),) = _search(torch.cat([loadings, bias[:, None]], 1)[None], levels, grid)
    return points[0], logs[0]


def evaluate(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid, with_moments: bool
) -> tuple[Tensor, Tensor]:
    """Return log Z, (problems,), and its gradient E[y (z, 1)ᵀ], (problems, q, rank + 1).

    ``bias`` is (problems, q) and ``loadings`` is (problems, q, rank). Without ``with_moments`` the
    gradient is empty.
    """
    count, size, rank = loadings.shape
    # A problem that is not finite is summed as zeros and then set to NaN, to avoid a branch.
    is_bad = ~reference.is_finite(bias, loadings)[:, None, None]
    coefficients = torch.cat([loadings, bias[..., None]], 2).masked_fill(is_bad, 0.0)
    values = bias.new_empty(count)
    moments = bias.new_empty(count, size if with_moments else 0, rank + 1)
    for problems, points, logs in _search(coefficients, levels, grid):
        values[problems] = logs.logsumexp(1) + grid.log_volume(rank)
        if with_moments:
            moments[problems] = _moments(coefficients[problems], levels, points, logs)
    return values.masked_fill(is_bad[:, 0, 0], torch.nan), moments.masked_fill(is_bad, torch.nan)
