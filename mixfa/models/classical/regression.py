"""The latent regression: a prior whose mean is linear in numeric and categorical covariates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mixfa.heads.blocks import draw_level
from mixfa.models.classical.prior import FactorPrior
from mixfa.models.classical.table import Kind

if TYPE_CHECKING:
    from mixfa.models.classical.model import NormalFactorModel

NUMERIC = -1  # in place of a level, for a regressor that is its covariate's own value


class RegressionPrior(FactorPrior):
    """z | x ~ N(mean + Γ s, Σ), where s = (x − centre) / scale are the standardised regressors.

    Standardising keeps Γ apart from the items' intercepts, whatever the covariates' units. A gap
    counts as the group's average.

    Parameters
    ----------
    n_components : int
    regressors : sequence of (int, int)
        Each one's position in the encoded table, and the level that it indicates, or ``NUMERIC``.

    Attributes
    ----------
    centre, scale : Tensor of shape (regressors,)
        Over the rows of all groups.
    average : Tensor of shape (regressors,)
        The mean of s in this group.
    spread : Tensor of shape (regressors, regressors)
        Its covariance there.
    """

    coefficients: torch.nn.Parameter
    levels: Tensor
    centre: Tensor
    scale: Tensor
    average: Tensor
    spread: Tensor

    def __init__(self, n_components: int, regressors: Sequence[Sequence[int]]) -> None:
        positions, levels = zip(*regressors, strict=True)
        super().__init__(n_components, positions)
        zeros = self.mean.new_zeros(len(levels))
        self.register_buffer("levels", torch.tensor(levels), persistent=False)
        self.register_buffer("centre", zeros.clone())
        self.register_buffer("scale", zeros + 1)
        self.register_buffer("average", zeros.clone())
        self.register_buffer("spread", zeros.diag())

    def regressors(self, values: Tensor) -> Tensor:
        """Compute s, of shape (rows, regressors)."""
        cells = values[:, self.covariates]
        raw = torch.where(self.levels == NUMERIC, cells, cells == self.levels)
        return torch.where(cells.isnan(), self.average, (raw - self.centre) / self.scale)

    @torch.no_grad()
    def standardise(self, values: Tensor, weights: Tensor) -> None:
        """Set ``centre`` and ``scale`` from the rows of all groups."""
        self.describe(values, weights)
        self.centre += self.scale * self.average
        self.scale *= self.spread.diagonal().sqrt().clamp_min(1e-150)

    @torch.no_grad()
    def describe(self, values: Tensor, weights: Tensor) -> None:
        """Set ``average`` and ``spread`` from this group's rows."""
        regressors, shares = self.regressors(values), weights / weights.sum()
        self.average = shares @ regressors
        self.spread = (regressors - self.average).T * shares @ (regressors - self.average)

    def draw_covariates(self, empty: Tensor, generator: torch.Generator | None) -> Tensor:
        """Fill in the rows' covariates, each from its own margin. A number's is taken as normal."""
        filled, means = empty.clone(), self.centre + self.scale * self.average
        deviations = self.scale * self.spread.diagonal().sqrt()
        for position in dict.fromkeys(self.covariates):
            at = [i for i, column in enumerate(self.covariates) if column == position]
            if self.levels[at[0]] == NUMERIC:
                noise = torch.empty_like(empty[:, 0]).normal_(generator=generator)
                filled[:, position] = means[at] + deviations[at] * noise
            else:
                shares = torch.cat([1 - means[at].sum(0, True), means[at]]).clamp_min(0.0)
                filled[:, position] = draw_level(shares.expand(len(empty), -1), generator)
        return filled

    def whitened_means(self, values: Tensor) -> Tensor:
        return self.regressors(values) @ self._whitened_coefficients().T

    def _whitened_coefficients(self) -> Tensor:
        return torch.linalg.solve_triangular(self.root(), self.coefficients, upper=False)

    def raw_coefficients(self) -> Tensor:
        """Compute Γ in the covariates' own units, of shape (factors, regressors)."""
        return self.coefficients / self.scale

    def origin(self) -> Tensor:
        """Compute Γ s for a row whose numbers are zero and whose levels are the first ones."""
        return -self.raw_coefficients() @ self.centre

    def over_population(self, normal: Tensor) -> Tensor:
        """Give standard normal points, (points, factors), the moments of u in the whole group."""
        slopes, identity = self._whitened_coefficients(), torch.eye(len(self.mean)).to(normal)
        root = torch.linalg.cholesky(identity + slopes @ self.spread @ slopes.T)
        return slopes @ self.average + normal @ root.T


def calibrate_covariates(model: "NormalFactorModel", values: Tensor, weights: Tensor) -> None:
    """Standardise the regressors alike in all groups, and record each group's moments of them."""
    for number, group in enumerate(model.groups):
        if isinstance(group.prior, RegressionPrior):
            is_member = model.group_of(values) == number
            group.prior.standardise(values, weights)
            group.prior.describe(values[is_member], weights[is_member])


def over_population(prior: FactorPrior, normal: Tensor) -> Tensor:
    """Map standard normal points to the whitened factors of rows whose covariates are not given.

    With covariates this is the normal distribution that has the right mean and covariance.
    """
    return prior.over_population(normal) if isinstance(prior, RegressionPrior) else normal


def origin_shift(model: "NormalFactorModel") -> Tensor:
    """Find what is subtracted from z before it is reported, of shape (factors,)."""
    prior = model.groups[0].prior
    origin = prior.origin() if isinstance(prior, RegressionPrior) else torch.zeros_like(prior.mean)
    return origin * has_arbitrary_origin(model)


def has_arbitrary_origin(model: "NormalFactorModel") -> Tensor:
    """Mark the factors whose origin no anchor sets.

    The fit puts their origin at the average of the covariates. It is reported where the covariates
    are zero, so that the regression has no intercept, as is the custom.
    """
    table = model.table
    return ~table.is_free[0, table.kind == Kind.FACTOR_MEAN].to(model.group_shares.device)
