"""What a fitted factor analysis can tell: loadings, scores and moments, as labelled tables."""

from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, weighted_rows
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_positive
from mixfa.estimators.core.base import LatentEstimator
from mixfa.estimators.factor.adequacy import ItemMoments
from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.record import FactorModule, FactorRecord, Matrix
from mixfa.estimators.factor.reliability import SALIENT_LOADING, ScoredEntries, reliability_table
from mixfa.models.factor.axes import explained_variance
from mixfa.models.factor.moments import pairwise_correlation
from mixfa.models.factor.rotation import rotated
from mixfa.models.normal_factor import NormalFactorModel


class FactorResults(LatentEstimator[FactorModule, FactorRecord]):
    """Results are on the axes that the fit's record holds, and not on the module's own."""

    _record_class = FactorRecord

    @property
    def n_components_(self) -> int:
        """The number of factors."""
        return self.module_.n_components

    @property
    def loadings_(self) -> pd.DataFrame:
        """Dimensionless loadings: in noise deviations if continuous, in log-odds if discrete.

        A categorical column has a row for each level, labelled ``column=level``.
        """
        return self._labels.frame(rotated(self.module_.loadings(), self._axes), self._factor_names)

    @property
    def standardised_loadings_(self) -> pd.DataFrame:
        """The pattern matrix: each standardised column's slopes on the standardised factors.

        Under the normal prior a binary or ordinal column stands for its latent response.
        """
        return self._labels.frame(self._standardised()[0], self._factor_names)

    @property
    def factor_correlation_(self) -> pd.DataFrame:
        """The factors' correlations under the model."""
        names = self._factor_names
        return pd.DataFrame(self._standardised()[1].numpy(force=True), names, names)

    @property
    def communalities_(self) -> pd.Series:
        """The proportion of each column's variance that is linear in the factors."""
        pattern = self.standardised_loadings_
        return (pattern @ self.factor_correlation_ * pattern).sum(axis=1).rename("communality")

    @property
    def contribution_ratio_(self) -> pd.Series:
        """Each factor's proportion of the explained variance.

        On the paper's axes (equal norms, unrotated) it is the paper's ratio instead: the factor's
        proportion of the squared ``loadings_``.
        """
        if self._has_unit_variance:
            parts = explained_variance(*self._standardised())
        else:
            loadings = rotated(self.module_.loadings(), self._axes)
            parts = self.module_.layout.entry_weight @ loadings.square()
        ratios = (parts / parts.sum().clamp_min(1e-300)).numpy(force=True)
        return pd.Series(ratios, self._factor_names, name="contribution_ratio")

    @property
    def sums_(self) -> pd.DataFrame:
        """How the sums over states or the integrals were done, and their error."""
        found = self._fit.record.sums or [["normaliser", "enumeration", 1, 0.0]]
        return pd.DataFrame(found, columns=["sum", "method", "count", "error"]).set_index("sum")

    @property
    def intervals_(self) -> pd.DataFrame:
        """Standard errors and intervals for ``loadings_``, in long form.

        They come from `bootstrap`, or under the normal prior from the information matrix.
        """
        return self._intervals(self.loadings_, self._fit.record.standard_errors)

    @property
    def standardised_intervals_(self) -> pd.DataFrame:
        """The same for ``standardised_loadings_``."""
        return self._intervals(self.standardised_loadings_, self._fit.record.standardised_errors)

    @property
    def log_likelihood_(self) -> float:
        """The mean log-likelihood per row that the fit reached, without the penalty."""
        return self._fit.record.log_likelihood

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion. Lower is better."""
        return self._fit.record.bic

    @property
    def rank_selection_(self) -> pd.DataFrame:
        """The log-likelihood, free parameters and BIC of each rank that was fitted."""
        return pd.DataFrame(self._fit.record.ranks).set_index("n_components")

    @property
    def scree_(self) -> pd.DataFrame:
        """After a parallel analysis: each eigenvalue, and its 95th percentile for shuffled data."""
        if self._fit.record.scree is None:
            raise AttributeError("scree_ needs n_components='auto' and criterion='parallel'.")
        return scree_frame(self._fit.record.scree)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array(self._factor_names, dtype=object)

    def transform_std(self, X: Table) -> pd.DataFrame:
        """Compute the posterior standard deviations of the scores that `transform` gives.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps.

        Returns
        -------
        DataFrame of shape (rows, factors)
            With the table's index. A row with no cells gets the factors' prior deviations.
        """
        frame = self._frame(X)
        deviations = self.module_.score_deviations(self.encode(frame), self._axes)
        return pd.DataFrame(deviations.numpy(force=True), frame.index, self._factor_names)

    def implied_mean(self) -> pd.Series:
        """Compute the model's mean for each row of ``loadings_``.

        Returns
        -------
        Series
            In the data's units. Levels that are not numbers count as 0, 1, 2, …, and a categorical
            level's mean is its probability.
        """
        means, probabilities = (part.numpy(force=True) for part in self.module_.implied_means())
        entries, columns = list(means), self._fit.encoding.modelled
        for index in self.module_.layout.columns[len(means) :].tolist():
            levels = columns[index].levels
            margin, probabilities = np.split(probabilities, [len(levels)])
            numeric = all(isinstance(level, Real) for level in levels)
            scores = np.array(levels, dtype=float) if numeric else np.arange(len(levels))
            entries += list(margin) if columns[index].kind == "categorical" else [margin @ scores]
        labels = self._labels
        return pd.Series(np.array(entries)[labels.order], labels.index, name="implied_mean")

    def implied_correlation(self) -> pd.DataFrame:
        """Compute the model's Pearson correlations between the rows of ``loadings_``.

        Returns
        -------
        DataFrame
            Positive and count columns are on their transformed scale, and ordinal ones count
            their levels' positions.
        """
        return self._labels.square(self.module_.implied_correlation())

    def observed_correlation(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute a table's own correlations, on the scales of `implied_correlation`.

        Parameters
        ----------
        X : DataFrame or array
            The rows. Each pair of columns uses those that have both.
        sample_weight : array of shape (rows,), optional
            Each row's weight.

        Returns
        -------
        DataFrame
            NaN for a pair that never varies in the same rows.
        """
        module, (values, weights) = self.module_, self._weighted_values(X, sample_weight)
        standard, codes = module.split(values)
        correlation, _ = pairwise_correlation(standard, codes, weights, module.layout)
        return self._labels.square(correlation)

    def residual_correlation(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute `observed_correlation` less `implied_correlation`.

        A residual beyond about 0.1 is dependence that the factors leave out, as between two items
        with similar wording.

        Parameters
        ----------
        X : DataFrame or array
            The fitted rows, or new ones.
        sample_weight : array of shape (rows,), optional
            Each row's weight.

        Returns
        -------
        DataFrame
            A row and a column for each row of ``loadings_``.
        """
        observed = self.observed_correlation(X, sample_weight=sample_weight)
        return observed - self.implied_correlation()

    def reliability(
        self, X: Table, *, cut: float = SALIENT_LOADING, sample_weight: Any = None
    ) -> pd.DataFrame:
        """Compute Cronbach's α and McDonald's ω for each factor's sum score.

        A factor's items are the ordered columns that load most on it, reversed where the loading
        is negative. With several factors, rotate first. Under a bifactor rotation the general
        factor takes every item that loads on it, and sets the direction of all.

        Parameters
        ----------
        X : DataFrame or array
            The rows from which α is computed, pair by pair. ω comes from the model.
        cut : float, default=0.3
            An item whose standardised loading is smaller than this is left out. A ``pattern`` keeps
            all that it lists.
        sample_weight : array of shape (rows,), optional
            Each row's weight.

        Returns
        -------
        DataFrame
            For each factor: ``n_items``, ``n_reversed``, ``alpha`` of the items as they stand,
            and ``standardised_alpha`` and ``omega`` (total) of the standardised items. A bifactor
            rotation adds ``omega_hierarchical``, the part that is linear in that factor alone. They
            are NaN with fewer than two items. ``alpha`` is NaN too if the items' standard
            deviations differ more than tenfold, as a raw sum then means nothing.

        References
        ----------
        McDonald (1999), Test Theory: A Unified Treatment. Green and Yang (2009), Psychometrika 74,
        for the ω of discrete items.
        """
        check_positive("cut", cut, or_zero=True)
        values, weights = (part.cpu() for part in self._weighted_values(X, sample_weight))
        if not len(values):
            raise DataError("The table has no rows to correlate. Pass two or more.")
        items = ItemMoments.measure(self._fit.encoding.modelled, values, weights)
        return self._reliability(items.correlation.numpy(), items.deviations.numpy(), cut)

    def _reliability(self, correlation: Any, deviations: Any, cut: float) -> pd.DataFrame:
        names = [column.name for column in self._fit.encoding.standalone if column.is_ordered]
        index, module = pd.Index(names, tupleize_cols=False), self.module_
        general = 0 if self._fit.record.rotated_by == "bifactor" else None
        if isinstance(module, NormalFactorModel) and module.pattern is not None:
            cut, general = 1e-300, module.general_factor
        return reliability_table(
            self.standardised_loadings_,
            ScoredEntries.of(module, self._axes, self._labels.order),
            pd.DataFrame(correlation, index, index, dtype=float),
            pd.Series(deviations, index, dtype=float),
            cut,
            general,
        )

    def _weighted_values(self, X: Table, sample_weight: Any) -> tuple[Tensor, Tensor]:
        frame, weights = weighted_rows(self._frame(X), sample_weight)
        values = self.encode(frame)
        return values, values.new_tensor(weights)

    def _intervals(self, loadings: pd.DataFrame, errors: Matrix | None) -> pd.DataFrame:
        level = self._fit.record.level
        if errors is None or level is None:
            raise AttributeError(
                "There are no intervals yet. Call bootstrap first, or under the normal prior "
                "standard_errors."
            )
        index = pd.MultiIndex.from_product(
            [loadings.index, loadings.columns], names=["column", "factor"]
        )
        estimate, error = loadings.to_numpy().ravel(), np.array(errors, dtype=float).ravel()
        margin = NormalDist().inv_cdf(0.5 + level / 2) * error
        found = {"loading": estimate, "standard_error": error, "lower": estimate - margin}
        return pd.DataFrame(found | {"upper": estimate + margin}, index)

    @property
    def _labels(self) -> EntryLabels:
        return EntryLabels.of(self._fit)

    @property
    def _factor_names(self) -> list[str]:
        numbered = [f"factor_{number + 1}" for number in range(self.n_components_)]
        return list(self._fit.record.factor_names or numbered)

    @property
    def _axes(self) -> Tensor:
        identity = np.eye(self.n_components_)
        return self.module_.raw_loadings.new_tensor(self._fit.record.rotation or identity)

    @property
    def _has_unit_variance(self) -> bool:
        return self._fit.record.unit_variance

    def _standardised(self) -> tuple[Tensor, Tensor]:
        module = self.module_
        pattern, correlation = module.factor_moments().standardised(self._axes)
        if isinstance(module, NormalFactorModel):  # rounding would leave a pattern's zeros inexact
            pattern = pattern.where(module.may_load, 0.0)
        return pattern, correlation

    @property
    def _is_confirmatory(self) -> bool:
        return self._fit.structure.get("pattern") is not None

    def _scores(self, values: Tensor) -> Tensor:
        return super()._scores(values) @ self._axes

    def _decode(self, scores: Tensor) -> Tensor:
        return super()._decode(torch.linalg.solve(self._axes, scores, left=False))


def scree_frame(scree: dict[str, list[float]]) -> pd.DataFrame:
    """From the lists ``eigenvalue`` and ``threshold``."""
    return pd.DataFrame(scree, pd.RangeIndex(1, len(scree["eigenvalue"]) + 1, name="component"))
