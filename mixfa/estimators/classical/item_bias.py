"""Likelihood-ratio tests of differential item functioning."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError, DataWarning, listing, warn, warn_of_cost
from mixfa.estimators.classical.tester import ClassicalTester, RatioTest, Refit
from mixfa.estimators.factor.record import without_nan
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.items import standardised_differences
from mixfa.models.irt.group_curves import group_curves
from mixfa.utils.progress import phase, tracked

_GRADIENTS_PER_COLUMN = 40
# One of n anchors is taken to have at most this many times 1 / n of their information.
_MAX_SHARE = 5.0


def item_tests(
    tester: ClassicalTester,
    module: NormalFactorModel,
    encoding: TableEncoding,
    anchors: Collection[Hashable] | None,
    alpha: float,
) -> list[dict[str, Any]]:
    """Test for each column that all of its parameters but its noise are equal in all groups."""
    names = [column.name for column in encoding.modelled]
    items, positions = [column.name for column in encoding.standalone], None
    if anchors is not None:
        anchors = [anchors] if isinstance(anchors, str) else list(anchors)
        require_columns(anchors, items, "anchors names")
        positions, items = [names.index(x) for x in anchors], [x for x in items if x not in anchors]
        if not items or module.unlinked_groups([names.index(name) for name in items]):
            raise DataError(
                "anchors must have a column for each factor, link all of the groups, and leave "
                "some column to test."
            )
    estimated = _estimated_columns(module)
    items = [name for name in items if names.index(name) in estimated]
    tests = _purified_tests(tester, module, positions, alpha)
    if untested := [name for name in items if names.index(name) not in tests]:
        warn(
            f"There is no test of {listing(untested)}. A column needs answers in two groups, "
            "and another column to anchor its factor.",
            DataWarning,
        )
    return [
        {"column": column, **test._asdict(), "p_value": test.p_value}
        | {"adjusted_p_value": adjusted, "flagged": adjusted < alpha}
        | _effect(free.module, column)
        | ({"curves": _curves(free.module, column)} if adjusted < alpha else {})
        for column, (test, adjusted, free) in tests.items()
    ]


def _purified_tests(
    tester: ClassicalTester, module: NormalFactorModel, anchors: list[int] | None, alpha: float
) -> dict[int, tuple[RatioTest, float, Refit]]:
    """Return by column its test, its adjusted p-value, and the fit in which it is free.

    Without ``anchors``, all the other columns anchor each test at first. A biased anchor would make
    the rest look biased, so the most significant column is released and all are tested again. That
    is repeated until no anchor is significant.
    """

    def scalar(start: NormalFactorModel, released: Collection[int]) -> Refit:
        changes: dict[str, Any] = {"invariance": "scalar", "released": frozenset(released)}
        return tester.fit(start, replace(start.specification, **changes))

    module = scalar(module, ()).module
    estimated = _estimated_columns(module) - set(anchors or ())
    candidates = [column for column in _shared_columns(module) if column in estimated]
    base = scalar(module, () if anchors is None else candidates)
    seconds = len(candidates) * _GRADIENTS_PER_COLUMN * tester.gradient_seconds(module)
    cause = f"the model is refitted for each of {len(candidates):,} columns"
    warn_of_cost(seconds, cause, "Columns that are named as anchors are not tested.")

    def pair(base: Refit, column: int) -> tuple[Refit, Refit]:
        """Give the fits in which the column is constrained and free."""
        released = base.module.specification.released
        other = scalar(base.module, released ^ {column})
        return (other, base) if column in released else (base, other)

    def ratio(base: Refit, column: int) -> RatioTest:
        return tester.ratio(*pair(base, column))

    while True:
        released = base.module.specification.released
        testable = [x for x in candidates if not module.unlinked_groups(released ^ {x})]
        tests = {x: ratio(base, x) for x in tracked(testable, "testing columns")}
        p_values = holm(np.array([test.p_value for test in tests.values()]))
        adjusted = dict(zip(tests, p_values.tolist(), strict=True))
        suspects = [x for x in tests if x not in released and adjusted[x] < alpha]
        suspects.sort(key=lambda x: _significance(tests[x]))
        column = next((x for x in suspects if _leaves_anchors(module, released | {x})), None)
        if column is None:
            return {x: (test, adjusted[x], pair(base, x)[1]) for x, test in tests.items()}
        # Most anchors are far from being the most significant, and so need no new test until the
        # last round. A column that passes Bonferroni's limit would pass Holm's too.
        bounds = {x: test for x, test in tests.items() if x not in released}
        with phase("releasing biased columns") as progress:
            while column is not None:
                base, released = pair(base, column)[1], released | {column}
                rise = _greatest_rise(module, released, bounds.pop(column))
                bounds = {
                    x: RatioTest((chi2**0.5 + rise) ** 2, df) for x, (chi2, df) in bounds.items()
                }
                column = _most_significant(bounds, partial(ratio, base), alpha / len(tests))
                if column is not None and not _leaves_anchors(module, released | {column}):
                    break
                progress.advance()


def _significance(test: RatioTest) -> tuple[float, float]:
    """Sort the most significant first. Tiny p-values underflow, so the statistic breaks ties."""
    return test.p_value if test.df else 1.0, -test.chi2


def _greatest_rise(module: NormalFactorModel, released: frozenset[int], test: RatioTest) -> float:
    """Bound how far any anchor's √χ² rises when a column that has this ``test`` is released.

    That is the column's own √χ² times the correlation of the two tests. They are correlated
    through the scale that the anchors share, so about 1 / n for n equally informative anchors.
    """
    columns = module.layout.columns[module.layout.entry_place]
    is_anchor = torch.isin(columns, torch.tensor(list(set(_shared_columns(module)) - released)))
    is_first = module.layout.first_entry() == torch.arange(len(columns))
    anchors = module.varying_entries() & is_anchor & is_first
    counts = (anchors & anchors[0]).double() @ module.may_load.double()
    return _MAX_SHARE / max(float(counts.min()), 1.0) * test.chi2**0.5


def _most_significant(
    bounds: dict[int, RatioTest], test: Callable[[int], RatioTest], limit: float
) -> int | None:
    """Find the column whose p-value is least, if that is below ``limit``.

    Only the columns whose upper ``bounds`` leave them a chance are tested, which replaces those.
    """
    tested = set()
    while bounds:
        column = min(bounds, key=lambda x: _significance(bounds[x]))
        if not bounds[column].p_value < limit:
            break
        if column in tested:
            return column
        bounds[column] = test(column)
        tested.add(column)
    return None


def holm(p_values: np.ndarray) -> np.ndarray:
    """Apply Holm's (1979) adjustment, which bounds the chance of any false rejection."""
    order = np.argsort(p_values, kind="stable")
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def _estimated_columns(module: NormalFactorModel) -> set[int]:
    """Find the columns that have a free parameter. An item at given values has none to test."""
    table = module.table
    return set(table.column[table.is_free.any(0) & ~table.is_reference].tolist())


