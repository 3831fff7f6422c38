"""The methods of a fitted factor analysis that refit it: the test of fit, and the bootstrap."""

import copy
import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.errors import DataError, DataWarning, warn
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.assessment import assess, has_real_columns_only
from mixfa.estimators.factor.bootstrap import bootstrap_points, standard_errors
from mixfa.estimators.factor.checks import EqualNormsTest
from mixfa.estimators.factor.gaussian_test import REQUEST_OPERATIONS
from mixfa.estimators.factor.improper import TRIAL_FLOORS, improper_columns, is_penalty_slight
from mixfa.estimators.factor.normal.assessment import assess_normal
from mixfa.estimators.factor.normal.comparisons import Comparer
from mixfa.estimators.factor.normal.design import group_column
from mixfa.estimators.factor.normal.fitting import (
    mean_log_likelihood,
    objective_at,
    weights_on_scale,
)
from mixfa.estimators.factor.normal.parameters import Replicator, with_errors
from mixfa.estimators.factor.normal.reporting import NormalReporting
from mixfa.estimators.factor.record import (
    FactorFit,
    FactorModule,
    likelihood_figures,
    normal_fit,
    total_log_likelihood,
)
from mixfa.estimators.factor.refitting import Refitter
from mixfa.estimators.factor.rotation import target_tensor
from mixfa.estimators.factor.weights import (
    are_frequencies,
    effective_weights,
    kish_weights,
    within_groups,
)
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.objective import FLOORS
from mixfa.models.conjugate import FactorModel, FactorObjective
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import INDEX_NAMES, Assessment
from mixfa.utils.arguments import check_count
from mixfa.utils.devices import named_device

_MAX_EXTRA_ITER = 60


def check_level(level: Any, name: str = "level", example: float = 0.95) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise DataError(
            f"{name} must be a number between 0 and 1, such as {example}, not {level!r}."
        )


def _mean_log_likelihood(module: FactorModule, rows: TrainingRows) -> float:
    """As a fit records it, for a module on the CPU."""
    if isinstance(module, NormalFactorModel):
        return mean_log_likelihood(module, rows.values, rows.weights)
    return FactorObjective(module).stored_log_likelihood(rows.values, rows.weights)


