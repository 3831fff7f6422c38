"""The distribution of the factors. Nothing else in the classical model knows how it is stored."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from mixfa.models.factor.paths import Paths

_ROUNDING = 1e-12


def unconstrained_covariance(covariance: Tensor) -> Tensor:
    """Convert Σ to the form of `FactorPrior.raw_covariance`. It is NaN unless Σ is definite."""
    root, failure = torch.linalg.cholesky_ex(covariance)
    ratios = (root / root.diagonal()[:, None]).tril(-1)
    return (ratios + 0.5 * covariance.diagonal().log().diag()).masked_fill(failure > 0, torch.nan)


class RowPrior(NamedTuple):
    """Each row's prior of the whitened factors, u = mean + root · e with e ~ N(0, I).

    e has fewer dimensions than u if the row's cells determine some of the factors.
    """

    log_density: Tensor  # (rows,): that of the cells on which the prior is conditional
    mean: Tensor  # (rows, factors)
    root: Tensor  # (rows, factors, rank)

    def factors(self, centre: Tensor) -> Tensor:
        """Map one e for each row, of shape (rows, rank), to u."""
        return self.mean + (self.root * centre[:, None]).sum(2)


class ConditionalPrior(Protocol):
    """What the classical model asks of a structural model's prior, beyond `FactorPrior`'s methods.

    `mixfa.models.structural.prior.PathPrior` documents each of them.
    """

    deviations: Tensor
    parents: Tensor

    @property
    def paths(self) -> Paths: ...

    def given(self, rows: Any) -> RowPrior: ...

    def barrier(self) -> Tensor: ...


class FactorPrior(nn.Module):
    """z | x ~ N(mean + Γx, Σ), for a row with covariates x.

    The integrals are over the whitened factors u, for which z = mean + root · u. Their prior is
    N(root⁻¹ Γx, I), so only its mean varies by row. What is not about given rows, such as samples
    and implied moments, is for x = 0.

    Parameters
    ----------
    n_components : int
    covariates : sequence of int
        The positions of x in the encoded table. They should be centred, and have no gaps.

    Attributes
    ----------
    mean : Parameter of shape (factors,)
    raw_covariance : Parameter of shape (factors, factors)
        The diagonal has the logarithms of the factors' standard deviations. Below it is a Cholesky
        factor of their correlations, with each row divided by its last element.
    coefficients : Parameter of shape (factors, covariates), or None
        Γ.
    """

    def __init__(self, n_components: int, covariates: Sequence[int] = ()) -> None:
        super().__init__()
        zeros, self.covariates = torch.zeros(n_components, dtype=torch.float64), list(covariates)
        self.mean = nn.Parameter(zeros)
        self.raw_covariance = nn.Parameter(zeros.diag())
        coefficients = zeros.new_zeros(n_components, len(covariates))
        self.coefficients = nn.Parameter(coefficients) if covariates else None

    def prepare(self, values: Tensor) -> Any:
        """Return None. A prior that makes a `RowPrior` returns what its ``given`` needs."""

    def root(self) -> Tensor:
        """Compute the lower Cholesky factor of Σ."""
        raw = self.raw_covariance
        if len(raw) == 1:
            return raw.exp()
        rows = raw.tril(-1) + torch.eye(len(raw), dtype=raw.dtype, device=raw.device)
        return rows * (raw.diagonal().exp() / rows.norm(dim=1))[:, None]

    def covariance(self) -> Tensor:
        root = self.root()
        return root @ root.T

    def unwhiten(self, whitened: Tensor) -> Tensor:
        """Map u to z, both of shape (..., factors)."""
        return self.mean + whitened @ self.root().T

    def whitened_means(self, values: Tensor) -> Tensor:
        """Compute each row's prior mean of u, of shape (rows, factors)."""
        if self.coefficients is None:
            return values.new_zeros(len(values), len(self.mean))
        slopes = torch.linalg.solve_triangular(self.root(), self.coefficients, upper=False)
        return values[:, self.covariates] @ slopes.T

    @torch.no_grad()
    def assign_covariance(self, covariance: Tensor) -> None:
        raw = unconstrained_covariance(covariance)
        # A variance of one and a covariance of zero may be fixed, and so have to stay exact.
        self.raw_covariance.copy_(raw.masked_fill(raw.abs() < _ROUNDING, 0.0))

    @torch.no_grad()
    def change_axes(self, axes: Tensor) -> None:
        """Become the distribution of z @ axes."""
        self.mean.copy_(self.mean @ axes)
        self.assign_covariance(axes.T @ self.covariance() @ axes)
        if self.coefficients is not None:
            self.coefficients.copy_(axes.T @ self.coefficients)
