"""Testing factors' scores against covariates of the rows."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mixfa.data.frames import as_frame
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import checked_types, require_columns
from mixfa.data.schema.inference import describe_column
from mixfa.data.schema.notices import warn_of_set_aside
from mixfa.data.schema.patterns import by_column
from mixfa.data.views import by_view
from mixfa.errors import DataError, DataWarning, listing, warn

_FIGURES = ["n", "correlation", "highest_level", "adjusted_r_squared", "p_value"]
# A row is tested on a factor if its score's reliability is this high, and is this fraction of the
# best row's. A less reliable score mostly echoes the other factors.
_MIN_RELIABILITY, _MIN_FRACTION = 0.2, 0.5


def named_covariates(names: str | Sequence[Hashable], frame: pd.DataFrame) -> pd.DataFrame:
    """Select columns by their names, by patterns such as "age_*", or by their view."""
    names = [names] if isinstance(names, str) else names
    if not all(isinstance(name, Hashable) for name in names):
        raise DataError("Give covariates as a list of column names, or as a DataFrame.")
    names = list(by_column(by_view(dict.fromkeys(names), frame), frame.columns))
    require_columns(names, list(frame.columns), "covariates names")
    return frame[names]


def joined_covariates(covariates: Any, index: pd.Index) -> pd.DataFrame:
    """Put a table of covariates in the order of these rows."""
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(
            "covariate" if covariates.name is None else covariates.name
        )
    if not isinstance(covariates, pd.DataFrame):
        raise DataError(
            f"covariates is a {type(covariates).__name__}, which has no index to join on. Pass a "
            "pandas DataFrame with the rows' index, or a list of the table's column names."
        )
    table = as_frame(covariates)
    if table.index.equals(index):
        return table
    if table.index.has_duplicates:
        repeated = list(table.index[table.index.duplicated()].unique())
        raise DataError(f"The covariates have several rows for {listing(repeated)}. Keep one each.")
    if unmatched := list(index[~index.isin(table.index)]):
        if len(unmatched) == len(index):
            raise DataError(
                f"The covariates' index has {listing(list(table.index), 3)}, and none of the rows "
                f"{listing(unmatched, 3)}. Give them the table's index, as with set_index."
            )
        warn(f"The covariates lack the rows {listing(unmatched)}, so they are gaps.", DataWarning)
    return table.reindex(index)


def associate(
    scores: pd.DataFrame,
    reliability: np.ndarray,
    covariates: pd.DataFrame,
    types: Any,
    modelled: Collection[Hashable],
) -> pd.DataFrame:
    """Regress each factor on each covariate, and adjust all the p-values for false discoveries.

    ``reliability`` has the shape of ``scores``, and is 1 − posterior variance / prior variance. A
    row that lacks a factor's views has a score near the prior's mean. It would dilute a true
    association, and its small variance would spoil the test if a covariate goes with the gaps.
    """
    if fitted := [name for name in covariates if name in modelled]:
        warn(
            f"The factors were fitted to {listing(fitted)}, so those p-values are too small. To "
            "test a covariate, fit with its type set to 'ignore'.",
            DataWarning,
        )
    types = checked_types(types, covariates)
    columns = [describe_column(cells, types.get(name)) for name, cells in covariates.items()]
    warn_of_set_aside(columns)
    is_measured = reliability >= np.maximum(
        _MIN_RELIABILITY, _MIN_FRACTION * reliability.max(0, initial=0)
    )
    lines = [
        line
        for column in columns
        if column.kind != "ignore"
        for line in _lines(column, covariates[column.name], scores.where(is_measured))
    ]
    found = pd.DataFrame(lines, columns=["covariate", "factor", *_FIGURES])
    found = found.astype({"correlation": float, "adjusted_r_squared": float, "p_value": float})
    tested = found["p_value"].dropna()
    adjusted = pd.Series(stats.false_discovery_control(tested), tested.index, float)
    return found.assign(adjusted_p_value=adjusted)


def _lines(column: Column, cells: pd.Series, scores: pd.DataFrame) -> Iterator[dict[str, Any]]:
    values = column.as_numbers(column.encode(cells)[0])
    for factor, score in scores.items():
        is_paired = ~np.isnan(values) & score.notna().to_numpy()
        figures = _regress(column, values[is_paired], score.to_numpy()[is_paired])
        yield {"covariate": column.name, "factor": factor, "n": int(is_paired.sum())} | figures


def _regress(column: Column, values: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
    """Test a straight line, or a mean for each unordered level, by F = (R²/p) / ((1 − R²)/q).

    There are p slopes and q = n − p − 1 residual degrees of freedom, and the adjusted R² is
    1 − (1 − R²)(n − 1)/q. Nothing is returned if the rows determine none of this.
    """
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    has_order = column.is_numeric or column.kind == "ordinal"
    n_slopes = 1 if has_order else len(levels) - 1
    residual_df = len(scores) - n_slopes - 1
    if len(levels) < 2 or residual_df < 1 or not np.ptp(scores):
        return {}
    if has_order:
        correlation = np.corrcoef(values, scores)[0, 1]
        figures, r_squared = {"correlation": correlation}, correlation**2
    else:
        means = np.bincount(codes, scores) / counts
        figures = {"highest_level": str(column.levels[int(levels[means.argmax()])])}
        r_squared = min(means[codes].var() / scores.var(), 1.0)
    return figures | {
        "adjusted_r_squared": 1 - (1 - r_squared) * (len(scores) - 1) / residual_df,
        "p_value": stats.beta.sf(r_squared, n_slopes / 2, residual_df / 2),  # the same as F's
    }
