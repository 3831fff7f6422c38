"""Each row's score for any path, covariance or intercept, whether or not the model has it.

Add each entry of the predictor to the path model as a variable with no disturbance. A row's
likelihood p then depends on the paths only through the variables' mean μ and covariance Σ, and by
Price's (1958) theorem ∂p/∂Σ = ½ ∂²p/∂μ∂μᵀ. So every score follows from

    g = ∇p / p  and  B = ∇²p / p,

the derivatives in μ. They need only the posterior moments of each cell's first two derivatives in
its predictor. That holds even for the covariance of two discrete columns' residuals at zero, which
anywhere else would add a dimension to the integral.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from mixfa.models.classical.cells import Cells
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import DIFFERENCE, Differences, by_label
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import Integrand
from mixfa.models.classical.rules import adaptive_rule
from mixfa.models.classical.table import OF_PATHS, Kind
from mixfa.models.classical.terms import cell_log_probabilities
from mixfa.models.classical.units import reported_units
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.paths import COVARIANCE, INTERCEPT, PATH, PathMoments, Paths
from mixfa.models.structural.estimates import Reported
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.prior import Observed

_STEP = 1e-4  # in the predictor


def _predictor_moments(
    log_prob: Callable[..., Tensor], layout: Layout, posterior: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute E s and Cov s + E ∇s over the nodes, for the cells' scores s in the predictor.

    ``log_prob(shift=...)`` has shape (places, rows, nodes), and ``posterior`` (rows, nodes). A step
    moves the same entry of every column at once.
    """
    place, within = layout.entry_place, torch.arange(len(layout.entry_place)) - layout.first_entry()
    steps = _STEP * one_hot(within).T.to(posterior)
    base = log_prob()

    def change(step: Tensor) -> Tensor:
        return (log_prob(shift=step) - base).nan_to_num_(0.0, 0.0, 0.0)

    def mean(differences: Tensor) -> Tensor:
        return (differences * posterior).sum(2).T / _STEP**2

    above, below = (torch.stack([change(sign * step) for step in steps]) for sign in (1, -1))
    second = base.new_zeros(len(posterior), len(base), len(steps), len(steps))
    for a in range(len(steps)):
        second[..., a, a] = mean(above[a] + below[a])
    for a, b in combinations(range(len(steps)), 2):
        both = change(steps[a] + steps[b]) - above[a] - above[b]
        second[..., a, b] = second[..., b, a] = mean(both)
    second = second[:, place[:, None], within[:, None], within] * (place[:, None] == place)
    scores = (above - below)[within, place].transpose(0, 1) / (2 * _STEP)
    weighted = scores * posterior[:, None]
    first = weighted.sum(2)
    return first, weighted @ scores.mT - first[:, :, None] * first[:, None] + second


