"""Rubin's rules, for estimates from several imputed tables."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mixfa.errors import DataError


def pool(
    estimates: Sequence[Any],
    standard_errors: Sequence[Any],
    *,
    df: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Combine one analysis of each table from ``impute_draws``.

    Parameters
    ----------
    estimates, standard_errors : a number, array or Series for each table
        Series are matched by their labels.
    df : float, optional
        The analysis's residual degrees of freedom on a complete table. Give it for small tables,
        for Barnard and Rubin's (1999) correction.
    level : float
        Of the intervals.

    Examples
    --------
    >>> import mixfa
    >>> pooled = mixfa.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0])
    >>> pooled[["estimate", "standard_error", "df"]].round(3).to_numpy().tolist()
    [[2.0, 1.528, 6.125]]
    """
    values, errors = (
        _by_table("estimates", estimates),
        _by_table("standard_errors", standard_errors),
    )
    if len(errors) != len(values) or set(errors.columns) != set(values.columns):
        raise DataError("estimates and standard_errors must cover the same tables and terms.")
    if (errors < 0).any(axis=None):
        raise DataError("standard_errors must not be negative. Check the order of the arguments.")
    if not isinstance(level, Real) or not 0 < level < 1 or (df is not None and not df > 0):
        raise DataError(
            f"level must be between 0 and 1, and df positive, not {level!r} and {df!r}."
        )
    count, estimate = len(values), values.mean()
    added = (1 + 1 / count) * values.var()
    total = (errors[values.columns] ** 2).mean() + added
    missing = (added / total).fillna(0.0)  # the share of the variance that the gaps cause
    inverse_df = missing**2 / (count - 1)
    if df is not None and np.isfinite(df):
        inverse_df += (df + 3) / ((df + 1) * df * (1 - missing))
    freedom, error = 1 / inverse_df, np.sqrt(total)
    reach = stats.t.ppf(0.5 + level / 2, freedom) * error
    table = {
        "estimate": estimate,
        "standard_error": error,
        "lower": estimate - reach,
        "upper": estimate + reach,
        "df": freedom,
        "p_value": 2 * stats.t.sf(np.abs(estimate / error), freedom),
        "missing_information": missing + 2 * (1 - missing) / (freedom + 3),
    }
    return pd.DataFrame(table)


def _by_table(name: str, results: Any) -> pd.DataFrame:
    try:
        rows = (
            [row for _, row in results.iterrows()] if isinstance(results, pd.DataFrame) else results
        )
        table = pd.DataFrame([pd.Series(row, dtype=float) for row in rows]).reset_index(drop=True)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must hold a number, array or Series for each table: {error}"
        ) from None
    if len(table) < 2:
        raise DataError(f"Pooling needs two tables or more, and {name} has {len(table)}.")
    for row, column in np.argwhere(~np.isfinite(table.to_numpy()))[:1]:
        raise DataError(
            f"{name} has no finite value for term {table.columns[column]!r} in table {row}. Every "
            "table's analysis must give every term."
        )
    return table
