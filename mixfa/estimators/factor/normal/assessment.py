"""How well a model with a normal prior fits a table, over all of its groups."""

import torch
from torch import Tensor

from mixfa.estimators.factor.assessment import (
    check_testable,
    describe_residual_test,
    has_real_columns_only,
    srmr,
)
from mixfa.estimators.factor.gaussian_test import GaussianGroup, gaussian_test
from mixfa.estimators.factor.normal.comparisons import Comparer
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.constraints import WeightIndex
from mixfa.models.classical.identification import correlation_tangents
from mixfa.models.classical.moments import joint_moments
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import Assessment, ExactFitTest, UntestableError, added_tests
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.residual_test import residual_test
from mixfa.models.factor.robust import FactorStructure


@torch.no_grad()
def assess_normal(
    module: NormalFactorModel, comparer: Comparer, converged: bool, operations: float
) -> Assessment:
    """The fit indices of a module that is at the maximum of the comparer's likelihood.

    ``operations`` is what the robust form of a likelihood ratio may cost.
    """
    values, weights = comparer.values, comparer.weights
    memberships = (module.group_of(values) == number for number in range(len(module.groups)))
    tables = [EntryTable.of(module, values[own], weights[own]) for own in memberships]
    moments = [Gaussian(*joint_moments(group)) for group in module.groups]
    observed, tested = [_pairwise_moments(table) for table in tables], None
    try:
        for table in tables:
            check_testable(table, converged)
        if has_real_columns_only(module):
            groups, count = _gaussian_groups(module, moments, tables), module.n_free_parameters()
            tested = gaussian_test(groups, count, comparer.are_frequencies, operations)
        if tested is None:
            found = _residual_test(module, moments, tables, comparer)
        else:
            found = tested[0]
            for own, group, saturated in zip(observed, groups, tested[1], strict=True):
                own.mean[group.columns] = saturated.mean
                own.covariance[group.columns[:, None], group.columns] = saturated.covariance
    except UntestableError as reason:
        found = Assessment.withheld(reason)
    each = zip(tables, observed, moments, strict=True)
    total = sum(own.n_rows * _srmr(own, seen, model, len(tables) > 1) for own, seen, model in each)
    return found.updated(srmr=total / float(weights.sum()))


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


def _gaussian_groups(
    module: NormalFactorModel, moments: list[Gaussian], tables: list[EntryTable]
) -> list[GaussianGroup]:
    """Each of the module's weights stands for one parameter of a `FactorStructure`."""
    index, found = WeightIndex.of(module), []
    sources = torch.where(index.source < index.n_free, index.source, -1)
    for group, (mean, covariance), table, source in zip(
        module.groups, moments, tables, sources, strict=True
    ):
        (columns,) = (table.moments.total.diagonal() > 0).nonzero(as_tuple=True)
        named = index.unflatten(source)
        intercepts, noise = (
            torch.cat([x for name, x in named.items() if name.endswith(f".{part}")])[columns]
            for part in ("intercept", "log_noise_variance")
        )
        parts = named["raw_loadings"][columns], named["mean"], named["raw_covariance"]
        structure = FactorStructure(
            Gaussian(mean[columns], covariance[columns[:, None], columns]),
            group.slopes()[columns],
            group.mean,
            group.covariance(),
            torch.cat([*(part.flatten() for part in parts), intercepts, noise]),
        )
        found.append(GaussianGroup(table, columns, structure))
    return found


def _residual_test(
    module: NormalFactorModel, moments: list[Gaussian], tables: list[EntryTable], comparer: Comparer
) -> Assessment:
    """Each group's own test, plus the likelihood ratio of what the groups are made to share."""
    method, tests = describe_residual_test(any(table.has_gaps for table in tables)), []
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
    # Steiger's (1998) RMSEA for several groups takes their mean size.
    return Assessment.of(added_tests(tests), method, float(comparer.weights.sum()) / len(tables))
