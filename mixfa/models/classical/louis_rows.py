"""The terms of Louis's identity for rows that each have their own nodes.

At a node x = (e, 1) a row's factors are z = M x, where the matrix M depends only on the prior's
parameters c. The predictor is η = Λ z. So with s = ∂ℓ/∂η from `cell_derivatives`,

    ∂ℓ/∂Λ = s zᵀ  and  ∂ℓ/∂c = sᵀ Λ (∂M/∂c) x.

The second derivatives need only the posterior moments of x, weighted by those of the cells. No
parameter therefore costs an evaluation of the cells. The covariance of the scores is one matrix
product, of rows × nodes × parameters².
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from mixfa.models.classical.cell_derivatives import (
    GroupPoint,
    HeadDerivatives,
    head_derivatives,
)
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.differences import DIFFERENCE, Differences
from mixfa.models.classical.group import GroupModel
from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import tracked

_BLOCK_ELEMENTS = 2**19  # of the scores, so that they stay in the cache
_GRAM_BLOCK = 128
_MIN_BLOCK_PAIRS = 1024  # of a row and a node, so that adding up the products costs little


def gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """Compute matrixᵀ · diag(weights) · matrix, from the blocks on and above its diagonal."""
    found = matrix.new_empty(matrix.shape[1], matrix.shape[1])
    for start in range(0, len(found), _GRAM_BLOCK):
        block = slice(start, start + _GRAM_BLOCK)
        products = (matrix[:, block] * weights[:, None]).T @ matrix[:, start:]
        found[start:, block], found[block, start:] = products.T, products
    return found


class Nodes(NamedTuple):
    """Some rows' nodes, centre + scale · node, in the coordinates in which they are integrated."""

    centre: Tensor  # (rows, rank)
    scale: Tensor  # (rows, rank, rank)
    nodes: Tensor  # (nodes, rank), or (rows, nodes, rank)
    posterior: Tensor  # (rows, nodes), in the dtype in which to work

    def points(self, rows: slice) -> Tensor:
        """Form the points, of shape (rows, nodes, rank)."""
        nodes = self.nodes if self.nodes.ndim == 2 else self.nodes[rows]
        return self.centre[rows, None] + nodes @ self.scale[rows].mT


def prior_map(group: GroupModel, cells: Cells) -> tuple[Tensor, Tensor]:
    """Find M, of shape (rows or 1, factors, rank + 1), and the density of the prior's own cells."""
    prior = group.prior
    root, mean, log_density = prior.root(), prior.mean, cells.log_jacobian.new_zeros(len(cells))
    if cells.for_prior is not None:
        log_density, centre, spread = group.path_prior.given(cells.for_prior)
        return torch.cat([root @ spread, (mean + centre @ root.T)[:, :, None]], 2), log_density
    means = mean + prior.whitened_means(cells.values) @ root.T if prior.covariates else mean[None]
    return torch.cat([root.expand(len(means), -1, -1), means[:, :, None]], 2), log_density


class CellPoints:
    """Some rows' predictors at their nodes, and the derivatives of their cells there."""

    def __init__(self, point: GroupPoint, cells: Cells, nodes: Nodes) -> None:
        group = point.group
        if cells.for_prior is None and group.prior.covariates:  # e is standard normal in every row
            means = point(lambda: group.prior.whitened_means(cells.values))
            nodes = nodes._replace(centre=nodes.centre - means)
        self.nodes, self.slopes = nodes, point(lambda: group.slopes().clone())
        self.map, self.log_density = point(lambda: prior_map(group, cells))
        affine = self.slopes @ self.map
        middle = (affine @ pad(nodes.centre, (0, 1), value=1.0)[:, :, None])[:, :, 0]
        reach = (affine[..., :-1] @ nodes.scale).norm(dim=2) * nodes.nodes.norm(dim=-1).max()
        limits = (middle - reach).amin(0), (middle + reach).amax(0)
        self.heads = head_derivatives(point, cells, *limits)

    def __call__(self, rows: slice) -> tuple[Tensor, Tensor]:
        """Form x and z, of shapes (rows, nodes, rank + 1) and (rows, nodes, factors)."""
        points = pad(self.nodes.points(rows), (0, 1), value=1.0)
        return points, points @ _of_rows(self.map, rows).mT


def _of_rows(by_row: Tensor, rows: slice) -> Tensor:
    return by_row if len(by_row) == 1 else by_row[rows]


