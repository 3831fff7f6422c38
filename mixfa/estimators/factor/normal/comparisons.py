"""Likelihood-ratio tests between groups: of whole levels of invariance, and of single items."""

import copy
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor

from mixfa.estimators.factor.normal.fitting import Refit, objective_at, refit
from mixfa.estimators.factor.refitting import Refitter
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.constraints import INVARIANCES
from mixfa.models.classical.information import Information
from mixfa.models.classical.items import standardised_differences
from mixfa.models.classical.objective import FLOORS, NO_FLOORS, Floors


class RatioTest(NamedTuple):
    chi2: float
    df: int

    @property
    def p_value(self) -> float:
        return float(chi2.sf(self.chi2, self.df)) if self.df else math.nan


@dataclass
class Comparer:
    """Refits one table under several constraints, with no penalty.

    ``weights`` add up to the sample size.
    """

    refitter: Refitter
    values: Tensor
    weights: Tensor
    are_frequencies: bool
    floors: Floors = FLOORS
    has_heavy_tails: bool = False
    converged: bool = True
    _fits: dict[tuple[str, frozenset[int]], Refit] = field(default_factory=dict)
    _traces: dict[tuple[int, int], float] = field(default_factory=dict)

    def fit(
        self, start: NormalFactorModel, invariance: str, released: Collection[int] = ()
    ) -> Refit:
        if (key := (invariance, frozenset(released))) not in self._fits:
            rows = self.values, self.weights
            self._fits[key] = refit(self.refitter, start, *rows, *key, self.floors)
            self.converged &= self._fits[key].converged
        return self._fits[key]

    def levels(self, start: NormalFactorModel) -> dict[str, Refit]:
        """Each level of invariance, fitted from its neighbour on the side of ``start``."""
        own = INVARIANCES.index(start.invariance)
        found = {start.invariance: self.fit(start, start.invariance)}
        for before, name in (*pairwise(INVARIANCES[own:]), *pairwise(INVARIANCES[own::-1])):
            found[name] = self.fit(found[before].module, name)
        return {name: found[name] for name in INVARIANCES}

    def test(self, constrained: Refit, free: Refit) -> RatioTest:
        """Under survey weights or heavy tails the ratio is divided by its mean design effect.

        That is what freeing the constraints adds to N tr(H⁻¹J), for each degree of freedom. Both
        traces are at the constrained estimate (Satorra and Bentler, 2010). With each at its own,
        the difference is so noisy that tests reject too often.
        """
        statistic = max(2 * (free.total - constrained.total), 0.0)
        df = free.n_parameters - constrained.n_parameters
        if (self.are_frequencies and not self.has_heavy_tails) or not df:
            return RatioTest(statistic, df)
        own = self._trace(constrained, constrained)
        effect = (self._trace(constrained, free) - own) / df
        if effect <= 0:  # far from the free model's optimum its Hessian may be indefinite
            effect = own / constrained.n_parameters
        return RatioTest(statistic / effect, df)

    def _trace(self, at: Refit, under: Refit) -> float:
        """At one fit's weights, under another's constraints."""
        if (key := (id(at), id(under))) not in self._traces:
            rows, module = (self.values, self.weights), copy.copy(at.module)
            module.invariance = under.module.invariance
            objective = objective_at(module, *rows, 0.0, under.released, NO_FLOORS)
            found = Information.measure(objective, *rows, True, self.are_frequencies)
            self._traces[key] = found.effective_parameters()
        return self._traces[key]


class ItemTest(NamedTuple):
    test: RatioTest
    adjusted_p_value: float
    effect_size: float
    signed_effect: float
    group: int  # the one that differs most from the first that has the column


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjustment, which bounds the chance of any false rejection."""
    order = np.argsort(p_values, kind="stable")
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def _shared_columns(module: NormalFactorModel) -> list[int]:
    """Those that two groups or more have answers to."""
    n_groups = module.answered()[0].sum(0)
    return [column for column in sorted(module.layout.columns.tolist()) if n_groups[column] > 1]


def item_tests(
    comparer: Comparer, module: NormalFactorModel, anchors: Collection[int] | None, level: float
) -> dict[int, ItemTest]:
    """By column: the test that all of its parameters but its noise are equal in all groups.

    Without ``anchors`` every other column is one at first. A biased anchor would make the rest look
    biased, so the most significant column is released and all are tested again, until none is.
    """
    module = comparer.fit(module, "scalar").module
    candidates = [x for x in _shared_columns(module) if x not in (anchors or ())]
    base = comparer.fit(module, "scalar", () if anchors is None else candidates)
    while True:
        pairs = {
            column: (other, base) if column in base.released else (base, other)
            for column in candidates
            if not module.unlinked_groups(changed := base.released ^ {column})
            for other in [comparer.fit(base.module, "scalar", changed)]
        }
        tests = {column: comparer.test(*pair) for column, pair in pairs.items()}
        p_values = holm(np.array([test.p_value for test in tests.values()]))
        adjusted = dict(zip(tests, p_values.tolist(), strict=True))
        suspects = [
            column
            for column in tests
            if column not in base.released and adjusted[column] < level
            if _leaves_anchors(module, base.released | {column})
        ]
        if not suspects:
            break
        # Tiny p-values underflow, and their logarithms may too.
        base = pairs[min(suspects, key=lambda c: (tests[c].p_value, -tests[c].chi2))][1]
    return {
        column: ItemTest(test, adjusted[column], *_effect(pairs[column][1].module, column))
        for column, test in tests.items()
    }


def _leaves_anchors(module: NormalFactorModel, released: frozenset[int]) -> bool:
    """Whether the anchors are still half of the columns, and each can still be tested."""
    anchors = set(_shared_columns(module)) - released
    testable = (x for x in anchors if not module.unlinked_groups({x}))
    return len(anchors) >= len(released) and not any(
        module.unlinked_groups(released | {column}) for column in testable
    )


def _effect(module: NormalFactorModel, column: int) -> tuple[float, float, int]:
    """The column's largest difference from the first group that has it, and in which group."""
    layout, numbers = module.layout, module.answered()[0][:, column].nonzero()[:, 0].tolist()
    first, *others = (module.groups[number] for number in numbers)
    is_own = layout.columns[layout.entry_place] == column
    sizes, signed = (
        torch.stack(part)[:, is_own]
        for part in zip(*(standardised_differences(x, first) for x in others), strict=True)
    )
    group, entry = divmod(int(sizes.argmax()), sizes.shape[1])
    return float(sizes[group, entry]), float(signed[group, entry]), numbers[group + 1]
