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
from mixfa.estimators.factor.assessment import assess
from mixfa.estimators.factor.bootstrap import bootstrap_points, standard_errors
from mixfa.estimators.factor.checks import EqualNormsTest
from mixfa.estimators.factor.refitting import Refitter
from mixfa.estimators.factor.reporting import FactorReporting
from mixfa.estimators.factor.rotation import target_tensor
from mixfa.estimators.factor.weights import are_frequencies, effective_weights
from mixfa.models.factor.entry_table import EntryTable
from mixfa.utils.devices import named_device


class FactorInference(FactorReporting):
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
        weights = effective_weights(rows.weights, self.weighting)
        module, converged = self._refitter.refit(self.module_, rows.values, weights)
        equal_norms = None
        if module.equal_norms:
            equal_norms = EqualNormsTest.run(self._refitter, module, rows.values, weights)
        table = EntryTable.of(module, rows.values, weights)
        frequencies = are_frequencies(rows.weights, self.weighting)
        found = assess(module, table, frequencies, converged, equal_norms)
        indices = pd.Series(found.indices, name="fit_indices")
        indices.attrs["method"] = found.method
        if indices.isna().any():
            missing = ", ".join(indices.index[indices.isna()])
            warn(f"These fit indices are NaN: {missing} ({found.method}).", DataWarning)
        return indices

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
        and the report.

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
        if not isinstance(level, Real) or not 0 < level < 1:
            raise DataError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
        fit, rows, refitter = self._fit, self._rows_of(X, sample_weight), self._refitter
        rotation = fit.record.rotated_by
        target = target_tensor(self.target, fit).cpu() if rotation == "target" else None
        objective = refitter.objective(fit.module, self._sample_size(rows.weights))
        rng = np.random.default_rng(self._generator(random_state).initial_seed())
        survey = self.weighting == "survey"
        device = self._device if device is None else named_device(str(device))
        points = bootstrap_points(
            refitter, objective.to(device), rows.values, rows.weights, survey, n_resamples, rng
        )
        plain, standardised = standard_errors(
            objective.cpu(), points, self._axes.cpu(), self._has_unit_variance, rotation, target
        )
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

    def _rows_of(self, X: Table, sample_weight: Any) -> TrainingRows:
        frame, weights = weighted_rows(self._frame(X), sample_weight)
        return self._training_rows(self._fit.encoding, frame, weights, None)

    def _sample_size(self, weights: Tensor) -> float:
        return float(effective_weights(weights, self.weighting).sum())
