"""How well a factor model fits a table: choosing a valid test, and keeping its outcome."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.factor.adequacy import ItemMoments
from mixfa.estimators.factor.checks import EqualNormsTest
from mixfa.estimators.factor.record import AssessmentRecord, FactorFit, without_nan
from mixfa.heads import RealHead
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor import FactorModel
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import (
    INDEX_NAMES,
    ExactFitTest,
    UntestableError,
    indices_from_test,
)
from mixfa.models.factor.likelihood_ratio import Gaussian, likelihood_ratio_test
from mixfa.models.factor.residual_test import MIN_PAIR_ROWS, residual_test

# A fit of more entries than this is assessed only on request, as the cost grows with their cube.
MAX_RECORDED_ENTRIES = 150


@dataclass(frozen=True)
class Assessment:
    indices: dict[str, float]  # NaN where an index would not be valid
    method: str  # the test, or if there is none, the reason

    def with_srmr(self, value: float) -> "Assessment":
        return Assessment(self.indices | {"srmr": value}, self.method)


@torch.no_grad()
def assess(
    module: FactorModel,
    table: EntryTable,
    are_frequencies: bool,
    converged: bool,
    equal_norms: EqualNormsTest | None,
) -> Assessment:
    """The fit indices of a module that is at its optimum for this table."""
    observed = table.moments.correlation()[0]
    try:
        check_testable(table, converged)
        test, method, observed = _exact_fit_test(module, table, are_frequencies, equal_norms)
        found = with_test(test, method, table.n_rows)
    except UntestableError as reason:
        found = without_test(reason)
    implied = module.implied_correlation()[: len(observed), : len(observed)]
    return found.with_srmr(srmr(observed - implied, table.column_of_entry))


def check_testable(table: EntryTable, converged: bool) -> None:
    if not converged:
        raise UntestableError("the fit did not converge")
    if table.n_rows <= max(len(table.column_of_entry), MIN_PAIR_ROWS):
        raise UntestableError("there are too few rows")


def with_test(test: ExactFitTest, method: str, n_rows: float) -> Assessment:
    indices = indices_from_test(test, n_rows)
    if math.isnan(test.baseline_noncentrality):
        method += "; no CFI or TLI, because the correlations are not positive definite"
    elif math.isnan(indices["cfi"]):
        method += "; no CFI or TLI, because independent columns fit too"
    return Assessment(indices, method)


def without_test(reason: UntestableError) -> Assessment:
    return Assessment(dict.fromkeys(INDEX_NAMES, math.nan), f"no test, because {reason}")


def _exact_fit_test(
    module: FactorModel,
    table: EntryTable,
    are_frequencies: bool,
    equal_norms: EqualNormsTest | None,
) -> tuple[ExactFitTest, str, Tensor]:
    """The test, its name, and the best estimate of the entries' correlations."""
    size, has_gaps = len(table.column_of_entry), table.has_gaps
    is_gaussian = all(type(head) is RealHead for head in module.heads.values())
    if is_gaussian and are_frequencies and table.moments.total.min() >= MIN_PAIR_ROWS:
        if module.n_free_parameters() >= size * (size + 3) // 2:
            raise UntestableError("the model has no degrees of freedom left")
        model = Gaussian(module.weights().location, module.implied_covariance()[:size, :size])
        try:
            test, saturated = likelihood_ratio_test(
                table.standard, table.weights, model, module.n_free_parameters()
            )
        except UntestableError:
            # With many gaps the saturated likelihood may have no maximum. The next test needs none.
            if not has_gaps:
                raise
        else:
            method = "full-information likelihood ratio" if has_gaps else "likelihood ratio"
            return test, method, covariance_to_correlation(saturated.covariance)

    constraint = 0.0, 0
    if equal_norms is not None:
        if not are_frequencies:
            raise UntestableError("equal norms cannot be tested under survey weights")
        module, constraint = equal_norms.free, (equal_norms.statistic, equal_norms.df)
    joint = module.implied_correlation()
    implied, loadings = joint[:size, :size], joint[:size, size:]
    test = residual_test(table, are_frequencies, implied, loadings, constraint)
    method = "scaled and shifted test of the residual correlations"
    if has_gaps:
        method += ", with gaps taken as completely at random"
    return test, method, table.moments.correlation()[0]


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
