"""Integrating one group's factors out: on a shared lattice, in closed form, or row by row."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mixfa.heads.precision import may_inspect
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import (
    N_ROTATIONS,
    Rule,
    adaptive_rule,
    axis_rule,
    gauss_hermite,
    nested_rules,
    rotations,
)
from mixfa.models.classical.terms import Density, Expansion, Term, cell_log_probabilities, terms_of
from mixfa.models.integration.laplace import Laplace, Search, find_modes, newton_step
from mixfa.models.integration.sample import WeightedSample
from mixfa_kernels.quadrature import log_marginal

if TYPE_CHECKING:
    from mixfa.models.classical.fused.quadrature import FusedQuadrature

# The slack is needed because some terms' derivatives are smoothed. The step after the last one
# leaves an error of about the tolerance.
_SEARCH = Search(tolerance=1e-6, max_evaluations=100, slack=1e-2)
_DIFFERENCE = 1e-4


class Integrand:
    """f(u) = log p(a row's cells | u) − ½‖u‖², for each row and its whitened factors u."""

    def __init__(self, group: GroupModel, cells: Cells) -> None:
        self._group, self._cells, self._density = group, cells, Density.of(group, cells)
        self.quadratic = self._density.quadratic
        self.is_gaussian = not (len(cells.intervals.row) or group.numeric or group.discrete)

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self._group, self._cells, self._density)

    def expand(self, point: Tensor) -> Expansion:
        """Compute f, its gradient and its curvature at one point for each row, (rows, factors)."""
        total = self.quadratic.expand(point)
        for term in self.terms:
            total = Expansion(*(a + b for a, b in zip(total, term.expand(point), strict=True)))
        return total

    def laplace(self) -> Laplace:
        """Approximate each row's posterior, in a way that is differentiable in the parameters.

        The search starts from the posterior given the Gaussian cells, which is exact if there are
        no others. The nodes depend on the parameters, so the gradient has to pass through them.
        One more Newton step from the mode does not move it, but has the mode's implicit derivative.
        The gradient is then that of the approximation itself, however coarse it is, which a line
        search needs.
        """
        rank = self.quadratic.linear.shape[1]
        if not torch.is_grad_enabled() and (fused := self._fused(axis_rule(rank))):
            return fused.sample().laplace
        gaussian = Laplace.of_quadratic(self.quadratic.linear, self.quadratic.precision)
        if not self.terms:  # they are made here, as the search would make them without gradients
            return gaussian
        modes = find_modes(lambda _, point: self.expand(point), gaussian.centre, _SEARCH)[0]
        _, gradient, curvature = self.expand(modes)
        centre = modes + newton_step(modes, gradient, curvature.detach())
        return Laplace.of(centre, self.expand(centre).curvature)

    def _placed(self, rule: Rule) -> tuple[Rule, Tensor | None]:
        """Give the rule the integral's rank, and choose each row's rotation of it."""
        like = self.quadratic.linear
        if (rank := like.shape[1]) != rule.nodes.shape[1]:
            rule = adaptive_rule(rank, rule.order)  # a `RowPrior`'s rank depends on the rows' gaps
        if not rule.is_sampled:
            return rule, None
        chosen = self._cells.fingerprints(self._group, N_ROTATIONS)
        return rule, torch.as_tensor(rotations(rank)).to(like)[chosen]

    def _fused(self, rule: Rule) -> "FusedQuadrature | None":
        """Prepare the compiled loops, if they can take these rows."""
        like, group = self.quadratic.linear, self._group
        if self.is_gaussian or not (group.can_fuse and may_inspect(like) and len(like)):
            return None
        from mixfa.models.classical.fused.quadrature import (
            FusedQuadrature,
        )  # numba is slow to import

        return FusedQuadrature(group, self._cells, self._density, *self._placed(rule))

    def _is_nested(self, rule: Rule) -> bool:
        return 0 < len(rule.specific) < self.quadratic.linear.shape[1]

    def sample(self, rule: Rule) -> WeightedSample:
        """Place the rule's nodes on each row's posterior, and weigh them."""
        if not torch.is_grad_enabled() and (fused := self._fused(rule)):
            return fused.sample()
        rule, rotation = self._placed(rule)
        laplace = replace(self.laplace(), rotation=rotation)
        nodes, log_weights = rule.tensors(laplace.centre)
        total = self.quadratic.at_nodes(laplace.centre, laplace.scale, nodes)
        for term in self.terms:
            total = total + term.at_nodes(laplace.centre, laplace.scale, nodes)
        return WeightedSample.of(self._cells.values, laplace, nodes, log_weights, total)

    def total_log_marginal(self, rule: Rule, weights: Tensor) -> Tensor:
        """Compute ``weights @ log_marginal``. The compiled loops find its gradient as they go."""
        if torch.is_grad_enabled() and not self._is_nested(rule) and (fused := self._fused(rule)):
            return fused.total(weights)
        return weights @ self.log_marginal(rule)

    def log_marginal(self, rule: Rule) -> Tensor:
        """Compute log p(each row's observed cells), in closed form if they are all Gaussian."""
        if not self.is_gaussian:
            if self._is_nested(rule):
                return self._nested(rule)
            fused = None if torch.is_grad_enabled() else self._fused(rule)
            return fused.log_marginal() if fused else self.sample(rule).log_total
        laplace = self.laplace()
        peak = self.quadratic.constant + 0.5 * (self.quadratic.linear * laplace.centre).sum(1)
        return peak + laplace.log_volume

    def _nested(self, rule: Rule) -> Tensor:
        """Integrate ∫ p(g) Π_k [∫ p(s_k) p(cells of k | g, s_k) ds_k] dg.

        The specific factors s_k are independent given the general ones g, in the Laplace
        approximation too. So one pass moves all of them to the same node of a rule for one factor.
        See Gibbons and Hedeker (1992), Psychometrika 57.
        """
        laplace, cells = self.laplace(), self._cells
        rank, count = laplace.centre.shape[1], len(rule.specific)
        factors = list(range(rank)) if cells.for_prior is None else cells.for_prior.pivots
        own = [factors.index(x.factor) for x in rule.specific]
        order = [*(axis for axis in range(rank) if axis not in own), *own]
        (general, outer), (single, inner) = (
            x.tensors(laplace.centre) for x in nested_rules(rank - count, rule.order)
        )
        parts = general.repeat_interleave(len(single), 0), single.repeat(len(general), count)
        nodes, scale = torch.cat(parts, 1), laplace.scale[:, order]
        root = torch.linalg.cholesky_ex(scale @ scale.mT).L
        points = laplace.centre[:, order, None] + root @ nodes.T
        of_axes = (
            0.5 * (nodes.T.square() - points.square()) + root.diagonal(0, 1, 2).log()[..., None]
        )
        scale = root[:, sorted(range(rank), key=order.__getitem__)]
        of_cells = cell_log_probabilities(self._group, cells, laplace.centre, scale, nodes)

        # Block 0 has all that depends on no specific factor.
        blocks = torch.zeros(len(of_cells) + rank, dtype=torch.int64, device=nodes.device)
        for number, factor in enumerate(rule.specific, 1):
            blocks[[*factor.places, number - count - 1]] = number
        logs = torch.cat([of_cells, of_axes.transpose(0, 1)])
        sums = logs.new_zeros(1 + count, *logs.shape[1:]).index_add(0, blocks, logs)
        given_general = (sums.unflatten(2, (len(general), -1)) + inner).logsumexp(3).sum(0)
        return (given_general + outer).logsumexp(1)


