"""The information matrix and the sandwich, in the objective's coordinates.

Those coordinates are preconditioned, so one step size suits every parameter, and one threshold
finds the directions that the data do not determine. The Hessian and the rows' scores come from
Louis's identity.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mixfa.errors import warn_of_cost
from mixfa.models.classical.arrowhead import MIN_CURVATURE, Arrowhead, coordinate_owners
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.louis import louis_hessian, louis_seconds, projected, uses_table
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.moments import joint_moments
from mixfa.models.classical.objective import Chunk, NormalBatch, NormalObjective
from mixfa.models.classical.rules import Rule
from mixfa.utils.progress import phase, tracked

# On adapted nodes the gradient has jumps of about 1e-7, and a longer step may cross a barrier.
_DIFFERENCE = 1e-4
_MIN_SAMPLED_POINTS = 150_000  # rows times nodes, over which a sampled rule's errors average out


@dataclass(frozen=True)
class Information:
    """The uncertainty of the estimate at the point 0, from the Hessian H of the mean loss.

    Attributes
    ----------
    root : Tensor of shape (size, directions)
        C, for which C Cᵀ is the covariance: H⁻¹ / N, or the sandwich H⁻¹JH⁻¹.
    flat : Tensor of shape (size, directions)
        The undetermined directions apart from rotations, each scaled to the standard error that
        the least curvature would give.
    distance : float
        N gᵀH⁻¹g: the squared distance to the optimum, in standard errors.
    effective_parameters : float or None
        N tr(H⁻¹J), if it is the sandwich.
    kind : str
        Its name, for the summary.
    """

    root: Tensor
    flat: Tensor
    distance: float
    effective_parameters: float | None
    kind: str

    @classmethod
    @phase("computing the information matrix")
    def measure(
        cls,
        objective: NormalObjective,
        values: Tensor,
        weights: Tensor,
        is_sandwich: bool,
        are_frequencies: bool = False,
        clusters: Tensor | None = None,
        between_groups: bool = False,
    ) -> "Information":
        """Measure it on rows whose ``weights`` add up to the sample size.

        The sandwich counts a row as one independent draw, or as many as its weight if the weights
        ``are_frequencies``. With ``clusters``, a number for each row, it counts each of those once.
        The covariances between the groups after the first are right only if ``between_groups``.
        """
        coordinates, model, rule = objective.coordinates, objective.model, objective.rule
        cause = f"the information matrix has {coordinates.size - 1:,} parameters"
        fix = "With compute_errors=False a fit does without it."
        warn_of_cost(information_seconds(model, values, is_sandwich), cause, fix)
        null, n_rows, spread = coordinates.null, float(weights.sum()), None
        batch, kind = objective.prepare(values, weights), "the observed information"
        gradient, measured = _gradient(objective, batch), batch
        if is_sandwich or clusters is not None:
            spread = _GradientCovariance(coordinates.size, weights, are_frequencies, clusters)
            measured, kind = objective.prepare_rows(values, weights), "the sandwich estimator"
        elif rule.is_exact and not (values.isnan().any() or model.covariates):
            measured, kind = _expected_batch(objective, batch), "the expected information"
        count = sum(len(chunk.cells) for chunk in measured.chunks)
        measured = replace(measured, rule=_rule_for_louis(model, rule, count))
        hessian = louis_hessian(objective, measured, spread.add if spread else None)

        owners = coordinate_owners(coordinates.jacobian(projected=False), null)
        multiply = None
        if not (rule.is_exact or uses_table(model, rule, count)):
            multiply = partial(hessian_times, objective, replace(batch, rule=measured.rule))
        inverse = Arrowhead.of(
            hessian.addmm_(null, null.T), owners * (not between_groups), multiply
        )
        root, effective = inverse.root() / math.sqrt(n_rows), None
        if spread:
            root, trace = inverse.sandwich(projected(spread.total(), null))
            effective = n_rows * trace
        flat = inverse.flat() / math.sqrt(MIN_CURVATURE * n_rows)
        distance = n_rows * inverse.inverse_form(gradient)
        return cls(root - null @ (null.T @ root), flat, distance, effective, kind)


class _GradientCovariance:
    """Adds up J = Σ_i (w_i / Σw)² s_i s_iᵀ over the rows' scores s, or Σ_i w_i s_i s_iᵀ / (Σw)².

    The terms of a cluster are added up before their product, which is then multiplied by
    G / (G − 1) for G clusters.
    """

    def __init__(
        self, size: int, weights: Tensor, are_frequencies: bool, clusters: Tensor | None
    ) -> None:
        is_repeated = are_frequencies and clusters is None
        self._shares = (weights.sqrt() if is_repeated else weights) / weights.sum()
        self._clusters = clusters
        self._sums = weights.new_zeros(size if clusters is None else int(clusters.max()) + 1, size)

    def add(self, rows: Tensor, coordinates: Tensor, scores: Tensor) -> None:
        scores = scores * self._shares[rows, None]
        if self._clusters is None:
            self._sums[coordinates[:, None], coordinates] += scores.T @ scores
        else:
            self._sums.index_put_((self._clusters[rows, None], coordinates), scores, True)

    def total(self) -> Tensor:
        if self._clusters is None:
            return self._sums
        return self._sums.T @ self._sums * len(self._sums) / (len(self._sums) - 1)


def information_seconds(model: NormalFactorModel, values: Tensor, is_sandwich: bool) -> float:
    """Estimate the seconds that `Information.measure` takes, by counting operations."""
    rule, size, n_rows = model.rule(model.order), model.n_free_parameters(), len(values)
    if rule.is_exact and not (is_sandwich or model.covariates):  # complete rows become moments
        n_rows = int(values.isnan().any(1).sum()) + 2 * len(model.groups) * model.n_columns
    seconds = min(louis_seconds(model, _rule_for_louis(model, rule, n_rows), n_rows))
    return seconds + 2e-8 * size**2 + 1e-10 * size**3 / len(model.groups)


def _gradient(objective: NormalObjective, batch: NormalBatch, at: Tensor | None = None) -> Tensor:
    point = objective.coordinates.current_point() if at is None else at
    return objective.losses_and_gradient(point[None], batch)[1][0]


def hessian_times(
    objective: NormalObjective, batch: NormalBatch, group: int, directions: Tensor
) -> Tensor:
    """Multiply H by (size, directions), by central differences of the gradient that the fit used.

    In a direction of weak curvature Louis's identity subtracts two nearly equal terms, so there
    this is the more precise. Unless ``group`` is 0, the directions must move only that group.
    """
    batch = replace(batch, chunks=[x for x in batch.chunks if group in (0, x.group)])
    changes = [
        _gradient(objective, batch, step) - _gradient(objective, batch, -step)
        for step in tracked(_DIFFERENCE * directions.T)
    ]
    return torch.stack(changes, 1) / (2 * _DIFFERENCE)


def _rule_for_louis(model: NormalFactorModel, rule: Rule, n_rows: int) -> Rule:
    is_noisy = rule.is_sampled and n_rows * len(rule) < _MIN_SAMPLED_POINTS
    return model.rule(model.order + 1) if is_noisy else rule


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
    return replace(batch, chunks=chunks)
