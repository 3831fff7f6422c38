"""The Gaussian posterior of the loadings, in time linear in the number of levels."""

import torch
from torch import Tensor

from mixfa.models.linalg import batched_eigh, equal_rows


class AxisCovariance:
    """The covariance (λ A + I)⁻¹ of a unit's entries, for each unit and each of several axes.

    A = diag(d) − r rᵀ is the head's curvature. By the Sherman–Morrison formula the covariance,
    which is never formed, is::

        diag(v) + g u uᵀ,    v = 1 / (λ d + 1),    u = v r,    g = λ / (1 − λ Σ v r²)

    Parameters
    ----------
    strengths : Tensor of shape (units, axes)
        λ, the rows' sum of squares along each axis, in units in which the prior's variance is one.
    diagonal, rank_one : Tensor of shape (entries,)
        d and r.
    unit : Tensor of shape (entries,)
        The unit to which each entry belongs.

    Attributes
    ----------
    variance, direction : Tensor of shape (entries, axes)
        v and u.
    gain, denominator : Tensor of shape (units, axes)
        g and its denominator.
    """

    def __init__(self, strengths: Tensor, diagonal: Tensor, rank_one: Tensor, unit: Tensor) -> None:
        self.strengths, self.unit = strengths, unit
        self.diagonal, self.rank_one = diagonal[:, None], rank_one[:, None]
        self.variance = 1 / (self.by_entry(strengths) * self.diagonal + 1)
        self.direction = self.variance * self.rank_one
        # 1 − λ Σ v r² = (1 − Σ r²/d) + Σ v r²/d, which does not cancel when A is singular.
        ratio = self.rank_one**2 / self.diagonal.clamp_min(1e-300)
        deficit = (1 - self.sum_by_unit(ratio)).clamp_min(0.0)
        self.denominator = deficit + self.sum_by_unit(ratio * self.variance)
        self.gain = strengths / self.denominator

    def sum_by_unit(self, terms: Tensor) -> Tensor:
        """Sum (entries, ...) over each unit's entries, to (units, ...)."""
        if len(self.unit) == len(self.strengths):
            return terms
        total = terms.new_zeros(len(self.strengths), *terms.shape[1:])
        return total.index_add_(0, self.unit, terms)

    def by_entry(self, terms: Tensor) -> Tensor:
        """Repeat (units, ...) for each of a unit's entries, to (entries, ...)."""
        return terms if len(self.unit) == len(self.strengths) else terms[self.unit]

    def times(self, vectors: Tensor, axes: slice = slice(None)) -> Tensor:
        """Multiply (entries, axes) by the covariance along each of those ``axes``."""
        direction = self.direction[:, axes]
        along = self.gain[:, axes] * self.sum_by_unit(direction * vectors)
        return self.variance[:, axes] * vectors + direction * self.by_entry(along)

    def curvature_times(self, vectors: Tensor) -> Tensor:
        """Multiply each column of (entries, ...) by A."""
        along = self.by_entry(self.sum_by_unit(self.rank_one * vectors))
        return self.diagonal * vectors - self.rank_one * along

    def traces(self) -> Tensor:
        """The covariances' traces, of shape (units, axes)."""
        return self.sum_by_unit(self.variance) + self.gain * self.sum_by_unit(self.direction**2)

    def curvature_traces(self) -> Tensor:
        """tr(A · covariance), of shape (units, axes). Times λ, it is the entries less `traces`."""
        along = self.sum_by_unit(self.direction * self.rank_one)
        from_diagonal = self.sum_by_unit(self.diagonal * self.variance) - along
        from_rank_one = self.sum_by_unit(self.diagonal * self.direction**2) - along**2
        return from_diagonal + self.gain * from_rank_one

    def log_determinants(self) -> Tensor:
        """log det(λ A + I), of shape (units, axes)."""
        return self.denominator.log() - self.sum_by_unit(self.variance.log())

    def divergences(self) -> Tensor:
        """KL(N(0, covariance) ‖ N(0, I)), of shape (units, axes)."""
        return 0.5 * (self.log_determinants() - self.strengths * self.curvature_traces())

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw √v ε + √g u ε′, with ε and ε′ standard normal, as (count, entries, axes)."""
        per_entry, per_unit = (
            part.new_empty(count, *part.shape).normal_(generator=generator)
            for part in (self.variance, self.gain)
        )
        along = (self.gain.sqrt() * per_unit)[:, self.unit]
        return self.variance.sqrt() * per_entry + self.direction * along


def in_prior_units(loadings: Tensor, deviations: Tensor) -> Tensor:
    """Divide by the prior's deviations. A loading whose deviation is zero is known, and gives 0."""
    return torch.where(deviations > 0, loadings / deviations, 0.0)


