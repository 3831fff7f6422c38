"""Regression log-likelihoods and gradients, fused so that no rows × predictors matrix is stored.

They implement ``regress`` for the Gaussian, Poisson, negative binomial and categorical heads. The
reference also serves a device on which Triton cannot run, and regressions on more than
``MAX_TRITON_FACTORS`` factors there.
"""

from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.dispatch import Backend, call_backend

MAX_TRITON_FACTORS = 128  # a program holds whole rows of the scores and loadings


def gaussian_regression(
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    sample_weight: Tensor | None,
    *,
    backend: Backend = "auto",
) -> tuple[Tensor, ...]:
    """Evaluate the regression x ~ N(η, σ²), η = intercept + scores @ loadingsᵀ, without autograd.

    Let m and v be the mean and variance of (x − η)/σ given the cell, with v = 0 for a point. The
    cell's log-probability then has the derivative m/σ in η, and the curvature (negative second
    derivative) (1 − v)/σ². All tensors are float64.

    Parameters
    ----------
    cells : Tensor of shape (rows, 3, columns)
        The lower limit, the upper limit, and a log-Jacobian to add. The limits are equal for a
        point, and NaN for a missing cell.
    scores : Tensor of shape (rows, factors)
        The regressors.
    loadings : Tensor of shape (columns, factors)
        The coefficients.
    intercept : Tensor of shape (columns,)
        The intercepts.
    noise : Tensor of shape (columns,)
        The standard deviations σ.
    sample_weight : Tensor of shape (rows,) or None
        Row weights w. They select which gradient is returned.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend for CPU tensors.

    Returns
    -------
    log_prob : Tensor of shape (rows,)
        The unweighted log-probability of each row.
    gradient : Tensor of shape (rows, factors) or (columns, factors)
        Without row weights, the gradient in the scores. With row weights, that of Σ w · log_prob in
        the loadings.
    curvature_sums : Tensor of shape (columns, factors)
        Σ w · curvature · scores over the rows. Only returned with row weights.
    squares : Tensor of shape (columns,)
        The expected squared residuals' sum, Σ w σ² (m² + v). Only returned with row weights.
    """
    arguments = cells, scores, loadings, intercept, noise, sample_weight
    return _call("gaussian_regression", backend, scores, *arguments)


def count_regression(
    counts: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    log_shape: Tensor | None,
    sample_weight: Tensor | None,
    *,
    backend: Backend = "auto",
) -> tuple[Tensor, ...]:
    """Evaluate a negative binomial regression, log μ = intercept + scores @ loadingsᵀ.

    The variance is μ + α μ², and r = 1 / α is the shape. With p = μ / (r + μ)::

        log P(x) = log Γ(x + r) − log Γ(r) − log x! + x log p + r log(1 − p)

    Its derivative in log μ is g = x (1 − p) − r p, and its curvature is h = (x + r) p (1 − p). With
    D = r (ψ(x + r) − ψ(r) + log(1 − p)), the score of log α is g − D, and its observed information
    is h − D − 2 r p − r² (ψ′(x + r) − ψ′(r)). All tensors are float64, and there is no autograd.

    Parameters
    ----------
    counts : Tensor of shape (rows, columns)
        NaN for a missing cell.
    scores : Tensor of shape (rows, factors)
        The regressors.
    loadings : Tensor of shape (columns, factors)
        The coefficients.
    intercept : Tensor of shape (columns,)
        The intercepts.
    log_shape : Tensor of shape (columns,) or None
        log r. With None the counts are Poisson, and past e^600 their mean grows linearly.
    sample_weight : Tensor of shape (rows,) or None
        Row weights w. They select which gradient is returned.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend for CPU tensors.

    Returns
    -------
    log_prob : Tensor of shape (rows,)
        The unweighted log-probability of each row.
    gradient : Tensor of shape (rows, factors) or (columns, factors)
        Without row weights, the gradient in the scores. With row weights, that of Σ w · log_prob in
        the loadings.
    curvature_sums : Tensor of shape (columns, factors)
        Σ w · h · scores over the rows. Only returned with row weights.
    score, information : Tensor of shape (columns,)
        The weighted sums of those of log α. Only returned with row weights and a shape.
    """
    arguments = counts, scores, loadings, intercept, log_shape, sample_weight
    return _call("count_regression", backend, scores, *arguments)


def softmax_regression(
    codes: Tensor,
    levels: list[int],
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    sample_weight: Tensor | None,
    *,
    backend: Backend = "auto",
) -> tuple[Tensor, ...]:
    """Evaluate softmax regressions with logits intercept + scores @ loadingsᵀ, without autograd.

    With one-hot outcomes Y and probabilities P, both (rows, entries) and zero for missing cells,
    the gradient in the logits is Y − P. All tensors are float64.

    Parameters
    ----------
    codes : Tensor of shape (rows, columns)
        The observed level of each cell, or NaN if it is missing.
    levels : list of int
        The number of levels of each column. Each level is one entry, column after column.
    scores : Tensor of shape (rows, factors)
        The regressors.
    loadings : Tensor of shape (entries, factors)
        The coefficients.
    intercept : Tensor of shape (entries,)
        The intercepts.
    sample_weight : Tensor of shape (rows,) or None
        Row weights w. They select which gradient is returned.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend for CPU tensors.

    Returns
    -------
    log_prob : Tensor of shape (rows,)
        The unweighted log-probability of each row.
    gradient : Tensor of shape (rows, factors) or (entries, factors)
        Without row weights, the gradient in the scores, (Y − P) @ loadings. With row weights, that
        of Σ w · log_prob in the loadings, (Y − P)ᵀ (w · scores).
    expected : Tensor of shape (entries, factors)
        Pᵀ (w · scores). Only returned with row weights.
    """
    arguments = codes, levels, scores, loadings, intercept, sample_weight
    return _call("softmax_regression", backend, scores, *arguments)


def _call(function: str, backend: Backend, scores: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    """Call the chosen backend, or the reference if that one cannot take these scores."""
    n_rows, rank = scores.shape
    suits = {
        "for_cpu": n_rows > 0 and scores.is_cpu,
        "for_triton": n_rows > 0 and scores.dtype == torch.float64 and rank <= MAX_TRITON_FACTORS,
    }
    return call_backend(__name__, backend, function, *arguments, like=scores, **suits)
