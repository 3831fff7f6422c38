"""A structural model as a linear one, in which every column is Gaussian.

For real columns that is the model itself. Any other column is replaced by its *working response*,
as in iteratively reweighted least squares: a number on the scale of its predictor, whose regression
on the parents has about the head's slopes. The linear model gives the starting values and says what
is identified.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixfa.models.classical.starts import margin_information
from mixfa.models.classical.table import Kind
from mixfa.models.factor.paths import (
    COVARIANCE,
    INTERCEPT,
    PATH,
    PathMoments,
    Paths,
    selection_of,
)
from mixfa.models.structural.model import StructuralModel

# Averaging over the parents flattens a column of levels. This undoes it for a communality of 0.35.
LEVEL_INFLATION = 1.4
_MAX_FREE_LEVELS = 12  # of a categorical column whose every pair of levels has its own covariance
_ONE = -2  # the position of a path that is fixed at 1


class _Line(NamedTuple):
    matrix: int
    lhs: int
    rhs: int
    position: int  # in the table, or negative for a parameter that only the linear model has


@dataclass(frozen=True)
class LinearModel:
    """Its variables are the prior's, followed by a working response for each of ``entries``.

    Last come the variables that `_covariance_lines` adds.

    Attributes
    ----------
    paths : Paths
        The prior's parameters, the covariates' moments, and those of the working responses.
    position : Tensor of shape (parameters,)
        Each one's position in the table, or a negative number.
    source : Tensor of shape (groups, parameters)
        The number of each free parameter, or −1 for a fixed one. The table's free parameters keep
        their numbers, so some numbers are not used.
    fixed : Tensor of shape (groups, parameters)
        The values of the fixed parameters, and otherwise zero.
    n_variables : int
    observed : Tensor
        The working responses, the real columns and the covariates, among the variables.
    entries : Tensor
        The rows of the loadings, less the first level of each categorical column.
    equalities : pair of Tensor
        C and d of `StructuralModel.equalities`.
    """

    paths: Paths
    position: Tensor
    source: Tensor
    fixed: Tensor
    n_variables: int
    observed: Tensor
    entries: Tensor
    equalities: tuple[Tensor, Tensor]

    @classmethod
    def of(cls, model: StructuralModel) -> "LinearModel":
        table, prior, free = model.table, model.groups[0].prior, model.free_parameters()
        size, n_moments = len(model.variables), len(prior.covariate_moments)
        of_prior = table.unflatten(torch.arange(len(table.kind)))["prior.values"]
        entries, lines = _response_lines(model)
        added = torch.tensor(lines, dtype=torch.int64).view(-1, 4).T
        position = torch.cat([of_prior, of_prior.new_full((n_moments,), -1), added[3]])

        source = free.source.masked_fill(free.source == free.count, -1)[:, position]
        fixed = table.value[:, position].nan_to_num() * (position >= 0)
        own = free.count + torch.arange(source.numel()).view_as(source)
        source = torch.where(position >= 0, source, own)
        source[:, position == _ONE], fixed[:, position == _ONE] = -1, 1.0
        moments = slice(len(of_prior), len(of_prior) + n_moments)
        source[:, moments] = -1
        fixed[:, moments] = torch.stack([group.prior.covariate_moments for group in model.groups])
        observed = [size + torch.arange(len(entries)), torch.arange(model.variables.n_hidden, size)]
        paths = Paths(*torch.cat([prior.indices, added[:3]], 1))
        sizes = max([size, *(line.lhs + 1 for line in lines)]), torch.cat(observed)
        return cls(paths, position, source, fixed, *sizes, entries, model.equalities())

    def moments(self, values: Tensor) -> PathMoments:
        """Compute them for ``values`` of shape (groups, parameters)."""
        return PathMoments.of(*self.paths.scatter(values, self.n_variables))

    def constrained(self, values: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
        """Find the nearest values that keep all constraints, and the directions that keep them.

        The directions have shape (groups, parameters, free directions), and about the unit length
        if the variables have these ``deviations``. Only those of an equality mix parameters.
        """
        numbers, source = self.source.unique(return_inverse=True)
        selection = selection_of(source, len(numbers))[..., numbers >= 0]
        numbers, counts = numbers[numbers >= 0], selection.sum((0, 1))
        sizes = self.paths.typical_sizes(deviations) @ selection.sum(0) / counts
        point, basis = torch.tensordot(values, selection) / counts, sizes.diag()
        if len(self.equalities[0]):
            matrix, constants = self.equalities
            matrix = torch.nn.functional.pad(matrix, (0, int(numbers.max()) + 1))[:, numbers]
            point += sizes * (torch.linalg.pinv(matrix * sizes) @ (constants - matrix @ point))
            is_used = matrix.any(0)
            used = (matrix * sizes)[:, is_used]
            null = torch.linalg.svd(used).Vh[int(torch.linalg.matrix_rank(used)) :]
            basis = torch.cat([basis[:, ~is_used], basis[:, is_used] @ null.T], 1)
        return self.fixed + selection @ point, selection @ basis


def _response_lines(model: StructuralModel) -> tuple[Tensor, list[_Line]]:
    """List the working responses' entries, and their slopes, intercepts and residual covariances.

    The intercept of an ordered column is one of its steps: the first that is fixed or tied, since
    only such a step says anything about the latent means.
    """
    table, layout, parents = model.table, model.layout, model.variables.parents
    is_nominal = layout.entry_centring > 0
    (entries,) = (~is_nominal | (layout.first_entry() != torch.arange(len(is_nominal)))).nonzero().T
    slopes = table.unflatten(torch.arange(len(table.kind)))["raw_loadings"]
    is_nonzero, is_held = (table.value != 0).any(0), (~table.is_free | table.is_tied).any(0)
    columns, lines = layout.columns[layout.entry_place][entries].tolist(), []
    variables = (len(model.variables) + torch.arange(len(entries))).tolist()
    for variable, entry, column in zip(variables, entries.tolist(), columns, strict=True):
        each = zip(parents, slopes[entry].tolist(), strict=True)
        lines += [_Line(PATH, variable, parent, at) for parent, at in each if is_nonzero[at]]
        is_own = (table.column == column) & table.has_units
        (places,) = (is_own & table.of_kind(Kind.INTERCEPT, Kind.STEP)).nonzero().T
        (noise,) = (is_own & (table.kind == Kind.RESIDUAL_VARIANCE)).nonzero().T
        place = int(places[is_held[places].int().argmax()]) if len(places) else -1
        lines.append(_Line(INTERCEPT, variable, 0, place))
        lines.append(_Line(COVARIANCE, variable, variable, int(noise) if len(noise) else -1))
    return entries, lines + _covariance_lines(variables, columns)


def _covariance_lines(variables: list[int], columns: list[int]) -> list[_Line]:
    """Let the responses of one column's levels covary, since the levels exclude one another.

    Each is relative to the first level's, so given the parents all pairs have about the same
    covariance. Many levels therefore share one more hidden variable, in place of a parameter for
    each pair.
    """
    lines, shared = [], max(variables, default=0)
    for column in dict.fromkeys(columns):
        levels = [x for x, own in zip(variables, columns, strict=True) if own == column]
        if len(levels) < _MAX_FREE_LEVELS:
            lines += [_Line(COVARIANCE, b, a, -1) for a, b in combinations(levels, 2)]
        else:
            shared += 1
            lines += [_Line(PATH, level, shared, _ONE) for level in levels]
            lines.append(_Line(COVARIANCE, shared, shared, -1))
    return lines


@torch.no_grad()
def working_responses(model: StructuralModel, values: Tensor, weights: Tensor) -> Tensor:
    """Compute score / information at a predictor of zero, from freshly calibrated heads.

    The result has shape (rows, entries), a mean of about zero, and NaN in gaps. It is in reported
    units, and a categorical level's is relative to that of its column's first level.
    """
    group, parts = model.groups[0], []
    heads: list[Any] = group.ordered
    information = margin_information(group, values, weights)
    for head, at in zip(heads, group.entries, strict=True):
        cells = values[:, head.columns]
        if head in group.gaussian:
            parts.append(head.standardise(cells) * head.scale)
            continue
        scores = head.expand(
            head.read(cells), cells.new_zeros(len(cells), sum(head.widths))
        ).gradient
        if head.has_noise:
            scores = scores * head.scale
        is_gap = cells.isnan().repeat_interleave(torch.tensor(head.widths), 1)
        inflation = LEVEL_INFLATION if head.has_levels else 1.0
        parts.append((inflation * scores / information[at]).masked_fill(is_gap, torch.nan))
    return group.layout.from_first_level(torch.cat(parts, 1).T).T
