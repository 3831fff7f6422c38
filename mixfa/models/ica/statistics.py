"""The statistics of the pairwise methods: a 2 × 2 table per pair of columns and segment."""

import torch
from torch import Tensor
from torch.special import ndtri

from mixfa.heads.link import ProbitLinkHead
from mixfa.models.ica.sources import Sources
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, rows_per_chunk
from mixfa_kernels import tetrachoric

_MEAN_PRIOR_STD = 3.0  # for a source's means, in units of its average standard deviation
_MAX_BATCH = 2**14  # cuSOLVER is reported to fail on batches of over about 32,000 matrices


def pair_counts(values: Tensor, sample_weight: Tensor, n_segments: int) -> Tensor:
    """The weighted contingency table of every pair of columns, over the rows that have both.

    In each segment it is Hᵀ diag(sample_weight) H, where H is the one-hot coding of the cells.

    Parameters
    ----------
    values : Tensor of shape (rows, columns + 1)
        The binary cells, then the segment's position.
    sample_weight : Tensor of shape (rows,)
        The rows' weights.
    n_segments : int
        The number of segments.

    Returns
    -------
    Tensor of shape (segments, columns, columns, 2, 2)
        The count of x_i = a and x_j = b is at ``[segment, i, j, a, b]``.
    """
    columns = values.shape[1] - 1
    counts = values.new_zeros(n_segments, 2 * columns, 2 * columns)
    segment = values[:, -1].long()
    members = segment.argsort(stable=True).split(segment.bincount(minlength=n_segments).tolist())
    for table, rows in zip(counts, members, strict=True):
        for chunk in rows.split(rows_per_chunk(columns, LARGE_CHUNK_ELEMENTS)):
            cells = values[chunk, :-1]
            one_hot = torch.stack([cells == 0, cells == 1], -1).flatten(1).to(cells)
            table += (one_hot.T * sample_weight[chunk]) @ one_hot
    return counts.view(n_segments, columns, 2, columns, 2).transpose(2, 3).contiguous()


def margins(counts: Tensor) -> Tensor:
    """Return each column's counts of 0 and 1 in each segment, of shape (segments, columns, 2)."""
    return counts.diagonal(dim1=1, dim2=2).sum(1).mT


def segment_correlations(counts: Tensor, empty_cell: float) -> tuple[Tensor, Tensor]:
    """Each segment's tetrachoric correlations (line 4 of Algorithm 1).

    A column that is constant in a segment gets a row of the identity there. Any other pair whose
    table has an empty row or column gets its weighted mean correlation over the other segments.

    Parameters
    ----------
    counts : Tensor of shape (segments, columns, columns, 2, 2)
        From ``pair_counts``.
    empty_cell : float
        The count that replaces a zero in a table.

    Returns
    -------
    correlations : Tensor of shape (segments, columns, columns)
    varies : Tensor of shape (segments, columns)
        Whether the column takes both values in the segment.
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
    """Shrink each C of (segments, columns, columns) until its condition number is at most r.

    The result is (C + δI) / (1 + δ), with δ = max(0, (λ_max − r λ_min) / (r − 1)) (§5.2).
    """
    eigenvalues = torch.cat([torch.linalg.eigvalsh(x) for x in correlations.split(_MAX_BATCH)])
    ridge = (eigenvalues[:, -1] - condition_number * eigenvalues[:, 0]) / (condition_number - 1)
    ridge = ridge.clamp_min(0)[:, None, None]
    return (correlations + ridge * torch.eye(eigenvalues.shape[1]).to(ridge)) / (1 + ridge)


def with_fitted_means(
    head: ProbitLinkHead,
    parameters: Sources,
    counts: Tensor,
    empty_cell: float,
    free_intercept: Tensor,
) -> Sources:
    """Fit the sources' means and the intercepts to each segment's margins.

    With the targets t_u and diagonal precisions W_u of ``_predictor_targets``, and the diagonal
    prior precision R of the means, this is the weighted ridge regression that minimises

        Σ_u (t_u − b − Aμ_u)ᵀ W_u (t_u − b − Aμ_u) + μ_uᵀ R μ_u.

    Given b, the solution is μ_u = G_u (t_u − b), with G_u = (AᵀW_u A + R)⁻¹ AᵀW_u. Substituting it
    leaves a least-squares problem in b, with the precisions W_u − W_u A G_u.

    Parameters
    ----------
    head : ProbitLinkHead
        The observation model.
    parameters : Sources
        The current parameters, without leading dimensions.
    counts : Tensor of shape (segments, columns, columns, 2, 2)
        From ``pair_counts``.
    empty_cell : float
        The pseudo-count added to each level of a margin.
    free_intercept : Tensor of shape (columns,)
        Whether each intercept may change.

    Returns
    -------
    Sources
        With new means and intercepts. A segment with no rows keeps its means.
    """
    level_counts = margins(counts)
    target, precision = _predictor_targets(head, parameters, level_counts, empty_cell)
    ridge = torch.diag(1 / (_MEAN_PRIOR_STD**2 * parameters.log_variances.exp().mean(0)))
    weighted = parameters.mixing.T * precision[:, None]
    gain = torch.linalg.solve(weighted @ parameters.mixing + ridge, weighted)
    profiled_precision = torch.diag_embed(precision) - weighted.mT @ gain
    intercept = _fit_intercept(parameters.intercept, target, profiled_precision, free_intercept)
    means = (gain @ (target - intercept)[..., None])[..., 0]
    means = torch.where(level_counts.sum(-1).any(1, keepdim=True), means, parameters.means)
    return parameters._replace(intercept=intercept, means=means)


def _predictor_targets(
    head: ProbitLinkHead, parameters: Sources, level_counts: Tensor, empty_cell: float
) -> tuple[Tensor, Tensor]:
    """The mean predictor that reproduces each margin, and its precision: (segments, columns).

    For a proportion p of ones in n cells, eq. 12 gives t = σ Φ⁻¹(p), where σ is the standard
    deviation of q in the predictor's units. By the delta method, its precision is
    n φ(Φ⁻¹(p))² / (σ² p (1 − p)).
    """
    sizes = level_counts.sum(-1)
    p = (level_counts[..., 1] + empty_cell) / (sizes + 2 * empty_cell)
    p = p.nan_to_num(0.5).clamp(1e-12, 1 - 1e-12)
    std = head.from_latent(parameters.latent_covariance(head).diagonal(dim1=1, dim2=2).sqrt())
    quantile = ndtri(p)
    precision = sizes * (-(quantile**2)).exp() / (2 * torch.pi * p * (1 - p) * std**2)
    return quantile * std, precision


def _fit_intercept(intercept: Tensor, target: Tensor, precision: Tensor, is_free: Tensor) -> Tensor:
    """Minimise Σ_u (t_u − b)ᵀ P_u (t_u − b) in the free entries of b, by one exact Newton step.

    ``target`` is (segments, columns), and ``precision`` is (segments, columns, columns).
    """
    descent = (precision @ (target - intercept)[..., None]).sum(0)[:, 0]
    free = is_free.to(descent)
    hessian = precision.sum(0) * free.outer(free) + torch.diag(1e-9 * free + (1 - free))
    return intercept + torch.linalg.solve(hessian, descent * free)
