"""Starting values, from the linear model. For complete real columns they are the estimate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.heads.summaries import column_moments
from mixfa.models.classical.imposing import impose
from mixfa.models.classical.table import Kind
from mixfa.models.factor.fit_indices import UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian, saturated_moments
from mixfa.models.factor.paths import COVARIANCE, INTERCEPT, PATH
from mixfa.models.structural.estimates import Reported
from mixfa.models.structural.linear import LEVEL_INFLATION, LinearModel, working_responses
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.scoring import Point, Scoring
from mixfa.utils.chunks import rows_per_chunk

_MAX_EM_STEPS, _MAX_ROWS = 15, 20_000  # for a start that is only approximate anyway
_COMMON_SHARE = 0.7  # of the variance of a latent variable's proxy
_N_RESTARTS = 6
_RIDGE = 1e-3  # keeps the working responses' correlations positive definite
_MIN_EIGENVALUE = 1e-11  # of the scaled information of an identified model


def observed_moments(cells: Tensor, weights: Tensor, max_iter: int = _MAX_EM_STEPS) -> Gaussian:
    """Estimate the mean and the covariance, with a few steps of EM if there are gaps."""
    centre, scale = column_moments(cells, weights)
    centre, scale = centre.nan_to_num(), torch.where(scale > 0, scale, 1.0)
    standard = (cells - centre) / scale
    filled = standard.nan_to_num()
    found = Gaussian(0 * centre, filled.T * weights @ filled / weights.sum())
    if cells.isnan().any():
        try:
            start = Gaussian(found.mean, found.covariance.fill_diagonal_(1 + _RIDGE))
            found = saturated_moments(standard, weights, start, max_iter)[1]
        except UntestableError:  # EM drifts to a singular matrix, so it keeps its start
            pass
    return Gaussian(centre + scale * found.mean, found.covariance * scale.outer(scale))


def group_moments(
    model: StructuralModel, cells: Tensor, values: Tensor, weights: Tensor
) -> Gaussian:
    """Stack each group's `observed_moments` of ``cells``."""
    members = (model.group_of(values) == number for number in range(len(model.groups)))
    each = [observed_moments(cells[rows], weights[rows]) for rows in members]
    return Gaussian(*map(torch.stack, zip(*each, strict=True)))


@torch.no_grad()
def measure_covariates(model: StructuralModel, values: Tensor, weights: Tensor) -> None:
    """Give each group its covariates' moments. Gaps in them are filled from the real columns."""
    if not (count := len(model.variables.covariates)):
        return
    cells, (lower, upper) = values[:, model.covariates], torch.tril_indices(count, count)
    cells = cells if cells[:, -count:].isnan().any() else cells[:, -count:]
    for number, group in enumerate(model.groups):
        rows = model.group_of(values) == number
        mean, covariance = observed_moments(cells[rows], weights[rows], max_iter=500)
        moments = mean[-count:], covariance[-count:, -count:][lower, upper]
        group.prior.covariate_moments.copy_(torch.cat(moments))


class Guess(NamedTuple):
    values: Tensor  # (parameters,), the same in every group
    deviations: Tensor  # (variables,)


def first_guess(linear: LinearModel, covariance: Tensor, is_loading: Tensor) -> Guess:
    """Guess the loadings and variances, with all regressions and covariances at zero.

    Each latent variable gets a *proxy*, the first principal component of its indicators or of
    their proxies. Its loadings are their regressions on that, in the unit that the fixed loadings
    or a fixed variance ask for. Half of an indicator's variance is left to its residual.
    """
    matrix, lhs, rhs = (x.numpy() for x in linear.paths)
    fixed, is_free, moments = (
        linear.fixed[0].numpy(),
        linear.source[0].numpy() >= 0,
        covariance.numpy(),
    )
    is_loading_, is_variance = is_loading.numpy(), (matrix == COVARIANCE) & (lhs == rhs)
    proxies, values = np.zeros((linear.n_variables, len(moments))), 0.5 * is_loading_
    proxies[linear.observed] = np.eye(len(moments))
    n_factors = np.bincount(lhs[is_loading_], minlength=linear.n_variables)
    for variable, rows in _by_depth(lhs, rhs, is_loading_, proxies):
        among = proxies[lhs[rows]] @ moments @ proxies[lhs[rows]].T
        units = np.sqrt(among.diagonal())
        variances, axes = np.linalg.eigh(among / np.outer(units, units))
        axis = axes[:, -1] * np.copysign(1.0, axes[0, -1])
        slopes = units * axis * np.sqrt(_COMMON_SHARE * variances[-1] / n_factors[lhs[rows]])
        slopes = np.copysign(np.maximum(np.abs(slopes), 0.1 * units), slopes)
        own = is_variance & (lhs == variable) & ~is_free & (fixed > 0)
        if (markers := fixed[rows]).any():
            scale = np.abs(slopes) @ np.abs(markers) / (markers @ markers)
            scale = np.copysign(scale, slopes @ markers)
        else:
            scale = np.sqrt(fixed[own][0]) if own.any() else slopes[0]
        values[rows] = slopes / scale
        proxies[variable] = scale * (axis / units) @ proxies[lhs[rows]] / np.sqrt(variances[-1])
    variances = np.einsum("va,ab,vb->v", proxies, moments, proxies)
    variances[variances == 0] = 1.0
    shares = np.where(n_factors > 0, 0.5, 1.0)
    values[is_variance] = (variances * shares)[lhs[is_variance]]
    return Guess(torch.from_numpy(values), torch.from_numpy(np.sqrt(variances)))


