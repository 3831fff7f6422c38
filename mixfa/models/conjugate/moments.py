"""Complete rows, reduced to their first two moments.

Their log-likelihood is quadratic in the cells, so these statistics give it exactly, at a cost
that depends on neither the number of rows nor the number of discrete patterns.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.heads.normal import LOG_2PI
from mixfa.models.conjugate.posterior import covariance_root
from mixfa.models.factor.entry_table import entry_chunks, pairwise_correlation  # noqa: F401
from mixfa.models.factor.layout import FactorWeights, Layout


@dataclass(frozen=True)
class CompleteRows:
    """The weighted mean and covariance of the entries, and the level proportions."""

    weight: Tensor
    continuous_mean: Tensor
    level_proportions: Tensor
    covariance: Tensor  # (entries, entries)

    @classmethod
    def summarise(
        cls, standard: Tensor, codes: Tensor, weights: Tensor, layout: Layout
    ) -> "CompleteRows":
        """``weights`` may have a leading dimension, with a row for each start."""
        normalised = weights / weights.sum(-1, keepdim=True).clamp_min(1e-300)
        level_proportions = normalised.new_zeros(*normalised.shape[:-1], sum(layout.levels))
        for column, first in zip(codes.T, layout.first_level, strict=True):
            level_proportions.index_add_(-1, column.long() + first, normalised)
        mean = torch.cat([normalised @ standard, layout.levels_to_entries(level_proportions)], -1)
        covariance = mean.new_zeros(*mean.shape, mean.shape[-1])
        for rows, entries in entry_chunks(standard, codes, layout, normalised[..., 0].numel()):
            centred = entries - mean[..., None, :]
            covariance += (centred.mT * normalised[..., None, rows]) @ centred
        return cls(weights.sum(-1), mean[..., : layout.n_continuous], level_proportions, covariance)

    def of_starts(self, starts: Tensor) -> "CompleteRows":
        return CompleteRows(*(part[starts] for part in vars(self).values()))

    def log_evidence(self, weights: FactorWeights) -> Tensor:
        """The weighted sum of ``Posterior.log_evidence`` over these rows, of shape (starts,).

        A row's is linear in its levels and its squared residuals, but for the term ½ hᵀΣh. As h is
        linear in the entries, h = Aᵀe + const, that term's mean is ½ (h̄ᵀΣh̄ + tr(Σ Aᵀ Cov(e) A)).
        """
        count, loadings = self.continuous_mean.shape[-1], weights.continuous_loadings
        information = (self.level_proportions[..., None, :] @ weights.vectors)[..., 0, :]
        energy = (weights.logits * self.level_proportions).sum(-1)
        coefficients = weights.loadings
        if count:
            precision = (-0.5 * weights.log_noise_variance).exp()
            residual = (self.continuous_mean - weights.location) * precision
            squares = (
                residual.square()
                + self.covariance.diagonal(0, -2, -1)[..., :count] * precision.square()
            )
            root, log_det = covariance_root(loadings.mT @ loadings)
            energy = (
                energy + log_det - 0.5 * (squares + weights.log_noise_variance + LOG_2PI).sum(-1)
            )
            information = (information[..., None, :] + residual[..., None, :] @ loadings) @ root
            coefficients = (
                torch.cat([loadings * precision[..., None], coefficients[..., count:, :]], -2)
                @ root
            )
            information = information[..., 0, :]
        variance_term = (coefficients.mT @ self.covariance * coefficients.mT).sum((-2, -1))
        return self.weight * (energy + 0.5 * (information.square().sum(-1) + variance_term))
