"""Taking a fit to the maximum of the likelihood, where a test of fit is valid, and testing it."""

import copy
import math
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import DataWarning, warn
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.assessment import (
    FitTester,
    assessment_record,
    has_real_columns_only,
)
from mixfa.estimators.factor.gaussian_test import FIT_OPERATIONS, REQUEST_OPERATIONS
from mixfa.estimators.factor.improper import improper_columns, is_penalty_slight
from mixfa.estimators.factor.labels import group_column
from mixfa.estimators.factor.record import (
    FactorFit,
    Findings,
    likelihood_figures,
    total_log_likelihood,
)
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import INDEX_NAMES
from mixfa.models.factor.protocol import FactorModule

_MAX_EXTRA_ITER = 60


def assess_fit(fit: FactorFit, tester: FitTester, weights: Tensor) -> Findings:
    """Test a fit on its own rows, whose effective ``weights`` the tester may have rescaled."""
    module, converged, findings = fit.module, fit.record.converged, Findings()
    if converged and fit.record.shrinkage:
        module, converged, improper = _without_penalty(fit, tester)
        findings["improper"] = improper or None
    elif converged and not torch.allclose(tester.weights, weights):
        module, converged = tester.maximise(module)
    assessment = tester.assess(module, converged, FIT_OPERATIONS)
    is_rescaled = not torch.equal(tester.weights, weights)
    table = (
        EntryTable.of(module, tester.values, weights) if is_rescaled else tester.entry_table(module)
    )
    return findings | {"assessment": assessment_record(fit, assessment, table, tester.values)}


def fit_indices(fit: FactorFit, tester: FitTester, rows: TrainingRows, weighting: str) -> pd.Series:
    """Refit a copy of the model to any rows, and test it there."""
    if fit.record.shrinkage and are_fitted_rows(fit, tester, rows):
        module, converged, _ = _without_penalty(fit, tester)
    else:
        module, converged = tester.maximise(fit.module)
    found = tester.assess(module, converged, REQUEST_OPERATIONS)
    if missing := [name for name in INDEX_NAMES if math.isnan(found.indices[name])]:
        warn(f"These fit indices are NaN: {', '.join(missing)} ({found.method}).", DataWarning)
    mean = tester.mean_log_likelihood(module, rows.weights)
    figures = likelihood_figures(mean, module.n_free_parameters(), rows, weighting)
    total = total_log_likelihood(figures["aic"], figures["n_parameters"])
    found = found.updated(log_likelihood=total, aic=figures["aic"], bic=figures["bic"])
    indices = pd.Series(found.indices, name="fit_indices")
    indices.attrs["method"] = found.method
    return indices


def are_fitted_rows(fit: FactorFit, tester: FitTester, rows: TrainingRows) -> bool:
    """Say whether the fit converged, and has its recorded log-likelihood on these rows."""
    mean = tester.mean_log_likelihood(copy.deepcopy(fit.module).cpu(), rows.weights)
    tolerance = 1e-6 + 2 * max((error for *_, error in fit.record.sums or ()), default=0.0)
    return fit.record.converged and abs(mean - fit.record.log_likelihood) < tolerance


def _without_penalty(fit: FactorFit, tester: FitTester) -> tuple[FactorModule, bool, list[int]]:
    """Move a penalised fit to the point at which it is tested.

    A likelihood ratio, as for real columns or between groups, needs the exact maximum. The test of
    the residual correlations is valid at the penalised estimate too. That test stays there if the
    maximum is very near. It also stays there if the maximum is improper, since the statistic would
    then depend on how far the slopes had diverged.

    Returns a copy of the module, whether it converged, and the columns that are improper at the
    maximum.
    """
    module, record = fit.module, fit.record
    if has_real_columns_only(module) or group_column(fit.encoding) is not None:
        found, converged = tester.maximise(module)
        return found, converged, record.improper or improper_columns(found)
    improper, n_rows = record.improper or [], float(tester.weights.sum())
    if not improper and not is_penalty_slight(module, record.shrinkage, n_rows):
        found = replace(tester, max_iter=min(tester.max_iter, _MAX_EXTRA_ITER)).maximise(module)[0]
        if not (improper := improper_columns(found)):
            return found, True, []
    return copy.deepcopy(module).cpu(), True, improper
