"""The Grassmann likelihood of the distinct rows, and where to start maximising it."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from mixfa.distributions import MixedGrassmann
from mixfa.distributions.completions import Completions, group_rows
from mixfa.distributions.transforms import dominant_pair
from mixfa.models.correlations import PairMoments
from mixfa.models.grassmann.model import GrassmannModule, GrassmannWeights
from mixfa.models.objective import Batch, Objective
from mixfa.utils.chunks import CHUNK_ELEMENTS
from mixfa.utils.distinct import merge_equal_rows
from mixfa_kernels import principal_minors

_SIZE_STEP = 4


class GrassmannObjective(Objective[Batch]):
    """A point is the module's weights, end to end.

    ``total`` is the weight of all the rows. ``frozen`` marks, by name, what must not change.
    """

    history, patience = 100, 30.0
    fixed: Tensor

    def __init__(
        self, model: GrassmannModule, total: float, frozen: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__()
        self.model, self.total, self.frozen = model, total, set(frozen or ())
        masks = [
            (frozen or {}).get(name, torch.zeros_like(weight, dtype=torch.bool)).flatten()
            for name, weight in model.weights()._asdict().items()
        ]
        self.register_buffer("fixed", torch.cat(masks), persistent=False)

    def unpack(self, points: Tensor) -> GrassmannWeights:
        if self.frozen:
            points = torch.where(self.fixed, self.current_point(), points)
        own = self.model.weights()
        parts = zip(own, points.split([w.numel() for w in own], -1), strict=True)
        return GrassmannWeights(
            *(new.reshape(*points.shape[:-1], *old.shape) for old, new in parts)
        )

    def current_point(self) -> Tensor:
        return torch.cat([weight.detach().flatten() for weight in self.model.weights()])

    def warm_starts(self) -> Tensor:
        """The model's weights, and the same with weaker couplings.

        From the weights alone, a pair whose correlation must change sign can stick at the boundary.
        """
        point, odds = self.current_point(), self.model.odds.detach()
        diagonal = torch.diag_embed(odds.diagonal(dim1=-2, dim2=-1))
        weaker = [(diagonal + share * (odds - diagonal)).flatten() for share in (1.0, 0.3, 0.03)]
        return torch.stack([torch.cat([part, point[odds.numel() :]]) for part in weaker])

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        for weight, value in zip(self.model.weights(), self.unpack(point), strict=True):
            weight.copy_(value)

    def barrier(self, points: Tensor) -> Iterator[Tensor]:
        """Keeps a free matrix's minors positive, with the weight of one row in all.

        It ignores the rows' scales, so the fitted means are still the sample's.
        """
        if not self.model.dominant:
            matrix, _ = self.model.pair(self.unpack(points).odds)
            minors = principal_minors(matrix / matrix.diagonal(dim1=-2, dim2=-1)[..., None])
            yield (minors.log1p() - minors.log()).mean(-1) / self.total

    def neighbours(self, point: Tensor) -> Tensor:
        """The point with one pair's two entries of Σ negated or exchanged, and all a little weaker.

        That keeps the pair's covariance, and so leads over a ridge to other third moments.
        """
        size = self.model.n_binary
        if self.model.dominant or size < 3 or "odds" in self.frozen:
            return super().neighbours(point)
        odds = self.unpack(point).odds
        sigma = torch.linalg.inv(sum(self.model.pair(odds)))
        identity = torch.eye(size, device=point.device).bool()
        first, second = identity[torch.triu_indices(size, size, 1, device=point.device)]
        pair = first[:, :, None] & second[:, None, :]
        moved = torch.cat(
            [torch.where(pair | pair.mT, new, sigma) for new in (-sigma, sigma.T, -sigma.T)]
        )
        flat = _free_weights(
            torch.linalg.inv(torch.where(identity, moved, 0.8 * moved)) - identity.to(moved)
        )
        return torch.cat([flat, point[odds.numel() :].expand(len(flat), -1)], 1)

    def starts(
        self, values: Tensor, weights: Tensor, count: int, generator: torch.Generator
    ) -> Tensor:
        """Each pair's covariance, weakened, and split between Σ_ij and Σ_ji with a random sign.

        Independence itself would not do: every correlation's gradient is zero there.
        """
        p, q, shares = self.model.n_real, self.model.n_binary, self.model.shares
        rows, totals = merge_equal_rows(self.model.inward(values), weights)
        moments = PairMoments(p + q, rows)
        moments.add(rows, totals)
        correlation = moments.correlation()[0].nan_to_num()
        spread = (shares * (1 - shares)).sqrt()
        covariance = correlation[p:, p:] * spread.outer(spread)

        signs = 2.0 * torch.randint(2, (count, q, q), generator=generator) - 1
        upper = (signs * covariance.abs().sqrt()).triu(1)
        off = upper - (upper * covariance.sign()).mT
        margins = torch.stack([1 - shares, shares])
        pair = torch.stack([-off, off], 1) / margins[..., None]
        pair = pair / pair.abs().sum(-1, keepdim=True).clamp_min(1.0)
        pair = pair + 0.01 / q * torch.empty_like(pair).normal_(generator=generator) * (
            1 - torch.eye(q)
        )
        # Every other start is plain noise, from which the fit picks its own signs.
        pair[1::2] = (
            1.5 / q * torch.empty_like(pair[1::2]).normal_(generator=generator) * (1 - torch.eye(q))
        )
        rest = torch.cat([rows.new_zeros(p + p * p), 0.5 * correlation[p:, :p].flatten()])
        odds = (pair + torch.diag_embed(margins.log())).flatten(1)
        if not self.model.dominant:
            zeros, ones = dominant_pair(pair)
            matrix = torch.linalg.solve(ones, zeros, left=False)
            odds = _free_weights(
                matrix * (margins[0] / margins[1] / matrix.diagonal(dim1=1, dim2=2))[..., None]
            )
        return torch.cat([odds, rest.expand(count, -1)], 1)


def _free_weights(matrix: Tensor) -> Tensor:
    scales = matrix.diagonal(dim1=1, dim2=2)
    return (matrix / scales[..., None] + torch.diag_embed(scales.log() - 1)).flatten(1)


class BinaryObjective(GrassmannObjective[list[tuple[Tensor, Tensor, Tensor]]]):
    """p(x) = det (Λ − I + diag(missing))[x ≠ 1] / det Λ.

    With the commoner level as 1, that matrix is a fraction of Σ's size, and its cost is cubic.
    """

    def prepare(self, values: Tensor, weights: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        rows, totals = merge_equal_rows(self.model.inward(values), weights)
        size, taken = rows.shape[1], rows != 1
        widths = (-(-taken.sum(1) // _SIZE_STEP) * _SIZE_STEP).clamp(min(_SIZE_STEP, size), size)
        batch = []
        for width in widths.unique().tolist():
            for part in (
                (widths == width).nonzero()[:, 0].split(max(1, CHUNK_ELEMENTS // (4 * width**2)))
            ):
                kept, columns = (
                    x[:, :width] for x in taken[part].sort(dim=1, descending=True, stable=True)
                )
                # Spare places read a zero row and column, and get a one on the diagonal.
                diagonal = (~kept | rows[part].gather(1, columns).isnan()).to(rows)
                batch.append(
                    (columns.masked_fill(~kept, size), diagonal, totals[part] / totals.sum())
                )
        return batch

    def forward(
        self, points: Tensor, batch: list[tuple[Tensor, Tensor, Tensor]]
    ) -> Iterator[Tensor]:
        zeros, ones = self.model.pair(self.unpack(points).odds)
        odds = torch.linalg.solve_ex(ones, zeros, left=False)[0]
        identity = torch.eye(odds.shape[-1]).to(odds)
        yield from self.barrier(points)
        yield _log_det(odds + identity) - _WeightedLogMinors.apply(odds, batch)


def _log_det(matrix: Tensor) -> Tensor:
    return torch.linalg.slogdet(matrix).logabsdet


class _WeightedLogMinors(torch.autograd.Function):
    """Sums the gradient as it goes, so that memory holds one chunk of small matrices."""

    @staticmethod
    def forward(ctx: Any, odds: Tensor, batch: list[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
        size = odds.shape[-1] + 1
        padded = torch.nn.functional.pad(odds, (0, 1, 0, 1)).flatten(1)
        total, gradient = odds.new_zeros(len(odds)), torch.zeros_like(padded)
        for columns, diagonal, shares in batch:
            places = (columns[:, :, None] * size + columns[:, None, :]).flatten()
            width = columns.shape[1]
            for starts in torch.arange(len(odds), device=odds.device).split(
                max(1, CHUNK_ELEMENTS // len(places))
            ):
                minors = padded[starts].index_select(1, places).view(len(starts), -1, width, width)
                minors.diagonal(dim1=-2, dim2=-1).add_(diagonal)
                factors, pivots, _ = torch.linalg.lu_factor_ex(minors)
                total[starts] += factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) @ shares
                scaled = torch.diag_embed(shares[:, None].expand(-1, width)).expand_as(minors)
                transposed = torch.linalg.lu_solve(factors, pivots, scaled).mT.flatten(1)
                gradient[starts] = gradient[starts].index_add_(1, places, transposed)
        ctx.save_for_backward(gradient.view(-1, size, size)[:, :-1, :-1])
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream[:, None, None] * ctx.saved_tensors[0], None


class MixedObjective(GrassmannObjective[tuple[list[Completions], Tensor, Tensor]]):
    def prepare(self, values: Tensor, weights: Tensor) -> tuple[list[Completions], Tensor, Tensor]:
        rows, totals = merge_equal_rows(self.model.inward(values), weights)
        log_jacobian = self.model.log_jacobian(self.model.outward(rows)) @ totals / totals.sum()
        return group_rows(rows, self.model.n_real), totals / totals.sum(), log_jacobian

    def forward(
        self, points: Tensor, batch: tuple[list[Completions], Tensor, Tensor]
    ) -> Iterator[Tensor]:
        groups, shares, log_jacobian = batch
        yield from self.barrier(points)
        # One start at a time, and for a long table a few groups at a time, to bound memory.
        step = len(groups) if len(shares) * points.shape[1] <= 8 * CHUNK_ELEMENTS else 2
        for start, unit in enumerate(torch.eye(len(points), device=points.device).bool()):
            for first in range(0, len(groups), step):
                inner = self.model.inner(self.unpack(points[start]))
                assert isinstance(inner, MixedGrassmann)
                parts = [
                    inner.log_joint(group)[0].logsumexp(1) @ shares[group.rows]
                    for group in groups[first : first + step]
                ]
                yield torch.where(
                    unit, -torch.stack(parts).sum() - log_jacobian * (first == 0), 0.0
                )
