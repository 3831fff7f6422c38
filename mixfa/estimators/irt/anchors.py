"""Reading the ``anchors`` argument: items whose parameters are fixed at given values."""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from mixfa.data.schema.columns import Column
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.models.classical.specification import Parameter

_DIFFICULTY = re.compile(r"difficulty(?:_([1-9]\d*))?")
# The other columns of ``item_parameters_`` and of a run's item_parameters.csv.
_DERIVED = re.compile(r"threshold(_\d+)?|.*_standard_error")
ADJACENT = ("rasch", "partial_credit")  # the item models in which a level counts by its score
_EXAMPLE = "{'q1': {'discrimination': 1.2, 'difficulty': -0.4}}"


class Anchor(NamedTuple):
    """One item's given parameters, in the form of ``item_parameters_``."""

    discrimination: float | None
    difficulties: dict[int, float]  # by the number of the step, from 1
    guessing: float
    n_steps: int  # counting those whose difficulty is NaN

    def matched(self, column: Column, is_listed: bool) -> Column:
        """Check that the steps fit the item's scale, and add the unused levels that they need.

        Step k leads up to ``column.answers[k]``, as in ``item_parameters_``. If the user has listed
        levels that have just the given steps, those are the scale, whatever the other items have.
        """
        given = sorted(self.difficulties)
        if is_listed and given == list(range(1, len(column.levels))):
            return replace(column, scale=())
        answers, used = column.answers, {column.answers.index(x) for x in column.levels}
        if given[-1] >= len(answers):
            fix = "Complete its levels" if is_listed else "List all of its levels"
            raise DataError(
                f"Anchor {column.name!r} has a difficulty for step {given[-1]}, and its answers "
                f"here, {listing(list(answers))}, have only {len(answers) - 1}. {fix} in types, "
                "including any that nobody gave."
            )
        if max(used) > self.n_steps:
            has_other_scale = min(used) > 0 and not is_listed
            raise DataError(
                f"Anchor {column.name!r} has {self.n_steps} difficulties, and its answers here, "
                f"{listing(list(answers[: max(used) + 1]))}, need {max(used)}. Give one for each "
                "step from the lowest, with NaN for any that is to be estimated."
                + " If only other items have the lowest, list its levels in types."
                * has_other_scale
            )
        numbers = sorted({*used, *given, min(*used, given[0] - 1)})
        if unknown := [answers[k] for k in numbers[1:] if k not in given]:
            warn(
                f"Anchor {column.name!r} has no difficulty for the step up to {listing(unknown)}, "
                f"so that is estimated. The given ones are taken as those of "
                f"{listing([answers[k] for k in given])}. If that is wrong, renumber them.",
                DataWarning,
            )
        return with_levels(column, tuple(answers[k] for k in numbers))

    def parameters(
        self, column: Column, item_model: str, position: int, factor: int
    ) -> list[Parameter]:
        """Write the rows of the table of parameters, in which a step is −a · difficulty."""
        slope = self.discrimination
        if item_model == "rasch" and slope not in (None, 1):
            raise DataError(
                f"Anchor {column.name!r} has a discrimination of {slope:g}, and a Rasch item's is "
                "1. Give it another item_model, or use the values of a Rasch model."
            )
        if item_model != "rasch" and not slope:
            raise DataError(f"Anchor {column.name!r} needs a discrimination other than 0.")
        slope = slope or 1.0
        steps = {
            code: -slope * self.difficulties[number]
            for code, number in enumerate(map(column.answers.index, column.levels))
            if code and number in self.difficulties
        }
        if len(steps) < len(self.difficulties):  # only in fine-tuning, which does not match them
            raise DataError(
                f"The difficulties of anchor {column.name!r} do not fit its levels, "
                f"{listing(list(column.levels))}. Fit again, with all of its levels in types."
            )
        is_cumulative = item_model not in ADJACENT
        if is_cumulative and any(upper >= lower for lower, upper in pairwise(steps.values())):
            raise DataError(
                f"The difficulties of anchor {column.name!r} are out of order, which a graded "
                "item's cannot be. If they are those of a partial credit item, set item_model."
            )
        rows = [Parameter("slope", position, factor, slope)]
        rows += [Parameter("step", position, level, step) for level, step in steps.items()]
        if self.guessing:
            logit = math.log(self.guessing / (1 - self.guessing))
            rows.append(Parameter("guessing", position, value=logit))
        return rows


def with_levels(column: Column, levels: tuple) -> Column:
    """Give an ordered column more of the answers on its scale as levels."""
    kind = "ordinal" if len(levels) > 2 else column.kind
    return replace(column, kind=kind, levels=levels).on_scale(column.answers)


def read_anchors(anchors: Any) -> dict[Hashable, Anchor]:
    """Check the argument, and return each item's parameters by its name."""
    if isinstance(anchors, pd.DataFrame):
        anchors = _by_item(anchors)
    if anchors is None:
        return {}
    is_nested = isinstance(anchors, Mapping) and all(
        isinstance(given, Mapping | pd.Series) for given in anchors.values()
    )
    if not (is_nested and anchors):
        raise DataError(
            "anchors must give the items' values, as a table like item_parameters_ or as in "
            f"{_EXAMPLE}, not be {anchors!r}."
        )
    return {item: _read_anchor(item, given) for item, given in anchors.items()}


def _by_item(table: pd.DataFrame) -> dict[Hashable, Any]:
    if "column" in table.columns:  # as read from a run's item_parameters.csv
        table = table.set_index("column")
    if "group" in (*table.index.names, *table.columns):
        raise DataError(
            "anchors has parameters for each group. Choose one group's, as with "
            "item_parameters_.loc[group]."
        )
    if table.index.has_duplicates:
        repeated = list(table.index[table.index.duplicated()].unique())
        raise DataError(f"anchors has several lines for {listing(repeated)}. Keep one of each.")
    return table.to_dict("index")


def _read_anchor(item: Hashable, given: Any) -> Anchor:
    values: dict[str, float | None] = {}
    for name, value in given.items():
        if name == "difficulty" and pd.api.types.is_list_like(value):
            values |= {f"{name}_{i}": _number(item, name, x) for i, x in enumerate(value, 1)}
        elif name in ("discrimination", "guessing") or _DIFFICULTY.fullmatch(str(name)):
            values[name] = _number(item, name, value)
        elif not _DERIVED.fullmatch(str(name)):
            raise DataError(
                f"Anchor {item!r} has {name!r}. Its parameters are called 'discrimination', "
                "'difficulty' (or 'difficulty_1', 'difficulty_2' and so on) and 'guessing'."
            )
    matches = ((_DIFFICULTY.fullmatch(name), value) for name, value in values.items())
    steps = [(int(match[1] or 1), value) for match, value in matches if match]
    difficulties = {number: value for number, value in steps if value is not None}
    if not difficulties:
        raise DataError(f"Anchor {item!r} needs a difficulty, as in {_EXAMPLE}.")
    if not 0 <= (guessing := values.get("guessing") or 0.0) < 1:
        raise DataError(
            f"The guessing of anchor {item!r} is {guessing:g}. Give a probability under 1."
        )
    return Anchor(values.get("discrimination"), difficulties, guessing, max(k for k, _ in steps))


def _number(item: Hashable, name: str, value: Any) -> float | None:
    if pd.isna(value) is True:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise DataError(f"The {name} of anchor {item!r} must be a finite number, not {value!r}.")
    return float(value)
