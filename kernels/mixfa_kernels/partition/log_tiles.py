"""The three-block sum in the log domain, for couplings so strong that the product underflows.

A small fraction of the states dominates such a sum. Tiles of states are visited in decreasing order
of an upper bound on their energy, until the remaining tiles cannot change the last digit.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.partition.blocks import CYCLE

_NEGLIGIBLE = 37.0  # -log of float64's precision
_STATES_PER_CHUNK = 2**18
_MAX_TILES_PER_SIDE = 128


def sum_in_log_domain(
    energies: Sequence[Tensor], with_marginals: bool
) -> tuple[Tensor, list[Tensor]]:
    """Return log Z and the marginals, from one problem's tables E[a, b], E[b, c] and E[c, a].

    The marginals P[a, b], P[b, c] and P[c, a] have the shapes of the tables; the list is empty
    without ``with_marginals``. A tile's bound is the sum of the three tables' maxima on it. A first
    pass finds the highest energy, and a second sums the tiles that come close to it.
    """
    sides = [max(min(8, len(table)), -(-len(table) // _MAX_TILES_PER_SIDE)) for table in energies]
    tiled = [_tile(energies[i], sides[i], sides[j]) for i, j in CYCLE]
    ab, bc, ca = (table.amax((2, 3)) for table in tiled)
    bounds = ab[:, :, None] + bc[None] + ca.T[:, None, :]
    sorted_bounds, order = bounds.flatten().sort(descending=True)
    margin = _NEGLIGIBLE + math.log(bounds.numel() * math.prod(sides))

    def tile_energies(tiles: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        a, b, c = index = torch.unravel_index(tiles, bounds.shape)
        closing = tiled[2][c, a].mT[:, :, None]
        return index, tiled[0][a, b][..., None] + tiled[1][b, c][:, None] + closing

    tiles_per_chunk = max(1, _STATES_PER_CHUNK // math.prod(sides))
    peak, peaks = -math.inf, []
    for start in range(0, len(order), tiles_per_chunk):
        if sorted_bounds[start] < peak - margin:
            break
        peaks.append(tile_energies(order[start : start + tiles_per_chunk])[1].amax((1, 2, 3)))
        peak = max(peak, float(peaks[-1].max()))
    significant = order[(torch.cat(peaks) >= peak - margin).nonzero().flatten()]

    total = bounds.new_zeros(())
    joints = [torch.zeros_like(table) for table in tiled] if with_marginals else []
    for tiles in significant.split(tiles_per_chunk):
        index, energy = tile_energies(tiles)
        weights = energy.sub_(peak).clamp_min_(-2 * margin).exp_()
        total += weights.sum()
        if with_marginals:
            sums = weights.sum(3), weights.sum(1), weights.sum(2).mT
            for (i, j), joint, part in zip(CYCLE, joints, sums, strict=True):
                joint.index_put_((index[i], index[j]), part, accumulate=True)
    marginals = [_untile(joint, energies[i].shape) / total for i, joint in enumerate(joints)]
    return total.log() + peak, marginals


def _tile(table: Tensor, height: int, width: int) -> Tensor:
    """Pad a table with -inf, and reshape it to (row tiles, column tiles, height, width)."""
    rows, columns = table.shape
    padded = pad(table, (0, -columns % width, 0, -rows % height), value=-math.inf)
    return padded.unflatten(1, (-1, width)).unflatten(0, (-1, height)).transpose(1, 2).contiguous()


def _untile(tiles: Tensor, shape: torch.Size) -> Tensor:
    """Invert ``_tile``, for a table of the given shape."""
    return tiles.transpose(1, 2).flatten(2).flatten(0, 1)[: shape[0], : shape[1]]
