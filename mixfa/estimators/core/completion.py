"""Filling the gaps of encoded rows from a module, subject to the table's constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mixfa.data.constraints.table import Constraints
from mixfa.models.protocols import TableModule

_REDRAWS = 8
Sampler = Callable[[Tensor, torch.Generator], Tensor]  # fills each row's gaps with one joint draw


@dataclass(frozen=True)
class Completion:
    """A module's imputations and draws, adjusted to satisfy the bounds and relations.

    Cells that the relations determine are passed to the module as if they were observed.
    Throughout, ``values`` is an encoded table of shape (rows, columns), with NaN in gaps.
    """

    module: TableModule
    constraints: Constraints

    def impute(self, values: Tensor, keep_skips: bool = True) -> Tensor:
        """Fill each gap with its best guess. Without ``keep_skips``, fill skipped questions too."""
        known = deduced(self.constraints, values)
        return self._valid(values, known, self.module.impute(known), False, keep_skips)

    def impute_draws(
        self, values: Tensor, n_draws: int, generator: torch.Generator
    ) -> list[Tensor]:
        """Draw ``n_draws`` completed tables. Each row's gaps are drawn jointly."""

        def draw(rows: Tensor, generator: torch.Generator) -> Tensor:
            return self.module.impute_draws(rows, 1, generator)[0]

        known = deduced(self.constraints, values)
        return [
            self._valid(values, known, self._redrawn(known, table, draw, generator), True)
            for table in self.module.impute_draws(known, n_draws, generator)
        ]

    def sample_given(self, values: Tensor, draw: Sampler, generator: torch.Generator) -> Tensor:
        """Draw synthetic rows conditional on the observed cells of ``values``."""
        known = deduced(self.constraints, values)
        drawn = self._redrawn(known, draw(known, generator), draw, generator)
        return self._valid(values, known, drawn, True)

    def whole_rows(self, proposals: Tensor, rounded: bool = False) -> Tensor:
        """Move fully synthetic rows, which have no observed cell, to the nearest valid rows."""
        empty = torch.full_like(proposals, torch.nan)
        return self._valid(empty, empty, proposals, rounded)

    def _valid(
        self,
        values: Tensor,
        known: Tensor,
        proposals: Tensor,
        rounded: bool,
        keep_skips: bool = True,
    ) -> Tensor:
        """Move the proposed cells to the nearest valid values, and perhaps blank skipped ones.

        ``known`` is ``values`` with the cells that the relations determine filled in.
        """
        filled = self.constraints.satisfy(_array(known), _array(proposals), rounded)
        if keep_skips:
            filled = self.constraints.blank_skips(_array(values), filled)
        return torch.from_numpy(filled).to(values)

    def _redrawn(
        self, known: Tensor, drawn: Tensor, draw: Sampler, generator: torch.Generator
    ) -> Tensor:
        """Draw again for the rows that contradict their observed cells (rejection sampling).

        Moving such draws to the nearest valid value would pile them up at a threshold, so that is
        done only for the rows in which every attempt fails.
        """
        rejected = np.flatnonzero(~self.constraints.admits(_array(known), _array(drawn)))
        if not len(rejected):
            return drawn
        repeated = known[rejected].repeat_interleave(_REDRAWS, 0)
        attempts = draw(repeated, generator)
        is_valid = self.constraints.admits(_array(repeated), _array(attempts))
        first_valid = is_valid.reshape(-1, _REDRAWS).argmax(1)
        drawn[rejected] = attempts[_REDRAWS * np.arange(len(rejected)) + first_valid]
        return drawn


def deduced(constraints: Constraints, values: Tensor) -> Tensor:
    """Fill each gap that the relations determine from the row's observed cells."""
    return torch.from_numpy(constraints.deduce(_array(values))).to(values)


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)
