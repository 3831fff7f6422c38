"""Tables that are joined on their samples' ids, and made dense only for the rows that are read."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mixfa.data.descriptions import ATTRIBUTE, described
from mixfa.data.schema.inference import MAX_LEVELS
from mixfa.data.views import Origin, column_names, with_origins
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS

PART_CELLS = LARGE_CHUNK_ELEMENTS
MIN_PART_ROWS = 512  # with fewer, the work for each column would outweigh that for each cell
# Type inference takes a column with this many distinct numbers for a measurement, and not a scale.
_MANY_VALUES = 12


@dataclass(frozen=True)
class Block:
    """One of the tables. Its ``index`` is None if its rows have no ids, as in an array."""

    cells: Any  # a DataFrame, or a CSR array in which an unstored cell is a zero
    columns: pd.Index
    index: pd.Index | None

    @property
    def dtypes(self) -> list:
        is_matrix = sparse.issparse(self.cells)
        return [self.cells.dtype] * len(self.columns) if is_matrix else list(self.cells.dtypes)

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.cells) or pd.SparseDtype in map(type, self.dtypes)

    def take(self, rows: np.ndarray) -> pd.DataFrame:
        """The rows at these positions, numbered from 0. The position -1 gives an empty row."""
        (present,) = np.nonzero(rows >= 0)
        if sparse.issparse(self.cells):
            frame = pd.DataFrame(self.cells[rows[present]].toarray(), copy=False)
        else:
            frame = self.cells.iloc[rows[present]]
        return frame.set_axis(present).reindex(range(len(rows)))

    def items(self) -> Iterator[Any]:
        """Yield the cells of one column after another."""
        if sparse.issparse(self.cells):
            columns = self.cells.tocsc()
            for start in range(0, len(self.columns), 64):
                yield from columns[:, start : start + 64].T.toarray()
        else:
            yield from (cells for _, cells in self.cells.items())


@dataclass(frozen=True)
class JoinedTable:
    """The outer join of some tables, or a single table that may be too large to make dense.

    Attributes
    ----------
    blocks : dict
        The table of each view. A single table that is no view has the key None.
    index : Index
        The ids of the joined rows.
    positions : list of ndarray
        For each block, the position in it of each joined row, or -1 where it lacks the sample.
    """

    blocks: Mapping[Any, Block]
    index: pd.Index
    positions: Sequence[np.ndarray]

    @classmethod
    def join(cls, blocks: Mapping[Any, Block], order: pd.Index | None = None) -> Self:
        """Join the tables. The rows are in the ``order`` given, and then as they first appear."""
        indexes = {view: b.index for view, b in blocks.items() if b.index is not None}
        if not indexes:
            indexes = {view: pd.RangeIndex(b.cells.shape[0]) for view, b in [*blocks.items()][:1]}
        first, *others = indexes.values()
        _refuse_ids_in_a_column(blocks)
        if all(first.equals(index) for index in [*others, first if order is None else order]):
            if wrong := [view for view, b in blocks.items() if b.cells.shape[0] != len(first)]:
                raise _no_ids(wrong[0])
            return cls(blocks, first, [np.arange(len(first))] * len(blocks))
        if unlabelled := [view for view in blocks if view not in indexes]:
            raise _no_ids(unlabelled[0])
        _check_ids(indexes)
        index = (first if order is None else order).append([first, *others]).unique()
        return cls(blocks, index, [ids.get_indexer(index) for ids in indexes.values()])

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def origins(self) -> list[Origin]:
        return [(view, label) for view, block in self.blocks.items() for label in block.columns]

    @cached_property
    def columns(self) -> pd.Index:
        if None in self.blocks:
            return self.blocks[None].columns
        return pd.Index(column_names(self.origins, {}), tupleize_cols=False)

    @property
    def has_labels(self) -> bool:
        """False for a lone matrix, whose columns are matched by position as an array's are."""
        return None not in self.blocks or self.blocks[None].index is not None

    @property
    def part_rows(self) -> int:
        """The number of rows to make dense at a time."""
        return max(MIN_PART_ROWS, PART_CELLS // max(1, len(self.columns)))

    @property
    def is_read_in_parts(self) -> bool:
        return len(self) > self.part_rows and any(b.is_sparse for b in self.blocks.values())

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return replace(self, index=self.index[rows], positions=[p[rows] for p in self.positions])

    def frame(self) -> pd.DataFrame:
        """Make a DataFrame of all the rows. Only pandas's own sparse columns stay sparse."""
        blocks = zip(self.blocks.values(), self.positions, strict=True)
        frame = pd.concat([block.take(rows) for block, rows in blocks], axis=1)
        frame.index, frame.columns = self.index, self.columns
        if None in self.blocks:
            return frame
        of_view = {view: getattr(block.cells, "attrs", {}) for view, block in self.blocks.items()}
        origins = dict(zip(self.columns, self.origins, strict=True))
        texts = {name: of_view[v].get(ATTRIBUTE, {}).get(x) for name, (v, x) in origins.items()}
        frame = described(frame, {name: text for name, text in texts.items() if text})
        return with_origins(frame, origins)

    def parts(self, rows: slice = slice(None)) -> list[slice]:
        """Cut these rows into slices that are small enough to make dense."""
        start, stop, _ = rows.indices(len(self))
        size = self.part_rows
        return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]

    def sample(
        self, rng: np.random.Generator, has_levels: Mapping[Hashable, bool]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose rows from which to learn the types and margins. Return them, and their weights.

        They are a random part's worth, whose weight is the inverse of the sampling fraction, and
        further rows of weight one. Those are added until the sample has all of each column's
        levels, or enough of its values to show that they are not levels. ``has_levels`` says so
        for the columns whose types were declared, and one without levels then only needs to vary.
        """
        is_chosen = np.zeros(len(self), bool)
        is_chosen[rng.choice(len(self), min(self.part_rows, len(self)), replace=False)] = True
        is_random, names = is_chosen.copy(), iter(self.columns)
        for block, positions in zip(self.blocks.values(), self.positions, strict=True):
            (rows,) = np.nonzero(positions >= 0)
            for cells in block.items():
                inferred = _MANY_VALUES if cells.dtype.kind in "iuf" else MAX_LEVELS
                most = {True: MAX_LEVELS, False: 2, None: inferred}[has_levels.get(next(names))]
                added = _rows_of_rare_values(cells, positions[rows], is_chosen[rows], most)
                is_chosen[rows[added]] = True
        weight = (len(self) - is_chosen.sum()) / is_random.sum() + 1
        return np.flatnonzero(is_chosen), np.where(is_random, weight, 1.0)[is_chosen]

    def check_linked(self) -> None:
        """Refuse a view that shares no sample with another, as a fit could not relate them."""
        is_present = np.array(self.positions) >= 0
        is_linked = (is_present & (is_present.sum(0) > 1)).any(1)
        if len(self.blocks) < 2 or is_linked.all() or not len(self):
            return
        view = [*self.blocks][np.flatnonzero(~is_linked)[-1]]
        other = next(name for name in self.blocks if name != view)
        ids: dict = {name: block.index for name, block in self.blocks.items()}
        fix = "Set the same sample ids as the index of each table."
        for one, two in permutations(self.blocks, 2):
            if view in (one, two) and (labels := self.blocks[one].columns).dtype.kind == "O":
                if labels.isin(ids[two]).any():
                    fix = f"{one!r} seems to have its samples in columns. Transpose it."
                    break
                if labels.isin(self.blocks[two].columns).any():
                    fix = "If the tables have their samples in columns, transpose them. If not, "
                    fix += "set the same sample ids as the index of each."
        raise DataError(
            f"The view {view!r} shares no sample with another. Its rows are "
            f"{listing(ids[view].tolist(), 3)}, and those of {other!r} are "
            f"{listing(ids[other].tolist(), 3)}. {fix}"
        )


def _rows_of_rare_values(
    cells: Any, positions: np.ndarray, is_chosen: np.ndarray, most_levels: int
) -> np.ndarray:
    """Find a row for each value that the chosen rows lack. The rows are ``cells[positions]``."""
    try:
        codes, values = pd.factorize(cells.take(positions))
    except TypeError:  # such a column is set aside
        return positions[:0]
    is_seen = np.bincount(codes[is_chosen] + 1, minlength=len(values) + 1)[1:] > 0
    wanted = len(values) if len(values) <= most_levels else min(most_levels, _MANY_VALUES)
    lacking = np.flatnonzero(~is_seen)[: max(0, wanted - is_seen.sum())]
    # The codes number the values as they first appear, so their running maximum finds those rows.
    return np.maximum.accumulate(codes).searchsorted(lacking) if len(lacking) else lacking


def _no_ids(view: str) -> DataError:
    return DataError(
        f"The view {view!r} cannot be joined by position, as the tables have different rows. Pass "
        "each as a pandas DataFrame with the sample ids as its index, or give all the same rows."
    )


def _check_ids(indexes: Mapping[str, pd.Index]) -> None:
    """Refuse ids that are missing or repeated, and question those that nearly match."""
    for view, index in indexes.items():
        if index.to_flat_index().hasnans:
            raise DataError(f"The view {view!r} has a row with no id. Give it one, or drop it.")
        if index.has_duplicates:
            raise DataError(
                f"The view {view!r} has more than one row for the samples "
                f"{listing(index[index.duplicated()].unique().tolist())}. Keep one row for each, "
                "or give replicates their own ids."
            )
    for (view, ids), (other, other_ids) in combinations(indexes.items(), 2):
        unmatched = {_plain_id(x): x for x in other_ids[~other_ids.isin(ids)].tolist()}
        for one in ids[~ids.isin(other_ids)].tolist() if unmatched else ():
            if (two := unmatched.get(_plain_id(one))) is None:
                continue
            found = f"The view {view!r} has the sample {one!r}, and {other!r} has {two!r}."
            if isinstance(one, str) != isinstance(two, str):
                raise DataError(f"{found} Give all the indexes one dtype.")
            warn(f"{found} They count as two. If they are one, spell them alike.", DataWarning)
            break


def _plain_id(label: Hashable) -> str:
    """Reduce an id to what survives a spreadsheet, or R's rules for the names of columns."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    text = text.strip().casefold().replace("-", ".").replace(" ", ".")
    return text.lstrip("x0") if text.removeprefix("x")[:1].isdigit() else text


def _refuse_ids_in_a_column(blocks: Mapping[str, Block]) -> None:
    """Refuse to join numbered rows by position if a column of ids says that they differ."""
    numbered = {
        view: block.cells
        for view, block in blocks.items()
        if isinstance(block.cells, pd.DataFrame) and isinstance(block.cells.index, pd.RangeIndex)
    }
    for (view, one), (other, two) in combinations(numbered.items(), 2):
        # An id column comes first or nearly so, and a test of every shared column would be slow.
        for name in one.columns[:3].intersection(two.columns):
            ids, other_ids = (pd.Index(table[name]) for table in (one, two))
            are_ids = ids.is_unique and other_ids.is_unique and ids.dtype.kind != "f"
            if are_ids and other_ids.isin(ids).mean() > 0.5 and not ids.equals(other_ids):
                raise DataError(
                    f"The views {view!r} and {other!r} would be joined on their row numbers, but "
                    f"their column {name!r} seems to hold the sample ids. Make it the index of "
                    f"each, with set_index({name!r})."
                )
