"""All the constraints of one table: learning them, applying them and storing them."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mixfa.data.constraints.domains import Domains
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
    """An estimator's ``bounds``, ``relations`` and ``skips`` arguments."""

    bounds: Any = None
    relations: Any = False
    skips: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.relations, bool | np.bool_):
            raise DataError(f"relations must be True or False, not {self.relations!r}.")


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
        """Infer the supports and find the relations. ``earlier`` comes from a fit to other rows.

        Any earlier constraint that these rows contradict is dropped. A new relation is accepted
        only if it involves a new column, since the earlier rows might have broken it.
        """
        new, declared = cls.none(encoding), checked_bounds(declarations.bounds, encoding.columns)
        earlier = earlier or cls({})
        cells, supports = new.by_name(values), {}
        for column in (c for c in encoding.standalone if not c.levels):
            name = column.name
            if name in earlier.columns:
                support = earlier.supports.get(name, Support()).widened(column, cells[name])
            else:
                support = Support.infer(column, cells[name])
            supports[name] = support.within(column, declared.get(name, (None, None)))
        new = replace(new, supports=supports)
        return replace(new, relations=new._learn_relations(encoding, cells, declarations, earlier))

    def _learn_relations(
        self, encoding: TableEncoding, cells: Cells, declarations: Declarations, earlier: Self
    ) -> tuple[Relation, ...]:
        accepts_skips = isinstance(declarations.skips, str) and declarations.skips == "auto"
        skips = [] if accepts_skips else declared_skips(declarations.skips, encoding.columns)
        # Relations refer to levels by position, so they carry over only if no level was added.
        same = {n for n, c in earlier.columns.items() if c.levels == self.columns[n].levels}
        carried = [relation for relation in earlier.relations if set(relation.names) <= same]
        found = [r for r in carried if not r.is_broken(self.columns, cells).any()]
        searched = {column.name: column for column in encoding.standalone}
        added = set(searched) - set(earlier.columns)
        if added and (declarations.relations or accepts_skips):
            candidates = find_relations(searched, self.supports, cells)
            found += [relation for relation in candidates if added.intersection(relation.names)]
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

    @property
    def solver_width(self) -> int:
        """About how many numbers a `Solver` holds for each row."""
        return sum(max(8, len(self.columns[name].levels)) for name in self._related)

    def _solver(self, values: np.ndarray) -> Solver:
        domains = Domains(self.columns, self.supports, self._related_cells(values))
        return Solver(self.enforced, domains)

    def _solvers(self, values: np.ndarray) -> Iterator[tuple[slice, Solver]]:
        """Each chunk of rows with its solver, or nothing if no relation is enforced."""
        if self._related and len(values):
            for rows in row_slices(len(values), self.solver_width):
                yield rows, self._solver(values[rows])

    def domains_for(self, name: Hashable, values: np.ndarray) -> Domains | None:
        """The values that the relations leave possible, or None if none involves this column."""
        return self._solver(values).domains if name in self._related else None

    def _related_cells(self, values: np.ndarray) -> Cells:
        return {name: values[:, position] for name, position in self._related.items()}

    def deduce(self, values: np.ndarray) -> np.ndarray:
        """Fill the gaps that the relations determine from the observed cells."""
        deduced = values.copy()
        for rows, solver in self._solvers(values):
            for name, position in self._related.items():
                deduced[rows, position] = solver.domains.determined(name)
        return deduced

    def admits(self, values: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        """Whether each row's proposals agree with what its observed cells imply, as (rows,)."""
        agrees = np.ones(len(values), bool)
        for rows, solver in self._solvers(values):
            filled = self._within_supports(values[rows], proposals[rows], rounded=True)
            agrees[rows] = solver.admits(self._related_cells(filled))
        return agrees

    def _within_supports(
        self, values: np.ndarray, proposals: np.ndarray, rounded: bool
    ) -> np.ndarray:
        """The values, with their gaps filled by the proposals, clipped and perhaps rounded."""
        filled, sharing = proposals.copy(), defaultdict(list)
        for position, name in enumerate(self.columns):
            if support := self.supports.get(name):
                sharing[support].append(position)
        for support, positions in sharing.items():
            for part in row_slices(len(positions), len(filled)):
                cells = filled[:, positions[part]]
                filled[:, positions[part]] = support.clip(
                    support.round(cells) if rounded else cells
                )
        return np.where(np.isnan(values), filled, values)

    def satisfy(self, values: np.ndarray, proposals: np.ndarray, rounded: bool) -> np.ndarray:
        """Fill the gaps with the valid values that are nearest to the proposals.

        Draws are ``rounded`` to their columns' precision, and posterior means are not, except in
        the columns of a relation. Skipped cells are filled like any other; see `blank_skips`.
        """
        filled = self._within_supports(values, proposals, rounded)
        for rows, solver in self._solvers(values):
            for name, cells in solver.solve(self._related_cells(filled[rows])).items():
                filled[rows, self._related[name]] = cells
        return filled

    def revised(self, values: np.ndarray) -> "Constraints":
        """Widen the supports and drop relations, so that these further rows satisfy the result."""
        cells, supports = self.by_name(values), {}
        for name, support in self.supports.items():
            supports[name] = support.widened(self.columns[name], cells[name])
        holding = (
            relation
            for relation in self.relations
            if relation.kind == "skip" or not relation.is_broken(self.columns, cells).any()
        )
        return Constraints(self.columns, supports, tuple(holding))

    def shared_with(self, other: "Constraints") -> "Constraints":
        """The constraints that hold for both. Each must be `revised` from the same original."""
        supports = {name: self.supports[name].union(other.supports[name]) for name in self.supports}
        relations = tuple(relation for relation in self.relations if relation in other.relations)
        return Constraints(self.columns, supports, relations)

    def skipped(self, values: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Mark the gaps of ``values`` that are questions which were not asked, as (rows, columns).

        A question is not asked if a declared skip applies to its gate's cell in ``filled``, or if
        the gate was itself not asked.
        """
        is_skipped = np.zeros(values.shape, bool)
        observed, cells, masks = map(self.by_name, (values, filled, is_skipped))
        skips = [relation for relation in self.enforced if isinstance(relation, Skip)]
        has_changed = True
        while has_changed:
            has_changed = False
            for skip in skips:
                applies = skip.applies(self.columns, cells) | masks[skip.sources[0]]
                is_new = applies & np.isnan(observed[skip.target]) & ~masks[skip.target]
                masks[skip.target] |= is_new
                has_changed |= bool(is_new.any())
        return is_skipped

    def blank_skips(self, values: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Make the `skipped` cells of ``filled`` gaps again."""
        return np.where(self.skipped(values, filled), np.nan, filled)

    def bounds_table(self) -> pd.DataFrame:
        """Each numeric column's bounds and recorded precision."""
        rows = [(s.low, s.high, s.step or math.nan) for s in self.supports.values()]
        index = pd.Index(list(self.supports), name="column", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["low", "high", "precision"], dtype=float)

    def relations_table(self) -> pd.DataFrame:
        """Each relation's kind and statement, under the name of its target."""
        rows = [(relation.kind, relation.describe(self.columns)) for relation in self.relations]
        index = pd.Index([r.target for r in self.relations], name="column", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["kind", "relation"])

    def to_json(self) -> Any:
        """Convert to JSON-compatible values, for a model file."""
        supports = {name: vars(support) for name, support in self.supports.items()}
        relations = [(relation.stored_as, vars(relation)) for relation in self.relations]
        return to_json({"supports": supports, "relations": relations})

    @classmethod
    def from_json(cls, stored: Any, encoding: TableEncoding) -> "Constraints":
        """Rebuild the constraints from the output of `to_json`."""
        parts = from_json(stored)
        return replace(
            cls.none(encoding),
            supports={name: Support(**fields) for name, fields in parts["supports"].items()},
            relations=tuple(RELATIONS[kind](**fields) for kind, fields in parts["relations"]),
        )
