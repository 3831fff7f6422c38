"""The Gaussian posterior of the loadings, in time linear in the number of levels."""

import torch
from torch import Tensor

from mixfa.models.linalg import batched_eigh


class LoadingPosterior:
    """The covariance (A ⊗ M + I)⁻¹ of each unit's loadings, which is never formed.

    A = diag(d) − r rᵀ is the head's curvature, and M = Σ_rows exposure · E[s sᵀ]. Along an
    eigenvector of M with eigenvalue λ, the Sherman–Morrison formula gives the covariance of the
    unit's entries as::

        diag(v) + g u uᵀ,    v = 1 / (λ d + 1),    u = v r,    g = λ / (1 − λ Σ v r²)

    Parameters
    ----------
    moments : Tensor of shape (units, width, width)
        M for each unit.
    diagonal, rank_one : Tensor of shape (entries,)
        d and r.
    unit : Tensor of shape (entries,)
        The unit to which each entry belongs.

    Attributes
    ----------
    eigenvectors : Tensor of shape (units, width, width)
        Those of M, as columns.
    diagonal_variance, direction : Tensor of shape (entries, width)
        v and u, with a column for each eigenvector.
    gain, denominator : Tensor of shape (units, width)
        g and its denominator.
    """

    def __init__(self, moments: Tensor, diagonal: Tensor, rank_one: Tensor, unit: Tensor) -> None:
        self.unit, self.n_units = unit, len(moments)
        self.diagonal, self.rank_one = diagonal[:, None], rank_one[:, None]
        eigenvalues, self.eigenvectors = batched_eigh(moments)
        eigenvalues = eigenvalues.clamp_min(0.0)
        self.diagonal_variance = 1 / (eigenvalues[unit] * self.diagonal + 1)
        self.direction = self.diagonal_variance * self.rank_one
        # 1 − λ Σ v r² = (1 − Σ r²/d) + Σ v r²/d, which does not cancel when A is singular.
        ratio = self.rank_one**2 / self.diagonal.clamp_min(1e-300)
        deficit = (1 - self.sum_by_unit(ratio)).clamp_min(0.0)
        self.denominator = deficit + self.sum_by_unit(ratio * self.diagonal_variance)
        self.gain = eigenvalues / self.denominator

    def sum_by_unit(self, terms: Tensor) -> Tensor:
        """Sum (entries, ...) over each unit's entries, to (units, ...)."""
        return terms.new_zeros(self.n_units, *terms.shape[1:]).index_add_(0, self.unit, terms)

    def newton_step(
        self, gradient: Tensor, centres: Tensor, counts: Tensor, inflation: Tensor | float = 1.0
    ) -> Tensor:
        """The covariance times the gradient, which is the step to the posterior mean.

        M describes all of a unit's rows, but a rare level's curvature comes from a few rows whose
        scores may lie far from the rest, and its step would overshoot. So each entry's step is
        taken in scores centred on its own rows. That preconditioner changes the path, but not the
        fixed point, and it vanishes where ``centres`` is zero.

        Parameters
        ----------
        gradient : Tensor of shape (entries, width)
            Of the objective in the loadings.
        centres : Tensor of shape (entries, width)
            The curvature-weighted mean of s for each entry, minus the mean of s for its unit.
        counts : Tensor of shape (entries, 1)
            Each entry's curvature summed over the rows: its effective number of rows.
        inflation : Tensor of shape (entries, 1), optional
            By how much each entry's curvature in its slopes may exceed the one that M implies.

        Returns
        -------
        Tensor of shape (entries, width)
        """
        variance = self.diagonal_variance
        along = self.gain * self.sum_by_unit(self.direction * self._to_eigenbasis(gradient))
        shrinkage = counts / (counts + 1)  # the offset's prior counts as one row
        step = variance * self._to_eigenbasis(gradient - shrinkage * centres * gradient[:, -1:])
        # The centring leaves a rank-one term in the precision: Sherman–Morrison again.
        shift = self._to_eigenbasis(shrinkage.sqrt() * centres)
        correction = (shift * step).sum(1) / (1 + (variance * shift**2).sum(1))
        step = self._from_eigenbasis(step - variance * shift * correction[:, None])
        step[:, :-1] /= inflation
        step[:, -1] -= (shrinkage * centres * step).sum(1)
        return step + self._from_eigenbasis(self.direction * along[self.unit])

    def summed_covariance(self) -> Tensor:
        """Σ_entries Cov[φ], of shape (width, width), where φ is one row of the loadings."""
        return self._from_eigenvalues(self._summed_variances()).sum(0)

    def variance_curvature(self) -> Tensor:
        """The part of E[Φᵀ A Φ] that is due to the loadings' variance: (units, width, width).

        It is E[δᵀ A δ] with δ = Φ − E[Φ], and has the eigenvalues tr(A (diag(v) + g u uᵀ)).
        """
        along = self.sum_by_unit(self.direction * self.rank_one)
        from_diagonal = self.sum_by_unit(self.diagonal * self.diagonal_variance) - along
        from_rank_one = self.sum_by_unit(self.diagonal * self.direction**2) - along**2
        return self._from_eigenvalues(from_diagonal + self.gain * from_rank_one)

    def kl_divergence(self, mean: Tensor) -> Tensor:
        """KL(q ‖ N(0, I)) = ½ (tr Σ + ‖mean‖² − n − log det Σ), for a mean of n elements."""
        log_det_precision = self.denominator.log().sum() - self.diagonal_variance.log().sum()
        trace = self._summed_variances().sum()
        return 0.5 * (trace + mean.square().sum() - mean.numel() + log_det_precision)

    def sample_deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw δ = √v ε + √g u ε′, with ε and ε′ standard normal, as (count, entries, width)."""
        per_entry, per_unit = (
            part.new_empty(count, *part.shape).normal_(generator=generator)
            for part in (self.diagonal_variance, self.gain)
        )
        along = (self.gain.sqrt() * per_unit)[:, self.unit]
        coordinates = self.diagonal_variance.sqrt() * per_entry + self.direction * along
        return self._from_eigenbasis(coordinates)

    def _summed_variances(self) -> Tensor:
        """tr(diag(v) + g u uᵀ), of shape (units, width)."""
        from_rank_one = self.gain * self.sum_by_unit(self.direction**2)
        return self.sum_by_unit(self.diagonal_variance) + from_rank_one

    def _from_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        return (self.eigenvectors * eigenvalues[:, None]) @ self.eigenvectors.mT

    def _from_eigenbasis(self, coordinates: Tensor) -> Tensor:
        return torch.einsum("eij,...ej->...ei", self.eigenvectors[self.unit], coordinates)

    def _to_eigenbasis(self, vectors: Tensor) -> Tensor:
        return torch.einsum("eij,ei->ej", self.eigenvectors[self.unit], vectors)
