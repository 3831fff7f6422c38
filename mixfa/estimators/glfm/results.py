"""What a fitted latent feature model tells: its patterns, weights and chains."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.bins import bin_labels, checked_edges
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError
from mixfa.estimators.core.base import LatentEstimator
from mixfa.estimators.core.result import FitRecord
from mixfa.models.glfm.model import bin_probabilities

_PLOTTED_COLUMNS = 12


@dataclass(frozen=True, kw_only=True)
class GLFMRecord(FitRecord):
    r_hat: float
    log_likelihood: float
    diagnostics: dict[str, dict[str, float]]
    trace: dict[str, list[float]]
    patterns: dict[str, float]
    margins: list[dict[str, Any]]


class GLFMResults(LatentEstimator):
    """The half of ``GLFM`` that only reads the fit."""

    _record_class = GLFMRecord

    @property
    def patterns_(self) -> pd.DataFrame:
        """The commonest sets of features among the fitted rows, and their shares."""
        shares = self._fit.record.patterns
        bits = [[int(bit) for bit in pattern] for pattern in shares]
        index = pd.Index(list(shares), name="pattern")
        table = pd.DataFrame(bits, index, list(self.get_feature_names_out()))
        return table.assign(share=list(shares.values()))

    @property
    def weights_(self) -> pd.DataFrame:
        """What each feature adds to each column's pseudo-observation, in noise deviations."""
        reference, columns = self.module_.draws[0], self._fit.encoding.modelled
        owners = [
            c
            for head in reference.parts
            for c, w in zip(head.columns.tolist(), head.widths, strict=True)
            for _ in range(w)
        ]
        labels = [label for column in columns for label in column.entry_labels]
        table = reference.effects().T.numpy(force=True)[np.argsort(owners, kind="stable")]
        return pd.DataFrame(
            table, pd.Index(labels, tupleize_cols=False), list(self.get_feature_names_out())
        )

    @property
    def trace_(self) -> pd.DataFrame:
        """Each chain's log-likelihood a row and number of features, sweep by sweep."""
        return pd.DataFrame(self._fit.record.trace).set_index(["chain", "sweep"])

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """R-hat and the effective sample size of those two, after the burn-in."""
        return pd.DataFrame(self._fit.record.diagnostics).T.rename_axis("quantity")

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        count = len(self.module_.draws[0].shares)
        return np.array([f"feature_{k + 1}" for k in range(count)], dtype=object)

    def predict_distribution(
        self, X: Table, column: Hashable, bins: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Each row's probabilities for this cell, given its other cells.

        They are over the levels, or over the intervals that end at ``bins`` and one beyond.
        """
        place, edges, labels = self._bins(column, bins)
        values = self.encode(X)
        values[:, place] = torch.nan
        found = self.module_.expectation(
            values, lambda draw, z, _: bin_probabilities(draw, z, place, edges)
        )
        return pd.DataFrame(found.numpy(force=True), self._frame(X).index, labels)

    def pattern_distribution(
        self, column: Hashable, patterns: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """A column's distribution under each pattern, beside that of the fitted table's cells.

        A pattern is written like "0100". By default they are the five commonest.
        """
        place, edges, labels = self._bins(column, None)
        chosen = self.patterns_.index[:5] if patterns is None else patterns
        chosen = [chosen] if isinstance(chosen, str) else list(chosen)
        count = len(self.get_feature_names_out())
        for pattern in chosen:
            if not isinstance(pattern, str) or len(pattern) != count or set(pattern) - {"0", "1"}:
                raise DataError(
                    f"A pattern is {count} digits 0 or 1, as in patterns_, not {pattern!r}."
                )
        bits = torch.tensor(
            [[int(bit) for bit in pattern] for pattern in chosen], device=self._device
        )
        with torch.no_grad():
            found = bin_probabilities(
                self.module_.draws[0], bits.view(len(chosen), count), place, edges
            )
        table = pd.DataFrame(found.numpy(force=True).T, labels, chosen).rename_axis(str(column))
        return table.assign(**{"all rows": self._fit.record.margins[place]["shares"]})

    def _bins(self, name: Hashable, bins: Any) -> tuple[int, Tensor | None, pd.Index]:
        columns = self._fit.encoding.modelled
        require_columns(
            [name], [column.name for column in columns], "The call names the modelled column"
        )
        place = [column.name for column in columns].index(name)
        edges = checked_edges(columns[place], bins) or self._fit.record.margins[place]["edges"]
        limits = torch.tensor(edges, dtype=torch.float64, device=self._device) if edges else None
        return place, limits, bin_labels(columns[place], edges)

    def _headline(self) -> dict[str, Any]:
        names = "log_likelihood", "r_hat", "converged", "n_iter"
        count = {"n_features": len(self.get_feature_names_out())}
        return count | {name: getattr(self._fit.record, name) for name in names}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "weights": self.weights_.rename_axis("column"),
            "patterns": self.patterns_,
            "diagnostics": self.diagnostics_,
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.features import distribution_plot, pattern_plot, trace_plot
        from mixfa.report.plots import loadings_plot

        plots: dict[str, Callable[[Any], Any]] = {"trace": partial(trace_plot, self.trace_)}
        if len(self.get_feature_names_out()):
            plots["patterns"] = partial(pattern_plot, self.patterns_)
            plots["weights"] = partial(loadings_plot, self.weights_, title="Weights")
        for number, column in enumerate(self._fit.encoding.modelled[:_PLOTTED_COLUMNS], 1):
            plots[f"column_{number}"] = partial(
                distribution_plot, self.pattern_distribution(column.name)
            )
        return plots
