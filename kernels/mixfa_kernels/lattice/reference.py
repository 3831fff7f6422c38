"""Plain torch: the integrand from its definition, differentiated by autograd."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.lattice.batched import search_batches
from mixfa_kernels.lattice.grid import Grid

_TILE_ELEMENTS = 2**20
_GPU_TILE_ELEMENTS = 2**24  # larger, since each tile costs kernel launches


@lru_cache(maxsize=1024)
@torch.inference_mode(False)  # cached indices may later enter a graph
def _entries_by_level_count(levels: tuple[int, ...], device: torch.device) -> tuple[Tensor, ...]:
    """Return, for each number of levels, its variables' entries as (levels − 1, variables)."""
    counts = torch.tensor(levels, dtype=torch.long, device=device) - 1
    first = counts.cumsum(0) - counts
    return tuple(
        first[counts == count - 1] + torch.arange(count - 1, device=device)[:, None]
        for count in sorted(set(levels))
    )


def _logits(bias: Tensor, loadings: Tensor, entries: Tensor, points: Tensor) -> Tensor:
    """Return b + g·z as (..., levels, variables, points), with zero for the first level."""
    logits = bias[..., entries.flatten(), None] + loadings[..., entries.flatten(), :] @ points.mT
    return pad(logits.unflatten(-2, entries.shape), (0, 0, 0, 0, 1, 0))


def _points_per_tile(bias: Tensor) -> int:
    return max(1, (_TILE_ELEMENTS if bias.is_cpu else _GPU_TILE_ELEMENTS) // max(1, bias.numel()))


def log_integrand(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """Return f(z) = −½|z|² + Σ log S_j(z), (..., points), at ``points`` (..., points, rank)."""
    parts, groups = [], _entries_by_level_count(levels, bias.device)
    for tile in points.split(_points_per_tile(bias), -2):
        sums = (_logits(bias, loadings, entries, tile).logsumexp(-3).sum(-2) for entries in groups)
        parts.append(sum(sums, -0.5 * tile.square().sum(-1)))
    return torch.cat(parts, -1)


def probabilities(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """Return P(y_e = 1 | z) = exp(b_e + g_e·z) / S_j(z), as (..., q, points)."""
    result = points.new_empty(*points.shape[:-2], bias.shape[-1], points.shape[-2])
    for entries in _entries_by_level_count(levels, bias.device):
        by_level = _logits(bias, loadings, entries, points).softmax(-3)
        result[..., entries, :] = by_level[..., 1:, :, :]
    return result


def level_probabilities(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """Return `probabilities` with each variable's first level too, as (..., Σ levels, points)."""
    result = points.new_empty(*points.shape[:-2], sum(levels), points.shape[-2])
    counts = torch.tensor(levels, device=bias.device) - 1
    variable = torch.repeat_interleave(counts, output_size=bias.shape[-1])
    for entries in _entries_by_level_count(levels, bias.device):
        rows = torch.cat([entries[:1] - 1, entries]) + variable[entries[0]] + 1
        result[..., rows, :] = _logits(bias, loadings, entries, points).softmax(-3)
    return result


def mean_shift(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor) -> Tensor:
    """Return Gᵀ E[y | z] = z + ∇f(z), as (..., points, rank)."""
    return probabilities(bias, loadings, levels, points).mT @ loadings


def weighted_moments(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor, log_proposal: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the log-weights f − ``log_proposal``, (..., points), and E[y (z, 1)ᵀ] under them."""
    logs = log_integrand(bias, loadings, levels, points) - log_proposal
    weighted = logs.softmax(-1)[..., None] * pad(points, (0, 1), value=1.0)
    size, total = _points_per_tile(bias), bias.new_zeros(())
    for tile, part in zip(points.split(size, -2), weighted.split(size, -2), strict=True):
        total = total + probabilities(bias, loadings, levels, tile) @ part
    return logs, total


@torch.no_grad()
def search(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> tuple[Tensor, Tensor]:
    """Return one problem's lattice points, (points, rank), and their log-integrand, (points,)."""
    if not is_finite(bias, loadings):
        return loadings[:1] * torch.nan, bias[:1] * torch.nan
    ((_, points, logs),) = search_batches(
        lambda _, z: log_integrand(bias, loadings, levels, z), loadings[None], levels, grid
    )
    return points[0], logs[0]


def is_finite(bias: Tensor, loadings: Tensor) -> Tensor:
    """Return, per problem, whether the bias is finite and all loadings are under 1e8 in size."""
    return bias.isfinite().all(-1) & (loadings.abs() < 1e8).flatten(-2).all(-1)


def log_sums(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid) -> Tensor:
    """Return log Z, (problems,), by the trapezoid rule: log Σ exp f(z) plus the log-volume."""
    sums = [
        log_integrand(*problem, levels, search(*problem, levels, grid)[0]).logsumexp(0)
        for problem in zip(bias, loadings, strict=True)
    ]
    return torch.stack(sums) + grid.log_volume(loadings.shape[2])


def moments(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid) -> Tensor:
    """Return E[y (z, 1)ᵀ], (problems, q, rank + 1): the gradient in the loadings, then the bias."""
    result = []
    for problem_bias, problem_loadings in zip(bias, loadings, strict=True):
        points = search(problem_bias, problem_loadings, levels, grid)[0]
        problem = problem_bias, problem_loadings, levels
        result.append(weighted_moments(*problem, points, points.new_zeros(()))[1])
    return torch.stack(result)
