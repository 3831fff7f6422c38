"""The ``given`` argument of ``sample``: the cells that synthetic rows are conditioned on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.constraints.supports import check_bounds
from mixfa.data.constraints.table import Constraints
from mixfa.data.frames import as_frame
from mixfa.data.headers import with_names
from mixfa.data.schema.conditional import given_cells
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError, listing


def encode_given(
    given: Any, n_samples: int, encoding: TableEncoding, bounds: Any, constraints: Constraints
) -> tuple[Tensor, pd.Index | None]:
    """Encode the conditions, and repeat each ``n_samples`` times.

    Returns the (rows, modelled columns) tensor to complete, with NaN in the cells to draw, and the
    index for the result, which is None unless ``given`` is a table.
    """
    is_one_row = isinstance(given, Mapping | pd.Series)
    if is_one_row and (several := [k for k, v in given.items() if pd.api.types.is_list_like(v)]):
        raise DataError(
            f"given has several values for {listing(several)}. Give one value for each column, or "
            "a DataFrame with one row for each condition."
        )
    frame = pd.DataFrame({k: [v] for k, v in given.items()}, [0]) if is_one_row else as_frame(given)
    frame = with_names(frame, encoding.names)
    if not len(frame):
        raise DataError("given has no rows. Pass one or more, or leave it out.")
    require_columns(list(frame.columns), encoding.names, "given names")
    if ignored := [name for name in frame.columns if name not in constraints.columns]:
        raise DataError(f"given names {listing(ignored)}, which the model ignores. Leave it out.")

    values = np.full((len(frame), len(constraints.columns)), np.nan)
    cells = constraints.by_name(values)
    for name, series in frame.items():
        column = constraints.columns[name]
        cells[name][:] = given_cells(column, series)
        if pd.api.types.is_integer_dtype(column.dtype) and (cells[name] % 1 > 0).any():
            raise DataError(f"given has a fraction in column {name!r}, of whole numbers. Round it.")
    check_bounds(bounds, encoding, values, frame.index)
    for relation in constraints.enforced:
        if (is_broken := relation.is_broken(constraints.columns, cells)).any():
            raise DataError(
                f"Row {frame.index[is_broken.argmax()]} of given contradicts the relation that "
                f"{relation.describe(constraints.columns)}. Change it, or give fewer columns."
            )
    index = None if is_one_row else frame.index.repeat(n_samples)
    return torch.from_numpy(values.repeat(n_samples, 0)), index