def _by_depth(
    lhs: np.ndarray, rhs: np.ndarray, is_loading: np.ndarray, proxies: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each latent variable with its loadings, once its indicators have their ``proxies``."""
    waiting = list(dict.fromkeys(rhs[is_loading].tolist()))
    while waiting:
        has_proxy = proxies[lhs].any(1)
        missing = [(is_loading & (rhs == x) & ~has_proxy).sum() for x in waiting]
        variable = waiting.pop(int(np.argmin(missing)))
        if len(rows := np.flatnonzero(is_loading & (rhs == variable) & has_proxy)):
            yield variable, rows


class Starter:
    """Fits the linear model of a calibrated structural model, and moves that model to its estimate.

    Parameters
    ----------
    model : StructuralModel
    values, weights : Tensor
        The rows.
    indicates : Tensor of shape (table's parameters,)
        Marks the loadings, as opposed to the regressions.
    given : Tensor of shape (groups, table's parameters)
        The user's starting values, and otherwise NaN.
    """

    def __init__(
        self,
        model: StructuralModel,
        values: Tensor,
        weights: Tensor,
        indicates: Tensor,
        given: Tensor,
    ) -> None:
        self.model, self.linear = model, LinearModel.of(model)
        linear, cells = self.linear, values[:, model.covariates]
        if model.has_heads:
            width = len(model.layout.entry_place) + cells.shape[1]
            most = min(_MAX_ROWS, max(rows_per_chunk(width), 4 * width))
            rows = slice(None, None, -(-len(values) // most))
            values, weights = values[rows], weights[rows]
            responses = working_responses(model, values, weights)[:, linear.entries]
            cells = torch.cat([responses, cells[rows]], 1)
        mean, covariance = group_moments(model, cells, values, weights)
        if model.has_heads:
            covariance = covariance + _RIDGE * covariance.diagonal(0, 1, 2).mean(0).diag()
            self.calibrated = Reported(model).values()
            self.calibrated[:, model.table.kind == Kind.STEP] *= LEVEL_INFLATION
            at = linear.position[self._is_response_intercept]
            mean[:, : len(at)] += self.calibrated[:, at] * (at >= 0)
        self.sample = Gaussian(mean, covariance)
        is_zero = ((linear.source < 0) & (linear.fixed == 0)).all(0)
        is_loading = indicates[linear.position] & (linear.position >= 0) & ~is_zero
        pooled = torch.tensordot(model.group_shares, covariance, 1)
        self.guess = first_guess(linear, pooled, self._without_levels(is_loading))
        given = given[:, linear.position]
        each = torch.where(given.isnan() | (linear.position < 0), self.guess.values, given)
        self.origin, directions = linear.constrained(each, self.guess.deviations)
        self.scoring = Scoring(linear, self.sample, model.group_shares, directions)

    def _without_levels(self, is_loading: Tensor) -> Tensor:
        """Unmark the loadings of categorical columns, on factors that have other indicators.

        The levels' responses share the first level's noise, which the proxy would follow.
        """
        layout, (_, lhs, rhs) = self.model.layout, self.linear.paths
        columns = layout.entry_place[self.linear.entries]
        (levels,) = (columns.bincount()[columns] > 1).nonzero(as_tuple=True)
        is_other = is_loading & ~torch.isin(lhs, len(self.model.variables) + levels)
        return is_other | (is_loading & ~torch.isin(rhs, rhs[is_other]))

    @property
    def _is_response_intercept(self) -> Tensor:
        matrix, lhs, _ = self.linear.paths
        return (matrix == INTERCEPT) & (lhs >= len(self.model.variables))

    def _jittered(self, size: float, seed: int) -> Tensor:
        directions, generator = self.scoring.directions, torch.Generator().manual_seed(seed)
        uniform = torch.rand(directions.shape[2], generator=generator, dtype=torch.float64)
        return self.origin + directions @ (size * (0.5 + uniform))

    def satisfies_equalities(self) -> bool:
        """Say whether any point does."""
        (matrix, constants), source = self.linear.equalities, self.linear.source
        is_used = (source >= 0) & (source < matrix.shape[1])
        point = matrix.new_zeros(matrix.shape[1]).index_put_(
            (source[is_used],), self.origin[is_used]
        )
        return bool(
            ((matrix @ point - constants).abs() <= 1e-8 * (matrix.abs() @ point.abs())).all()
        )

    def unidentified(self) -> Tensor:
        """Mark the table's parameters that can change while no mean or covariance does.

        They are in a null vector of the Jacobian at a generic point (Rothenberg, 1971). The result
        has shape (groups, parameters).
        """
        linear, directions, units = self.linear, self.scoring.directions, self.guess.deviations
        values = self._jittered(0.2, seed=0)
        # Whether the model is identified does not depend on how far the covariates are from zero.
        is_mean = (linear.paths.matrix == INTERCEPT) & (linear.position < 0)
        sizes = units[linear.paths.lhs]
        values = torch.where(is_mean, sizes * (values / sizes + 1).sin(), values)
        moments = linear.moments(values)
        variances = moments.among(linear.observed).covariance.diagonal(0, 1, 2).abs()
        precision = (variances + units[linear.observed].square()).reciprocal().diag_embed()
        tangents = moments.tangents(linear.paths, linear.observed)
        information = self.scoring.information(tangents, precision).sum(0)
        scale = information.diagonal().clamp_min(1e-30).rsqrt()
        curvatures, axes = torch.linalg.eigh(information * scale.outer(scale))
        is_moved = axes[:, curvatures < _MIN_EIGENVALUE].square().sum(1) > 1e-7
        found = torch.zeros_like(self.model.table.is_free)
        in_table = linear.position >= 0
        found[:, linear.position[in_table]] = directions[:, in_table][..., is_moved].any(2)
        return found

    def _first_point(self, values: Tensor) -> Point | None:
        """Raise the free variances until the implied covariance is positive definite."""
        matrix, lhs, rhs = self.linear.paths
        is_variance = (matrix == COVARIANCE) & (lhs == rhs) & (self.linear.source >= 0)
        for doubling in range(20):
            raised = torch.where(is_variance, values * 2**doubling, values)
            raised = (
                self.linear.constrained(raised, self.guess.deviations)[0] if doubling else values
            )
            if (point := self.scoring.at(raised)) is not None:
                return point
        return None

    def start(self) -> bool:
        """Move the model to its start. Say whether that is an optimum of the linear model.

        If scoring does not converge, it is tried again with other signs for the paths.
        """
        if (first := self._first_point(self.origin)) is None:
            raise DataError(
                "With its fixed values the model implies no positive definite covariance matrix. "
                "Check the fixed variances and covariances, and that every column has a residual."
            )
        has_heads = self.model.has_heads
        best, converged = self.scoring.minimise(first, stays_proper=has_heads)
        is_path = self.linear.paths.matrix == PATH
        for seed in range(0 if has_heads else _N_RESTARTS):
            if converged:
                break
            # No path leads from one sign of a factor's first loading to the other, so try both.
            generator = torch.Generator().manual_seed(seed)
            signs = 1 - 2 * torch.randint(2, (self.linear.n_variables,), generator=generator)
            flipped = self._jittered(0.1, seed) * signs[self.linear.paths.rhs]
            moved = torch.where(is_path, flipped, self.origin)
            values = self.linear.constrained(moved, self.guess.deviations)[0]
            if (other := self._first_point(values)) is not None:
                other, is_optimum = self.scoring.minimise(other)
                if other.loss < best.loss + 1e-8 * is_optimum:
                    best, converged = other, is_optimum
        self._assign(best.values)
        return converged

    @torch.no_grad()
    def _assign(self, values: Tensor) -> None:
        model, linear, table = self.model, self.linear, self.model.table
        deviations = self.guess.deviations[: len(model.variables)].clone()
        if model.variables.residuals:  # each takes the unit of its column
            columns = model.layout.columns[model.layout.entry_place][linear.entries].tolist()
            at = [len(model.variables) + columns.index(x) for x in model.variables.residuals]
            deviations[model.n_scores : model.variables.n_hidden] = self.guess.deviations[at] / 2
        for group, own in zip(model.groups, values, strict=True):
            group.prior.deviations.copy_(deviations)
            group.prior.values.copy_(own[: len(group.prior.values)])
        if not model.has_heads:
            return
        reported, in_table = self.calibrated.clone(), linear.position >= 0
        # All of a column's steps move with the one that is the intercept of its working response.
        for at, value in zip(
            *(x[..., self._is_response_intercept].unbind(-1) for x in (linear.position, values)),
            strict=True,
        ):
            if at >= 0:
                is_step = (table.kind == Kind.STEP) & (table.column == table.column[at])
                reported[:, is_step & ~table.is_reference] += (value - reported[:, at])[:, None]
        # The logits of a categorical column must make up for its parents' means in the same way.
        owners = model.layout.columns[model.layout.entry_place][linear.entries]
        intercepts = values[:, self._is_response_intercept]
        is_logit = (table.kind == Kind.INTERCEPT) & ~table.has_units & ~table.is_reference
        for column in table.column[is_logit].unique():
            is_own, shifts = is_logit & (table.column == column), intercepts[:, owners == column]
            if is_own.sum() == shifts.shape[1]:  # a head of the user's may have other parameters
                reported[:, is_own] += shifts
        reported[:, linear.position[in_table]] = values[:, in_table]
        Reported(model).assign(reported)
        impose(list(model.groups), table)
