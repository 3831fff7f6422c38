"""The methods of a fitted factor analysis that refit it: the test of fit, and the bootstrap."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, weighted_rows
from mixfa.errors import DataError, DataWarning, warn
from mixfa.estimators.core.arguments import check_count
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.assessment import Assessment, assess
from mixfa.estimators.factor.bootstrap import bootstrap_points, standard_errors
from mixfa.estimators.factor.checks import EqualNormsTest
from mixfa.estimators.factor.normal.assessment import assess_normal
from mixfa.estimators.factor.normal.comparisons import Comparer
from mixfa.estimators.factor.normal.fitting import objective_at
from mixfa.estimators.factor.normal.parameters import Replicator, with_errors
from mixfa.estimators.factor.normal.reporting import NormalReporting
from mixfa.estimators.factor.record import FactorFit, normal_fit
from mixfa.estimators.factor.refitting import Refitter
from mixfa.estimators.factor.rotation import target_tensor
from mixfa.estimators.factor.weights import are_frequencies, effective_weights
from mixfa.models.factor import FactorModel
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.normal_factor import NormalFactorModel
from mixfa.utils.devices import named_device


def check_level(level: Any, name: str = "level", example: float = 0.95) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise DataError(
            f"{name} must be a number between 0 and 1, such as {example}, not {level!r}."
        )


class FactorInference(NormalReporting):
    """The part of the estimator that measures its uncertainty."""

    shrinkage: float
    target: Any
    weighting: str
    max_iter: int

    def fit_indices(self, X: Table, *, sample_weight: Any = None) -> pd.Series:
        """Test whether this many factors account for a table's correlations.

        Real columns get the likelihood ratio against the saturated model, by full information if
        there are gaps. Other types, and survey weights, get a scaled and shifted test of the
        residual correlations, which takes gaps as completely at random.

        The degrees of freedom allow for estimation. So on other rows than the fitted ones, a copy
        of the model is first refitted to them. To judge the present weights on new rows, use
        `score` or `residual_correlation`.

        Parameters
        ----------
        X : DataFrame or array
            Usually the fitted table.
        sample_weight : array of shape (rows,), optional
            Each row's weight, with the meaning that ``weighting`` gives it.

        Returns
        -------
        Series
            ``chi2``, ``df``, ``p_value``, ``rmsea``, its 90% interval ``rmsea_low`` and
            ``rmsea_high``, ``cfi``, ``tli`` and ``srmr``. ``attrs["method"]`` names the test. An
            index that is not valid for this table is NaN, and a warning says why.
        """
        rows = self._rows_of(X, sample_weight)
        found = self._assess_refit(rows)
        indices = pd.Series(found.indices, name="fit_indices")
        indices.attrs["method"] = found.method
        if indices.isna().any():
            missing = ", ".join(indices.index[indices.isna()])
            warn(f"These fit indices are NaN: {missing} ({found.method}).", DataWarning)
        return indices

    def _assess_refit(self, rows: TrainingRows) -> Assessment:
        module = self.module_
        if isinstance(module, NormalFactorModel):
            comparer = self._comparer(rows)
            refit = comparer.fit(module, module.invariance)
            return assess_normal(refit.module, comparer, refit.converged)
        weights = effective_weights(rows.weights, self.weighting)
        module, converged = self._refitter.refit(module, rows.values, weights)
        equal_norms = None
        if module.equal_norms:
            equal_norms = EqualNormsTest.run(self._refitter, module, rows.values, weights)
        table = EntryTable.of(module, rows.values, weights)
        frequencies = are_frequencies(rows.weights, self.weighting)
        return assess(module, table, frequencies, converged, equal_norms)

    def bootstrap(
        self,
        X: Table,
        n_resamples: int = 200,
        level: float = 0.95,
        *,
        sample_weight: Any = None,
        random_state: Any = None,
        device: torch.device | str | None = None,
    ) -> pd.DataFrame:
        """Estimate standard errors and intervals for the loadings, by refitting resampled rows.

        They are kept as ``standardised_intervals_`` and ``intervals_``, and appear in `summary`
        and the report. Under the normal prior they replace those of ``parameters_`` too.

        Parameters
        ----------
        X : DataFrame or array
            The fitted table.
        n_resamples : int, default=200
            The number of refits.
        level : float, default=0.95
            The intervals' coverage.
        sample_weight : array of shape (rows,), optional
            The fit's weights.
        random_state : int or NumPy generator, optional
            By default the model's own.
        device : str or torch.device, optional
            Where the refits run, such as "cuda". By default it is where ``module_`` is.

        Returns
        -------
        DataFrame
            ``intervals_``: ``loading``, ``standard_error``, ``lower`` and ``upper`` for each
            column and factor.
        """
        check_count("n_resamples", n_resamples, least=2)
        check_level(level)
        fit, rows, refitter = self._fit, self._rows_of(X, sample_weight), self._refitter
        weights, target = effective_weights(rows.weights, self.weighting), self._target_of(fit)
        rng = np.random.default_rng(self._generator(random_state).initial_seed())
        device = self._device if device is None else named_device(str(device))
        resampling = rows.values, rows.weights, self.weighting == "survey", n_resamples, rng
        if (normal := normal_fit(fit)) is not None:
            own = objective_at(normal.module, rows.values, weights, refitter.shrinkage)
            points = bootstrap_points(refitter, own.to(device), *resampling)
            replicates = Replicator(normal, own.cpu().coordinates, target)(points)
            errors = {name: values.std(0) for name, values in replicates.items()}
            method = f"{len(points)} resamples"
            self._fitted = with_errors(normal, errors, method, level, len(points))
            return self.intervals_
        assert isinstance(fit.module, FactorModel)
        objective = refitter.objective(fit.module, float(weights.sum()))
        points = bootstrap_points(refitter, objective.to(device), *resampling)
        axes = self._axes.cpu(), self._has_unit_variance, fit.record.rotated_by, target
        plain, standardised = standard_errors(objective.cpu(), points, *axes)
        record = replace(
            fit.record,
            standard_errors=plain[self._labels.order].tolist(),
            standardised_errors=standardised[self._labels.order].tolist(),
            n_resamples=len(points),
            level=float(level),
        )
        self._fitted = replace(fit, record=record)
        return self.intervals_

    @property
    def _refitter(self) -> Refitter:
        return Refitter(float(self.shrinkage), self.max_iter)

    def _comparer(self, rows: TrainingRows) -> Comparer:
        weights = effective_weights(rows.weights, self.weighting)
        frequencies = are_frequencies(rows.weights, self.weighting)
        return Comparer(self._refitter, rows.values, weights, frequencies)

    def _target_of(self, fit: FactorFit) -> Tensor | None:
        return target_tensor(self.target, fit).cpu() if fit.record.rotated_by == "target" else None

    def _rows_of(self, X: Table, sample_weight: Any) -> TrainingRows:
        frame, weights = weighted_rows(self._frame(X), sample_weight)
        return self._training_rows(self._fit.encoding, frame, weights, None)

    def _sample_size(self, weights: Tensor) -> float:
        return float(effective_weights(weights, self.weighting).sum())
