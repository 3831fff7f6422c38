"""Shifting the intercepts after a fit, so that the model's margins match the table's."""

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.models.linalg import batched_eigh
from mixfa.models.mmfa.posterior import normal_points
from mixfa.models.mmfa.scores import with_one

# The draws are so even that one for every few rows errs less than the table's own margins do. A
# narrow head takes more, since they cost next to nothing.
_MIN_DRAWS, _MAX_DRAWS, _ROWS_PER_DRAW, _CHEAP_ELEMENTS = 128, 2048, 4, 2**16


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
    if type(head).match_margin is Head.match_margin:  # which does nothing
        return
    unit = torch.repeat_interleave(head.columns.new_tensor(head.widths))
    second = moments / moments[:, -1:, -1:].clamp_min(1e-300)
    mean, slopes = second[:, -1, :-1], loadings[:, :-1]
    covariance = second[:, :-1, :-1] - mean[:, None] * mean[:, :, None]
    count = max(_MIN_DRAWS, len(values) // _ROWS_PER_DRAW, _CHEAP_ELEMENTS // len(loadings))
    if len(unit) == len(moments):  # each unit has one entry, so its integral is in one dimension
        variance = torch.einsum("ek,ekl,el->e", slopes, covariance, slopes)
        strata = _normal_strata(min(count, _MAX_DRAWS)).to(slopes)
        deviations = strata.outer(variance.clamp_min(0.0).sqrt())
    else:
        eigenvalues, eigenvectors = batched_eigh(covariance)
        root = (eigenvectors * eigenvalues.clamp_min(0.0).sqrt()[:, None]) @ eigenvectors.mT
        count = 4 * 2 ** (count - 1).bit_length()  # points in K dimensions are less even
        points = normal_points(slopes.shape[1], min(count, _MAX_DRAWS)).to(slopes)
        deviations = points @ torch.einsum("ek,ekl->le", slopes, root[unit])
    centres = (loadings * with_one(mean)[unit]).sum(1)
    head.match_margin(values[:, head.columns], sample_weight, deviations.add_(centres))


def _normal_strata(count: int) -> Tensor:
    """The means of ``count`` equally likely intervals of N(0, 1), scaled to a variance of one."""
    edges = torch.special.ndtri(torch.linspace(0, 1, count + 1, dtype=torch.float64))
    means = -(-0.5 * edges**2).exp().diff()
    return means / means.std(correction=0)
