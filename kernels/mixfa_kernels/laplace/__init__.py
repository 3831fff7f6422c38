"""Laplace approximations of many rows' posteriors, and importance sampling from them.

Each row has K scores c, and its cells are Gaussian and softmax regressions on them. Both operations
are fused, so that nothing of size rows × points × levels is stored. They take float64 tensors, and
work without autograd. The reference also serves a device on which Triton cannot run, and more than
``MAX_TRITON_FACTORS`` scores there.

The CPU backend sums over a softmax's levels in float32. Its results are within about 1e-6 of the
reference's for each softmax column, which is far below the error of the sampling itself.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixfa_kernels.dispatch import Backend, call_backend

MAX_TRITON_FACTORS = 32  # a program holds a row's whole curvature
MAX_EVALUATIONS = 200
# Newton's method takes its last step when gᵀ H⁻¹ g is below this. The step is then under 1e-4
# standard deviations long, and leaves an error of about its square.
TOLERANCE = 1e-8
ROUNDING = 1e-13  # of a log-density, relative to its size
STEP_REDUCTION = 0.25


class LogJoint(NamedTuple):
    """f(c) = log p(a row's cells, c), as a sum of regressions on s = (c, 1).

    A Gaussian prior is K more Gaussian columns, one for each whitened score. It must be among them,
    or the curvature may be singular.

    Attributes
    ----------
    cells : Tensor of shape (rows, 3, Gaussian columns)
        The limits and the log-Jacobian, as ``gaussian_regression`` takes them.
    gaussian_loadings : Tensor of shape (Gaussian columns, K + 1)
        The coefficients, with the intercept last.
    noise : Tensor of shape (Gaussian columns,)
        The standard deviations.
    codes : Tensor of shape (rows, softmax columns)
        The observed level of each cell, or NaN if it is missing.
    softmax_loadings : Tensor of shape (entries, K + 1)
        Each level's coefficients, column after column, with the intercept last.
    levels : list of int
        The number of levels of each softmax column.
    """

    cells: Tensor
    gaussian_loadings: Tensor
    noise: Tensor
    codes: Tensor
    softmax_loadings: Tensor
    levels: list[int]


def laplace_approximation(
    joint: LogJoint, start: Tensor, *, backend: Backend = "auto"
) -> tuple[Tensor, Tensor]:
    """Maximise each row's f by Newton's method, dividing a step by four if it lowers f.

    Parameters
    ----------
    joint : LogJoint
        The rows and their model.
    start : Tensor of shape (K,)
        The scores from which every row starts.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend for CPU tensors.

    Returns
    -------
    modes : Tensor of shape (rows, K)
        The maximisers.
    cholesky : Tensor of shape (rows, K, K)
        The lower triangular L with L Lᵀ = −∇²f, at the last point that was evaluated.
    """
    return _call("laplace_approximation", backend, joint, start)


def importance_weights(
    joint: LogJoint, modes: Tensor, cholesky: Tensor, normal: Tensor, *, backend: Backend = "auto"
) -> tuple[Tensor, Tensor]:
    """Weigh the points c = mode ± L⁻ᵀ z, which are draws from q = N(mode, (L Lᵀ)⁻¹).

    The weights exp(f(c)) / (2 · pairs · q(c)) sum to an estimate of ∫ exp(f).

    Parameters
    ----------
    joint : LogJoint
        The rows and their model.
    modes : Tensor of shape (rows, K)
        The centres.
    cholesky : Tensor of shape (rows, K, K)
        Lower triangular matrices L.
    normal : Tensor of shape (pairs, K)
        The points z, which all rows share.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend for CPU tensors.

    Returns
    -------
    log_weights : Tensor of shape (rows, 2 · pairs)
        At every point with a plus, and then at every point with a minus.
    log_total : Tensor of shape (rows,)
        The logarithm of the weights' sum.
    """
    return _call("importance_weights", backend, joint, modes, cholesky, normal)


@torch.no_grad()
def _call(function: str, backend: Backend, joint: LogJoint, *arguments: Tensor) -> Any:
    """Call the chosen backend, or the reference if that one cannot take these rows."""
    cells, rank = joint.cells, joint.gaussian_loadings.shape[1] - 1
    is_valid = cells.dtype == torch.float64 and len(cells) > 0
    suits = {
        "for_cpu": is_valid and cells.is_cpu,
        "for_triton": is_valid and rank <= MAX_TRITON_FACTORS,
    }
    return call_backend(__name__, backend, function, joint, *arguments, like=cells, **suits)