def shared_table(group: GroupModel, rule: Rule) -> Tensor:
    """Tabulate log p(level | node) for a lattice, of shape (levels + 1, nodes).

    The last line holds the log-weights of the nodes themselves.
    """
    slopes, offset = group.whitened()
    nodes, log_weights = rule.tensors(slopes)
    table = group.level_log_probabilities(torch.addmm(offset, nodes, slopes.T), group.discrete)
    return torch.cat([table.T, log_weights[None]])


def log_likelihoods(group: GroupModel, cells: Cells, rule: Rule) -> Tensor:
    """log p(each row's observed cells), in the data's units."""
    if rule.is_shared:
        return log_marginal(cells.slots, shared_table(group, rule))
    if not group.ordered:  # a structural model of real columns, all of which are in its prior
        return group.path_prior.given(cells.for_prior).log_density
    return Integrand(group, cells).log_marginal(rule)


def total_log_likelihood(group: GroupModel, cells: Cells, weights: Tensor, rule: Rule) -> Tensor:
    """``weights @ log_likelihoods``, which may get its gradient in the same pass."""
    if rule.is_shared or not group.ordered:
        return weights @ log_likelihoods(group, cells, rule)
    return Integrand(group, cells).total_log_marginal(rule, weights)


@torch.no_grad()
def narrowest_posterior(group: GroupModel, density: float = 1.0) -> float:
    """Estimate the smallest posterior standard deviation of a row with this share of its levels.

    It is 1 / √(1 + I), where I is the largest eigenvalue of the test information at a few points.
    A single steep column may be at its steepest between those points, so its slope counts as well.
    """
    slopes, offset = group.whitened()
    rank = slopes.shape[1]
    points = gauss_hermite(rank, 9 if rank == 1 else 5).tensors(slopes)[0] * 0.6
    steps = torch.eye(rank + 1, rank).to(slopes) * _DIFFERENCE
    predictor = (points + steps[:, None]).flatten(0, 1) @ slopes.T + offset
    logs = group.level_log_probabilities(predictor, group.discrete).unflatten(0, (rank + 1, -1))
    scores = ((logs[:-1] - logs[-1]) * (0.5 * logs[-1]).exp() / _DIFFERENCE).transpose(0, 1)
    information = (density * scores @ scores.mT).nan_to_num(0.0, 1e30, -1e30)
    steepest = (slopes.square().sum(1) / group.noise_variances()).max() * 1.5
    return float((1 + torch.linalg.eigvalsh(information).max().maximum(steepest)).rsqrt())
