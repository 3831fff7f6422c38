"""Parallel analysis: how many eigenvalues of a table's latent correlations exceed chance.

The Pearson correlation of an easy item with a hard one is attenuated, which looks like an extra
factor. So a pair of ordered columns is given a_i a_j ρ_ij instead, where ρ is the polychoric
correlation and a is a column's correlation with its latent response. This scaling preserves the
number of factors in ρ.

For independent columns, a_i a_j ρ_ij is to first order the Pearson correlation of the levels'
normal scores. So all pairs have the same sampling noise however rare their levels are, and the
correlations of a shuffled table need only a matrix product.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import eigsh
from torch import Tensor
from torch.nn.functional import pad

from mixfa.errors import warn_of_cost
from mixfa.models.correlations import normal_scores, polychoric_matrix
from mixfa.models.factor.entry_table import EntryTable
from mixfa.utils.progress import phase, tracked

_N_PERMUTATIONS = 100
_QUANTILE = 0.95
_MAX_PERMUTED_ROWS = 2000
_MAX_COMPLETION_STEPS, _COMPLETION_TOL = 50, 1e-3
_LANCZOS_RATIO = 40  # with more entries than this for each factor, Lanczos's method costs less


class Scree(NamedTuple):
    """The observed eigenvalues, and the thresholds that they must exceed to count as factors."""

    eigenvalue: Tensor  # of the correlations, largest first
    threshold: Tensor  # each one's 95th percentile for independent columns

    @property
    def rank(self) -> int:
        """How many leading eigenvalues exceed their thresholds."""
        return int((self.eigenvalue > self.threshold).cumprod(0).sum())

    def as_lists(self) -> dict[str, list[float]]:
        return {name: values.tolist() for name, values in self._asdict().items()}


@phase("parallel analysis")
def parallel_analysis(table: EntryTable, generator: torch.Generator) -> Scree:
    """Run Horn's parallel analysis, with permutations as in Buja and Eyuboglu (1992).

    A categorical column's indicators are whitened, so that the correlations among them do not
    count. A correlation that the table does not determine is filled in from the factors retained so
    far, because any fixed value would itself create a factor.
    """
    table, ordered = _with_normal_scores(table)
    observed, lower, upper = _correlations(table, ordered)
    same_column = table.same_column
    variances, vectors = torch.linalg.eigh(observed * same_column)
    # The symmetric root mixes only the entries of one column.
    whitening = vectors * variances.clamp_min(1e-9).rsqrt() @ vectors.T * same_column

    def eigenvalues(correlation: Tensor) -> Tensor:
        return _eigenvalues(whitening @ correlation @ whitening, same_column)

    threshold = _shuffled(table, whitening, generator).quantile(_QUANTILE, 0)
    scree, rank = Scree(eigenvalues(observed), threshold), 0
    while rank < scree.rank and (lower < upper)[~same_column].any():
        rank += 1
        scree = Scree(eigenvalues(_completed(observed, lower, upper, rank)), threshold)
    return scree


def _eigenvalues(whitened: Tensor, same_column: Tensor) -> Tensor:
    """Give the eigenvalues, largest first, with the identity as each column's own block."""
    return 1 + torch.linalg.eigvalsh(whitened.masked_fill(same_column, 0.0)).flip(0)


class _Ordered(NamedTuple):
    """The binary and ordinal columns."""

    entries: Tensor  # (columns,): each one's entry
    codes: Tensor  # (rows, columns)
    sizes: Tensor  # (columns,): its number of levels


def _with_normal_scores(table: EntryTable) -> tuple[EntryTable, _Ordered]:
    """Recode each binary or ordinal level as the mean of its latent response, its normal score."""
    layout, ordered = copy.deepcopy(table.layout), []
    codes, widths = table.codes.clone(), layout.widths[layout.n_continuous :]
    for column, slopes in enumerate(layout.level_slope.split(layout.levels)):
        if widths[column] > 1:
            continue
        # A user's head may order the levels in its own way, or merge some.
        distinct, position = slopes.unique(return_inverse=True)
        seen = ~codes[:, column].isnan()
        cells = position[codes[seen, column].long()]
        codes[seen, column] = cells.to(codes.dtype)
        margin = torch.bincount(cells, table.weights[seen], len(distinct))
        slopes.copy_(normal_scores(margin.to(slopes.dtype))[position])
        ordered.append((column, len(distinct)))
    columns, sizes = torch.tensor(ordered, dtype=torch.long).view(-1, 2).T
    entries = layout.level_entry[layout.first_level[columns]]
    return replace(table, layout=layout), _Ordered(entries, codes[:, columns], sizes)


