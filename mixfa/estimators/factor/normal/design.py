"""Reading ``prior``, ``item_model``, ``pattern`` and ``groups``, and building their module."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, checked_types, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.core.custom_heads import build_with_custom
from mixfa.heads.registry import Variant
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.constraints import INVARIANCES
from mixfa.models.classical.identification import unidentified_factors
from mixfa.utils.arguments import check_choice

PRIORS = ("mixture", "normal")
ITEM_MODELS: dict[str, tuple[Variant, ...]] = {
    "partial_credit": (),
    "graded": ("graded",),
    "probit": ("graded probit",),
}
MAX_GROUPS = 100


@dataclass(frozen=True)
class Design:
    """The estimator's arguments that say which model is meant."""

    prior: str
    item_model: str
    pattern: Any
    groups: Hashable
    invariance: str

    def check(self, n_components: Any, rotation: Any, equal_norms: bool) -> None:
        check_choice("prior", self.prior, PRIORS)
        check_choice("item_model", self.item_model, tuple(ITEM_MODELS))
        check_choice("invariance", self.invariance, INVARIANCES)
        asked = {
            "pattern": self.pattern is not None,
            "groups": self.groups is not None,
            "item_model": self.item_model != "partial_credit",
        }
        for name, is_given in asked.items():
            if is_given and self.prior != "normal":
                raise DataError(f"{name} is for the classical model. Set prior='normal' as well.")
        if self.prior == "normal" and equal_norms:
            raise DataError("equal_norms is for the mixture prior. Drop it, or drop prior.")
        if not isinstance(self.groups, Hashable):
            raise DataError(f"groups must be the name of one column, not {self.groups!r}.")
        if self.groups is None and self.invariance != "configural":
            raise DataError("invariance compares groups. Name their column as groups.")
        if self.pattern is not None:
            self._check_pattern(n_components, rotation)

    def _check_pattern(self, n_components: Any, rotation: Any) -> None:
        if not isinstance(self.pattern, Mapping) or not self.pattern:
            raise DataError(
                "pattern must map each factor's name to its columns, as in "
                f"{{'verbal': ['x4', 'x5', 'x6']}}, not be {self.pattern!r}."
            )
        for factor, names in self.pattern.items():
            is_list = isinstance(names, Collection) and not isinstance(names, str | Mapping)
            if not (is_list and len(names) and all(isinstance(x, Hashable) for x in names)):
                raise DataError(f"pattern must map {factor!r} to a list of columns, not {names!r}.")
        if len(set(self.factor_names or ())) < len(self.pattern):
            raise DataError("Two of pattern's factors have the same name as text. Rename one.")
        if n_components not in (2, len(self.pattern)):  # 2 is the default
            raise DataError(
                f"pattern has {len(self.pattern)} factors, and n_components is {n_components!r}. "
                "Leave n_components out."
            )
        if rotation is not None:
            raise DataError("A pattern fixes the factors, so they cannot be rotated. Drop one.")

    @property
    def factor_names(self) -> list[str] | None:
        return None if self.pattern is None else [str(name) for name in self.pattern]

    def _columns_by_factor(self, names: Collection[Hashable]) -> list[list[Hashable]]:
        """With wildcards expanded, and each column under its own label."""
        found = []
        for listed in self.pattern.values():
            own = list(by_column(dict.fromkeys(_own_label(x, names) for x in listed), names))
            require_columns(own, list(names), "pattern names")
            found.append(own)
        return found

    def types(self, types: Any, frame: pd.DataFrame) -> Any:
        """``types``, with the groups as labels and the columns outside the pattern ignored."""
        if self.pattern is None and self.groups is None:
            return types
        types = dict(checked_types(types, frame))
        if self.pattern is not None:
            listed = {name for own in self._columns_by_factor(frame.columns) for name in own}
            types |= {name: "ignore" for name in frame.columns if name not in listed}
        if self.groups is not None:
            name = _own_label(self.groups, frame.columns)
            require_columns([name], list(frame.columns), "groups names")
            if not 2 <= (count := frame[name].nunique()) <= MAX_GROUPS:
                raise DataError(
                    f"groups needs a column with 2 to {MAX_GROUPS} distinct values, and "
                    f"{name!r} has {count}. Name another column, or merge its values."
                )
            # A list of levels sets the groups' order, and so the reference.
            if not isinstance(types.get(name), list | tuple):
                types[name] = "categorical"
        return types

    def adapt(self, encoding: TableEncoding) -> TableEncoding:
        """Mark the groups' column as given, and leave out what the pattern does not name."""
        columns, names, unlisted = list(encoding.columns), encoding.names, []
        if self.groups is not None:
            position = names.index(_own_label(self.groups, names))
            columns[position] = replace(columns[position], kind="segment")
        if self.pattern is not None:
            listed = {name for own in self._columns_by_factor(names) for name in own}
            for position, column in enumerate(columns):
                if column.name in listed and column.kind in ("ignore", "segment"):
                    cause = "gives the groups" if column.kind == "segment" else "is ignored"
                    raise DataError(
                        f"pattern names {column.name!r}, which {cause}"
                        f"{f' ({column.reason})' if column.reason else ''}. Take it out of the "
                        "pattern, or give it a type in types."
                    )
                if column.name not in listed and column.kind not in ("ignore", "segment"):
                    columns[position] = Column(column.name, "ignore", dtype=column.dtype)
                    unlisted.append(column.name)
        if unlisted:  # only in fine-tuning, as ``types`` leaves them out of a first fit
            warn(
                f"The pattern does not list {listing(unlisted)}, so they are left out. To add "
                "them, first give the model a pattern that does, with set_params.",
                DataWarning,
            )
        adapted = encoding.with_columns(tuple(columns))
        if not adapted.standalone:
            raise DataError("No column but the groups' is left to model. Add some.")
        return adapted

    def structure(self, encoding: TableEncoding, rank: int) -> dict[str, Any]:
        """For the model file."""
        structure = {"n_components": rank, "item_model": self.item_model}
        if self.groups is not None:
            structure["invariance"] = self.invariance
        if self.pattern is not None:
            position = {column.name: index for index, column in enumerate(encoding.modelled)}
            by_factor = self._columns_by_factor(encoding.names)
            structure["pattern"] = [[position[name] for name in own] for own in by_factor]
        return structure

    def check_identified(self, module: NormalFactorModel) -> None:
        if self.factor_names is None:
            return
        entry_place = module.layout.entry_place
        if loose := unidentified_factors(module.may_load, module.may_correlate, entry_place):
            raise DataError(
                f"The pattern does not identify {listing([self.factor_names[i] for i in loose])}: "
                "other loadings would fit any table as well. A factor needs three columns, or two "
                "if it correlates with another factor, and some that it does not share. Add "
                "columns, or drop cross-loadings or the factor."
            )


