"""Coordinates for a structural model, which keep its equalities and allow for all correlations.

The classical model's preconditioner has a block for each column. That is not enough here, since a
latent variable whose unit is set by one loading ties its variance to all of its other loadings.
"""

import torch
from torch import Tensor

from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.free import NOTHING_FROZEN, Frozen
from mixfa.models.classical.louis import louis_hessian
from mixfa.models.classical.objective import NormalObjective
from mixfa.models.classical.preconditioner import Preconditioner
from mixfa.models.classical.rules import PILOT_ORDER
from mixfa.models.factor.paths import expected_information, selection_of
from mixfa.models.structural.estimates import Reported
from mixfa.models.structural.linear import LinearModel
from mixfa.models.structural.model import StructuralModel

_MAX_ROWS = 600  # on which the curvature is measured, in each group
_MIN_CURVATURE = 0.02  # relative to the blocks of the classical model


class PathCoordinates(Coordinates):
    """The classical model's coordinates, in which no direction breaks an equality."""

    model: StructuralModel

    def _null_directions(self) -> Tensor:
        last, matrix = super()._null_directions(), self.model.equalities()[0]
        if not len(matrix):
            return last
        moves = Reported(self.model).derivatives()[..., None] * self.jacobian(projected=False)
        by_number = moves.new_zeros(self.size, self.size).index_put_((self.source,), moves)
        normals = torch.nn.functional.normalize(matrix @ by_number[:-1], dim=1)
        rank = int(torch.linalg.matrix_rank(normals))
        return torch.cat([last, torch.linalg.svd(normals).Vh[:rank].T], 1)


class WhitenedCoordinates(PathCoordinates):
    """Coordinates in which the loss's curvature at the origin is about the identity."""

    def __init__(
        self,
        model: StructuralModel,
        values: Tensor,
        weights: Tensor,
        frozen: Frozen = NOTHING_FROZEN,
    ) -> None:
        self._information = (_measured if model.has_heads else _expected)(model, values, weights)
        super().__init__(model, values, weights, frozen)

    def _preconditioner(self, origin: Tensor, values: Tensor, weights: Tensor) -> Preconditioner:
        information, count = self._information, self.free.count
        damped = information + (1e-8 * information.diagonal() + 1e-12).diag()
        root, failure = torch.linalg.cholesky_ex(damped)
        if failure:
            root = damped.diagonal().nan_to_num(1.0).abs().sqrt().diag()
        block = torch.linalg.solve_triangular(root.mT, torch.eye(count).to(root), upper=True)
        return Preconditioner(torch.arange(count)[None], block[None], root.new_zeros(count + 1))


@torch.no_grad()
def _expected(model: StructuralModel, values: Tensor, weights: Tensor) -> Tensor:
    """Compute a complete row's expected information in working units, for real columns."""
    linear, count = LinearModel.of(model), model.free_parameters().count
    moments = linear.moments(torch.stack([group.prior.all_values() for group in model.groups]))
    precision = torch.linalg.inv_ex(moments.among(linear.observed).covariance).inverse
    each = expected_information(moments.tangents(linear.paths, linear.observed), precision)
    moves = Reported(model).gain[:, linear.position, None] * selection_of(linear.source, count)
    return torch.tensordot(model.group_shares, moves.mT @ each @ moves, 1)


@torch.no_grad()
def _measured(model: StructuralModel, values: Tensor, weights: Tensor) -> Tensor:
    """Measure the Hessian in working units on some rows, and make it positive definite."""
    generator, labels = torch.Generator().manual_seed(0), model.group_of(values)
    order, chosen = torch.randperm(len(values), generator=generator), []
    weights = weights.clone()
    for number in range(len(model.groups)):
        members = order[labels[order] == number]
        chosen.append(members[:_MAX_ROWS])
        weights[chosen[-1]] *= weights[members].sum() / weights[chosen[-1]].sum()
    values, weights = values[torch.cat(chosen)], weights[torch.cat(chosen)]
    coordinates = Coordinates(model, values, weights)
    objective = NormalObjective(coordinates, model.rule(PILOT_ORDER))
    hessian = louis_hessian(objective, objective.prepare(values, weights))[:-1, :-1]
    curvatures, axes = torch.linalg.eigh((hessian + hessian.T).nan_to_num() / 2)
    by_number = hessian.new_zeros(coordinates.size, coordinates.size)
    by_number.index_put_((coordinates.source,), coordinates.jacobian())
    to_axes = torch.linalg.solve(by_number[:-1, :-1], axes.T, left=False)
    return to_axes.T * curvatures.abs().clamp_min(_MIN_CURVATURE) @ to_axes
