"""What a fitted factor analysis can tell: loadings, scores and moments, as labelled tables."""

from collections.abc import Hashable
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, weighted_rows
from mixfa.errors import DataError, DataWarning, warn
from mixfa.estimators.core.base import LatentEstimator
from mixfa.estimators.factor.adequacy import ItemMoments
from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.record import FactorModule, FactorRecord, Matrix
from mixfa.estimators.factor.reliability import (
    SALIENT_LOADING,
    Scales,
    ScoredEntries,
    reliability_table,
)
from mixfa.estimators.factor.score_errors import scale_variances
from mixfa.estimators.factor.undetermined import undetermined_mask
from mixfa.estimators.factor.weights import FittedWeights
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.coverage import Coverage
from mixfa.models.conjugate.moments import pairwise_correlation
from mixfa.models.factor.axes import explained_variance
from mixfa.models.factor.rotation import rotated
from mixfa.utils.arguments import check_positive


class FactorResults(LatentEstimator[FactorModule, FactorRecord]):
    """Results are on the axes that the fit's record holds, and not on the module's own."""

    _record_class = FactorRecord
    _fitted_weights: FittedWeights | None = None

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
        # Rounding would leave the zeros of an orthogonal rotation at 1e-16 or so.
        correlation = self._standardised()[1].numpy(force=True).round(12) + 0.0
        return pd.DataFrame(correlation, names, names)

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
    def aic_(self) -> float:
        """Akaike's information criterion. Lower is better."""
        record = self._fit.record
        if record.aic is not None:
            return record.aic
        if record.sample is None:
            raise AttributeError("This model's file has no sample size. Call fit_indices(table).")
        return 2 * record.n_parameters - 2 * record.log_likelihood * record.sample["effective_size"]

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

        They take the parameters as known. But if a precise test is fitted to few rows, the error of
        the factors' origin and unit is added, and `summary` says so.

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
        values = self.encode(frame)
        deviations = self.module_.score_deviations(values, self._axes)
        if (n_rows := self._fit.record.scale_rows) and self._has_unit_variance:
            with torch.no_grad():
                shared = scale_variances(self._scores(values), n_rows)
            deviations = (deviations.square() + shared).sqrt()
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
            their levels' positions. A pair that the fitted rows do not determine has NaN.
        """
        return self._implied_correlation(None)

    def _implied_correlation(self, coverage: Coverage | None) -> pd.DataFrame:
        module, size = self.module_, len(self.module_.raw_loadings)
        if isinstance(module, NormalFactorModel) and coverage is not None:
            implied = module.pairwise_correlation(*coverage).cpu()
        else:
            implied = module.implied_correlation()[:size, :size].cpu()
        if (undetermined := self._fit.record.undetermined) is not None:
            implied = implied.masked_fill(undetermined_mask(undetermined), torch.nan)
        return self._labels.square(implied)

    def _coverage(self, rows: tuple[Tensor, Tensor] | None = None) -> Coverage | None:
        """Of these values and weights, or of the fitted rows. None if there are no groups."""
        module = self.module_
        if not isinstance(module, NormalFactorModel) or module.group_column is None:
            return None
        fitted = module.group_shares
        if rows is None:
            return Coverage(fitted, module.answered()[0].to(fitted.device))
        (values, weights), labels = rows, module.group_of(rows[0])
        is_member = labels[:, None] == torch.arange(len(fitted), device=labels.device)
        memberships = torch.where(labels.isnan()[:, None], fitted, is_member.to(fitted))
        is_answered = memberships.T @ (~values.isnan()).to(fitted) > 0
        return Coverage(weights @ memberships / weights.sum(), is_answered)

    def observed_correlation(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute a table's own correlations, on the scales of `implied_correlation`.

        Parameters
        ----------
        X : DataFrame or array
            The rows. Each pair of columns uses those that have both.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            NaN for a pair that never varies in the same rows.
        """
        rows = self._weighted_values(X, sample_weight, "observed_correlation")
        return self._observed_correlation(*rows)

    def _observed_correlation(self, values: Tensor, weights: Tensor) -> pd.DataFrame:
        module = self.module_
        correlation, _ = pairwise_correlation(*module.split(values), weights, module.layout)
        return self._labels.square(correlation)

    def residual_correlation(self, X: Table, *, sample_weight: Any = None) -> pd.DataFrame:
        """Compute `observed_correlation` less `implied_correlation`.

        A residual beyond about 0.1 is dependence that the factors leave out, as between two items
        with similar wording. For each pair, the model's groups count as they do in these rows.

        Parameters
        ----------
        X : DataFrame or array
            The fitted rows, or new ones.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            A row and a column for each row of ``loadings_``.
        """
        rows = self._weighted_values(X, sample_weight, "residual_correlation")
        implied = self._implied_correlation(self._coverage(rows))
        return self._observed_correlation(*rows) - implied

    def reliability(
        self, X: Table, *, cut: float | None = None, sample_weight: Any = None
    ) -> pd.DataFrame:
        """Compute Cronbach's α and McDonald's ω for each factor's sum score.

        With one factor the sum is of all ordered columns, and under a ``pattern`` of those that it
        lists. Otherwise a factor's items are those that load most on it, so rotate first. Under a
        bifactor rotation the general factor takes every item that loads on it, and sets the
        direction of all. An item is reversed if its loading is clearly negative.

        Parameters
        ----------
        X : DataFrame or array
            The rows from which α is computed, pair by pair. ω comes from the model of these rows'
            groups, so pass one group's rows to get its own. Items that they lack are left out.
        cut : float, optional
            An item whose standardised loading is smaller than this is left out. By default it is
            0.3 for several factors, and 0 for one. A ``pattern`` keeps all that it lists.
        sample_weight : array of shape (rows,), optional
            Each row's weight. By default the fitted rows have those that the fit gave them.

        Returns
        -------
        DataFrame
            For each factor: ``n_items``, ``n_reversed``, and ``alpha`` and ``omega`` (total) of the
            items as they stand. A bifactor model adds ``omega_hierarchical``, the part that is
            linear in that factor alone. Each comes again with the prefix ``standardised_``, for the
            sum of standardised items. All are NaN with fewer than two items. Those of the raw sum
            are NaN too if the items' standard deviations differ more than tenfold, as it then means
            nothing. Its ω is NaN if an item is transformed, and α is NaN if the rows' groups have
            different items. ``attrs["reversed"]`` and ``attrs["left_out"]`` name those items.

        References
        ----------
        McDonald (1999), Test Theory: A Unified Treatment. Green and Yang (2009), Psychometrika 74,
        for the ω of discrete items.
        """
        if cut is not None:
            check_positive("cut", cut, or_zero=True)
        values, weights = self._weighted_values(X, sample_weight, "reliability")
        if not len(values):
            raise DataError("The table has no rows to correlate. Pass two or more.")
        items = ItemMoments.measure(self._fit.encoding.modelled, values.cpu(), weights.cpu())
        coverage = self._coverage((values, weights))
        return self._reliability(items.correlation.numpy(), items.deviations.numpy(), cut, coverage)

    def _reliability(
        self,
        correlation: Any,
        deviations: Any,
        cut: float | None,
        coverage: Coverage | None,
    ) -> pd.DataFrame:
        names = [column.name for column in self._fit.encoding.standalone if column.is_ordered]
        index, module = pd.Index(names, tupleize_cols=False), self.module_
        record, pattern, order = self._fit.record, self.standardised_loadings_, self._labels.order
        if isinstance(module, NormalFactorModel) and module.pattern is not None:
            scales = Scales(module.may_load.numpy(force=True)[order], module.general_factor)
        else:
            default = SALIENT_LOADING if self.n_components_ > 1 else 0.0
            general = 0 if record.rotated_by == "bifactor" else None
            scales = Scales.by_main_factor(pattern, default if cut is None else cut, general)
        shares, unshared, modelled = None, [], self._fit.encoding.modelled
        if coverage is not None:
            shares, is_shared = coverage.shares, coverage.is_answered[coverage.shares > 0].all(0)
            unshared = [c.name for c, shared in zip(modelled, is_shared, strict=True) if not shared]
        return reliability_table(
            pattern,
            scales,
            ScoredEntries.of(module, self._axes, order, shares),
            pd.DataFrame(correlation, index, index, dtype=float),
            pd.Series(deviations, index, dtype=float),
            record.sample["effective_size"] if record.sample else np.inf,
            self._transformed_columns(),
            unshared,
        )

    def _transformed_columns(self) -> list[Hashable]:
        """Those with a built-in transform. A head of the user's own is no surprise to them."""
        columns, own = self._fit.encoding.standalone, self.heads or {}
        return [
            c.name for c in columns if c.type_name in ("positive", "count") and c.name not in own
        ]

    def _weighted_values(
        self, X: Table, sample_weight: Any, caller: str | None
    ) -> tuple[Tensor, Tensor]:
        frame, weights = self._weighted_frame(X, sample_weight, caller)
        values = self.encode(frame)
        return values, values.new_tensor(weights)

    def _weighted_frame(
        self, X: Table, sample_weight: Any, caller: str | None, must_be_fitted: bool = False
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows and their weights, which by default are those that the fit gave them.

        If those are not known, ``caller`` warns, or refuses if the rows must be the fitted ones.
        """
        frame, sample, known = self._frame(X), self._fit.record.sample, self._fitted_weights
        if sample_weight is not None or sample is None:
            return weighted_rows(frame, sample_weight)
        if known is not None and known.module is self.module_:
            sample_weight = known.recall(frame)
        size = round(sample["effective_size"])
        is_weighted = sample.get("is_weighted", size != sample["n_rows"])
        # A table with a row for each unit of weight has the fit's frequencies written out.
        is_expanded = len(frame) == size > sample["n_rows"]
        if sample_weight is None and is_weighted and caller and not is_expanded:
            message = (
                f"The model was fitted with weights, and {caller} has none for these rows. Pass "
                "sample_weight, with ones if they have no weights."
            )
            if must_be_fitted:
                raise DataError(message)
            warn(message, DataWarning)
        return weighted_rows(frame, sample_weight)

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
