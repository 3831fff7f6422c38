"""Which columns each group has answers to, as in a design of booklets or linked forms."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor


class Lacking(NamedTuple):
    """Pairs of (group, column) whose parameters no row of that group determines."""

    absent: Sequence[Sequence[int]] = ()  # the group has no answer to the column
    constant: Sequence[Sequence[int]] = ()  # all of its answers are the same, so there is no slope

    @classmethod
    def of(cls, values: Tensor, group_column: int | None, n_groups: int) -> "Lacking":
        if group_column is None:
            return cls()
        absent, constant = [], []
        for group in range(n_groups):
            rows = values[values[:, group_column] == group]
            for column, cells in enumerate(rows.T):
                answers = cells[~cells.isnan()]
                if column == group_column:
                    continue
                if not len(answers):
                    absent.append([group, column])
                elif answers.min() == answers.max():
                    constant.append([group, column])
        return cls(absent, constant)

    def masks(self, n_groups: int, n_columns: int) -> tuple[Tensor, Tensor]:
        """Mark where a group has answers, and where they vary, each in shape (groups, columns)."""
        is_answered, varies = torch.ones(2, n_groups, n_columns, dtype=torch.bool)
        for group, column in self.absent:
            is_answered[group, column] = varies[group, column] = False
        for group, column in self.constant:
            varies[group, column] = False
        return is_answered, varies


class Coverage(NamedTuple):
    """How some rows divide among the groups."""

    shares: Tensor  # (groups,)
    is_answered: Tensor  # (groups, columns)


def spanned_rank(may_load: Tensor, entries: Tensor) -> int:
    """Count the factors that a mask of entries can tell apart, if their loadings are generic."""
    generic = torch.rand(may_load.shape, generator=torch.Generator().manual_seed(0)).double()
    return int(torch.linalg.matrix_rank(generic * may_load * entries[:, None]))


def unlinked_groups(may_load: Tensor, measured: Tensor, is_anchor: Tensor) -> list[int]:
    """List the groups that no chain of shared columns puts on the first one's scale.

    A group joins the chain if the entries that it shares with the chain span all the factors that
    it measures. ``measured`` marks (groups, entries), and only the entries of ``is_anchor`` count
    as shared.
    """
    anchors, rank = measured & is_anchor, partial(spanned_rank, may_load)
    linked, rest = anchors[0], list(range(1, len(measured)))
    while joining := [g for g in rest if rank(anchors[g] & linked) == rank(measured[g])]:
        linked = linked | anchors[joining].any(0)
        rest = [group for group in rest if group not in joining]
    return rest
