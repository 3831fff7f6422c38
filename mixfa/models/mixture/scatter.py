"""The components' scatters, from which the M-step takes their loadings and noise.

A component's *scatter* is one flat vector: its weighted row count n, and then the sums of centred
products S_zz (rank × rank), S_xz (entries × rank) and diag S_xx (entries), for the factors z and
the entries x. Pooling components, or adding a prior, is then a sum of such vectors. The loops are
compiled, because a fit takes about a thousand M-steps, most of them on a few small matrices.
"""

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.filtering import NOISE
from mixfa.models.mixture.member import Parameters
from mixfa.models.mixture.statistics import Statistics
from mixfa_kernels._numba.compiling import Array, borrowing
from mixfa_kernels._numba.vectors import add_scaled, aligned_zeros, combine_rows, copy_row, dot

_MIN_NOISE_VARIANCE = 1e-5


def _parts(scatter: Array, n_entries: int, rank: int) -> tuple[Array, Array, Array]:
    """Views of S_zz, S_xz and diag S_xx, each with the components as its first axis."""
    s_zz, s_xz = scatter[:, 1 : 1 + rank * rank], scatter[:, 1 + rank * rank : -n_entries]
    return s_zz.reshape(-1, rank, rank), s_xz.reshape(-1, n_entries, rank), scatter[:, -n_entries:]


def centred_scatter(model: Parameters, statistics: Statistics) -> tuple[Tensor, Tensor]:
    """Each component's scatter, and the (components, entries) shift x̄ − μ of its mean.

    The E-step's sums are of z and of e = x − μ − W z. So x̄ − μ = W z̄ + ē, and

        S_xz = W S_zz + S_ez,    diag S_xx = diag(S_ee + (S_xz + S_ez) Wᵀ).
    """
    n_components, n_entries, rank = len(statistics.counts), model.n_entries, model.rank
    scatter = np.empty((n_components, 1 + rank * rank + n_entries * (rank + 1)))
    scatter[:, 0], shifts = statistics.counts, np.empty((n_components, n_entries))
    work = aligned_zeros(rank + 3, model.loadings.shape[1])
    _centre(model, statistics, work, *_parts(scatter, n_entries, rank), shifts)
    return torch.from_numpy(scatter), torch.from_numpy(shifts)


@borrowing
def _centre(
    model: Parameters,
    statistics: Statistics,
    work: Array,
    s_zz: Array,
    s_xz: Array,
    s_xx: Array,
    shifts: Array,
) -> None:
    """``work`` has the rows of S_zz, and then Σ z, and the current rows of S_ez and S_xz."""
    moments, cross_moments, residuals, counts = statistics
    rank, loadings = model.rank, model.loadings
    factor_sum, ez, xz = rank, rank + 1, rank + 2
    for component, count in enumerate(counts):
        inverse, first = 1 / max(count, 1e-9), component * (rank + 1)
        copy_row(work, factor_sum, moments, first + rank)
        for i in range(rank):
            copy_row(work, i, moments, first + i)
            add_scaled(work, i, -inverse * work[factor_sum, i], work, factor_sum)
            for j in range(rank):
                s_zz[component, i, j] = work[i, j]
        for entry in range(model.n_entries):
            w_row = component * model.n_entries + entry
            residual_mean = inverse * residuals[w_row, 0]
            copy_row(work, ez, cross_moments, w_row)
            add_scaled(work, ez, -residual_mean, work, factor_sum)
            combine_rows(work, xz, 0, rank, loadings, w_row)
            add_scaled(work, xz, 1.0, work, ez)
            s_ee = (count - residuals[w_row, 2]) * model.entries[w_row, NOISE] + residuals[w_row, 1]
            s_ee -= residuals[w_row, 0] * residual_mean
            signal = dot(work, xz, loadings, w_row) + dot(work, ez, loadings, w_row)
            s_xx[component, entry] = s_ee + signal
            signal_mean = inverse * dot(work, factor_sum, loadings, w_row)
            shifts[component, entry] = signal_mean + residual_mean
            for j in range(rank):
                s_xz[component, entry, j] = work[xz, j]


def shrunk_scatter(
    scatter: Tensor,
    ancestors: list[Tensor],
    to_parent: float,
    to_independence: float,
    n_entries: int,
    rank: int,
) -> Tensor:
    """Each component's scatter per row, T, shrunk along its line of ancestors.

    T starts as that of independent standard normals. At each stage, with S and n summed over the
    components that have the same ancestor, T ← (S + κ T) / (n + κ). The strength κ is
    ``to_independence`` at the root and ``to_parent`` after it.
    """
    independent = [np.ones(1), np.eye(rank).ravel(), np.zeros(n_entries * rank), np.ones(n_entries)]
    shrunk, strength = np.concatenate(independent)[None], to_independence
    before = np.zeros(len(scatter), np.int64)
    for groups in (stage.numpy() for stage in ancestors):
        totals = np.zeros((groups.max() + 1, scatter.shape[1]))
        _pool(scatter.numpy(), groups, before, strength, shrunk, totals)
        shrunk, strength, before = totals, to_parent, groups
    return torch.from_numpy(shrunk)  # at the last stage, each component is its own ancestor


@borrowing
def _pool(
    scatter: Array, groups: Array, parents: Array, strength: float, priors: Array, totals: Array
) -> None:
    """Fill the zeros of ``totals`` with each group's T. ``priors`` has those of their parents."""
    for component, group in enumerate(groups):
        total, prior, own = totals[group], priors[parents[component]], scatter[component]
        weight = strength if total[0] == 0 else 0.0  # the prior counts once
        for index in range(len(total)):
            total[index] += own[index] + weight * prior[index]
    for group in range(len(totals)):
        total, inverse = totals[group], 1 / totals[group, 0]
        for index in range(len(total)):
            total[index] *= inverse


def loadings_and_noise(scatter: Tensor, n_entries: int, rank: int) -> tuple[Tensor, Tensor]:
    """W = T_xz L⁻ᵀ and log Ψ = log diag(T_xx − W Wᵀ), for the scatter per row T and L Lᵀ = T_zz.

    Plain EM has W = T_xz T_zz⁻¹. Also rescaling the factors to unit covariance is parameter
    expansion, which converges faster.
    """
    t_zz, t_xz, t_xx = _parts(scatter.numpy(), n_entries, rank)
    # The Cholesky factor of the whole scatter has [Lᵀ, Wᵀ] as its transpose's leading rows.
    rows, noise_variance = np.concatenate([t_zz, t_xz], 1).transpose(0, 2, 1).copy(), t_xx.copy()
    _eliminate(rows, noise_variance)
    log_noise_variance = np.log(noise_variance.clip(_MIN_NOISE_VARIANCE))
    return torch.from_numpy(rows[..., rank:]).mT, torch.from_numpy(log_noise_variance)


@borrowing
def _eliminate(rows: Array, variances: Array) -> None:
    """Turn each [T_zz, T_zx] into [Lᵀ, Wᵀ], and subtract diag(W Wᵀ) from ``variances``."""
    n_components, rank, length = rows.shape
    for component in range(n_components):
        for axis in range(rank):
            pivot, variance = rows[component, axis], variances[component]
            inverse = 1 / np.sqrt(pivot[axis])
            for index in range(length):
                pivot[index] *= inverse
            for later in range(axis + 1, rank):
                row, factor = rows[component, later], pivot[later]
                for index in range(length):
                    row[index] -= factor * pivot[index]
            for entry in range(len(variance)):
                variance[entry] -= pivot[rank + entry] ** 2
