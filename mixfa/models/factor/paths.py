"""The mean and covariance of a linear path model, and their derivatives in its parameters.

The variables v, both latent and observed, satisfy

    v = α + A v + ζ,  ζ ~ N(0, S).

With T = (I − A)⁻¹ their mean is Tα and their covariance T S Tᵀ (McArdle and McDonald, 1984). A
factor model is the case in which only the factors have paths, and only to the columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.factor.likelihood_ratio import Gaussian

PATH, COVARIANCE, INTERCEPT = range(3)


class Paths(NamedTuple):
    """Which elements of A, S and α are parameters. Each tensor has shape (parameters,)."""

    matrix: Tensor  # PATH, COVARIANCE or INTERCEPT
    lhs: Tensor  # the variable that a path points to
    rhs: Tensor  # the variable that it comes from; 0 for an intercept

    def scatter(self, values: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Put ``values`` of shape (..., parameters) into A, S and α, for ``size`` variables."""
        flat = values.new_zeros(*values.shape[:-1], 3 * size**2)
        flat = flat.index_add(-1, (self.matrix * size + self.lhs) * size + self.rhs, values)
        paths, half, intercepts = flat.unflatten(-1, (3, size, size)).unbind(-3)
        return paths, half + half.mT - half.diagonal(0, -2, -1).diag_embed(), intercepts[..., 0]

    def typical_sizes(self, deviations: Tensor) -> Tensor:
        """Give each parameter the unit that it has if the variables have these deviations."""
        left, right = deviations[..., self.lhs], deviations[..., self.rhs]
        right = torch.where(self.matrix == PATH, 1 / right, right)
        return torch.where(self.matrix == INTERCEPT, left, left * right)