def _own_label(name: Hashable, labels: Collection[Hashable]) -> Hashable:
    """A file's headings are text, and Hydra reads 2019 as a number."""
    return str(name) if name not in labels and str(name) in labels else name


def group_column(encoding: TableEncoding) -> tuple[int, Column] | None:
    """The groups' column and its position in the tensor, if there are groups."""
    return next(((i, c) for i, c in enumerate(encoding.modelled) if c.kind == "segment"), None)


def group_names(encoding: TableEncoding) -> list[Hashable]:
    """The reference group first, and none for a fit without groups."""
    found = group_column(encoding)
    return list(found[1].levels) if found else []


def build_normal(
    encoding: TableEncoding,
    given_heads: Any,
    item_model: str,
    heads: list[str | None] | None = None,
    **structure: Any,
) -> NormalFactorModel:
    """From the keywords of `Design.structure`."""
    columns = encoding.modelled
    kinds = ["ignore" if column.kind == "segment" else column.type_name for column in columns]
    sizes = [len(column.levels) for column in columns]
    built = build_with_custom(kinds, sizes, heads, given_heads, ITEM_MODELS[item_model])
    if (found := group_column(encoding)) is not None:
        structure |= {"group_column": found[0], "n_groups": len(found[1].levels)}
    return NormalFactorModel(built, **structure)


def rows_with_answers(encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
    """Which rows have more than a group. Each of them must have that too."""
    is_observed = ~values.isnan()
    if (found := group_column(encoding)) is None:
        return is_observed.any(1)
    has_group = is_observed[:, found[0]]
    has_answers = is_observed.sum(1) > has_group
    if len(unknown := (has_answers & ~has_group).nonzero()):
        raise DataError(
            f"The group {found[1].name!r} is missing in {len(unknown)} rows, first in row "
            f"{index[int(unknown[0])]}. Leave them out, or give them a group of their own."
        )
    return has_answers
