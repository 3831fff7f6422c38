"""Responses in long format: one line for each answer of a person to an item."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.frames import Table, as_frame
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.utils.progress import phase

_MAX_CELLS = 10**9


@phase("pivoting")
def pivot_responses(
    table: Table,
    *,
    person: Hashable = "person",
    item: Hashable = "item",
    response: Hashable = "response",
    keep: Sequence[Hashable] | None = None,
) -> pd.DataFrame:
    """Turn a line for each answer into a row for each person and a column for each item.

    Parameters
    ----------
    table : DataFrame
        A pandas or polars DataFrame in long format.
    person, item, response : hashable
        The names of the columns that say who answered, which item, and what the answer was.
    keep : list, optional
        The columns that describe a person, such as covariates, groups and weights. Each must have
        one value for each person, though some of that person's lines may leave it blank. By
        default they are all the other columns for which that holds, and a warning names the rest.

    Returns
    -------
    DataFrame
        Indexed by person, with the items and then the kept columns. Persons and items are in the
        order in which they first appear. An item that a person has no line for is a gap.

    Raises
    ------
    DataError
        If a line lacks its person or its item, if a person answers an item twice, or if a column
        in ``keep`` has two values for one person.

    Examples
    --------
    >>> import pandas as pd, mixfa
    >>> lines = [("Ann", "q1", 1, 9), ("Ann", "q2", 0, 9), ("Bo", "q2", 1, 11)]
    >>> long = pd.DataFrame(lines, columns=["pupil", "item", "score", "age"])
    >>> mixfa.pivot_responses(long, person="pupil", response="score").reset_index()
      pupil   q1  q2  age
    0   Ann  1.0   0    9
    1    Bo  NaN   1   11
    """
    frame, roles = as_frame(table), {"person": person, "item": item, "response": response}
    for role, name in roles.items():
        if not isinstance(name, Hashable):
            raise DataError(f"{role} must be the name of one column, not {name!r}.")
        require_columns([name], list(frame.columns), f"{role} names")
    if len(set(roles.values())) < len(roles):
        raise DataError("person, item and response must name three different columns.")
    (rows, persons), (columns, items) = (_numbered(frame[name]) for name in (person, item))
    if len(persons) * len(items) > _MAX_CELLS:
        raise DataError(
            f"{len(persons):,} persons and {len(items):,} items would make too large a table. "
            "Check that person and item name the right columns, or use SparseMMFA."
        )
    _refuse_repeats(frame, person, item, rows * len(items) + columns)

    lines = np.full((len(items), len(persons)), -1)
    lines[columns, rows] = np.arange(len(frame))
    wide = {name: _take(frame[response], at) for name, at in zip(items, lines, strict=True)}
    others = [name for name in frame.columns if name not in roles.values()]
    kept = _person_columns(frame, _checked_keep(keep, others), others, rows, persons)
    if clashes := [name for name in kept if name in wide]:
        raise DataError(f"{listing(clashes)} names both an item and a column. Rename one of them.")
    return pd.DataFrame(wide | kept).set_axis(pd.Index(persons, name=person, tupleize_cols=False))


def _numbered(cells: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Number the distinct labels in order of appearance."""
    codes, labels = pd.factorize(cells)
    if not len(codes):
        raise DataError("The table has no lines. Pass one for each answer.")
    if (is_blank := codes < 0).any():
        raise DataError(
            f"Column {cells.name!r} is blank in {is_blank.sum():,} lines, first in row "
            f"{cells.index[is_blank.argmax()]}. Fill it in, or leave those lines out."
        )
    return codes, labels.tolist()


def _refuse_repeats(
    frame: pd.DataFrame, person: Hashable, item: Hashable, cells: np.ndarray
) -> None:
    if (is_repeat := pd.Index(cells).duplicated()).any():
        first, second = np.flatnonzero(cells == cells[is_repeat.argmax()])[:2]
        who, what = (frame[name].iloc[[first]].tolist()[0] for name in (person, item))
        raise DataError(
            f"Person {who!r} answers item {what!r} twice, in rows {frame.index[first]} and "
            f"{frame.index[second]}; {is_repeat.sum():,} lines in all repeat an earlier one. Keep "
            "one answer, or if they are different occasions, add the occasion to the person's or "
            "the item's name."
        )


def _take(cells: pd.Series, lines: np.ndarray) -> pd.Series:
    """Select the cells at these positions, with a gap for −1."""
    return cells.reset_index(drop=True).reindex(lines).reset_index(drop=True)


def _checked_keep(keep: Sequence[Hashable] | None, others: list[Hashable]) -> list[Hashable] | None:
    if keep is None:
        return None
    names: list[Any] = list(keep) if pd.api.types.is_list_like(keep) else [keep]
    require_columns(names, others, "Beside person, item and response, keep names")
    return names


def _person_columns(
    frame: pd.DataFrame,
    keep: list[Hashable] | None,
    others: list[Hashable],
    rows: np.ndarray,
    persons: list[Hashable],
) -> dict[Hashable, pd.Series]:
    """Reduce each column to one value for each person. ``rows`` has each line's person."""
    found, varying = {}, []
    for name in others if keep is None else keep:
        cells = frame[name]
        codes = pd.factorize(cells.astype(str).where(cells.notna()))[0]
        (filled,) = np.nonzero(codes >= 0)
        lines = np.full(len(persons), -1)
        lines[rows[filled]] = filled
        if not len(differing := filled[codes[filled] != codes[lines[rows[filled]]]]):
            found[name] = _take(cells, lines)
        elif keep is None:
            varying.append(name)
        else:
            row = rows[differing[0]]
            first, second = cells.iloc[[differing[0], lines[row]]].tolist()
            raise DataError(
                f"Person {persons[row]!r} has both {first!r} and {second!r} in column {name!r}, "
                "which must have one value for each person. Correct it, or do not keep it."
            )
    if varying:
        warn(
            f"These columns vary within a person, and are left out: {listing(varying)}. To "
            "choose the columns yourself, list those that describe a person in keep.",
            DataWarning,
        )
    return found
