"""Checking the tensors that a user hands to the modules."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import row_weights
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.heads.summaries import column_moments

_MAX_FLOAT32_SIZE = 1e15
_MAX_ROUNDING = 0.01  # the spacing of a column's numbers, in its standard deviations


class Calibration(NamedTuple):
    """The rows from which a module learns the margins, in float64 and on the CPU."""

    values: Tensor
    sample_weight: Tensor
    is_kept: Tensor  # for each row that was given: whether its weight is positive


def checked_encoding(encoding: Any) -> TableEncoding:
    """Check that this is an encoding, and convert an estimator's subclass to a plain one."""
    if not isinstance(encoding, TableEncoding):
        raise DataError(
            f"encoding must be a TableEncoding, not a {type(encoding).__name__}. Make one with "
            "mixfa.nn.TableEncoding.learn(table)."
        )
    return TableEncoding(encoding.columns)


def check_values(values: Any, n_columns: int) -> None:
    """Check the type, shape and dtype. The cells are not read, as that would make a GPU wait."""
    if not isinstance(values, Tensor):
        raise DataError(
            f"values must be a tensor, not a {type(values).__name__}. Make it with "
            "encoding.encode(table)."
        )
    if values.shape[-1:] != (n_columns,):
        raise DataError(
            f"values has the shape {tuple(values.shape)}, and the encoding has {n_columns} "
            "modelled columns. Make it with encoding.encode(table)."
        )
    check_precision(values.dtype, "values")


def check_precision(dtype: torch.dtype, name: str) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise DataError(
            f"{name} is in {dtype}, which cannot hold a table's cells. Use float32 or float64; for "
            "half precision in the network, use torch.autocast or precision='bf16-mixed'."
        )


def calibration_rows(encoding: TableEncoding, values: Any, sample_weight: Any) -> Calibration:
    """Refuse rows that are not of this encoding, or that leave a column's margin unknown."""
    columns = encoding.modelled
    check_values(values, len(columns))
    if values.ndim != 2:
        raise DataError(f"values must have the shape (rows, columns), not {tuple(values.shape)}.")
    if isinstance(sample_weight, Tensor):
        sample_weight = sample_weight.numpy(force=True)
    weights = torch.from_numpy(row_weights(sample_weight, pd.DataFrame(index=range(len(values)))))
    is_kept = weights > 0
    rows = Calibration(values.detach().cpu().double()[is_kept], weights[is_kept], is_kept)

    counts = torch.tensor([len(column.levels) for column in columns])
    is_level = (rows.values >= 0) & (rows.values < counts) & (rows.values.frac() == 0)
    is_unknown = (counts > 0) & ~is_level & ~rows.values.isnan()
    if names := _named(columns, is_unknown.any(0)):
        raise DataError(
            f"In values, {names} holds numbers that are not the positions of its levels. Make "
            "values with encoding.encode(table), and do not scale it."
        )
    if names := _named(columns, rows.values.isinf().any(0)):
        raise DataError(
            f"In values, {names} has numbers that are infinite in {values.dtype}. Give the column "
            "larger units, or keep values in float64."
        )
    if names := _named(columns, rows.values.isnan().all(0)):
        raise DataError(
            f"In values, {names} has no cell, so its margin is unknown. Pass rows in which it has "
            "some, or set its type to 'ignore'."
        )
    return rows


def refuse_constants(encoding: TableEncoding, rows: Calibration) -> None:
    """Refuse a continuous column that is constant in the rows.

    Its fitted density would grow without limit, and any other value would then swamp the loss.
    """
    is_continuous = torch.tensor([c.kind in ("real", "positive") for c in encoding.modelled])
    if names := _named(encoding.modelled, is_continuous & ~varies(rows.values)):
        raise DataError(
            f"In values, {names} has only one value, so its spread is unknown. Pass rows in which "
            "it varies, use float64 if float32 has made it constant, or set its type to 'ignore'."
        )


def varies(values: Tensor) -> Tensor:
    """Whether each column of (rows, columns) has two different values."""
    return values.nan_to_num(torch.inf).amin(0) < values.nan_to_num(-torch.inf).amax(0)


def warn_of_rounding(encoding: TableEncoding, rows: Calibration, dtype: torch.dtype) -> None:
    """Warn of a column, such as a timestamp, whose spread this dtype blurs."""
    is_blurred = _is_blurred(*column_moments(rows.values, rows.sample_weight), dtype)
    is_blurred &= torch.tensor([not column.levels for column in encoding.modelled])
    if names := _named(encoding.modelled, is_blurred & varies(rows.values)):
        warn(
            f"The values of {names} are so large beside their spread that {dtype} blurs them. "
            "Subtract a constant from the column, or use float64.",
            DataWarning,
        )


def _is_blurred(mean: Tensor, deviation: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.finfo(dtype).eps * mean.abs() > _MAX_ROUNDING * deviation


def fits_float32(values: Tensor, sample_weight: Tensor) -> bool:
    """Whether float32 holds the spread of each of (rows, columns), and the squares of its cells."""
    mean, deviation = column_moments(values, sample_weight)
    is_extreme = (deviation < 1 / _MAX_FLOAT32_SIZE) | (values.abs() > _MAX_FLOAT32_SIZE).any(0)
    return not ((_is_blurred(mean, deviation, torch.float32) | is_extreme) & varies(values)).any()


def _named(columns: list[Column], is_named: Tensor) -> str:
    names = [column.name for column, flag in zip(columns, is_named.tolist(), strict=True) if flag]
    return f"column {listing(names)}" if names else ""