class PathMoments(NamedTuple):
    """The moments of all variables. The tensors may have common leading dimensions."""

    effects: Tensor  # T, (variables, variables)
    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, paths: Tensor, disturbances: Tensor, intercepts: Tensor) -> "PathMoments":
        """Compute them from A, S and α. They are not finite if I − A is singular."""
        identity = torch.eye(paths.shape[-1], dtype=paths.dtype, device=paths.device)
        effects = torch.linalg.inv_ex(identity - paths).inverse
        mean = (effects @ intercepts[..., None])[..., 0]
        return cls(effects, mean, effects @ disturbances @ effects.mT)

    def among(self, variables: Tensor) -> Gaussian:
        return Gaussian(
            self.mean[..., variables], self.covariance[..., variables[:, None], variables]
        )

    def tangents(self, paths: Paths, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Find how each parameter moves the moments of the ``observed`` variables.

        It moves their mean along c·a and their covariance along a bᵀ + b aᵀ. This returns c of
        shape (..., parameters), and a and b of shape (..., parameters, observed).
        """
        effects, is_path = self.effects[..., observed, :].mT, paths.matrix == PATH
        c = torch.where(is_path, self.mean[..., paths.rhs], (paths.matrix == INTERCEPT).double())
        of_paths = self.covariance[..., paths.rhs[:, None], observed]
        of_others = effects[..., paths.rhs, :] * _covariance_shares(paths)[:, None]
        return c, effects[..., paths.lhs, :], torch.where(is_path[:, None], of_paths, of_others)


def _covariance_shares(paths: Paths) -> Tensor:
    """Return 1 for a covariance, 1/2 for a variance, which occurs once in S, and otherwise 0."""
    return (paths.matrix == COVARIANCE) * (1 - (paths.lhs == paths.rhs).double() / 2)


def expected_information(tangents: tuple[Tensor, Tensor, Tensor], precision: Tensor) -> Tensor:
    """Compute one Gaussian row's Fisher information, of shape (..., parameters, parameters).

    With K the ``precision`` and `PathMoments.tangents` as c, a and b, its element (k, l) is

        a_kᵀK a_l (c_k c_l + b_kᵀK b_l) + (a_kᵀK b_l)(b_kᵀK a_l).
    """
    c, a, b = tangents
    weighted = a @ precision
    cross = weighted @ b.mT
    return (
        weighted @ a.mT * (c[..., None] * c[..., None, :] + b @ precision @ b.mT) + cross * cross.mT
    )


@dataclass(frozen=True)
class PathStructure:
    """One group's Gaussian as a function of the free parameters, which all groups share.

    Derivatives are those of the *moments*: the p means of the observed variables, followed by the
    p (p + 1) / 2 covariances of the upper triangle.
    """

    variables: PathMoments
    observed: Tensor
    paths: Paths
    selection: Tensor  # (parameters, free parameters): how far each moves with each free one

    @classmethod
    def of_factors(
        cls, columns: Gaussian, loadings: Tensor, factors: Gaussian, selection: Tensor
    ) -> "PathStructure":
        """Describe columns with the mean ν + Λκ and the covariance ΛΦΛᵀ + Ψ.

        The parameters' order is: Λ by rows, κ, Φ by rows, ν, and the diagonal of Ψ. The upper
        triangle of Φ must not be selected.
        """
        size, rank = loadings.shape
        observed, latent = torch.arange(size), size + torch.arange(rank)
        effects, cross = torch.eye(size + rank).to(loadings), loadings @ factors.covariance
        effects[:size, size:] = loadings
        covariance = torch.block_diag(columns.covariance, factors.covariance)
        covariance[:size, size:], covariance[size:, :size] = cross, cross.T
        parts = [
            (PATH, observed.repeat_interleave(rank), latent.repeat(size)),
            (INTERCEPT, latent, 0 * latent),
            (COVARIANCE, latent.repeat_interleave(rank), latent.repeat(rank)),
            (INTERCEPT, observed, 0 * observed),
            (COVARIANCE, observed, observed),
        ]
        stacked = [torch.stack([torch.full_like(lhs, kind), lhs, rhs]) for kind, lhs, rhs in parts]
        variables = PathMoments(effects, torch.cat([columns.mean, factors.mean]), covariance)
        return cls(variables, observed, Paths(*torch.cat(stacked, 1)), selection)

    @property
    def moments(self) -> Gaussian:
        return self.variables.among(self.observed)

    def jacobian(self) -> Tensor:
        """Compute the derivatives of the moments, of shape (moments, free parameters)."""
        c, a, b = self.variables.tangents(self.paths, self.observed)
        first, second = torch.triu_indices(len(self.observed), len(self.observed))
        covariances = a[:, first] * b[:, second] + b[:, first] * a[:, second]
        return torch.cat([c[:, None] * a, covariances], 1).T @ self.selection

    def curvature(self, gradient: Tensor) -> Tensor:
        """Compute Σ_m gradient[m] · ∂² moment_m / ∂θ ∂θᵀ, over the free parameters θ.

        This is the term of the Hessian that arises because the moments are not linear in θ. They
        are linear in S and α, so one parameter of each nonzero element is a path.
        """
        size, paths, (effects, _, covariance) = len(self.observed), self.paths, self.variables
        first, second = torch.triu_indices(size, size)
        upper = gradient.new_zeros(size, size).index_put((first, second), gradient[size:])
        c, a, b = self.variables.tangents(paths, self.observed)
        weighted, is_path = a @ (upper + upper.T), paths.matrix == PATH
        products, onward = weighted @ a.T, effects[paths.rhs] * is_path[:, None]
        # Row l has the effect of path l through the ends of each other parameter.
        half = onward[:, paths.lhs] * ((a @ gradient[:size]).outer(c) + weighted @ b.T)
        half += onward[:, paths.rhs] * _covariance_shares(paths) * products
        both = covariance[paths.rhs[:, None], paths.rhs] * products * is_path.outer(is_path)
        return self.selection.T @ (half + half.T + both) @ self.selection


def selection_of(numbers: Tensor, count: int) -> Tensor:
    """Make a `PathStructure.selection` from each parameter's number among ``count`` free ones.

    A fixed parameter has any number outside that range.
    """
    return (numbers[..., None] == torch.arange(count)).double()
