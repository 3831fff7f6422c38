"""What a fitted factor analysis can tell: loadings, moments, and their summary."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.columns import Column
from mixfa.data.frames import Table
from mixfa.estimators.base import LatentEstimator
from mixfa.models.factor.moments import pairwise_correlation
from mixfa.models.factor.rotation import rotated
from mixfa.report.summary import factor_summary


class FactorResults(LatentEstimator):
    """The record's ``rotation`` turns the module's axes into the ones that users see."""

    @property
    def n_components_(self) -> int:
        return self.module_.n_components

    @property
    def loadings_(self) -> pd.DataFrame:
        """Dimensionless loadings: in noise deviations if continuous, in log-odds if discrete.

        A categorical column has a row for each level, labelled ``column=level``.
        """
        labels, order = self._entries()
        loadings = rotated(self.module_.loadings(), self._rotation).numpy(force=True)[order]
        return pd.DataFrame(loadings, labels, list(self.get_feature_names_out()))

    @property
    def contribution_ratio_(self) -> pd.Series:
        """Each factor's share of the squared loadings."""
        squares = (
            self.module_.layout.entry_weight @ rotated(self.module_.loadings(), self._rotation) ** 2
        )
        ratios = (squares / squares.sum()).numpy(force=True)
        return pd.Series(ratios, list(self.get_feature_names_out()), name="contribution_ratio")

    @property
    def factor_correlation_(self) -> pd.DataFrame:
        """The factors' correlations under the model. Discrete columns add to them, so they need
        not vanish even under an orthogonal rotation."""
        names, rank = list(self.get_feature_names_out()), self.n_components_
        return pd.DataFrame(self._correlation()[-rank:, -rank:].numpy(force=True), names, names)

    @property
    def standardised_loadings_(self) -> pd.DataFrame:
        """The pattern matrix: each standardised column's slopes on the standardised factors."""
        (labels, order), rank, correlation = (
            self._entries(),
            self.n_components_,
            self._correlation(),
        )
        slopes = torch.linalg.solve(correlation[-rank:, -rank:], correlation[-rank:, :-rank]).T
        return pd.DataFrame(
            slopes.numpy(force=True)[order], labels, list(self.get_feature_names_out())
        )

    @property
    def communalities_(self) -> pd.Series:
        """The share of each column's variance that is linear in the factors."""
        slopes = self.standardised_loadings_
        return (slopes @ self.factor_correlation_ * slopes).sum(axis=1).rename("communality")

    @property
    def sums_(self) -> pd.DataFrame:
        """How the sums over states were done, and their largest error bound or standard error."""
        found = self._fit.record.get("sums", [["normaliser", "enumeration", 1, 0.0]])
        return pd.DataFrame(found, columns=["sum", "method", "count", "error"]).set_index("sum")

    @property
    def intervals_(self) -> pd.DataFrame:
        """What ``bootstrap`` found: a line for each column and factor."""
        if "standard_errors" not in self._fit.record:
            raise AttributeError("There are no intervals yet. Call bootstrap first.")
        loadings, record = self.loadings_, self._fit.record
        index = pd.MultiIndex.from_product(
            [loadings.index, loadings.columns], names=["column", "factor"]
        )
        estimate, error = loadings.to_numpy().ravel(), np.ravel(record["standard_errors"])
        reach = NormalDist().inv_cdf(0.5 + record["level"] / 2) * error
        found = {"loading": estimate, "standard_error": error, "lower": estimate - reach}
        return pd.DataFrame(found | {"upper": estimate + reach}, index)

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood a row that the fit reached."""
        return self._fit.record["log_likelihood"]

    @property
    def bic_(self) -> float:
        return self._fit.record["bic"]

    @property
    def rank_selection_(self) -> pd.DataFrame:
        """The log-likelihood, free parameters and BIC of each rank that was fitted."""
        return pd.DataFrame(self._fit.record["ranks"]).set_index("n_components")

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array([f"factor_{k + 1}" for k in range(self.n_components_)], dtype=object)

    def implied_mean(self) -> pd.Series:
        """The model's mean for each row of ``loadings_``.

        It is in the data's units. Levels that are not numbers count as 0, 1, 2, …, and a
        categorical level's mean is its probability.
        """
        means, shares = (part.numpy(force=True) for part in self.module_.implied_means())
        entries = list(means)
        for column in self._columns_by_place()[len(means) :]:
            own, shares = np.split(shares, [len(column.levels)])
            numeric = all(isinstance(level, Real) for level in column.levels)
            scores = np.array(column.levels, dtype=float) if numeric else np.arange(len(own))
            entries += list(own) if column.kind == "categorical" else [own @ scores]
        labels, order = self._entries()
        return pd.Series(np.array(entries)[order], labels, name="implied_mean")

    def implied_correlation(self) -> pd.DataFrame:
        """The model's Pearson correlations between the rows of ``loadings_``.

        Positive and count columns are on their log scale, and ordinal ones count positions.
        """
        return self._labelled_square(self._correlation())

    def observed_correlation(self, X: Table) -> pd.DataFrame:
        """A table's own correlations, on the scales of ``implied_correlation``, pair by pair."""
        values, module = self.encode(X), self.module_
        standard, codes = module.split(values)
        weights = values.new_ones(len(values))
        correlation, _ = pairwise_correlation(standard, codes, weights, module.layout)
        return self._labelled_square(correlation)

    def summary(self, cut: float = 0.2) -> str:
        """The fit as text to print, with standardised loadings under ``cut`` left blank."""
        record, kinds = self._fit.record, Counter(c.kind for c in self._fit.encoding.modelled)
        sums = [
            f"{name} by {method}" + f" (error {error:.0e})" * (error > 0)
            for name, method, _, error in self.sums_.itertuples()
        ]
        facts = {
            "Columns": ", ".join(f"{count} {kind}" for kind, count in kinds.items()),
            "Factors": f"{self.n_components_}, {record.get('rotated_by') or 'unrotated'}"
            + ", equal norms" * self.module_.equal_norms,
            "Log-likelihood": f"{self.log_likelihood_:.4f} a row",
            "BIC": f"{self.bic_:.1f}, with {record['n_parameters']} parameters",
            "Converged": "yes" if self.converged_ else "NO",
            "Sums": "; ".join(sums),
        }
        intervals = getattr(self, "intervals_", None)
        if intervals is not None:
            facts["Intervals"] = (
                f"{100 * record['level']:g}%, from {record['n_resamples']} resamples"
            )
        tables = self.standardised_loadings_, self.communalities_, self.factor_correlation_
        return factor_summary(facts, *tables, intervals, cut)

    @property
    def _rotation(self) -> Tensor:
        identity = np.eye(self.n_components_)
        return self.module_.raw_loadings.new_tensor(self._fit.record.get("rotation", identity))

    def _scores(self, values: Tensor) -> Tensor:
        return super()._scores(values) @ self._rotation

    def _decode(self, scores: Tensor) -> Tensor:
        return super()._decode(torch.linalg.solve(self._rotation, scores, left=False))

    def _correlation(self) -> Tensor:
        """Of the entries, and then the rotated factors."""
        covariance, rank = self.module_.implied_covariance(), self.n_components_
        covariance[:, -rank:] = covariance[:, -rank:] @ self._rotation
        covariance[-rank:] = self._rotation.T @ covariance[-rank:]
        spread = covariance.diagonal().sqrt().clamp_min(1e-150)
        return covariance / spread.outer(spread)

    def _headline(self) -> dict[str, Any]:
        names = "n_components", "log_likelihood", "bic", "converged", "n_iter"
        return {name: self._fit.record[name] for name in names}

    def _tables(self) -> dict[str, pd.DataFrame]:
        standardised = self.standardised_loadings_.assign(communality=self.communalities_)
        intervals = getattr(self, "intervals_", None)
        return {
            "loadings": self.loadings_.rename_axis("column"),
            "standardised_loadings": standardised.rename_axis("column"),
            **({} if intervals is None else {"intervals": intervals.reset_index("factor")}),
            "factor_correlation": self.factor_correlation_.rename_axis("factor"),
            "contribution_ratio": self.contribution_ratio_.rename_axis("factor").to_frame(),
            "rank_selection": self.rank_selection_,
            "sums": self.sums_,
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.biplot import biplot
        from mixfa.report.plots import convergence_plot, correlation_plot, loadings_plot, rank_plot

        scores = None if X is None else self.transform(X)
        observed = None if X is None else self.observed_correlation(X)
        ranks = self.rank_selection_
        return ({"ranks": partial(rank_plot, ranks)} if len(ranks) > 1 else {}) | {
            "loadings": partial(
                loadings_plot, self.standardised_loadings_, title="Standardised loadings"
            ),
            "biplot": partial(biplot, self.loadings_, scores, self.contribution_ratio_),
            "correlations": partial(correlation_plot, self.implied_correlation(), observed),
            "convergence": partial(convergence_plot, self._fit.record["curve"]),
        }

    def _columns_by_place(self) -> list[Column]:
        columns = self._fit.encoding.modelled
        return [columns[index] for index in self.module_.layout.columns.tolist()]

    def _entries(self) -> tuple[pd.Index, np.ndarray]:
        """The labels of the loadings' rows in the table's order, and where the module has them."""
        labels = [label for column in self._columns_by_place() for label in column.entry_labels]
        layout = self.module_.layout
        order = layout.columns[layout.entry_place].argsort(stable=True).numpy(force=True)
        return pd.Index([labels[entry] for entry in order], tupleize_cols=False), order

    def _labelled_square(self, matrix: Tensor) -> pd.DataFrame:
        labels, order = self._entries()
        return pd.DataFrame(matrix.numpy(force=True)[np.ix_(order, order)], labels, labels)
