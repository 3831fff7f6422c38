"""Turning the item models and the anchors into heads and rows of the table of parameters."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import pandas as pd

from mixfa.data.schema.encoding import TableEncoding, checked_types, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.classical.design import Design, by_position, table_label
from mixfa.estimators.irt.anchors import Anchor
from mixfa.estimators.irt.encoding import ORDERED, covariates_in
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.specification import Parameter
from mixfa.models.classical.table import Kind
from mixfa.utils.arguments import check_choice

_DEFAULT = "graded"


@dataclass(frozen=True, kw_only=True)
class ItemDesign(Design):
    """A `Design` whose ``item_model`` may differ by column, and may fix parameters."""

    item_choices: ClassVar[tuple[str, ...]] = ("2pl", "3pl", "rasch", *Design.item_choices)

    covariates: Any = None
    anchors: Mapping[Hashable, Anchor] = field(default_factory=dict)
    guessing_prior: Any = None

    @property
    def _by_key(self) -> Mapping[Any, Any]:
        return self.item_model if isinstance(self.item_model, Mapping) else {"*": self.item_model}

    @property
    def fixes_items(self) -> bool:
        """Whether some items set the factors' scale, so that they cannot be rotated."""
        return bool(self.anchors) or "rasch" in self._by_key.values()

    @property
    def is_plain(self) -> bool:
        """Whoever removes the prior on guessing wants no automatic shrinkage either."""
        is_unpenalised = self.guessing_prior is None and "3pl" in self._by_key.values()
        return super().is_plain and not (self.fixes_items or is_unpenalised)

    @property
    def factor_names(self) -> list[str] | None:
        return super().factor_names or (["factor_1"] if self.fixes_items else None)

    def check(self, n_components: Any, rotation: Any) -> None:
        super().check(2 if n_components == 1 else n_components, rotation)  # either is a default
        if self.fixes_items and self.pattern is None and (n_components, rotation) != (1, None):
            raise DataError(
                "Rasch items and anchors fix the factors' axes. Leave out n_components and "
                "rotation, and for several factors give each one's items in pattern."
            )
        prior = self.guessing_prior
        is_pair = isinstance(prior, list | tuple) and len(prior) == 2
        if prior is not None and not (
            is_pair and all(isinstance(x, Real) and 1 <= float(x) < 1e6 for x in prior)
        ):
            raise DataError(
                "guessing_prior must be None, or the α and β of a beta distribution, each at "
                f"least 1, such as (5, 17), not {prior!r}."
            )

    def _check_item_model(self) -> None:
        for name in self._by_key.values():
            check_choice("item_model", name, self.item_choices)

    def _columns_by_factor(self, names: Collection[Hashable]) -> list[list[Hashable]]:
        """A wildcard does not match the covariates."""
        found, covariates = super()._columns_by_factor(names), covariates_in(self.covariates, names)
        for listed in self.pattern.values():
            if both := [name for name in listed if name in covariates]:
                raise DataError(f"{listing(both)} is in both pattern and covariates. Choose one.")
        return [[name for name in each if name not in covariates] for each in found]

    def types(self, types: Any, frame: pd.DataFrame) -> Any:
        """A covariate of numbers is one regressor, however few values it has."""
        covariates, declared = (
            covariates_in(self.covariates, frame.columns),
            checked_types(types, frame),
        )
        require_columns(list(covariates), list(frame.columns), "covariates names")
        if self.groups is not None and table_label(self.groups, frame.columns) in covariates:
            raise DataError(f"{self.groups!r} is in both groups and covariates. Choose one.")
        types = {
            x: kind for x, kind in super().types(declared, frame).items() if x not in covariates
        }
        types |= {name: "real" for name in covariates if frame[name].dtype.kind in "iuf"}
        return types | {name: declared[name] for name in covariates if name in declared}

    def adapt(self, encoding: TableEncoding) -> TableEncoding:
        encoding = super().adapt(encoding)
        kinds = {column.name: column.kind for column in encoding.standalone}
        for key, name in self._by_key.items():
            named = list(by_column({table_label(key, kinds): None}, encoding.names))
            if isinstance(self.item_model, Mapping):
                require_columns(named, encoding.names, "item_model names")
            else:
                named = encoding.names
            needed = {"3pl": ("binary",), "rasch": ORDERED}.get(name)
            if needed and not any(kinds.get(column) in needed for column in named):
                raise DataError(
                    f"item_model {name!r} is for {' or '.join(needed)} columns, and there is none "
                    f"among {listing(named)}. Score the answers as 0 and 1, or set their types."
                )
        self._check_anchors(kinds)
        return encoding

    def _check_anchors(self, kinds: dict[Hashable, str]) -> None:
        absent = [name for name in self.anchors if table_label(name, kinds) not in kinds]
        if absent and len(absent) == len(self.anchors):
            raise DataError(
                f"anchors names {listing(absent)}, and the items are {listing(list(kinds))}. "
                "Give the values of some of those, labelled by their names."
            )
        if absent:
            warn(f"These anchors are not among the items: {listing(absent)}.", DataWarning)
        for name, anchor in self.anchors_of(kinds).items():
            if kinds[name] not in (("binary",) if anchor.guessing else ORDERED):
                raise DataError(
                    f"Anchor {name!r} is {kinds[name]} here. An anchor must be binary, or ordinal "
                    "if it has no guessing. Check its answers, or set its type in types."
                )

    def anchors_of(self, names: Collection[Hashable]) -> dict[Hashable, Anchor]:
        labelled = {table_label(name, names): anchor for name, anchor in self.anchors.items()}
        return {name: anchor for name, anchor in labelled.items() if name in names}

    def item_models(self, encoding: TableEncoding) -> str | list[str]:
        """An anchor has guessing if it is given, whatever ``item_model`` says."""
        names = [column.name for column in encoding.modelled]
        chosen = dict.fromkeys(names, self.item_model)
        if isinstance(self.item_model, Mapping):
            keyed = {table_label(key, names): name for key, name in self.item_model.items()}
            chosen = dict.fromkeys(names, _DEFAULT) | by_column(keyed, names)
        for name, anchor in self.anchors_of(names).items():
            if anchor.guessing or chosen[name] == "3pl":
                chosen[name] = "3pl" if anchor.guessing else _DEFAULT
        models = [_DEFAULT if chosen[name] == "2pl" else chosen[name] for name in names]
        is_uniform = isinstance(self.item_model, str) and not self.anchors
        return models[0] if is_uniform else models

    def structure(self, encoding: TableEncoding, rank: int) -> dict[str, Any]:
        structure = super().structure(encoding, rank)
        if self.fixes_items:
            columns = enumerate(encoding.modelled)
            pattern = structure.get("pattern") or [[i for i, c in columns if c.kind != "segment"]]
            rows = self._fixed_rows(encoding, pattern, structure["item_model"])
            structure |= {"pattern": pattern, "parameters": [list(row) for row in rows]}
        if self.guessing_prior is not None and "3pl" in self._by_key.values():
            structure["guessing_prior"] = [float(x) for x in self.guessing_prior]
        return structure

    def check_identified(self, module: NormalFactorModel) -> None:
        """Two items identify one factor if both have fixed slopes."""
        table = module.table
        has_free_slope = table.is_free[:, table.of_kind(Kind.SLOPE)].any()
        if self.pattern is not None or has_free_slope or len(module.raw_loadings) < 2:
            super().check_identified(module)

    def _fixed_rows(
        self, encoding: TableEncoding, pattern: list[list[int]], item_models: Any
    ) -> list[Parameter]:
        """Fix the items, and free the moments of the factors that they identify.

        A fixed slope identifies its factor's variance, and a fixed difficulty its mean too.
        """
        rows, scaled, located = [], set(), set()
        anchors = self.anchors_of([column.name for column in encoding.standalone])
        pairs = zip(encoding.modelled, by_position(item_models), strict=False)
        for position, (column, item_model) in enumerate(pairs):
            factors = [number for number, listed in enumerate(pattern) if position in listed]
            if column.name in anchors:
                if len(factors) > 1:
                    raise DataError(
                        f"Anchor {column.name!r} loads on several factors, which its "
                        "discrimination does not tell apart. Use anchors that load on one."
                    )
                rows += anchors[column.name].parameters(column, item_model, position, factors[0])
                located.update(factors)
            elif item_model == "rasch" and column.kind in ORDERED:
                rows += [Parameter("slope", position, factor, 1.0) for factor in factors]
                scaled.update(factors)
        rows += [Parameter("factor_variance", factor) for factor in sorted(scaled | located)]
        return rows + [Parameter("factor_mean", factor) for factor in sorted(located)]
