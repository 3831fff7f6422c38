"""BLICA: the scaled Gaussian likelihood of each segment's tetrachoric correlations."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mixfa.models.ica.model import PROBIT_SCALE, Sources
from mixfa.models.ica.objective import SegmentObjective

_TURNING_STEPS = 60


class _GaussianLoss(torch.autograd.Function):
    """log det Σ + tr(CΣ⁻¹), whose gradient needs no more than the inverse that it already has."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, observed: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(covariance)
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        inverse = root.mT @ root
        ctx.save_for_backward(inverse, observed)
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (log_det + (inverse * observed).sum((-2, -1))).masked_fill(failed > 0, torch.nan)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        inverse, observed = ctx.saved_tensors
        scaled = upstream[..., None, None] * inverse
        return scaled - scaled @ observed @ inverse, scaled


class BlicaObjective(SegmentObjective[tuple[Tensor, ...]]):
    """A segment's statistics are its correlations, with a last row that marks varying columns.

    The paper's scales Q are written as s / √diag Σ, so that s stays near one whatever Σ does.
    """

    def prepare(self, values: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        own = self.statistics[values]
        return values, weights / weights.sum(), own[:, :-1].contiguous(), own[:, -1]

    def point_at(self, weights: Sources) -> Tensor:
        return self.pack(weights, self.shares.new_zeros(len(self.shares), len(weights.mixing)))

    def forward(self, points: Tensor, batch: tuple[Tensor, ...]) -> Iterator[Tensor]:
        segments, shares, correlations, varies = batch
        weights, rest = self.unpack(points)
        covariance = weights.of_segments(segments).latent_covariance()
        if not varies.all():
            pairs = varies[:, :, None] * varies[:, None, :]
            covariance = covariance * pairs + torch.diag_embed(1 - varies)
        log_scales = rest.unflatten(-1, (len(self.shares), -1)) * (0.3 * self.stretch)
        log_scales = log_scales.index_select(-2, segments)
        log_scales = log_scales - 0.5 * covariance.diagonal(dim1=-2, dim2=-1).log()
        inverse_scales = (-log_scales).exp()
        scaled = correlations * inverse_scales[..., :, None] * inverse_scales[..., None, :]
        losses = _GaussianLoss.apply(covariance, scaled) + 2 * log_scales.sum(-1)
        yield 0.5 * losses @ shares + self.penalty(weights)


def starting_weights(
    correlations: Tensor, shares: Tensor, rank: int, count: int, generator: torch.Generator
) -> list[Sources]:
    """Principal axes of the mean correlations, turned so that the segments' own are diagonal.

    Each start reaches its turn from another random one, by fixed-point steps that raise the
    variation of the diagonals.
    """
    columns = correlations.shape[1]
    strengths, axes = torch.linalg.eigh((shares[:, None, None] * correlations).sum(0))
    noise = 0.7 * strengths[: max(1, columns - rank)].mean().clamp_min(0.02)
    strengths, axes = strengths[-rank:].clamp_min(noise / 0.7), axes[:, -rank:]
    whiten = axes / strengths.sqrt()
    changes = whiten.T @ correlations @ whiten - torch.eye(rank).to(axes)

    starts = []
    for number in range(count):
        turn = torch.linalg.qr(axes.new_empty(rank, rank).normal_(generator=generator)).Q
        # Later starts take fewer steps, so that they differ even where the turn is unique.
        for _ in range(_TURNING_STEPS if number == 0 else 0 if number % 2 else 5):
            pulled = changes @ turn
            diagonals = (turn * pulled).sum(1, keepdim=True) * shares[:, None, None]
            left, _, right = torch.linalg.svd((pulled * diagonals).sum(0) + 1e-9 * turn)
            turn = left @ right
        mixing = axes * ((strengths - noise) / noise).sqrt() @ turn / PROBIT_SCALE
        relative = (1 + (turn * (changes @ turn)).sum(1)).clamp(0.2, 5.0)
        starts.append(Sources(mixing, mixing.new_zeros(columns), 0 * relative, relative.log()))
    return starts
