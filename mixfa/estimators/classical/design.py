"""Reading the arguments that say which classical model is meant, and building its module."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, ClassVar

import pandas as pd

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, checked_types, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.classical.covariates import covariate_names, regressors
from mixfa.estimators.core.custom_heads import build_with_custom
from mixfa.estimators.factor.labels import group_column
from mixfa.heads import Head
from mixfa.heads.guessing import ThreeParameterHead
from mixfa.heads.registry import Variant
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.regression import RegressionPrior
from mixfa.models.classical.rules import FIT_ORDER
from mixfa.models.classical.specification import INVARIANCES, Parameter, Specification
from mixfa.models.factor.identification import unidentified_factors
from mixfa.utils.arguments import check_choice

ITEM_MODELS: dict[str, tuple[Variant, ...]] = {
    "partial_credit": (),
    "graded": ("graded",),
    "probit": ("graded probit",),
    "rasch": (),
    "3pl": ("guessing", "graded"),
}
MAX_GROUPS = 100


@dataclass(frozen=True)
class Design:
    """The estimator's arguments that say which model is meant."""

    item_choices: ClassVar[tuple[str, ...]] = ("partial_credit", "graded", "probit")

    item_model: Any
    pattern: Any
    groups: Hashable
    invariance: str
    # Further rows for the table of parameters. They give columns by their positions among the
    # modelled ones, and factors by their positions in the pattern.
    parameters: Sequence[Parameter] = ()

    @property
    def is_plain(self) -> bool:
        """Whether it is an exploratory model of one group."""
        return self.pattern is None and self.groups is None

    def check(self, n_components: Any, rotation: Any) -> None:
        self._check_item_model()
        check_choice("invariance", self.invariance, INVARIANCES)
        if not isinstance(self.groups, Hashable):
            raise DataError(f"groups must be the name of one column, not {self.groups!r}.")
        if self.groups is None and self.invariance != "configural":
            raise DataError("invariance compares groups. Name their column as groups.")
        if self.pattern is not None:
            self._check_pattern(n_components, rotation)

    def _check_item_model(self) -> None:
        check_choice("item_model", self.item_model, self.item_choices)

    def item_models(self, encoding: TableEncoding) -> str | list[str]:
        """Name the entry of ``ITEM_MODELS`` that all modelled columns have, or else each one's."""
        return self.item_model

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
        """List each factor's columns, with wildcards expanded and labels as the table has them."""
        found = []
        for listed in self.pattern.values():
            found.append(list(by_column({table_label(x, names): None for x in listed}, names)))
            require_columns(found[-1], list(names), "pattern names")
        return found

    def types(self, types: Any, frame: pd.DataFrame) -> Any:
        """Add to ``types`` that the groups are labels, and that unlisted columns are ignored."""
        if self.is_plain:
            return types
        types = dict(checked_types(types, frame))
        if self.pattern is not None:
            listed = {name for each in self._columns_by_factor(frame.columns) for name in each}
            types |= {name: "ignore" for name in frame.columns if name not in listed}
        if self.groups is not None:
            name = table_label(self.groups, frame.columns)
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
        covariates = covariate_names(encoding)
        if self.groups is not None:
            position = names.index(table_label(self.groups, names))
            columns[position] = replace(columns[position], kind="segment")
        if self.pattern is not None:
            listed = {name for each in self._columns_by_factor(names) for name in each}
            for position, column in enumerate(columns):
                if column.name in listed and column.kind in ("ignore", "segment"):
                    cause = "gives the groups" if column.kind == "segment" else "is ignored"
                    raise DataError(
                        f"pattern names {column.name!r}, which {cause}"
                        f"{f' ({column.reason})' if column.reason else ''}. Take it out of the "
                        "pattern, or give it a type in types."
                    )
                is_kept = column.name in listed or column.name in covariates
                if not is_kept and column.kind not in ("ignore", "segment"):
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
        """Return the keywords of `build_classical`, which the model file keeps."""
        structure: dict[str, Any] = {"n_components": rank, "item_model": self.item_models(encoding)}
        if self.groups is not None:
            structure["invariance"] = self.invariance
        if self.pattern is not None:
            position = {column.name: index for index, column in enumerate(encoding.modelled)}
            by_factor = self._columns_by_factor(encoding.names)
            structure["pattern"] = [[position[name] for name in each] for each in by_factor]
        if self.parameters:
            structure["parameters"] = [list(row) for row in self.parameters]
        return structure

    def check_identified(self, module: NormalFactorModel) -> None:
        """Judge a pattern by its zeros. Further constraints may identify what it does not."""
        if self.factor_names is None or self.parameters:
            return
        if loose := unidentified_factors(*module.table.pattern, module.layout.entry_place):
            raise DataError(
                f"The pattern does not identify {listing([self.factor_names[i] for i in loose])}: "
                "other loadings would fit any table as well. A factor needs three columns, or two "
                "if it correlates with another factor, and some that it does not share. Add "
                "columns, or drop cross-loadings or the factor."
            )