class FactorInference(NormalReporting):
    """The part of the estimator that measures its uncertainty."""

    target: Any
    max_iter: int

    def fit_indices(self, X: Table, *, sample_weight: Any = None) -> pd.Series:
        """Test whether this many factors account for a table's correlations.

        Real columns get the likelihood ratio against the saturated model, by full information if
        there are gaps, and beside it the robust test and indices of lavaan's MLR. Other types get a
        scaled and shifted test of the residual correlations, which is robust as it stands and takes
        gaps as completely at random. All leave out any penalty.

        The degrees of freedom allow for estimation. So on other rows than the fitted ones, a copy
        of the model is first refitted to them. To judge the present weights on new rows, use
        `score` or `residual_correlation`.

        Parameters
        ----------
        X : DataFrame or array
            Usually the fitted table.
        sample_weight : array of shape (rows,), optional
            Each row's weight, with the meaning that ``weighting`` gives it. By default the fitted
            rows have the weights that the fit gave them.

        Returns
        -------
        Series
            ``chi2``, ``df``, ``p_value``, ``rmsea``, its 90% interval ``rmsea_low`` and
            ``rmsea_high``, ``cfi``, ``tli`` and ``srmr``, and then the total ``log_likelihood``,
            ``aic`` and ``bic``. A likelihood ratio adds ``chi2_scaled``, ``p_value_scaled`` and
            ``scaling_factor``, and the RMSEA, CFI and TLI again with the prefix ``robust_``. With
            few rows for the columns it adds Bartlett's ``chi2_corrected``, and both p-values have
            that correction. ``attrs["method"]`` names the test. An index that is not valid for
            this table is NaN, and a warning says why.
        """
        rows = self._rows_of(X, sample_weight, "fit_indices")
        comparer, equal_norms = self._comparer(self._fit, rows), None
        if self._fit.record.shrinkage and self._are_fitted_rows(rows):
            module, converged, _ = self._without_penalty(self._fit, comparer)
        else:
            module, converged = self._maximum_likelihood(self.module_, comparer)
        if isinstance(module, FactorModel) and module.equal_norms:
            equal_norms = EqualNormsTest.run(
                self._unpenalised, module, rows.values, comparer.weights
            )
        found = self._assess(module, comparer, converged, equal_norms, REQUEST_OPERATIONS)
        if missing := [name for name in INDEX_NAMES if math.isnan(found.indices[name])]:
            warn(f"These fit indices are NaN: {', '.join(missing)} ({found.method}).", DataWarning)
        mean = _mean_log_likelihood(module, rows)
        figures = likelihood_figures(mean, module.n_free_parameters(), rows, self.weighting)
        total = total_log_likelihood(figures["aic"], figures["n_parameters"])
        found = found.updated(log_likelihood=total, aic=figures["aic"], bic=figures["bic"])
        indices = pd.Series(found.indices, name="fit_indices")
        indices.attrs["method"] = found.method
        return indices

    def _maximum_likelihood(
        self, module: FactorModule, comparer: Comparer
    ) -> tuple[FactorModule, bool]:
        """A copy at the maximum for the comparer's rows, and whether that converged."""
        if isinstance(module, FactorModel):
            return comparer.refitter.refit(module, comparer.values, comparer.weights)
        refit = comparer.fit(module, module.invariance)
        return refit.module, refit.converged

    def _without_penalty(
        self, fit: FactorFit, comparer: Comparer
    ) -> tuple[FactorModule, bool, list[int]]:
        """The same from a penalised fit to those rows, and the columns that are improper there.

        Only a likelihood ratio, as of real columns or between groups, needs the very maximum. The
        other test holds at the penalised estimate too. It stays there if the maximum is next to it,
        or is improper, as the test would then depend on how far the slopes had run off.
        """
        module, record = fit.module, fit.record
        if has_real_columns_only(module) or group_column(fit.encoding) is not None:
            found, converged = self._maximum_likelihood(module, comparer)
            return found, converged, record.improper or improper_columns(found)
        improper, n_rows = record.improper or [], float(comparer.weights.sum())
        if not improper and not is_penalty_slight(module, record.shrinkage, n_rows):
            brief = replace(comparer, refitter=Refitter(0.0, min(self.max_iter, _MAX_EXTRA_ITER)))
            found = self._maximum_likelihood(module, brief)[0]
            if not (improper := improper_columns(found)):
                return found, True, []
        return copy.deepcopy(module).cpu(), True, improper

    def _are_fitted_rows(self, rows: TrainingRows) -> bool:
        """Whether a fit that converged has its own log-likelihood on these rows."""
        record = self._fit.record
        mean = _mean_log_likelihood(copy.deepcopy(self.module_).cpu(), rows)
        difference = mean - record.log_likelihood
        return record.converged and abs(difference) < 1e-6 + 2 * self.sums_["error"].max()

    def _assess(
        self,
        module: FactorModule,
        comparer: Comparer,
        converged: bool,
        equal_norms: EqualNormsTest | None,
        operations: float,
    ) -> Assessment:
        if isinstance(module, NormalFactorModel):
            return assess_normal(module, comparer, converged, operations)
        table = EntryTable.of(module, comparer.values, comparer.weights)
        return assess(module, table, comparer.are_frequencies, converged, equal_norms, operations)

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
            The fit's weights, which only a model that was loaded from a file needs again.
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
        fit, rows = self._fit, self._rows_of(X, sample_weight, "bootstrap", must_be_fitted=True)
        refitter = Refitter(fit.record.shrinkage, self.max_iter)
        weights, target = effective_weights(rows.weights, self.weighting), self._target_of(fit)
        rng = np.random.default_rng(self._generator(random_state).initial_seed())
        device = self._device if device is None else named_device(str(device))
        resampling = rows.values, rows.weights, self.weighting == "survey", n_resamples, rng
        if (normal := normal_fit(fit)) is not None:
            own = objective_at(normal.module, rows.values, weights, refitter.shrinkage)
            finish = partial(weights_on_scale, copy.deepcopy(own))
            points = bootstrap_points(refitter, own.to(device), *resampling, finish)
            errors = Replicator(normal, own.cpu().coordinates, target).deviations(points)
            self._fitted = with_errors(
                normal, errors, f"{len(points)} resamples", level, len(points)
            )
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
    def _unpenalised(self) -> Refitter:
        return Refitter(0.0, self.max_iter)

    def _comparer(self, fit: FactorFit, rows: TrainingRows) -> Comparer:
        weights = effective_weights(rows.weights, self.weighting)
        frequencies = are_frequencies(rows.weights, self.weighting)
        groups = group_column(fit.encoding)
        if groups is not None and not frequencies:
            weights = kish_weights(within_groups(weights, rows.values[:, groups[0]]))
        # A fit that needed its penalty has slopes that would run off, slowly and to no effect.
        is_trial = fit.record.shrinkage and groups is None
        floors = TRIAL_FLOORS if is_trial else FLOORS
        return Comparer(self._unpenalised, rows.values, weights, frequencies, floors)

    def _target_of(self, fit: FactorFit) -> Tensor | None:
        return target_tensor(self.target, fit).cpu() if fit.record.rotated_by == "target" else None

    def _rows_of(
        self, X: Table, sample_weight: Any, caller: str, must_be_fitted: bool = False
    ) -> TrainingRows:
        frame, weights = self._weighted_frame(X, sample_weight, caller, must_be_fitted)
        return self._training_rows(self._fit.encoding, frame, weights, None)

    def _sample_size(self, weights: Tensor) -> float:
        return float(effective_weights(weights, self.weighting).sum())
