"""The information matrix and the sandwich, in the objective's coordinates.

Those coordinates are preconditioned, so one step size suits every parameter, and one threshold
finds the directions that the data do not determine.
The Hessian comes from Louis's identity, or from differences of the exact gradient if all columns
are Gaussian.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mixfa.models.classical.cells import Cells
from mixfa.models.classical.differences import Differences
from mixfa.models.classical.louis import louis_derivatives
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.moments import joint_moments
from mixfa.models.classical.objective import Chunk, NormalBatch, NormalObjective
from mixfa.models.classical.rules import Rule
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices

# A closed form's gradient has only rounding error, so it allows a smaller step than a quadrature's.
_DIFFERENCE, _EXACT_DIFFERENCE = 1e-4, 1e-7
# A direction counts as undetermined if it has less than this fraction of the information that it
# would have if the factors were known.
_MIN_CURVATURE = 1e-4
# On adapted nodes Louis's identity is off by 0.01 or so, which would swamp a weaker curvature.
_WEAK_CURVATURE = 0.05
_MIN_SAMPLED_POINTS = 150_000  # rows times nodes, over which a sampled rule's errors average out


@dataclass(frozen=True)
class Information:
    """The Hessian H of the mean loss at the point 0, in the directions that it determines."""

    inverse_root: Tensor  # (size, directions): R with R Rᵀ = H⁻¹
    flat: Tensor  # (size, directions): the undetermined ones, apart from rotations
    distance: float  # N gᵀH⁻¹g: the squared distance to the optimum, in standard errors
    # (directions, directions): Rᵀ J R for the gradient's covariance J, unless that is H / N
    gradient_covariance: Tensor | None
    n_rows: float
    kind: str  # its name, for the summary

    @classmethod
    def measure(
        cls,
        objective: NormalObjective,
        values: Tensor,
        weights: Tensor,
        is_sandwich: bool,
        are_frequencies: bool = False,
        clusters: Tensor | None = None,
    ) -> "Information":
        """Measure it on rows whose ``weights`` add up to the sample size.

        The sandwich counts a row as one independent draw, or as many as its weight if the weights
        ``are_frequencies``. With ``clusters``, a number for each row, it counts each of those once.
        """
        null, n_rows, outer = objective.coordinates.null, float(weights.sum()), None
        kind = "the sandwich estimator" if is_sandwich else "the observed information"
        prepare = objective.prepare_rows if is_sandwich else objective.prepare
        if objective.rule.is_shared:
            gradient, hessian, outer = louis_derivatives(objective, prepare(values, weights))
        elif not objective.coordinates.model.is_gaussian:
            gradient, hessian, outer = _adapted_derivatives(objective, prepare(values, weights))
        else:
            batch = objective.prepare(values, weights)
            gradient = _gradient(objective, batch)
            is_complete = not (values.isnan().any() or objective.model.covariates)
            if objective.rule.is_exact and not is_sandwich and is_complete:
                batch, kind = _expected_batch(objective, batch), "the expected information"
            hessian = _hessian_times(objective, batch, torch.eye(len(null)).to(null))
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2 - 1e3 * null @ null.T)
        # Where a slope has reached its barrier the likelihood is not at a maximum, and may curve
        # upwards. The absolute curvature still measures how little information the rows have.
        curvatures, axes = curvatures[null.shape[1] :].abs(), axes[:, null.shape[1] :]
        is_kept = curvatures > _MIN_CURVATURE
        root, middle = axes[:, is_kept] * curvatures[is_kept].rsqrt(), None
        if clusters is not None:
            middle = _gradient_covariance(objective, values, weights, root, clusters)
        elif is_sandwich and are_frequencies and (weights != 1).any():
            middle = _gradient_covariance(objective, values, weights.sqrt(), root)
            middle *= (weights.sqrt().sum() / n_rows) ** 2
        elif is_sandwich and outer is not None:
            middle = root.T @ outer @ root
        elif is_sandwich:
            middle = _gradient_covariance(objective, values, weights, root)
        # The flat directions are scaled to the standard error that the least curvature would give.
        flat = axes[:, ~is_kept] / math.sqrt(_MIN_CURVATURE * n_rows)
        distance = n_rows * float((gradient @ root).square().sum())
        return cls(root, flat, distance, middle, n_rows, kind)

    @property
    def n_flat(self) -> int:
        return self.flat.shape[1]

    def covariance_root(self) -> Tensor:
        """Find C such that C Cᵀ is the estimate's covariance, H⁻¹ / N or the sandwich H⁻¹JH⁻¹."""
        if self.gradient_covariance is None:
            return self.inverse_root / math.sqrt(self.n_rows)
        variances, axes = torch.linalg.eigh(self.gradient_covariance)
        return self.inverse_root @ axes * variances.clamp_min(0.0).sqrt()

    def effective_parameters(self) -> float:
        """N tr(H⁻¹ J), which is the number of parameters if no sandwich is needed."""
        if self.gradient_covariance is None:
            return float(self.inverse_root.shape[1])
        return self.n_rows * float(self.gradient_covariance.trace())


