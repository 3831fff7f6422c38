"""The fitted attributes, tables and plots of a model of ratings."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from mixfa.data.frames import Table
from mixfa.data.schema.ratings import RatingEncoding
from mixfa.estimators.core.fitted import FittedEstimator
from mixfa.estimators.core.result import OptimisationRecord
from mixfa.estimators.mmfa.estimator import labelled_loadings
from mixfa.models.mmfa.ratings import RatingModel

_DECIMALS = 6  # in a run's tables, so that a factor that was shrunk away reads as zero


@dataclass(frozen=True, kw_only=True)
class RatingRecord(OptimisationRecord):
    """The figures of a fit to ratings."""

    objective: float


class RatingResults(FittedEstimator[RatingModel, RatingRecord]):
    """The part of ``SparseMMFA`` that only reads the fit."""

    _record_class = RatingRecord

    held_out_note = (
        "From a second fit that never saw these values, in their own units. Warm rows had other "
        "values in that fit, and cold ones had none."
    )
    row: Hashable
    column: Hashable

    @property
    def n_components_(self) -> int:
        """The number of factors."""
        return self.module_.side.n_components

    @property
    def objective_(self) -> float:
        """The final variational objective: per row after `fit`, and per value after `finetune`."""
        return self._fit.record.objective

    @property
    def row_scores_(self) -> pd.DataFrame:
        """The posterior mean of each row's scores."""
        index = self._encoding.row_labels.rename(self.row)
        return pd.DataFrame(self.module_.scores.numpy(force=True), index, self._factors)

    @property
    def column_loadings_(self) -> pd.DataFrame:
        """The posterior mean of each column's loadings, in the values' units."""
        slopes = (self.module_.scale * self.module_.loadings[:, :-1]).numpy(force=True)
        return pd.DataFrame(slopes, self._encoding.column_labels.rename(self.column), self._factors)

    @property
    def row_offsets_(self) -> pd.Series:
        """Each row's expected value minus the average row's, for the average column."""
        module = self.module_
        offsets = module.scale * (module.scores - module.side.score_mean) @ module.prior_mean[:-1]
        return pd.Series(offsets.numpy(force=True), self.row_scores_.index, name="offset")

    @property
    def column_offsets_(self) -> pd.Series:
        """Each column's expected value minus the average column's, for the average row."""
        module = self.module_
        centred = module.scale * (module.loadings - module.prior_mean)
        offsets = centred[:, -1] + centred[:, :-1] @ module.side.score_mean
        return pd.Series(offsets.numpy(force=True), self.column_loadings_.index, name="offset")

    @property
    def loadings_(self) -> pd.DataFrame:
        """The side columns' loadings, as in ``MMFA.loadings_``."""
        return labelled_loadings(self.module_.side, self._encoding)

    @property
    def _encoding(self) -> RatingEncoding:
        assert isinstance(self._fit.encoding, RatingEncoding)
        return self._fit.encoding

    @property
    def _factors(self) -> list[str]:
        return list(self.loadings_.columns)

    def _headline(self) -> dict[str, Any]:
        sizes = {"n_rows": len(self.module_.scores), "n_columns": len(self.module_.loadings)}
        names = "objective", "converged", "n_iter"
        return sizes | {name: getattr(self._fit.record, name) for name in names}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "row_scores": pd.concat([self.row_offsets_, self.row_scores_], axis=1),
            "column_loadings": pd.concat([self.column_offsets_, self.column_loadings_], axis=1),
            "loadings": self.loadings_.rename_axis("column"),
        }
        return {name: table.round(_DECIMALS) for name, table in tables.items()}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import convergence_plot, loadings_plot, strength_plot

        standard_deviations = self.row_scores_.std() * (self.column_loadings_**2).mean() ** 0.5
        unit, title = "standard deviation in the values", "Side columns' loadings"
        plots = {"factors": partial(strength_plot, standard_deviations, unit=unit)}
        if self._encoding.modelled:
            plots["loadings"] = partial(loadings_plot, self.loadings_, title=title)
        return {**plots, "convergence": partial(convergence_plot, self._fit.record.curve)}
