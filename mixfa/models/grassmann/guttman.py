"""Noisy Guttman scales, which are Grassmann distributions with many strong correlations.

A scale puts its m columns in an order. Each row has a latent cut k in 0…m, with probability π_k.
Given the cut, the columns are independent: the i-th is 1 with probability a_i if i ≤ k, and with
probability b_i otherwise. Such distributions lie on the boundary of the diagonally dominant family,
which an optimiser does not reach from near independence, so they make good starts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from mixfa.models.correlations import PairMoments

_BLOCK_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_EM_STEPS = 15
_REORDERINGS = 4
_CONTENDER = 0.95  # a runner-up is kept if it has this share of the best gain over independence
_MAX_CELLS = 2**18  # a longer table is thinned, as a start needs no more precision


class GuttmanScale(NamedTuple):
    """A noisy Guttman scale over m of a table's columns."""

    columns: Tensor  # (m,): their positions in the table, in the scale's order
    cuts: Tensor  # (m + 1,): π
    rates: Tensor  # (2, m): a and b, the probabilities of a 1 before the cut and after it
    log_likelihood: float  # the mean per row


def guttman_factors(scales: Sequence[GuttmanScale]) -> Tensor:
    """B and C, (2, q, q), of independent ``scales`` that partition q columns: Σ = C (B + C)⁻¹.

    With R_i = e_i − e_{i+1}, L_i = (π_i / π_{i−1})(e_i − e_{i−1}) and e_0 = e_{m+1} = 0,

        C_i = a_i L_i + b_i R_i,    B_i = (1 − a_i) L_i + (1 − b_i) R_i.

    A state's probability is proportional to the determinant whose row i is C_i if x_i = 1 and B_i
    otherwise. It is linear in each row. Of its terms, only those with rows L_1…L_k, R_{k+1}…R_m are
    not zero, and they equal π_k / π_0. The rows are dominant, but not strictly.
    """
    size = sum(len(scale.columns) for scale in scales)
    factors = scales[0].cuts.new_zeros(2, size, size)
    for columns, cuts, rates, _ in scales:
        unit = torch.eye(len(columns) + 2).to(cuts)[:, 1:-1]
        left = (cuts[1:] / cuts[:-1])[:, None] * (unit[1:-1] - unit[:-2])
        right = unit[1:-1] - unit[2:]
        before, after = torch.stack([1 - rates, rates], 1)[..., None]
        factors[:, columns[:, None], columns] = before * left + after * right
    return factors


def fit_guttman_scales(rows: Tensor, sample_weight: Tensor) -> list[list[GuttmanScale]]:
    """Partition the columns into independent scales. Return the best partition, then close ones.

    ``rows`` is (rows, q), with 0, 1 or NaN, and ``sample_weight`` is (rows,). The first partition
    tried is a single scale. A table may have several dimensions, so the next ones cut a
    hierarchical clustering of the columns into more and more blocks. The search stops when two
    partitions in a row fail to improve the likelihood.
    """
    rows, sample_weight = _thinned(rows, sample_weight)
    correlation, _ = PairMoments.of(rows, sample_weight).correlation()
    correlation = correlation.nan_to_num().fill_diagonal_(1.0)
    fitted: dict[tuple[int, ...], GuttmanScale] = {}
    partitions: list[list[GuttmanScale]] = []
    for blocks in _clusterings(correlation):
        for block in blocks:
            if block not in fitted:
                fitted[block] = _best_scale(rows, sample_weight, torch.tensor(block), correlation)
        partitions.append([fitted[block] for block in blocks])
        if len(partitions) > 2 and max(partitions, key=_log_likelihood) is partitions[-3]:
            break
    counts = torch.stack([sample_weight @ (rows == level).to(rows) for level in (0, 1)])
    independent = float(torch.xlogy(counts, counts / counts.sum(0)).nansum() / sample_weight.sum())
    best, *others = sorted(partitions, key=_log_likelihood, reverse=True)
    threshold = independent + _CONTENDER * (_log_likelihood(best) - independent)
    return [best, *(scales for scales in others if _log_likelihood(scales) > threshold)]


def _log_likelihood(scales: Sequence[GuttmanScale]) -> float:
    """The mean log-likelihood per row of independent scales."""
    return sum(scale.log_likelihood for scale in scales)


