"""Rubin's rules, for estimates from several imputed tables."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mixfa.errors import DataError, MisfitWarning, listing, warn

# No plausible share of missing information parts the estimates by this many standard errors.
_CLEAR_GAP = 6.0


def pool(
    estimates: Sequence[Any],
    standard_errors: Sequence[Any],
    *,
    df: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Combine the analyses of several imputed tables by Rubin's rules.

    For m tables, the estimate is the mean of the m estimates. Its variance is T = W + (1 + 1/m) B,
    where W is the mean squared standard error and B is the variance between the estimates. With
    λ = (1 + 1/m) B / T, intervals use Student's t with ν degrees of freedom:

        1/ν = λ² / (m − 1) + (df + 3) / ((df + 1) df (1 − λ)),

    where the second term is dropped unless ``df`` is given.

    Parameters
    ----------
    estimates : sequence of float, array or Series
        The estimates from each table that ``impute_draws`` gave. Series are matched by label.
    standard_errors : sequence of float, array or Series
        Their standard errors, in the same layout.
    df : float, optional
        The analysis's residual degrees of freedom on a complete table. Give it for small tables,
        for Barnard and Rubin's correction.
    level : float, default=0.95
        The confidence level of the intervals.

    Returns
    -------
    DataFrame
        One row per term, with ``estimate``, ``standard_error``, the interval's ``lower`` and
        ``upper`` ends, ``df`` (ν), the two-sided ``p_value`` against zero, and the fraction of
        ``missing_information``, λ + 2 (1 − λ) / (ν + 3).

    References
    ----------
    Rubin (1987), "Multiple Imputation for Nonresponse in Surveys", Wiley.

    Barnard and Rubin (1999), "Small-sample degrees of freedom with multiple imputation",
    Biometrika 86.

    Examples
    --------
    >>> import mixfa
    >>> pooled = mixfa.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0])
    >>> pooled[["estimate", "standard_error", "df"]].round(3).to_numpy().tolist()
    [[2.0, 1.528, 6.125]]
    """
    values = _by_table("estimates", estimates)
    errors = _by_table("standard_errors", standard_errors)
    if len(errors) != len(values) or set(errors.columns) != set(values.columns):
        raise DataError("estimates and standard_errors must cover the same tables and terms.")
    if (errors < 0).any(axis=None):
        raise DataError("standard_errors must not be negative. Check the order of the arguments.")
    if not isinstance(level, Real) or not 0 < level < 1 or (df is not None and not df > 0):
        raise DataError(
            f"level must be between 0 and 1, and df positive, not {level!r} and {df!r}."
        )
    _warn_if_split(values, errors[values.columns])
    n_tables, estimate = len(values), values.mean()
    between = (1 + 1 / n_tables) * values.var()
    total = (errors[values.columns] ** 2).mean() + between
    missing_fraction = (between / total).fillna(0.0)  # λ
    inverse_df = missing_fraction**2 / (n_tables - 1)
    if df is not None and np.isfinite(df):
        inverse_df += (df + 3) / ((df + 1) * df * (1 - missing_fraction))
    pooled_df, error = 1 / inverse_df, np.sqrt(total)
    half_width = stats.t.ppf(0.5 + level / 2, pooled_df) * error
    table = {
        "estimate": estimate,
        "standard_error": error,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "df": pooled_df,
        "p_value": 2 * stats.t.sf(np.abs(estimate / error), pooled_df),
        "missing_information": missing_fraction + 2 * (1 - missing_fraction) / (pooled_df + 3),
    }
    return pd.DataFrame(table)


def _warn_if_split(values: pd.DataFrame, errors: pd.DataFrame) -> None:
    """Estimates that fall into two clumps are of two different things."""
    gaps = np.diff(np.sort(values.to_numpy(), axis=0), axis=0)
    widest, typical = gaps.max(0), errors.median().to_numpy()
    is_split = (typical > 0) & (widest > _CLEAR_GAP * typical) & (widest > 0.6 * gaps.sum(0))
    if is_split.any():
        warn(
            f"The estimates of {listing(list(values.columns[is_split]))} fall into two groups that "
            "are far apart, so their mean is neither. If they are loadings, the factors' signs or "
            "order differ between the fits: give each the same pattern or rotation target.",
            MisfitWarning,
        )


def _by_table(name: str, results: Any) -> pd.DataFrame:
    """The results as a (tables, terms) DataFrame of finite numbers."""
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
    not_finite = np.argwhere(~np.isfinite(table.to_numpy()))
    if len(not_finite):
        row, column = not_finite[0]
        raise DataError(
            f"{name} has no finite value for term {table.columns[column]!r} in table {row}. Every "
            "table's analysis must give every term."
        )
    return table
