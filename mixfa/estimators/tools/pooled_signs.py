"""Pointing the factors of several fits the same way, so that their parameters can be averaged."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from mixfa.errors import DataError, listing


def aligned_parameters(fits: list[Any]) -> list[pd.DataFrame]:
    """Return each fit's ``parameters_``, with its factors' signs agreeing with the first fit's."""
    if "op" in (first := fits[0].parameters_):
        return [_aligned_lines(fit.parameters_, first) for fit in fits]
    reference = fits[0].standardised_loadings_
    return [_aligned_axes(fit, reference).parameters_ for fit in fits]


def _aligned_axes(fit: Any, reference: pd.DataFrame) -> Any:
    """Reflect the reported axes of a copy. That leaves the standard errors as they are."""
    signs = np.where((fit.standardised_loadings_ * reference).sum() < 0, -1.0, 1.0)
    if (signs > 0).all():
        return fit
    axes, fit = np.array(fit._fit.record.rotation) * signs, copy.copy(fit)
    fit._fitted = fit._fit.with_record(rotation=axes.tolist())
    return fit


def _aligned_lines(table: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Reflect the factors of a structural model. One with a fixed loading has no choice of sign."""
    table, groups = table.copy(), pd.factorize(table["group"], use_na_sentinel=False)[0]
    is_loading = table["op"] == "=~"
    is_marker = is_loading & (table["standard_error"] == 0) & (table["estimate"] != 0)
    has_factors = table["op"].isin(["=~", "~", "~~", "~1"])
    factors = list(table["lhs"][is_loading].unique())
    # Reflecting a factor changes its loading on a higher one, so that takes a further pass.
    for _ in factors:
        agreement = (table["standardised"] * reference["standardised"]).where(is_loading)
        by_factor = pd.DataFrame({"agreement": agreement, "markers": is_marker})
        by_factor = by_factor.groupby([groups, table["lhs"]], sort=False).sum()
        opposed = by_factor.index[(by_factor["agreement"] < 0) & (by_factor["markers"] == 0)]
        if not len(opposed):
            break
        if (table["op"] == ":=").any():
            raise DataError(
                f"The factor {listing([opposed[0][1]])} points different ways in the tables, which "
                "may change the defined parameters. Fix the loading of a strong indicator at 1."
            )
        for group, factor in opposed:
            has_it_once = (table["lhs"] == factor) != (table["rhs"] == factor)
            table.loc[
                has_it_once & has_factors & (groups == group), ["estimate", "standardised"]
            ] *= -1
    return table
