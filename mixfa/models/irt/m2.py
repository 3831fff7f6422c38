"""The limited-information tests of Maydeu-Olivares and Joe.

Let r be the residuals of the `Margins`, Ξ their covariance, and Δ the derivatives of their expected
values by the free parameters. For any Z whose columns span the orthogonal complement of Δ,

    T = rᵀZ (ZᵀΞZ)⁻¹ Zᵀr

is asymptotically χ² with as many degrees of freedom as Z has columns. That holds at any consistent
estimate, so also under a penalty or a prior. Conjugate gradients find T from products with Ξ. They
take few iterations, because Δ spans nearly all of the directions in which Ξ is large.

References: Maydeu-Olivares and Joe (2005), Journal of the American Statistical Association 100, for
M2; Cai and Hansen (2013), British Journal of Mathematical and Statistical Psychology 66, for M2*;
Cai and Monroe (2014), CRESST Report 839, for C2.
"""

import math

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import Differences
from mixfa.models.factor.fit_indices import (
    Assessment,
    ExactFitTest,
    PostponedError,
    UntestableError,
)
from mixfa.models.factor.span import GroupedSpan
from mixfa.models.irt.items import rows_by_group
from mixfa.models.irt.margins import MarginCovariance, Margins
from mixfa.utils.progress import phase, tracked

_MAX_ELEMENTS = 2**26  # in Δ, and in the items' blocks of Ξ
_RANK_TOLERANCE = 1e-8  # of Δ's singular values, relative to its longest column
_ROUNDING = 1e-13  # a coordinate that moves a group by a smaller share is another group's
_TOLERANCE, _MAX_ITERATIONS = 1e-4, 1000  # T's relative error is about the tolerance squared
_ITERATIONS = 15  # that conjugate gradients usually take


@phase("testing the fit")
@torch.no_grad()
def m2_test(
    model: NormalFactorModel,
    values: Tensor,
    weights: Tensor,
    are_frequencies: bool = True,
    by_level: bool = True,
    max_seconds: float = math.inf,
) -> Assessment:
    """Test the model on these rows, and compute the fit indices as mirt does.

    The statistic is C2 if ``by_level``, and otherwise M2*. For binary items both are M2. The index
    ``srmr`` is the root mean square of the residual correlations, averaged over the groups' rows.
    The test is postponed if it would take over ``max_seconds``.
    """
    if not model.layout.levels:
        return Assessment.withheld(UntestableError("no column has levels"))
    groups = {
        number: Margins(model.groups[number], values[rows], weights[rows], by_level)
        for number, rows in rows_by_group(model, values)
    }
    groups = {number: margins for number, margins in groups.items() if len(margins.pairs[0])}
    try:
        if not are_frequencies:
            raise UntestableError("M2 is not valid under survey weights")
        if not groups:
            raise UntestableError("too few rows have answers to the same two items")
        if _n_elements(model, sum(map(len, groups.values()))) > _MAX_ELEMENTS:
            raise UntestableError("there are too many items for M2")
        if _seconds(model, list(groups.values())) > max_seconds:
            raise PostponedError
        statistic, df = _statistic(groups, Coordinates(model, values, weights))
    except UntestableError as reason:
        return Assessment.withheld(reason).updated(srmr=_srmsr(list(groups.values())))

    # Under independence the centred products are uncorrelated, so the baseline's T is Σ n r².
    counts = [margins.counts[margins.n_singles :] for margins in groups.values()]
    correlations = torch.cat([margins.correlations()[0] for margins in groups.values()])
    baseline = float(torch.cat(counts) @ correlations.nan_to_num().square())
    test = ExactFitTest(statistic, df, 1.0, baseline - len(correlations), len(correlations))
    # The misfit in T grows with the number of rows that a pair has, so that is RMSEA's sample size.
    n_rows = sum(float(part.mean()) for part in counts)
    name = "M2" if max(model.layout.levels) == 2 else "C2" if by_level else "M2*"
    method = f"{name} test of the margins of items and of pairs"
    if not all(margins.is_answered.all() for margins in groups.values()):
        method += ", with gaps taken as completely at random"
    return Assessment.of(test, method, n_rows - 1).updated(srmr=_srmsr(list(groups.values())))


