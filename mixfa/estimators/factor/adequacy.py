"""Whether a table's correlations are worth a factor analysis: KMO and Bartlett's test."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from scipy.stats import chi2
from torch import Tensor

from mixfa.data.covariance import Covariance
from mixfa.data.frames import Table
from mixfa.data.schema.columns import Column
from mixfa.errors import DataError, listing
from mixfa.estimators.core.stand_ins import check_arguments, stand_in_types
from mixfa.estimators.factor.weights import WEIGHTINGS, effective_weights
from mixfa.estimators.tools.correlations import ordered_columns
from mixfa.models.correlations import PairMoments
from mixfa.models.factor.item_statistics import bartlett_sphericity, kaiser_meyer_olkin
from mixfa.report.summary import describe_factorability
from mixfa.utils.arguments import check_choice
from mixfa.utils.progress import phase

_MIN_EIGENVALUE = 1e-9


@dataclass(frozen=True)
class Factorability:
    """What `factorability` returns.

    Attributes
    ----------
    kmo : float
        The Kaiser–Meyer–Olkin measure. Under 0.5 is unacceptable, and above 0.8 is good.
    kmo_by_column : Series
        The same for each column.
    chi2 : float
        Bartlett's statistic against the hypothesis that the columns are independent.
    df : int
        Its degrees of freedom.
    p_value : float
        Its p-value.
    """

    kmo: float
    kmo_by_column: pd.Series
    chi2: float
    df: int
    p_value: float

    def __str__(self) -> str:
        overall = describe_factorability(self.kmo, self.chi2, self.df, self.p_value)
        return f"{overall}\n{self.kmo_by_column.to_string(float_format='{:.3f}'.format)}"


@dataclass(frozen=True)
class ItemMoments:
    """Pairwise Pearson correlations of ordered columns, as their values stand in the table."""

    names: list[Hashable]
    correlation: Tensor  # (items, items)
    deviations: Tensor  # (items,)
    pair_counts: Tensor  # (items, items)

    @classmethod
    def measure(cls, columns: Sequence[Column], values: Tensor, weights: Tensor) -> "ItemMoments":
        """Text counts as its place on its battery's scale, and unordered columns are left out."""
        kept = [i for i, c in enumerate(columns) if c.is_ordered and c.kind != "segment"]
        items = values[:, kept]
        for cells, index in zip(items.unbind(1), kept, strict=True):
            if levels := columns[index].levels:
                if not all(isinstance(level, Real) for level in levels):
                    levels = tuple(map(columns[index].answers.index, levels))
                numbers = cells.new_tensor(levels)[cells.nan_to_num().long()]
                cells.copy_(torch.where(cells.isnan(), cells, numbers))
        # Brought within ±1 in place, so that huge and tiny units survive being squared.
        low, high = (items.new_tensor(f.reduce(items.numpy())) for f in (np.fmin, np.fmax))
        half_range = high / 2 - low / 2
        moments = PairMoments.of(items.sub_(low / 2 + high / 2).div_(half_range), weights)
        correlation, deviations = moments.correlation()
        names = [columns[index].name for index in kept]
        return cls(names, correlation, deviations * half_range, moments.total)

    def factorability(self) -> Factorability:
        names, correlation = self.names, self.correlation
        if len(names) < 2:
            raise DataError("KMO and Bartlett's test need two ordered columns or more. Add some.")
        if pairs := [
            (names[a], names[b]) for a, b in correlation.isnan().triu(1).nonzero().tolist()
        ]:
            raise DataError(
                f"These pairs never vary in the same rows, so they have no correlation: "
                f"{listing(pairs)}. Leave out one column of each."
            )
        eigenvalues, vectors = torch.linalg.eigh(correlation)
        if eigenvalues[0] < _MIN_EIGENVALUE:
            involved = [names[index] for index in (vectors[:, 0].abs() > 0.1).nonzero()[:, 0]]
            raise DataError(
                f"The correlation matrix is not positive definite, mainly in {listing(involved)}. "
                "Leave out a column that follows from others, or one with very many gaps."
            )
        overall, by_column = kaiser_meyer_olkin(correlation)
        statistic, df = bartlett_sphericity(correlation, self.pair_counts)
        series = pd.Series(by_column.numpy(), pd.Index(names, tupleize_cols=False), name="kmo")
        return Factorability(overall, series, statistic, df, float(chi2.sf(statistic, df)))


@phase("factorability")
def factorability(
    table: Table,
    types: Mapping[Hashable, Any] | None = None,
    *,
    sample_weight: Any = None,
    weighting: Literal["frequency", "survey"] = "frequency",
) -> Factorability:
    """Compute the Kaiser–Meyer–Olkin measure and Bartlett's test of sphericity.

    Both use Pearson correlations, each pair on the rows that have both columns. Bartlett's test
    allows for each pair's number of rows, and in large samples it holds for any margins.
    Categorical columns have no order, and are set aside with a warning.

    Parameters
    ----------
    table : DataFrame, array or Covariance
        The rows, or their matrix.
    types : dict, optional
        As for the estimators. Other columns are inferred.
    sample_weight : array of shape (rows,), optional
        Each row's weight.
    weighting : {"frequency", "survey"}, default="frequency"
        What the weights mean. Survey weights count as their effective sample size.

    Returns
    -------
    Factorability
        With ``kmo``, ``kmo_by_column``, ``chi2``, ``df`` and ``p_value``.

    References
    ----------
    Kaiser and Rice (1974), Educational and Psychological Measurement 34; Bartlett (1951), British
    Journal of Statistical Psychology 4.

    Examples
    --------
    >>> import mixfa
    >>> sizes = mixfa.load_penguins().filter(regex="_mm|_g")
    >>> result = mixfa.factorability(sizes)
    >>> round(result.kmo, 2), result.df
    (0.69, 6)
    """
    check_choice("weighting", weighting, WEIGHTINGS)
    if isinstance(matrix := table, Covariance):
        check_arguments({"sample_weight": sample_weight, "weighting": weighting})
        if matrix.groups:
            raise DataError("factorability is for one matrix. Pass each group's in turn.")
        table, sample_weight = matrix._stand_ins()
        types = stand_in_types(matrix, table, types, None)
    columns, values, weights = ordered_columns(table, types, sample_weight)
    weights = effective_weights(weights, weighting)
    return ItemMoments.measure(columns, values, weights).factorability()
