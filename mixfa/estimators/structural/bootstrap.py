"""Percentile intervals for a structural model, from refits to resampled rows."""

import torch
from torch import Tensor

from mixfa.errors import warn_of_cost
from mixfa.estimators.factor.record import Findings, without_nan
from mixfa.estimators.factor.refits import Bootstrap
from mixfa.estimators.structural.parameters import Estimates
from mixfa.models.classical.objective import NormalObjective
from mixfa.models.structural.coordinates import WhitenedCoordinates
from mixfa.models.structural.estimates import Reported
from mixfa.models.structural.linear import LinearModel
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.scoring import Scoring
from mixfa.models.structural.starts import group_moments, measure_covariates

_GRADIENTS_PER_REFIT = 12
_TOL = 1e-9  # it leaves a refit far nearer its optimum than the resamples are to one another


def percentile_intervals(
    estimates: Estimates, resampling: Bootstrap, confidence: float
) -> Findings:
    """Refit each resample from the estimate, and summarise every reported quantity."""
    module = estimates.fit.module.copy_for(resampling.values)
    is_linear = not (module.has_heads or resampling.values.isnan().any())
    refitted = (_by_scoring if is_linear else _by_lbfgs)(module, resampling)
    values, size = estimates.table_values.repeat(len(refitted), 1, 1), refitted.shape[2]
    values[..., :size] = torch.where(module.table.is_free, refitted, values[..., :size])
    replicates = torch.vmap(estimates.quantities)(values)
    tails = replicates.new_tensor([1 - confidence, 1 + confidence]) / 2
    lower, upper = replicates.quantile(tails, dim=0)
    # Subtracting one replicate leaves a fixed parameter an error of exactly 0.
    errors = {"standard_error": (replicates - replicates[0]).std(0), "lower": lower, "upper": upper}
    unit = "" if resampling.clusters is None else " of the clusters"
    return {
        "parameter_errors": {name: without_nan(x) for name, x in errors.items()},
        "error_method": f"the percentiles of {len(refitted):,} resamples{unit}",
        "n_resamples": len(refitted),
        "level": confidence,
    }


def _by_lbfgs(module: StructuralModel, resampling: Bootstrap) -> Tensor:
    """Return the table's reported values, with shape (resamples, groups, parameters)."""
    coordinates = WhitenedCoordinates(module, resampling.values, resampling.weights)
    rule, count = module.rule(module.order), resampling.count
    seconds = count * _GRADIENTS_PER_REFIT * module.seconds(rule, len(resampling.values))
    warn_of_cost(seconds, f"the model is refitted {count:,} times", "Use fewer resamples.")
    optima = resampling.optima(NormalObjective(coordinates, rule))
    return Reported(module).from_working(torch.stack([coordinates(point) for point in optima]))


def _by_scoring(module: StructuralModel, resampling: Bootstrap) -> Tensor:
    """Do the same for complete real columns, from each resample's moments."""
    linear, priors = LinearModel.of(module), [group.prior for group in module.groups]
    estimate = torch.stack([prior.all_values().detach() for prior in priors])
    directions, size = linear.constrained(estimate, priors[0].deviations)[1], len(priors[0].values)

    def refit(values: Tensor, weights: Tensor) -> Tensor | None:
        sample = group_moments(module, values[:, module.covariates], values, weights)
        counts = module.group_of(values).long().bincount(weights)
        scoring = Scoring(linear, sample, counts / counts.sum(), directions)
        measure_covariates(module, values, weights)
        of_covariates = torch.stack([prior.covariate_moments for prior in priors])
        if (start := scoring.at(torch.cat([estimate[:, :size], of_covariates], 1))) is None:
            return None
        point, converged = scoring.minimise(start, tol=_TOL)
        return point.values[:, :size] if converged else None

    return resampling.apply(refit)