class LoadingPosterior:
    """The covariance (A ⊗ M + I ⊗ S⁻²)⁻¹ of each unit's loadings, which is never formed.

    A is the head's curvature, M = Σ_rows exposure · E[s sᵀ], and the diagonal matrix S has the
    prior's standard deviations. With S M S = Q diag(λ) Qᵀ, the loadings' coordinates in the basis
    S Q are independent, and each has an `AxisCovariance`.

    Parameters
    ----------
    moments : Tensor of shape (units, width, width)
        M for each unit.
    diagonal, rank_one, unit : Tensor of shape (entries,)
        As in `AxisCovariance`.
    deviations : Tensor of shape (units, width)
        The diagonal of S.
    """

    def __init__(
        self, moments: Tensor, diagonal: Tensor, rank_one: Tensor, unit: Tensor, deviations: Tensor
    ) -> None:
        scaled = deviations[:, :, None] * moments * deviations[:, None]
        # The columns of a view are mostly observed in the same rows.
        examples, copies = equal_rows(scaled.flatten(1))
        eigenvalues, eigenvectors = batched_eigh(scaled[examples])
        self.deviations, self.basis = deviations, deviations[:, :, None] * eigenvectors[copies]
        self.axes = AxisCovariance(eigenvalues.clamp_min(0.0)[copies], diagonal, rank_one, unit)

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
        axes, variance = self.axes, self.axes.variance
        along = axes.gain * axes.sum_by_unit(axes.direction * self._to_basis(gradient))
        shrinkage = counts / (counts + 1)  # the offset's prior counts as one row
        step = variance * self._to_basis(gradient - shrinkage * centres * gradient[:, -1:])
        # The centring leaves a rank-one term in the precision: Sherman–Morrison again.
        shift = self._to_basis(shrinkage.sqrt() * centres)
        correction = (shift * step).sum(1) / (1 + (variance * shift**2).sum(1))
        step = self._from_basis(step - variance * shift * correction[:, None])
        step[:, :-1] /= inflation
        step[:, -1] -= (shrinkage * centres * step).sum(1)
        return step + self._from_basis(axes.direction * axes.by_entry(along))

    def pull(self, mean: Tensor) -> Tensor:
        """Minus the gradient of the log-prior at ``mean``, both of shape (entries, width)."""
        deviations = self.axes.by_entry(self.deviations)
        return in_prior_units(mean, deviations.square())

    def summed_covariance(self) -> Tensor:
        """Σ Cov[φ] over each unit's rows φ of the loadings, of shape (units, width, width)."""
        return self._from_eigenvalues(self.axes.traces())

    def variance_curvature(self) -> Tensor:
        """E[δᵀ A δ] with δ = Φ − E[Φ], of shape (units, width, width).

        It is the part of E[Φᵀ A Φ] that is due to the loadings' variance.
        """
        return self._from_eigenvalues(self.axes.curvature_traces())

    def kl_divergence(self, mean: Tensor) -> Tensor:
        """KL(q ‖ prior), where q has this covariance and a mean of shape (entries, width)."""
        return self.axes.divergences().sum() + 0.5 * (mean * self.pull(mean)).sum()

    def factor_divergences(self, mean: Tensor) -> Tensor:
        """About what each column of Φ adds to `kl_divergence`, of shape (width,).

        Each axis's term is shared out by the squares of its eigenvector, which is exact if M is
        diagonal. The scores are uncorrelated in their prior, so it nearly is.
        """
        shares = in_prior_units(self.basis, self.deviations[:, :, None]).square()
        from_variance = torch.einsum("uka,ua->k", shares, self.axes.divergences())
        return from_variance + 0.5 * (mean * self.pull(mean)).sum(0)

    def sample_deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw δ = Φ − E[Φ], as (count, entries, width)."""
        return self._from_basis(self.axes.sample(count, generator))

    def _from_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        return (self.basis * eigenvalues[:, None]) @ self.basis.mT

    def _from_basis(self, coordinates: Tensor) -> Tensor:
        return torch.einsum("eij,...ej->...ei", self.axes.by_entry(self.basis), coordinates)

    def _to_basis(self, gradients: Tensor) -> Tensor:
        return torch.einsum("eij,ei->ej", self.axes.by_entry(self.basis), gradients)
