"""The probability of a binary pattern, by Genz's separation of variables on fixed Sobol points.

Cell j is the sign of a Gaussian latent response q_j, so a row's probability is a Gaussian orthant
probability (eq. 6). It is estimated by sequential importance sampling:

    P(x) ≈ mean over particles of Π_j P(x_j | q_1, …, q_{j−1}).

At column j, each particle is weighted by the probability of the observed sign, draws a q_j of that
sign, and updates its conditional mean of the later columns. For a missing cell the weight is 1 and
the draw is not truncated. The conditional covariances do not depend on the draws, so they are
computed once per segment.

Rows with a common prefix share their particles, which makes a prefix tree with about two nodes per
distinct row. At every node the probabilities of the two signs sum to one. So the estimates sum to
exactly one over all patterns, and an optimiser cannot exploit their error.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtri

from mixfa.heads.link import ProbitLinkHead

_RESAMPLE_EVERY = 6  # columns


@dataclass(frozen=True)
class Layer:
    """The nodes of a ``PatternTree`` at one column."""

    parent: Tensor | None  # (nodes,): the node one layer up, or None if no node has branched
    segment: Tensor  # (nodes,)
    sign: Tensor  # (nodes, 1): 1, -1, or 0 for a missing cell


@dataclass(frozen=True)
class PatternTree:
    """The prefix tree of some rows, with one root per segment and one layer per column."""

    layers: list[Layer]
    leaf: Tensor  # (rows,): each row's node in the last layer

    @classmethod
    def build(cls, cells: Tensor, segment: Tensor) -> "PatternTree":
        """Build the tree of (rows, columns) ``cells``, given each row's ``segment``."""
        layers: list[Layer] = []
        node, node_segment = segment, None
        for branch in (2 * cells).nan_to_num(1.0).long().T:  # the sign plus one
            keys, node = (3 * node + branch).unique(return_inverse=True)
            parent = keys // 3
            unchanged = node_segment is not None and len(node_segment) == len(keys)
            node_segment = parent if node_segment is None else node_segment[parent]
            sign = (keys % 3 - 1).to(cells.dtype)[:, None]
            layers.append(Layer(None if unchanged else parent, node_segment, sign))
        return cls(layers, node)


def sobol_uniforms(points: int, dimensions: int, like: Tensor) -> Tensor:
    """Scrambled Sobol points, moved to the midpoints of their strata: (dimensions, points)."""
    drawn = SobolEngine(dimensions, scramble=True, seed=0).draw(points, dtype=torch.float64)
    return (((drawn * points).floor() + 0.5) / points).T.contiguous().to(like)


def missing_cell_signs(loadings: Tensor) -> Tensor:
    """Return the sign by which each column's draws for missing cells are multiplied, (columns,).

    Either sign is valid, as the draws are symmetric. This takes the sign of the column's first
    loading, which flips when the column's two levels are swapped. Swapping the levels therefore
    changes no estimate.
    """
    return torch.where(loadings[:, 0] < 0, -1.0, 1.0).to(loadings)


def _truncated_noise(
    likelihood: Tensor, sign: Tensor, uniforms: Tensor, missing_sign: Tensor
) -> Tensor:
    """Draw the standardised innovation of q_j given its sign s, as −s Φ⁻¹(u · likelihood).

    ``likelihood`` and the result are (nodes, particles), ``sign`` is (nodes, 1), and ``uniforms``
    is (particles,).
    """
    return ndtri(likelihood * uniforms) * -(sign + (sign == 0) * missing_sign)


def log_pattern_probabilities(
    head: ProbitLinkHead,
    tree: PatternTree,
    mean: Tensor,
    cholesky: Tensor,
    uniforms: Tensor,
    missing_signs: Tensor,
) -> Tensor:
    """log P(row) for q ~ N(mean, LLᵀ), as a smooth function of the mean and L.

    There is no resampling, so it is accurate for few columns only.

    Parameters
    ----------
    head : ProbitLinkHead
        The observation model.
    tree : PatternTree
        The rows.
    mean : Tensor of shape (segments, columns)
        The mean of q.
    cholesky : Tensor of shape (segments, columns, columns)
        The lower Cholesky factor L of the covariance of q.
    uniforms : Tensor of shape (columns, particles)
        From ``sobol_uniforms``.
    missing_signs : Tensor of shape (columns,)
        From ``missing_cell_signs``.

    Returns
    -------
    Tensor of shape (rows,)
    """
    # The conditional means of the columns still to come: (nodes, columns left, particles).
    remaining, log_weight = mean[:, :, None], mean.new_zeros(len(mean), 1)
    for column, layer in enumerate(tree.layers):
        if layer.parent is not None:
            remaining, log_weight = remaining[layer.parent], log_weight[layer.parent]
        factor = cholesky[:, column:, column, None][layer.segment]
        current, remaining = remaining.split([1, remaining.shape[1] - 1], 1)
        likelihood = head.marginal_likelihood(layer.sign, current[:, 0] / factor[:, 0])
        log_weight = log_weight + likelihood.log()
        if remaining.shape[1]:
            sign = layer.sign
            noise = _truncated_noise(likelihood, sign, uniforms[column], missing_signs[column])
            remaining = torch.addcmul(remaining, factor[:, 1:], noise[:, None])
    return (log_weight.logsumexp(1) - math.log(log_weight.shape[1]))[tree.leaf]


