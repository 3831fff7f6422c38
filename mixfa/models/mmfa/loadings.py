"""The Gaussian posterior of the loadings, in time linear in the number of levels."""

import torch
from torch import Tensor


class LoadingPosterior:
    """For each unit, the covariance (A ⊗ M + I)⁻¹ of its loadings, which is never formed.

    A = diag(diagonal) − rank_one rank_oneᵀ is the head's curvature, and M is the rows' summed
    second moment. Along each eigenvector of M, Sherman and Morrison's formula leaves the
    covariance diag(own) + gain · shared sharedᵀ over the unit's entries.

    Parameters
    ----------
    moments : Tensor of shape (units, width, width)
    diagonal, rank_one, unit : Tensor of shape (entries,)
    """

    def __init__(self, moments: Tensor, diagonal: Tensor, rank_one: Tensor, unit: Tensor) -> None:
        self.unit, self.n_units = unit, len(moments)
        self.diagonal, self.rank_one = diagonal[:, None], rank_one[:, None]
        sizes, self.axes = torch.linalg.eigh(moments)
        sizes = sizes.clamp_min(0.0)
        self.own = 1 / (sizes[unit] * self.diagonal + 1)
        self.shared = self.own * self.rank_one
        # 1 − size · Σ own · rank_one², written so that it does not cancel when A is singular.
        share = self.rank_one**2 / self.diagonal.clamp_min(1e-300)
        self.remainder = (1 - self.by_unit(share)).clamp_min(0.0) + self.by_unit(share * self.own)
        self.gain = sizes / self.remainder

    def by_unit(self, terms: Tensor) -> Tensor:
        return terms.new_zeros(self.n_units, *terms.shape[1:]).index_add_(0, self.unit, terms)

    def _matrices(self, eigenvalues: Tensor) -> Tensor:
        return (self.axes * eigenvalues[:, None]) @ self.axes.mT

    def _from_axes(self, turned: Tensor) -> Tensor:
        return torch.einsum("eij,...ej->...ei", self.axes[self.unit], turned)

    def _to_axes(self, vectors: Tensor) -> Tensor:
        return torch.einsum("eij,ei->ej", self.axes[self.unit], vectors)

    def step(self, gradient: Tensor, centres: Tensor, counts: Tensor) -> Tensor:
        """The covariance times the gradient, which leads to the posterior mean.

        A level whose own ``counts`` rows lie ``centres`` away from the rest would overshoot under
        the shared curvature, so its slopes pivot there. That changes the path, but not its end.
        """
        along = self.gain * self.by_unit(self.shared * self._to_axes(gradient))
        share = counts / (counts + 1)  # the prior holds the offset as firmly as one row does
        turned = self.own * self._to_axes(gradient - share * centres * gradient[:, -1:])
        lever = self._to_axes(share.sqrt() * centres)
        held = (lever * turned).sum(1) / (1 + (self.own * lever**2).sum(1))
        own = self._from_axes(turned - self.own * lever * held[:, None])
        own[:, -1] -= (share * centres * own).sum(1)
        return own + self._from_axes(self.shared * along[self.unit])

    def _variances(self) -> Tensor:
        return self.by_unit(self.own) + self.gain * self.by_unit(self.shared**2)

    def summed_covariance(self) -> Tensor:
        """The covariances of all the entries' loadings, added up."""
        return self._matrices(self._variances()).sum(0)

    def spread(self) -> Tensor:
        """E[δᵀ A δ] for each unit, where δ is its loadings less their mean."""
        along = self.by_unit(self.shared * self.rank_one)
        within = self.by_unit(self.diagonal * self.own) - along
        return self._matrices(
            within + self.gain * (self.by_unit(self.diagonal * self.shared**2) - along**2)
        )

    def divergence(self, mean: Tensor) -> Tensor:
        """From the N(0, I) prior."""
        log_determinant = self.remainder.log().sum() - self.own.log().sum()
        return 0.5 * (
            self._variances().sum() + mean.square().sum() - mean.numel() + log_determinant
        )

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws of δ, as (count, entries, width)."""
        own, shared = (
            part.new_empty(count, *part.shape).normal_(generator=generator)
            for part in (self.own, self.gain)
        )
        along = (self.gain.sqrt() * shared)[:, self.unit]
        return self._from_axes(self.own.sqrt() * own + self.shared * along)
