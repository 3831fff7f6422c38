"""From the ``data`` config group to a table."""

import inspect
from dataclasses import dataclass
from typing import Any

import pandas as pd
from hydra.utils import instantiate

from mixfa.data import read_table
from mixfa.data.encoding import require_columns
from mixfa.data.simulated import BinaryICASimulation, GrassmannSimulation
from mixfa.errors import DataError, listing

_KEYS = ["path", "source", "columns", "types", "segment", "read"]


@dataclass(frozen=True)
class RunData:
    table: pd.DataFrame
    types: Any
    segment: Any
    truth: BinaryICASimulation | GrassmannSimulation | None


def load_data(config: dict[str, Any]) -> RunData:
    options = list(inspect.signature(read_table).parameters)[1:]
    for group, given, known in (("data", config, _KEYS), ("data.read", config["read"], options)):
        if unknown := [key for key in given if key not in known]:
            raise DataError(f"{group} has no key {listing(unknown)}. It takes {listing(known)}.")
    if config["path"] is None:
        source = instantiate(config["source"], _convert_="all")
    else:
        try:
            source = read_table(str(config["path"]), **config["read"])
        except DataError as error:
            raise DataError(str(error).replace("the option ", "data.read.")) from None
    truth = source if isinstance(source, BinaryICASimulation | GrassmannSimulation) else None
    table = source if truth is None else truth.table

    # A file's headings are text, and Hydra reads 2019 as a number.
    types, segment = config["types"], config["segment"]
    if isinstance(types, dict):
        types = {str(name): kind for name, kind in types.items()}
    if config["columns"] is not None:
        listed = config["columns"] if isinstance(config["columns"], list) else [config["columns"]]
        columns = [str(name) for name in listed]
        if isinstance(segment, str) and segment not in columns:
            columns.append(segment)
        require_columns(columns, list(table.columns), "data.columns names")
        if isinstance(types, dict):
            types = {
                name: kind for name, kind in types.items() if name in columns or name not in table
            }
        table = table[columns]
    return RunData(table, types, segment, truth)
