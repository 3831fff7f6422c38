"""Integrating one group's factors out: on a shared lattice, in closed form, or row by row."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.classical.cells import Cells
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import N_ROTATIONS, Rule, gauss_hermite, rotations
from mixfa.models.classical.terms import Expansion, terms_of
from mixfa_kernels.quadrature import log_marginal, total_log_marginal

_MAX_NEWTON_STEPS = 100
_DECREMENT = 1e-6  # gᵀH⁻¹g; the step that follows leaves an error of about this size
_SLACK = 1e-2  # a step that loses less than this is kept, since some derivatives are smoothed
_DIFFERENCE = 1e-4


class Laplace(NamedTuple):
    """Each row's normal approximation, u = centre + scale · N(0, I)."""

    centre: Tensor  # (rows, factors)
    scale: Tensor  # (rows, factors, factors)
    log_volume: Tensor  # (rows,): log |det scale|

    @classmethod
    def of(cls, centre: Tensor, triangular: Tensor) -> "Laplace":
        return cls(centre, triangular, triangular.diagonal(0, 1, 2).log().sum(1))


def _inverse_root(curvature: Tensor) -> Tensor:
    """The upper triangular S with S Sᵀ = curvature⁻¹."""
    if curvature.shape[1] == 1:
        return curvature.rsqrt()
    identity = torch.eye(curvature.shape[1], dtype=curvature.dtype, device=curvature.device)
    root = torch.linalg.cholesky_ex(curvature).L
    return torch.linalg.solve_triangular(root.mT, identity, upper=True)


def _solve(scale: Tensor, gradient: Tensor) -> Tensor:
    """S Sᵀ gradient, which is Newton's step."""
    return (scale * (scale * gradient[:, :, None]).sum(1, keepdim=True)).sum(2)


class Integrand:
    """f(u) = log p(a row's cells | u) − ½|u|², for each row."""

    def __init__(self, group: GroupModel, cells: Cells) -> None:
        self.quadratic, self.terms = terms_of(group, cells)
        self._group, self._cells = group, cells

    def expand(self, point: Tensor) -> Expansion:
        total = self.quadratic.expand(point)
        for term in self.terms:
            total = Expansion(*(a + b for a, b in zip(total, term.expand(point), strict=True)))
        return total

    def _gaussian_posterior(self) -> Laplace:
        scale = _inverse_root(self.quadratic.precision)
        return Laplace.of(_solve(scale, self.quadratic.linear), scale)

    @torch.no_grad()
    def _modes(self) -> Tensor:
        """By Newton's method from the Gaussian cells' mode, quartering any step that lowers f."""
        point = self._gaussian_posterior().centre
        step, best = torch.zeros_like(point), torch.full_like(point[:, 0], -torch.inf)
        decrement = torch.zeros_like(best)
        for _ in range(_MAX_NEWTON_STEPS):
            value, gradient, curvature = self.expand(point + step)
            newton = _solve(_inverse_root(curvature), gradient)
            is_kept = value >= best - _SLACK
            point = torch.where(is_kept[:, None], point + step, point)
            step = torch.where(is_kept[:, None], newton, step / 4)
            decrement = torch.where(is_kept, (gradient * newton).sum(1), decrement / 16)
            best = torch.where(is_kept, value, best)
            if not (decrement > _DECREMENT).any():
                break
        return point + step

    def laplace(self) -> Laplace:
        """The nodes follow the weights, so the gradient has to pass through them.

        One more Newton step from the mode does not move it, but has its implicit derivative. The
        gradient is then that of the approximation itself, however coarse, as a line search needs.
        """
        if not self.terms:
            return self._gaussian_posterior()
        modes = self._modes()
        _, gradient, curvature = self.expand(modes)
        centre = modes + _solve(_inverse_root(curvature.detach()), gradient)
        return Laplace.of(centre, _inverse_root(self.expand(centre).curvature))

    def placed(self, rule: Rule) -> Laplace:
        """The map from the rule's nodes to each row's points."""
        laplace = self.laplace()
        if not rule.is_sampled:
            return laplace
        turns = laplace.scale.new_tensor(rotations(self._group.n_components))
        own = turns[self._cells.fingerprints(self._group, N_ROTATIONS)]
        return laplace._replace(scale=laplace.scale @ own)

    def log_weights(self, laplace: Laplace, rule: Rule) -> Tensor:
        """Of shape (rows, nodes). Their exponentials add up to the marginal likelihood."""
        nodes, log_weights = rule.tensors(laplace.centre)
        total = self.quadratic.at_nodes(laplace.centre, laplace.scale, nodes)
        for term in self.terms:
            total = total + term.at_nodes(laplace.centre, laplace.scale, nodes)
        return total + laplace.log_volume[:, None] + (log_weights + 0.5 * nodes.square().sum(1))

    def log_marginal(self, rule: Rule) -> Tensor:
        laplace = self.placed(rule)
        if self.terms:
            return self.log_weights(laplace, rule).logsumexp(1)
        peak = self.quadratic.constant + 0.5 * (self.quadratic.linear * laplace.centre).sum(1)
        return peak + laplace.log_volume


def shared_table(group: GroupModel, rule: Rule) -> Tensor:
    """log p(level | node), and then a line for the nodes' own weights."""
    slopes, offset = group.whitened()
    nodes, log_weights = rule.tensors(slopes)
    table = group.level_log_probabilities(torch.addmm(offset, nodes, slopes.T), group.discrete)
    return torch.cat([table.T, log_weights[None]])


def log_likelihoods(group: GroupModel, cells: Cells, rule: Rule) -> Tensor:
    """log p(each row's observed cells), in the data's units."""
    if rule.is_shared:
        return log_marginal(cells.slots, shared_table(group, rule))
    return Integrand(group, cells).log_marginal(rule)


def total_log_likelihood(group: GroupModel, cells: Cells, weights: Tensor, rule: Rule) -> Tensor:
    """``weights @ log_likelihoods``, which on a lattice gets its gradient in the same pass."""
    if rule.is_shared:
        return total_log_marginal(cells.slots, shared_table(group, rule), weights)[0]
    return weights @ log_likelihoods(group, cells, rule)


@torch.no_grad()
def narrowest_posterior(group: GroupModel) -> float:
    """The least deviation of a complete row of levels, from the test information at some points.

    A single steep column may be at its steepest between them, so its slope counts as well.
    """
    slopes, offset = group.whitened()
    rank = slopes.shape[1]
    points = gauss_hermite(rank, 9 if rank == 1 else 5).tensors(slopes)[0] * 0.6
    steps = torch.eye(rank + 1, rank).to(slopes) * _DIFFERENCE
    predictor = (points + steps[:, None]).flatten(0, 1) @ slopes.T + offset
    logs = group.level_log_probabilities(predictor, group.discrete).unflatten(0, (rank + 1, -1))
    scores = ((logs[:-1] - logs[-1]) * (0.5 * logs[-1]).exp() / _DIFFERENCE).transpose(0, 1)
    information = (scores @ scores.mT).nan_to_num(0.0, 1e30, -1e30)
    steepest = (slopes.square().sum(1) / group.noise_variances()).max() * 1.5
    return float((1 + torch.linalg.eigvalsh(information).max().maximum(steepest)).rsqrt())
