"""Numbering the parameters that one fit estimates.

They are the table's free ones, less those that a fine-tuning freezes and those that a group has no
answers for. The latter are copied from the first group that has answers, so that the group's gaps
can still be filled.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.models.classical.table import OF_FACTORS, Kind, ParameterTable


@dataclass(frozen=True)
class Frozen:
    """The columns whose loadings and heads must not change, except for added entries and levels."""

    loadings: Collection[int] = ()
    heads: Collection[int] = ()
    added: tuple[Tensor, Tensor] | None = None  # masks of the entries and of the levels
    sets_scale: bool = False  # whether they fix the scale, so that the factors' moments are free

    @property
    def holds_thresholds(self) -> bool:
        """Whether levels are added beside frozen heads, so that holding logits is not enough.

        Under a cumulative link, every threshold of a column depends on all of its levels' logits.
        """
        return bool(self.heads) and self.added is not None and bool(self.added[1].any())

    def applied_to(self, table: ParameterTable) -> Tensor:
        """Mark the rows of the table that are free while these are frozen."""
        is_slope, is_free = table.kind == Kind.SLOPE, table.is_free.clone()
        in_loadings, in_heads = (
            torch.isin(table.column, torch.tensor(list(x))) for x in (self.loadings, self.heads)
        )
        is_frozen = torch.where(is_slope, in_loadings, in_heads)
        blocks, is_common = table.unflatten(is_frozen), table.unflatten(table.column < 0)
        for name, _, columns in table.blocks:
            # A parameter that a head's columns have in common is frozen with any one of them.
            blocks[name] |= is_common[name] & (not set(columns).isdisjoint(self.heads))
        # In a frozen column the old levels are the reference, since the first may be an added one.
        is_held = is_frozen | table.is_reference
        for rows, is_added in zip((is_slope, ~is_slope), self.added or (), strict=False):
            rows = rows & is_frozen & (table.item >= 0)
            is_held[rows] = ~is_added[table.item[rows]]
        if self.holds_thresholds:
            # The threshold below an old level is an old one only if an earlier level is old too.
            (at,) = (is_frozen & table.is_threshold).nonzero(as_tuple=True)
            n_earlier = is_held[at].cumsum(0) - is_held[at].long()
            has_earlier = n_earlier > n_earlier[torch.arange(len(at)) - table.rhs[at]]
            is_held[at] = table.is_reference[at] | (is_held[at] & has_earlier)
        if self.sets_scale:
            first_group = table.unflatten(is_free[0])
            first_group["prior.raw_covariance"] |= table.pattern.may_correlate.tril()
            is_free[0] |= table.of_kind(Kind.FACTOR_MEAN, Kind.FACTOR_VARIANCE)
        return is_free & ~is_held


NOTHING_FROZEN = Frozen()


@dataclass(frozen=True)
class FreeParameters:
    """Tied parameters have one number. All tensors are on the CPU."""

    table: ParameterTable
    source: Tensor  # (groups, parameters): the number of each, or ``count`` if it is held
    lender: Tensor  # (groups, parameters): the group whose value each takes, usually the same one
    count: int
    rotating: list[int]  # the groups whose loadings can rotate without changing the likelihood
    n_identified: int  # the count, less rotations and the moments of factors that have no column

    @classmethod
    def of(
        cls,
        table: ParameterTable,
        answered: tuple[Tensor, Tensor],
        unmeasured: Tensor,
        frozen: Frozen = NOTHING_FROZEN,
    ) -> "FreeParameters":
        """``answered`` and ``unmeasured`` are as `NormalFactorModel` gives them."""
        (n_groups, rank), is_free = unmeasured.shape, frozen.applied_to(table)
        is_answered, varies = (mask[:, table.column] | (table.column < 0) for mask in answered)
        is_informed = torch.where(table.kind == Kind.SLOPE, varies, is_answered)
        is_borrowed = is_free & ~table.is_tied & ~is_informed & is_informed.any(0)
        lenders = is_informed.int().argmax(0)
        lender = torch.where(is_borrowed, lenders, torch.arange(n_groups)[:, None])
        # If any parameter of a label is held, they all are.
        is_free = ~torch.isin(table.leader, table.leader[~is_free | is_borrowed])
        distinct, numbers = table.leader[is_free].unique(return_inverse=True)
        source = torch.full_like(lender, len(distinct)).masked_scatter_(is_free, numbers)

        rotating = list(range(1 if table.shares(Kind.SLOPE) else n_groups))
        if not table.is_exploratory or frozen.loadings:
            rotating = []
        of_factors = table.of_kind(*OF_FACTORS)
        second = torch.where(table.kind == Kind.FACTOR_COVARIANCE, table.rhs, table.lhs)
        is_idle = unmeasured[:, table.lhs[of_factors]] | unmeasured[:, second[of_factors]]
        n_idle = int((is_idle & (is_free & ~table.is_tied)[:, of_factors]).sum())
        n_identified = len(distinct) - n_idle - len(rotating) * math.comb(rank, 2)
        return cls(table, source, lender, len(distinct), rotating, n_identified)
