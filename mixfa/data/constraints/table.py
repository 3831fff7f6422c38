"""All the constraints of one table: learning them, applying them and storing them."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.constraints.relations import RELATIONS, Cells, Columns, Relation, Skip
from mixfa.data.constraints.search import find_relations
from mixfa.data.constraints.skips import declared_skips
from mixfa.data.constraints.solver import Solver
from mixfa.data.constraints.supports import Support, checked_bounds
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.errors import DataError
from mixfa.utils.chunks import row_slices


@dataclass(frozen=True)
class Declarations:
    """An estimator's arguments of the same names."""

    bounds: Any = None
    relations: Any = False
    skips: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.relations, bool | np.bool_):
            raise DataError(f"relations must be True or False, not {self.relations!r}.")

    @property
    def accepts_found_skips(self) -> bool:
        """Whether ``skips`` is "auto"."""
        return isinstance(self.skips, str) and self.skips == "auto"


@dataclass(frozen=True)
class Constraints:
    """What imputations, draws and samples must obey. It does not affect the likelihood.

    Throughout, ``values`` is an encoded table of shape (rows, modelled columns), with NaN in gaps,
    and ``proposals`` is the same table as a model has filled it.

    Attributes
    ----------
    columns : mapping of name to Column
        The modelled columns, in the order of ``values``.
    supports : mapping of name to Support
        Those of the numeric columns. A column that is not listed may take any value.
    relations : tuple of Relation
        Those that were found or declared, including skips.
    """

    columns: Columns
    supports: Mapping[Hashable, Support] = field(default_factory=dict)
    relations: tuple[Relation, ...] = ()

    @classmethod
    def none(cls, encoding: TableEncoding) -> "Constraints":
        """No constraint on any column."""
        return cls({column.name: column for column in encoding.modelled})

    @classmethod
    def learn(
        cls,
        encoding: TableEncoding,
        values: np.ndarray,
        declarations: Declarations,
        earlier: "Constraints | None" = None,
    ) -> "Constraints":
        """Infer the supports and find the relations. ``earlier`` is from a fit to other rows.

        Of an earlier fit's constraints, those that these rows contradict are dropped. Further ones
        are taken on only if they involve a new column, since the earlier rows might break them.
        """
        new, declared = cls.none(encoding), checked_bounds(declarations.bounds, encoding.columns)
        cells, supports = new.by_name(values), {}
        for column in encoding.standalone:
            name = column.name
            if not column.levels:
                observed = cells[name][~np.isnan(cells[name])]
                support = (
                    earlier.supports.get(name, Support()).widened(column, observed)
                    if earlier and name in earlier.columns
                    else Support.infer(column, observed)
                )
                supports[name] = support.within(column, declared.get(name, (None, None)))
        new = replace(new, supports=supports)
        return replace(new, relations=new._learn_relations(encoding, cells, declarations, earlier))

    def _learn_relations(
        self,
        encoding: TableEncoding,
        cells: Cells,
        declarations: Declarations,
        earlier: "Constraints | None",
    ) -> tuple[Relation, ...]:
        accepts_skips = declarations.accepts_found_skips
        skips = [] if accepts_skips else declared_skips(declarations.skips, encoding.columns)
        old_names = set(earlier.columns if earlier else ())
        searched = {column.name: column for column in encoding.standalone}
        found: list[Relation] = []
        if (declarations.relations or accepts_skips) and set(searched) - old_names:
            found = find_relations(searched, self.supports, cells)
        found = [relation for relation in found if set(relation.names) - old_names]
        if earlier:  # relations refer to levels by position
            same = {n for n, c in earlier.columns.items() if c.levels == self.columns[n].levels}
            carried = [relation for relation in earlier.relations if set(relation.names) <= same]
            found = [r for r in carried if not r.is_broken(self.columns, cells).any()] + found
        kept: list[Relation] = []
        for relation in found:
            if not isinstance(relation, Skip):
                kept += [relation] if declarations.relations else []
            elif all(relation.target != skip.target for skip in skips):
                kept.append(replace(relation, declared=accepts_skips))
        return (*kept, *skips)

    def by_name(self, values: np.ndarray) -> dict[Hashable, np.ndarray]:
        """A view of each column of ``values``."""
        return dict(zip(self.columns, values.T, strict=True))

    @cached_property
    def enforced(self) -> list[Relation]:
        """All relations but the skips that the user has not confirmed."""
        return [relation for relation in self.relations if relation.kind != "possible skip"]

    def derived_positions(self) -> list[int]:
        """The positions of the columns that are functions of others."""
        partial_kinds = ("fixed value", "skip", "possible skip")
        derived = {r.target for r in self.relations if r.kind not in partial_kinds}
        return [position for position, name in enumerate(self.columns) if name in derived]

    @cached_property
    def _related(self) -> dict[Hashable, int]:
        """The position of each column that takes part in an enforced relation."""
        names = {name for relation in self.enforced for name in relation.names}
        return {name: position for position, name in enumerate(self.columns) if name in names}

    def _with_solver(
        self, values: np.ndarray, result: np.ndarray, act: Callable[[Solver, slice], None]
    ) -> np.ndarray:
        """Call ``act`` on each chunk of rows, for it to write into ``result``."""
        width = sum(max(8, len(self.columns[name].levels)) for name in self._related)
        for rows in row_slices(len(values), width) if self._related and len(values) else []:
            cells = self._related_cells(values[rows])
            act(Solver(self.enforced, self.columns, self.supports, cells), rows)
        return result

    def _related_cells(self, values: np.ndarray) -> Cells:
        return {name: values[:, position] for name, position in self._related.items()}

    def _store(self, cells: Cells, values: np.ndarray) -> None:
        for name, own in cells.items():
            values[:, self._related[name]] = own

    def deduce(self, values: np.ndarray) -> np.ndarray:
        """Fill the gaps that the relations determine from the observed cells."""
        deduced = values.copy()
        return self._with_solver(
            values, deduced, lambda solver, rows: self._store(solver.deduced(), deduced[rows])
        )

    def admits(self, values: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        """Whether each row's proposals agree with what its observed cells imply, as (rows,)."""
        agrees = np.ones(len(values), bool)

        def compare(solver: Solver, rows: slice) -> None:
            filled = self._within_supports(values[rows], proposals[rows], rounded=True)
            agrees[rows] = solver.admits(self._related_cells(filled))

        return self._with_solver(values, agrees, compare)

    def _within_supports(
        self, values: np.ndarray, proposals: np.ndarray, rounded: bool
    ) -> np.ndarray:
        """The values, with their gaps filled by the proposals, clipped and perhaps rounded."""
        filled = proposals.copy()
        for name, cells in self.by_name(filled).items():
            if support := self.supports.get(name):
                cells[:] = support.clip(support.round(cells) if rounded else cells)
        return np.where(np.isnan(values), filled, values)

    def satisfy(self, values: np.ndarray, proposals: np.ndarray, rounded: bool) -> np.ndarray:
        """Fill the gaps with the valid values that are nearest to the proposals.

        Draws are ``rounded`` to their columns' precision, and posterior means are not, except in
        the columns of a relation. Skipped cells are filled like any other; see `blank_skips`.
        """
        filled = self._within_supports(values, proposals, rounded)

        def solve(solver: Solver, rows: slice) -> None:
            self._store(solver.solve(self._related_cells(filled[rows])), filled[rows])

        return self._with_solver(values, filled, solve)

    def revised(self, values: np.ndarray) -> "Constraints":
        """The constraints that these further rows keep to as well."""
        cells, supports = self.by_name(values), {}
        for name, support in self.supports.items():
            supports[name] = support.widened(
                self.columns[name], cells[name][~np.isnan(cells[name])]
            )
        holding = (
            relation
            for relation in self.relations
            if relation.kind == "skip" or not relation.is_broken(self.columns, cells).any()
        )
        return Constraints(self.columns, supports, tuple(holding))

    def shared_with(self, other: "Constraints") -> "Constraints":
        """The constraints that hold for the rows of both, after each was `revised` from one."""
        supports = {name: own.union(other.supports[name]) for name, own in self.supports.items()}
        relations = tuple(relation for relation in self.relations if relation in other.relations)
        return Constraints(self.columns, supports, relations)

    def blank_skips(self, values: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Empty the filled cells that a declared skip applies to, or whose gate it has emptied."""
        skips = [relation for relation in self.enforced if isinstance(relation, Skip)]
        if not skips:
            return filled
        blanked, observed = filled.copy(), self.by_name(values)
        cells, has_changed = self.by_name(blanked), True
        while has_changed:
            has_changed = False
            for skip in skips:
                is_skipped = skip.applies(self.columns, cells) | np.isnan(cells[skip.sources[0]])
                is_skipped &= np.isnan(observed[skip.target]) & ~np.isnan(cells[skip.target])
                cells[skip.target][is_skipped] = np.nan
                has_changed |= bool(is_skipped.any())
        return blanked

    def bounds_table(self) -> pd.DataFrame:
        """Each numeric column's bounds and recorded precision."""
        rows = [(*support.ends, support.step or math.nan) for support in self.supports.values()]
        index = pd.Index(list(self.supports), name="column", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["low", "high", "precision"], dtype=float)

    def relations_table(self) -> pd.DataFrame:
        """Each relation's kind and statement, under the name of its target."""
        rows = [(relation.kind, relation.describe(self.columns)) for relation in self.relations]
        index = pd.Index([r.target for r in self.relations], name="column", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["kind", "relation"])

    def to_json(self) -> Any:
        """Convert to JSON-compatible values, for a model file."""
        return to_json(
            {
                "supports": {name: asdict(support) for name, support in self.supports.items()},
                "relations": [(r.stored_as, vars(r)) for r in self.relations],
            }
        )

    @classmethod
    def from_json(cls, stored: Any, encoding: TableEncoding) -> "Constraints":
        """Rebuild the constraints from the output of `to_json`."""
        parts = from_json(stored)
        return replace(
            cls.none(encoding),
            supports={name: Support(**fields) for name, fields in parts["supports"].items()},
            relations=tuple(RELATIONS[kind](**fields) for kind, fields in parts["relations"]),
        )
