"""Percentile intervals for a structural model, from refits to resampled rows."""

import torch

from mixfa.estimators.factor.record import Findings, without_nan
from mixfa.estimators.factor.refits import Bootstrap
from mixfa.estimators.structural.parameters import Estimates
from mixfa.models.classical.objective import NormalObjective
from mixfa.models.structural.coordinates import WhitenedCoordinates
from mixfa.models.structural.estimates import Reported


def percentile_intervals(
    estimates: Estimates, resampling: Bootstrap, confidence: float
) -> Findings:
    """Refit each resample from the estimate, and summarise every reported quantity."""
    module = estimates.fit.module.copy_for(resampling.values)
    coordinates = WhitenedCoordinates(module, resampling.values, resampling.weights)
    optima = resampling.optima(NormalObjective(coordinates, module.rule(module.order)))
    reported, values = Reported(module), estimates.table_values.repeat(len(optima), 1, 1)
    refitted = reported.from_working(torch.stack([coordinates(point) for point in optima]))
    size = refitted.shape[2]
    values[..., :size] = torch.where(module.table.is_free, refitted, values[..., :size])
    replicates = torch.vmap(estimates.quantities)(values)
    tails = replicates.new_tensor([1 - confidence, 1 + confidence]) / 2
    lower, upper = replicates.quantile(tails, dim=0)
    # Subtracting one replicate leaves a fixed parameter an error of exactly 0.
    errors = {"standard_error": (replicates - replicates[0]).std(0), "lower": lower, "upper": upper}
    unit = "" if resampling.clusters is None else " of the clusters"
    return {
        "parameter_errors": {name: without_nan(x) for name, x in errors.items()},
        "error_method": f"the percentiles of {len(optima):,} resamples{unit}",
        "n_resamples": len(optima),
        "level": confidence,
    }