class RowScores:
    """The scores of one group's rows, in reported units.

    Parameters
    ----------
    model : StructuralModel
    coordinates : Coordinates
        Those of the ``model``.
    number : int
        The group's.
    added : Paths
        Further parameters, which are zero. Among their variables, the entries of the predictor
        follow those of the path model.
    """

    def __init__(
        self, model: StructuralModel, coordinates: Coordinates, number: int, added: Paths
    ) -> None:
        self.group, self.rule, table = (
            model.groups[number],
            adaptive_rule(model.rank, model.order),
            model.table,
        )
        self.call, self.origin = partial(coordinates.call, number), coordinates.origin[number]
        self.derivatives = Reported(model).derivatives()[number]
        prior, slopes, size = self.group.prior, self.group.slopes(), len(model.variables)
        self.gains = slopes.new_ones(len(slopes))  # the reported unit of each entry's predictor
        if slopes.numel():
            gains = reported_units(model.groups[0], table)[1]
            self.gains = table.unflatten(gains)["raw_loadings"][:, 0]
        self.entries = size + torch.arange(len(slopes))
        self.plain = torch.arange(model.variables.n_hidden, size)

        paths, disturbances, intercepts = prior.matrices()
        paths, disturbances = (pad(x, (0, len(slopes)) * 2) for x in (paths, disturbances))
        paths[size:, prior.parents] = slopes * self.gains[:, None]
        self.moments = PathMoments.of(paths, disturbances, pad(intercepts, (0, len(slopes))))
        lhs, rhs = torch.cartesian_prod(self.entries, prior.parents).T
        of_slopes = torch.stack([torch.full_like(lhs, PATH), lhs, rhs])
        self.paths = Paths(*torch.cat([of_slopes, torch.stack(prior.paths), torch.stack(added)], 1))
        self.n_slopes, self.n_paths = slopes.numel(), slopes.numel() + len(prior.values)

        # The variances of the residuals' variables follow from the covariances.
        self.residuals = slice(model.variables.n_latent, model.variables.n_hidden)
        self.of_variances = slopes.new_zeros(0, len(prior.values))
        if model.variables.residuals:
            self.of_variances = torch.autograd.functional.jacobian(
                lambda x: prior.matrices(x)[1].diagonal()[self.residuals], prior.all_values()
            )[:, : len(prior.values)]

        of_heads = ~table.of_kind(Kind.SLOPE, *OF_PATHS) & ~table.is_reference
        owned, common = (
            (of_heads & x).nonzero()[:, 0] for x in (table.column >= 0, table.column < 0)
        )
        count = len(table.kind)
        owned = by_label(table.column[owned], owned, model.n_columns, count, count)
        self.differences = Differences(owned, common, count)
        self.row_size = max(len(self.rule) * len(slopes), len(paths) ** 2)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the scores of the table's parameters and of the added ones, as (rows, ...)."""
        cells = Cells.prepare(self.group, values)
        sample = Integrand(self.group, cells).sample(self.rule)
        at, posterior = (
            (sample.laplace.centre, sample.laplace.scale, sample.nodes),
            sample.weights(),
        )
        layout = self.group.layout

        def log_prob(group: GroupModel, shift: Tensor | float = 0.0) -> Tensor:
            return cell_log_probabilities(group, cells, *at, shift)[: len(layout.columns)]

        in_predictor = _predictor_moments(partial(log_prob, self.group), layout, posterior)
        gradient, hessian = self._in_mean(values, *in_predictor)
        effects, mean, covariance = self.moments
        observed = torch.cat([self.entries, self.plain])
        effects, (matrix, lhs, rhs) = effects[observed], self.paths
        first, left = gradient @ effects, effects.T @ hessian
        of_covariances = left @ effects
        of_covariances.diagonal(0, 1, 2).mul_(0.5)
        of_paths = left @ covariance[observed] + first[:, :, None] * mean
        scores = torch.where(
            matrix == COVARIANCE, of_covariances[:, lhs, rhs], of_paths[:, lhs, rhs]
        )
        scores = torch.where(matrix == INTERCEPT, first[:, lhs], scores)

        of_table = self._of_heads(log_prob, posterior)
        of_table[:, : self.n_paths] = scores[:, : self.n_paths]
        of_variances = of_covariances.diagonal(0, 1, 2)[:, self.residuals]
        of_table[:, self.n_slopes : self.n_paths] += of_variances @ self.of_variances
        return of_table, scores[:, self.n_paths :]

    def _in_mean(self, values: Tensor, mean: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Compute g and B, for the entries followed by the real columns and the covariates.

        With K the precision of a row's real cells y, its predictor has a mean that moves by
        G = Σ_ηy K for each unit of y − μ_y.
        """
        rows = Observed.of(values[:, self.group.prior.covariates], [])
        plain, is_pair = (
            self.moments.among(self.plain),
            rows.patterns[:, :, None] & rows.patterns[:, None],
        )
        precision = (
            torch.where(is_pair, plain.covariance, torch.eye(len(self.plain))).inverse() * is_pair
        )
        regression = precision @ self.moments.covariance[self.plain[:, None], self.entries]
        identity = torch.eye(len(self.gains)).to(values).expand(len(precision), -1, -1)
        maps = rows.by_row(torch.cat([identity, -regression], 1) / self.gains)
        precision = rows.by_row(pad(precision, (len(self.gains), 0) * 2))
        deviations = pad((rows.cells - plain.mean).nan_to_num(), (len(self.gains), 0))
        gradient = maps @ mean[:, :, None] + precision @ deviations[:, :, None]
        return gradient[:, :, 0], gradient @ gradient.mT + maps @ second @ maps.mT - precision

    def _of_heads(self, log_prob: Callable[[GroupModel], Tensor], posterior: Tensor) -> Tensor:
        """Compute the scores of the heads' own parameters, with zeros for the rest of the table."""
        differences, places = self.differences, self.group.layout.columns
        base, *moved = (
            (self.call(self.origin + step, log_prob) * posterior).sum(2).T
            for step in pad(differences.steps(), (0, 0, 1, 0))
        )
        found = base.new_zeros(len(base), differences.size + 1)
        for positions, logs in zip(differences.owned[places].T, moved, strict=False):
            found[:, positions] = logs - base
        for position, logs in zip(differences.common, moved[differences.width :], strict=True):
            found[:, position] = (logs - base).sum(1)
        return found[:, :-1] / (DIFFERENCE * self.derivatives)
