"""Warnings about columns whose cells or inferred types are probably not what the user meant."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.nonresponse import is_nonresponse
from mixfa.data.schema.columns import CONTINUOUS, SAS_ZERO, Column, as_floats, checked_numbers
from mixfa.data.schema.inference import TICK_OR_BLANK
from mixfa.data.schema.missing_codes import suspected_codes
from mixfa.data.schema.scales import MAX_SCALE_POINTS, scale_order
from mixfa.data.spelling import plain_spelling
from mixfa.errors import DataWarning, joined, listing, warn

_MIN_SHARING_COLUMNS = 3
_MAX_EXAMPLE_COLUMNS = 3
_RESIDUE_GAP = 1e9  # the ratio of the smallest true value to a zero's rounding error


def set_aside_notice(columns: Iterable[Column]) -> str:
    """List the columns that were set aside automatically, grouped by reason."""
    by_reason = defaultdict(list)
    for column in columns:
        if column.reason:
            by_reason[column.reason].append(column.name)
    return "; ".join(f"{listing(names)} ({reason})" for reason, names in by_reason.items())


def warn_of_set_aside(columns: Collection[Column]) -> None:
    """Name the columns that were set aside, with the way to bring them back if there is one."""
    reasons = {column.reason for column in columns}
    advice = ""
    if reasons - {"", "constant", "empty", TICK_OR_BLANK}:
        advice += " To model a column that varies, give its type."
    if TICK_OR_BLANK in reasons:
        advice += " If a blank means 'not ticked', give the column the type 'binary'."
    if notice := set_aside_notice(columns):
        warn(f"Set aside: {notice}.{advice}", DataWarning)


def warn_of_doubts(
    columns: Collection[Column], frame: pd.DataFrame, types: Mapping[Hashable, Any]
) -> None:
    """Warn about the modelled columns whose cells or inferred types look like a mistake."""
    inferred = [column for column in columns if column.name not in types]
    if ticks := [column.name for column in inferred if column.is_tick_box]:
        warn(
            f"A blank was read as 'not ticked', and not as missing, in {listing(ticks)}. Give "
            "such a column the type 'binary' to confirm, or 'ignore' to leave it out.",
            DataWarning,
        )
    if alike := {c.name: levels for c in inferred if (levels := _look_alikes(c.levels))}:
        first, *rest = alike
        remark = f" The same holds for {listing(rest)}." if rest else ""
        warn(
            f"Column {first!r} has levels that look alike and are kept apart: "
            f"{listing(alike[first])}. Make them the same, or give the column's type to "
            f"confirm.{remark}",
            DataWarning,
        )
    _warn_of_unknown_scales(inferred)
    # A missing-value code does no harm as a categorical level, or if the user listed it as a level.
    unconfirmed = [
        column
        for column in columns
        if column.name not in types
        or (column.kind != "categorical" and not pd.api.types.is_list_like(types[column.name]))
    ]
    _warn_of_missing_codes(unconfirmed, frame)
    _warn_of_false_zeros(columns, frame)


def _with_cells(
    columns: Iterable[Column], frame: pd.DataFrame
) -> Iterator[tuple[Column, pd.Series]]:
    """Pair each column with its cells, which is quicker than selecting them by name."""
    by_name = {column.name: column for column in columns}
    return ((by_name[name], cells) for name, cells in frame.items() if name in by_name)


def _look_alikes(levels: tuple) -> list:
    """List the levels that differ only in case, spacing, a final full stop or Unicode form."""
    spellings = defaultdict(list)
    for level in levels:
        plain = plain_spelling(str(level)).casefold()
        spellings["".join(plain.split()).rstrip(".")].append(level)
    return [level for alike in spellings.values() if len(alike) > 1 for level in alike]


def _answers(column: Column) -> list:
    """List a column's levels, except non-responses such as "Refused"."""
    return [level for level in column.levels if not is_nonresponse(level)]