@dataclass(frozen=True)
class Particles:
    """The posterior of the sources at each leaf of a tree, as a weighted mixture of Gaussians.

    The components' common covariance is ``SourceFilter.covariance``.
    """

    log_prob: Tensor  # (leaves,)
    weights: Tensor  # (leaves, particles), summing to one
    means: Tensor  # (leaves, particles, sources)


@dataclass(frozen=True)
class SourceFilter:
    """A Rao–Blackwellised particle filter for the sources z, which reads one column at a time.

    With q = offset + loadings · z + N(0, I), particles draw q, and a Kalman filter gives z | q.
    For column j with loadings w, a mean m and covariance P of z, and a standardised innovation e:

        σ_j² = 1 + wᵀPw,   g_j = Pw / σ_j,   m ← m + g_j e,   P ← P − g_j g_jᵀ.
    """

    head: ProbitLinkHead
    offset: Tensor  # (columns,)
    loadings: Tensor  # (columns, sources)
    prior_means: Tensor  # (segments, sources)
    innovation_stds: Tensor  # (columns, segments): σ_j
    gains: Tensor  # (columns, segments, sources): g_j
    covariance: Tensor  # (segments, sources, sources): P after the last column

    @classmethod
    def build(
        cls,
        head: ProbitLinkHead,
        intercept: Tensor,
        mixing: Tensor,
        means: Tensor,
        variances: Tensor,
    ) -> "SourceFilter":
        """Run the covariance recursion. ``means`` and ``variances`` are (segments, sources)."""
        offset, loadings = head.to_latent(intercept), head.to_latent(mixing)
        covariance, stds, gains = torch.diag_embed(variances), [], []
        for loading in loadings:
            cross_covariance = covariance @ loading
            stds.append((1 + cross_covariance @ loading).sqrt())
            gains.append(cross_covariance / stds[-1][:, None])
            covariance = covariance - gains[-1][:, :, None] * gains[-1][:, None, :]
        return cls(head, offset, loadings, means, torch.stack(stds), torch.stack(gains), covariance)

    def run(self, tree: PatternTree, uniforms: Tensor) -> Particles:
        """Filter the rows of ``tree``, with ``uniforms`` of shape (columns, particles).

        In a wide table the particles are resampled between blocks of columns. Otherwise a single
        particle would end up with nearly all the weight.
        """
        count = uniforms.shape[1]
        means = self.prior_means[:, None]
        log_weight = means.new_zeros(len(means), count)
        for first in range(0, len(tree.layers), _RESAMPLE_EVERY):
            if first and len(tree.layers) > 2 * _RESAMPLE_EVERY:
                means, log_weight = _resample(means, log_weight)
            block = range(first, min(first + _RESAMPLE_EVERY, len(tree.layers)))
            means, log_weight = self._advance(tree, uniforms, block, means, log_weight)
        return Particles(log_weight.logsumexp(1) - math.log(count), log_weight.softmax(1), means)

    def _advance(
        self, tree: PatternTree, uniforms: Tensor, block: range, means: Tensor, log_weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Filter one block of columns, and return the new means and log-weights of the particles.

        ``means``, of shape (nodes, particles, sources), takes most of the memory. So each column
        updates only the predictions of q for the rest of the block, and the means are updated once,
        at the end.
        """
        columns = slice(block.start, block.stop)
        loadings, gains = self.loadings[columns], self.gains[columns]
        predictions = list((loadings @ means.mT + self.offset[columns, None]).unbind(1))
        missing_signs = missing_cell_signs(loadings)
        ancestor = torch.arange(len(means), device=means.device)
        noises: list[Tensor] = []
        for step, column in enumerate(block):
            layer = tree.layers[column]
            if (parent := layer.parent) is not None:
                ancestor, log_weight = ancestor[parent], log_weight[parent]
                predictions, noises = [x[parent] for x in predictions], [x[parent] for x in noises]
            std = self.innovation_stds[column][layer.segment, None]
            likelihood = self.head.marginal_likelihood(layer.sign, predictions.pop(0) / std)
            noise = _truncated_noise(likelihood, layer.sign, uniforms[column], missing_signs[step])
            log_weight = log_weight + likelihood.log()
            effects = (loadings[step + 1 :] @ gains[step].T)[:, layer.segment, None]
            predictions = [
                torch.addcmul(prediction, effect, noise)
                for prediction, effect in zip(predictions, effects, strict=True)
            ]
            noises.append(noise)
        node_gains = gains.transpose(0, 1)[layer.segment]
        return torch.baddbmm(means[ancestor], torch.stack(noises, 1).mT, node_gains), log_weight


def _resample(means: Tensor, log_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling of ``means`` (nodes, particles, sources) within each node.

    Each copy gets the mean weight times w / stop_gradient(w). That factor is 1, and carries the
    gradient of the weight w of the particle that was copied.
    """
    nodes, count = log_weight.shape
    grid = (torch.arange(count, dtype=means.dtype, device=means.device) + 0.5) / count
    cdf = log_weight.detach().softmax(1).cumsum(1)
    chosen = torch.searchsorted(cdf, grid.expand(nodes, -1).contiguous()).clamp_max(count - 1)
    copied = log_weight.gather(1, chosen)
    log_mean_weight = log_weight.detach().logsumexp(1, keepdim=True) - math.log(count)
    resampled = means[torch.arange(nodes, device=means.device)[:, None], chosen]
    return resampled, log_mean_weight + (copied - copied.detach())
