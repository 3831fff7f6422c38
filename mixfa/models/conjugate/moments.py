"""Sufficient statistics of complete rows.

The log-likelihood of a complete row is quadratic in its entries. So their first two moments give
the total exactly, at a cost that depends on neither the number of rows nor the number of distinct
discrete patterns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.heads.normal import LOG_2PI
from mixfa.models.conjugate.parameters import FactorParameters
from mixfa.models.conjugate.posterior import covariance_root
from mixfa.models.factor.entry_table import entry_chunks
from mixfa.models.factor.layout import Layout


class CompleteRows(NamedTuple):
    """The complete rows' total weight, means, level proportions and covariance of entries."""

    weight: Tensor
    continuous_mean: Tensor
    level_proportions: Tensor
    covariance: Tensor  # (entries, entries)

    @classmethod
    def summarise(
        cls, standard: Tensor, codes: Tensor, sample_weight: Tensor, layout: Layout
    ) -> "CompleteRows":
        """Compute the statistics. ``sample_weight`` is (rows,) or (starts, rows)."""
        normalised = sample_weight / sample_weight.sum(-1, keepdim=True).clamp_min(1e-300)
        proportions = normalised.new_zeros(*normalised.shape[:-1], sum(layout.levels))
        for column, first in zip(codes.T, layout.first_level, strict=True):
            proportions.index_add_(-1, column.long() + first, normalised)
        mean = torch.cat([normalised @ standard, layout.levels_to_entries(proportions)], -1)
        covariance = mean.new_zeros(*mean.shape, mean.shape[-1])
        for rows, entries in entry_chunks(standard, codes, layout, normalised[..., 0].numel()):
            centred = entries - mean[..., None, :]
            covariance += (centred.mT * normalised[..., None, rows]) @ centred
        return cls(sample_weight.sum(-1), mean[..., : layout.n_continuous], proportions, covariance)

    def of_starts(self, starts: Tensor) -> "CompleteRows":
        """Select some starts, from statistics that were computed for each start's row weights."""
        return CompleteRows(*(part[starts] for part in self))

    def log_evidence(self, parameters: FactorParameters) -> Tensor:
        """Return the weighted sum of `Posterior.log_evidence` over these rows, of shape (starts,).

        In the notation of `Posterior.given`, a row's log-evidence is linear in its level indicators
        and its squared residuals, except for the term ½ hᵀΣh. The vector h is linear in the entries
        e, h = Aᵀe + const, so the mean of that term is ½ (h̄ᵀΣh̄ + tr(Σ Aᵀ Cov(e) A)).
        """
        count, loadings = self.continuous_mean.shape[-1], parameters.continuous_loadings
        information = (self.level_proportions[..., None, :] @ parameters.vectors)[..., 0, :]
        energy = (parameters.logits * self.level_proportions).sum(-1)
        coefficients = parameters.loadings
        if count:
            precision = (-0.5 * parameters.log_noise_variance).exp()
            residual = (self.continuous_mean - parameters.location) * precision
            variances = self.covariance.diagonal(0, -2, -1)[..., :count]
            squares = residual.square() + variances * precision.square()
            root, log_det = covariance_root(loadings.mT @ loadings)
            deviance = (squares + parameters.log_noise_variance + LOG_2PI).sum(-1)
            energy = energy + log_det - 0.5 * deviance
            information = information[..., None, :] + residual[..., None, :] @ loadings
            information = (information @ root)[..., 0, :]
            scaled = loadings * precision[..., None]
            coefficients = torch.cat([scaled, coefficients[..., count:, :]], -2) @ root
        variance_term = (coefficients.mT @ self.covariance * coefficients.mT).sum((-2, -1))
        return self.weight * (energy + 0.5 * (information.square().sum(-1) + variance_term))
