"""Showing a column's distribution as a short table: over its levels, or over intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.schema.columns import Column
from mixfa.errors import DataError

_BINS = 12


def describe_margins(columns: Sequence[Column], values: np.ndarray) -> list[dict[str, list[float]]]:
    """Each column's bin edges (none if it has levels), and the share of its cells in each bin."""
    margins = []
    for column, cells in zip(columns, values.T, strict=True):
        cells = cells[~np.isnan(cells)]
        edges = np.empty(0) if column.levels else _round_edges(cells, column.kind)
        codes = cells.astype(int) if column.levels else np.searchsorted(edges, cells)
        counts = np.bincount(codes, minlength=len(column.levels) or len(edges) + 1)
        margins.append({"edges": edges.tolist(), "shares": (counts / max(1, len(cells))).tolist()})
    return margins


def _round_edges(cells: np.ndarray, kind: str) -> np.ndarray:
    """Even steps, or even ratios for a long tail, in round numbers."""
    low, middle, high = np.quantile(cells, [0.02, 0.5, 0.98]) if len(cells) else (0, 0, 0)
    if low > 0 and high - middle > 4 * (middle - low):
        edges = np.array([float(f"{edge:.2g}") for edge in np.geomspace(low, high, _BINS - 1)])
    else:
        rough = ((high - low) or np.ptp(cells if len(cells) else [0]) or 1) / _BINS
        power = int(np.floor(np.log10(rough)))
        step = next(size for size in (1, 2, 5, 10) if size * 10.0**power >= rough)
        multiples = step * np.arange(
            np.ceil(low / step / 10.0**power), high / step / 10.0**power + 1
        )
        edges = np.array([float(f"{multiple:.0f}e{power}") for multiple in multiples])
    return np.unique(np.floor(edges) if kind == "count" else edges)


def checked_edges(column: Column, bins: Any) -> list[float]:
    if bins is None:
        return []
    if column.levels:
        raise DataError(f"Column {column.name!r} has levels, so it takes no bins. Leave them out.")
    edges = pd.to_numeric(np.atleast_1d(bins).ravel(), errors="coerce").astype(float)
    if not (len(edges) and np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise DataError(f"bins must be finite numbers in increasing order, not {bins!r}.")
    return edges.tolist()


def bin_labels(column: Column, edges: Sequence[float]) -> pd.Index:
    if column.levels:
        return pd.Index(column.levels, tupleize_cols=False)
    return pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf])
