"""Each row's score for any path, covariance or intercept, whether or not the model has it.

Add each entry of the predictor to the path model as a variable with no disturbance. A row's
likelihood p then depends on the paths only through the variables' mean μ and covariance Σ, and by
Price's (1958) theorem ∂p/∂Σ = ½ ∂²p/∂μ∂μᵀ. So every score follows from

    g = ∇p / p  and  B = ∇²p / p,

the derivatives in μ. They need only the posterior moments of each cell's first two derivatives in
its predictor. That holds even for the covariance of two discrete columns' residuals at zero, which
anywhere else would add a dimension to the integral.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.classical.cell_derivatives import CellDerivatives, GroupPoint, HeadDerivatives
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.louis import place_nodes
from mixfa.models.classical.louis_rows import CellPoints
from mixfa.models.classical.rules import adaptive_rule
from mixfa.models.classical.table import OF_PATHS, Kind
from mixfa.models.classical.units import reported_units
from mixfa.models.factor.paths import COVARIANCE, INTERCEPT, PATH, PathMoments, Paths
from mixfa.models.structural.estimates import Reported
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.prior import Observed
from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import tracked


def _predictor_moments(
    derivatives: list[CellDerivatives], heads: list[HeadDerivatives], posterior: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute E s and Cov s + E ∇s over the nodes, for the cells' scores s in the predictor."""
    scores, weights = torch.cat([x.values[..., 0] for x in derivatives], 2), posterior[:, :, None]
    first = (scores * weights).sum(1)
    second, start = ((scores - first[:, None]) * weights).mT @ (scores - first[:, None]), 0
    for (values, couplings), head in zip(derivatives, heads, strict=True):
        entries = slice(start, start := start + values.shape[2])
        block = second[:, entries, entries]
        block.diagonal(0, 1, 2).add_((values[..., values.shape[3] // 2] * weights).sum(1))
        owner = torch.repeat_interleave(torch.tensor(head.head.widths))
        for left, right in couplings:
            block += (left[..., 0] * weights).mT @ right[..., 0] * (owner[:, None] == owner)
    return first.double(), second.double()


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
        self.point = GroupPoint(coordinates, number, of_heads)
        self.per_move = self.point.units * of_heads / Reported(model).derivatives()[number]

    def __call__(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield some rows' scores at a time, for the table's parameters and for the added ones."""
        group, n_nodes = self.point.group, len(self.rule)
        row_size = max(n_nodes * len(self.entries), len(self.moments.mean) ** 2)
        for chunk in tracked(row_slices(len(values), n_nodes + len(self.moments.mean))):
            cells = Cells.prepare(group, values[chunk])
            at = CellPoints(self.point, cells, place_nodes(group, cells, self.rule))
            for rows in tracked(row_slices(len(cells), row_size, 2**19)):
                posterior, predictor = at.nodes.posterior[rows], at(rows)[1] @ at.slopes.T
                each = zip(at.heads, group.entries, strict=True)
                found = [head(rows, predictor[..., entries], posterior) for head, entries in each]
                in_predictor = _predictor_moments(found, at.heads, posterior)
                of_table = self._of_heads(found, at.heads, posterior)
                yield self._with_paths(cells.values[rows], in_predictor, of_table)

    def _with_paths(
        self, values: Tensor, in_predictor: tuple[Tensor, Tensor], of_table: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fill in the table's scores of the slopes and paths, and compute the added ones."""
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

    def _of_heads(
        self, derivatives: list[CellDerivatives], heads: list[HeadDerivatives], posterior: Tensor
    ) -> Tensor:
        """Compute the scores of the heads' own parameters, with zeros for the rest of the table."""
        found = self.per_move.new_zeros(len(posterior), len(self.per_move) + 1)
        for (values, _), head in zip(derivatives, heads, strict=True):
            means = (posterior[:, None] @ values.flatten(2)).view_as(values[:, 0])
            of_parameters = means[..., 1 : values.shape[3] // 2].flatten(1)
            found.index_add_(1, head.positions.flatten(), of_parameters.double())
        return found[:, :-1] * self.per_move
