"""Refitting a factor model to resampled rows."""

import math

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from mixfa.chunks import rows_a_chunk
from mixfa.distinct import merge_equal_rows
from mixfa.errors import DataError, warn
from mixfa.models.factor import FactorObjective

_MOST_AT_ONCE = 256
_LOOSEST = 1e-5  # slopes smaller than this move nothing that a standard error could show


def resampled_loadings(
    objective: FactorObjective,
    values: Tensor,
    weights: Tensor,
    survey: bool,
    count: int,
    rng: np.random.Generator,
    max_iter: int,
) -> Tensor:
    """Unaligned loadings, as (resamples that converged, entries, factors).

    A frequency weight is that many rows to draw from. A survey weight stays with its one row.
    """
    from mixfa.training.resampling import refit

    if survey:
        chances, drawn, carried = np.full(len(values), 1 / len(values)), len(values), weights
    else:
        values, weights = merge_equal_rows(values, weights)
        chances, drawn = (weights / weights.sum()).numpy(), round(float(weights.sum()))
        carried = torch.ones_like(weights)
        if drawn < len(values):
            raise DataError(
                f"The weights add up to {drawn}, which is fewer than the rows, so they are not "
                "frequencies. Set weighting='survey'."
            )
    limits = (
        max(_LOOSEST, objective.slope_noise / 3),
        max(math.sqrt(_LOOSEST), objective.slope_noise),
    )
    start, found = objective.coordinates.current_point(), []
    size = min(_MOST_AT_ONCE, rows_a_chunk(objective.elements_a_refit(values), 2**24))
    for part in np.array_split(np.arange(count), math.ceil(count / size)):
        resampled = carried * torch.from_numpy(rng.multinomial(drawn, chances, len(part)))
        terms = objective.refits(values, resampled)
        points, converged = refit(terms, start.repeat(len(part), 1), max_iter, *limits)
        with torch.no_grad():
            found.append(objective.coordinates(points[converged]).loadings)
    loadings = torch.cat(found)
    if len(loadings) < 2:
        raise FloatingPointError(
            "The refits did not converge. Raise max_iter, or use fewer factors."
        )
    if len(loadings) < count:
        warn(
            f"{count - len(loadings)} of {count} refits did not converge and were left out, so the "
            "intervals may be too short. Raise max_iter, or use fewer factors.",
            ConvergenceWarning,
        )
    return loadings