def _thinned(rows: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
    """The table, or if it is long, a systematic sample of it with the same total weight."""
    count = max(_MAX_CELLS // rows.shape[1], 4000)
    if len(rows) <= count:
        return rows, sample_weight
    step = sample_weight.sum() / count
    grid = (torch.arange(count).to(step) + 0.5) * step
    chosen, repeats = torch.searchsorted(sample_weight.cumsum(0), grid).unique(return_counts=True)
    return rows[chosen], repeats * step


def _clusterings(correlation: Tensor) -> list[list[tuple[int, ...]]]:
    """Ever finer partitions of the columns, by Ward's linkage on the distances √(1 − |r|)."""
    size = len(correlation)
    counts = [count for count in _BLOCK_COUNTS if 2 * count <= size]
    if len(counts) < 2:
        return [[tuple(range(size))]]
    distances = squareform((1 - correlation.abs()).sqrt().numpy(force=True), checks=False)
    labels = cut_tree(linkage(distances, "ward"), counts).T
    return [
        [tuple((label == block).nonzero()[0].tolist()) for block in range(label.max() + 1)]
        for label in labels
    ]


def _best_scale(
    rows: Tensor, sample_weight: Tensor, block: Tensor, correlation: Tensor
) -> GuttmanScale:
    """Fit a scale to the columns in ``block``, trying several orders, and return the likeliest.

    The first eigenvector of the correlations tells which columns are reverse-keyed. The first order
    sorts the columns by their means, after reversing those. Each later order comes from
    `_reordered`.
    """
    direction = torch.linalg.eigh(correlation[block[:, None], block])[1][:, -1]
    direction = direction * (1 if direction[direction.abs().argmax()] > 0 else -1)
    one_hot = torch.stack([rows[:, block] == 0, rows[:, block] == 1]).to(rows)
    counts = sample_weight @ one_hot + 0.5
    means = counts[1] / counts.sum(0)
    order = torch.where(direction < 0, 1 - means, means).argsort(descending=True, stable=True)
    spread = 0.5 * torch.minimum(means, 1 - means) * torch.where(direction < 0, -1.0, 1.0)
    rates = torch.stack([means + spread, means - spread])[:, order]
    best = scale = _fit_scale(one_hot, sample_weight, order, rates)
    for _ in range(_REORDERINGS):
        order, rates = _reordered(one_hot, sample_weight, scale)
        if torch.equal(order, scale.columns):
            break
        scale = _fit_scale(one_hot, sample_weight, order, rates)
        best = max(best, scale, key=lambda candidate: candidate.log_likelihood)
    return best._replace(columns=block[best.columns])


def _log_joint(one_hot: Tensor, cuts: Tensor, rates: Tensor) -> Tensor:
    """log p(a row's observed cells, cut k), (rows, m + 1).

    ``one_hot`` is (2, rows, m): whether each cell is 0 and whether it is 1, in the scale's order.
    """
    before, after = torch.stack([1 - rates, rates], 1).log()[..., None]
    is_before = torch.ones(len(cuts) - 1, len(cuts)).triu(1).bool()
    return (one_hot @ torch.where(is_before, before, after)).sum(0) + cuts.log()


def _fit_scale(
    one_hot: Tensor, sample_weight: Tensor, order: Tensor, rates: Tensor
) -> GuttmanScale:
    """EM for π and the rates, from ``rates`` and a uniform π, with the ``order`` fixed.

    Half a row is added to every count, which keeps the probabilities away from 0 and 1.
    """
    one_hot = one_hot[..., order]
    cuts = rates.new_full((len(order) + 1,), 1 / (len(order) + 1))
    for _ in range(_EM_STEPS):
        posterior = _log_joint(one_hot, cuts, rates).softmax(1) * sample_weight[:, None]
        cuts = posterior.sum(0) + 0.5
        cuts = cuts / cuts.sum()
        by_cut = one_hot.mT @ posterior
        counts = torch.stack([by_cut.triu(1).sum(2), by_cut.tril().sum(2)]) + 0.5
        rates = counts[:, 1] / counts.sum(1)
    total = _log_joint(one_hot, cuts, rates).logsumexp(1) @ sample_weight
    return GuttmanScale(order, cuts, rates, float(total / sample_weight.sum()))


def _reordered(
    one_hot: Tensor, sample_weight: Tensor, scale: GuttmanScale
) -> tuple[Tensor, Tensor]:
    """Move each column to where the others predict it best. Return the new order and its rates.

    Let F_t be a row's probability that its cut is at t or later, given its other cells. At position
    t, a column's probability of a 1 is b + (a − b) F_t, so the best t is the one at which F_t has
    the largest squared correlation with the column. The column's own cell must be left out of F,
    or every column would stay where it is. That is done by dividing the posterior by the cell's
    likelihood, which has one value if the column is before the cut and another if it is after.
    """
    one_hot, size = one_hot[..., scale.columns], len(scale.columns)
    posterior = _log_joint(one_hot, scale.cuts, scale.rates).softmax(1)
    from_here = posterior.flip(1).cumsum(1).flip(1)[:, 1:]
    targets = []
    for i in range(size):
        zero, one = one_hot[:, :, i]
        rates, at_column = scale.rates[:, i, None], from_here[:, i]
        before, after = 1 / (1 - zero * rates - one * (1 - rates))
        total = before * at_column + after * (1 - at_column)
        held_out = torch.minimum(from_here, at_column[:, None])
        held_out.mul_(((before - after) / total)[:, None])
        held_out.addcmul_(from_here, (after / total)[:, None])
        observed = sample_weight * (zero + one)
        observed = observed / observed.sum().clamp_min(1e-300)
        centred = held_out.sub_(observed @ held_out)
        explained = (observed * one @ centred).square() / (observed @ centred.square() + 1e-12)
        targets.append(explained.argmax())
    order = torch.stack(targets).argsort(stable=True)
    return scale.columns[order], scale.rates[:, order]
