"""A member's initialisation, its splitting, and its M-step with hierarchical shrinkage."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.member import Member
from mixfa.models.mixture.scatter import centred_scatter, loadings_and_noise, shrunk_scatter
from mixfa.models.mixture.statistics import Statistics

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
    statistics: Statistics,
    ancestors: list[Tensor],
    shrinkage: Shrinkage,
    prior: FineTuningPrior | None,
) -> None:
    """The M-step, in place.

    A component of n rows gets the proportion ∝ n + ½, and its mean moves by n / (n + ½) of the way
    to that of its rows. Its loadings and noise come from its scatter, after shrinkage.

    Parameters
    ----------
    ancestors : list of Tensor of shape (components,)
        Each component's ancestor at every stage, from the root to the component itself.
    """
    _, n_entries, rank = member.shape
    scatter, mean_shift = centred_scatter(member.as_arrays(), statistics)
    shrunk = shrunk_scatter(scatter, ancestors, *shrinkage, n_entries, rank)
    counts = torch.from_numpy(statistics.counts)
    n_rows = counts.clamp_min(1e-9)[:, None]
    means = member.means + mean_shift * (n_rows / (n_rows + _PSEUDO_COUNT))
    new = _Estimates(means, *loadings_and_noise(shrunk, n_entries, rank))
    posterior_counts = counts + _PSEUDO_COUNT
    evidence = torch.from_numpy(statistics.residuals[:, 2] + 1).view(-1, n_entries)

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
    return _Estimates(means, *loadings_and_noise(total / total[:, :1], n_entries, rank))


def _select(masks: list[Tensor], if_true: _Estimates, if_false: _Estimates) -> _Estimates:
    """``torch.where`` by entry, with one (entries,) mask for each parameter."""
    return _Estimates._make(
        torch.where(mask.view(-1, *[1] * (first.ndim - 2)), first, second)
        for mask, first, second in zip(masks, if_true, if_false, strict=True)
    )
