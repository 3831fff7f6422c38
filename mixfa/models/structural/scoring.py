"""Fitting a linear model to means and covariances, by Fisher scoring.

For a group with the observed moments m and S, and the implied ones μ and Σ, the loss per row is

    ½ [log |Σ| + tr(Σ⁻¹ (S + (m − μ)(m − μ)ᵀ))].

The means are linear in the intercepts, so at every point these are first set to their generalised
least squares estimates. A step then does not depend on how far the columns are from zero.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.paths import INTERCEPT, PathMoments, expected_information
from mixfa.models.structural.linear import LinearModel

_MAX_ITER, _MAX_TRIALS = 200, 12
_TOL = 1e-13  # of the squared length of a step, in one row's standard errors
_ROUNDING = 1e-13  # of the loss
_MIN_DAMPING, _FIRST_DAMPING = 1e-12, 1e-3
_MIN_VARIANCE = 0.05  # of a proper estimate's disturbances, relative to those at the start


class Point(NamedTuple):
    values: Tensor  # (groups, parameters)
    moments: PathMoments
    precision: Tensor  # (groups, observed, observed)
    residual: Tensor  # (groups, observed), of the means
    loss: float


class Scoring:
    """The loss of a linear model for some observed moments, and its minimisation.

    Parameters
    ----------
    linear : LinearModel
    sample : Gaussian
        The observed moments, with a leading dimension for the groups.
    shares : Tensor of shape (groups,)
        The groups' proportions of the rows.
    directions : Tensor of shape (groups, parameters, free directions)
        From `LinearModel.constrained`.
    """

    def __init__(
        self, linear: LinearModel, sample: Gaussian, shares: Tensor, directions: Tensor
    ) -> None:
        self.linear, self.sample, self.shares, self.directions = linear, sample, shares, directions
        self.n_iter, self.is_moved = 0, directions.any(2).any(0)
        is_intercept = linear.paths.matrix == INTERCEPT
        self.of_means = directions[..., ~directions[:, ~is_intercept].any(0).any(0)]
        self.intercepts = directions.new_zeros(
            len(directions), linear.n_variables, self.of_means.shape[2]
        ).index_add_(1, linear.paths.lhs[is_intercept], self.of_means[:, is_intercept])

    def at(self, values: Tensor) -> Point | None:
        """Evaluate the loss with the best intercepts, unless Σ is not positive definite."""
        moments, observed = self.linear.moments(values), self.linear.observed
        mean, covariance = moments.among(observed)
        root, failure = torch.linalg.cholesky_ex(covariance)
        if failure.any():
            return None
        precision, residual = torch.cholesky_inverse(root), self.sample.mean - mean
        effects = moments.effects @ self.intercepts
        design = effects[:, observed]
        weighted = design.mT @ precision * self.shares[:, None, None]
        step = _solve((weighted @ design).sum(0), (weighted @ residual[..., None]).sum((0, 2)))
        residual = residual - design @ step
        second = self.sample.covariance + residual[:, :, None] * residual[:, None]
        losses = root.diagonal(0, 1, 2).log().sum(1) + 0.5 * (precision * second).sum((1, 2))
        if not math.isfinite(loss := float(self.shares @ losses)):
            return None
        moments = moments._replace(mean=moments.mean + effects @ step)
        return Point(values + self.of_means @ step, moments, precision, residual, loss)

    def derivatives(self, point: Point) -> tuple[Tensor, Tensor]:
        """Compute minus the loss's gradient, and the expected information, in the directions."""
        c, a, b = tangents = point.moments.tangents(self.linear.paths, self.linear.observed)
        precision, u = point.precision, point.precision @ point.residual[..., None]
        excess = precision @ self.sample.covariance @ precision + u @ u.mT - precision
        scores = c * (a @ u)[..., 0] + (a @ excess * b).sum(2)
        weighted = self.directions.mT * self.shares[:, None, None]
        information = torch.tensordot(self.shares, self.information(tangents, precision), 1)
        return (weighted @ scores[..., None]).sum((0, 2)), information

    def information(self, tangents: tuple[Tensor, Tensor, Tensor], precision: Tensor) -> Tensor:
        """Compute each group's `expected_information` in the directions."""
        c, a, b, directions = (x[:, self.is_moved] for x in (*tangents, self.directions))
        return directions.mT @ expected_information((c, a, b), precision) @ directions

    def minimise(
        self, point: Point, stays_proper: bool = False, tol: float = _TOL
    ) -> tuple[Point, bool]:
        """Take steps that are damped as by Levenberg and Marquardt. Say whether they converged.

        With ``stays_proper``, the disturbances' covariance is kept well inside the positive
        definite ones, as the start of a model with heads must be.
        """
        first, damping = self._disturbances(point).diagonal(0, 1, 2), _FIRST_DAMPING
        for _ in range(_MAX_ITER):
            self.n_iter += 1
            gradient, information = self.derivatives(point)
            step = _solve(information, gradient, damping)
            if damping <= _FIRST_DAMPING**2 and gradient @ step < tol:
                return point, True
            for _ in range(_MAX_TRIALS):
                trial = self.at(point.values + self.directions @ step)
                limit = point.loss + _ROUNDING * abs(point.loss)
                if (
                    trial
                    and trial.loss <= limit
                    and (not stays_proper or self._is_proper(trial, first))
                ):
                    break
                damping = max(10 * damping, _FIRST_DAMPING)
                step = _solve(information, gradient, damping)
            else:
                return point, False
            if stays_proper and point.loss - trial.loss < 1e-5:
                return trial, True
            point, damping = trial, max(damping / 10, _MIN_DAMPING)
        return point, False

    def _disturbances(self, point: Point) -> Tensor:
        return self.linear.paths.scatter(point.values, self.linear.n_variables)[1]

    def _is_proper(self, point: Point, first: Tensor) -> bool:
        has_variance = first > 0
        margin = self._disturbances(point) - _MIN_VARIANCE * first.diag_embed()
        both = has_variance[:, :, None] & has_variance[:, None]
        margin = torch.where(both, margin, torch.eye(first.shape[1]).to(first))
        return not torch.linalg.cholesky_ex(margin).info.any()


def _solve(matrix: Tensor, vector: Tensor, damping: float = _MIN_DAMPING) -> Tensor:
    """Solve (M + damping · diag M) x = vector, for a positive semidefinite M."""
    damped = matrix + (damping * matrix.diagonal() + 1e-30).diag()
    return torch.linalg.solve_ex(damped, vector).result
