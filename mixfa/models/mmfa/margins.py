"""Shifting the intercepts after a fit, so that the model's margins match the table's."""

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.models.linalg import batched_eigh
from mixfa.models.mmfa.posterior import normal_points
from mixfa.models.mmfa.scores import with_one

_DRAWS = 2048


@torch.no_grad()
def match_margin(
    head: Head, loadings: Tensor, moments: Tensor, values: Tensor, sample_weight: Tensor
) -> None:
    """Shift one head's intercepts, for its (entries, K + 1) loadings and the whole encoded table.

    The fit evaluates the likelihood at the scores' posterior means, which biases a nonlinear
    head's margin once their variance is counted. Each unit is averaged over c ~ N(m, S), with m
    and S from the rows in which it is observed. ``moments``, of shape (units, K + 1, K + 1), has
    Σ E[s sᵀ] over those rows, for each unit of this head.
    """
    unit = torch.repeat_interleave(head.columns.new_tensor(head.widths))
    second = moments / moments[:, -1:, -1:].clamp_min(1e-300)
    mean = second[:, -1, :-1]
    covariance = second[:, :-1, :-1] - mean[:, None] * mean[:, :, None]
    eigenvalues, eigenvectors = batched_eigh(covariance)
    root = (eigenvectors * eigenvalues.clamp_min(0.0).sqrt()[:, None]) @ eigenvectors.mT
    slopes = torch.einsum("ek,ekl->el", loadings[:, :-1], root[unit])
    centres = (loadings * with_one(mean)[unit]).sum(1)
    points = normal_points(loadings.shape[1] - 1, _DRAWS).to(slopes)
    head.match_margin(values[:, head.columns], sample_weight, centres + points @ slopes.T)
