"""The probability of a binary pattern, by Genz's separation of variables on fixed points.

Column j is the sign of a Gaussian q_j. Going through the columns, each particle is weighed by the
probability of the observed sign, draws a q_j of that sign, and updates its mean of what is still to
come. A missing cell has no sign to match. The covariances do not depend on the draws, so they are
worked out once for each segment.

Rows that agree so far share their particles, which makes a tree with about two nodes for each
distinct row. At every node the two signs' probabilities sum to one, so the estimates sum to one
over all patterns exactly, and a fit cannot gain from their error.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtri

_RESAMPLE_EVERY = 6
_FARTHEST = 35.0  # beyond this, Φ times a share would underflow


@dataclass(frozen=True)
class Level:
    parent: Tensor | None  # node -> node of the level before; None if they are the same
    segment: Tensor
    sign: Tensor  # (nodes, 1): 1, -1, or 0 for a missing cell


@dataclass(frozen=True)
class PatternTree:
    levels: list[Level]
    leaf: Tensor  # row -> node of the last level

    @classmethod
    def grow(cls, cells: Tensor, segment: Tensor) -> "PatternTree":
        levels: list[Level] = []
        node, owner = segment, None
        for branch in (2 * cells).nan_to_num(1.0).long().T:
            keys, node = (3 * node + branch).unique(return_inverse=True)
            parent = keys // 3
            unchanged = owner is not None and len(owner) == len(keys)
            owner = parent if owner is None else owner[parent]
            sign = (keys % 3 - 1).to(cells.dtype)[:, None]
            levels.append(Level(None if unchanged else parent, owner, sign))
        return cls(levels, node)


def fixed_shares(points: int, dimensions: int, like: Tensor) -> Tensor:
    """Scrambled Sobol points, moved to the middles of their strata: (dimensions, points)."""
    drawn = SobolEngine(dimensions, scramble=True, seed=0).draw(points, dtype=torch.float64)
    return (((drawn * points).floor() + 0.5) / points).T.contiguous().to(like)


def sides(loadings: Tensor) -> Tensor:
    """Which way a missing cell's draws count. It flips if the column's levels are swapped, and so
    that changes no estimate."""
    return torch.where(loadings[:, 0] < 0, -1.0, 1.0).to(loadings)


def _draw(
    centre: Tensor, sign: Tensor, share: Tensor | None, side: Tensor
) -> tuple[Tensor, Tensor]:
    """The probability that centre + e has this sign, and a standard normal e for which it has."""
    gap = sign == 0
    reach = torch.addcmul(_FARTHEST * gap, centre, sign).clamp_min(-_FARTHEST)
    mass = 0.5 * torch.erfc(reach * -math.sqrt(0.5))
    return mass, mass if share is None else ndtri(mass * share) * -(sign + gap * side)


def log_pattern_probabilities(
    tree: PatternTree, mean: Tensor, root: Tensor, shares: Tensor, side: Tensor
) -> Tensor:
    """log P(row), smooth in each segment's ``mean`` and Cholesky ``root`` of q. For few columns."""
    state, log_weight = mean[:, :, None], mean.new_zeros(len(mean), 1)
    for column, level in enumerate(tree.levels):
        if level.parent is not None:
            state, log_weight = state[level.parent], log_weight[level.parent]
        slopes = root[:, column:, column, None][level.segment]
        centre, state = state.split([1, state.shape[1] - 1], 1)
        goes_on = bool(state.shape[1])
        share = shares[column] if goes_on else None
        mass, noise = _draw(centre[:, 0] / slopes[:, 0], level.sign, share, side[column])
        log_weight = log_weight + mass.log()
        if goes_on:
            state = torch.addcmul(state, slopes[:, 1:], noise[:, None])
    return (log_weight.logsumexp(1) - math.log(log_weight.shape[1]))[tree.leaf]


