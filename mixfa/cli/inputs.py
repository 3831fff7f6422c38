"""Loading the table that the ``data`` config group describes."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixfa.cli.arguments import as_names
from mixfa.cli.hydra_versions import instantiate
from mixfa.cli.matrices import MATRIX_KEYS, load_covariance
from mixfa.cli.responses import long_arguments, wide_table
from mixfa.cli.views import ViewFile, is_annotated, read_study
from mixfa.data import read_table
from mixfa.data.datasets.simulated import Simulation
from mixfa.data.frames import as_frame, row_weights
from mixfa.data.io.formats import Options
from mixfa.data.io.reading import read_source
from mixfa.data.joined import JoinedTable
from mixfa.data.schema.columns import CONTINUOUS, checked_numbers
from mixfa.data.schema.encoding import require_columns
from mixfa.data.schema.matrices import refuse_matrix
from mixfa.data.schema.patterns import by_column
from mixfa.data.schema.ratings import side_by_row, spread_tags
from mixfa.errors import DataError, listing

_CONSTRAINTS = {"bounds": None, "relations": True, "skips": None}  # with their defaults
_KEYS = ["path", "source", "columns", "types", "segment", "weights", "long", "stream", "read"]
_KEYS += ["layer", *_CONSTRAINTS]
_VIEW_KEYS = ["id", "transposed", "obs"]
_READ_KEYS = list(inspect.signature(read_table).parameters)[1:]
_SHOWN_STREAMED_ROWS = 5000
_LONG_FORM = ["row", "column", "value"]
_RATING_KEYS = [*_LONG_FORM, "side", "side_path", "tags"]


@dataclass(frozen=True)
class RunData:
    """A run's table, and everything else that the ``data`` group says about it."""

    table: Any  # a DataFrame, or for data=covariance a `Covariance`
    types: Any
    constraints: dict[str, Any]  # bounds, relations and skips, if they are not the defaults
    segment: Any
    truth: Simulation | None
    long_form: dict[str, str]  # for ratings, the names of the row, column and value
    side: pd.DataFrame | None
    sample_weight: np.ndarray | None
    streamed: str | None  # the path of streamed Parquet; ``table`` then has only its first rows
    n_rows: int
    obs: pd.DataFrame | None = None  # the covariates of all the rows, which are not modelled
    sparse: JoinedTable | None = None  # a long sparse table, of which ``table`` has the first rows


def load_data(
    config: dict[str, Any], groups: Any = None, covariates: Any = None, cluster: Any = None
) -> RunData:
    """Read or simulate the table, and select its columns.

    ``groups``, ``covariates`` and ``cluster`` are the model's arguments of those names. Their
    columns are kept even if ``data.columns`` does not list them.
    """
    keys = _KEYS + _RATING_KEYS if "row" in config else _KEYS
    keys = keys + MATRIX_KEYS if "n_rows" in config else keys
    _check_keys("data", config, keys + _VIEW_KEYS if "transposed" in config else keys)
    _check_keys("data.read", config["read"], _READ_KEYS)
    if "n_rows" in config:
        matrix, types = load_covariance(config), _with_text_keys(config["types"])
        return RunData(matrix, types, {}, None, None, {}, None, None, None, matrix.n_rows)
    stream, long = None, config.get("long")  # an old checkpoint lacks the key
    if long is not None and (config["stream"] or "row" in config):
        raise DataError("data.long is for a table in memory. Drop it, or data.stream or ratings.")
    obs = sparse = None
    if "transposed" in config or is_annotated(config["path"]):
        study, obs = _read_study(config)
        sparse = study if study.is_read_in_parts else None
        source = as_frame((study[: study.part_rows] if sparse else study).frame())
    elif config.get("layer") is not None:
        raise DataError("data.layer is for an .h5ad or .h5mu file. Drop it.")
    elif config["stream"]:
        from mixfa.data.io.streaming import ParquetRows

        if config["path"] is None:
            raise DataError("data.stream reads Parquet. Set data.path to a file or a folder.")
        stream = ParquetRows(str(config["path"]))
        source = pd.concat(stream.frames(slice(0, _SHOWN_STREAMED_ROWS)))
    elif config["path"] is None:
        source = instantiate(config["source"])
    else:
        source = _read(config["path"], config)
    truth = source if isinstance(source, Simulation) else None
    table = source if truth is None else truth.table
    if long is not None:
        table = wide_table(table, **long_arguments(long))
    refuse_matrix(table)  # before data.columns cuts off its row names

    types, segment = _with_text_keys(config["types"]), config["segment"]
    constraints = {
        key: _with_text_keys(config[key])
        for key, default in _CONSTRAINTS.items()
        if config.get(key, default) != default
    }
    sample_weight = None
    if config["weights"] is not None:
        name = str(config["weights"])
        require_columns([name], list(table.columns), "data.weights names")
        sample_weight = row_weights(checked_numbers(table[name], "positive"), table)
        if config["columns"] is None or name in as_names(config["columns"]):
            ignored = {name: "ignore"}
            types = types | ignored if isinstance(types, dict) else types or ignored
    if config["columns"] is not None:
        columns = as_names(config["columns"])
        if isinstance(segment, str) and segment not in columns:
            columns.append(segment)
        for label in (groups, cluster):
            if label is not None and str(label) not in columns:
                columns.append(str(label))
        if covariates is not None:
            given = by_column(dict.fromkeys(as_names(covariates)), table.columns)
            columns += [str(name) for name in given if name in table and name not in columns]
        require_columns(columns, list(table.columns), "data.columns names")
        if isinstance(types, dict):
            named = by_column(types, table.columns).items()
            types = {name: kind for name, kind in named if name in columns or name not in table}
        table = table[columns]
    long_form = {key: str(config[key]) for key in _LONG_FORM if key in config}
    side = _side_table(table, config) if long_form else None
    path, n_rows = (str(config["path"]), stream.n_rows) if stream else (None, len(sparse or table))
    settings = types, constraints, segment, truth, long_form, side, sample_weight
    return RunData(table, *settings, path, n_rows, obs, sparse)


