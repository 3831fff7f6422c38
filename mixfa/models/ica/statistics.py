"""What the pairwise methods need of the rows: a 2 × 2 table for each pair in each segment."""

import torch
from torch import Tensor
from torch.special import ndtri

from mixfa.models.ica.model import PROBIT_SCALE, Sources
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS
from mixfa_kernels import tetrachoric

_MEAN_SPREAD = 3.0  # of the prior on a source's means, in its own deviations


def pair_counts(values: Tensor, weights: Tensor, n_segments: int) -> Tensor:
    """Weighted counts as ``[segment, i, j, x_i, x_j]``, over the rows where both are seen."""
    columns = values.shape[1] - 1
    counts = values.new_zeros(n_segments, 2 * columns, 2 * columns)
    segment = values[:, -1].long()
    members = segment.argsort(stable=True).split(segment.bincount(minlength=n_segments).tolist())
    for table, rows in zip(counts, members, strict=True):
        for chunk in rows.split(LARGE_CHUNK_ELEMENTS // columns):
            cells = values[chunk, :-1]
            taken = torch.stack([cells == 0, cells == 1], -1).flatten(1).to(cells)
            table += (taken.T * weights[chunk]) @ taken
    return counts.view(n_segments, columns, 2, columns, 2).transpose(2, 3).contiguous()


def margins(counts: Tensor) -> Tensor:
    """(segments, columns, 2), from each column's table with itself."""
    return counts.diagonal(dim1=1, dim2=2).sum(1).mT


def segment_correlations(counts: Tensor, empty_cell: float) -> tuple[Tensor, Tensor]:
    """Each segment's tetrachoric correlations, and which columns vary in it.

    A column that does not vary is left out of its segment, as a row of the identity. Any other
    pair whose table has an empty row or column takes its mean over the other segments.
    """
    varies = (margins(counts) > 0).all(-1)
    informative = (counts.sum(-1) > 0).all(-1) & (counts.sum(-2) > 0).all(-1)
    rho = tetrachoric(counts.masked_fill(counts == 0, empty_cell))
    sizes = counts.sum((-2, -1)) * informative
    pooled = ((sizes * rho).sum(0) / sizes.sum(0)).nan_to_num()
    rho = torch.where(informative, rho, pooled) * (varies[:, :, None] & varies[:, None, :])
    rho.diagonal(dim1=1, dim2=2).fill_(1.0)
    return rho, varies


def regularise(correlations: Tensor, condition_number: float) -> Tensor:
    """Shrink each matrix towards the identity until its condition number is at most this."""
    spectrum = torch.linalg.eigvalsh(correlations)
    ridge = (spectrum[:, -1] - condition_number * spectrum[:, 0]) / (condition_number - 1)
    ridge = ridge.clamp_min(0)[:, None, None]
    return (correlations + ridge * torch.eye(spectrum.shape[1]).to(ridge)) / (1 + ridge)


def with_fitted_means(
    weights: Sources, counts: Tensor, empty_cell: float, free_intercept: Tensor
) -> Sources:
    """Means and intercepts that match each segment's margins, by weighted ridge regression.

    A segment with no rows keeps its means.
    """
    seen = margins(counts)
    sizes = seen.sum(-1)
    ones = (
        ((seen[..., 1] + empty_cell) / (sizes + 2 * empty_cell))
        .nan_to_num(0.5)
        .clamp(1e-12, 1 - 1e-12)
    )
    spread = weights.latent_covariance().diagonal(dim1=1, dim2=2).sqrt() / PROBIT_SCALE
    quantile = ndtri(ones)
    target = quantile * spread
    precision = sizes * (-(quantile**2)).exp() / (2 * torch.pi * ones * (1 - ones) * spread**2)

    # Each segment's means are solved for in terms of the intercept, and then the intercept.
    ridge = torch.diag(1 / (_MEAN_SPREAD**2 * weights.log_variances.exp().mean(0)))
    weighted = weights.mixing.T * precision[:, None]
    to_means = torch.linalg.solve(weighted @ weights.mixing + ridge, weighted)
    left_over = torch.diag_embed(precision) - weighted.mT @ to_means
    step = (left_over @ (target - weights.intercept)[..., None]).sum(0)[:, 0]
    free = free_intercept.to(step)
    normal = left_over.sum(0) * free.outer(free) + torch.diag(1e-9 * free + (1 - free))
    intercept = weights.intercept + torch.linalg.solve(normal, step * free)
    means = (to_means @ (target - intercept)[..., None])[..., 0]
    means = torch.where(sizes.any(1, keepdim=True), means, weights.means)
    return weights._replace(intercept=intercept, means=means)
