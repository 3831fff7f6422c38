"""The table of parameters, in which each is free, fixed, or tied to others by a label.

It has a row for each group and each number that a `GroupModel` stores, and is kept as tensors of
shape (groups, parameters) on the CPU. A parameter's *position* is its index on the second axis.

Fixed values and ties are in the units that are reported, such as a slope in its column's own units.
`specification` writes the rows, `free` numbers the free ones, and `units` converts them to what the
module stores.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.heads.guessing import ThreeParameterHead
from mixfa.heads.warm_start import axis_of
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.prior import FactorPrior
from mixfa.models.factor.identification import LoadingPattern


class Kind(IntEnum):
    """What a parameter is. The comments give its ``lhs`` and ``rhs``, which are positions."""

    SLOPE = 0  # column, factor
    INTERCEPT = 1  # column; for a categorical one, also the level
    STEP = 2  # column, level
    RESIDUAL_VARIANCE = 3  # column
    OTHER = 4  # column; any other parameter of a head, such as a dispersion
    FACTOR_MEAN = 5  # factor
    FACTOR_VARIANCE = 6  # factor
    FACTOR_COVARIANCE = 7  # factor, earlier factor
    REGRESSION = 8  # factor, covariate
    UNUSED = 9  # the upper triangle of the factors' covariance
    # Those of a structural model's prior, between its variables. They are in the order of `Paths`.
    PATH = 10  # outcome, predictor
    PATH_COVARIANCE = 11  # variable, the same or an earlier variable
    PATH_INTERCEPT = 12  # variable
    GUESSING = 13  # column; its value is the logit


LOCATIONS = Kind.INTERCEPT, Kind.STEP, Kind.GUESSING, Kind.OTHER
VARIANCES = Kind.RESIDUAL_VARIANCE, Kind.FACTOR_VARIANCE
OF_FACTORS = Kind.FACTOR_MEAN, Kind.FACTOR_VARIANCE, Kind.FACTOR_COVARIANCE, Kind.REGRESSION
OF_PATHS = Kind.PATH, Kind.PATH_COVARIANCE, Kind.PATH_INTERCEPT
_KINDS = {"intercept": Kind.INTERCEPT, "log_noise_variance": Kind.RESIDUAL_VARIANCE}


class Block(NamedTuple):
    """One ``nn.Parameter`` of a group. The blocks lie end to end along the table's second axis."""

    name: str
    shape: torch.Size
    columns: Sequence[int] = ()  # those of its head, if it belongs to one


class _Meaning(NamedTuple):
    """For each element of a block, the fields of `ParameterTable` that have these names."""

    kind: Tensor | int
    lhs: Tensor | int
    rhs: Tensor | int = 0
    item: Tensor | int = -1
    is_reference: Tensor | bool = False
    has_units: Tensor | bool = True
    is_threshold: bool = False