def _shared_columns(module: NormalFactorModel) -> list[int]:
    """List the columns that two groups or more have answers to."""
    n_groups = module.answered()[0].sum(0)
    return [column for column in sorted(module.layout.columns.tolist()) if n_groups[column] > 1]


def _leaves_anchors(module: NormalFactorModel, released: frozenset[int]) -> bool:
    """Say whether the anchors are still half of the columns, and each can still be tested."""
    anchors = set(_shared_columns(module)) - released
    testable = (x for x in anchors if not module.unlinked_groups({x}))
    return len(anchors) >= len(released) and not any(
        module.unlinked_groups(released | {column}) for column in testable
    )


def _curves(module: NormalFactorModel, column: int) -> list[Any]:
    """Keep each group's curve for the plot, since the fit in which they differ is not kept."""
    return without_nan(group_curves(module, column).round(decimals=4))


def _effect(module: NormalFactorModel, column: int) -> dict[str, float]:
    """Find the column's largest difference from the first group that has it, and in which group."""
    layout, numbers = module.layout, module.answered()[0][:, column].nonzero()[:, 0].tolist()
    first, *others = (module.groups[number] for number in numbers)
    is_of_column = layout.columns[layout.entry_place] == column
    sizes, signed = (
        torch.stack(part)[:, is_of_column]
        for part in zip(*(standardised_differences(x, first) for x in others), strict=True)
    )
    group, entry = divmod(int(sizes.argmax()), sizes.shape[1])
    size, mean = float(sizes[group, entry]), float(signed[group, entry])
    return {"effect_size": size, "signed_effect": mean, "group": numbers[group + 1]}
