"""Classical statistics of a correlation matrix: KMO, Bartlett's test, α and ω."""

import math

import torch
from torch import Tensor


def kaiser_meyer_olkin(correlation: Tensor) -> tuple[float, Tensor]:
    """Return the Kaiser–Meyer–Olkin measure of sampling adequacy, overall and for each column.

    It is Σ r² / (Σ r² + Σ q²) over distinct columns, for correlations r and partial correlations q.
    """
    precision = torch.linalg.inv(correlation)
    partial = precision * precision.diagonal().outer(precision.diagonal()).rsqrt()
    plain, partial = (x.square().fill_diagonal_(0.0).sum(1) for x in (correlation, partial))
    return float(plain.sum() / (plain + partial).sum()), plain / (plain + partial)


def bartlett_sphericity(correlation: Tensor, pair_counts: Tensor) -> tuple[float, int]:
    """Return Bartlett's statistic for the independence of p columns, and its degrees of freedom.

    The statistic is χ² = −(N − 1 − (2p + 5)/6) log|R|, where N is the largest of ``pair_counts``. A
    correlation from only n rows is first multiplied by √(n / N), which gives it the sampling
    variance that the statistic assumes.
    """
    size, n_rows = len(correlation), float(pair_counts.max())
    adjusted = (correlation * (pair_counts / n_rows).sqrt()).fill_diagonal_(1.0)
    return -(n_rows - 1 - (2 * size + 5) / 6) * float(adjusted.logdet()), math.comb(size, 2)


def cronbach_alpha(covariance: Tensor) -> float:
    """α = p / (p − 1) · (1 − tr Σ / 1ᵀΣ1), for p items that are keyed in one direction."""
    size = len(covariance)
    return float(size / (size - 1) * (1 - covariance.trace() / covariance.sum()))


def mcdonald_omega(implied: Tensor, errors: Tensor, pattern: Tensor) -> tuple[float, Tensor]:
    """Return McDonald's ω for the sum of standardised items that are keyed in one direction.

    It is 1 − Σ_j e_j / 1ᵀP1, where P is the model's (items, items) ``implied`` correlations, and
    the ``errors`` are e_j = E Var(item j | factors). So the true scores need not be linear in the
    factors, as in Green and Yang (2009).

    The second result is each factor's linear contribution (Σ_j λ_jf)² / 1ᵀP1, from the (items,
    factors) ``pattern``. For the general factor of a bifactor solution, that is ω hierarchical.
    """
    total = implied.sum()
    return float(1 - errors.sum() / total), pattern.sum(0).square() / total
