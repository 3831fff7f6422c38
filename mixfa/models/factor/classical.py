"""Classical statistics of a correlation matrix: KMO, Bartlett's test, parallel analysis, α, ω."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.factor.entry_table import EntryTable

_N_PERMUTATIONS = 100
_PARALLEL_QUANTILE = 0.95
_MAX_PERMUTED_ROWS = 2000


def kaiser_meyer_olkin(correlation: Tensor) -> tuple[float, Tensor]:
    """Σ r² / (Σ r² + Σ q²) off the diagonal, overall and per column; q are partial correlations."""
    precision = torch.linalg.inv(correlation)
    partial = precision * precision.diagonal().outer(precision.diagonal()).rsqrt()
    plain, partial = (x.square().fill_diagonal_(0.0).sum(1) for x in (correlation, partial))
    return float(plain.sum() / (plain + partial).sum()), plain / (plain + partial)


def bartlett_sphericity(correlation: Tensor, pair_counts: Tensor) -> tuple[float, int]:
    """χ² = −(N − 1 − (2p + 5)/6) log|R| for p independent columns, and its degrees of freedom.

    A correlation from only n rows is first multiplied by √(n / N), which gives it the variance
    that the statistic assumes. N is the largest of ``pair_counts``.
    """
    size, n_rows = len(correlation), float(pair_counts.max())
    adjusted = (correlation * (pair_counts / n_rows).sqrt()).fill_diagonal_(1.0)
    return -(n_rows - 1 - (2 * size + 5) / 6) * float(adjusted.logdet()), math.comb(size, 2)


class Scree(NamedTuple):
    eigenvalue: Tensor  # of the correlations, largest first
    threshold: Tensor  # each one's 95th percentile for independent columns

    @property
    def rank(self) -> int:
        """How many leading eigenvalues exceed their thresholds."""
        return int((self.eigenvalue > self.threshold).cumprod(0).sum())

    def as_lists(self) -> dict[str, list[float]]:
        return {name: values.tolist() for name, values in self._asdict().items()}


def parallel_analysis(table: EntryTable, generator: torch.Generator) -> Scree:
    """Horn's parallel analysis, with permutations as in Buja and Eyuboglu (1992).

    Each column's observed cells are shuffled, which keeps its margin and its gaps. A categorical
    column's indicators move together, and are whitened so that their own correlations do not
    count. Of a long or weighted table a sample is shuffled, and its correlations are scaled to the
    whole table's sampling noise.
    """
    same_column, column_of_entry = table.same_column, table.column_of_entry[table.independent]
    observed = table.among_independent(table.moments.correlation()[0])
    observed = observed.nan_to_num().fill_diagonal_(1.0)
    variances, vectors = torch.linalg.eigh(observed * same_column)
    whitening = vectors * variances.clamp_min(1e-9).rsqrt()

    def eigenvalues(correlation: Tensor) -> Tensor:
        between = correlation.masked_fill(same_column, 0.0)
        return 1 + torch.linalg.eigvalsh(whitening.T @ between @ whitening).flip(0)

    weights, rows = table.weights, torch.arange(len(table.weights))
    if len(rows) > _MAX_PERMUTED_ROWS or (weights != 1).any():
        marks = torch.rand(_MAX_PERMUTED_ROWS, generator=generator, dtype=weights.dtype)
        rows = torch.searchsorted(weights.cumsum(0)[:-1], marks * weights.sum())
    entries = table.entries(rows)
    missing = entries.isnan()
    centred = entries - entries.nanmean(0)
    standard = (centred / centred.square().nanmean(0).sqrt()).nan_to_num(0.0, 0.0, 0.0)
    sampled_counts = (~missing).T.to(entries) @ (~missing).to(entries)
    pair_counts = table.among_independent(table.moments.total)
    scale = (sampled_counts * pair_counts).rsqrt().nan_to_num(posinf=0.0)
    observed_first = missing.argsort(dim=0, stable=True)

    null = []
    for _ in range(_N_PERMUTATIONS):
        keys = torch.rand(len(entries), int(column_of_entry.max()) + 1, generator=generator)
        order = (keys[:, column_of_entry] + 2 * missing).argsort(dim=0, stable=True)
        shuffled = torch.empty_like(standard).scatter_(0, observed_first, standard.gather(0, order))
        null.append(eigenvalues(shuffled.T @ shuffled * scale))
    return Scree(eigenvalues(observed), torch.stack(null).quantile(_PARALLEL_QUANTILE, 0))


def cronbach_alpha(covariance: Tensor) -> float:
    """α = p / (p − 1) · (1 − tr Σ / 1ᵀΣ1), for p items that are keyed in one direction."""
    size = len(covariance)
    return float(size / (size - 1) * (1 - covariance.trace() / covariance.sum()))


def mcdonald_omega(implied: Tensor, errors: Tensor, pattern: Tensor) -> tuple[float, Tensor]:
    """ω = 1 − Σ_j e_j / 1ᵀP1, for the sum of standardised items that are keyed alike.

    P is the model's (items, items) correlations, and e_j = E Var(item j | factors). So the true
    scores need not be linear in the factors, as in Green and Yang (2009). Also returns each
    factor's linear part (Σ_j λ_jf)² / 1ᵀP1, from the (items, factors) ``pattern``. For the general
    factor of a bifactor solution that is ω hierarchical.
    """
    total = implied.sum()
    return float(1 - errors.sum() / total), pattern.sum(0).square() / total
