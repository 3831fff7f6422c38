"""Drawing missing cells from the members, and calibrating the width of the draws.

Each member is calibrated by itself and the members disagree, so their pooled draws vary more than
the ensemble's errors do. The deviations of the numeric entries are therefore scaled by one factor,
the *width*, which is chosen by the coverage of held-out cells.
"""

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.coding import Cells, LatentCoding
from mixfa.models.mixture.filtering import (
    COVARIANCE,
    FACTOR_MEAN,
    LANES,
    MARGIN,
    MEAN,
    NOISE,
    SCRATCH,
    Batch,
    filter_batch,
    new_batch,
    short_runs,
    unpack_posterior,
)
from mixfa.models.mixture.member import Member, Parameters
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.streams import new_stream, normal, reseed, uniform
from mixfa_kernels._numba.vectors import add_scaled, dot

WIDTHS = (0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.5)
# The range of n draws covers a further one with probability (n − 1) / (n + 1).
CALIBRATION_DRAWS = 19
_NOMINAL_COVERAGE = 0.9


def choose_members(weights: Tensor, n_draws: int, rng: np.random.Generator) -> list[int]:
    """A member for each draw, by systematic sampling of the weights, in random order."""
    quantiles = weights.new_tensor(rng.permutation(n_draws) + rng.random()) / n_draws
    return torch.searchsorted(weights.cumsum(0)[:-1], quantiles).tolist()


def draw_entries(
    member: Member,
    cells: Cells,
    candidates: Array,
    rows: Array,
    rng: np.random.Generator,
    first_row: int = 0,
) -> Tensor:
    """Draw a component for each of ``rows``, and return the conditional means and drawn deviations.

    The result has shape (2, rows, entries). A row's random numbers depend on its index, counted
    from ``first_row``, and not on the chunking.
    """
    latent = np.empty((len(rows), 2, member.shape[1]))
    model, seed, stream = member.as_arrays(), int(rng.integers(2**62)), new_stream()
    batch, rest = new_batch(cells, model, candidates), latent
    for run in short_runs(rows, model, candidates):
        _draw_rows(cells, model, candidates, run, batch, seed, first_row, stream, rest)
        rest = rest[len(run) :]
    return torch.from_numpy(latent).transpose(0, 1).to(member.means.device)


@borrowing
def _draw_rows(
    cells: Cells,
    model: Parameters,
    candidates: Array,
    rows: Array,
    batch: Batch,
    seed: int,
    first_row: int,
    stream: Array,
    latent: Array,
) -> None:
    for first in range(0, len(rows), LANES):
        chosen = rows[first : first + LANES]
        filter_batch(cells, model, candidates, chosen, MARGIN, batch)
        for lane, row in enumerate(chosen):
            reseed(stream, seed, first_row + row)
            _draw_row(model, batch, lane, stream, latent[first + lane])


@inlined
def _draw_row(model: Parameters, batch: Batch, lane: int, stream: Array, latent: Array) -> None:
    """Draw a component k for one row of the batch, and then z and the noise given k and the row.

    ``latent`` is (2, entries). It gets the conditional means μ + wᵀm, and the deviations
    wᵀ(z − m) + e.
    """
    threshold, candidate, rank = uniform(stream), 0, model.rank
    for other, responsibility in enumerate(batch.responsibilities[:, lane]):
        if threshold >= 0 and responsibility > 0:
            threshold, candidate = threshold - responsibility, other
    # z − m = L ε with L Lᵀ = S. Each column of L is used as the elimination produces it.
    unpack_posterior(batch, candidate, lane, rank)
    work = batch.posterior
    for axis in range(rank):
        work[SCRATCH, axis] = 0.0
    for axis in range(rank):
        pivot = work[COVARIANCE + axis, axis]
        if pivot > 1e-14:
            add_scaled(work, SCRATCH, normal(stream) / np.sqrt(pivot), work, COVARIANCE + axis)
            for later in range(axis + 1, rank):
                factor = -work[COVARIANCE + axis, later] / pivot
                add_scaled(work, COVARIANCE + later, factor, work, COVARIANCE + axis)
    for entry in range(model.n_entries):
        w_row = batch.components[candidate, lane] * model.n_entries + entry
        error = np.sqrt(model.entries[w_row, NOISE]) * normal(stream)
        signal_mean = dot(work, FACTOR_MEAN, model.loadings, w_row)
        latent[0, entry] = model.entries[w_row, MEAN] + signal_mean
        latent[1, entry] = error + dot(work, SCRATCH, model.loadings, w_row)


def decode_draws(coding: LatentCoding, latent: Tensor, width: float) -> Tensor:
    """The (rows, columns) cells of mean + deviation, with numeric deviations times ``width``."""
    scale = torch.ones_like(latent[0, :1])
    scale[:, : coding.n_numeric] = width
    return coding.decode(latent[0] + scale * latent[1])


def count_covered(draws: Tensor, truth: Tensor) -> Tensor:
    """The expected number of (cells,) true values within the range of their (draws, cells) draws.

    A value that ties with t draws takes each of t + 1 ranks with equal probability. It is
    uncovered at the lowest and the highest rank of all.
    """
    below, ties = (draws < truth).sum(0), (draws == truth).sum(0)
    extreme_ranks = (below == 0).double() + (below + ties == len(draws))
    return (1 - extreme_ranks / (ties + 1)).sum()


def best_width(covered: Tensor, n_cells: float) -> float:
    """Choose the width, given how many of ``n_cells`` each of ``WIDTHS`` covered.

    It is the width nearest to 1 whose interpolated coverage is within a tolerance of the nominal:
    one binomial standard error below, and one and a half above. Narrowing needs more evidence,
    since intervals that are too narrow do more harm.
    """
    if not n_cells:
        return 1.0
    # Made strictly increasing, so that it can be inverted.
    coverage = np.maximum.accumulate(covered.numpy() / n_cells) + 1e-9 * np.arange(len(WIDTHS))
    standard_error = (_NOMINAL_COVERAGE * (1 - _NOMINAL_COVERAGE) / n_cells) ** 0.5
    excess = coverage[WIDTHS.index(1.0)] - _NOMINAL_COVERAGE
    tolerated = np.clip(excess, -standard_error, 1.5 * standard_error)
    if tolerated == excess:
        return 1.0
    return float(np.interp(_NOMINAL_COVERAGE + tolerated, coverage, WIDTHS))
