"""How well a factor model fits a table: choosing a valid test, and keeping its outcome."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.factor.adequacy import ItemMoments
from mixfa.estimators.factor.checks import EqualNormsTest
from mixfa.estimators.factor.gaussian_test import GaussianGroup, gaussian_test
from mixfa.estimators.factor.record import (
    AssessmentRecord,
    FactorFit,
    FactorModule,
    FactorRecord,
    without_nan,
)
from mixfa.heads import RealHead
from mixfa.models.conjugate import FactorModel
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import Assessment, UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.residual_test import MIN_PAIR_ROWS, residual_test
from mixfa.models.factor.robust import FactorStructure

# A fit of more entries than this is assessed only on request, as the cost grows with their cube.
MAX_RECORDED_ENTRIES = 150
# A scaling factor counts if it exceeds 1 by the first, and by the second times 1 / √N.
_NOTABLE_SCALING, _SCALING_Z = 0.1, 4.0


@torch.no_grad()
def assess(
    module: FactorModel,
    table: EntryTable,
    are_frequencies: bool,
    converged: bool,
    equal_norms: EqualNormsTest | None,
    operations: float,
) -> Assessment:
    """The fit indices of a module that is at the maximum of this table's likelihood.

    ``operations`` is what the robust form of a likelihood ratio may cost.
    """
    observed, size = table.moments.correlation()[0], len(table.column_of_entry)
    try:
        check_testable(table, converged)
        tested = None
        # The robust test takes every loading as free, which under equal norms it is not.
        if has_real_columns_only(module) and (are_frequencies or not module.equal_norms):
            group = GaussianGroup(table, torch.arange(size), _structure(module))
            allowed = None if module.equal_norms else operations
            tested = gaussian_test([group], module.n_free_parameters(), are_frequencies, allowed)
        if tested is None:
            found = _residual_test(module, table, are_frequencies, equal_norms)
        else:
            found, observed = tested[0], covariance_to_correlation(tested[1][0].covariance)
    except UntestableError as reason:
        found = Assessment.withheld(reason)
    implied = module.implied_correlation()[:size, :size]
    return found.updated(srmr=srmr(observed - implied, table.column_of_entry))


def check_testable(table: EntryTable, converged: bool) -> None:
    if not converged:
        raise UntestableError("the fit did not converge")
    n_entries = int((table.moments.total.diagonal() > 0).sum())
    if table.n_rows <= max(n_entries, MIN_PAIR_ROWS):
        raise UntestableError("there are too few rows")


def heavy_tail_factor(record: FactorRecord) -> float | None:
    """By how much heavy tails inflate the fit's likelihood ratio, if they clearly do."""
    if record.assessment is None or record.sample is None:
        return None
    factor = record.assessment["indices"].get("scaling_factor", 1.0)
    limit = max(_NOTABLE_SCALING, _SCALING_Z * record.sample["effective_size"] ** -0.5)
    return factor if factor - 1 >= limit else None


def has_real_columns_only(module: FactorModule) -> bool:
    return all(type(head) is RealHead for head in module.heads.values())


def _structure(module: FactorModel) -> FactorStructure:
    weights, (size, rank) = module.weights(), module.raw_loadings.shape
    loadings = weights.loadings * weights.noise_scale[:, None]
    moments = Gaussian(weights.location, module.implied_covariance()[:size, :size])
    free = torch.arange((size + 1 + rank) * rank + 2 * size)
    free[size * rank : -2 * size] = -1  # the factors' means and covariances
    return FactorStructure(
        moments, loadings, loadings.new_zeros(rank), torch.eye(rank).double(), free
    )


def _residual_test(
    module: FactorModel,
    table: EntryTable,
    are_frequencies: bool,
    equal_norms: EqualNormsTest | None,
) -> Assessment:
    size = len(table.column_of_entry)
    constraint = 0.0, 0
    if equal_norms is not None:
        if not are_frequencies:
            raise UntestableError("equal norms cannot be tested under survey weights")
        module, constraint = equal_norms.free, (equal_norms.statistic, equal_norms.df)
    joint = module.implied_correlation()
    implied, loadings = joint[:size, :size], joint[:size, size:]
    test = residual_test(table, are_frequencies, implied, loadings, constraint)
    return Assessment.of(test, describe_residual_test(table.has_gaps), table.n_rows)


def describe_residual_test(has_gaps: bool) -> str:
    method = "scaled and shifted test of the residual correlations"
    return f"{method}, with gaps taken as completely at random" if has_gaps else method


def srmr(residuals: Tensor, column_of_entry: Tensor) -> float:
    """The root mean square of the residual correlations, with the diagonal counted as in lavaan."""
    between = residuals[column_of_entry[:, None] < column_of_entry]
    between = between[~between.isnan()]
    if not len(between):
        return math.nan
    return math.sqrt(float(between.square().sum()) / (len(between) + len(residuals)))


def assessment_record(
    fit: FactorFit, assessment: Assessment, table: EntryTable, values: Tensor
) -> AssessmentRecord:
    """What lets ``summary`` and the report judge the fit, under any rotation, without the table."""
    items = ItemMoments.measure(fit.encoding.modelled, values, table.weights)
    record: AssessmentRecord = {
        "indices": {name: x for name, x in assessment.indices.items() if not math.isnan(x)},
        "method": assessment.method,
        "entry_correlation": without_nan(table.moments.correlation()[0]),
        "item_correlation": without_nan(items.correlation),
        "item_deviations": without_nan(items.deviations),
    }
    with suppress(DataError):  # mixfa.factorability says why a table has none
        found = items.factorability()
        record["factorability"] = {
            "kmo": found.kmo,
            "chi2": found.chi2,
            "df": found.df,
            "p_value": found.p_value,
        }
    return record
