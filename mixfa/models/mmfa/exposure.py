"""Sums over a chunk's rows or units, weighted by the number of observations in each cell."""

import torch
from torch import Tensor

from mixfa.models.linalg import equal_rows
from mixfa.models.steps import Sums


class Exposure:
    """A chunk's exposure, of shape (rows, units), in which equal rows or units are kept once.

    A view is mostly observed or absent as a whole, so its thousands of units share one pattern.

    Attributes
    ----------
    patterns : Tensor of shape (rows or 1, patterns)
        The distinct columns. It has one row if all the rows agree.
    pattern : Tensor of shape (units,), or slice
        Which of them each unit has. If few units share one, each keeps its own, to spare copies.
    """

    def __init__(self, exposure: Tensor) -> None:
        if (exposure == exposure[0]).all():
            exposure = exposure[:1].clone()
        examples, pattern = equal_rows(exposure.T)
        is_shared = 2 * len(examples) <= len(pattern)
        self.pattern = pattern if is_shared else slice(None)
        self.patterns = exposure[:, examples] if is_shared else exposure

    def sum_by_row(self, terms: Tensor) -> Tensor:
        """Σ_units exposure · terms, from (units, ...) to (rows or 1, ...)."""
        if isinstance(self.pattern, Tensor):
            by_pattern = terms.new_zeros(self.patterns.shape[1], *terms.shape[1:])
            terms = by_pattern.index_add_(0, self.pattern, terms)
        return torch.tensordot(self.patterns, terms, 1)

    def moment_sums(self, second_moments: Tensor, covariance: Tensor, weights: Tensor) -> Sums:
        """M, U and Σ E[s sᵀ], from each row's E[s sᵀ] and Cov[s], both (rows, width, width)."""
        weighted = (weights[:, None] * self.patterns).T
        return {
            "moments": torch.tensordot(weighted, second_moments, 1)[self.pattern],
            "uncertainty": torch.tensordot(weighted, covariance, 1)[self.pattern],
            "second": torch.tensordot(weights, second_moments, 1),
        }

    def shared_moment_sums(self, scores: Tensor, covariance: Tensor, weights: Tensor) -> Sums:
        """The same sums for rows that all agree, and so share one (width, width) covariance."""
        uncertainty = weights.sum() * covariance
        second = scores.T @ (weights[:, None] * scores) + uncertainty
        by_unit = self.patterns[0, self.pattern, None, None]
        return {"moments": by_unit * second, "uncertainty": by_unit * uncertainty, "second": second}
