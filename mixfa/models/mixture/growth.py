"""A member's initialisation, its splitting, and its M-step with hierarchical shrinkage.

A component's *scatter* is one flat vector: its weighted row count n, and then the sums of centred
products S_zz (rank × rank), S_xz (entries × rank) and diag S_xx (entries), for the factors z and
the entries x. Pooling components, or adding a prior, is then a sum of such vectors.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.member import Member

_MIN_NOISE_VARIANCE = 1e-5
_PSEUDO_COUNT = 0.5  # in rows; it keeps an empty component's mean and proportion defined
_SPLIT_FRACTION = 0.5  # the share of a parent's covariance that spreads its children's means


class Shrinkage(NamedTuple):
    """The strengths of the priors on a component's covariance, as pseudo-counts of rows."""

    to_parent: float  # shrinks each group of components towards the group that contains it
    to_independence: float  # shrinks the pool of all components towards the identity


class FineTuningPrior(NamedTuple):
    """What keeps a member near its fitted parameters. The masks have the shape (entries,)."""

    fitted: Member  # a copy from before fine-tuning
    n_rows: float  # the prior's strength, as a number of rows
    is_old: Tensor
    frozen_loadings: Tensor
    frozen_heads: Tensor  # the means and the noise variances


class _Estimates(NamedTuple):
    means: Tensor  # (components, entries)
    loadings: Tensor  # (components, entries, rank)
    log_noise_variance: Tensor  # (components, entries)


def start_member(means: Tensor, rank: int, rng: np.random.Generator) -> Member:
    """One component with these (entries,) means, and random loadings that explain about 40%."""
    member = Member(1, len(means), rank).requires_grad_(False)
    member.means[0] = means
    member.loadings[0] = torch.from_numpy(rng.normal(0, (0.4 / rank) ** 0.5, (len(means), rank)))
    member.log_noise_variance.fill_(np.log(0.6))
    return member


def split(parent: Member, n_components: int, rng: np.random.Generator) -> tuple[Member, Tensor]:
    """Return a member of ``n_components``, and the index of each one's parent component.

    Parents are chosen by systematic sampling of the mixing proportions. With f the split fraction,
    a child has a mean drawn from N(μ, f (W Wᵀ + Ψ)), the loadings √(1 − f) W, and its parent's
    noise Ψ. An only child is a copy of its parent.
    """
    _, n_entries, rank = parent.shape
    proportions = parent.logits.softmax(0)
    quantiles = (torch.arange(n_components) + rng.random()) / n_components
    parents = torch.searchsorted(proportions.cumsum(0)[:-1], quantiles)
    n_siblings = parents.bincount()[parents]
    fraction = torch.where(n_siblings > 1, _SPLIT_FRACTION, 0.0)[:, None].to(proportions)

    loadings, log_noise_variance = parent.loadings[parents], parent.log_noise_variance[parents]
    factors = proportions.new_tensor(rng.normal(size=(n_components, rank)))
    noise = proportions.new_tensor(rng.normal(size=(n_components, n_entries)))
    deviations = (loadings @ factors[..., None])[..., 0] + (0.5 * log_noise_variance).exp() * noise

    child = Member(n_components, n_entries, rank).requires_grad_(False)
    child.means.copy_(parent.means[parents] + fraction.sqrt() * deviations)
    child.loadings.copy_(loadings * (1 - fraction).sqrt()[..., None])
    child.log_noise_variance.copy_(log_noise_variance)
    child.logits.copy_((proportions[parents] / n_siblings).log())
    return child, parents


def update_member(
    member: Member,
    statistics: list[Tensor],
    ancestors: list[Tensor],
    shrinkage: Shrinkage,
    prior: FineTuningPrior | None,
) -> None:
    """The M-step, in place.

    A component of n rows gets the proportion ∝ n + ½, and its mean moves by n / (n + ½) of the way
    to that of its rows. Its loadings and noise come from its scatter, after shrinkage.

    Parameters
    ----------
    statistics : list of Tensor
        The fields of ``statistics.Statistics``.
    ancestors : list of Tensor of shape (components,)
        Each component's ancestor at every stage, from the root to the component itself.
    """
    _, n_entries, rank = member.shape
    counts, residuals = statistics[0], statistics[3]
    scatter, mean_shift = _centred_scatter(member, statistics)
    shrunk = _shrink_scatter(scatter, ancestors, shrinkage, n_entries, rank)
    n_rows = counts.clamp_min(1e-9)[:, None]
    means = member.means + mean_shift * n_rows / (n_rows + _PSEUDO_COUNT)
    new = _Estimates(means, *_loadings_and_noise(shrunk, n_entries, rank))
    posterior_counts, evidence = counts + _PSEUDO_COUNT, residuals[..., 2] + 1

    current = _Estimates(member.means, member.loadings, member.log_noise_variance)
    if prior is not None:
        if prior.n_rows:
            fitted, is_old = prior.fitted, prior.is_old
            prior_counts = prior.n_rows * fitted.logits.softmax(0)
            anchored = _shrink_to_fitted(
                fitted, prior_counts, shrinkage.to_parent, scatter, member.means + mean_shift
            )
            new = _select([is_old, is_old, is_old], anchored, new)
            posterior_counts = counts + prior_counts
            evidence = evidence + is_old * (fitted.evidence - 1)
        new = _select([prior.frozen_heads, prior.frozen_loadings, prior.frozen_heads], current, new)

    for parameter, estimate in zip(current, new, strict=True):
        parameter.copy_(estimate)
    member.logits.copy_(posterior_counts.log())
    member.evidence = evidence


