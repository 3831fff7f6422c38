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
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtri

from mixfa.heads.link import ProbitLinkHead
from mixfa.models.ica.sources import Sources

_RESAMPLE_EVERY = 6  # columns


class Layer(NamedTuple):
    """The nodes of a ``PatternTree`` at one column."""

    parent: Tensor | None  # (nodes,): the node one layer up, or None if no node has branched
    segment: Tensor  # (nodes,)
    sign: Tensor  # (nodes, 1): 1, -1, or 0 for a missing cell


class PatternTree(NamedTuple):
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


def draw_responses(
    head: ProbitLinkHead,
    layers: list[Layer],
    means: Tensor,
    cholesky: Tensor,
    uniforms: Tensor,
    missing_signs: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """Take the particles down some layers of a tree, drawing q ~ N(means, LLᵀ) column by column.

    Given its sign s, a response has the standardised innovation −s Φ⁻¹(u · likelihood). The results
    are smooth in the means and L. There is no resampling, so they suit few columns only.

    Parameters
    ----------
    head : ProbitLinkHead
        The observation model.
    layers : list of Layer
        One for each column.
    means : Tensor of shape (nodes, columns, particles or 1)
        The conditional means of q at the nodes above the first layer.
    cholesky : Tensor of shape (segments, columns, columns)
        The lower Cholesky factor L of the conditional covariance of q.
    uniforms : Tensor of shape (columns or columns − 1, particles)
        From ``sobol_uniforms``. If the last column has none, it is weighted but not drawn.
    missing_signs : Tensor of shape (columns,)
        From ``missing_cell_signs``.

    Returns
    -------
    log_weight : Tensor of shape (the last layer's nodes, particles)
        Σ_j log P(x_j | q_1, …, q_{j−1}) over these columns.
    innovations : list of Tensor of shape (nodes, particles)
        For each layer that was drawn.
    """
    log_weight, innovations = means.new_zeros(len(means), 1), []
    for column, (parent, segment, sign) in enumerate(layers):
        if parent is not None:
            means, log_weight = means[parent], log_weight[parent]
        factor = cholesky[:, column:, column, None][segment]
        current, means = means.split([1, means.shape[1] - 1], 1)
        likelihood = head.marginal_likelihood(sign, current[:, 0] / factor[:, 0])
        log_weight = log_weight + likelihood.log()
        if column < len(uniforms):
            side = sign + (sign == 0) * missing_signs[column]
            innovations.append(ndtri(likelihood * uniforms[column]) * -side)
            means = torch.addcmul(means, factor[:, 1:], innovations[-1][:, None])
    return log_weight, innovations


class Particles(NamedTuple):
    """The posterior of the sources at each leaf of a tree, as a weighted mixture of Gaussians.

    The components' common covariance is ``SourceFilter.covariance``.
    """

    log_prob: Tensor  # (leaves,)
    weights: Tensor  # (leaves, particles), summing to one
    means: Tensor  # (leaves, particles, sources)


class SourceFilter:
    """A Rao–Blackwellised particle filter for the sources z, which reads one column at a time.

    With q = offset + loadings · z + N(0, I), particles draw q, and a Kalman filter gives z | q.
    For column j with loadings w, a mean m and covariance P of z, and a standardised innovation e:

        σ_j² = 1 + wᵀPw,   g_j = Pw / σ_j,   m ← m + g_j e,   P ← P − g_j g_jᵀ.

    P does not depend on the draws, so its recursion is run once, for all segments.
    """

    def __init__(self, head: ProbitLinkHead, parameters: Sources) -> None:
        self.head, self.prior_means = head, parameters.means
        self.offset = head.to_latent(parameters.intercept)
        self.loadings = head.to_latent(parameters.mixing)
        covariance, stds, gains = torch.diag_embed(parameters.log_variances.exp()), [], []
        for loading in self.loadings:
            cross_covariance = covariance @ loading
            stds.append((1 + cross_covariance @ loading).sqrt())
            gains.append(cross_covariance / stds[-1][:, None])
            covariance = covariance - gains[-1][:, :, None] * gains[-1][:, None, :]
        self.innovation_stds = torch.stack(stds, 1)  # (segments, columns): σ_j
        self.gains = torch.stack(gains, 1)  # (segments, columns, sources): g_j
        self.covariance = covariance  # (segments, sources, sources): P after the last column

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
            block = slice(first, first + _RESAMPLE_EVERY)
            means, log_weight = self._advance(tree, uniforms, block, means, log_weight)
        return Particles(log_weight.logsumexp(1) - math.log(count), log_weight.softmax(1), means)

    def _advance(
        self, tree: PatternTree, uniforms: Tensor, block: slice, means: Tensor, log_weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Filter one block of columns, and return the new means and log-weights of the particles.

        ``means``, of shape (nodes, particles, sources), takes most of the memory. So the block's
        responses are drawn first, and the means are updated once, at the end. The responses'
        Cholesky factor has the diagonal σ_j, and w_iᵀg_j below it.
        """
        layers, loadings, gains = tree.layers[block], self.loadings[block], self.gains[:, block]
        cholesky = (loadings @ gains.mT).tril(-1) + self.innovation_stds[:, block].diag_embed()
        predictions = loadings @ means.mT + self.offset[block, None]
        gained, innovations = draw_responses(
            self.head, layers, predictions, cholesky, uniforms[block], missing_cell_signs(loadings)
        )
        ancestor = torch.arange(len(gained), device=means.device)
        for step, layer in reversed(list(enumerate(layers))):
            innovations[step] = innovations[step][ancestor]
            ancestor = ancestor if layer.parent is None else layer.parent[ancestor]
        paths = torch.stack(innovations, 1).mT
        means = torch.baddbmm(means[ancestor], paths, gains[layers[-1].segment])
        return means, log_weight[ancestor] + gained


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