class _HeadScores:
    """Lays out the scores of one head's parameters, entry by entry with the slopes first."""

    def __init__(
        self, derivatives: HeadDerivatives, entries: slice, slopes: Tensor, numbers: Tensor
    ) -> None:
        rank, self.slopes = slopes.shape[1], slopes[entries]
        of_slopes = torch.arange(slopes.numel()).view_as(slopes)[entries]
        self.derivatives, self.width = derivatives, derivatives.positions.shape[1]
        self.numbers = numbers[torch.cat([of_slopes, derivatives.positions], 1)]
        self._entry, kind = (self.numbers < numbers[-1]).nonzero(as_tuple=True)
        self.live = self.numbers[self._entry, kind]
        self._channel = (kind - rank + 1).clamp_min(0)
        self._multipliers = one_hot(kind.clamp_max(rank), rank + 1).T

    def columns(self) -> Iterator[tuple[slice, slice]]:
        """Yield each column's entries, and the span of its scores."""
        ends = list(accumulate(self.derivatives.head.widths, initial=0))
        spans = torch.searchsorted(self._entry.contiguous(), torch.tensor(ends)).tolist()
        for entries, span in zip(pairwise(ends), pairwise(spans), strict=True):
            yield slice(*entries), slice(*span)

    def __call__(self, values: Tensor, factors: Tensor) -> Tensor:
        """Turn derivatives in η and φ into scores, given (z, 1) of shape (pairs, factors + 1)."""
        chosen = self._entry * values.shape[3] + self._channel
        found = values.reshape(len(factors), -1).gather(1, chosen.expand(len(factors), -1))
        return found.mul_(factors @ self._multipliers.to(factors))


