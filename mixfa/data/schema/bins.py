"""Summarising a column's marginal distribution over its levels or over bins."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.schema.columns import Column
from mixfa.errors import DataError

_N_BINS = 12


def describe_margins(columns: Sequence[Column], values: np.ndarray) -> list[dict[str, list[float]]]:
    """Compute each column's bin edges and the proportion of its observed cells in each bin.

    ``values`` has shape (rows, columns). A discrete column has one bin per level, and no edges.
    """
    margins = []
    for column, cells in zip(columns, values.T, strict=True):
        cells = cells[~np.isnan(cells)]
        edges = np.empty(0) if column.levels else _round_edges(cells, column.kind)
        codes = cells.astype(int) if column.levels else np.searchsorted(edges, cells)
        counts = np.bincount(codes, minlength=len(column.levels) or len(edges) + 1)
        proportions = counts / max(1, len(cells))
        # "shares" is the key in saved model files.
        margins.append({"edges": edges.tolist(), "shares": proportions.tolist()})
    return margins


def _round_edges(cells: np.ndarray, kind: str) -> np.ndarray:
    """Choose round bin edges that span the 2nd to the 98th percentile.

    They are geometrically spaced for positive data with a long right tail. Otherwise they are
    evenly spaced, by 1, 2 or 5 times a power of ten.
    """
    low, median, high = np.quantile(cells, [0.02, 0.5, 0.98]) if len(cells) else (0, 0, 0)
    if low > 0 and high - median > 4 * (median - low):
        edges = np.array([float(f"{edge:.2g}") for edge in np.geomspace(low, high, _N_BINS - 1)])
    else:
        min_width = ((high - low) or np.ptp(cells if len(cells) else [0]) or 1) / _N_BINS
        power = int(np.floor(np.log10(min_width)))
        step = next(size for size in (1, 2, 5, 10) if size * 10.0**power >= min_width)
        first, last = np.ceil(low / step / 10.0**power), high / step / 10.0**power
        multiples = step * np.arange(first, last + 1)
        edges = np.array([float(f"{multiple:.0f}e{power}") for multiple in multiples])
    return np.unique(np.floor(edges) if kind == "count" else edges)


def checked_edges(column: Column, bins: Any) -> list[float]:
    """Validate the user's ``bins``, and return them as a list, which is empty for None."""
    if bins is None:
        return []
    if column.levels:
        raise DataError(f"Column {column.name!r} has levels, so it takes no bins. Leave them out.")
    edges = pd.to_numeric(np.atleast_1d(bins).ravel(), errors="coerce").astype(float)
    if not (len(edges) and np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise DataError(f"bins must be finite numbers in increasing order, not {bins!r}.")
    return edges.tolist()


def bin_labels(column: Column, edges: Sequence[float]) -> pd.Index:
    """Label the bins by the column's levels, or by right-closed intervals between ``edges``."""
    if column.levels:
        return pd.Index(column.levels, tupleize_cols=False)
    return pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf])
