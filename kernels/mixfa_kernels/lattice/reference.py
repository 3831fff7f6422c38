"""Plain torch: the integrand from its definition, differentiated by autograd."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.lattice.grid import Grid

_TILE_ELEMENTS = 2**20


def _by_count(levels: tuple[int, ...], device: torch.device) -> Iterator[Tensor]:
    """The entries of all variables with the same number of levels, as (levels − 1, variables)."""
    counts = torch.tensor(levels, dtype=torch.long, device=device) - 1
    for count in sorted(set(levels)):
        yield (counts.cumsum(0) - counts)[counts == count - 1] + torch.arange(
            count - 1, device=device
        )[:, None]


def _logits(bias: Tensor, loadings: Tensor, entries: Tensor, points: Tensor) -> Tensor:
    """(..., levels, variables, points), with the first level's zero."""
    logits = bias[..., entries.flatten(), None] + loadings[..., entries.flatten(), :] @ points.mT
    return pad(logits.unflatten(-2, entries.shape), (0, 0, 0, 0, 1, 0))


def log_integrand(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """f = −½|z|² + Σ log S_j(z), at (..., points, rank)."""
    parts, groups = [], list(_by_count(levels, bias.device))
    for tile in points.split(max(1, _TILE_ELEMENTS // max(1, bias.numel())), -2):
        sums = (_logits(bias, loadings, own, tile).logsumexp(-3).sum(-2) for own in groups)
        parts.append(sum(sums, -0.5 * tile.square().sum(-1)))
    return torch.cat(parts, -1)


def probabilities(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """P(y = 1 | z), as (..., q, points)."""
    found = points.new_empty(*points.shape[:-2], bias.shape[-1], points.shape[-2])
    for entries in _by_count(levels, bias.device):
        found[..., entries, :] = _logits(bias, loadings, entries, points).softmax(-3)[..., 1:, :, :]
    return found


@torch.no_grad()
def search(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> tuple[Tensor, Tensor]:
    if not is_finite(bias, loadings):
        return loadings[:1] * torch.nan, bias[:1] * torch.nan
    return grid.search(partial(log_integrand, bias, loadings, levels), loadings, levels)


def is_finite(bias: Tensor, loadings: Tensor) -> Tensor:
    return bias.isfinite().all(-1) & (loadings.abs() < 1e8).flatten(-2).all(-1)


def log_sums(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid) -> Tensor:
    sums = [
        log_integrand(*problem, levels, search(*problem, levels, grid)[0]).logsumexp(0)
        for problem in zip(bias, loadings, strict=True)
    ]
    return torch.stack(sums) + grid.log_volume(loadings.shape[2])


def moments(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid) -> Tensor:
    """E[y · (z, 1)], which is the gradient in the loadings and then the bias."""
    found = []
    for own_bias, own_loadings in zip(bias, loadings, strict=True):
        points = search(own_bias, own_loadings, levels, grid)[0]
        shares = log_integrand(own_bias, own_loadings, levels, points).softmax(0)[:, None]
        size, total = max(1, _TILE_ELEMENTS // len(own_bias)), bias.new_zeros(())
        for tile, share in zip(points.split(size), shares.split(size), strict=True):
            chances = probabilities(own_bias, own_loadings, levels, tile)
            total = total + chances @ (share * pad(tile, (0, 1), value=1.0))
        found.append(total)
    return torch.stack(found)
