"""The estimates of a fitted factor model, as labelled tables on the axes that are reported."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Generic

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.estimators.core.result import FitResult
from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.record import FactorRecord, Matrix, ModuleT
from mixfa.estimators.factor.undetermined import undetermined_mask
from mixfa.models.factor.axes import explained_variance
from mixfa.models.factor.entry_table import pairwise_correlation
from mixfa.models.factor.identification import LoadingPattern
from mixfa.models.factor.rotation import rotated


def normal_margin(confidence: float) -> float:
    """Compute the half-width of a two-sided normal interval, in standard errors."""
    return NormalDist().inv_cdf(0.5 + confidence / 2)


def scree_frame(scree: dict[str, list[float]]) -> pd.DataFrame:
    """Make a table of the lists ``eigenvalue`` and ``threshold``."""
    return pd.DataFrame(scree, pd.RangeIndex(1, len(scree["eigenvalue"]) + 1, name="component"))


@dataclass(frozen=True)
class Solution(Generic[ModuleT]):
    """The module's factors z are reported as z @ `axes`. The estimator documents each table.

    It caches what it computes, so it must not outlive a change to the module's parameters.
    """

    fit: FitResult[ModuleT, FactorRecord]
    pattern: LoadingPattern | None

    @cached_property
    def labels(self) -> EntryLabels:
        return EntryLabels.of(self.fit)

    @cached_property
    def factor_names(self) -> list[str]:
        numbered = [f"factor_{number + 1}" for number in range(self.fit.module.n_components)]
        return list(self.fit.record.factor_names or numbered)

    @cached_property
    def axes(self) -> Tensor:
        identity = np.eye(self.fit.module.n_components)
        return self.fit.module.raw_loadings.new_tensor(self.fit.record.rotation or identity)

    @cached_property
    def standardised(self) -> tuple[Tensor, Tensor]:
        """The pattern matrix, of shape (entries, factors), and the factors' correlations."""
        loadings, correlation = self.fit.module.factor_moments().standardised(self.axes)
        if self.pattern is not None:  # rounding would leave its zeros inexact
            loadings = loadings.where(self.pattern.may_load.to(loadings.device), 0.0)
        return loadings, correlation

    def loadings(self) -> pd.DataFrame:
        return self.labels.frame(rotated(self.fit.module.loadings(), self.axes), self.factor_names)

    def standardised_loadings(self) -> pd.DataFrame:
        return self.labels.frame(self.standardised[0], self.factor_names)

    def factor_correlation(self) -> pd.DataFrame:
        # Rounding errors would leave the zeros of an orthogonal rotation at about 1e-16.
        correlation = self.standardised[1].numpy(force=True).round(12) + 0.0
        return pd.DataFrame(correlation, self.factor_names, self.factor_names)

    def communalities(self) -> pd.Series:
        loadings = self.standardised_loadings()
        return (loadings @ self.factor_correlation() * loadings).sum(axis=1).rename("communality")

    def contribution_ratio(self) -> pd.Series:
        if self.fit.record.unit_variance:
            parts = explained_variance(*self.standardised)
        else:
            module = self.fit.module
            parts = module.layout.entry_weight @ rotated(module.loadings(), self.axes).square()
        ratios = (parts / parts.sum().clamp_min(1e-300)).numpy(force=True)
        return pd.Series(ratios, self.factor_names, name="contribution_ratio")

    def explained_variance(self) -> pd.DataFrame:
        variance = explained_variance(*self.standardised).numpy(force=True)
        proportion = variance / len(self.labels.index)
        return pd.DataFrame(
            {"variance": variance, "proportion": proportion, "cumulative": proportion.cumsum()},
            pd.Index(self.factor_names, name="factor"),
        )

    def sums(self) -> pd.DataFrame:
        lines = self.fit.record.sums or [["normaliser", "enumeration", 1, 0.0]]
        return pd.DataFrame(lines, columns=["sum", "method", "count", "error"]).set_index("sum")

    def rank_selection(self) -> pd.DataFrame:
        return pd.DataFrame(self.fit.record.ranks).set_index("n_components")

    def intervals(self) -> pd.DataFrame | None:
        return self._intervals(self.loadings(), self.fit.record.standard_errors)

    def standardised_intervals(self) -> pd.DataFrame | None:
        return self._intervals(self.standardised_loadings(), self.fit.record.standardised_errors)

    def _intervals(self, loadings: pd.DataFrame, errors: Matrix | None) -> pd.DataFrame | None:
        if errors is None or (confidence := self.fit.record.level) is None:
            return None
        index = pd.MultiIndex.from_product(
            [loadings.index, loadings.columns], names=["column", "factor"]
        )
        estimate, error = loadings.to_numpy().ravel(), np.array(errors, dtype=float).ravel()
        margin = normal_margin(confidence) * error
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        return pd.DataFrame({"loading": estimate, "standard_error": error} | limits, index)

    def implied_mean(self) -> pd.Series:
        module, columns = self.fit.module, self.fit.encoding.modelled
        means, probabilities = (part.numpy(force=True) for part in module.implied_means())
        entries = list(means)
        for index in module.layout.columns[len(means) :].tolist():
            levels = columns[index].levels
            margin, probabilities = np.split(probabilities, [len(levels)])
            numeric = all(isinstance(level, Real) for level in levels)
            scores = np.array(levels, dtype=float) if numeric else np.arange(len(levels))
            entries += list(margin) if columns[index].kind == "categorical" else [margin @ scores]
        labels = self.labels
        return pd.Series(np.array(entries)[labels.order], labels.index, name="implied_mean")

    def implied_correlation(self, matrix: Tensor | None = None) -> pd.DataFrame:
        """Label the model's correlations, or ``matrix``, with NaN for the undetermined pairs."""
        size = len(self.labels.index)
        matrix = self.fit.module.implied_correlation() if matrix is None else matrix
        matrix = matrix[:size, :size].cpu()
        if (undetermined := self.fit.record.undetermined) is not None:
            matrix = matrix.masked_fill(undetermined_mask(undetermined), torch.nan)
        return self.labels.square(matrix)

    def observed_correlation(self, values: Tensor, weights: Tensor) -> pd.DataFrame:
        module = self.fit.module
        correlation, _ = pairwise_correlation(*module.split(values), weights, module.layout)
        return self.labels.square(correlation)
