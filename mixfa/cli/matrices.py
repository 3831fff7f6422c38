"""Reading the matrix that ``data=covariance`` describes."""

import re
from typing import Any

import pandas as pd

from mixfa.cli.arguments import as_names
from mixfa.data.covariance import Covariance
from mixfa.data.io.formats import Options
from mixfa.data.io.reading import read_source, read_text
from mixfa.errors import DataError, listing

MATRIX_KEYS = ["n_rows", "names", "means", "deviations", "ddof"]
# The labels of the further lines or columns that a published matrix often has.
_SUMMARIES = {
    "means": re.compile(r"m|means?"),
    "deviations": re.compile(r"sds?|std|stddev|stdev|(std|standard)?deviations?"),
}


def load_covariance(config: dict[str, Any]) -> Covariance:
    """Read one matrix, or one for each group if ``data.path`` maps the groups to their files."""
    given = {key: config[key] for key in MATRIX_KEYS}
    for_rows = ("columns", "segment", "weights", "stream", "bounds", "skips", "source")
    if unused := [key for key in for_rows if config[key]]:
        raise DataError(
            f"data=covariance does not take {listing(unused)}. To leave a variable out, give it "
            "the type 'ignore' in data.types."
        )
    if given["names"] is not None:
        given["names"] = as_names(given["names"])
    if not isinstance(paths := config["path"], dict):
        return Covariance(**_merged(given, _read(paths, config)))
    files = {group: _read(path, config) for group, path in paths.items()}
    keys = {key for found in files.values() for key in found}
    by_group = {key: {group: found.get(key) for group, found in files.items()} for key in keys}
    return Covariance(**_merged(given, by_group))


def _merged(given: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    if twice := [key for key in found if given.get(key) is not None]:
        raise DataError(f"The file has the {twice[0]} too. Drop data.{twice[0]}.")
    return given | found


def _read(path: Any, config: dict[str, Any]) -> dict[str, Any]:
    """Read a file's matrix, and any means and deviations, as arguments of `Covariance`."""
    options = Options(**config["read"], not_numeric=["*"])  # `Covariance` reads stars and dashes
    if config["names"] is not None:
        return {"matrix": read_text(str(path), options)}
    table = read_source(str(path), options).table
    if not pd.api.types.is_numeric_dtype(table.iloc[:, 0]) and _has_labels(table):
        table = table.iloc[:, 1:].set_axis([str(label).strip() for label in table.iloc[:, 0]])
        table = table.loc[:, table.notna().any() | table.columns.isin(table.index)]
    found: dict[str, Any] = {}
    for key, pattern in _SUMMARIES.items():
        for axis in (0, 1):
            labels, others = table.axes[axis], table.axes[1 - axis]
            for label in labels.difference(others, sort=False) if len(table) else ():
                if pattern.fullmatch(re.sub(r"\W|_", "", str(label).lower())):
                    found[key], table = table.xs(label, axis), table.drop(label, axis=axis)
    return found | {"matrix": table}


def _has_labels(table: pd.DataFrame) -> bool:
    """Whether the first column names the variables, and does not hold the first one's entries."""
    return bool(table.iloc[:, 0].astype(str).str.contains(r"[^\W\d_]").any())