def _correlations(table: EntryTable, ordered: _Ordered) -> tuple[Tensor, Tensor, Tensor]:
    """Return the ``independent`` entries' correlations, with a lower and an upper limit for each.

    The limits usually equal the correlation. They differ from it in three cases:

    - The pair is never observed together.
    - Its contingency table has empty cells that put the polychoric estimate at ±1, which shows only
      that the correlation is strong enough to explain them.
    - Both entries belong to one column. The factors explain only part of a column's variance, and
      of the covariances among its levels.
    """
    observed, deviations = table.moments.correlation()
    lower, upper = observed.nan_to_num(-1.0), observed.nan_to_num(1.0)
    if len(ordered.sizes) > 1:
        block = ordered.entries[:, None], ordered.entries
        rho, is_open = polychoric_matrix(ordered.codes, table.weights, ordered.sizes, 0.0)
        # The standard deviation of the normal scores is their correlation with the latent response.
        scale = deviations[ordered.entries].nan_to_num()
        linear, latent = observed[block], rho * scale.outer(scale)
        observed[block] = least = torch.where(is_open, linear, latent)
        lower[block] = least.minimum(latent).nan_to_num(-1.0)
        upper[block] = least.maximum(latent).nan_to_num(1.0)
    matrices = observed.nan_to_num().fill_diagonal_(1.0), lower, upper
    observed, lower, upper = map(table.among_independent, matrices)
    same_column = table.same_column
    return observed, lower.masked_fill(same_column, -1.0), upper.masked_fill(same_column, 1.0)


def _completed(correlation: Tensor, lower: Tensor, upper: Tensor, rank: int) -> Tensor:
    """Move each correlation, within its limits, to its value in a principal-axis factoring."""
    for _ in range(_MAX_COMPLETION_STEPS):
        if len(correlation) > _LANCZOS_RATIO * max(rank, 5):
            start = np.random.default_rng(0).normal(size=len(correlation))
            found = eigsh(correlation.numpy(), rank, which="LA", v0=start, tol=1e-9)
            eigenvalues, vectors = map(torch.from_numpy, found)
        else:
            eigenvalues, vectors = torch.linalg.eigh(correlation)
        fitted = vectors[:, -rank:] * eigenvalues[-rank:] @ vectors[:, -rank:].T
        correlation, before = fitted.clamp(lower, upper), correlation
        if (correlation - before).abs().max() < _COMPLETION_TOL:
            break
    return correlation


def _shuffled(table: EntryTable, whitening: Tensor, generator: torch.Generator) -> Tensor:
    """Compute `_eigenvalues` of the whitened Pearson correlations of many shuffled tables.

    Each column's observed cells are permuted, which preserves its marginal distribution and its
    pattern of missing cells. A categorical column's indicators move together. If the table is long,
    or has frequency weights, a sample of its rows is shuffled instead, and the correlations are
    rescaled to the sampling noise of the whole table.
    """
    column_of_entry = table.column_of_entry[table.independent]
    row_weight, rows = table.weights, torch.arange(len(table.weights))
    # Survey weights are scaled so that Σw² = Σw, and their rows are the independent units.
    has_units = torch.isclose(row_weight @ row_weight, row_weight.sum())
    if len(rows) > _MAX_PERMUTED_ROWS or not has_units:
        # A sample longer than the table would understate the spread of its eigenvalues.
        count = min(_MAX_PERMUTED_ROWS, max(2, round(table.n_rows)))
        uniforms = torch.rand(count, generator=generator, dtype=row_weight.dtype)
        rows = torch.searchsorted(row_weight.cumsum(0)[:-1], uniforms * row_weight.sum())
        row_weight = torch.ones_like(uniforms)
    entries = table.entries(rows)
    missing = entries.isnan()
    centred = entries - entries.nanmean(0)
    standard = (centred / centred.square().nanmean(0).sqrt()).nan_to_num(0.0, 0.0, 0.0)
    standard, seen = standard @ whitening, (~missing).to(entries)
    pair_counts = table.among_independent(table.moments.total)
    scale = ((seen.T * row_weight) @ seen * pair_counts).rsqrt().nan_to_num(posinf=0.0)
    observed_first, same_column = missing.argsort(dim=0, stable=True), table.same_column
    has_gap = missing.new_zeros(len(rows), int(column_of_entry.max()) + 1)
    has_gap[:, column_of_entry] = missing
    # If each column's block is the identity already, and all pairs have the same rows, the nonzero
    # eigenvalues are those of the rows' Gram matrix, which for a wide table is far smaller.
    size, within = len(scale), standard.T @ standard * scale * same_column
    is_wide = len(rows) < size and not missing.any() and bool((row_weight == 1).all())
    is_wide = is_wide and torch.allclose(within, torch.eye(size).to(within))
    if not is_wide:
        warn_of_cost(
            _N_PERMUTATIONS * size**2 * (6e-11 * size + 4e-11 * len(rows)),
            f"parallel analysis finds {size:,} eigenvalues of {_N_PERMUTATIONS} shuffled tables",
            "Set n_components, or use another criterion.",
        )

    null = []
    for _ in tracked(range(_N_PERMUTATIONS), "shuffled tables"):
        keys = torch.rand(has_gap.shape, generator=generator)
        order = (keys + 2 * has_gap).argsort(dim=0, stable=True)[:, column_of_entry]
        shuffled = torch.empty_like(standard).scatter_(0, observed_first, standard.gather(0, order))
        if is_wide:
            nonzero = torch.linalg.eigvalsh(shuffled @ shuffled.T * scale[0, 0]).flip(0)
            null.append(pad(nonzero, (0, size - len(rows))))
        else:
            null.append(_eigenvalues(shuffled.T * row_weight @ shuffled * scale, same_column))
    return torch.stack(null)
