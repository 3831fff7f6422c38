"""The Triton backend, in float64, on the helpers of the regression kernels.

Newton's method has one row in each lane, and leaves the linear algebra to torch. The weights have
one point in each lane, and one row in each program.
"""

from functools import partial

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.bivariate.triton import _constant_table
from mixfa_kernels.laplace import LogJoint, reference
from mixfa_kernels.launching import launch, segment_starts
from mixfa_kernels.regression.triton import _condition, _predict, _score_tile

_WARPS, _POINTS = 4, 64
_CURVATURE_ELEMENTS = 2048  # in a program's tile, so that it stays in registers
_SIZES = ["n_rows", "n_gaussians", "n_softmaxes", "n_factors"]


@triton.jit
def _softmax(score, code, loadings, intercepts, first, last, n_factors, FACTORS: tl.constexpr):  # type: ignore[no-untyped-def]
    """Return one column's log-probabilities, which are zero in gaps, and its log-normalisers."""
    outcome = tl.where(code == code, code + first, -1).to(tl.int32)
    observed, total = tl.zeros_like(code), tl.zeros_like(code)
    peak = total - float("inf")
    for entry in range(first, last):
        logit, _loading = _predict(score, loadings, intercepts, entry, n_factors, FACTORS)
        observed += tl.where(outcome == entry, logit, 0)
        ratio = tl.exp(-tl.abs(logit - peak))
        total = tl.where(logit > peak, total * ratio + 1, total + ratio)
        peak = tl.maximum(peak, logit)
    normaliser = peak + tl.log(total)
    return tl.where(code == code, observed - normaliser, 0), normaliser


@triton.jit(do_not_specialize=_SIZES)
def expansion_kernel(  # type: ignore[no-untyped-def]
    values, gradients, curvatures, scores, cells, gaussian_slopes, gaussian_intercepts, noises,
    codes, softmax_slopes, softmax_intercepts, starts, table,
    n_rows, n_gaussians, n_softmaxes, n_factors, BLOCK: tl.constexpr, FACTORS: tl.constexpr,
):  # fmt: skip
    """Write f, its gradient and its curvature for a block of rows, which are the last axis."""
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    offsets, inside = _score_tile(row, n_rows, n_factors, FACTORS)
    score = tl.load(scores + offsets, inside, 0)
    value, gradient = tl.zeros((BLOCK,), tl.float64), tl.zeros_like(score)
    curvature = tl.zeros((FACTORS, FACTORS, BLOCK), tl.float64)
    for column in range(n_gaussians):
        predictor, slope = _predict(
            score, gaussian_slopes, gaussian_intercepts, column, n_factors, FACTORS
        )
        noise = tl.load(noises + column)
        log_prob, mean, _variance, information = _condition(
            cells, row, column, predictor, noise, table, n_rows, n_gaussians
        )
        value += log_prob
        gradient += slope * (mean / noise)[None, :]
        along = slope * (information / (noise * noise))[None, :]
        curvature += slope[:, None, :] * along[None, :, :]
    cell = row
    for column in range(n_softmaxes):
        first, last = tl.load(starts + column), tl.load(starts + column + 1)
        code = tl.load(codes + cell, row < n_rows, 0)
        log_prob, normaliser = _softmax(
            score, code, softmax_slopes, softmax_intercepts, first, last, n_factors, FACTORS
        )
        mean_slope = tl.zeros_like(score)
        for entry in range(first, last):
            logit, slope = _predict(
                score, softmax_slopes, softmax_intercepts, entry, n_factors, FACTORS
            )
            along = slope * tl.where(code == code, tl.exp(logit - normaliser), 0)[None, :]
            gradient += tl.where((code + first == entry)[None, :], slope, 0)
            mean_slope += along
            curvature += slope[:, None, :] * along[None, :, :]
        value += log_prob
        gradient -= mean_slope
        curvature -= mean_slope[:, None, :] * mean_slope[None, :, :]
        cell += n_rows
    tl.store(values + row, value, row < n_rows)
    tl.store(gradients + offsets, gradient, inside)
    factor = tl.arange(0, FACTORS).to(tl.int64)[:, None, None]
    elements = factor * n_factors * n_rows + offsets[None, :, :]
    tl.store(curvatures + elements, curvature, (factor < n_factors) & inside[None, :, :])


