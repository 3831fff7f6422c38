"""The likelihood-ratio test of a Gaussian model against the saturated one, with or without gaps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.heads.normal import LOG_2PI
from mixfa.heads.summaries import column_moments
from mixfa.models.factor.fit_indices import ExactFitTest, PostponedError, UntestableError
from mixfa.utils.chunks import row_slices
from mixfa.utils.distinct import distinct_rows
from mixfa.utils.progress import tracked

_MIN_ITER, _MAX_ITER = 4, 500
_TOL = 1e-4  # EM stops when an iteration adds less than this to the total log-likelihood
_MIN_EIGENVALUE = 1e-9
_FEW_CELLS = 16  # padding a block to so many costs less than another batch


class Gaussian(NamedTuple):
    mean: Tensor  # (columns,)
    covariance: Tensor  # (columns, columns)


def likelihood_ratio_test(
    values: Tensor, sample_weight: Tensor, model: Gaussian, max_seconds: float = math.inf
) -> tuple[ExactFitTest, Gaussian]:
    """Test a Gaussian ``model`` against the saturated one, and return the saturated fit too.

    The statistic is χ² = 2 (log L_saturated − log L_model), by full-information maximum likelihood.
    The saturated model is fitted by EM starting from ``model``, so χ² is never negative.

    ``values`` is (rows, columns), of about unit scale and with NaN in missing cells, and
    ``sample_weight`` holds frequencies. The returned ``df`` is the number of means, variances and
    covariances. The caller subtracts the number of parameters, because groups may share some.
    The test is postponed if EM would take over ``max_seconds``, by a count of its operations.
    """
    size, em = values.shape[1], _SaturatedEM(values, sample_weight)
    max_iter = int(min(max_seconds / em.seconds(), _MAX_ITER)) if em.has_gaps else _MAX_ITER
    if max_iter < _MIN_ITER:
        raise PostponedError
    model_log_likelihood, start = em.step(model)
    log_likelihood, saturated, converged = em.run(start, max_iter)
    if not converged and max_iter < _MAX_ITER:
        raise PostponedError
    if not converged:
        raise UntestableError("the saturated model did not converge")

    counts = sample_weight @ (~values.isnan()).to(values)
    deviations = column_moments(values, sample_weight)[1]
    independent = -float(counts @ (deviations.log() + 0.5 * (LOG_2PI + 1)))
    n_pairs = math.comb(size, 2)
    test = ExactFitTest(
        statistic=max(2 * (log_likelihood - model_log_likelihood), 0.0),
        df=n_pairs + 2 * size,
        scale=1.0,
        baseline_noncentrality=2 * (log_likelihood - independent) - n_pairs,
        baseline_df=n_pairs,
    )
    return test, saturated


def saturated_moments(
    values: Tensor, sample_weight: Tensor, start: Gaussian, max_iter: int = _MAX_ITER
) -> tuple[float, Gaussian, bool]:
    """Run EM for any mean and covariance. Return the log-likelihood, them, and whether it ended.

    Without gaps the result is ``start`` itself, so that should be the rows' moments.
    """
    return _SaturatedEM(values, sample_weight).run(start, max_iter)


class _Batch(NamedTuple):
    """Rows for which blocks of about one size are factorised, one for each pattern of gaps."""

    rows: Tensor
    pattern: Tensor  # (rows,)
    cells: Tensor  # (patterns, width): each block's columns, padded with numbers past the last
    is_observed: bool  # whether those are the observed cells, or the missing ones


class _SaturatedEM:
    """EM for a Gaussian's mean and covariance Σ, from rows with missing cells.

    Let K = Σ⁻¹, let o and m be a row's observed and missing cells, and let d be its deviations from
    the mean, with zeros at m. Given the observed cells, the deviations have

        the mean Σ[:, o] Σ_oo⁻¹ d_o, and the covariance Σ − Σ[:, o] Σ_oo⁻¹ Σ[o, :].

    At m those equal −K_mm⁻¹ (K d)_m and K_mm⁻¹, and log|Σ_oo| = log|Σ| + log|K_mm|. So each pattern
    of gaps needs only the smaller of Σ_oo and K_mm.
    """

    def __init__(self, values: Tensor, sample_weight: Tensor) -> None:
        self.values, self.weights, missing = values, sample_weight, values.isnan()
        self.has_gaps, self.batches = bool(missing.any()), list(_batches(missing))
        self.n_cells = float(sample_weight @ (~missing).sum(1).to(values))

    def seconds(self) -> float:
        """Estimate the time of one step, by counting operations."""
        size = self.values.shape[1]
        seconds = self.values.numel() * (1e-8 + 2e-10 * size) + 5e-10 * size**3
        for rows, _, cells, _ in self.batches:
            n_patterns, width = cells.shape
            by_pattern = 1e-6 + width**2 * (1.5e-8 + 5e-11 * width)
            seconds += 2e-4 + n_patterns * by_pattern + 1e-9 * len(rows) * width**2
        return seconds

    def run(self, start: Gaussian, max_iter: int) -> tuple[float, Gaussian, bool]:
        previous = -math.inf
        for _ in tracked(iter(range(max_iter)), "iterations for the saturated model"):
            log_likelihood, updated = self.step(start)
            if log_likelihood - previous < _TOL or not self.has_gaps:
                return log_likelihood, start, True
            previous, start = log_likelihood, updated
        return previous, start, False

    def step(self, current: Gaussian) -> tuple[float, Gaussian]:
        """Return the observed cells' log-likelihood under ``current``, and the next iterate."""
        mean, covariance = current
        eigenvalues, vectors = torch.linalg.eigh(covariance)
        if not eigenvalues[0] > _MIN_EIGENVALUE:
            raise UntestableError("the columns are linearly dependent, or outnumber the rows")
        precision, log_det = vectors / eigenvalues @ vectors.T, eigenvalues.log().sum()
        deviance, sums = LOG_2PI * self.n_cells, torch.zeros_like(mean)
        products, explained = covariance.new_zeros(2, *covariance.shape)
        for batch in self.batches:
            deviations = (self.values[batch.rows] - mean).nan_to_num()
            weight = self.weights[batch.rows]
            if batch.is_observed:
                solved, log_dets, inverses = _solve_blocks(covariance, deviations, weight, batch)
                completed = solved @ covariance
                products += weight.sum() * covariance
                explained += inverses
            else:
                projected = deviations @ precision
                solved, log_dets, inverses = _solve_blocks(precision, projected, weight, batch)
                completed, log_dets = deviations - solved, log_dets + log_det
                products += inverses
            deviance += float(weight @ (log_dets + (completed @ precision * completed).sum(1)))
            sums += weight @ completed
            products += completed.T * weight @ completed
        products -= covariance @ explained @ covariance
        shift, products = sums / self.weights.sum(), (products + products.T) / 2
        return -deviance / 2, Gaussian(
            mean + shift, products / self.weights.sum() - shift.outer(shift)
        )