def input_files(config: dict[str, Any]) -> list[Path]:
    """List the files that the ``data`` group names, so that no result is written over one."""
    paths = config["path"].values() if isinstance(config["path"], dict) else [config["path"]]
    named = [x.get("path") if isinstance(x, dict) else x for x in paths]
    named += [config.get("side_path"), config.get("obs")]
    return [Path(str(name)).expanduser() for name in named if name]


def _check_keys(group: str, given: dict[str, Any], known: list[str]) -> None:
    if unknown := [key for key in given if key not in known]:
        raise DataError(
            f"{group} has no key {listing(unknown)}. It takes {listing(known, len(known))}."
        )


def _read_study(config: dict[str, Any]) -> tuple[JoinedTable, pd.DataFrame | None]:
    """Read the files of ``data=views``, or an .h5ad or .h5mu file, and the samples' covariates."""
    if is_annotated(path := config["path"]):
        files: Path | dict[str, ViewFile] = Path(str(path)).expanduser()
    elif isinstance(path, dict) and path:
        files = {str(view): _view_file(f"data.path.{view}", x, config) for view, x in path.items()}
    else:
        raise DataError("data=views needs a file for each view: 'data.path={rna: rna.csv, ...}'.")
    transposed = as_names(config.get("transposed") or [])
    table, obs = read_study(files, transposed, _with_text_keys(config.get("layer")))
    table.check_linked()
    dense_only = ["columns", "weights"] if table.is_read_in_parts else []
    if unused := [key for key in ("long", "stream", *dense_only) if config.get(key)]:
        raise DataError(
            f"These files do not take data.{unused[0]}. Drop it. To leave columns out, give them "
            "the type 'ignore' in data.types."
        )
    if config.get("obs") is not None:
        obs = _view_file("data.obs", config["obs"], config).read()
        if obs.index.has_duplicates or not obs.index.isin(table.index).any():
            raise DataError(
                f"data.obs must have one row for each sample, such as {table.index[0]!r}, and its "
                f"ids are {listing(obs.index.tolist(), 3)}. Name their column in data.id."
            )
        obs = obs.reindex(table.index)
    return table, obs if obs is None else obs.set_axis(table.index)


def _view_file(group: str, entry: Any, config: dict[str, Any]) -> ViewFile:
    """Describe a file, given its path or a dict with that and its own options."""
    entry = entry if isinstance(entry, dict) else {"path": entry}
    _check_keys(group, entry, ["path", "id", *_READ_KEYS])
    if entry.get("path") is None:
        raise DataError(f"{group} names no file. Give it a path.")
    given = config["read"] | {"id": config["id"]} | entry
    path, name = Path(str(given.pop("path"))).expanduser(), given.pop("id")
    options = Options(**given, not_numeric=_labelled(config))
    return ViewFile(path, options, None if name is None else str(name))


def _labelled(config: dict[str, Any]) -> list[str]:
    types = config["types"] if isinstance(config["types"], dict) else {}
    return [str(name) for name, kind in types.items() if kind not in CONTINUOUS]


def _read(path: Any, config: dict[str, Any]) -> pd.DataFrame:
    """Read a file. Columns that are unused or typed as labels may have words among numbers."""
    kept = None if config["columns"] is None else as_names(config["columns"])
    if config.get("long") is not None:  # the items' cells are checked once they are columns
        kept = []
    options = Options(**config["read"], numeric=kept, not_numeric=_labelled(config))
    return read_source(str(path), options).table


def _with_text_keys(setting: Any) -> Any:
    """Convert nested keys to text. Column names are text, but Hydra reads 2019 as a number."""
    if not isinstance(setting, dict):
        return setting
    return {str(name): _with_text_keys(value) for name, value in setting.items()}


def _side_table(table: pd.DataFrame, config: dict[str, Any]) -> pd.DataFrame | None:
    """Build the side table of ratings, with one row for each value of ``data.row``, or None."""
    row, tags = str(config["row"]), config["tags"] or {}
    if config["side_path"] is not None:
        table = _read(config["side_path"], config)
    elif config["side"] is None and not tags:
        return None
    if config["side"] is not None or config["side_path"] is None:
        names = list(dict.fromkeys([row, *as_names(config["side"] or []), *tags]))
        require_columns(names, list(table.columns), "data.row, data.side and data.tags name")
        table = table[names]
    return spread_tags(side_by_row(table, row), tags)