@triton.jit(do_not_specialize=[*_SIZES, "n_points"])
def points_kernel(  # type: ignore[no-untyped-def]
    values, modes, cholesky, normal, n_points, cells, gaussian_slopes, gaussian_intercepts, noises,
    codes, softmax_slopes, softmax_intercepts, starts, table,
    n_rows, n_gaussians, n_softmaxes, n_factors, BLOCK: tl.constexpr, FACTORS: tl.constexpr,
):  # fmt: skip
    """Program (row, block) writes that row's f at mode + L⁻ᵀ z, for a block of the points z."""
    table_row = tl.program_id(0).to(tl.int64)
    point = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    row, factor = table_row + tl.zeros_like(point), tl.arange(0, FACTORS)[:, None]
    root = cholesky + table_row * n_factors * n_factors
    score = tl.zeros((FACTORS, BLOCK), tl.float64)
    for solved in range(n_factors):  # back substitution; unsolved scores are still zero
        axis = n_factors - 1 - solved
        below = tl.load(root + factor * n_factors + axis, factor < n_factors, 0)
        rest = tl.load(normal + axis * n_points + point, point < n_points, 0)
        rest = (rest - tl.sum(below * score, 0)) / tl.load(root + axis * n_factors + axis)
        score = tl.where(factor == axis, rest[None, :], score)
    score += tl.load(modes + table_row * n_factors + factor, factor < n_factors, 0)
    value = tl.zeros((BLOCK,), tl.float64)
    for column in range(n_gaussians):
        predictor, _slope = _predict(
            score, gaussian_slopes, gaussian_intercepts, column, n_factors, FACTORS
        )
        log_prob, _mean, _variance, _information = _condition(
            cells, row, column, predictor, tl.load(noises + column), table, n_rows, n_gaussians
        )
        value += log_prob
    cell = row
    for column in range(n_softmaxes):
        first, last = tl.load(starts + column), tl.load(starts + column + 1)
        code = tl.load(codes + cell)
        log_prob, _normaliser = _softmax(
            score, code, softmax_slopes, softmax_intercepts, first, last, n_factors, FACTORS
        )
        value += log_prob
        cell += n_rows
    tl.store(values + table_row * n_points + point, value, point < n_points)


def _arguments(joint: LogJoint) -> tuple[Tensor | int, ...]:
    """Return the arguments that both kernels share, from ``cells`` to ``n_factors``."""
    gaussian, softmax, device = joint.gaussian_loadings, joint.softmax_loadings, joint.cells.device
    tensors = (
        *(joint.cells.permute(1, 2, 0), gaussian[:, :-1], gaussian[:, -1], joint.noise),
        *(joint.codes.T, softmax[:, :-1], softmax[:, -1]),
        segment_starts(tuple(joint.levels), device),
        _constant_table(device),
    )
    sizes = len(joint.cells), len(gaussian), len(joint.levels), gaussian.shape[1] - 1
    return *(part.contiguous() for part in tensors), *sizes


def _padded(rank: int) -> int:
    return max(8, triton.next_power_of_2(rank))


def _expand(arguments: tuple[Tensor | int, ...], scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    n_rows, rank = scores.shape
    block = _CURVATURE_ELEMENTS // _padded(rank) ** 2
    value, gradient, curvature = (scores.new_empty(*[rank] * n, n_rows) for n in range(3))
    launch(
        expansion_kernel, (triton.cdiv(n_rows, block),),
        value, gradient, curvature, scores.T.contiguous(), *arguments,
        BLOCK=block, FACTORS=_padded(rank), num_warps=_WARPS,
    )  # fmt: skip
    return value, gradient.T, curvature.permute(2, 0, 1)


def laplace_approximation(joint: LogJoint, start: Tensor) -> tuple[Tensor, Tensor]:
    """Launch the expansion's kernel once for each of Newton's steps."""
    return reference.maximise(partial(_expand, _arguments(joint)), start, len(joint.cells))


def importance_weights(
    joint: LogJoint, modes: Tensor, cholesky: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    """Launch the points' kernel."""
    (n_rows, rank), n_points = modes.shape, 2 * len(normal)
    values = modes.new_empty(n_rows, n_points)
    inputs = (part.contiguous() for part in (modes, cholesky, torch.cat([normal, -normal]).T))
    launch(
        points_kernel, (n_rows, triton.cdiv(n_points, _POINTS)),
        values, *inputs, n_points, *_arguments(joint),
        BLOCK=_POINTS, FACTORS=_padded(rank), num_warps=_WARPS,
    )  # fmt: skip
    return reference.weigh(values, cholesky, normal)
