"""Coordinates that also allow for the factors' origin and units, which only their prior fixes.

If the factors are shifted or stretched and every column's parameters follow, no prediction changes.
The block preconditioner takes such a move to be as well determined as the rest, but its curvature
is less by the test information. So the iterations of a fit would grow with the number of columns.
With D those moves, each of unit curvature under the prior, the inverse curvature is nearer to
I + D Dᵀ. That is the correction of parameter-expanded EM (Liu, Rubin and Wu, 1998).
"""

import copy
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.free import NOTHING_FROZEN, Frozen
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.table import OF_FACTORS, Kind

_DIFFERENCE, _TOLERANCE = 1e-6, 1e-3


class ExpandedCoordinates(Coordinates):
    """`Coordinates` whose point is first multiplied by (I + D Dᵀ)^½ = I + U diag(gains) Uᵀ."""

    axes: Tensor  # U, of shape (size, moves)
    gains: Tensor

    def __init__(
        self,
        model: NormalFactorModel,
        values: Tensor,
        weights: Tensor,
        frozen: Frozen = NOTHING_FROZEN,
    ) -> None:
        super().__init__(model, values, weights, frozen)
        # Groups with loadings of their own would each need these moves.
        has_one_scale = len(model.groups) == 1 or model.table.shares(Kind.SLOPE)
        # Guessing with no prior creeps towards zero, and that alone sets the iterations.
        creeps = not all(head.prior_curvature().all() for head in model.groups[0].guessing)
        allowed = filter(self._is_allowed, self._moves() if has_one_scale and not creeps else ())
        moves = torch.stack([self.current_point(), *map(self._point_of_moves, allowed)], 1)[:, 1:]
        moves = (moves - self.null @ (self.null.T @ moves)) / model.group_shares[0].sqrt()
        axes, lengths, _ = torch.linalg.svd(moves, full_matrices=False)
        self.register_buffer("axes", axes)
        self.register_buffer("gains", (1 + lengths.square()).sqrt() - 1)

    def forward(self, point: Tensor) -> Tensor:
        return super().forward(point + self.axes @ (self.gains * (point @ self.axes)))

    def jacobian(self, projected: bool = True) -> Tensor:
        matrix = super().jacobian(projected)
        return matrix + matrix @ self.axes * self.gains @ self.axes.T

    def point_of(self, group: GroupModel) -> Tensor:
        point = super().point_of(group)
        return point - self.axes @ (self.gains / (1 + self.gains) * (point @ self.axes))

    def _moves(self) -> Iterator[Tensor]:
        """Yield the parameters' derivatives for each shift and stretch, as (groups, parameters)."""
        groups, start = self.model.groups, self.encode(self.model.groups)
        moved, root = copy.deepcopy(groups), groups[0].prior.root().detach()
        covariance, identity = root @ root.T, torch.eye(len(root)).to(root)

        def derivative() -> Tensor:
            nonlocal start
            start, before = self.encode(moved), start
            return (start - before) / _DIFFERENCE

        can_shift = all(head.parametrisation for head in groups[0].ordered)
        for shift in root.T if can_shift else ():
            for group in moved:
                _shift_origin(group, _DIFFERENCE * shift)
            yield derivative()
        for a, b in combinations_with_replacement(range(len(root)), 2):
            if a == b or self.model.table.is_exploratory:
                stretch = identity[a].outer(identity[b]) + identity[b].outer(identity[a])
                change = torch.linalg.solve(covariance, stretch @ covariance + covariance @ stretch)
                stretch /= (0.5 * (change @ change).trace()).sqrt()
                for group in moved:
                    group.change_axes(identity + _DIFFERENCE * stretch)
                yield derivative()

    def _is_allowed(self, moves: Tensor) -> bool:
        """Say whether the moves keep every constraint, but for the first group's fixed factors."""
        is_free = self.source < self.free.count
        kept = moves.new_zeros(self.size).index_put_((self.source,), moves)[self.source] * is_free
        errors = (moves - kept).abs()
        errors[0, self.model.table.of_kind(*OF_FACTORS)] = 0.0
        return bool(errors.max() < _TOLERANCE)


@torch.no_grad()
def _shift_origin(group: GroupModel, shift: Tensor) -> None:
    """Take z − shift as the factors. The likelihood is unchanged."""
    group.prior.mean -= shift
    heads: list[Any] = group.ordered
    for head, entries in zip(heads, group.entries, strict=True):
        change = group.raw_loadings[entries] @ shift
        if head.parametrisation == "cumulative":
            change = head.intercepts_for(head.thresholds() - change[head.entry]) - head.intercept
        elif head.parametrisation == "logits":
            change = head.slope * change[head.entry]
        if head.parametrisation in ("cumulative", "logits"):  # the first level is the reference
            change = change - change[head.first][head.owner]
        head.intercept += change
