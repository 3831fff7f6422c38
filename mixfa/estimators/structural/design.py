"""Reading the arguments that say which structural model is meant."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, checked_types, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, listing
from mixfa.estimators.classical.design import Design
from mixfa.estimators.core.custom_heads import head_structure
from mixfa.estimators.structural.syntax import Syntax, parse
from mixfa.utils.arguments import check_choice

_SCALAR = ["loadings", "intercepts", "thresholds"]
INVARIANCES = {
    "configural": [],
    "metric": ["loadings"],
    "scalar": _SCALAR,
    "strict": [*_SCALAR, "residuals"],
}

MAX_VARIABLES = 500

parsed = lru_cache(32)(parse)


@dataclass(frozen=True)
class StructuralDesign:
    """`mixfa.SEM` documents each field."""

    syntax: Any
    groups: Hashable
    invariance: Any
    partial: Any
    growth: bool
    standardise_factors: bool
    item_model: str
    heads: Any
    cluster: Hashable

    def check(self) -> None:
        if not isinstance(self.syntax, str):
            raise DataError(
                f"syntax must be the text of a model, such as 'f =~ x1 + x2 + x3', not "
                f"{self.syntax!r}."
            )
        if (count := len(self._parsed.observed) + len(self._parsed.latent)) > MAX_VARIABLES:
            raise DataError(
                f"The syntax has {count:,} variables, and the limit is {MAX_VARIABLES}. For a "
                "confirmatory model of more, use MixedFactorAnalysis with a pattern."
            )
        check_choice("item_model", self.item_model, ("probit", "graded", "partial_credit"))
        check_choice("growth", self.growth, (True, False))
        check_choice("standardise_factors", self.standardise_factors, (True, False))
        for name, column in (("groups", self.groups), ("cluster", self.cluster)):
            if not isinstance(column, Hashable):
                raise DataError(f"{name} must be the name of one column, not {column!r}.")
            if column is not None and str(column) in self._parsed.observed:
                raise DataError(
                    f"{name} is {column!r}, which line {self._parsed.line_of(str(column))} of the "
                    "syntax uses as a variable. Take it out of one of them."
                )
        if self.groups is None and (self._equal or self._partial):
            raise DataError("invariance and partial compare groups. Name their column as groups.")

    @property
    def _parsed(self) -> Syntax:
        return parsed(self.syntax)

    @property
    def _equal(self) -> list[str]:
        if isinstance(self.invariance, str):
            check_choice("invariance", self.invariance, tuple(INVARIANCES))
            return INVARIANCES[self.invariance]
        return _texts("invariance", self.invariance, "['loadings', 'regressions']")

    @property
    def _partial(self) -> list[str]:
        listed = [self.partial] if isinstance(self.partial, str) else self.partial
        return [] if listed is None else _texts("partial", listed, "['f =~ x2', 'x3 ~ 1']")

    @property
    def _grouping(self) -> Design:
        return Design(self.item_model, None, self.groups, "configural")

    def _labels(self, names: Collection[Hashable]) -> list[Hashable]:
        """Find the table's label for each observed variable of the syntax, which is text."""
        syntax, by_text = self._parsed, {str(name): name for name in names}
        for name in syntax.observed:
            if name not in by_text:
                near = get_close_matches(name, [*by_text, *syntax.latent], 1)
                hint = f"Did you mean {near[0]!r}? " if near else ""
                raise DataError(
                    f"Line {syntax.line_of(name)} of the syntax names {name!r}, which is not a "
                    f"column, and which no =~ defines. {hint}"
                    f"The columns are {listing(list(by_text), 12)}."
                )
        return [by_text[name] for name in syntax.observed]

    def types(self, types: Any, frame: pd.DataFrame) -> dict[Hashable, Any]:
        """Add to ``types`` that numbers are real, and that other columns than these are ignored."""
        types, labels = dict(checked_types(types, frame)), self._labels(frame.columns)
        if self.cluster is not None:
            require_columns([str(self.cluster)], list(map(str, frame.columns)), "cluster names")
        for name in frame.columns:
            if name not in labels and (self.groups is None or str(name) != str(self.groups)):
                types[name] = "ignore"
        types = _numbers_as_real(frame, labels) | types
        return self._grouping.types(types, frame)

    def added_types(
        self, fitted: TableEncoding, frame: pd.DataFrame, types: Any
    ) -> dict[Hashable, Any]:
        """Type the columns that a fine-tuning's table or syntax adds, as a first fit would."""
        named, modelled = self._parsed.observed, {column.name for column in fitted.modelled}
        new = [name for name in frame.columns if name not in modelled]
        added = [name for name in new if str(name) in named]
        found = {name: "ignore" for name in new if name not in fitted.names and name not in added}
        if added:  # an ignored column joins only with a type
            declared = {
                x: kind for x, kind in by_column(types or {}, frame.columns).items() if x in added
            }
            found |= (
                TableEncoding.learn(frame[added], _numbers_as_real(frame, added) | declared).types
                | declared
            )
        return found

    def adapt(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        """Mark the groups' column, and leave out what the syntax does not name."""
        encoding, labels, columns = self._grouping.adapt(encoding), self._labels(encoding.names), []
        chosen = declared if isinstance(declared, Mapping) else {}
        for column in encoding.columns:
            if column.name in labels and column.kind == "ignore":
                is_dead = column.reason in ("constant", "empty")  # no type would help
                raise DataError(
                    f"Line {self._parsed.line_of(str(column.name))} of the syntax names "
                    f"{column.name!r}, which is ignored"
                    f"{f' ({column.reason})' if column.reason else ''}. Take it out of the syntax"
                    f"{'' if is_dead else ', or give it a type in types'}."
                )
            if column.name not in labels and column.kind not in ("ignore", "segment"):
                column = Column(column.name, "ignore", dtype=column.dtype)
            elif column.kind in ("positive", "count") and column.name not in chosen:
                column = replace(column, kind="real")  # numbers that were written as text
            columns.append(column)
        return encoding.with_columns(tuple(columns))

    def structure(self, encoding: TableEncoding) -> dict[str, Any]:
        """Return the keywords of `Wiring.of`, which the model file keeps."""
        return {
            "syntax": self.syntax,
            "equal": self._equal,
            "partial": self._partial,
            "growth": self.growth,
            "standardise_factors": self.standardise_factors,
            "item_model": self.item_model,
        } | head_structure(self.heads, encoding)


def _numbers_as_real(frame: pd.DataFrame, names: Collection[Hashable]) -> dict[Hashable, Any]:
    dtypes = {name: frame[name].dtype for name in names}
    return {
        x: "real"
        for x, dtype in dtypes.items()
        if is_numeric_dtype(dtype) and not is_bool_dtype(dtype)
    }


def _texts(argument: str, listed: Any, example: str) -> list[str]:
    is_list = isinstance(listed, Collection) and not isinstance(listed, Mapping)
    if not (is_list and all(isinstance(entry, str) for entry in listed)):
        raise DataError(f"{argument} must be a list of texts, such as {example}, not {listed!r}.")
    return list(listed)