def _centred_scatter(member: Member, statistics: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Each component's scatter, and the (components, entries) shift x̄ − μ of its mean.

    The E-step's sums are of z and of e = x − μ − W z. So x̄ − μ = W z̄ + ē, and

        S_xz = W S_zz + S_ez,    diag S_xx = diag(S_ee + (S_xz + S_ez) Wᵀ).
    """
    n_components, n_entries, rank = member.shape
    counts, moments, cross_moments, residuals = statistics
    moments = moments.view(n_components, rank + 1, -1)[..., :rank]
    cross_moments = cross_moments.view(n_components, n_entries, -1)[..., :rank]
    n_rows = counts.clamp_min(1e-9)[:, None]
    factor_mean, residual_mean = moments[:, rank] / n_rows, residuals[..., 0] / n_rows

    s_zz = moments[:, :rank] - factor_mean[..., None] * moments[:, rank, None]
    s_ez = cross_moments - residuals[..., :1] * factor_mean[:, None]
    noise_variance = member.log_noise_variance.exp()
    s_ee = counts[:, None] * noise_variance + residuals[..., 1] - n_rows * residual_mean**2
    s_xz = member.loadings @ s_zz + s_ez
    s_xx = s_ee + ((s_xz + s_ez) * member.loadings).sum(2)
    scatter = torch.cat([counts[:, None], s_zz.flatten(1), s_xz.flatten(1), s_xx], 1)
    return scatter, (member.loadings @ factor_mean[..., None])[..., 0] + residual_mean


def _shrink_scatter(
    scatter: Tensor, ancestors: list[Tensor], shrinkage: Shrinkage, n_entries: int, rank: int
) -> Tensor:
    """Each component's scatter per row, T, shrunk along its line of ancestors.

    T starts as that of independent standard normals. At each stage, with S and n summed over the
    components that have the same ancestor, T ← (S + κ T) / (n + κ). The strength κ is
    ``to_independence`` at the root and ``to_parent`` after it.
    """
    independent = [np.ones(1), np.eye(rank).ravel(), np.zeros(n_entries * rank), np.ones(n_entries)]
    shrunk, strength = scatter.new_tensor(np.concatenate(independent)), shrinkage.to_independence
    for groups in ancestors:
        totals = torch.zeros_like(scatter[: int(groups.max()) + 1]).index_add_(0, groups, scatter)
        pooled = totals[groups]
        shrunk = (pooled + strength * shrunk) / (pooled[:, :1] + strength)
        strength = shrinkage.to_parent
    return shrunk


def _loadings_and_noise(scatter: Tensor, n_entries: int, rank: int) -> tuple[Tensor, Tensor]:
    """W = T_xz L⁻ᵀ and log Ψ = log diag(T_xx − W Wᵀ), for the scatter per row T and L Lᵀ = T_zz.

    Plain EM has W = T_xz T_zz⁻¹. Also rescaling the factors to unit covariance is parameter
    expansion, which converges faster.
    """
    _, t_zz, t_xz, t_xx = scatter.split([1, rank * rank, n_entries * rank, n_entries], 1)
    cholesky = torch.linalg.cholesky_ex(t_zz.view(-1, rank, rank)).L
    loadings = torch.linalg.solve_triangular(
        cholesky.mT, t_xz.view(-1, n_entries, rank), upper=True, left=False
    )
    return loadings, (t_xx - loadings.square().sum(2)).clamp_min(_MIN_NOISE_VARIANCE).log()


def _shrink_to_fitted(
    fitted: Member, prior_counts: Tensor, extra_rows: float, scatter: Tensor, row_means: Tensor
) -> _Estimates:
    """The estimates when fitted component k counts for κ_k = prior_counts_k + extra_rows rows.

    With d_k = x̄_k − μ_k the distance of its n_k new rows from its fitted mean,

        μ_k ← μ_k + c + (d_k − c) n_k / (n_k + κ_k),    c = Σ n_k d_k / Σ (n_k + prior_counts_k).

    The common shift c is not damped by ``extra_rows``, so a few rows suffice to find it. The
    scatter gains κ_k times the fitted one: (1, I, W, diag(W Wᵀ + Ψ)).
    """
    n_components, n_entries, rank = fitted.shape
    n_rows, strength = scatter[:, :1], prior_counts[:, None] + extra_rows
    shifts = row_means - fitted.means
    common = (n_rows * shifts).sum(0) / (n_rows.sum() + prior_counts.sum())
    means = fitted.means + common + (shifts - common) * n_rows / (n_rows + strength)

    variances = fitted.loadings.square().sum(2) + fitted.log_noise_variance.exp()
    identity = torch.eye(rank).to(n_rows).flatten().expand(n_components, -1)
    prior = torch.cat([torch.ones_like(n_rows), identity, fitted.loadings.flatten(1), variances], 1)
    total = scatter + strength * prior
    total[:, -n_entries:] += n_rows * (row_means - means) ** 2  # S_xx about the new means
    return _Estimates(means, *_loadings_and_noise(total / total[:, :1], n_entries, rank))


def _select(masks: list[Tensor], if_true: _Estimates, if_false: _Estimates) -> _Estimates:
    """``torch.where`` by entry, with one (entries,) mask for each parameter."""
    return _Estimates._make(
        torch.where(mask.view(-1, *[1] * (first.ndim - 2)), first, second)
        for mask, first, second in zip(masks, if_true, if_false, strict=True)
    )
