"""Flat coordinates for a model's free parameters, in which an optimiser moves easily."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import combinations, repeat
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call

from mixfa.models.classical.free import NOTHING_FROZEN, Frozen
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.preconditioner import Preconditioner, precondition
from mixfa.models.classical.units import WorkingUnits

Result = TypeVar("Result")
Tensors = tuple[Tensor, ...]

_MIN_BATCH = 3  # fewer groups do not repay the overhead of vmap


class _Apply(nn.Module):
    """``functional_call`` calls only ``forward``. This makes that any function of a group."""

    def __init__(self, group: GroupModel) -> None:
        super().__init__()
        self.group = group

    def forward(self, function: Callable[[GroupModel], Any]) -> Any:
        return function(self.group)


class Coordinates(nn.Module):
    """parameters = origin + (M (I − N Nᵀ) point)[source], in `WorkingUnits`.

    The point 0 is the model as it stands, so a fixed parameter keeps its present value. ``source``
    numbers the free parameters, and M is the preconditioner. The orthonormal columns of N are the
    directions that have no effect: rotations, and a last coordinate to which ``source`` sends the
    fixed parameters. All are buffers, so that processes and checkpoints agree on them.

    Parameters
    ----------
    model : NormalFactorModel
        On the CPU. `store` writes to it.
    values, weights : Tensor
        The rows. Only the proportions of each group and of the gaps are used.
    frozen : Frozen
    """

    origin: Tensor  # (groups, parameters)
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
    ) -> None:
        super().__init__()
        self.model, self.frozen, self.free = model, frozen, model.free_parameters(frozen)
        self.units = WorkingUnits(model.groups[0], model.table, frozen.holds_thresholds)
        self._appliers = [_Apply(group) for group in model.groups]
        origin = self.encode(model.groups).flatten()[model.table.leader]

        found = self._preconditioner(origin, values, weights)
        self.register_buffer("source", self.free.source, persistent=False)
        for name, tensor in {"origin": origin, **found._asdict()}.items():
            self.register_buffer(name, tensor)
        self.register_buffer("null", self._null_directions())

    def _preconditioner(self, origin: Tensor, values: Tensor, weights: Tensor) -> Preconditioner:
        groups = self.model.groups
        membership = self.model.group_of(values) == torch.arange(len(groups))[:, None]
        coverage = (membership * weights / weights.sum()) @ (~values.isnan()).to(weights)
        n_rows = max(float(weights.sum()), len(weights))
        return precondition(
            groups, self.call, self.free, origin, self.units.ratio, coverage, n_rows
        )

    @property
    def size(self) -> int:
        return self.free.count + 1

    def current_point(self) -> Tensor:
        return self.origin.new_zeros(self.size)

    def encode(self, groups: list[GroupModel]) -> Tensor:
        """Flatten these groups' parameters to shape (groups, parameters), in working units."""
        return torch.stack([self.units.encode(n, group) for n, group in enumerate(groups)])

    def forward(self, point: Tensor) -> Tensor:
        """Compute the parameters at one point, with shape (groups, parameters)."""
        point = point - self.null @ (point @ self.null)
        in_blocks = (self.blocks * point[self.members][:, None]).sum(2)
        moves = (self.scale * point).index_add(0, self.members.flatten(), in_blocks.flatten())
        is_free = self.source < self.free.count
        return torch.where(is_free, self.origin + moves[self.source], self.origin)

    def jacobian(self, projected: bool = True) -> Tensor:
        """Compute the matrix of that linear map, with shape (groups, parameters, size)."""
        matrix = self.scale.diag()
        matrix[self.members[:, :, None], self.members[:, None]] = self.blocks
        matrix[-1] = matrix[:, -1] = 0.0
        return (matrix - matrix @ self.null @ self.null.T if projected else matrix)[self.source]

    def call(
        self, number: int, parameters: Tensor, function: Callable[[GroupModel], Result]
    ) -> Result:
        """Apply ``function`` to a group, with these flat parameters in place of its own."""
        return self._apply_to(number, function, self.units.standardised(number, parameters))

    def call_each(
        self, numbers: list[int], parameters: Tensor, function: Callable[[GroupModel], Tensors]
    ) -> Tensors:
        """Stack what `call` gives for each of these groups, whose ``parameters`` are the rows.

        Groups of a factor model differ only in their parameters, so ``torch.func.vmap`` takes many
        in the time of a few. A path prior has each group's own moments, and a user's head may do
        what ``vmap`` forbids, so those groups are taken in turn.
        """
        standardised = self.units.standardised(numbers, parameters)
        if len(numbers) >= _MIN_BATCH and not self.model.table.has_paths:
            with suppress(RuntimeError):
                return torch.func.vmap(partial(self._apply_to, 0, function))(standardised)
        each = map(self._apply_to, numbers, repeat(function), standardised)
        return tuple(map(torch.stack, zip(*each, strict=True)))

    def _apply_to(
        self, number: int, function: Callable[[GroupModel], Result], standardised: Tensor
    ) -> Result:
        applier = self._appliers[number]
        blocks = self.units.blocks_of(applier.group, standardised)
        named = {f"group.{name}": block for name, block in blocks.items()}
        return functional_call(applier, named, (function,), tie_weights=False)

    def _point_of_moves(self, moves: Tensor) -> Tensor:
        """Find the point that changes the parameters by ``moves``, before the projection."""
        free = moves.new_zeros(self.size).index_put_((self.source,), moves)
        free[-1] = 0.0
        solved = torch.linalg.solve_triangular(self.blocks, free[self.members, None], upper=True)
        point = torch.where(self.scale > 0, free / self.scale, 0.0)
        return point.index_add_(0, self.members.flatten(), solved.flatten())

    def point_of(self, group: GroupModel) -> Tensor:
        """Find the point at which every group has nearly this one's free parameters."""
        return self._point_of_moves(self.encode([group] * len(self.origin)) - self.origin)

    @torch.no_grad()
    def _null_directions(self) -> Tensor:
        layout, rank = self.model.layout, self.model.n_components
        directions = [torch.eye(1, self.size, dtype=self.origin.dtype)[0].flip(0)]
        for number in self.free.rotating:
            group = self.model.groups[number]
            whitened = layout.from_first_level(group.whitened()[0])
            inverse = group.prior.root().inverse()
            for a, b in combinations(range(rank), 2):
                turn = whitened[:, a].outer(inverse[b]) - whitened[:, b].outer(inverse[a])
                moves = torch.zeros_like(self.origin)
                turned = slice(None) if len(self.free.rotating) == 1 else number
                moves[turned, : turn.numel()] = turn.flatten()
                directions.append(self._point_of_moves(moves))
        return torch.linalg.qr(torch.stack(directions, 1)).Q

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        """Write one point to the model."""
        self.units.store(self.model.groups, self(point), self.free.lender)
