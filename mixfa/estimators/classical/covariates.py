"""The covariates of a latent regression: their regressors, and checks of their cells."""

from collections.abc import Hashable

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.factor.labels import group_column, group_names
from mixfa.models.classical.regression import NUMERIC, RegressionPrior

_MIN_EIGENVALUE = 1e-9  # of the regressors' covariance, in units of their pooled variances


def covariate_names(encoding: TableEncoding) -> tuple[Hashable, ...]:
    """List the covariates, which are the last columns of the encoded table."""
    return encoding.covariates if isinstance(encoding, ConditionalEncoding) else ()


def regressors(encoding: TableEncoding) -> list[tuple[int, int]]:
    """List the arguments of `RegressionPrior`: each number, and each level but the first."""
    names, columns = covariate_names(encoding), encoding.modelled
    return [
        (position, level)
        for position in range(len(columns) - len(names), len(columns))
        for level in range(1, len(columns[position].levels)) or [NUMERIC]
    ]


def regressor_names(encoding: TableEncoding) -> list[Hashable]:
    columns = encoding.modelled
    pairs = ((columns[position], level) for position, level in regressors(encoding))
    return [c.name if level == NUMERIC else f"{c.name}={c.levels[level]}" for c, level in pairs]


def _describe_gaps(encoding: TableEncoding, values: Tensor) -> tuple[str, Tensor]:
    """Name the covariates that have gaps, and list the rows that do."""
    names = covariate_names(encoding)
    is_gap = values[:, values.shape[1] - len(names) :].isnan()
    gappy = [name for name, has_gap in zip(names, is_gap.any(0), strict=True) if has_gap]
    return listing(gappy), is_gap.any(1).nonzero()[:, 0]


def refuse_gaps(encoding: TableEncoding, values: Tensor, index: pd.Index) -> None:
    names, rows = _describe_gaps(encoding, values)
    if len(rows):
        raise DataError(
            f"{len(rows):,} rows lack a value of {names}, first row {index[int(rows[0])]}. The "
            "model has no distribution for covariates, so it cannot be fitted to those rows. Leave "
            "them out, impute the covariates first, or make the gap a level of its own."
        )


def warn_of_gaps(encoding: TableEncoding, values: Tensor) -> None:
    names, rows = _describe_gaps(encoding, values)
    if len(rows):
        warn(
            f"{len(rows):,} rows lack a value of {names}. A missing covariate counts as the "
            "average of the fitted rows, so the results for those rows are a little too certain.",
            DataWarning,
        )


def check_regressors(encoding: TableEncoding, values: Tensor, weights: Tensor) -> None:
    """Refuse regressors that are constant or collinear, in the table or in one of its groups."""
    if not (terms := regressors(encoding)):
        return
    prior, found = RegressionPrior(1, terms), group_column(encoding)
    prior.standardise(values, weights)
    for number, group in enumerate(group_names(encoding) or [None]):
        rows = slice(None) if found is None else values[:, found[0]] == number
        prior.describe(values[rows], weights[rows])
        variances, axes = torch.linalg.eigh(prior.spread)
        is_redundant = axes[:, variances < _MIN_EIGENVALUE].square().sum(1) > 1e-6
        pairs = zip(regressor_names(encoding), is_redundant, strict=True)
        if names := [name for name, is_named in pairs if is_named]:
            where = "" if found is None else f" in group {group!r}"
            raise DataError(
                f"The covariates do not determine the coefficients of {listing(names)}{where}: "
                "one is constant there, or is a sum of multiples of others. Leave a covariate out, "
                "or merge its levels."
            )
