"""The likelihood-ratio test of a Gaussian model against the saturated one, with or without gaps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.heads.normal import LOG_2PI
from mixfa.heads.summaries import column_moments
from mixfa.models.factor.fit_indices import ExactFitTest, UntestableError
from mixfa.utils.chunks import row_slices

_MAX_ITER = 500
_TOL = 1e-4  # EM stops when an iteration adds less than this to the total log-likelihood
_MIN_EIGENVALUE = 1e-9
_FEW_GAPS = 16  # padding a row to so many costs less than another batch


class Gaussian(NamedTuple):
    mean: Tensor  # (columns,)
    covariance: Tensor  # (columns, columns)


def likelihood_ratio_test(
    values: Tensor, sample_weight: Tensor, model: Gaussian
) -> tuple[ExactFitTest, Gaussian]:
    """Test a Gaussian ``model`` against the saturated one, and return the saturated fit too.

    The statistic is χ² = 2 (log L_saturated − log L_model), by full-information maximum likelihood.
    The saturated model is fitted by EM starting from ``model``, so χ² is never negative.

    ``values`` is (rows, columns), of about unit scale and with NaN in missing cells, and
    ``sample_weight`` holds frequencies. The returned ``df`` is the number of means, variances and
    covariances. The caller subtracts the number of parameters, because groups may share some.
    """
    size = values.shape[1]
    model_log_likelihood, start = _em_step(values, sample_weight, model)
    log_likelihood, saturated, converged = saturated_moments(values, sample_weight, start)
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
    previous, has_gaps = -math.inf, bool(values.isnan().any())
    for _ in range(max_iter):
        log_likelihood, updated = _em_step(values, sample_weight, start)
        if log_likelihood - previous < _TOL or not has_gaps:
            return log_likelihood, start, True
        previous, start = log_likelihood, updated
    return previous, start, False


def _em_step(values: Tensor, sample_weight: Tensor, current: Gaussian) -> tuple[float, Gaussian]:
    """Return the observed cells' log-likelihood under ``current``, and the next EM iterate.

    Let K be the precision matrix, m a row's missing cells, and d its deviations from the mean with
    zeros at m. Given the observed cells, the deviations at m have mean −K_mm⁻¹ (K d)_m and
    covariance K_mm⁻¹. Also log|Σ_observed| = log|Σ| + log|K_mm|, so only K_mm is factorised for
    each row.
    """
    size, missing = values.shape[1], values.isnan()
    eigenvalues, vectors = torch.linalg.eigh(current.covariance)
    if not eigenvalues[0] > _MIN_EIGENVALUE:
        raise UntestableError("the columns are linearly dependent, or outnumber the rows")
    precision = vectors / eigenvalues @ vectors.T
    n_gaps = missing.sum(1)
    most = int(n_gaps.max())
    # To batch the rows, pad each to ``width`` missing cells with independent dummy columns.
    padded = torch.block_diag(precision, torch.eye(most).to(values))

    log_likelihood, sums, products = 0.0, values.new_zeros(size), torch.zeros_like(padded)
    for rows, width in _batches(n_gaps, size + most):
        deviations, weight = (values[rows] - current.mean).nan_to_num(), sample_weight[rows]
        is_gap, gaps = missing[rows].sort(dim=1, descending=True, stable=True)
        gaps = torch.where(is_gap[:, :width], gaps[:, :width], size + torch.arange(width))
        cholesky = torch.linalg.cholesky(padded[gaps[:, :, None], gaps[:, None, :]])
        conditional = torch.cholesky_inverse(cholesky) if width else cholesky

        extended = torch.cat([deviations, deviations.new_zeros(len(deviations), most)], 1)
        filled = -(conditional @ (extended @ padded).gather(1, gaps)[..., None])[..., 0]
        completed = extended.scatter(1, gaps, filled)[:, :size]
        log_det = eigenvalues.log().sum() + 2 * cholesky.diagonal(0, 1, 2).log().sum(1)
        squares = (completed @ precision * completed).sum(1)
        n_observed = (~missing[rows]).sum(1).to(values)
        log_likelihood -= 0.5 * float(weight @ (log_det + squares + LOG_2PI * n_observed))

        sums += weight @ completed
        products[:size, :size] += (completed.T * weight) @ completed
        cells = (gaps[:, :, None] * len(padded) + gaps[:, None, :]).flatten()
        products.view(-1).index_add_(0, cells, (weight[:, None, None] * conditional).flatten())
    shift = sums / sample_weight.sum()
    covariance = products[:size, :size] / sample_weight.sum() - shift.outer(shift)
    return log_likelihood, Gaussian(current.mean + shift, covariance)


def _batches(n_gaps: Tensor, size: int) -> Iterator[tuple[Tensor, int]]:
    """Yield rows with about as many gaps, and the most, since a row costs the cube of that."""
    octaves = (n_gaps.clamp_min(_FEW_GAPS) / _FEW_GAPS).log2().ceil()
    for octave in octaves.unique():
        (rows,) = (octaves == octave).nonzero(as_tuple=True)
        width = int(n_gaps[rows].max())
        for chunk in row_slices(len(rows), size + width**2):
            yield rows[chunk], width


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
