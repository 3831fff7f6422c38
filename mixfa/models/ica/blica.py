"""BLICA: the scaled Gaussian likelihood of each segment's tetrachoric correlations (§5.2)."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mixfa.models.ica.model import BinaryICAModel, Sources
from mixfa.models.ica.objective import SegmentObjective

_FULL_ROTATION_STEPS, _PARTIAL_ROTATION_STEPS = 60, 5


class _GaussianLoss(torch.autograd.Function):
    """log det Σ + tr(CΣ⁻¹) for Σ and C of shape (..., n, n), or NaN if Σ is not positive definite.

    The gradients, Σ⁻¹ − Σ⁻¹CΣ⁻¹ in Σ and Σ⁻¹ in C, reuse the inverse from the forward pass.
    """

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, observed: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(covariance)
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        inverse_factor = torch.linalg.solve_triangular(factor, identity, upper=False)
        inverse = inverse_factor.mT @ inverse_factor
        ctx.save_for_backward(inverse, observed)
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (log_det + (inverse * observed).sum((-2, -1))).masked_fill(failed > 0, torch.nan)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        inverse, observed = ctx.saved_tensors
        scaled = upstream[..., None, None] * inverse
        return scaled - scaled @ observed @ inverse, scaled


class BlicaObjective(SegmentObjective[tuple[Tensor, ...]]):
    """The negative scaled Gaussian log-likelihood per row, plus the prior.

    For segment proportions p_u, tetrachoric correlations C_u and latent covariances S_u (eq. 4):

        ½ Σ_u p_u [log det(Q_u S_u Q_u) + tr(C_u (Q_u S_u Q_u)⁻¹)].

    The diagonal scales are written Q_u = s_u / √diag S_u, so that s_u stays near one whatever S_u
    is. The extra coordinates are proportional to log s_u.

    ``statistics`` has the shape (segments, columns + 1, columns): C_u, and then a row that is 1 for
    the columns that vary in the segment. The other columns are left out of its likelihood.
    """

    def prepare(self, values: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        statistics = self.statistics[values]
        return values, weights / weights.sum(), statistics[:, :-1].contiguous(), statistics[:, -1]

    def point_at(self, weights: Sources) -> Tensor:
        log_scales = self.proportions.new_zeros(len(self.proportions), len(weights.mixing))
        return self.pack(weights, log_scales)

    def forward(self, points: Tensor, batch: tuple[Tensor, ...]) -> Iterator[Tensor]:
        segments, proportions, correlations, varies = batch
        weights, extra = self.unpack(points)
        covariance = weights.of_segments(segments).latent_covariance(self.model.head)
        if not varies.all():
            both_vary = varies[:, :, None] * varies[:, None, :]
            covariance = covariance * both_vary + torch.diag_embed(1 - varies)
        log_scales = self._log_scales(extra, segments, covariance)
        inverse_scales = (-log_scales).exp()
        scaled = correlations * inverse_scales[..., :, None] * inverse_scales[..., None, :]
        losses = _GaussianLoss.apply(covariance, scaled) + 2 * log_scales.sum(-1)
        yield 0.5 * losses @ proportions + self.penalty(weights)

    def _log_scales(self, extra: Tensor, segments: Tensor, covariance: Tensor) -> Tensor:
        """log diag Q_u for the batch's segments, of shape (starts, segments, columns)."""
        relative = extra.unflatten(-1, (len(self.proportions), -1)) * (0.3 * self.segment_scale)
        relative = relative.index_select(-2, segments)
        return relative - 0.5 * covariance.diagonal(dim1=-2, dim2=-1).log()


def starting_weights(
    model: BinaryICAModel,
    correlations: Tensor,
    proportions: Tensor,
    count: int,
    generator: torch.Generator,
) -> list[Sources]:
    """Starts from the principal axes of the mean correlations, jointly diagonalised.

    With the leading eigenvalues Λ and eigenvectors V, a noise variance σ² and the head's scale c,
    the mixing matrix is V (Λ/σ² − I)^½ R / c. The rotation R approximately diagonalises every
    segment's whitened correlations, whose diagonals give the sources' variances.

    Parameters
    ----------
    model : BinaryICAModel
        Supplies the number of sources and the head.
    correlations : Tensor of shape (segments, columns, columns)
        The tetrachoric correlations.
    proportions : Tensor of shape (segments,)
        The proportion of rows in each segment.
    count : int
        The number of starts.
    generator : torch.Generator
        For the random rotation from which each start begins.

    Returns
    -------
    list of Sources
    """
    rank = model.n_components
    eigenvalues, eigenvectors, noise = _principal_axes(correlations, proportions, rank)
    whiten = eigenvectors / eigenvalues.sqrt()
    deviations = whiten.T @ correlations @ whiten - torch.eye(rank).to(eigenvectors)
    loadings = eigenvectors * ((eigenvalues - noise) / noise).sqrt()

    starts = []
    for number in range(count):
        rotation = torch.linalg.qr(loadings.new_empty(rank, rank).normal_(generator=generator)).Q
        # Later starts take few steps or none, so that they differ even if the optimum is unique.
        later_steps = 0 if number % 2 else _PARTIAL_ROTATION_STEPS
        for _ in range(later_steps if number else _FULL_ROTATION_STEPS):
            rotation = _joint_diagonalisation_step(rotation, deviations, proportions)
        mixing = model.head.from_latent(loadings @ rotation)
        variances = (1 + (rotation * (deviations @ rotation)).sum(1)).clamp(0.2, 5.0)
        intercept, means = mixing.new_zeros(len(mixing)), torch.zeros_like(variances)
        starts.append(Sources(mixing, intercept, means, variances.log()))
    return starts


def _principal_axes(
    correlations: Tensor, proportions: Tensor, rank: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The leading eigenvalues (rank,) and eigenvectors (columns, rank), and a noise variance.

    The noise is 0.7 of the mean discarded eigenvalue, or of the smallest if none is discarded.
    Taking less than all of it leaves every source some signal.
    """
    mean_correlation = (proportions[:, None, None] * correlations).sum(0)
    eigenvalues, eigenvectors = torch.linalg.eigh(mean_correlation)
    noise = 0.7 * eigenvalues[: max(1, len(eigenvalues) - rank)].mean().clamp_min(0.02)
    return eigenvalues[-rank:].clamp_min(noise / 0.7), eigenvectors[:, -rank:], noise


def _joint_diagonalisation_step(rotation: Tensor, matrices: Tensor, proportions: Tensor) -> Tensor:
    """One fixed-point step to maximise Σ_u p_u ‖diag(Rᵀ D_u R)‖² over orthogonal R.

    The new R is the polar factor of the gradient. ``matrices`` holds D: (segments, rank, rank).
    """
    products = matrices @ rotation
    diagonals = (rotation * products).sum(1, keepdim=True) * proportions[:, None, None]
    left, _, right = torch.linalg.svd((products * diagonals).sum(0) + 1e-9 * rotation)
    return left @ right
