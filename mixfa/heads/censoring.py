"""The margin of a transformed Gaussian whose zeros stand for all that lies below an edge.

``calibrate`` takes the moments of the transformed cells, with each zero as a point, which suits the
models that fit it as one. Under ``log_prob`` a zero is censored, and where most cells are zero,
those moments give far too few large values.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mixfa.heads.cells import Cells, gaussian_log_prob
from mixfa.heads.summaries import weighted_quantiles

if TYPE_CHECKING:
    from mixfa.heads.logarithmic import _LogLinearHead

_STRIDE = 32  # one in this many of the quantiles is kept
_SHIFTS = 0.03, 1.0, 30.0  # in typical nonzero values; the last is all but linear
_MAX_STEPS, _TOLERANCE = 60, 1e-8


@torch.no_grad()
def fit_censored_margin(head: "_LogLinearHead", values: Tensor, sample_weight: Tensor) -> None:
    """In each column with zeros, maximise the likelihood over the transform, centre and scale."""
    has_zeros = (values == 0).any(0)
    if not has_zeros.any():
        return
    step = float(head._holds_counts)
    points, masses = _summary(values, sample_weight, step)
    shifts = (multiple * points[len(points) // 2] + step / 2 for multiple in _SHIFTS)
    transforms = [(head.shift, head.knee), *((shift, points[-2]) for shift in shifts)]
    best = torch.stack([head.shift, head.knee, head.centre, head.scale])
    best_fit = torch.full_like(head.shift, -torch.inf).where(has_zeros, torch.inf)
    for head.shift, head.knee in transforms:
        ends = head._curve(points[[1, -1]])  # Newton's method starts with these near 0 and 1
        head.centre, head.scale = ends[0], ends[1] - ends[0]
        location, deviation, fit = _maximise(head._cells(points), masses)
        moments = head.centre + head.scale * location, head.scale * deviation
        best = torch.where(fit > best_fit, torch.stack([head.shift, head.knee, *moments]), best)
        best_fit = best_fit.fmax(fit)
    head.shift, head.knee, head.centre, head.scale = (row.clone() for row in best)


def _summary(values: Tensor, sample_weight: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Summarise each column by a few values and their probabilities, each (points, columns).

    The values are zero and quantiles of the other cells. Half a row is added above the largest
    value. Without it, a column of zeros and ones would get a scale of zero, under which a two could
    not occur.
    """
    is_positive, largest = values > 0, values.nan_to_num().amax(0)
    positive = torch.where(is_positive | ~is_positive.any(0), values, torch.nan)
    quantiles = weighted_quantiles(positive, sample_weight)[_STRIDE // 2 :: _STRIDE]
    points = torch.cat([0 * largest[None], quantiles, torch.stack([largest, 2 * largest])])
    points[-2:] += step * points.new_tensor([[1], [2]])
    zero_mass, rest_mass = (sample_weight @ mask.to(values) for mask in (values == 0, is_positive))
    added = (sample_weight.min() / 4).expand(2, len(largest))
    masses = torch.cat([zero_mass[None], (rest_mass / len(quantiles)).expand_as(quantiles), added])
    return points, masses / masses.sum(0)


def _maximise(cells: Cells, masses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit each column's μ and σ by Newton's method, and return them with the log-likelihood.

    The log-likelihood is concave in (μ / σ, 1 / σ) (Olsen, 1978), so the search is in those.
    """

    def log_likelihood(point: Tensor) -> Tensor:
        return (masses * gaussian_log_prob(cells, point[0] / point[1], 1 / point[1])).sum(0)

    point = torch.stack([torch.zeros_like(masses[0]), torch.ones_like(masses[0])])
    damping = torch.ones_like(masses[0])
    for _ in range(_MAX_STEPS):
        with torch.enable_grad():
            value = log_likelihood(point.requires_grad_())
            (gradient,) = torch.autograd.grad(value.sum(), point, create_graph=True)
            rows = [torch.autograd.grad(x.sum(), point, retain_graph=True)[0] for x in gradient]
        step = torch.linalg.solve_ex(-torch.stack(rows).permute(2, 0, 1), gradient.T)[0].T
        if not ((step * gradient).sum(0) * damping > _TOLERANCE).any():
            break
        trial = point + damping * step
        is_better = (trial[1] > 0) & (log_likelihood(trial.nan_to_num(1.0)) > value)
        point = torch.where(is_better, trial, point)
        damping = torch.where(is_better, (2 * damping).clamp_max(1.0), damping / 4)
    return point[0] / point[1], 1 / point[1], log_likelihood(point)