class RowInformation:
    """Adds up E ∇²ℓ + Cov ∇ℓ over one group's rows.

    Parameters
    ----------
    point : GroupPoint
        The derivatives are in its wanted parameters, and in the slopes after their centring.
    """

    def __init__(self, point: GroupPoint) -> None:
        self._point, count = point, int(point.is_wanted.sum())
        # Every other parameter gets the last number, whose row and column are thrown away.
        self._numbers = torch.full((len(point.is_wanted) + 1,), count)
        self._numbers[:-1][point.is_wanted] = torch.arange(count)
        (of_prior,) = (point.is_wanted & point.is_of_prior).nonzero(as_tuple=True)
        self._prior = Differences(of_prior.new_zeros(0, 0), of_prior, len(point.is_wanted))
        self._common = self._numbers[of_prior]
        self._half = point.units.new_zeros(count + 1, count + 1)

    def total(self) -> Tensor:
        return (self._half + self._half.T)[:-1, :-1]

    def _add(self, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        """Add a matrix, or a batch of them, and its transpose."""
        self._half.index_put_((rows[..., None], columns[..., None, :]), values.double(), True)

    @torch.no_grad()
    def add(self, cells: Cells, weights: Tensor, nodes: Nodes) -> Tensor:
        """Add some rows, and return their scores E ∇ℓ, of shape (rows, parameters)."""
        point, at = self._point, CellPoints(self._point, cells, nodes)
        heads = [
            _HeadScores(*each, at.slopes, self._numbers)
            for each in zip(at.heads, point.group.entries, strict=True)
        ]
        maps, densities = zip(
            *(point(lambda: prior_map(point.group, cells), x) for x in self._prior.moves()),
            strict=True,
        )
        tangents = (torch.stack(maps, 1)[:, 1:] - at.map[:, None]) / DIFFERENCE
        live = torch.cat([*(head.live for head in heads), self._common])
        # The sums are kept in place, as small arrays left between large ones fragment the memory.
        covariance, means = (self._half.new_zeros(x, len(live)) for x in (len(live), len(cells)))
        n_nodes, width, moments = (
            nodes.posterior.shape[1],
            len(live) + len(at.slopes),
            list[Tensor](),
        )
        elements = max(_BLOCK_ELEMENTS, _MIN_BLOCK_PAIRS * width)
        for rows in tracked(row_slices(len(cells), n_nodes * width, elements)):
            posterior = nodes.posterior[rows]
            masses = posterior * weights[rows, None].to(posterior)
            scores, found = self._at_nodes(heads, *at(rows), rows, masses, _of_rows(tangents, rows))
            means[rows] = mean = (posterior[:, None] @ scores)[:, 0]
            covariance += gram(scores.sub_(mean[:, None]).flatten(0, 1), masses.flatten())
            moments = moments or [means.new_zeros(len(at.map), *x.shape[1:]) for x in found]
            for total, part in zip(moments, found, strict=True):
                _of_rows(total, rows).add_(part.sum(0) if len(at.map) == 1 else part)
        self._add(live, live, covariance / 2)

        gradient = torch.zeros_like(at.map)
        for head, first, second in zip(heads, moments[::2], moments[1::2], strict=True):
            self._add_curvature(head, first, second, at.map, tangents)
            gradient += head.slopes.T @ first[:, :, 0]
        if len(self._common):
            self._add_between_priors(at.slopes, torch.cat(moments[1::2], 1), tangents)
            self._add_prior(cells, weights, gradient)

        scores = self._half.new_zeros(len(cells), len(self._half))
        scores.index_add_(1, live, means)
        scores[:, self._common] += (torch.stack(densities)[1:] - at.log_density).T / DIFFERENCE
        return scores[:, :-1]

    def _at_nodes(
        self,
        heads: list[_HeadScores],
        points: Tensor,
        factors: Tensor,
        rows: slice,
        masses: Tensor,
        tangents: Tensor,
    ) -> tuple[Tensor, list[Tensor]]:
        """Compute ∇ℓ, of shape (rows, nodes, parameters), and two weighted moments for each head.

        Those are Σ masses · derivatives · x, as (rows, entries, derivatives, rank + 1), and
        Σ masses · ∂²ℓ/∂η² · x xᵀ, as (rows, entries, rank + 1, rank + 1).
        """
        # Outer products are several times faster with the nodes on the last axis.
        points, tangents = points.mT.to(masses).contiguous(), tangents.to(masses).flatten(2)
        padded = pad(factors.to(masses), (0, 1), value=1.0).flatten(0, 1)
        weighted = points * masses[:, None]
        squares = (weighted[:, :, None] * points[:, None]).flatten(1, 2)

        def of_prior(in_predictor: Tensor, slopes: Tensor) -> Tensor:
            products = (slopes.T.to(masses) @ in_predictor.mT)[:, :, None] * points[:, None]
            return (products.flatten(1, 2).mT @ tangents.mT).flatten(0, 1)

        scores, moments, in_predictor = [], [], []
        for head in heads:
            values, couplings = head.derivatives(rows, factors @ head.slopes.T, masses)
            scores.append(head(values, padded))
            in_predictor.append(values[..., 0])
            bends = values[..., 1 + head.width].contiguous()
            moments.append((weighted @ values.flatten(2)).mT.unflatten(1, values.shape[2:]))
            moments.append((squares @ bends).mT.unflatten(2, (points.shape[1], -1)))
            for left, right in couplings:
                sides = [(x, head(x, padded)) for x in ([left] if left is right else [left, right])]
                for at, span in head.columns():
                    vectors = [
                        torch.cat([own[:, span], of_prior(x[:, :, at, 0], head.slopes[at])], 1)
                        for x, own in sides
                    ]
                    numbers = torch.cat([head.live[span], self._common])
                    products = (vectors[0] * masses.view(-1, 1)).T @ vectors[-1]
                    self._add(numbers, numbers, products / 2)
        scores.append(of_prior(torch.cat(in_predictor, 2), torch.cat([x.slopes for x in heads])))
        return torch.cat(scores, 1).unflatten(0, masses.shape), moments

    def _add_curvature(
        self, head: _HeadScores, first: Tensor, second: Tensor, maps: Tensor, tangents: Tensor
    ) -> None:
        """Add E ∇²ℓ for one head, from the moments of `_at_nodes`, as if M were linear in c.

        The subscripts are r for rows, e for entries, p for an entry's parameters, k and l for the
        factors, a and b for the elements of x, and c for the prior's parameters.
        """
        rank, slopes = maps.shape[1], head.slopes
        mixed = torch.cat([maps[:, None] @ second, first[:, :, 2 + head.width :]], 2)
        with_slopes = torch.einsum("repa,rka->epk", mixed, maps)
        with_slopes[:, :rank] /= 2
        self._add(head.numbers, head.numbers[:, :rank], with_slopes)
        positions, curvature = head.derivatives.curvature()
        self._add(self._numbers[positions], self._numbers[positions], curvature / 2)
        if not len(self._common):
            return
        with_prior = torch.einsum("rea,rcka->ekc", first[:, :, 0], tangents)
        with_prior = pad(with_prior, (0, 0, 0, head.width))
        for rows in tracked(row_slices(len(maps), len(slopes) * tangents[0, :, 0].numel())):
            moves = torch.einsum("ek,rcka->erac", slopes, tangents[rows])
            with_prior += torch.einsum("repa,erac->epc", mixed[rows], moves)
        self._add(head.numbers.flatten(), self._common, with_prior.flatten(0, 1))

    def _add_between_priors(self, slopes: Tensor, second: Tensor, tangents: Tensor) -> None:
        """Add the same among the prior's parameters, from the second moments of all entries."""
        squares = slopes[:, :, None] * slopes[:, None]
        for rows in tracked(row_slices(len(second), tangents.shape[2:].numel() ** 2)):
            in_factors = torch.einsum("ekl,reab->rkalb", squares, second[rows])
            moved = torch.einsum("rcka,rkalb->rclb", tangents[rows], in_factors)
            products = torch.einsum("rclb,rdlb->cd", moved, tangents[rows])
            self._add(self._common, self._common, products / 2)

    def _add_prior(self, cells: Cells, weights: Tensor, gradient: Tensor) -> None:
        """Add the curvature of M, given Σ masses · ∂ℓ/∂M, and that of the prior's own cells."""

        def total() -> Tensor:
            maps, log_density = prior_map(self._point.group, cells)
            return (gradient * maps).sum() + weights @ log_density

        hessian = self._prior.hessian_of(lambda move: self._point(total, move))
        self._add(self._common, self._common, hessian / 2)
