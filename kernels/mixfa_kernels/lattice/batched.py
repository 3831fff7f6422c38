"""The search for the lattice points with non-negligible mass, in torch, for a batch of problems.

The log-integrand f is −½|z|² plus a convex function. So halfway between two points s apart, f is at
most s²/8 above the higher of them. The search starts from the corners of a box and halves the
spacing one axis at a time. It keeps a point if the remaining refinements could raise f to within
``drop`` of the peak, and so misses no mode, however distant.

A batch takes as many operations as one problem. Each problem's points fill one row of a padded
array, so every reduction is along a row and needs no atomics. All problems follow the halvings of
the widest box. A halving adds no point to a box that is not wider than the new spacing, so each
problem ends with the points that it would have alone.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.lattice.grid import MAX_POINTS, Grid, TooManyPoints

# A batch whose points and logs outgrow this is split. A halving takes about ten times as much.
_BATCH_ELEMENTS = 2**24
_KEY_BITS = 63

# Maps a range of problems and their points, (problems, points, rank), to f, (problems, points).
LogIntegrand = Callable[[slice, Tensor], Tensor]


class _Batch(NamedTuple):
    problems: slice
    spacing: tuple[int, ...]  # of the widest box, in steps
    indices: Tensor  # (problems, points, rank), in steps from each box's lowest corner
    logs: Tensor  # (problems, points), -inf in the padding

    def halves(self) -> list["_Batch"]:
        start, stop, half = self.problems.start, self.problems.stop, len(self.logs) // 2
        return [
            _Batch(slice(start, start + half), self.spacing, self.indices[:half], self.logs[:half]),
            _Batch(slice(start + half, stop), self.spacing, self.indices[half:], self.logs[half:]),
        ]


def search_batches(
    log_integrand: LogIntegrand, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield ranges of problems, with their points, (problems, points, rank), and f there.

    ``loadings`` is (problems, q, rank), and must be finite. f is -inf in the padding. There is one
    range, unless the points of all problems would take too much memory.
    """
    search = _Search(log_integrand, loadings, levels, grid)
    pending = [search.corners()]
    while pending:
        batch = pending.pop()
        if len(batch.logs) > 1 and batch.indices.numel() + batch.logs.numel() > _BATCH_ELEMENTS:
            pending += reversed(batch.halves())
        elif max(batch.spacing) > 1:
            pending.append(search.refined(batch))
        else:
            yield batch.problems, search.points(batch.problems, batch.indices), batch.logs


class _Search:
    """The problems' boxes, and the steps of the search in them."""

    def __init__(
        self, log_integrand: LogIntegrand, loadings: Tensor, levels: tuple[int, ...], grid: Grid
    ) -> None:
        self.log_integrand, self.grid = log_integrand, grid
        first, extent = grid.box(loadings, levels)
        # CUDA's exp2 need not be exact at integers.
        self.first, self.extent = first[:, None], extent.round().long()[:, None]
        self.widest = tuple(self.extent.amax((0, 1)).tolist())
        self.key_axes, strides = _key_layout(self.widest)
        self.strides = self.extent.new_tensor(strides)

    def points(self, problems: slice, indices: Tensor) -> Tensor:
        return (self.first[problems] + indices) * self.grid.step

    def corners(self) -> _Batch:
        problems, rank, device = slice(0, len(self.first)), len(self.widest), self.first.device
        corners = torch.arange(2**rank, device=device)[:, None]
        indices = self.extent * (corners >> torch.arange(rank, device=device) & 1)
        logs = self.log_integrand(problems, self.points(problems, indices))
        return _Batch(problems, self.widest, indices, logs)

    def refined(self, batch: _Batch) -> _Batch:
        """Halve the spacing on the coarsest axis, and drop the points that cannot matter."""
        problems, spacing = batch.problems, list(batch.spacing)
        axis = spacing.index(max(spacing))
        spacing[axis] //= 2
        new, is_point = self._midpoints(batch, axis, spacing[axis])
        new_logs = self.log_integrand(problems, self.points(problems, new))
        indices = torch.cat([batch.indices, new], 1)
        logs = torch.cat([batch.logs, new_logs.masked_fill(~is_point, -math.inf)], 1)

        # The widest box's headroom bounds that of every problem, and falls to zero at the end.
        headroom = self.grid.headroom(torch.tensor(spacing))
        order, kept = _true_first(logs >= logs.amax(1, keepdim=True) - self.grid.drop - headroom)
        if order.shape[1] > MAX_POINTS:
            raise TooManyPoints
        logs = logs.gather(1, order).masked_fill(~kept, -math.inf)
        return _Batch(problems, tuple(spacing), _take(indices, order), logs)

    def _midpoints(self, batch: _Batch, axis: int, move: int) -> tuple[Tensor, Tensor]:
        """Return the distinct points ``move`` away on ``axis``, and a mask that omits padding."""
        position = batch.indices[..., axis]
        moved = torch.cat([position - move, position + move], 1)
        inside = (moved > 0) & (moved < self.extent[batch.problems, :, axis])
        # A midpoint never has the coordinate 0, which can therefore mark the padding.
        new = batch.indices.repeat(1, 2, 1)
        new[..., axis] = moved * (inside & (batch.logs > -math.inf).repeat(1, 2))
        for axes in self.key_axes:
            new = _take(new, (new[..., axes] * self.strides[axes]).sum(2).argsort(stable=True))
        is_first = pad(new.diff(dim=1).any(2), (1, 0), value=True)
        order, is_point = _true_first(is_first & (new[..., axis] > 0))
        return _take(new, order), is_point


def _key_layout(extent: tuple[int, ...]) -> tuple[list[slice], list[int]]:
    """Pack the axes into as few int64 sort keys as hold them: each key's axes, and the strides."""
    starts, strides, used = [0], [], 0
    for axis, side in enumerate(extent):
        if used + side.bit_length() > _KEY_BITS:
            starts.append(axis)
            used = 0
        strides.append(2**used)
        used += side.bit_length()
    return list(map(slice, starts, [*starts[1:], len(extent)])), strides


def _true_first(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's true positions, padded to the longest row, and ``mask`` at them.

    This synchronises the device once, to learn the longest row's length.
    """
    length = max(1, int(mask.sum(1).max()))  # so that no launch is empty
    order = mask.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :length]
    return order, mask.gather(1, order)


def _take(indices: Tensor, order: Tensor) -> Tensor:
    return indices.gather(1, order[..., None].expand(-1, -1, indices.shape[2]))
