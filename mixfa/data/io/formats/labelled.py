"""SPSS and Stata files, with their value labels and missing codes."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from mixfa.data.io.formats import Options, Source
from mixfa.errors import DataError


def read_labelled(path: Path, kind: str, options: Options) -> Source:
    """``kind`` is "sav" or "dta". User-missing and extended missing codes become gaps."""
    import pyreadstat

    try:
        table, about = getattr(pyreadstat, f"read_{kind}")(str(path), encoding=options.encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        raise DataError(
            f"Cannot read the file ({error}). If its text is the cause, set the option encoding."
        ) from None
    codes, columns = {}, {}
    for name, cells in table.items():
        labels = {
            code: label
            for code, label in about.variable_value_labels.get(name, {}).items()
            if code == code
        }
        if not pd.api.types.is_numeric_dtype(cells) and pd.api.types.infer_dtype(cells) == "string":
            cells = cells.mask(cells == "")
        cells = cells.mask(cells.isin(_as_codes(options.missing or ())))
        seen, measure = set(cells.dropna()), about.variable_measure.get(name)
        if (
            labels
            and seen
            and (seen <= set(labels) or (measure == "nominal" and len(seen - set(labels)) <= 2))
        ):
            gaps = about.missing_ranges.get(name, [])
            # Labels that no row has are kept only between those in use: the rest are mostly for
            # gaps.
            inner = {
                code
                for code in labels
                if type(code) is type(min(seen)) and min(seen) < code < max(seen)
            }
            inner = {
                code for code in inner if not any(gap["lo"] <= code <= gap["hi"] for gap in gaps)
            }
            codes[name] = _distinct_labels(
                {code: labels.get(code) for code in sorted(seen | inner)}
            )
            ordered = measure == "ordinal" or len(codes[name]) == 2
            cells = cells.map(codes[name]).astype(
                pd.CategoricalDtype(list(codes[name].values()), ordered)
            )
        elif (
            pd.api.types.is_float_dtype(cells)
            and seen
            and all(x.is_integer() and abs(x) < 2**53 for x in seen)
        ):
            cells = cells.astype("Int64" if cells.hasnans else "int64")
        columns[name] = cells
    descriptions = {name: text for name, text in about.column_names_to_labels.items() if text}
    return Source(pd.DataFrame(columns), codes=codes, descriptions=descriptions)


def _as_codes(texts: Any) -> list[Any]:
    return [*texts, *pd.to_numeric(pd.Series(list(texts), dtype=object), errors="coerce").dropna()]


def _distinct_labels(labels: dict[Any, str | None]) -> dict[Any, str]:
    counts, names = Counter(labels.values()), {}
    for code, label in labels.items():
        shown = f"{code:g}" if isinstance(code, float) else str(code)
        names[code] = shown if not label else label if counts[label] == 1 else f"{label} ({shown})"
    return names


def write_labelled(frame: pd.DataFrame, path: Path, kind: str, source: Source | None) -> None:
    """Categorical columns become labelled codes: the source's own, if it had them."""
    import pyreadstat

    columns, labels, measures = {}, {}, {}
    for name, cells in frame.rename(columns=str).items():
        if isinstance(cells.dtype, pd.CategoricalDtype):
            known = source.codes.get(name, {}) if source else {}
            usable = set(cells.cat.categories) <= set(known.values()) and not any(
                isinstance(c, str) for c in known
            )
            own = known if usable else dict(enumerate(cells.cat.categories, 1))
            labels[name] = {
                int(code) if code == int(code) else code: str(label) for code, label in own.items()
            }
            measures[name] = "ordinal" if cells.cat.ordered else "nominal"
            cells = cells.astype(object).map({label: code for code, label in own.items()})
            columns[name] = cells.astype(float)
        elif pd.api.types.is_numeric_dtype(cells):
            columns[name] = cells.astype(float)
        else:
            columns[name] = (
                cells if cells.dtype.kind == "M" else cells.astype(object).where(cells.notna(), "")
            )
    about: dict[str, Any] = {"variable_value_labels": labels}
    about |= {"variable_measure": measures} if kind == "sav" else {}
    if source and source.descriptions:
        about["column_labels"] = {
            name: text for name, text in source.descriptions.items() if name in columns
        }
    try:
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), str(path), **about)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise DataError(
            f"The table does not fit a .{kind} file ({error}). Write .csv, .xlsx or .parquet."
        ) from None
