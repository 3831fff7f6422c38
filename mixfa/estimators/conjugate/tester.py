"""What the tests of fit need under the conjugate prior, and the test of the paper's equal norms."""

import copy
from dataclasses import dataclass, field

import torch
from scipy.stats import chi2
from torch import Tensor

from mixfa.errors import MisfitWarning, listing, warn
from mixfa.estimators.factor.assessment import FitTester, Group, Relaxation
from mixfa.estimators.factor.gaussian_test import GaussianGroup
from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.record import FactorFit
from mixfa.estimators.factor.refits import refit
from mixfa.models.conjugate import FactorModel, FactorObjective
from mixfa.models.factor.fit_indices import UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.paths import PathStructure

# With enough rows any constraint is rejected, so the warning also needs a difference that matters.
_SIGNIFICANCE, _NOTABLE_DIFFERENCE = 1e-3, 0.1


@dataclass
class ConjugateTester(FitTester[FactorModel]):
    """The model has one group, and its only possible constraint is that of equal norms."""

    _freed: dict[FactorModel, tuple[FactorModel, float, int]] = field(
        default_factory=dict, init=False
    )

    def gradient_seconds(self, module: FactorModel) -> float:
        return FactorObjective(module).seconds_per_start(self.values)

    def maximise(self, module: FactorModel, afresh: bool = False) -> tuple[FactorModel, bool]:
        """With ``afresh`` it also tries the start that a new fit would take."""
        objective, rows = FactorObjective(copy.deepcopy(module).cpu()), (self.values, self.weights)
        starts = objective.coordinates.current_point()[None]
        if afresh:
            generator = torch.Generator().manual_seed(0)
            starts = torch.cat([starts, objective.starts(*rows, 1, generator)])
        return objective.model, refit(objective, starts, *rows, self.max_iter)[2]

    def mean_log_likelihood(self, module: FactorModel, weights: Tensor) -> float:
        return FactorObjective(module).stored_log_likelihood(self.values, weights)

    def groups(self, module: FactorModel) -> list[Group]:
        moments = Gaussian(module.weights().location, module.implied_covariance())
        return [Group(self.entry_table(module), moments)]

    def gaussian_groups(self, module: FactorModel, groups: list[Group]) -> list[GaussianGroup]:
        [(table, (mean, covariance))], (size, rank) = groups, module.raw_loadings.shape
        parameters = module.weights()
        loadings = parameters.loadings * parameters.noise_scale[:, None]
        selection = torch.eye((size + 1 + rank) * rank + 2 * size).double()
        # The factors' means and covariances are fixed.
        selection = torch.cat([selection[:, : size * rank], selection[:, -2 * size :]], 1)
        factors = Gaussian(loadings.new_zeros(rank), torch.eye(rank).double())
        moments = Gaussian(mean, covariance[:size, :size])
        structure = PathStructure.of_factors(moments, loadings, factors, selection)
        return [GaussianGroup(table, torch.arange(size), structure)]

    def relax(self, module: FactorModel, groups: list[Group]) -> Relaxation:
        if not module.equal_norms:
            return Relaxation([groups[0].moments.covariance])
        if not self.are_frequencies:
            raise UntestableError("equal norms cannot be tested under survey weights")
        free, statistic, df = self._free_the_norms(module)
        return Relaxation([free.implied_covariance()], ratio=(statistic, df))

    def warn_if_constraints_fail(self, fit: FactorFit) -> None:
        if not (fit.module.equal_norms and fit.record.converged):
            return
        free_module, statistic, df = self._free_the_norms(fit.module)
        if not df or chi2.sf(statistic, df) >= _SIGNIFICANCE:
            return
        labels = EntryLabels.of(fit)
        constrained, free = (
            labels.largest_by_column(labels.frame(_communalities(model), ["h2"])["h2"])
            for model in (fit.module, free_module)
        )
        difference = (constrained - free).abs().sort_values(ascending=False, kind="stable")
        if names := list(difference.index[difference > _NOTABLE_DIFFERENCE]):
            warn(
                f"The data reject equal norms (χ² = {statistic:.1f} on {df} df), which "
                f"distort the communalities of {listing(names)}. The first has "
                f"{constrained[names[0]]:.2f}, against {free[names[0]]:.2f} with free loadings. "
                "Set equal_norms=False, unless you want the paper's model.",
                MisfitWarning,
            )

    @torch.no_grad()
    def _free_the_norms(self, module: FactorModel) -> tuple[FactorModel, float, int]:
        """Refit with free loadings. Returns that model, the likelihood ratio, and its df."""
        if module not in self._freed:
            start = copy.deepcopy(module)
            start.raw_loadings.copy_(module.loadings())
            start.equal_norms = False
            # A column that has taken a factor for itself holds on to it, so start afresh as well.
            free, _ = self.maximise(start, afresh=True)
            after, before = (self.mean_log_likelihood(x, self.weights) for x in (free, module))
            statistic = 2 * float(self.weights.sum()) * max(after - before, 0.0)
            df = free.n_free_parameters() - module.n_free_parameters()
            self._freed[module] = free, statistic, df
        return self._freed[module]


def _communalities(module: FactorModel) -> Tensor:
    moments = module.factor_moments()
    return (moments.cross @ moments.whitening()).square().sum(1, keepdim=True)