@dataclass(frozen=True, eq=False)
class ParameterTable:
    """It is immutable: `fix`, `free` and `tie` return a new table.

    Attributes
    ----------
    blocks : tuple of Block
    kind, lhs, rhs : Tensor of shape (parameters,)
        What each parameter is; see `Kind`.
    item : Tensor of shape (parameters,)
        A slope's entry in the `Layout`, or the level there of a parameter that has one, or −1.
    is_reference : Tensor of shape (parameters,)
        Marks the first of a column's levels where only their differences matter. A fit holds it.
    has_units : Tensor of shape (parameters,)
        Whether its reported value is known, without which it cannot take a value or a label.
    is_threshold : Tensor of shape (parameters,)
        Marks the steps of a cumulative link.
    is_free : Tensor of shape (groups, parameters)
    value : Tensor of shape (groups, parameters)
        The reported value of a fixed parameter, and otherwise NaN.
    label : Tensor of shape (groups, parameters)
        Integers. Parameters with the same label have the same reported value.
    is_exploratory : bool
        Whether every rotation of the factors satisfies the table.
    """

    blocks: tuple[Block, ...]
    kind: Tensor
    lhs: Tensor
    rhs: Tensor
    item: Tensor
    is_reference: Tensor
    has_units: Tensor
    is_threshold: Tensor
    is_free: Tensor
    value: Tensor
    label: Tensor
    is_exploratory: bool = True

    @classmethod
    def blank(cls, group: GroupModel, n_groups: int) -> Self:
        """Make a table in which every parameter is free. The group must be on the CPU."""
        blocks, meanings = zip(*_describe_factors(group), *_describe_heads(group), strict=True)
        fields: dict[str, Any] = {}
        for name, parts in zip(_Meaning._fields, zip(*meanings, strict=True), strict=True):
            pairs = zip(parts, blocks, strict=True)
            fields[name] = torch.cat(
                [torch.as_tensor(x).expand(b.shape).flatten() for x, b in pairs]
            )
        label = torch.arange(n_groups * len(fields["kind"])).view(n_groups, -1)
        is_free = (fields["kind"] != Kind.UNUSED).expand_as(label)
        value = torch.full(label.shape, torch.nan, dtype=torch.float64)
        return cls(blocks, **fields, is_free=is_free, value=value, label=label)

    def fix(self, rows: Tensor, value: float) -> Self:
        """Fix the rows that a mask selects, and untie them."""
        return self._edited(rows, False, value, self._numbers)

    def free(self, rows: Tensor) -> Self:
        """Free the rows that a mask selects, and untie them."""
        return self._edited(rows, True, torch.nan, self._numbers)

    def tie(self, rows: Tensor, label: Tensor | int) -> Self:
        """Free the rows that a mask selects, and give them labels, which are at least zero."""
        return self._edited(rows, True, torch.nan, self.label.numel() + torch.as_tensor(label))

    def _edited(self, rows: Tensor, is_free: bool, value: float, label: Tensor) -> Self:
        return replace(
            self,
            is_free=self.is_free.masked_fill(rows, is_free),
            value=self.value.masked_fill(rows, value),
            label=torch.where(rows, label, self.label),
        )

    def of_kind(self, *kinds: Kind) -> Tensor:
        """Select these kinds, by a mask of shape (parameters,)."""
        return torch.isin(self.kind, torch.tensor(kinds))

    def find(self, kind: Kind, columns: Tensor) -> Tensor:
        """Find the position of each column's parameter of this kind, or −1 if it has none."""
        matches = (self.kind == kind) & (self.column == columns[:, None])
        return torch.where(matches.any(1), matches.int().argmax(1), -1)

    def unflatten(self, flat: Tensor) -> dict[str, Tensor]:
        """Split a tensor of shape (parameters,) into its blocks, by name."""
        parts = flat.split([block.shape.numel() for block in self.blocks])
        return {b.name: part.view(b.shape) for b, part in zip(self.blocks, parts, strict=True)}

    def shares(self, *kinds: Kind) -> bool:
        """Say whether any parameter of these kinds is tied to one of another group."""
        groups = self.leader // len(self.kind)
        return bool((groups != torch.arange(len(groups))[:, None])[:, self.of_kind(*kinds)].any())

    @property
    def _numbers(self) -> Tensor:
        return torch.arange(self.label.numel()).view_as(self.label)

    @property
    def has_paths(self) -> bool:
        """Whether the factors' prior is a path model, in which case there is no `pattern`."""
        return self.blocks[1].name == "prior.values"

    @cached_property
    def column(self) -> Tensor:
        """The column that each parameter belongs to, or −1 if it is common to several."""
        return self.lhs.masked_fill(self.of_kind(*OF_FACTORS, *OF_PATHS, Kind.UNUSED), -1)

    @cached_property
    def leader(self) -> Tensor:
        """For each row, the first that has its label, as an index into the flattened table."""
        labels, numbers = self.label.unique(return_inverse=True)[1], self._numbers.flatten()
        first = numbers.scatter_reduce(0, labels.flatten(), numbers, "amin", include_self=False)
        return first[labels]

    @cached_property
    def is_tied(self) -> Tensor:
        return self.leader.flatten().bincount()[self.leader] > 1

    @cached_property
    def is_tied_elsewhere(self) -> Tensor:
        """Marks the positions that share a label with another position, in any group."""
        size = len(self.kind)
        labels = self.leader[self.leader % size != torch.arange(size)]
        return torch.isin(self.leader, labels).any(0)

    @cached_property
    def pattern(self) -> LoadingPattern:
        """The slopes and covariances that are not fixed at zero in every group."""
        named = self.unflatten((self.value != 0).any(0) | self.is_exploratory)
        lower = named["prior.raw_covariance"].tril(-1)
        return LoadingPattern(named["raw_loadings"], lower | lower.T)

    @cached_property
    def has_standard_factors(self) -> bool:
        """Whether the first group's factors have unit variance, and no other row sets their scale.

        Then they can be reflected, or standardised again, without breaking any constraint.
        """
        if self.has_paths:
            return False
        is_variance = self.kind == Kind.FACTOR_VARIANCE
        is_neutral = self.value.isnan() | (self.value == is_variance)
        is_plain = is_neutral.all(0) & ~self.is_tied_elsewhere & ~(self.is_free[0] & is_variance)
        return bool(is_plain[self.of_kind(Kind.SLOPE, *OF_FACTORS)].all())


