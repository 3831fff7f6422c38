"""SPSS and Stata files, with their value labels and missing codes."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from mixfa.data.descriptions import described, descriptions_of
from mixfa.data.io.formats import Options, Source
from mixfa.errors import DataError


def labelled_format(raw: bytes) -> str | None:
    """Name the format, as pyreadstat does, that a file's leading bytes show. None if no other."""
    if raw.startswith((b"$FL2", b"$FL3")):
        return "sav"
    is_old_stata = len(raw) > 4 and 104 <= raw[0] <= 115 and raw[1] in (1, 2) and raw[2] == 1
    return "dta" if is_old_stata or raw.startswith(b"<stata_dta>") else None


def read_labelled(path: Path, kind: str, options: Options) -> Source:
    """Read an SPSS (``kind="sav"``) or Stata (``kind="dta"``) file.

    Columns with value labels become categorical. User-missing and extended missing codes become
    missing values.
    """
    import pyreadstat

    try:
        table, metadata = getattr(pyreadstat, f"read_{kind}")(str(path), encoding=options.encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        raise DataError(
            f"Cannot read the file ({error}). If its text is the cause, set the option encoding."
        ) from None
    codes, columns = {}, {}
    for name, cells in table.items():
        labels = {
            code: label
            for code, label in metadata.variable_value_labels.get(name, {}).items()
            if code == code  # not NaN
        }
        if not pd.api.types.is_numeric_dtype(cells) and pd.api.types.infer_dtype(cells) == "string":
            cells = cells.mask(cells == "")
        cells = cells.mask(cells.isin(_as_codes(options.missing or ())))
        observed, measure = set(cells.dropna()), metadata.variable_measure.get(name)
        if (
            labels
            and observed
            and (
                observed <= set(labels)
                or (measure == "nominal" and len(observed - set(labels)) <= 2)
            )
        ):
            missing_ranges = metadata.missing_ranges.get(name, [])
            # Keep an unused code only if it lies between observed ones. Codes outside that range
            # mostly stand for kinds of non-response.
            interior = {
                code
                for code in labels
                if type(code) is type(min(observed)) and min(observed) < code < max(observed)
            }
            interior = {
                code
                for code in interior
                if not any(bounds["lo"] <= code <= bounds["hi"] for bounds in missing_ranges)
            }
            codes[name] = _distinct_labels(
                {code: labels.get(code) for code in sorted(observed | interior)}
            )
            ordered = measure == "ordinal" or len(codes[name]) == 2
            cells = cells.map(codes[name]).astype(
                pd.CategoricalDtype(list(codes[name].values()), ordered)
            )
        elif (
            pd.api.types.is_float_dtype(cells)
            and observed
            and all(x.is_integer() and abs(x) < 2**53 for x in observed)
        ):
            cells = cells.astype("Int64" if cells.hasnans else "int64")
        columns[name] = cells
    descriptions = {name: text for name, text in metadata.column_names_to_labels.items() if text}
    return Source(described(pd.DataFrame(columns), descriptions), codes=codes)


def _as_codes(texts: Any) -> list[Any]:
    """List the missing-value markers both as strings and, where possible, as numbers."""
    return [*texts, *pd.to_numeric(pd.Series(list(texts), dtype=object), errors="coerce").dropna()]


def _distinct_labels(labels: dict[Any, str | None]) -> dict[Any, str]:
    """Make labels unique: append the code to a repeated label, and use it for an absent one."""
    counts, names = Counter(labels.values()), {}
    for code, label in labels.items():
        shown = f"{code:g}" if isinstance(code, float) else str(code)
        names[code] = shown if not label else label if counts[label] == 1 else f"{label} ({shown})"
    return names


def write_labelled(frame: pd.DataFrame, path: Path, kind: str, source: Source | None) -> None:
    """Write an SPSS or Stata file. Categorical columns keep the source's codes, if possible."""
    import pyreadstat

    columns, labels, measures = {}, {}, {}
    for name, cells in frame.rename(columns=str).items():
        if isinstance(cells.dtype, pd.CategoricalDtype):
            source_labels = source.codes.get(name, {}) if source else {}
            can_reuse = set(cells.cat.categories) <= set(source_labels.values()) and not any(
                isinstance(c, str) for c in source_labels
            )
            value_labels = source_labels if can_reuse else dict(enumerate(cells.cat.categories, 1))
            labels[name] = {
                int(code) if code == int(code) else code: str(label)
                for code, label in value_labels.items()
            }
            measures[name] = "ordinal" if cells.cat.ordered else "nominal"
            cells = cells.astype(object).map({label: code for code, label in value_labels.items()})
            columns[name] = cells.astype(float)
        elif pd.api.types.is_numeric_dtype(cells):
            columns[name] = cells.astype(float)
        else:
            columns[name] = (
                cells if cells.dtype.kind == "M" else cells.astype(object).where(cells.notna(), "")
            )
    metadata: dict[str, Any] = {"variable_value_labels": labels}
    if kind == "sav":
        metadata["variable_measure"] = measures
    if descriptions := descriptions_of(source.table if source else frame):
        metadata["column_labels"] = {
            name: text for name, text in descriptions.items() if name in columns
        }
    try:
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), str(path), **metadata)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise DataError(
            f"The table does not fit a .{kind} file ({error}). Write .csv, .xlsx or .parquet."
        ) from None