def _seconds(model: NormalFactorModel, groups: list[Margins]) -> float:
    """Estimate the time of `_statistic`, by counting operations."""
    n_margins, free = sum(map(len, groups)), model.free_parameters()
    n_steps = len(Differences.of(free, model.n_columns).steps())
    in_group = int((free.source < free.count).sum(1).max())
    seconds = n_margins * in_group * (5e-11 * in_group + 4e-10 * _ITERATIONS + 2e-8)
    seconds += 1e-8 * free.count * (free.count + free.source.numel())
    for margins in groups:
        size, n_patterns = len(margins.items), len(margins.patterns[0])
        n_nodes, rank = margins.population.nodes.shape
        low_rank = min(math.comb(rank + 6, rank), len(margins))
        by_node = 4e-11 * size**2 * (size + 2 * low_rank) + 4e-8 * n_steps * len(margins.items.item)
        by_pattern = _ITERATIONS * len(margins) * (8e-11 * low_rank + 6e-10) + 2e-11 * size**3
        seconds += 3e-3 + 1e-3 * n_steps + 3e-4 * size + n_nodes * by_node + n_patterns * by_pattern
    return seconds


def _n_elements(model: NormalFactorModel, n_margins: int) -> int:
    """Bound the elements of Δ, and those of Ξ's blocks, in which each margin has two rows."""
    return n_margins * max(model.n_free_parameters(), 2 * len(model.layout.levels))


def _statistic(groups: dict[int, Margins], coordinates: Coordinates) -> tuple[float, int]:
    """Compute T and its degrees of freedom, in units in which each margin has unit variance."""
    covariances = [MarginCovariance(margins) for margins in tracked(groups.values())]
    scales = [covariance.diagonal.clamp_min(1e-12).rsqrt() for covariance in covariances]
    scale, span = torch.cat(scales), _span_of_derivatives(groups, scales, coordinates)
    if (df := len(scale) - span.rank) <= 0:
        raise UntestableError("the model has no degrees of freedom left")

    def multiply(array: np.ndarray) -> np.ndarray:
        parts = zip(covariances, (scale * torch.from_numpy(array)).split(span.sizes), strict=True)
        return span.remove(scale * torch.cat([matrix @ part for matrix, part in parts])).numpy()

    residuals = span.remove(scale * torch.cat([x.residuals() for x in groups.values()])).numpy()
    operator = LinearOperator((len(scale), len(scale)), multiply, dtype=float)
    solution, failure = cg(operator, residuals, rtol=_TOLERANCE, atol=1e-9, maxiter=_MAX_ITERATIONS)
    if failure:
        raise UntestableError("some items nearly determine one another")
    return float(residuals @ solution), df


def _span_of_derivatives(
    groups: dict[int, Margins], scales: list[Tensor], coordinates: Coordinates
) -> GroupedSpan:
    """Find the span of Δ, from each group's derivatives by the coordinates that move it."""
    to_parameters, blocks, columns = coordinates.jacobian(), [], []
    for (number, margins), scale in zip(tracked(groups.items()), scales, strict=True):
        moves = to_parameters[number].abs().amax(0)
        columns.append((moves > _ROUNDING * moves.max()).nonzero()[:, 0])
        block = margins.jacobian(coordinates, number, to_parameters[number][:, columns[-1]])
        blocks.append(block.mul_(scale[:, None]))
    lengths = pad(torch.cat([block.norm(dim=0) for block in blocks]), (0, 1))
    return GroupedSpan(blocks, columns, _RANK_TOLERANCE * float(lengths.max()))


def _srmsr(groups: list[Margins]) -> float:
    """Average the groups' root mean square residual correlations, of ordered items only."""
    total = n_rows = 0.0
    for margins in groups:
        (observed, implied), is_ordered = margins.correlations(), margins.items.is_ordered
        residuals = (observed - implied)[(is_ordered[:, None] & is_ordered)[margins.pairs]]
        total += float(margins.weights.sum() * residuals.square().nanmean().sqrt())
        n_rows += float(margins.weights.sum())
    return total / n_rows if n_rows else math.nan