def _describe_factors(group: GroupModel) -> Iterator[tuple[Block, _Meaning]]:
    """Describe the slopes and the prior's parameters."""
    layout, factors = group.layout, torch.arange(group.n_components)
    entries, is_nominal = torch.arange(len(layout.entry_place)), layout.entry_centring[:, None] > 0
    is_first = is_nominal & (layout.first_entry() == entries)[:, None]
    columns = layout.columns[layout.entry_place, None]
    slopes = _Meaning(Kind.SLOPE, columns, factors, entries[:, None], is_first, ~is_nominal)
    yield Block("raw_loadings", group.raw_loadings.shape), slopes
    if not isinstance(group.prior, FactorPrior):
        matrix, lhs, rhs = group.prior.paths
        yield Block("prior.values", matrix.shape), _Meaning(Kind.PATH + matrix, lhs, rhs)
        return

    is_lower = factors[:, None] > factors
    kinds = torch.where(is_lower, Kind.FACTOR_COVARIANCE, Kind.UNUSED)
    kinds.fill_diagonal_(Kind.FACTOR_VARIANCE)
    covariates = torch.arange(len(group.prior.covariates))
    meanings = {
        "prior.mean": _Meaning(Kind.FACTOR_MEAN, factors),
        "prior.raw_covariance": _Meaning(kinds, factors[:, None], factors * is_lower),
        "prior.coefficients": _Meaning(Kind.REGRESSION, factors[:, None], covariates),
    }
    for name, parameter in group.prior.named_parameters("prior"):
        yield Block(name, parameter.shape), meanings[name]


def _describe_heads(group: GroupModel) -> Iterator[tuple[Block, _Meaning]]:
    """Describe the heads' fitted parameters. Those of a Gaussian's transform are not fitted."""
    for key, head in group.heads.items():
        assert isinstance(head, Head)
        for name, parameter in head.named_parameters():
            if parameter.requires_grad and (name in _KINDS or head not in group.gaussian):
                block = Block(f"heads.{key}.{name}", parameter.shape, head.columns.tolist())
                yield block, _describe_head(group, head, name, parameter)


def _describe_head(group: GroupModel, head: Head, name: str, parameter: Tensor) -> _Meaning:
    if isinstance(head, ThreeParameterHead) and name == "guessing_logit":
        return _Meaning(Kind.GUESSING, head.columns)
    kind, axis = _KINDS.get(name, Kind.OTHER), axis_of(head, name, parameter)
    if axis != "level":
        is_number = head.parametrisation in ("gaussian", "glm") and not head.has_levels
        columns = head.columns if axis == "column" else -1
        return _Meaning(kind, columns, has_units=is_number and kind != Kind.OTHER)
    layout = group.layout
    columns = layout.columns[layout.level_place]
    (levels,) = torch.isin(columns, head.columns).nonzero(as_tuple=True)
    codes = torch.cat([torch.arange(count) for count in head.levels])
    is_logit = name == "intercept" and head.parametrisation in ("logits", "cumulative")
    is_step = is_logit and max(head.widths) == 1
    kind, is_reference = Kind.STEP if is_step else kind, (codes == 0) & is_logit
    has_units = (codes > 0) & is_step
    is_threshold = is_step and head.parametrisation == "cumulative"
    return _Meaning(kind, columns[levels], codes, levels, is_reference, has_units, is_threshold)