def _solve_blocks(
    matrix: Tensor, vectors: Tensor, weight: Tensor, batch: _Batch
) -> tuple[Tensor, Tensor, Tensor]:
    """With B the block of ``matrix`` at a row's cells, compute B⁻¹v, log|B| and Σ weight · B⁻¹.

    They have the shapes (rows, columns), (rows,) and (columns, columns), with zeros at other cells.
    """
    size, (_, pattern, cells, _) = len(matrix), batch
    # The padding stands for further columns, which are independent and have unit variance.
    padded = torch.block_diag(matrix, torch.eye(cells.shape[1]).to(matrix))
    positions = cells[:, :, None] * len(padded) + cells[:, None]
    roots = torch.linalg.cholesky(padded.take(positions))
    inverses = torch.cholesky_inverse(roots) if cells.numel() else roots
    vectors, at = pad(vectors, (0, cells.shape[1])), cells[pattern]
    solved = (inverses[pattern] @ vectors.gather(1, at)[:, :, None])[:, :, 0]
    inverses = inverses * weight.new_zeros(len(cells)).index_add_(0, pattern, weight)[:, None, None]
    total = padded.zero_().put_(positions, inverses, accumulate=True)
    log_dets = 2 * roots.diagonal(0, 1, 2).log().sum(1)
    return vectors.zero_().scatter_(1, at, solved)[:, :size], log_dets[pattern], total[:size, :size]


def _batches(missing: Tensor) -> Iterator[_Batch]:
    """Divide the rows by the size of their blocks, since a block costs the cube of that."""
    size, (examples, pattern) = missing.shape[1], distinct_rows(missing)
    is_observed = 2 * missing[examples].sum(1) > size
    is_chosen = missing[examples] ^ is_observed[:, None]
    widths, order = is_chosen.sum(1), pattern.argsort(stable=True)
    octaves = (widths.clamp_min(_FEW_CELLS) / _FEW_CELLS).log2().ceil().long()
    kinds = (2 * octaves + is_observed)[pattern[order]]
    for kind in kinds.unique().tolist():
        rows = order[kinds == kind]
        width = int(widths[pattern[rows]].max())
        for chunk in row_slices(len(rows), size + width**2):
            patterns, within = pattern[rows[chunk]].unique_consecutive(return_inverse=True)
            is_cell, cells = is_chosen[patterns].sort(dim=1, descending=True, stable=True)
            cells = torch.where(is_cell[:, :width], cells[:, :width], size + torch.arange(width))
            yield _Batch(rows[chunk], within, cells, bool(kind % 2))


def small_sample_inflation(size: int, rank: int, n_rows: float) -> float:
    """Return the mean of a true factor model's likelihood ratio over its degrees of freedom.

    Bartlett (1950) treats the ratio as a test that m = size − rank columns are independent, on
    n = N − rank rows, where N is ``n_rows``. With ψ the digamma function, that test's exact mean is

        N Σ_i [ψ((n − 1)/2) − ψ((n − i)/2)],  i = 1, …, m.

    Bartlett's correction is the first term of this mean's expansion, and is too small for wide
    tables.
    """
    count = max(size - rank, 2)
    halves = (n_rows - rank - torch.arange(1, count + 1).double()).clamp_min(1.0) / 2
    return n_rows * float((halves[0].digamma() - halves.digamma()).sum()) / math.comb(count, 2)
