"""A limited-information test of fit for any column types, from the residual correlations.

Let R be the pairwise correlations of the entries, P the model's, and Λ the standardised loadings.
Take Q with QᵀΛ = 0 and QᵀPQ = I. To first order, estimating the loadings leaves Qᵀ(R − P)Q
unchanged, and estimating the uniquenesses moves it along known directions, which are projected
out. With Π that projection,

    T = N/2 · ‖Π Qᵀ(R − P)Q‖²

is Browne's (1984) residual statistic with normal-theory weights. For real columns it is
asymptotically the likelihood ratio. In general it is a weighted sum of χ² variables, whose mean
and variance are estimated from each row's influence on R. T is scaled and shifted to have those of
χ²(df), as in Asparouhov and Muthén (2010). The variance is a U-statistic over distinct rows,
because the plug-in estimate is far too large when df is near N. `projections` has the linear
algebra.

Pairwise correlations assume that gaps are completely at random.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import ExactFitTest, UntestableError
from mixfa.models.factor.projections import (
    MAX_GRAM_ROWS,
    MIN_EIGENVALUE,
    Cells,
    Derivatives,
    Projection,
    cheapest_projection,
)
from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import tracked

MIN_PAIR_ROWS = 10  # a correlation from fewer rows is left out of the test
_MAX_ELEMENTS = 2**25  # in the groups' summed influences
_MAX_ROWS = 50_000  # the most rows whose influence is computed; a longer table is subsampled
_GRAM_BLOCK = 256
_CHUNK_ELEMENTS, _MIN_CHUNK_ROWS = 2**18, 64  # with fewer rows, memory limits a product's speed
_MAX_DOUBLE_ELEMENTS = 2**21  # when rows × entries² exceeds this, influences use float32


def likelihood_discrepancy(residual: Tensor) -> float:
    """Compute Σ (d − log(1 + d)) over the eigenvalues d of a whitened residual covariance."""
    eigenvalues = torch.linalg.eigvalsh(residual).clamp_min(1e-3 - 1)
    return float((eigenvalues - eigenvalues.log1p()).sum())


def scale_and_shift(
    statistic: float, mean: float, half_variance: float, df: int, discrepancy: float
) -> tuple[float, int, float]:
    """Give a statistic the mean and variance of χ²(df), as the first fields of `ExactFitTest`.

    ``discrepancy`` is the same residual's size as the likelihood measures it.
    """
    if not half_variance > 1e-12:
        raise UntestableError("the columns are linearly dependent, or the rows too few")
    scale = math.sqrt(half_variance / df)
    shifted = max((statistic - mean) / scale + df, 0.0)
    return shifted, df, scale * discrepancy / max(statistic, 1e-300)


def residual_test(
    table: EntryTable,
    are_frequencies: bool,
    implied: Tensor,
    loadings: Tensor,
    constraint: tuple[float, int] = (0.0, 0),
    tangents: Sequence[Tensor] = (),
) -> ExactFitTest:
    """Compute the scaled and shifted residual test.

    The usual cut-offs for RMSEA and CFI assume the maximum-likelihood discrepancy, which is
    Σ (d − log(1 + d)) over the residual's eigenvalues d. T uses Σ d²/2 instead, and the two differ
    if the fit is poor. So the result's ``scale`` converts the noncentrality to the former.

    Parameters
    ----------
    table : EntryTable
    are_frequencies : bool
        Whether the table's row weights are frequencies, as opposed to survey weights.
    implied : Tensor of shape (entries, entries)
        The model's correlations.
    loadings : Tensor of shape (entries, factors)
        The standardised loadings, under any rotation.
    constraint : (float, int)
        The likelihood ratio and degrees of freedom of a further constraint on the loadings. That
        ratio is asymptotically independent of T, and is added to it.
    tangents : pair of Tensor of shape (parameters, entries)
        For each parameter, the vectors a and b such that the derivative of P is a bᵀ + b aᵀ. These
        directions are projected out too. A confirmatory model gives them in place of ``loadings``,
        which then has no columns.
    """
    observed, implied, pair_counts = (
        table.among_independent(matrix)
        for matrix in (table.moments.correlation()[0], implied, table.moments.total)
    )
    free, same_column = cells = _cells(table)
    left, right = (x[:, table.independent] for x in tangents or [loadings.T[:0]] * 2)
    method, n_rows = _cheapest(table, cells, loadings.shape[1], len(left))[0], table.n_rows
    project = method.build(cells, implied, Derivatives(loadings[table.independent], left, right))
    if (df := project.df + constraint[1]) <= 0:
        raise UntestableError("the model has no degrees of freedom left")

    residuals = torch.where(free, 0.0, observed - implied)
    residual = project(residuals[None, project.first, project.second])[0]
    squares = float(residual.square().sum())
    trace, squared_trace = _influence_traces(table, are_frequencies, free, project)
    statistic = n_rows / 2 * squares + constraint[0]
    mean = n_rows / 2 * trace + constraint[1]
    half_variance = (n_rows / 2) ** 2 * squared_trace + constraint[1]
    discrepancy = n_rows * likelihood_discrepancy(project.matrix(residual))
    filled = torch.where(free & ~same_column | observed.isnan(), implied, observed)
    return ExactFitTest(
        *scale_and_shift(statistic, mean, half_variance, df, discrepancy + constraint[0]),
        *independence_baseline(filled, same_column, pair_counts[(~free).triu()], n_rows),
    )


def residual_test_seconds(table: EntryTable, rank: int) -> float:
    """Estimate the time of `residual_test` for ``rank`` factors, by counting operations."""
    return _cheapest(table, _cells(table), rank)[1]


def _cells(table: EntryTable) -> Cells:
    is_unknown = table.moments.correlation()[0].isnan() | (table.moments.total < MIN_PAIR_ROWS)
    return Cells(table.same_column | table.among_independent(is_unknown), table.same_column)


def _cheapest(
    table: EntryTable, cells: Cells, rank: int, n_tangents: int = 0
) -> tuple[type[Projection], float]:
    if math.comb(max(len(cells.free) - rank + 1, 0), 2) <= int(cells.free.triu().sum()):
        raise UntestableError("the model has no degrees of freedom left")
    return cheapest_projection(cells, min(len(table.weights), _MAX_ROWS), rank, n_tangents)


def independence_baseline(
    correlation: Tensor, same_column: Tensor, pair_counts: Tensor, n_rows: float
) -> tuple[float, int]:
    """Compute the noncentrality and df of independent columns, the last fields of `ExactFitTest`.

    The discrepancy is log|blockdiag R| − log|R|, which is NaN unless R is positive definite.
    ``pair_counts`` has the number of rows for each correlation that is tested.
    """
    whole, blocks = (torch.linalg.eigvalsh(x) for x in (correlation, correlation * same_column))
    excess = blocks.log().sum() - whole.log().sum() - pair_counts.reciprocal().sum()
    return n_rows * float(excess) if whole[0] > MIN_EIGENVALUE else math.nan, len(pair_counts)


class InfluenceTraces:
    """Estimates tr Γ and tr Γ², where Γ is the covariance of a sum of independent influences u_i.

        tr Γ = Σ_i ‖u_i‖²,  tr Γ² = Σ_{i≠l} (u_i·u_l)².

    To bound the memory, the u_i are summed within groups. For two such sums G and G', the
    expectation of (G·G')² is the sum of (u_i·u_l)² over their pairs of rows. A row with a frequency
    weight stands for several copies, and the pairs of its copies are added separately.
    """

    def __init__(self, n_rows: int, size: int, dtype: torch.dtype = torch.float64) -> None:
        self.groups = torch.zeros(min(n_rows, self.max_groups(size)), size, dtype=dtype)
        self.n_rows, self.trace, self.within_copies = 0, 0.0, 0.0

    @staticmethod
    def max_groups(size: int) -> int:
        return min(MAX_GRAM_ROWS, _MAX_ELEMENTS // size)

    def add(self, influences: Tensor, copies: Tensor) -> None:
        """Add rows of shape (rows, size), each one copy's influence times √copies."""
        norms = influences.norm(dim=1).double().square()
        self.trace += float(norms.sum())
        self.within_copies += float(norms.square() @ (1 - 1 / copies))
        numbers = self.n_rows + torch.arange(len(influences))
        self.groups.index_add_(0, numbers % len(self.groups), influences)
        self.n_rows += len(influences)

    def result(self, inflation: float = 1.0) -> tuple[float, float]:
        """Give both traces, for a table that has ``inflation`` times as many rows as were added."""
        groups, n_rows = self.groups, self.n_rows
        between = _squared_gram_norm(groups) - float(groups.norm(dim=1).double().pow(4).sum())
        sizes = (torch.arange(n_rows) % len(groups)).bincount()
        between *= n_rows * (n_rows - 1) / max(n_rows**2 - int(sizes.square().sum()), 1)
        return inflation * self.trace, inflation**2 * between + inflation * self.within_copies


def _influence_traces(
    table: EntryTable, are_frequencies: bool, free: Tensor, project: Projection
) -> tuple[float, float]:
    """Estimate tr Γ and tr Γ², where Γ is the sampling covariance of the projected residual.

    Take two entries with correlation r that are observed together in n rows. A row in which their
    standardised values are a and b has the influence (ab − r (a² + b²) / 2) / n on r.
    """
    moments, sample_weight = table.moments, table.weights
    correlation, means, deviations, pair_counts = (
        table.among_independent(matrix).masked_fill(free, 1.0)
        for matrix in (moments.correlation()[0], *moments.means_and_deviations(), moments.total)
    )
    per_row = pair_counts.reciprocal().masked_fill(free, 0.0)
    generator = torch.Generator().manual_seed(0)
    chosen = torch.randperm(len(sample_weight), generator=generator)[:_MAX_ROWS]
    copies = sample_weight[chosen] if are_frequencies else torch.ones_like(sample_weight[chosen])

    # Single precision is twice as fast, and its error is far below that of sampling.
    is_large = len(chosen) * free.numel() > _MAX_DOUBLE_ELEMENTS
    dtype = torch.float32 if is_large else torch.float64
    scales = (sample_weight[chosen] / copies.sqrt()).to(dtype)
    project, first, second = project.to(dtype), project.first, project.second
    # The offset and slope that standardise the first entry of each pair, then the second.
    to_a = torch.stack([-means / deviations, 1 / deviations]).to(scales)
    to_a, to_b = to_a[:, first, second], to_a[:, second, first]
    per_product, per_square = (
        x[first, second].to(scales) for x in (per_row, -correlation / 2 * per_row)
    )

    traces = InfluenceTraces(len(chosen), len(project.nuisance), dtype)
    elements = max(_CHUNK_ELEMENTS, _MIN_CHUNK_ROWS * per_product.numel())
    for rows in tracked(row_slices(len(chosen), per_product.numel(), elements)):
        cells = table.entries(chosen[rows]).to(scales)
        a = torch.addcmul(to_a[0], cells[:, first], to_a[1])
        b = torch.addcmul(to_b[0], cells[:, second], to_b[1])
        influence = a.square().addcmul_(b, b).mul_(per_square).addcmul_(a.mul_(b), per_product)
        traces.add(project(influence.nan_to_num_()).mul_(scales[rows, None]), copies[rows])
    return traces.result(len(sample_weight) / len(chosen))


def _squared_gram_norm(matrix: Tensor) -> float:
    """Return the squared Frobenius norm of A Aᵀ.

    It equals that of Aᵀ A, so the smaller product is used, and only the blocks of one triangle.
    """
    matrix, total = matrix if len(matrix) < matrix.shape[1] else matrix.T, 0.0
    for start in tracked(range(0, len(matrix), _GRAM_BLOCK)):
        products = matrix[start:] @ matrix[start : start + _GRAM_BLOCK].T
        squares = products.norm(dim=1).double().square()
        total += float(squares.sum() + squares[_GRAM_BLOCK:].sum())
    return total