def _warn_of_unknown_scales(columns: list[Column]) -> None:
    """Warn if several categorical columns share labels whose order is not recognised.

    Such columns are usually the items of one rating scale. The exceptions are single letters, such
    as nucleotides, and "Yes" with several kinds of "No".
    """
    sharing: dict[frozenset, list[Hashable]] = defaultdict(list)
    for column in (c for c in columns if c.kind == "categorical"):
        answers = _answers(column)
        are_text = all(isinstance(answer, str) for answer in answers)
        are_words = are_text and len("".join(answers)) > 2 * len(answers)
        is_yes_no = {"yes", "no"} <= {str(answer).casefold() for answer in answers}
        could_be_scale = 3 <= len(answers) <= MAX_SCALE_POINTS and are_words and not is_yes_no
        if could_be_scale and not scale_order(answers):
            sharing[frozenset(answers)].append(column.name)
    fullest: dict[Any, frozenset] = {}  # for each label, the largest set that has it
    for labels in sorted(sharing, key=len, reverse=True):
        whole = fullest.get(min(labels), frozenset())
        if labels < whole:  # an item on which nobody chose some answer
            sharing[whole] += sharing.pop(labels)
        else:
            fullest = dict.fromkeys(labels, labels) | fullest
    for labels, names in sharing.items():
        if len(names) >= _MIN_SHARING_COLUMNS:
            warn(
                f"Columns {listing(names)} share the labels "
                f"{listing(sorted(labels), MAX_SCALE_POINTS)}, whose order is unknown, so they "
                "are modelled as unordered. If they are a scale, list the labels in order in "
                "types, where a key such as 'q*' serves many columns. If not, give them the type "
                "'categorical'.",
                DataWarning,
            )


def _missing_codes(column: Column, cells: pd.Series, n_counts: int) -> dict[Any, int]:
    """Count the cells of each value that probably means missing."""
    if column.kind in CONTINUOUS or (column.kind == "ordinal" and column.is_numeric):
        numbers = checked_numbers(cells, "real")
        may_be_count = column.kind in ("count", "ordinal")
        found = suspected_codes(numbers[~np.isnan(numbers)], n_counts if may_be_count else 1)
        return {int(code) if code.is_integer() else code: count for code, count in found.items()}
    answers = _answers(column)
    if len(answers) == len(column.levels):
        return {}
    # Among unordered answers, "Refused" is just another category. It harms only an ordered scale.
    are_numbers = all(str(answer).isdigit() for answer in answers)
    if column.kind != "ordinal" and (len(answers) < 3 or not (are_numbers or scale_order(answers))):
        return {}
    counts = {x: int((cells == x).sum()) for x in column.levels if x not in answers}
    return {level: count for level, count in counts.items() if count}


def _warn_of_missing_codes(columns: list[Column], frame: pd.DataFrame) -> None:
    n_counts = sum(column.kind == "count" for column in columns)
    pairs = _with_cells(columns, frame)
    found = {c.name: codes for c, cells in pairs if (codes := _missing_codes(c, cells, n_counts))}
    if not found:
        return
    notices = [
        f"{', '.join(f'{count:,} × {code!r}' for code, count in codes.items())} in {name!r}"
        for name, codes in found.items()
    ]
    example = {name: list(found[name]) for name in list(found)[:_MAX_EXAMPLE_COLUMNS]}
    rest = list(found)[_MAX_EXAMPLE_COLUMNS:]
    remark = f" Add the other columns to that: {listing(rest, 30)}." if rest else ""
    warn(
        f"These look like codes for a missing answer, but are modelled as values: "
        f"{joined(notices)}. To make them gaps, read the file with the option missing, as in "
        f"missing={example}; in a DataFrame, use table.mask(table.isin({example})).{remark}",
        DataWarning,
    )


def _warn_of_false_zeros(columns: Collection[Column], frame: pd.DataFrame) -> None:
    """Warn of zeros stored as tiny numbers, which are extreme outliers on a log scale."""
    from_sas, residues = [], []
    for column, series in _with_cells(columns, frame):
        if column.kind in CONTINUOUS and pd.api.types.is_float_dtype(column.dtype):
            cells = as_floats(series)
            if (cells == SAS_ZERO).any():
                from_sas.append(column.name)
            elif column.kind == "positive" and (positive := np.sort(cells[cells > 0])).size:
                (jumps,) = np.nonzero(positive[1:] / _RESIDUE_GAP > positive[:-1])
                if len(jumps) == 1 and positive[jumps[0]] < 1e-12 < positive[jumps[0] + 1]:
                    residues.append(f"{positive[jumps[0]]:.2g} in {column.name!r}")
    if from_sas:
        warn(
            f"Read as 0: {SAS_ZERO:.2g} in {listing(from_sas)}, which is how pandas.read_sas "
            "gives the zeros of an .xpt file. mixfa.read_table reads such files exactly.",
            DataWarning,
        )
    if residues:
        warn(
            f"These look like zeros with a rounding error, and would distort a log scale: "
            f"{joined(residues)}. If they are zeros, round the column.",
            DataWarning,
        )
