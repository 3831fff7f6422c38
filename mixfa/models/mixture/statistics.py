"""The E-step: the expected sufficient statistics of filtered rows, in compiled code."""

from typing import Any, NamedTuple

import numpy as np

from mixfa.models.mixture.coding import Cells
from mixfa.models.mixture.filtering import (
    COVARIANCE,
    FACTOR_MEAN,
    LANES,
    MARGIN,
    Batch,
    filter_batch,
    unpack_posterior,
)
from mixfa.models.mixture.member import Parameters
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import use_widest_vectors
from mixfa_kernels._numba.lanes import load, splat, store, total
from mixfa_kernels._numba.vectors import WIDTH, with_width

_MIN_RESPONSIBILITY = 1e-3  # a component with less is left out of a row's statistics


class Statistics(NamedTuple):
    """Expected sufficient statistics: sums over rows, weighted by the responsibilities."""

    moments: Array  # (components × (rank + 1), padded rank): E[z zᵀ], then E[z]
    cross_moments: Array  # (components × entries, padded rank): E[e z]
    residuals: Array  # (components × entries, 3): E[e], E[e²] − (1 − ρ) ψ, and ρ
    counts: Array  # (components,); last, so that in a flat buffer the vectors stay aligned


@borrowing
def add_rows(
    cells: Cells,
    sample_weight: Array,
    model: Parameters,
    candidates: Array,
    rows: Array,
    batch: Batch,
    statistics: Statistics,
) -> float:
    """Add these rows to the statistics, rank their candidates, and return Σ weight · log p(row)."""
    use_widest_vectors()
    log_likelihood, width = 0.0, model.loadings.shape[1]
    for first in range(0, len(rows), LANES):
        chosen = rows[first : first + LANES]
        filter_batch(cells, model, candidates, chosen, MARGIN, batch)
        for candidate in range(candidates.shape[1]):
            for lane in range(len(chosen)):
                responsibility = batch.responsibilities[candidate, lane]
                if not responsibility > _MIN_RESPONSIBILITY:
                    continue
                weight = sample_weight[np.uint64(chosen[lane])] * responsibility
                if width == WIDTH:  # with a constant width, the compiler unrolls the short loops
                    _add_posterior(model, batch, candidate, lane, weight, statistics, WIDTH)
                else:
                    _add_posterior(model, batch, candidate, lane, weight, statistics, width)
        for lane in range(len(chosen)):
            log_likelihood += sample_weight[chosen[lane]] * batch.log_prob[lane]
            _rank(batch.log_joint[:, lane], candidates[chosen[lane]])
    return log_likelihood


@inlined
def _add_posterior(
    model: Parameters,
    batch: Batch,
    candidate: int,
    lane: int,
    weight: float,
    statistics: Statistics,
    width: int,
) -> None:
    """Add one row's posterior N(m, S) under one of its candidates. ``width`` is the padded rank.

    A cell whose site is (τ, ν) has the ``information`` ρ = ψ τ, which is 1 for a point and less for
    an interval. Then

        E[e] = ψ ν − ρ wᵀm,    E[e z] = E[e] m − ρ S w,    Var[e] − (1 − ρ) ψ = ρ² wᵀSw.

    All three are zero for a missing cell, which therefore costs nothing.
    """
    moments, cross_moments, residuals, counts = statistics
    rank, count, loadings = model.rank, width // WIDTH, model.loadings
    unpack_posterior(batch, candidate, lane, rank)
    work, column = batch.posterior, np.uint64(lane)
    component, sites = batch.components[candidate, column], batch.sites[candidate]
    residuals = with_width(residuals, 3)
    counts[np.uint64(component)] += weight
    first = component * (rank + 1) * count
    for part in range(count):
        mean = weight * load(work, FACTOR_MEAN * count + part, WIDTH)
        for axis in range(rank):
            square = weight * load(work, (COVARIANCE + axis) * count + part, WIDTH)
            _add(moments, first + axis * count + part, square + work[FACTOR_MEAN, axis] * mean)
        _add(moments, first + rank * count + part, mean)
    for step in range(batch.n_cells[column]):
        w_row = component * model.n_entries + np.int64(batch.entries[step, column])
        information, signal = sites[step, 0, column], splat(0.0, WIDTH)
        for part in range(count):
            mean = load(work, FACTOR_MEAN * count + part, WIDTH)
            signal += mean * load(loadings, w_row * count + part, WIDTH)
        residual, signal = sites[step, 1, column] - information * total(signal), splat(0.0, WIDTH)
        for part in range(count):
            cov_w = splat(0.0, WIDTH)
            for axis in range(width):
                row = load(work, (COVARIANCE + axis) * count + part, WIDTH)
                cov_w += loadings[np.uint64(w_row), axis] * row
            signal += cov_w * load(loadings, w_row * count + part, WIDTH)
            mean = load(work, FACTOR_MEAN * count + part, WIDTH)
            cross = weight * residual * mean - weight * information * cov_w
            _add(cross_moments, w_row * count + part, cross)
        square = residual * residual + information * information * total(signal)
        residuals[np.uint64(w_row), 0] += weight * residual
        residuals[np.uint64(w_row), 1] += weight * square
        residuals[np.uint64(w_row), 2] += weight * information


@inlined
def _add(sums: Array, vector: int, term: Any) -> None:
    store(sums, vector, load(sums, vector, WIDTH) + term)


@inlined
def _rank(log_joint: Array, candidates: Array) -> None:
    """Sort both by falling ``log_joint``, keeping ties in order. They are nearly sorted already."""
    for last in range(1, len(candidates)):
        value, component, position = log_joint[last], candidates[last], last
        while position and log_joint[position - 1] < value:
            log_joint[position] = log_joint[position - 1]
            candidates[position] = candidates[position - 1]
            position -= 1
        log_joint[position], candidates[position] = value, component
