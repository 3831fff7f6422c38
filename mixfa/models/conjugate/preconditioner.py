"""A linear change of the optimiser's coordinates, for tables with many discrete columns.

Were the discrete entries Gaussian, with covariance Σ, the information about their loadings G would
be about Σ ⊗ C, where C is the covariance of the factors. Both have eigenvalues that grow with the
number of columns, while those of the logits stay near one. So L-BFGS moves U, where

    G = Σ^(-1/2) U C^(-1/2),

and Σ is taken to be the entries' variances plus the leading components of their correlations.
The continuous columns' loadings need only the second factor.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.conjugate.model import FactorModel
from mixfa.models.conjugate.objective import FactorBatch, FactorObjective
from mixfa.models.conjugate.starts import Spectrum
from mixfa.models.objective import Objective

_DAMPING = 0.01  # is added to each variance, since the penalty informs even on the rarest level


class Preconditioned(Objective[FactorBatch]):
    """The loss of ``objective``, as a function of points that hold U in place of the directions."""

    pilot_evaluations = FactorObjective.pilot_evaluations

    deviations: Tensor  # (entries, 1)
    axes: Tensor  # (entries, factors), orthonormal and zero for continuous columns
    scales: Tensor  # (factors,), the diagonal of C^(-1/2)

    def __init__(self, objective: FactorObjective, spectrum: Spectrum) -> None:
        super().__init__()
        self.objective, self.gradient_noise = objective, objective.gradient_noise
        count, rank = self.model.layout.n_continuous, self.model.n_components
        axes, variances = spectrum.prior_axes(self.model.layout, rank)
        deviations = (spectrum.variances[count:, None] + _DAMPING).sqrt()
        tables = {
            "deviations": pad(deviations, (0, 0, count, 0), value=1.0),
            "axes": axes,
            "scales": variances.rsqrt(),
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    @property
    def model(self) -> FactorModel:
        return self.objective.model

    def _whitened(self, matrix: Tensor, power: int) -> Tensor:
        """Apply a symmetric map to (..., entries, factors), or with a power of −1 its inverse."""
        scales = self.scales**power
        return (matrix + (self.axes * (scales - 1)) @ (self.axes.T @ matrix)) * scales

    def _with_directions(self, points: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        directions = points[..., : self.axes.numel()].unflatten(-1, self.axes.shape)
        return torch.cat([change(directions).flatten(-2), points[..., self.axes.numel() :]], -1)

    def to_coordinates(self, points: Tensor) -> Tensor:
        """Convert this objective's points to those of the one that it wraps."""
        return self._with_directions(points, lambda u: self._whitened(u, 1) / self.deviations)

    def from_coordinates(self, points: Tensor) -> Tensor:
        return self._with_directions(points, lambda g: self._whitened(g * self.deviations, -1))

    def prepare(self, values: Tensor, sample_weight: Tensor) -> FactorBatch:
        return self.objective.prepare(values, sample_weight)

    def forward(self, points: Tensor, batch: FactorBatch) -> Iterator[Tensor]:
        return self.objective(self.to_coordinates(points), batch)

    def losses_and_gradient(
        self,
        points: Tensor,
        batch: FactorBatch,
        backward: Callable[[Tensor], None] = Tensor.backward,
    ) -> tuple[Tensor, Tensor]:
        """The chain rule is applied once, as the terms of `forward` would share its graph."""
        coordinates = self.to_coordinates(points.detach())
        losses, gradient = self.objective.losses_and_gradient(coordinates, batch, backward)
        return losses, self._with_directions(
            gradient, lambda g: self._whitened(g / self.deviations, 1)
        )

    def loss_noise(self, batch: FactorBatch) -> float:
        return self.objective.loss_noise(batch)

    def unlogged_penalty(self, points: Tensor) -> Tensor:
        return self.objective.unlogged_penalty(self.to_coordinates(points))

    def store(self, point: Tensor) -> None:
        self.objective.store(self.to_coordinates(point))

    def neighbours(self, point: Tensor) -> Tensor:
        return self.from_coordinates(self.objective.neighbours(self.to_coordinates(point)))
