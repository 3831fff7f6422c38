"""Choosing a valid test of how well a factor model fits a table, for any number of groups."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, Self, cast

import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.factor.adequacy import ItemMoments
from mixfa.estimators.factor.gaussian_test import GaussianGroup, gaussian_test
from mixfa.estimators.factor.record import (
    AssessmentRecord,
    FactorabilityRecord,
    FactorFit,
    FactorRecord,
    ModuleT,
    without_nan,
)
from mixfa.heads import Head
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import (
    Assessment,
    ExactFitTest,
    PostponedError,
    UntestableError,
    added_tests,
)
from mixfa.models.factor.identification import LoadingPattern, correlation_tangents
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.protocol import FactorModule
from mixfa.models.factor.residual_test import MIN_PAIR_ROWS, residual_test, residual_test_seconds
from mixfa.utils.progress import phase, tracked

# A fit of more entries than this is assessed only on request, as the record has their correlations.
MAX_RECORDED_ENTRIES = 150
_NEGLIGIBLE_SECONDS = 0.5  # a test that takes no longer comes with even the quickest fit
_SETUP_GRADIENTS = 30  # about what a fit spends on its start and its coordinates
NO_TAILS = "a matrix says nothing of the tails"  # why a `Covariance` has no robust test
# Tails count as heavy if the scaling factor exceeds 1 by the first, and by the second over √N.
_NOTABLE_SCALING, _SCALING_Z = 0.1, 4.0


def unasked_seconds(n_iter: int, gradient_seconds: float) -> float:
    """Give the longest predicted time of a test that comes with a fit of so many iterations.

    It is half of the fit's, so that the test stays the shorter even if a prediction is far off.
    """
    return max((n_iter + _SETUP_GRADIENTS) * gradient_seconds / 2, _NEGLIGIBLE_SECONDS)


class Group(NamedTuple):
    """One group's rows, and the model's moments there of the entries followed by the factors."""

    table: EntryTable
    moments: Gaussian


class Relaxation(NamedTuple):
    """A model with no constraints but its pattern of zeros, which the residual test can judge."""

    covariances: list[Tensor]  # for each group, of the entries followed by the factors
    pattern: LoadingPattern | None = None
    ratio: tuple[float, int] = (0.0, 0)  # the constraints' likelihood ratio, and their number
    remark: str = ""  # to end the test's description with


@dataclass
class FitTester(ABC, Generic[ModuleT]):
    """What the tests of fit need of a family of models, for one table. Refits have no penalty."""

    values: Tensor
    weights: Tensor  # they add up to the sample size
    are_frequencies: bool
    max_iter: int
    from_moments: bool = field(default=False, kw_only=True)  # as in `TrainingRows`
    has_means: bool = field(default=True, kw_only=True)
    max_seconds: float = field(default=math.inf, kw_only=True)  # past this a test is postponed
    _entries: EntryTable | None = field(default=None, init=False)

    @abstractmethod
    def gradient_seconds(self, module: ModuleT) -> float:
        """Estimate the time of one gradient on these rows, by counting operations."""

    @abstractmethod
    def maximise(self, module: ModuleT) -> tuple[ModuleT, bool]:
        """Refit a copy of the module on the CPU, and say whether that converged."""

    @abstractmethod
    def mean_log_likelihood(self, module: ModuleT, weights: Tensor) -> float:
        """Compute the rows' mean log-likelihood in the way that a fit records it."""

    def entry_table(self, module: FactorModule) -> EntryTable:
        """Give all the rows' entries, which do not depend on the module's parameters."""
        if self._entries is None:
            self._entries = EntryTable.of(module, self.values, self.weights)
        return self._entries

    @abstractmethod
    def groups(self, module: ModuleT) -> list[Group]:
        """Divide the rows into the model's groups, of which there may be only one."""

    @abstractmethod
    def gaussian_groups(self, module: ModuleT, groups: list[Group]) -> list[GaussianGroup]:
        """Write a model of real columns as a structure of means and covariances."""

    @abstractmethod
    def relax(self, module: ModuleT, groups: list[Group]) -> Relaxation:
        """Refit the model without its constraints, if it has any beyond a pattern of zeros."""

    def within_cost_of(self, fit: FactorFit) -> Self:
        """Make a tester that postpones any test that might take longer than this fit did."""
        seconds = unasked_seconds(fit.record.n_iter, self.gradient_seconds(fit.module))
        return replace(self, max_seconds=seconds)

    def check_cost(self, seconds: float) -> None:
        if seconds > self.max_seconds:
            raise PostponedError

    def assess(self, module: ModuleT, converged: bool, operations: float) -> Assessment:
        """Apply the function `assess`. A family may have a test of its own."""
        return assess(module, self, converged, operations)

    def warn_if_constraints_fail(self, fit: FactorFit) -> None:
        """Warn if the rows reject a constraint that the user may not have meant to impose."""


