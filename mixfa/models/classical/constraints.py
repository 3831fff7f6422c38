"""Which of a model's weights are free, which are fixed, and which its groups share.

Each group's fitted parameters are flattened into one vector, so the weights are (groups, weights).

    Invariance    Equal in all groups            Free after the first group
    configural    nothing                        nothing
    metric        loadings                       factor variances and covariances
    scalar        loadings, all but the noise    factor means too

A weight that a group does not share, and has no answers for, is not free. It is a copy of that of
the first group that has answers, so that the group's gaps can still be filled.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.heads.levels import LevelHead
from mixfa.heads.warm_start import axis_of
from mixfa.models.classical.group import GroupModel

if TYPE_CHECKING:
    from mixfa.models.classical.model import NormalFactorModel

INVARIANCES = ("configural", "metric", "scalar")


class Role(IntEnum):
    LOADING = 0
    LOCATION = 1  # any parameter of a head but its noise
    NOISE = 2
    MEAN = 3
    DEVIATION = 4
    CORRELATION = 5


_SHARED = {"configural": [], "metric": [Role.LOADING], "scalar": [Role.LOADING, Role.LOCATION]}


@dataclass(frozen=True)
class Frozen:
    """The columns whose loadings and heads must not change, but for added entries and levels."""

    loadings: Collection[int] = ()
    heads: Collection[int] = ()
    added: tuple[Tensor, Tensor] | None = None  # masks of the entries and of the levels
    sets_scale: bool = False  # whether they fix the scale, so that the factors' moments are free


NOTHING_FROZEN = Frozen()


def correlated_factors(may_load: Tensor) -> Tensor:
    """Which pairs may correlate. A factor whose columns all load on a wider one may not."""
    shared = may_load.T.double() @ may_load.double()
    sizes = shared.diagonal()
    is_specific = ((shared == sizes[:, None]) & (sizes > sizes[:, None])).any(1)
    return (~is_specific[:, None] & ~is_specific).fill_diagonal_(False)


def _is_in(values: Tensor, wanted: Collection[int]) -> Tensor:
    return torch.isin(values, values.new_tensor(list(wanted)))


class _Part(NamedTuple):
    """One fitted parameter. The tensors have its shape."""

    name: str
    role: Tensor
    column: Tensor
    is_fixed: Tensor


def _head_weights(group: GroupModel, head: Head, frozen: Frozen) -> list[_Part]:
    found = []
    for name, weight in head.named_parameters():
        is_transform = head in group.gaussian and name not in ("intercept", "log_noise_variance")
        if is_transform or not weight.requires_grad:
            continue
        axis, columns = axis_of(head, name, weight), head.columns
        if axis == "level":
            columns = columns.repeat_interleave(torch.tensor(head.levels))
        is_fixed = _is_in(columns, frozen.heads)
        if axis == "level" and frozen.added is not None:
            layout = group.layout
            is_fixed &= ~frozen.added[1][torch.isin(layout.columns[layout.level_place], columns)]
        if isinstance(head, LevelHead) and name == "intercept":  # only differences matter
            is_fixed[head.first] |= ~_is_in(head.columns, frozen.heads)
        if axis not in ("column", "level"):
            columns, is_fixed = torch.tensor(-1), is_fixed.any()
        role = torch.tensor(Role.NOISE if name == "log_noise_variance" else Role.LOCATION)
        found.append(_Part(name, *(x.expand(weight.shape) for x in (role, columns, is_fixed))))
    return found


def _fixed_loadings(model: "NormalFactorModel", frozen: Frozen) -> Tensor:
    layout = model.layout
    is_frozen = _is_in(layout.columns[layout.entry_place], frozen.loadings)
    is_reference = (layout.entry_centring > 0) & (
        layout.first_entry() == torch.arange(len(is_frozen))
    )
    is_fixed = is_frozen if frozen.added is None else is_frozen & ~frozen.added[0]
    return (is_fixed | is_reference & ~is_frozen)[:, None] | ~model.may_load


@dataclass(frozen=True)
class WeightIndex:
    shapes: dict[str, torch.Size]  # of a group's fitted parameters, by name, the loadings first
    is_shared: Tensor  # (weights,): whether each is the same in all groups
    column: Tensor  # (weights,): the table's column that each belongs to, or −1
    source: Tensor  # (groups, weights): each one's free parameter, or ``n_free`` if it is fixed
    lender: Tensor  # (groups, weights): the group whose value each takes, which is mostly its own
    n_free: int
    rotating: list[int]  # the groups whose loadings can rotate without changing the likelihood
    n_rotations: int  # the directions in which each can
    n_idle: int  # the free moments of factors that their group has no column of

    @classmethod
    def of(
        cls,
        model: "NormalFactorModel",
        frozen: Frozen = NOTHING_FROZEN,
        released: Collection[int] = (),
    ) -> "WeightIndex":
        """The columns in ``released`` share nothing between the groups. It is on the CPU."""
        group, rank, layout = model.groups[0], model.n_components, model.layout
        is_diagonal, none = torch.eye(rank, dtype=torch.bool), torch.full((rank, rank), -1)
        columns = layout.columns[layout.entry_place, None].expand(-1, rank)
        covariance_role = torch.where(is_diagonal, Role.DEVIATION, Role.CORRELATION)
        is_uncorrelated = ~(model.may_correlate.tril() | is_diagonal)
        parts = [
            _Part(
                "raw_loadings",
                torch.full_like(columns, Role.LOADING),
                columns,
                _fixed_loadings(model, frozen),
            ),
            _Part(
                "mean", torch.full((rank,), Role.MEAN), none[0], torch.zeros(rank, dtype=torch.bool)
            ),
            _Part("raw_covariance", covariance_role, none, is_uncorrelated),
        ]
        for key, head in group.heads.items():
            assert isinstance(head, Head)
            own = _head_weights(group, head, frozen)
            parts += [part._replace(name=f"heads.{key}.{part.name}") for part in own]
        role, column, is_fixed = (
            torch.cat([getattr(part, field).flatten() for part in parts])
            for field in ("role", "column", "is_fixed")
        )

        # These set the factors' origin, unit and axes, until shared weights do so in their place.
        scale = [Role.DEVIATION, *[Role.CORRELATION] * (model.pattern is None)]
        anchors = {"configural": [Role.MEAN, *scale], "metric": [Role.MEAN], "scalar": []}
        n_groups = len(model.groups)
        is_fixed = is_fixed.repeat(n_groups, 1)
        if not frozen.sets_scale:
            is_fixed[0] |= _is_in(role, anchors["configural"])
        is_fixed[1:] |= _is_in(role, anchors[model.invariance])
        is_shared = _is_in(role, _SHARED[model.invariance]) & ~_is_in(column, released)
        is_answered, varies = (mask[:, column] | (column < 0) for mask in model.answered())
        is_informed = torch.where(role == Role.LOADING, varies, is_answered)
        is_borrowed = ~is_informed & is_informed.any(0) & ~is_shared & ~is_fixed
        lenders = is_informed.int().argmax(0)
        lender = torch.where(is_borrowed, lenders, torch.arange(n_groups)[:, None])
        is_fixed |= is_borrowed
        keys = torch.arange(is_fixed.numel()).view_as(is_fixed)
        distinct, inverse = torch.where(is_shared, keys[0], keys)[~is_fixed].unique(
            return_inverse=True
        )
        source = torch.full_like(keys, len(distinct)).masked_scatter_(~is_fixed, inverse)

        rotating = list(range(n_groups if model.invariance == "configural" else 1))
        if model.pattern is not None or frozen.loadings:
            rotating = []
        shapes = {name: roles.shape for name, roles, _, _ in parts}
        n_free, n_rotations = len(distinct), math.comb(rank, 2)
        unmeasured = model.unmeasured_factors()
        in_pair = (unmeasured[:, :, None] | unmeasured[:, None]).flatten(1)
        n_idle = int((torch.cat([unmeasured, in_pair], 1) & ~is_fixed[:, role >= Role.MEAN]).sum())
        return cls(shapes, is_shared, column, source, lender, n_free, rotating, n_rotations, n_idle)

    @property
    def n_identified(self) -> int:
        return self.n_free - self.n_idle - len(self.rotating) * self.n_rotations

    def flatten(self, group: GroupModel) -> Tensor:
        return torch.cat([group.get_parameter(name).detach().flatten() for name in self.shapes])

    def unflatten(self, weights: Tensor) -> dict[str, Tensor]:
        parts = weights.split([shape.numel() for shape in self.shapes.values()])
        return {
            name: x.view(shape) for (name, shape), x in zip(self.shapes.items(), parts, strict=True)
        }