@dataclass(frozen=True)
class Particles:
    """For each leaf of a tree, a weighted mixture of Gaussians in the sources."""

    log_prob: Tensor  # (leaves,)
    weights: Tensor  # (leaves, particles), summing to one
    means: Tensor  # (leaves, particles, sources)


@dataclass(frozen=True)
class SourceFilter:
    """The Kalman filter that learns the sources from q = offset + loadings · z + N(0, I)."""

    offset: Tensor  # (columns,)
    loadings: Tensor  # (columns, sources)
    prior_means: Tensor  # (segments, sources)
    spreads: Tensor  # (columns, segments): the deviation of q_j given those before it
    gains: Tensor  # (columns, segments, sources)
    covariance: Tensor  # (segments, sources, sources), given all of q

    @classmethod
    def build(
        cls, offset: Tensor, loadings: Tensor, means: Tensor, variances: Tensor
    ) -> "SourceFilter":
        covariance, spreads, gains = torch.diag_embed(variances), [], []
        for loading in loadings:
            pull = covariance @ loading
            spreads.append((1 + pull @ loading).sqrt())
            gains.append(pull / spreads[-1][:, None])
            covariance = covariance - gains[-1][:, :, None] * gains[-1][:, None, :]
        return cls(offset, loadings, means, torch.stack(spreads), torch.stack(gains), covariance)

    def run(self, tree: PatternTree, shares: Tensor) -> Particles:
        """Wide rows are resampled as they go, or one particle would take all the weight."""
        count = shares.shape[1]
        means = self.prior_means[:, None]
        log_weight = means.new_zeros(len(means), count)
        for first in range(0, len(tree.levels), _RESAMPLE_EVERY):
            if first and len(tree.levels) > 2 * _RESAMPLE_EVERY:
                means, log_weight = _resample(means, log_weight)
            block = range(first, min(first + _RESAMPLE_EVERY, len(tree.levels)))
            means, log_weight = self._advance(tree, shares, block, means, log_weight)
        return Particles(log_weight.logsumexp(1) - math.log(count), log_weight.softmax(1), means)

    def _advance(
        self, tree: PatternTree, shares: Tensor, block: range, means: Tensor, log_weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A few columns, after which the means, which are most of the memory, move just once."""
        loadings, gains = (
            self.loadings[block.start : block.stop],
            self.gains[block.start : block.stop],
        )
        centres = list(
            (loadings @ means.mT + self.offset[block.start : block.stop, None]).unbind(1)
        )
        side = sides(loadings)
        origin = torch.arange(len(means), device=means.device)
        noises: list[Tensor] = []
        for step, column in enumerate(block):
            level = tree.levels[column]
            if (parent := level.parent) is not None:
                origin, log_weight = origin[parent], log_weight[parent]
                centres, noises = [x[parent] for x in centres], [x[parent] for x in noises]
            spread = self.spreads[column][level.segment, None]
            mass, noise = _draw(centres.pop(0) / spread, level.sign, shares[column], side[step])
            log_weight = log_weight + mass.log()
            effects = (loadings[step + 1 :] @ gains[step].T)[:, level.segment, None]
            centres = [
                torch.addcmul(x, effect, noise) for x, effect in zip(centres, effects, strict=True)
            ]
            noises.append(noise)
        moves = gains.transpose(0, 1)[level.segment]
        return torch.baddbmm(means[origin], torch.stack(noises, 1).mT, moves), log_weight


def _resample(means: Tensor, log_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling. Each copy keeps the ratio 1 of its weight, so gradients still flow."""
    nodes, count = log_weight.shape
    steps = (torch.arange(count, dtype=means.dtype, device=means.device) + 0.5) / count
    reached = log_weight.detach().softmax(1).cumsum(1)
    chosen = torch.searchsorted(reached, steps.expand(nodes, -1).contiguous()).clamp_max(count - 1)
    kept = log_weight.gather(1, chosen)
    level = log_weight.detach().logsumexp(1, keepdim=True) - math.log(count)
    return means[torch.arange(nodes, device=means.device)[:, None], chosen], level + (
        kept - kept.detach()
    )
