"""The E-step: the expected sufficient statistics of filtered rows, in compiled code."""

from typing import NamedTuple

import numpy as np

from mixfa.models.mixture.coding import Cells
from mixfa.models.mixture.filtering import LANES, NOISE, Batch
from mixfa.models.mixture.member import Parameters
from mixfa_kernels._numba.compiling import Array, borrowing
from mixfa_kernels._numba.elementary import use_widest_vectors
from mixfa_kernels._numba.vectors import add_scaled, combine_rows, dot

_MIN_RESPONSIBILITY = 1e-3  # a component with less is left out of a row's statistics


class Statistics(NamedTuple):
    """Expected sufficient statistics: sums over rows, weighted by the responsibilities."""

    counts: Array  # (components,)
    moments: Array  # (components × (rank + 1), padded rank): E[z zᵀ], then E[z]
    cross_moments: Array  # (components × entries, padded rank): E[e z]
    residuals: Array  # (components, entries, 3): E[e], E[e²] − ψ, and ρ of ``add_batch``


@borrowing
def add_batch(
    cells: Cells, sample_weight: Array, model: Parameters, batch: Batch, statistics: Statistics
) -> float:
    """Add a batch to the statistics, and return its Σ weight · log p(row).

    A cell whose site is (τ, ν) has the ``information`` ρ = ψ τ, which is 1 for a point and less for
    an interval. Under the row's final posterior N(m, S),

        E[e] = ψ ν − ρ wᵀm,    E[e z] = E[e] m − ρ S w,    Var[e] − ψ = ρ (ρ wᵀSw − ψ).

    All three are zero for a missing cell, which therefore costs nothing.
    """
    use_widest_vectors()
    counts, moments, cross_moments, residuals = statistics
    work, rank, n_candidates, total = batch.posteriors, model.rank, batch.candidates.shape[1], 0.0
    for index in range(len(batch.rows)):
        row = np.uint64(batch.rows[index])
        total += sample_weight[row] * batch.log_prob[index]
        for candidate in range(n_candidates):
            if not batch.responsibilities[index, candidate] > _MIN_RESPONSIBILITY:
                continue
            weight = sample_weight[row] * batch.responsibilities[index, candidate]
            component = np.uint32(batch.candidates[index, candidate])
            pair = index * n_candidates + candidate
            group, lane = np.uint64(pair // LANES), np.uint64(pair % LANES)
            block, first = pair * (rank + 2), component * (rank + 1)
            mean, cov_w = block + rank, block + rank + 1
            counts[component] += weight
            add_scaled(moments, first + rank, weight, work, mean)
            for axis in range(rank):
                add_scaled(moments, first + axis, weight, work, block + axis)
                add_scaled(moments, first + axis, weight * work[mean, axis], work, mean)
            for slot in range(cells.entries.shape[1]):
                if np.isnan(cells.lower[row, slot]):
                    continue
                entry = np.uint32(cells.entries[row, slot])
                w_row = np.uint64(component * model.n_entries + entry)
                noise = model.entries[w_row, NOISE]
                information = noise * batch.sites[group, slot, 0, lane]
                residual = noise * batch.sites[group, slot, 1, lane]
                residual -= information * dot(work, mean, model.loadings, w_row)
                combine_rows(work, cov_w, block, rank, model.loadings, w_row)
                add_scaled(cross_moments, w_row, weight * residual, work, mean)
                add_scaled(cross_moments, w_row, -weight * information, work, cov_w)
                signal_variance = dot(work, cov_w, model.loadings, w_row)
                excess_variance = information * (information * signal_variance - noise)
                residuals[component, entry, 0] += weight * residual
                residuals[component, entry, 1] += weight * (residual * residual + excess_variance)
                residuals[component, entry, 2] += weight * information
    return total
