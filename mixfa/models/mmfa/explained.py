"""The variance that each factor explains, and the axes on which factors are reported."""

import torch
from torch import Tensor

from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.rotation import best_rotation
from mixfa.models.mmfa.model import MMFAModel

_MAX_ROTATED_ENTRIES = 1000


def _curvature_and_total(model: MMFAModel) -> tuple[Tensor, Tensor, Tensor]:
    """For slopes W: n A W as (entries, K), and each unit's total variance and n as (units, 1).

    A unit's cells act as its predictor plus a noise of covariance (n A)⁻¹, where n is its number of
    observations in a typical row: one, except for a multinomial. On the scale that whitens that
    noise, it has a variance of one for each free entry, and the factors add tr(Wᵀ n A W Cov[c]).
    """
    rank, offsets = model.n_components, model.loadings[None, :, -1]
    typical = [head.exposure(head.predict(offsets[:, at])) for head, at in model.parts()]
    counts = torch.cat(typical, 1).T
    axes, slopes = model.axis_covariance(counts), model.loadings[:, :rank]
    curved = axes.by_entry(counts) * axes.curvature_times(slopes)
    entries = axes.sum_by_unit(torch.ones_like(slopes[:, :1]))
    common = axes.sum_by_unit((curved * (slopes @ model.score_covariance[:rank, :rank])).sum(1))
    return curved, common[:, None] + (entries - 1).clamp_min(1.0), counts


@torch.no_grad()
def explained_variance(model: MMFAModel, axes: Tensor) -> Tensor:
    """The mean share of a unit's variance that is due to each factor, as (views, K).

    The factors are c · ``axes``. With their loadings W and covariance C, factor k has the share
    (Wᵀ A W C)_kk of the total, so correlated factors split what they explain together, and the
    shares add up. Size factors count in neither.
    """
    rank, prior = model.n_components, model.prior
    curved, total, _ = _curvature_and_total(model)
    structure = model.loadings[:, :rank] @ model.score_covariance[:rank, :rank] @ axes
    by_entry = torch.linalg.solve(axes, curved.T).T * structure / total[model.unit]
    view = prior.view[model.unit]
    sums = torch.zeros_like(prior.variance).index_add_(0, view, by_entry)
    return (sums / prior.units_by_view()).clamp_min(0.0)


@torch.no_grad()
def rotated_axes(model: MMFAModel, name: str) -> Tensor:
    """The (K, K) axes of unit-variance factors under a rotation, by falling explained variance.

    The criterion is applied to standardised loadings. In a wide table it takes only the entries
    that the factors explain best, as the rest would add time and noise. A factor that was switched
    off stays as it is.
    """
    rank, active = model.n_components, model.prior.is_active.nonzero()[:, 0]
    axes = torch.eye(rank).to(model.loadings)
    if len(active) < 2:
        return axes
    _, total, counts = _curvature_and_total(model)
    curvature = model.diagonal / model.noise_variance()
    scale = (curvature[:, None] * (counts / total)[model.unit]).sqrt()
    covariance = model.score_covariance[active[:, None], active]
    moments = FactorMoments(scale * model.loadings[:, active] @ covariance, covariance)
    loadings = moments.cross @ moments.whitening()
    best = loadings.square().sum(1).argsort(descending=True, stable=True)[:_MAX_ROTATED_ENTRIES]
    found = moments.whitening() @ best_rotation(loadings[best], name)
    # Each keeps the direction of the fitted factor that it is most like.
    alike = covariance @ found
    signs = alike.gather(0, alike.abs().argmax(0, keepdim=True)).sign()
    axes[active[:, None], active] = found * signs
    return axes[:, by_importance(model, axes)]


def by_importance(model: MMFAModel, axes: Tensor) -> Tensor:
    """Order the factors c · ``axes`` by their explained variance, summed over the views."""
    return explained_variance(model, axes).sum(0).argsort(descending=True, stable=True)
