"""Flat coordinates for a model's free weights, in which an optimiser moves easily."""

from collections.abc import Callable, Collection
from itertools import combinations
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call

from mixfa.models.classical.constraints import NOTHING_FROZEN, Frozen, WeightIndex
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.preconditioner import precondition

Result = TypeVar("Result")


class _Apply(nn.Module):
    """``functional_call`` calls only ``forward``, and this makes that any function of a group."""

    def __init__(self, group: GroupModel) -> None:
        super().__init__()
        self.group = group

    def forward(self, function: Callable[[GroupModel], Any]) -> Any:
        return function(self.group)


class Coordinates(nn.Module):
    """weights = origin + (M (I − N Nᵀ) point)[source], so the point 0 is the model as it stands.

    ``source`` imposes the pattern and the invariance, and M is the preconditioner. The orthonormal
    columns of N are the directions that have no effect: rotations, and a last coordinate that the
    fixed weights point to. All are buffers, so that processes and checkpoints agree on them.

    Parameters
    ----------
    model : NormalFactorModel
        On the CPU. ``store`` writes to it.
    values, weights : Tensor
        The rows, of which only the shares of each group and of the gaps are used.
    frozen, released
        As for ``WeightIndex.of``.
    """

    origin: Tensor  # (groups, weights)
    source: Tensor
    members: Tensor
    blocks: Tensor
    scale: Tensor
    null: Tensor

    def __init__(
        self,
        model: NormalFactorModel,
        values: Tensor,
        weights: Tensor,
        frozen: Frozen = NOTHING_FROZEN,
        released: Collection[int] = (),
    ) -> None:
        super().__init__()
        self.model, self.index = model, (index := WeightIndex.of(model, frozen, released))
        self._appliers = [_Apply(group) for group in model.groups]
        origin = torch.stack([index.flatten(group) for group in model.groups])
        origin = torch.where(index.is_shared, origin[0], origin)

        membership = model.group_of(values) == torch.arange(len(model.groups))[:, None]
        coverage = (membership * weights / weights.sum()) @ (~values.isnan()).to(weights)
        found = precondition(model.groups, self.call, index, origin, coverage)
        self.register_buffer("source", index.source, persistent=False)
        for name, table in {"origin": origin, **found._asdict()}.items():
            self.register_buffer(name, table)
        self.register_buffer("null", self._null_directions())

    @property
    def size(self) -> int:
        return self.index.n_free + 1

    def current_point(self) -> Tensor:
        return self.origin.new_zeros(self.size)

    def forward(self, point: Tensor) -> Tensor:
        """The weights, of shape (groups, weights), at one point."""
        point = point - self.null @ (point @ self.null)
        in_blocks = (self.blocks * point[self.members][:, None]).sum(2)
        moves = (self.scale * point).index_add(0, self.members.flatten(), in_blocks.flatten())
        return torch.where(
            self.source < self.index.n_free, self.origin + moves[self.source], self.origin
        )

    def jacobian(self) -> Tensor:
        """Of that linear map, with shape (groups, weights, size)."""
        matrix = self.scale.diag()
        matrix[self.members[:, :, None], self.members[:, None]] = self.blocks
        matrix[-1] = matrix[:, -1] = 0.0
        return (matrix - matrix @ self.null @ self.null.T)[self.source]

    def call(
        self, number: int, weights: Tensor, function: Callable[[GroupModel], Result]
    ) -> Result:
        """Apply ``function`` to a group, with these flat weights in place of its own."""
        named = {f"group.{name}": x for name, x in self.index.unflatten(weights).items()}
        return functional_call(self._appliers[number], named, (function,), tie_weights=False)

    def _point_of_moves(self, moves: Tensor) -> Tensor:
        """The point that changes the (groups, weights) by ``moves``, before the projection."""
        free = moves.new_zeros(self.size).index_put_((self.source,), moves)
        free[-1] = 0.0
        solved = torch.linalg.solve_triangular(self.blocks, free[self.members, None], upper=True)
        point = torch.where(self.scale > 0, free / self.scale, 0.0)
        return point.index_add_(0, self.members.flatten(), solved.flatten())

    def point_of(self, group: GroupModel) -> Tensor:
        """The point at which every group has nearly this one's free weights."""
        return self._point_of_moves(self.index.flatten(group) - self.origin)

    @torch.no_grad()
    def _null_directions(self) -> Tensor:
        layout, rank = self.model.layout, self.model.n_components
        directions = [torch.eye(1, self.size, dtype=self.origin.dtype)[0].flip(0)]
        for number in self.index.rotating:
            group = self.model.groups[number]
            whitened, inverse = layout.from_first_level(group.whitened()[0]), group.root().inverse()
            for a, b in combinations(range(rank), 2):
                turn = whitened[:, a].outer(inverse[b]) - whitened[:, b].outer(inverse[a])
                moves = torch.zeros_like(self.origin)
                turned = slice(None) if len(self.index.rotating) == 1 else number
                moves[turned, : turn.numel()] = turn.flatten()
                directions.append(self._point_of_moves(moves))
        return torch.linalg.qr(torch.stack(directions, 1)).Q

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        """Write one point to the model."""
        filled = self(point).gather(0, self.index.lender.to(point.device))
        for group, weights in zip(self.model.groups, filled, strict=True):
            for name, weight in self.index.unflatten(weights).items():
                group.get_parameter(name).copy_(weight)