@phase("testing the fit")
@torch.no_grad()
def assess(
    module: FactorModule, tester: FitTester, converged: bool, operations: float
) -> Assessment:
    """Compute the fit indices of a module that is at the maximum of the tester's likelihood.

    Real columns get the likelihood ratio against the saturated model, whose robust form may take
    ``operations`` multiplications. Any other table gets the test of the residual correlations.
    """
    groups, tested = tester.groups(module), None
    observed = [_pairwise_moments(group.table) for group in groups]
    try:
        _check_testable(groups, converged)
        # The robust test takes every loading as free, which under equal norms it is not.
        if has_real_columns_only(module) and (tester.are_frequencies or not module.equal_norms):
            gaussians, count = tester.gaussian_groups(module, groups), module.n_free_parameters()
            allowed: float | str = NO_TAILS if tester.from_moments else operations
            allowed = "the loadings have equal norms" if module.equal_norms else allowed
            limits = allowed, tester.max_seconds
            tested = gaussian_test(gaussians, count, tester.are_frequencies, *limits)
        if tested is None and tester.from_moments:
            raise UntestableError("there are too few rows")
        if tested is None:
            rank = module.n_components
            tester.check_cost(sum(residual_test_seconds(group.table, rank) for group in groups))
            found = _residual_test(groups, tester.relax(module, groups), tester.are_frequencies)
        else:
            found = tested[0]
            for moments, group, saturated in zip(observed, gaussians, tested[1], strict=True):
                moments.mean[group.columns] = saturated.mean
                moments.covariance[group.columns[:, None], group.columns] = saturated.covariance
    except UntestableError as reason:
        found = Assessment.withheld(reason)
    each = zip(groups, observed, strict=True)
    kinds = len(groups) > 1, tester.has_means
    total = sum(group.table.n_rows * _srmr(group, seen, *kinds) for group, seen in each)
    return found.updated(srmr=total / float(tester.weights.sum()))


def has_real_columns_only(module: FactorModule) -> bool:
    return all(cast(Head, head).supports("untransformed") for head in module.heads.values())


def _check_testable(groups: list[Group], converged: bool) -> None:
    if not converged:
        raise UntestableError("the fit did not converge")
    for table, _ in groups:
        if table.n_rows <= max(int((table.moments.total.diagonal() > 0).sum()), MIN_PAIR_ROWS):
            raise UntestableError("there are too few rows")


def _residual_test(groups: list[Group], relaxed: Relaxation, are_frequencies: bool) -> Assessment:
    """Add up each group's test of the relaxed model, and the ratio of the constraints.

    With one group the ratio joins the statistic before that is scaled, so the model can be tested
    even if only the constraints give it degrees of freedom.
    """
    ratio, tests = relaxed.ratio, []
    if len(groups) > 1 and relaxed.remark:
        ratio, tests = (0.0, 0), [ExactFitTest(*ratio, 1.0, 0.0, 0)]
    for (table, _), covariance in zip(tracked(groups), relaxed.covariances, strict=True):
        joint, size = covariance_to_correlation(covariance), len(table.column_of_entry)
        implied, structure, phi = joint[:size, :size], joint[:size, size:], joint[size:, size:]
        tangents: tuple[Tensor, ...] = ()
        if relaxed.pattern is not None:
            loadings = torch.linalg.solve(phi, structure, left=False)
            tangents = correlation_tangents(loadings, phi, relaxed.pattern)
            structure = structure[:, :0]
        tests.append(residual_test(table, are_frequencies, implied, structure, ratio, tangents))
    method = "scaled and shifted test of the residual correlations"
    if any(table.has_gaps for table, _ in groups):
        method += ", with gaps taken as completely at random"
    # Steiger's (1998) RMSEA for several groups takes their mean size.
    n_rows = sum(table.n_rows for table, _ in groups) / len(groups)
    return Assessment.of(added_tests(tests), method + relaxed.remark, n_rows)


def _pairwise_moments(table: EntryTable) -> Gaussian:
    correlation, deviations = table.moments.correlation()
    means = table.moments.sums.diagonal() / table.moments.total.diagonal()
    return Gaussian(means, correlation * deviations.outer(deviations))


def _srmr(group: Group, observed: Gaussian, has_groups: bool, has_means: bool) -> float:
    """Compute the standardised root mean square residual, as lavaan does.

    The diagonal counts, though with one group its residuals are zero. Several groups may share
    means and variances, so there those residuals count too.
    """
    size, columns = len(observed.mean), group.table.column_of_entry
    implied, is_between = group.moments.covariance[:size, :size], columns[:, None] < columns
    if has_groups:
        deviations = observed.covariance.diagonal().sqrt()
        covariances = (observed.covariance - implied) / deviations.outer(deviations)
        means = (observed.mean - group.moments.mean[:size]) / deviations
        means = means if has_means else means[:0]
        residuals = torch.cat([covariances[is_between], covariances.diagonal(), means])
        return float(residuals[residuals.isfinite()].square().mean().sqrt())
    residuals = covariance_to_correlation(observed.covariance) - covariance_to_correlation(implied)
    residuals = residuals[is_between & ~residuals.isnan()]
    if not len(residuals):
        return math.nan
    return math.sqrt(float(residuals.square().sum()) / (len(residuals) + size))


def heavy_tail_factor(record: FactorRecord) -> float | None:
    """Return the factor by which heavy tails inflate the likelihood ratio, if they clearly do."""
    if record.assessment is None or record.sample is None:
        return None
    factor = record.assessment["indices"].get("scaling_factor", 1.0)
    limit = max(_NOTABLE_SCALING, _SCALING_Z * record.sample["effective_size"] ** -0.5)
    return factor if factor - 1 >= limit else None


def assessment_record(
    fit: FactorFit, assessment: Assessment, table: EntryTable, values: Tensor
) -> AssessmentRecord:
    """Keep enough for the summary to judge the fit under any rotation, without the table."""
    items = ItemMoments.measure(fit.encoding.modelled, values, table.weights)
    record: AssessmentRecord = {
        "indices": {name: x for name, x in assessment.indices.items() if not math.isnan(x)},
        "method": assessment.method,
        "entry_correlation": without_nan(table.moments.correlation()[0]),
        "item_correlation": without_nan(items.correlation),
        "item_deviations": without_nan(items.deviations),
    }
    if assessment.test is not None:
        record["test"] = assessment.test.to_json()
    with suppress(DataError):  # mixfa.factorability says why a table has none
        found = items.factorability()
        record["factorability"] = FactorabilityRecord(
            kmo=found.kmo, chi2=found.chi2, df=found.df, p_value=found.p_value
        )
    return record
