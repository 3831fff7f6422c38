"""A member's EM update, which shrinks components towards their kin, and how it is split."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.member import Member

_LEAST_NOISE = 1e-5
_MEAN_PRIOR_ROWS = 0.5
_SPLIT_SHARE = 0.5  # of a parent's variance, that goes into the spread of its children


class Shrinkage(NamedTuple):
    """In rows' worth of evidence."""

    to_kin: float
    to_independence: float


class Memory(NamedTuple):
    """What fine-tuning holds a member to. The masks are over the entries."""

    fitted: Member  # a copy, as it was
    rows: float  # that it counts for
    is_old: Tensor
    frozen_loadings: Tensor
    frozen_heads: Tensor


def start_member(means: Tensor, rank: int, rng: np.random.Generator) -> Member:
    member = Member(1, len(means), rank).requires_grad_(False)
    member.means[0] = means
    member.loadings[0] = torch.from_numpy(rng.normal(0, (0.4 / rank) ** 0.5, (len(means), rank)))
    member.log_noise_variance.fill_(np.log(0.6))
    return member


def split(parent: Member, count: int, rng: np.random.Generator) -> tuple[Member, Tensor]:
    """A member of ``count`` components drawn from the parent's own, and each one's parent."""
    shares = parent.logits.softmax(0)
    marks = (torch.arange(count, device=shares.device) + rng.random()) / count
    parents = torch.searchsorted(shares.cumsum(0)[:-1], marks)
    siblings = parents.bincount()[parents]
    child = Member(count, *parent.shape[1:]).to(shares.device).requires_grad_(False)
    loadings, logs = parent.loadings[parents], parent.log_noise_variance[parents]
    factors, errors = (
        shares.new_tensor(rng.normal(size=(count, n))) for n in (parent.shape[2], parent.shape[1])
    )
    share = (_SPLIT_SHARE * (siblings > 1))[:, None].to(shares)
    away = (loadings @ factors[..., None])[..., 0] + (0.5 * logs).exp() * errors
    child.means.copy_(parent.means[parents] + share.sqrt() * away)
    child.loadings.copy_(loadings * (1 - share).sqrt()[..., None])
    child.log_noise_variance.copy_(logs)
    child.logits.copy_((shares[parents] / siblings).log())
    return child, parents


def update(
    member: Member,
    sums: list[Tensor],
    families: list[Tensor],
    shrinkage: Shrinkage,
    memory: Memory | None,
) -> None:
    """The M-step. ``families`` has each component's ancestor at every stage, the root's first.

    Scatter about the components' own means is pooled over ever smaller families, each of which
    starts from ``to_kin`` rows' worth of the one above it.
    """
    count, size, rank = member.shape
    counts, moments, crossed, residuals = sums
    moments = moments.view(count, rank + 1, -1)[..., :rank]
    rows = counts.clamp_min(1e-9)[:, None]
    factor_mean, residual_mean = moments[:, rank] / rows, residuals[..., 0] / rows
    factors = moments[:, :rank] - factor_mean[..., None] * moments[:, rank, None]
    crossed = crossed.view(count, size, -1)[..., :rank] - residuals[..., :1] * factor_mean[:, None]
    with_factors = member.loadings @ factors + crossed
    squares = (
        counts[:, None] * member.log_noise_variance.exp()
        + residuals[..., 1]
        - rows * residual_mean**2
    )
    squares = squares + ((with_factors + crossed) * member.loadings).sum(2)
    scatter = torch.cat([counts[:, None], factors.flatten(1), with_factors.flatten(1), squares], 1)

    independent = [np.ones(1), np.eye(rank).ravel(), np.zeros(size * rank), np.ones(size)]
    each, strength = scatter.new_tensor(np.concatenate(independent)), shrinkage.to_independence
    for family in (own.to(scatter.device) for own in families):
        pooled = torch.zeros_like(scatter[: int(family.max()) + 1]).index_add_(0, family, scatter)[
            family
        ]
        each = (pooled + strength * each) / (pooled[:, :1] + strength)
        strength = shrinkage.to_kin

    moved = (member.loadings @ factor_mean[..., None])[..., 0] + residual_mean
    found = [
        member.means + moved * rows / (rows + _MEAN_PRIOR_ROWS),
        *_covariances(each, size, rank),
    ]
    shares, evidence = counts + _MEAN_PRIOR_ROWS, residuals[..., 2] + 1
    weights = member.means, member.loadings, member.log_noise_variance
    if memory is not None:
        is_old, *frozen = (mask.to(counts.device) for mask in memory[2:])
        if memory.rows:
            fitted = memory.fitted.to(counts.device)
            held = memory.rows * fitted.logits.softmax(0)
            recalled = _near(fitted, held, shrinkage.to_kin, scatter, member.means + moved)
            found = _where([is_old] * 3, recalled, found)
            shares, evidence = counts + held, evidence + is_old * (fitted.evidence - 1)
        found = _where([frozen[1], frozen[0], frozen[1]], list(weights), found)
    for weight, new in zip(weights, found, strict=True):
        weight.copy_(new)
    member.logits.copy_(shares.log())
    member.evidence = evidence


def _covariances(each: Tensor, size: int, rank: int) -> tuple[Tensor, Tensor]:
    """Loadings and log noise variances, from each component's mean scatter."""
    _, factors, with_factors, squares = each.split([1, rank * rank, size * rank, size], 1)
    # Rescaling the factors to unit variance is parameter expansion, which speeds EM up.
    root = torch.linalg.cholesky_ex(factors.view(-1, rank, rank)).L
    loadings = torch.linalg.solve_triangular(
        root.mT, with_factors.view(-1, size, rank), upper=True, left=False
    )
    return loadings, (squares - loadings.square().sum(2)).clamp_min(_LEAST_NOISE).log()


def _near(
    fitted: Member, held: Tensor, to_kin: float, scatter: Tensor, centres: Tensor
) -> list[Tensor]:
    """Means, loadings and noise, if each fitted component counts for ``held + to_kin`` rows.

    A shift that all components share is judged against ``held`` alone, so few rows can find it.
    """
    (count, size, rank), rows, strength = fitted.shape, scatter[:, :1], held[:, None] + to_kin
    away = centres - fitted.means
    common = (rows * away).sum(0) / (rows.sum() + held.sum())
    means = fitted.means + common + (away - common) * rows / (rows + strength)
    variances = fitted.loadings.square().sum(2) + fitted.log_noise_variance.exp()
    factors = torch.eye(rank).to(rows).flatten().expand(count, -1)
    prior = torch.cat([torch.ones_like(rows), factors, fitted.loadings.flatten(1), variances], 1)
    total = scatter + strength * prior
    total[:, -size:] += rows * (centres - means) ** 2
    return [means, *_covariances(total / total[:, :1], size, rank)]


def _where(masks: list[Tensor], chosen: list[Tensor], rest: list[Tensor]) -> list[Tensor]:
    """By entry, which is the second axis of every weight."""
    parts = zip(masks, chosen, rest, strict=True)
    return [
        torch.where(mask.view(-1, *[1] * (one.ndim - 2)), one, other) for mask, one, other in parts
    ]
