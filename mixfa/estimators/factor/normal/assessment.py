"""How well a model with a normal prior fits a table, over all of its groups."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.estimators.factor.assessment import (
    Assessment,
    check_testable,
    srmr,
    with_test,
    without_test,
)
from mixfa.estimators.factor.normal.comparisons import Comparer
from mixfa.heads import RealHead
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import ExactFitTest, UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian, likelihood_ratio_test
from mixfa.models.factor.residual_test import MIN_PAIR_ROWS, residual_test
from mixfa.models.normal_factor import NormalFactorModel
from mixfa.models.normal_factor.identification import correlation_tangents
from mixfa.models.normal_factor.moments import joint_moments


class _Tested(NamedTuple):
    test: ExactFitTest
    method: str
    observed: list[Gaussian]  # the best estimate of each group's moments


@torch.no_grad()
def assess_normal(module: NormalFactorModel, comparer: Comparer, converged: bool) -> Assessment:
    """The fit indices of a module that is at its optimum for the comparer's table."""
    values, weights = comparer.values, comparer.weights
    memberships = (module.group_of(values) == number for number in range(len(module.groups)))
    tables = [EntryTable.of(module, values[own], weights[own]) for own in memberships]
    moments = [Gaussian(*joint_moments(group)) for group in module.groups]
    observed = [_pairwise_moments(table) for table in tables]
    try:
        for table in tables:
            check_testable(table, converged)
        tested = _gaussian_test(module, moments, tables) if comparer.are_frequencies else None
        test, method, observed = tested or _residual_test(module, moments, tables, comparer)
        # Steiger's (1998) RMSEA for several groups takes their mean size.
        found = with_test(test, method, float(weights.sum()) / len(tables))
    except UntestableError as reason:
        found = without_test(reason)
    each = zip(tables, observed, moments, strict=True)
    total = sum(own.n_rows * _srmr(own, seen, model, len(tables) > 1) for own, seen, model in each)
    return found.with_srmr(total / float(weights.sum()))


def _pairwise_moments(table: EntryTable) -> Gaussian:
    moments = table.moments
    correlation, deviations = moments.correlation()
    means = moments.sums.diagonal() / moments.total.diagonal()
    return Gaussian(means, correlation * deviations.outer(deviations))


def _srmr(table: EntryTable, observed: Gaussian, model: Gaussian, has_groups: bool) -> float:
    """Groups may share means and variances, so there those residuals count too, as in lavaan."""
    size, columns = len(observed.mean), table.column_of_entry
    implied, deviations = model.covariance[:size, :size], observed.covariance.diagonal().sqrt()
    if not has_groups:
        correlations = map(covariance_to_correlation, (observed.covariance, implied))
        return srmr(torch.sub(*correlations), columns)
    covariances = (observed.covariance - implied) / deviations.outer(deviations)
    means = (observed.mean - model.mean[:size]) / deviations
    residuals = torch.cat([covariances[columns[:, None] < columns], covariances.diagonal(), means])
    return float(residuals[residuals.isfinite()].square().mean().sqrt())


def _added(tests: list[ExactFitTest]) -> ExactFitTest:
    """Independent tests as one."""
    statistic = sum(test.statistic for test in tests)
    scaled = sum(test.scale * test.statistic for test in tests)
    return ExactFitTest(
        statistic,
        sum(test.df for test in tests),
        scaled / statistic if statistic else tests[0].scale,
        sum(test.baseline_noncentrality for test in tests),
        sum(test.baseline_df for test in tests),
    )


def _gaussian_test(
    module: NormalFactorModel, moments: list[Gaussian], tables: list[EntryTable]
) -> _Tested | None:
    """The likelihood ratio against a saturated model in each group, if the columns allow it."""
    size, has_gaps = len(module.raw_loadings), any(table.has_gaps for table in tables)
    is_gaussian = all(type(head) is RealHead for head in module.heads.values())
    if not is_gaussian or any(table.moments.total.min() < MIN_PAIR_ROWS for table in tables):
        return None
    df = len(tables) * size * (size + 3) // 2 - module.n_free_parameters()
    if df <= 0:
        raise UntestableError("the model has no degrees of freedom left")
    models = (Gaussian(mean[:size], covariance[:size, :size]) for mean, covariance in moments)
    try:
        found = [
            likelihood_ratio_test(table.standard, table.weights, model, 0)
            for table, model in zip(tables, models, strict=True)
        ]
    except UntestableError:
        # With many gaps the saturated likelihood may have no maximum. The other test needs none.
        if not has_gaps:
            raise
        return None
    return _Tested(
        replace(_added([test for test, _ in found]), df=df),
        "full-information likelihood ratio" if has_gaps else "likelihood ratio",
        [saturated for _, saturated in found],
    )


def _residual_test(
    module: NormalFactorModel, moments: list[Gaussian], tables: list[EntryTable], comparer: Comparer
) -> _Tested:
    """Each group's own test, plus the likelihood ratio of what the groups are made to share."""
    method, tests = "scaled and shifted test of the residual correlations", []
    if any(table.has_gaps for table in tables):
        method += ", with gaps taken as completely at random"
    if module.invariance != "configural":
        constrained, free = (comparer.fit(module, x) for x in (module.invariance, "configural"))
        if not free.converged:
            raise UntestableError("the configural model did not converge")
        tests.append(ExactFitTest(*comparer.test(constrained, free), 1.0, 0.0, 0))
        moments = [Gaussian(*joint_moments(group)) for group in free.module.groups]
        method += f", plus the likelihood ratio of {module.invariance} invariance"

    size = len(module.raw_loadings)
    for table, (_, covariance) in zip(tables, moments, strict=True):
        joint = covariance_to_correlation(covariance)
        implied, structure, phi = joint[:size, :size], joint[:size, size:], joint[size:, size:]
        tangents: tuple[Tensor, ...] = ()
        if module.pattern is not None:
            loadings = torch.linalg.solve(phi, structure, left=False)
            tangents = correlation_tangents(loadings, phi, module.may_load, module.may_correlate)
            structure = structure[:, :0]
        frequencies = comparer.are_frequencies
        tests.append(residual_test(table, frequencies, implied, structure, tangents=tangents))
    return _Tested(_added(tests), method, [_pairwise_moments(table) for table in tables])
