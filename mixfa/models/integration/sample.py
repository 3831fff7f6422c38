"""Weighted points that stand for each row's posterior, and what the heads make of such points."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.heads.base import average
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.integration.laplace import Laplace
from mixfa.utils.chunks import row_slices, rows_per_chunk


class LinearHead(NamedTuple):
    """A head whose predictor is slopes · u + offset, for factors u."""

    head: Head
    slopes: Tensor  # (entries, K)
    offset: Tensor  # (entries,)

    def predictor(self, factors: Tensor) -> Tensor:
        """Map factors of shape (..., K) to the predictor, of shape (..., entries)."""
        return factors @ self.slopes.T + self.offset


def log_likelihood(heads: Iterable[LinearHead], values: Tensor, points: Tensor) -> Tensor:
    """Compute log p(observed cells | u), of shape (count, rows), at points (count, rows, K)."""
    terms = (x.head.log_prob(values[:, x.head.columns], x.predictor(points)).sum(2) for x in heads)
    return sum(terms, torch.zeros_like(points[..., 0]))


def complete(
    heads: Iterable[LinearHead], values: Tensor, factors: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draw the gaps of ``values`` given factors (..., rows, K). Returns (..., rows, columns)."""
    filled = values.expand(*factors.shape[:-1], -1).clone()
    for linear in heads:
        columns, predictor = linear.head.columns, linear.predictor(factors)
        filled[..., columns] = linear.head.complete(values[:, columns], predictor, generator)
    return filled


class WeightedSample(NamedTuple):
    """A rule's nodes, placed on each row's Laplace approximation and weighted by its posterior.

    The points themselves are formed only when they are asked for, as they take much memory.

    Attributes
    ----------
    values : Tensor of shape (rows, columns)
        The rows' cells, with NaN in gaps.
    laplace : Laplace
        The map from the nodes to each row's points.
    nodes : Tensor of shape (count, K) or (rows, count, K)
        The standard normal points z.
    log_weights : Tensor of shape (rows, count)
        Their exponentials add up to each row's marginal likelihood.
    log_total : Tensor of shape (rows,)
        The logarithm of that sum.
    """

    values: Tensor
    laplace: Laplace
    nodes: Tensor
    log_weights: Tensor
    log_total: Tensor

    @classmethod
    def of(
        cls,
        values: Tensor,
        laplace: Laplace,
        nodes: Tensor,
        log_rule_weights: Tensor | float,
        log_joint: Tensor,
    ) -> "WeightedSample":
        """Weigh the nodes z_k of a rule for N(0, I), whose weights w_k sum to one.

        ``log_joint``, of shape (rows, count), is f at the points u_k, without the prior's factor
        (2π)^(−K/2), which cancels the rule's. The log-weights are

            f(u_k) + log |det scale| + log w_k + ½ ‖z_k‖².
        """
        log_weights = log_joint + laplace.log_volume[:, None]
        log_weights += log_rule_weights + 0.5 * nodes.square().sum(-1)
        return cls(values, laplace, nodes, log_weights, log_weights.logsumexp(1))

    def points(self) -> Tensor:
        """Form the points, of shape (count, rows, K)."""
        return self.laplace.points(self.nodes)

    def weights(self) -> Tensor:
        """Normalise each row's weights to sum to one. The shape is (rows, count)."""
        return self.log_weights.softmax(1)

    def subset(self, rows: Tensor | slice) -> "WeightedSample":
        """Select some rows."""
        nodes = self.nodes if self.nodes.ndim == 2 else self.nodes[rows]
        log_weights, log_total = self.log_weights[rows], self.log_total[rows]
        return WeightedSample(
            self.values[rows], self.laplace.subset(rows), nodes, log_weights, log_total
        )

    def impute(self, heads: Sequence[LinearHead]) -> Tensor:
        """Fill each gap of ``values`` with its head's best guess under the posterior."""
        chunks = row_slices(len(self.values), self.nodes.shape[-2:].numel())
        return torch.cat([self.subset(rows)._impute_chunk(heads) for rows in chunks])

    def _impute_chunk(self, heads: Iterable[LinearHead]) -> Tensor:
        """Form the points once, and give each head those of the rows in which it has a gap."""
        points, weights = self.points(), self.weights().T
        guesses, is_gap = self.values.clone(), self.values.isnan()
        for linear in heads:
            columns = linear.head.columns
            by_moments = type(linear.head).summarise is GaussianHead.summarise
            summarise = _summarise_moments if by_moments else _summarise_points
            size = len(linear.slopes) * (points.shape[2] if by_moments else len(points))
            (incomplete,) = is_gap[:, columns].any(1).nonzero(as_tuple=True)
            for rows in incomplete.split(rows_per_chunk(size)) if len(incomplete) else ():
                at = rows[:, None], columns
                guesses[at] = summarise(linear, self.values[at], points[:, rows], weights[:, rows])
        return torch.where(is_gap, guesses, self.values)


def _summarise_points(linear: LinearHead, cells: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """Guess the gaps of (rows, columns) cells, from points (count, rows, K) and their weights."""
    return linear.head.summarise(cells, linear.predictor(points), weights)


def _summarise_moments(
    linear: LinearHead, cells: Tensor, points: Tensor, weights: Tensor
) -> Tensor:
    """Do the same for a head that needs only each predictor's mean and variance.

    Those follow from the factors' moments. Its columns do not interact, so each column's gaps are
    gathered in the first rows, and the rest are not evaluated.
    """
    head, slopes, centre = cast(GaussianHead, linear.head), linear.slopes, average(points, weights)
    covariance = torch.einsum("nr,nra,nrb->rab", weights, points - centre, points - centre)
    variance = (slopes @ covariance * slopes).sum(2).clamp_min(0.0)
    is_observed = (~cells.isnan()).to(torch.uint8)
    rows = is_observed.argsort(dim=0, stable=True)[: int(cells.isnan().sum(0).max())]
    mean = head.mean(linear.predictor(centre).gather(0, rows), variance.gather(0, rows))
    return cells.scatter(0, rows, head.nearest_valid(mean))
