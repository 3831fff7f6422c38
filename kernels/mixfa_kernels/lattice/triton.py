"""The Triton backend: one lattice point per lane, with the search of grid.py, without atomics."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.lattice import reference
from mixfa_kernels.lattice.grid import Grid

BLOCK = 256
AXES = 16  # room for the largest rank and the bias
_MAX_PARTS = 64


@triton.jit
def _log_level_sum(points, coefficients, first, last, AXES: tl.constexpr):  # type: ignore[no-untyped-def]
    """log S_j at each point, by a running log-sum-exp."""
    peak = tl.sum(points, 1) * 0
    total = peak + 1
    for entry in range(first, last):
        logit = tl.sum(
            points * tl.load(coefficients + entry * AXES + tl.arange(0, AXES))[None, :], 1
        )
        higher = tl.maximum(peak, logit)
        total = total * tl.exp(peak - higher) + tl.exp(logit - higher)
        peak = higher
    return peak + tl.log(total)


@triton.jit
def integrand_kernel(  # type: ignore[no-untyped-def]
    logs,
    padded_points,
    coefficients,
    starts,
    n_points,
    n_variables,
    BLOCK: tl.constexpr,
    AXES: tl.constexpr,
):
    """Write Σ log S_j. A point is (z, 1, 0…), and a row of ``coefficients`` is (g, b, 0…)."""
    lane = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = lane < n_points
    points = tl.load(
        padded_points + lane[:, None] * AXES + tl.arange(0, AXES)[None, :], inside[:, None], 0
    )
    total = tl.sum(points, 1) * 0
    for variable in range(n_variables):
        first, last = (
            tl.load(starts + variable).to(tl.int32),
            tl.load(starts + variable + 1).to(tl.int32),
        )
        total += _log_level_sum(points, coefficients, first, last, AXES)
    tl.store(logs + lane, total, inside)


@triton.jit
def moments_kernel(  # type: ignore[no-untyped-def]
    parts,
    padded_points,
    point_weights,
    coefficients,
    starts,
    n_points,
    n_entries,
    BLOCK: tl.constexpr,
    AXES: tl.constexpr,
):
    """Accumulate E[y (z, 1)ᵀ]. Program (variable, part) is the only writer of its rows."""
    variable, part, axes = tl.program_id(0), tl.program_id(1), tl.arange(0, AXES)
    first, last = (
        tl.load(starts + variable).to(tl.int32),
        tl.load(starts + variable + 1).to(tl.int32),
    )
    for start in range(part * BLOCK, n_points, tl.num_programs(1) * BLOCK):
        lane = start + tl.arange(0, BLOCK).to(tl.int64)
        inside = lane < n_points
        points = tl.load(padded_points + lane[:, None] * AXES + axes[None, :], inside[:, None], 0)
        point_weight = tl.load(point_weights + lane, inside, 0)
        log_sum = _log_level_sum(points, coefficients, first, last, AXES)
        for entry in range(first, last):
            logit = tl.sum(points * tl.load(coefficients + entry * AXES + axes)[None, :], 1)
            target = parts + (part.to(tl.int64) * n_entries + entry) * AXES + axes
            tl.store(
                target,
                tl.load(target)
                + tl.sum((point_weight * tl.exp(logit - log_sum))[:, None] * points, 0),
            )
        tl.debug_barrier()


def _padded(matrix: Tensor, last: Tensor) -> Tensor:
    """Append the column ``last`` to ``matrix``, and pad with zeros to ``AXES`` columns."""
    return pad(torch.cat([matrix, last[:, None]], 1), (0, AXES - 1 - matrix.shape[1]))


def _starts(levels: tuple[int, ...], like: Tensor) -> Tensor:
    """Return each variable's first entry, followed by the total number of entries."""
    return like.new_tensor([0, *(count - 1 for count in levels)]).cumsum(0)


def search(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> tuple[Tensor, Tensor]:
    """Return one problem's lattice points, (points, rank), and their log-integrand, (points,)."""
    if not reference.is_finite(bias, loadings):
        return reference.search(bias, loadings, levels, grid)
    fixed = _padded(loadings, bias), _starts(levels, bias)

    def log_integrand(points: Tensor) -> Tensor:
        logs = torch.ones_like(points[:, 0])
        with torch.cuda.device_of(points):
            integrand_kernel[(triton.cdiv(len(points), BLOCK),)](
                logs,
                _padded(points, logs),
                *fixed,
                len(points),
                len(levels),
                BLOCK=BLOCK,
                AXES=AXES,
            )
        return logs - 0.5 * points.square().sum(1)

    return grid.search(log_integrand, loadings, levels)


def evaluate(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid, with_moments: bool
) -> tuple[Tensor, Tensor]:
    """Return log Z, (problems,), and its gradient E[y (z, 1)ᵀ], (problems, q, rank + 1).

    ``bias`` is (problems, q) and ``loadings`` is (problems, q, rank). Without ``with_moments`` the
    gradient is empty.
    """
    count, size, rank = loadings.shape
    values, moments = (
        bias.new_empty(count),
        bias.new_empty(count, size if with_moments else 0, rank + 1),
    )
    for i in range(count):
        points, logs = search(bias[i], loadings[i], levels, grid)
        values[i] = logs.logsumexp(0) + grid.log_volume(rank)
        if with_moments:
            parts = bias.new_zeros(min(_MAX_PARTS, triton.cdiv(len(points), BLOCK)), size, AXES)
            inputs = (
                _padded(points, torch.ones_like(logs)),
                logs.softmax(0),
                _padded(loadings[i], bias[i]),
            )
            with torch.cuda.device_of(points):
                moments_kernel[len(levels), len(parts)](
                    parts, *inputs, _starts(levels, bias), len(points), size, BLOCK=BLOCK, AXES=AXES
                )
            moments[i] = parts.sum(0)[:, : rank + 1]
    return values, moments
