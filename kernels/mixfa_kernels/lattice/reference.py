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


def log_integrand(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """Return f(z) = −½|z|² + Σ log S_j(z), (..., points), at ``points`` (..., points, rank)."""
    parts, groups = [], _entries_by_level_count(levels, bias.device)
    elements = _TILE_ELEMENTS if bias.is_cpu else _GPU_TILE_ELEMENTS
    for tile in points.split(max(1, elements // max(1, bias.numel())), -2):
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
        weights = log_integrand(problem_bias, problem_loadings, levels, points).softmax(0)[:, None]
        size, total = max(1, _TILE_ELEMENTS // len(problem_bias)), bias.new_zeros(())
        for tile, tile_weights in zip(points.split(size), weights.split(size), strict=True):
            conditional = probabilities(problem_bias, problem_loadings, levels, tile)
            total = total + conditional @ (tile_weights * pad(tile, (0, 1), value=1.0))
        result.append(total)
    return torch.stack(result)
