"""Likelihood-ratio tests of differential item functioning."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.classical.tester import ClassicalTester, RatioTest, Refit
from mixfa.estimators.factor.record import without_nan
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.items import standardised_differences
from mixfa.models.irt.group_curves import group_curves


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
    items = [name for name in items if names.index(name) in _estimated_columns(module)]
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
    while True:
        released, pairs = base.module.specification.released, {}
        for column in candidates:
            if not module.unlinked_groups(released ^ {column}):
                other = scalar(base.module, released ^ {column})
                pairs[column] = (other, base) if column in released else (base, other)
        tests = {column: tester.ratio(*pair) for column, pair in pairs.items()}
        p_values = holm(np.array([test.p_value for test in tests.values()]))
        adjusted = dict(zip(tests, p_values.tolist(), strict=True))
        suspects = [
            column
            for column in tests
            if column not in released and adjusted[column] < alpha
            if _leaves_anchors(module, released | {column})
        ]
        if not suspects:
            return {column: (tests[column], adjusted[column], pairs[column][1]) for column in tests}
        # Tiny p-values underflow to zero, so the statistic breaks ties.
        base = pairs[min(suspects, key=lambda c: (tests[c].p_value, -tests[c].chi2))][1]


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
