"""The information matrix and the sandwich, in the objective's coordinates.

Those are preconditioned, so one step suits every parameter, and one threshold finds the directions
that the data leave open. Off a lattice the Hessian is from differences of the exact gradient.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.models.normal_factor.cells import Cells
from mixfa.models.normal_factor.louis import lattice_derivatives
from mixfa.models.normal_factor.model import NormalFactorModel
from mixfa.models.normal_factor.moments import joint_moments
from mixfa.models.normal_factor.objective import Chunk, NormalBatch, NormalObjective
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices

_DIFFERENCE = 1e-4
_MIN_CURVATURE = 1e-4  # the share of the information that is left when the factors are unknown


@dataclass(frozen=True)
class Information:
    """Of the mean penalised loss at the point 0, in the directions that it determines."""

    inverse_root: Tensor  # (size, directions): R with R Rᵀ = H⁻¹
    flat: Tensor  # (size, directions): those that the data leave open, beyond the known ones
    distance: float  # N gᵀH⁻¹g: the squared distance to the optimum, in standard errors
    # (directions, directions): Rᵀ J R for the gradient's covariance J, unless that is H / N
    gradient_covariance: Tensor | None
    n_rows: float
    kind: str  # for people to read

    @classmethod
    def measure(
        cls, objective: NormalObjective, values: Tensor, weights: Tensor, is_sandwich: bool
    ) -> "Information":
        """``weights`` add up to the sample size. A sandwich takes the rows as independent draws."""
        null, n_rows, outer = objective.coordinates.null, float(weights.sum()), None
        kind = "the sandwich estimator" if is_sandwich else "the observed information"
        if objective.rule.is_shared:
            batch = (objective.prepare_rows if is_sandwich else objective.prepare)(values, weights)
            gradient, hessian, outer = lattice_derivatives(objective, batch)
        else:
            batch = objective.prepare(values, weights)
            gradient = objective.losses_and_gradient(null.new_zeros(1, len(null)), batch)[1][0]
            if objective.rule.is_exact and not is_sandwich and not values.isnan().any():
                batch, kind = _expected_batch(objective, batch), "the expected information"
            hessian = _hessian(objective, batch)
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2 - 1e3 * null @ null.T)
        is_kept = curvatures > _MIN_CURVATURE
        root, middle = axes[:, is_kept] * curvatures[is_kept].rsqrt(), None
        if is_sandwich and outer is not None:
            middle = root.T @ outer @ root
        elif is_sandwich:
            middle = _gradient_covariance(objective, values, weights, root)
        # They get the standard error that the least curvature would give.
        flat = axes[:, ~is_kept][:, null.shape[1] :] / math.sqrt(_MIN_CURVATURE * n_rows)
        distance = n_rows * float((gradient @ root).square().sum())
        return cls(root, flat, distance, middle, n_rows, kind)

    @property
    def n_flat(self) -> int:
        return self.flat.shape[1]

    def covariance_root(self) -> Tensor:
        """C with C Cᵀ the estimate's covariance: H⁻¹ / N, or the sandwich H⁻¹ J H⁻¹."""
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
    """Roughly, what `Information.measure` takes."""
    rule, size, n_rows = model.rule(model.level), model.n_free_parameters(), len(values)
    if rule.is_shared:  # a row's posterior covers about an eighth of the lattice
        seconds = 2e-11 * n_rows * (len(rule) / 8 + 10) * (size / len(model.groups)) ** 2
    else:
        evaluated = int(values.isnan().any(1).sum()) if rule.is_exact else n_rows
        seconds = size * model.seconds(rule, evaluated + is_sandwich * n_rows // 2)
    return seconds + 5e-10 * size**3


def _hessian(objective: NormalObjective, batch: NormalBatch) -> Tensor:
    origin = objective.coordinates.current_point()
    steps = _DIFFERENCE * torch.eye(len(origin)).to(origin)
    steps[-1] = 0.0  # the last coordinate has no effect, so its turn goes to the point itself
    gradients = torch.cat([objective.losses_and_gradient(step[None], batch)[1] for step in steps])
    return (gradients - gradients[-1]) / _DIFFERENCE


@torch.no_grad()
def _expected_batch(objective: NormalObjective, batch: NormalBatch) -> NormalBatch:
    """Complete Gaussian rows that have the model's own moments.

    Their Hessian is the expected information, which is customary for such tables. With gaps it
    would hold only if they were completely at random (Kenward and Molenberghs, 1998).
    """
    chunks = []
    for number, group in enumerate(objective.coordinates.model.groups):
        size, (mean, covariance) = len(group.raw_loadings), joint_moments(group)
        cells = Cells.with_moments(mean[:size], covariance[:size, :size])
        share = sum(float(chunk.weights.sum()) for chunk in batch.chunks if chunk.group == number)
        chunks.append(
            Chunk(number, cells, mean.new_full((2 * size,), share / 2 / size), None, True)
        )
    return NormalBatch(chunks, batch.rule)


def _gradient_covariance(
    objective: NormalObjective, values: Tensor, weights: Tensor, directions: Tensor
) -> Tensor:
    """Σ_i (w_i / Σw)² s_i s_iᵀ, for the rows' scores s along each of ``directions``."""
    total, shares = (
        directions.new_zeros(directions.shape[1], directions.shape[1]),
        weights / weights.sum(),
    )
    for rows in row_slices(len(values), len(total), LARGE_CHUNK_ELEMENTS):
        for chunk in objective.prepare_rows(values[rows], weights[rows]).chunks:
            base = objective.row_log_likelihoods(torch.zeros_like(directions[:, 0]), chunk)
            moved = [objective.row_log_likelihoods(_DIFFERENCE * d, chunk) for d in directions.T]
            scores = (torch.stack(moved) - base) * shares[rows][chunk.rows] / _DIFFERENCE
            total += scores @ scores.T
    return total
