"""Reading the ``anchors`` argument: items whose parameters are fixed at given values."""

import math
import re
from collections.abc import Hashable, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from mixfa.data.schema.columns import Column
from mixfa.errors import DataError, listing
from mixfa.models.classical.specification import Parameter

_DIFFICULTY = re.compile(r"difficulty(?:_(\d+))?")
# The other columns of ``item_parameters_`` and of a run's item_parameters.csv.
_DERIVED = re.compile(r"threshold(_\d+)?|.*_standard_error")
_EXAMPLE = "{'q1': {'discrimination': 1.2, 'difficulty': -0.4}}"


class Anchor(NamedTuple):
    """One item's given parameters, in the form of ``item_parameters_``."""

    discrimination: float | None
    difficulties: dict[int, float]  # by the number of the step, from 1
    guessing: float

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
        steps = [-slope * difficulty for difficulty in self._difficulties_of(column)]
        is_cumulative = item_model not in ("rasch", "partial_credit")
        if is_cumulative and any(upper >= lower for lower, upper in pairwise(steps)):
            raise DataError(
                f"The difficulties of anchor {column.name!r} are out of order, which a graded "
                "item's cannot be. If they are those of a partial credit item, set item_model."
            )
        rows = [Parameter("slope", position, factor, slope)]
        rows += [Parameter("step", position, level, step) for level, step in enumerate(steps, 1)]
        if self.guessing:
            logit = math.log(self.guessing / (1 - self.guessing))
            rows.append(Parameter("guessing", position, value=logit))
        return rows

    def _difficulties_of(self, column: Column) -> list[float]:
        """List one for each level but the first. Steps are numbered on the battery's scale."""
        numbers = [column.answers.index(level) for level in column.levels[1:]]
        if len(numbers) != len(self.difficulties):
            raise DataError(
                f"Anchor {column.name!r} has {len(self.difficulties)} difficulties, and its "
                f"answers here, {listing(list(column.levels))}, need {len(numbers)}. If nobody "
                "gave some answer, list all of the item's levels in types."
            )
        return [self.difficulties[number] for number in sorted(self.difficulties)]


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
    values: dict[str, float] = {}
    for name, value in given.items():
        if name == "difficulty" and pd.api.types.is_list_like(value):
            values |= {f"{name}_{i}": _number(item, name, x) for i, x in enumerate(value, 1)}
        elif name in ("discrimination", "guessing") or _DIFFICULTY.fullmatch(str(name)):
            values |= {} if pd.isna(value) is True else {name: _number(item, name, value)}
        elif not _DERIVED.fullmatch(str(name)):
            raise DataError(
                f"Anchor {item!r} has {name!r}. Its parameters are called 'discrimination', "
                "'difficulty' (or 'difficulty_1', 'difficulty_2' and so on) and 'guessing'."
            )
    matches = ((_DIFFICULTY.fullmatch(name), value) for name, value in values.items())
    difficulties = {int(match[1] or 1): value for match, value in matches if match}
    if not difficulties:
        raise DataError(f"Anchor {item!r} needs a difficulty, as in {_EXAMPLE}.")
    if not 0 <= (guessing := values.get("guessing", 0.0)) < 1:
        raise DataError(
            f"The guessing of anchor {item!r} is {guessing:g}. Give a probability under 1."
        )
    return Anchor(values.get("discrimination"), difficulties, guessing)


def _number(item: Hashable, name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise DataError(f"The {name} of anchor {item!r} must be a finite number, not {value!r}.")
    return float(value)