def information_seconds(model: NormalFactorModel, values: Tensor, is_sandwich: bool) -> float:
    """Estimate the seconds that `Information.measure` takes, by counting operations."""
    rule, size, n_rows = model.rule(model.order), model.n_free_parameters(), len(values)
    per_node = 2e-11 * n_rows * (size / len(model.groups)) ** 2
    if rule.is_shared:  # a row's posterior covers about an eighth of the lattice
        seconds = per_node * (len(rule) / 8 + 10)
    elif not model.is_gaussian:
        rule = _rule_for_louis(model, rule, n_rows)
        n_steps = len(Differences.of(model.free_parameters(), model.n_columns).steps())
        seconds = (n_steps + 3) * model.seconds(rule, n_rows) + per_node * len(rule)
    else:
        evaluated = int(values.isnan().any(1).sum()) if rule.is_exact else n_rows
        seconds = size * model.seconds(rule, evaluated + is_sandwich * n_rows // 2)
    return seconds + 5e-10 * size**3


def _gradient(objective: NormalObjective, batch: NormalBatch, at: Tensor | None = None) -> Tensor:
    point = objective.coordinates.current_point() if at is None else at
    return objective.losses_and_gradient(point[None], batch)[1][0]


def _hessian_times(objective: NormalObjective, batch: NormalBatch, directions: Tensor) -> Tensor:
    """Multiply H by a matrix of (size, directions), by differences of the gradient."""
    step = _EXACT_DIFFERENCE if batch.rule.is_exact else _DIFFERENCE
    moved = [_gradient(objective, batch, step * direction) for direction in directions.T]
    return (torch.stack(moved, 1) - _gradient(objective, batch)[:, None]) / step


def _rule_for_louis(model: NormalFactorModel, rule: Rule, n_rows: int) -> Rule:
    is_noisy = rule.is_sampled and n_rows * len(rule) < _MIN_SAMPLED_POINTS
    return model.rule(model.order + 1) if is_noisy else rule


def _adapted_derivatives(
    objective: NormalObjective, batch: NormalBatch
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute `louis_derivatives` on adapted nodes, but with the gradient that the fit used.

    In a direction of weak curvature the identity subtracts two nearly equal terms, so there the
    Hessian is corrected by differences of the gradient.
    """
    coordinates, gradient = objective.coordinates, _gradient(objective, batch)
    n_rows = sum(len(chunk.cells) for chunk in batch.chunks)
    batch = replace(batch, rule=_rule_for_louis(coordinates.model, batch.rule, n_rows))
    _, hessian, outer = louis_derivatives(objective, batch)
    hessian = (hessian + hessian.T) / 2
    curvatures, axes = torch.linalg.eigh(hessian + coordinates.null @ coordinates.null.T)
    if (weak := axes[:, curvatures < _WEAK_CURVATURE]).numel():
        errors = _hessian_times(objective, batch, weak) - hessian @ weak
        hessian += errors @ weak.T + weak @ (errors.T - weak.T @ errors @ weak.T)
    return gradient, hessian, outer


@torch.no_grad()
def _expected_batch(objective: NormalObjective, batch: NormalBatch) -> NormalBatch:
    """Make complete Gaussian rows that have the model's moments.

    Their Hessian is the expected information, which is customary for such tables. With gaps it
    would hold only if they were completely at random (Kenward and Molenberghs, 1998).
    """
    chunks = []
    for number, group in enumerate(objective.coordinates.model.groups):
        size, (mean, covariance) = len(group.raw_loadings), joint_moments(group)
        cells = Cells.with_moments(mean[:size], covariance[:size, :size])
        share = sum(float(chunk.weights.sum()) for chunk in batch.chunks if chunk.group == number)
        weights = mean.new_full((2 * size,), share / 2 / size)
        chunks.append(Chunk(number, cells, weights, None, True))
    return NormalBatch(chunks, batch.rule)


def _gradient_covariance(
    objective: NormalObjective,
    values: Tensor,
    weights: Tensor,
    directions: Tensor,
    clusters: Tensor | None = None,
) -> Tensor:
    """Σ_i (w_i / Σw)² s_i s_iᵀ, for the rows' scores s along each of ``directions``.

    The terms of a cluster are added up before their product, which is then multiplied by
    G / (G − 1) for G clusters.
    """
    total, shares = directions.new_zeros(2 * directions.shape[1:]), weights / weights.sum()
    sums = total.new_zeros(len(total), 0 if clusters is None else int(clusters.max()) + 1)
    for rows in row_slices(len(values), len(total), LARGE_CHUNK_ELEMENTS):
        for chunk in objective.prepare_rows(values[rows], weights[rows]).chunks:
            base = objective.row_log_likelihoods(torch.zeros_like(directions[:, 0]), chunk)
            moved = [objective.row_log_likelihoods(_DIFFERENCE * d, chunk) for d in directions.T]
            scores = (torch.stack(moved) - base) * shares[rows][chunk.rows] / _DIFFERENCE
            if clusters is None:
                total += scores @ scores.T
            else:
                sums.index_add_(1, clusters[rows][chunk.rows], scores)
    return total if clusters is None else sums @ sums.T * sums.shape[1] / (sums.shape[1] - 1)
