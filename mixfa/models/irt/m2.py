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

from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.rules import prior_rule
from mixfa.models.factor.fit_indices import Assessment, ExactFitTest, UntestableError
from mixfa.models.irt.items import Items, rows_by_group
from mixfa.models.irt.margins import MarginCovariance, Margins
from mixfa.utils.distinct import distinct_rows

_MAX_ELEMENTS = 2**26  # in Δ, and in the items' blocks of Ξ
_RANK_TOLERANCE = 1e-8  # of Δ's singular values, relative to the largest
_TOLERANCE, _MAX_ITERATIONS = 1e-4, 1000  # T's relative error is about the tolerance squared


@torch.no_grad()
def m2_test(
    model: NormalFactorModel,
    values: Tensor,
    weights: Tensor,
    are_frequencies: bool = True,
    by_level: bool = True,
) -> Assessment:
    """Test the model on these rows, and compute the fit indices as mirt does.

    The statistic is C2 if ``by_level``, and otherwise M2*. For binary items both are M2. The index
    ``srmr`` is the root mean square of the residual correlations, averaged over the groups' rows.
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


def m2_seconds(model: NormalFactorModel, values: Tensor) -> float:
    """Estimate the time of `m2_test`. It counts operations, so the same rows give the same time."""
    items, rank = Items.of(model), model.n_components
    size, n_levels, n_nodes = len(items), len(items.item), len(prior_rule(rank))
    n_margins, n_parameters = math.comb(size, 2) + n_levels - size, model.n_free_parameters()
    low_rank, seconds = min(math.comb(rank + 7, rank), n_margins), 0.0
    for _, rows in rows_by_group(model, values):
        n_patterns = len(distinct_rows(values[rows][:, items.columns].isnan().long())[0])
        building = 3 * n_nodes * size**2 * (n_levels + low_rank) + n_patterns * size**3
        projecting = 4 * n_margins * n_parameters**2
        iterating = 25 * n_patterns * n_margins * (2 * low_rank + 60)
        seconds += 0.05 + 1e-10 * (building + projecting + iterating)
    return seconds


def _n_elements(model: NormalFactorModel, n_margins: int) -> int:
    """Bound the elements of Δ, and those of Ξ's blocks, in which each margin has two rows."""
    return n_margins * max(model.n_free_parameters(), 2 * len(model.layout.levels))


def _statistic(groups: dict[int, Margins], coordinates: Coordinates) -> tuple[float, int]:
    """Compute T and its degrees of freedom, in units in which each margin has unit variance."""
    covariances = [MarginCovariance(margins) for margins in groups.values()]
    scale = torch.cat([covariance.diagonal for covariance in covariances]).clamp_min(1e-12).rsqrt()
    to_parameters, sizes = coordinates.jacobian(), [len(margins) for margins in groups.values()]
    jacobian = torch.cat([x.jacobian(coordinates, n, to_parameters[n]) for n, x in groups.items()])
    directions, singular, _ = torch.linalg.svd(jacobian.mul_(scale[:, None]), full_matrices=False)
    directions = directions[:, : int((singular > _RANK_TOLERANCE * singular[0]).sum())]
    if (df := len(scale) - directions.shape[1]) <= 0:
        raise UntestableError("the model has no degrees of freedom left")

    def project(vector: Tensor) -> Tensor:
        return vector - directions @ (vector @ directions)

    def multiply(array: np.ndarray) -> np.ndarray:
        parts = zip(covariances, (scale * torch.from_numpy(array)).split(sizes), strict=True)
        return project(scale * torch.cat([matrix @ part for matrix, part in parts])).numpy()

    residuals = project(scale * torch.cat([x.residuals() for x in groups.values()])).numpy()
    operator = LinearOperator((len(scale), len(scale)), multiply, dtype=float)
    solution, failure = cg(operator, residuals, rtol=_TOLERANCE, atol=1e-9, maxiter=_MAX_ITERATIONS)
    if failure:
        raise UntestableError("some items nearly determine one another")
    return float(residuals @ solution), df


def _srmsr(groups: list[Margins]) -> float:
    """Average the groups' root mean square residual correlations, of ordered items only."""
    total = n_rows = 0.0
    for margins in groups:
        (observed, implied), is_ordered = margins.correlations(), margins.items.is_ordered
        residuals = (observed - implied)[(is_ordered[:, None] & is_ordered)[margins.pairs]]
        total += float(margins.weights.sum() * residuals.square().nanmean().sqrt())
        n_rows += float(margins.weights.sum())
    return total / n_rows if n_rows else math.nan