def table_label(name: Hashable, labels: Collection[Hashable]) -> Hashable:
    """A file's headings are text, and Hydra reads 2019 as a number."""
    return str(name) if name not in labels and str(name) in labels else name


def by_position(item_model: str | Sequence[str]) -> Iterable[str]:
    """Give each modelled column's item model, from what `Design.item_models` returned."""
    return repeat(item_model) if isinstance(item_model, str) else item_model


def _build_heads(
    columns: list[Column], item_model: str | Sequence[str], names: Any, given: Any
) -> dict[str, Head]:
    """Build a head for each pair of a type and an item model, or for each custom head."""
    kinds = ["ignore" if column.kind == "segment" else column.type_name for column in columns]
    sizes = [len(column.levels) for column in columns]
    if isinstance(item_model, str):
        return build_with_custom(kinds, sizes, names, given, ITEM_MODELS[item_model])
    heads: dict[str, Head] = {}
    for model in sorted(set(item_model)):
        pairs = zip(kinds, names or repeat(None), item_model, strict=False)
        chosen = [(kind, name) if own == model else ("ignore", None) for kind, name, own in pairs]
        some_kinds, some_names = zip(*chosen, strict=True)
        built = build_with_custom(some_kinds, sizes, some_names, given, ITEM_MODELS[model])
        heads |= {f"{kind} {model}": head for kind, head in built.items()}
    return heads


def build_classical(
    encoding: TableEncoding,
    given_heads: Any,
    *,
    n_components: int,
    item_model: str | Sequence[str],
    heads: list[str | None] | None = None,
    pattern: Sequence[Sequence[int]] | None = None,
    invariance: str = "configural",
    parameters: Sequence[Sequence[Any]] = (),
    level: int = FIT_ORDER,
    lacking: Sequence[Any] = (),
    guessing_prior: Sequence[float] | None = None,
    n_rows: int | None = None,
    density: float = 1.0,
) -> NormalFactorModel:
    """Build a module from the keys of a model file's ``structure``. ``level`` is its ``order``."""
    built = _build_heads(encoding.modelled, item_model, heads, given_heads)
    for head in built.values():
        if isinstance(head, ThreeParameterHead) and guessing_prior is not None:
            head.prior = guessing_prior
    specification = Specification(
        None if pattern is None else tuple(map(tuple, pattern)),
        invariance,
        parameters=tuple(Parameter(*row) for row in parameters),
    )
    found, terms = group_column(encoding), regressors(encoding)
    column, n_groups = (None, 1) if found is None else (found[0], len(found[1].levels))
    covariates = sorted({position for position, _ in terms})
    prior = RegressionPrior(n_components, terms) if terms else None
    module = NormalFactorModel(
        built, n_components, specification, column, n_groups, covariates, level, lacking, prior
    )
    module.n_rows, module.density = n_rows, density
    return module
