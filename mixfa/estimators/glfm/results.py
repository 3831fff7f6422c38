"""The results of a fitted latent feature model: its patterns, weights and diagnostics."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.headers import matched_names
from mixfa.data.schema.bins import bin_labels, checked_edges
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.result import FitRecord
from mixfa.heads.warm_start import entry_keys
from mixfa.models.glfm.model import GLFMModel, bin_probabilities

_MAX_PLOTTED_COLUMNS = 12


@dataclass(frozen=True, kw_only=True)
class GLFMRecord(FitRecord):
    """What a fit records beside its draws. The fields' names are keys in the model file."""

    r_hat: float  # the largest in ``diagnostics``
    log_likelihood: float  # per row, averaged over the sweeps after burn-in
    diagnostics: dict[str, dict[str, float]]  # by quantity, its R-hat and effective sample size
    trace: dict[str, list[float]]  # the columns of ``trace_``
    patterns: dict[str, float]  # the proportion of rows with each frequent pattern
    margins: list[dict[str, list[float]]]  # each column's bin "edges" and proportions ("shares")
    # A file of format 1 has neither.
    prediction_error: float | None = None  # the Monte Carlo error, relative to a column's spread
    has_stable_features: bool = True


class GLFMResults(LatentEstimator[GLFMModel, GLFMRecord]):
    """The methods and attributes of ``GLFM`` that only read the fit."""

    _record_class = GLFMRecord
    _component_name = "feature"

    @property
    def features_(self) -> pd.DataFrame:
        """Each feature's ``share`` of the rows, and its ``stability``, or share of the draws."""
        module, names = self.module_, pd.Index(self.get_feature_names_out(), name="feature")
        columns = {"share": module.shares, "stability": module.stability}
        return pd.DataFrame({key: value.numpy(force=True) for key, value in columns.items()}, names)

    @property
    def patterns_(self) -> pd.DataFrame:
        """The most frequent combinations of features, and their proportions of the fitted rows."""
        proportions = self._fit.record.patterns
        bits = [[int(bit) for bit in pattern] for pattern in proportions]
        index = pd.Index(list(proportions), name="pattern")
        table = pd.DataFrame(bits, index, list(self.get_feature_names_out()))
        return table.assign(share=list(proportions.values()))

    @property
    def weights_(self) -> pd.DataFrame:
        """Each feature's effect on each pseudo-observation, in noise standard deviations."""
        reference, columns = self.module_.draws[0], self._fit.encoding.modelled
        entry_columns = [column for column, _ in entry_keys(reference.head_list)]
        labels = [label for column in columns for label in column.entry_labels]
        table = self.module_.effects().T.numpy(force=True)[np.argsort(entry_columns, kind="stable")]
        index = pd.Index(labels, tupleize_cols=False)
        return pd.DataFrame(table, index, list(self.get_feature_names_out()))

    @property
    def trace_(self) -> pd.DataFrame:
        """The log-likelihood per row and the number of features, by chain and sweep."""
        return pd.DataFrame(self._fit.record.trace).set_index(["chain", "sweep"])

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """R-hat and the effective sample size of the quantities in ``trace_``, after burn-in."""
        return pd.DataFrame(self._fit.record.diagnostics).T.rename_axis("quantity")

    @property
    def n_components_(self) -> int:
        """The number of reported features."""
        return self.module_.n_reported

    def predict_distribution(
        self, X: Table, column: Hashable, bins: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Compute one column's posterior predictive distribution, given each row's other cells.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns)
            The table. Its values in ``column`` are not used.
        column : hashable
            The name of a modelled column.
        bins : sequence of float, optional
            Increasing bin edges, for a numeric column. Bins are closed on the right, and the
            first and last are unbounded. By default they are round numbers that span the
            fitted data.

        Returns
        -------
        DataFrame of shape (rows, levels or bins)
            Probabilities, which sum to one in each row.
        """
        position, edges, labels = self._bins(column, bins)
        values = self.encode(X)
        values[:, position] = torch.nan
        probabilities = self.module_.expectation(
            values, lambda draw, z, _: bin_probabilities(draw, z, position, edges)
        )
        return pd.DataFrame(probabilities.numpy(force=True), self._frame(X).index, labels)

    def pattern_distribution(
        self, column: Hashable, patterns: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """Compute one column's distribution under each of some patterns of features.

        Parameters
        ----------
        column : hashable
            The name of a modelled column.
        patterns : str or iterable of str, optional
            Patterns written like "0100", as in the index of ``patterns_``. By default they are the
            five most frequent.

        Returns
        -------
        DataFrame of shape (levels or bins, patterns + 1)
            Probabilities, averaged over the draws that have all the features. The last column, "all
            rows", has the observed proportions in the fitted table.
        """
        position, edges, labels = self._bins(column, None)
        chosen = self.patterns_.index[:5] if patterns is None else patterns
        chosen = [chosen] if isinstance(chosen, str) else list(chosen)
        count = self.n_components_
        for pattern in chosen:
            if not isinstance(pattern, str) or len(pattern) != count or set(pattern) - {"0", "1"}:
                raise DataError(
                    f"A pattern is {count} digits 0 or 1, as in patterns_, not {pattern!r}."
                )
        digits = [int(digit) for pattern in chosen for digit in pattern]
        bits = torch.tensor(digits, device=self._device).view(len(chosen), count)
        probabilities = self.module_.pattern_probabilities(bits, position, edges).numpy(force=True)
        table = pd.DataFrame(probabilities.T, labels, chosen).rename_axis(str(column))
        return table.assign(**{"all rows": self._fit.record.margins[position]["shares"]})

    def _bins(self, name: Hashable, bins: Any) -> tuple[int, Tensor | None, pd.Index]:
        """The column's position, its bin edges (None if it has levels), and the bins' labels."""
        columns = self._fit.encoding.modelled
        names = [column.name for column in columns]
        (name,) = matched_names([name], self._fit.encoding.names)
        require_columns([name], names, "The call names the modelled column")
        position = names.index(name)
        default_edges = self._fit.record.margins[position]["edges"]
        edges = checked_edges(columns[position], bins) or default_edges
        limits = torch.tensor(edges, dtype=torch.float64, device=self._device) if edges else None
        return position, limits, bin_labels(columns[position], edges)

    def _headline(self) -> dict[str, Any]:
        record, count = self._fit.record, self.module_.n_reported
        names = "log_likelihood", "prediction_error", "r_hat", "converged", "n_iter"
        figures = {"n_features": count, "share_with_no_feature": record.patterns.get("0" * count)}
        figures |= {name: getattr(record, name) for name in names}
        return {name: value for name, value in figures.items() if value is not None}

    def _notes(self) -> list[str]:
        module, notes = self.module_, super()._notes()
        typical = int(np.median([draw.n_features for draw in module.draws]))
        if typical > module.n_reported:
            notes.append(
                f"A typical draw has {typical} features, of which {module.n_reported} recur across "
                "the draws and are reported. Predictions use them all."
            )
        return notes

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "weights": self.weights_.rename_axis("column"),
            "features": self.features_,
            "patterns": self.patterns_,
            "diagnostics": self.diagnostics_,
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.features import distribution_plot, pattern_plot, trace_plot
        from mixfa.report.plots import loadings_plot

        plots: dict[str, Callable[[Any], Any]] = {"trace": partial(trace_plot, self.trace_)}
        if self.n_components_:
            plots["patterns"] = partial(pattern_plot, self.patterns_)
            plots["weights"] = partial(loadings_plot, self.weights_, title="Weights")
        for number, column in enumerate(self._fit.encoding.modelled[:_MAX_PLOTTED_COLUMNS], 1):
            distribution = self.pattern_distribution(column.name)
            plots[f"column_{number}"] = partial(distribution_plot, distribution)
        return plots
