"""The three-block sum in the log domain, for couplings so strong that the product underflows.

Such a sum is carried by a few states. Tiles of states are visited from the highest upper bound
down, until all that remain could not change the last digit.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.partition.blocks import CYCLE

_NEGLIGIBLE = 37.0  # -log of float64's precision
_STATES_AT_ONCE = 2**18
_MAX_TILES_PER_SIDE = 128


def sum_in_log_domain(
    energies: Sequence[Tensor], with_marginals: bool
) -> tuple[Tensor, list[Tensor]]:
    """log Z and, if asked for, P[a, b], P[b, c] and P[c, a], from one problem's three tables."""
    sides = [max(min(8, len(table)), -(-len(table) // _MAX_TILES_PER_SIDE)) for table in energies]
    tiled = [_tile(energies[i], sides[i], sides[j]) for i, j in CYCLE]
    ab, bc, ca = (table.amax((2, 3)) for table in tiled)
    bounds = ab[:, :, None] + bc[None] + ca.T[:, None, :]
    highest, order = bounds.flatten().sort(descending=True)
    margin = _NEGLIGIBLE + math.log(bounds.numel() * math.prod(sides))

    def tile_energies(tiles: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        a, b, c = at = torch.unravel_index(tiles, bounds.shape)
        return at, tiled[0][a, b][..., None] + tiled[1][b, c][:, None] + tiled[2][c, a].mT[
            :, :, None
        ]

    step = max(1, _STATES_AT_ONCE // math.prod(sides))
    peak, peaks = -math.inf, []
    for start in range(0, len(order), step):
        if highest[start] < peak - margin:
            break
        peaks.append(tile_energies(order[start : start + step])[1].amax((1, 2, 3)))
        peak = max(peak, float(peaks[-1].max()))
    heavy = order[(torch.cat(peaks) >= peak - margin).nonzero().flatten()]

    total = bounds.new_zeros(())
    joints = [torch.zeros_like(table) for table in tiled] if with_marginals else []
    for tiles in heavy.split(step):
        at, energy = tile_energies(tiles)
        weights = energy.sub_(peak).clamp_min_(-2 * margin).exp_()
        total += weights.sum()
        if with_marginals:
            sums = weights.sum(3), weights.sum(1), weights.sum(2).mT
            for (i, j), joint, part in zip(CYCLE, joints, sums, strict=True):
                joint.index_put_((at[i], at[j]), part, accumulate=True)
    marginals = [_untile(joint, energies[i].shape) / total for i, joint in enumerate(joints)]
    return total.log() + peak, marginals


def _tile(table: Tensor, height: int, width: int) -> Tensor:
    rows, columns = table.shape
    padded = pad(table, (0, -columns % width, 0, -rows % height), value=-math.inf)
    return padded.unflatten(1, (-1, width)).unflatten(0, (-1, height)).transpose(1, 2).contiguous()


def _untile(tiles: Tensor, shape: torch.Size) -> Tensor:
    return tiles.transpose(1, 2).flatten(2).flatten(0, 1)[: shape[0], : shape[1]]
