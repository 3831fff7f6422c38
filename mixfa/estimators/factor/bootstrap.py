"""Standard errors of the loadings, from refits to resampled rows."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from mixfa.errors import DataError, warn
from mixfa.estimators.factor.refitting import Refitter
from mixfa.models.classical import NormalObjective
from mixfa.models.conjugate import FactorObjective
from mixfa.models.factor.axes import FactorMoments, aligned_axes
from mixfa.models.factor.rotation import aligned_rotations, rotated
from mixfa.utils.chunks import rows_per_chunk
from mixfa.utils.distinct import merge_equal_rows

_MAX_BATCH = 256


def bootstrap_points(
    refitter: Refitter,
    objective: FactorObjective | NormalObjective,
    values: Tensor,
    weights: Tensor,
    survey: bool,
    count: int,
    rng: np.random.Generator,
    finish: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
) -> Tensor:
    """The optima of the resamples that converged, as points of the objective.

    The refits run on the objective's device. The other tensors and the result are on the CPU.
    A frequency weight is that many rows to draw from. A survey weight stays with its one row.
    ``finish`` maps the rows, an optimum and its rows' weights to what is returned in its place.
    """
    if survey:
        probabilities, n_drawn, carried = (
            np.full(len(values), 1 / len(values)),
            len(values),
            weights,
        )
    else:
        values, weights = merge_equal_rows(values, weights)
        probabilities, n_drawn = (weights / weights.sum()).numpy(), round(float(weights.sum()))
        carried = torch.ones_like(weights)
        if n_drawn < len(values):
            raise DataError(
                f"The weights add up to {n_drawn}, which is fewer than the rows, so they are not "
                "frequencies. Set weighting='survey'."
            )

    def optima() -> Iterator[Tensor]:
        start = objective.coordinates.current_point()
        size = min(_MAX_BATCH, rows_per_chunk(objective.elements_per_refit(values), 2**24))
        uploaded = values.to(start.device)
        for batch in np.array_split(np.arange(count), math.ceil(count / size)):
            counts = torch.from_numpy(rng.multinomial(n_drawn, probabilities, len(batch)))
            terms = objective.refits(uploaded, (carried * counts).to(start.device))
            points, converged = refitter.minimise(objective, terms, start.repeat(len(batch), 1))
            kept = zip(points[converged].cpu(), (carried * counts)[converged.cpu()], strict=True)
            yield from (finish(values, point, own) if finish else point for point, own in kept)

    points = list(optima())
    if len(points) < 2:
        raise FloatingPointError(
            "The refits did not converge. Raise max_iter, or use fewer factors."
        )
    if len(points) < count:
        warn(
            f"{count - len(points)} of {count} refits did not converge and were left out, so the "
            "intervals may be too short. Raise max_iter, or use fewer factors.",
            ConvergenceWarning,
        )
    return torch.stack(points)


@torch.no_grad()
def standard_errors(
    objective: FactorObjective,
    points: Tensor,
    axes: Tensor,
    unit_variance: bool,
    rotation: str | None,
    target: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Of the loadings and of the standardised loadings on ``axes``, each (entries, factors)."""
    module, rank = objective.model, objective.model.n_components
    loadings = objective.coordinates(points).loadings
    each = (module.covariance_at(objective.coordinates(point)) for point in points)
    parts = zip(*(FactorMoments.from_joint(joint, rank) for joint in each), strict=True)
    replicates = FactorMoments(*(torch.stack(part) for part in parts))
    if unit_variance:
        estimate = module.factor_moments()
        aligned = aligned_axes(replicates, estimate, axes, rotation, target)
    else:
        aligned = aligned_rotations(loadings, module.loadings(), axes, rotation, target)
    return rotated(loadings, aligned).std(0), replicates.standardised(aligned)[0].std(0)
