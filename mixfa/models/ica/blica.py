"""BLICA: the scaled Gaussian likelihood of each segment's tetrachoric correlations (§5.2)."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixfa.models.ica.gaussian import GaussianLoss
from mixfa.models.ica.model import BinaryICAModel
from mixfa.models.ica.objective import Cost, SegmentObjective
from mixfa.models.ica.sources import Sources
from mixfa.models.ica.statistics import with_fitted_means

_FULL_ROTATION_STEPS, _PARTIAL_ROTATION_STEPS = 60, 5
# With more sources than this, splitting a source is a cheaper way to escape a poor optimum than a
# new random start.
_MAX_FEW_SOURCES = 40
_N_SPLITS = 3


class Batch(NamedTuple):
    """The statistics of some segments."""

    segments: Tensor  # their positions
    proportions: Tensor
    correlations: Tensor
    varies: Tensor | None  # None if every column varies in every segment


class BlicaObjective(SegmentObjective[Batch]):
    """The negative scaled Gaussian log-likelihood per row, plus the prior.

    For segment proportions p_u, tetrachoric correlations C_u and latent covariances S_u (eq. 4):

        ½ Σ_u p_u [log det(Q_u S_u Q_u) + tr(C_u (Q_u S_u Q_u)⁻¹)].

    The diagonal scales are written Q_u = s_u / √diag S_u, so that s_u stays near one whatever S_u
    is. The extra coordinates are proportional to log s_u.

    ``statistics`` has the shape (segments, columns + 1, columns): C_u, and then a row that is 1 for
    the columns that vary in the segment. The other columns are left out of its likelihood.
    ``counts`` and ``empty_cell`` are as in ``with_fitted_means``. Without them ``store`` leaves the
    means as they are.
    """

    def __init__(
        self, *arguments: Any, counts: Tensor | None = None, empty_cell: float = 0.0
    ) -> None:
        super().__init__(*arguments)
        self.counts, self.empty_cell = counts, empty_cell

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        """Store the point. The loss does not involve the means, so fit them to the margins."""
        super().store(point)
        if self.counts is None:
            return
        model, counts = self.model, self.counts.to(point.device)
        is_free = ~self.fixed_row
        fitted = with_fitted_means(model.head, model.weights(), counts, self.empty_cell, is_free)
        model.assign(self.keep_fixed(fitted))
        self.canonicalise()

    def cost(self, n_rows: int) -> Cost:
        columns, rank = self.model.mixing.shape
        return Cost(
            1e-10 * n_rows * columns * (columns * (rank + 5) + 4 * rank**2),
            f"solves for {rank} sources of {columns} columns in each of {n_rows:,} segments",
            "Set a smaller n_components, or use fewer segments.",
        )

    def prepare(self, values: Tensor, sample_weight: Tensor) -> Batch:
        correlations, varies = self.statistics[values, :-1], self.statistics[values, -1]
        proportions = sample_weight / sample_weight.sum()
        return Batch(values, proportions, correlations, None if varies.all() else varies)

    def point_at(self, parameters: Sources) -> Tensor:
        log_scales = self.proportions.new_zeros(len(self.proportions), len(parameters.mixing))
        return self.pack(parameters, log_scales)

    def neighbours(self, point: Tensor) -> Tensor:
        """Return new starts, in each of which one source is split in two.

        At a typical poor optimum, one fitted source merges two true ones, and the weakest fitted
        source represents none. The weakest is therefore reused for one half of the split. A merged
        source's variance is an average of two, so the candidates are the sources whose variances
        differ least between segments.
        """
        if self.model.n_components <= _MAX_FEW_SOURCES or self.any_fixed or self.frozen.keep_units:
            return super().neighbours(point)
        parameters, extra = self.unpack(point)
        deviations = (self.proportions @ parameters.log_variances.exp()).sqrt()
        mixing = parameters.mixing * deviations
        log_variances = parameters.log_variances - 2 * deviations.log()
        weakest = int(mixing.norm(dim=0).argmin())
        spreads = self.proportions @ (log_variances - self.proportions @ log_variances).square()
        spreads[weakest] = torch.inf
        starts = []
        for merged in spreads.argsort()[:_N_SPLITS].tolist():
            split = parameters._replace(mixing=mixing.clone(), log_variances=log_variances.clone())
            split.mixing[:, merged] = (mixing[:, merged] + mixing[:, weakest]) / math.sqrt(2)
            split.mixing[:, weakest] = (mixing[:, merged] - mixing[:, weakest]) / math.sqrt(2)
            split.log_variances[:, weakest] = log_variances[:, merged]
            starts.append(self.pack(split, extra))
        return torch.stack(starts)

    def forward(self, points: Tensor, batch: Batch) -> Iterator[Tensor]:
        segments, proportions, correlations, varies = batch
        parameters, extra = self.unpack(points)
        loadings = self.model.head.to_latent(parameters.mixing)
        log_variances = parameters.log_variances.index_select(-2, segments)
        signal = log_variances.exp() @ loadings.square().mT  # diag S_u − 1
        signal = signal if varies is None else signal * varies
        relative = extra.unflatten(-1, (len(self.proportions), -1)) * (0.3 * self.segment_scale)
        log_scales = relative.index_select(-2, segments) - 0.5 * signal.log1p()  # log diag Q_u
        loss = GaussianLoss.apply(
            loadings, log_variances, -log_scales, correlations, proportions, varies
        )
        yield 0.5 * loss + log_scales.sum(-1) @ proportions + self.penalty(parameters)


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
        for _ in range(_rotation_steps(number, rank)):
            rotation = _joint_diagonalisation_step(rotation, deviations, proportions)
        mixing = model.head.from_latent(loadings @ rotation)
        variances = (1 + (rotation * (deviations @ rotation)).sum(1)).clamp(0.2, 5.0)
        intercept, means = mixing.new_zeros(len(mixing)), torch.zeros_like(variances)
        starts.append(Sources(mixing, intercept, means, variances.log()))
    return starts


def _rotation_steps(number: int, rank: int) -> int:
    """Return the number of joint diagonalisation steps for the start with this index.

    The first start takes many steps. The solution that they approach may be unique, and yet lead to
    a local optimum that lacks a source. So later starts take few steps or none, which keeps them
    diverse. With many sources every start takes at least a few, because the optimiser would need
    hundreds of evaluations to make the same progress.
    """
    if number == 0:
        return _FULL_ROTATION_STEPS
    return 0 if number % 2 and rank <= _MAX_FEW_SOURCES else _PARTIAL_ROTATION_STEPS


def _principal_axes(
    correlations: Tensor, proportions: Tensor, rank: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the leading (rank,) eigenvalues, their eigenvectors, and a noise variance.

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
