"""The Laplace approximation and its importance weights, in plain torch."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.laplace import MAX_EVALUATIONS, ROUNDING, STEP_REDUCTION, TOLERANCE, LogJoint
from mixfa_kernels.regression.reference import gaussian_terms

_ELEMENTS = 2**21  # of the largest array


def _gaussian(joint: LogJoint, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's log-probability, and each cell's slope and curvature in its predictor."""
    predictor = pad(scores, (0, 1), value=1.0) @ joint.gaussian_loadings.T
    log_prob, mean, variance = gaussian_terms(joint.cells, predictor, joint.noise)
    curvature = ~joint.cells[:, 0].isnan() * (1 - variance) / joint.noise**2
    return log_prob, mean / joint.noise, curvature


def _softmax(code: Tensor, loadings: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """One column's log-probabilities of the cells, (rows,), and of all levels, (rows, levels)."""
    logs = (pad(scores, (0, 1), value=1.0) @ loadings.T).log_softmax(1)
    found = logs.gather(1, code.nan_to_num().long()[:, None])[:, 0]
    return found.masked_fill(code.isnan(), 0.0), logs


def _columns(joint: LogJoint) -> list[tuple[Tensor, Tensor]]:
    """Each softmax column's codes and loadings."""
    blocks = joint.softmax_loadings.split(joint.levels) if joint.levels else ()
    return list(zip(joint.codes.unbind(1), blocks, strict=True))


def _expand(joint: LogJoint, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return f, (rows,), its gradient, (rows, K), and its negative Hessian, (rows, K, K).

    A softmax cell adds the covariance of its levels' slopes to the negative Hessian.
    """

    def summed_squares(weights: Tensor, slopes: Tensor) -> Tensor:
        return torch.tensordot(weights, slopes[:, :, None] * slopes[:, None], 1)

    value, first, second = _gaussian(joint, scores)
    slopes = joint.gaussian_loadings[:, :-1]
    gradient, curvature = first @ slopes, summed_squares(second, slopes)
    for code, loadings in _columns(joint):
        log_prob, logs = _softmax(code, loadings, scores)
        observed, slopes = ~code.isnan()[:, None], loadings[:, :-1]
        probabilities = observed * logs.exp()
        mean = probabilities @ slopes
        value += log_prob
        gradient += observed * slopes[code.nan_to_num().long()] - mean
        curvature += summed_squares(probabilities, slopes) - mean[:, :, None] * mean[:, None]
    return value, gradient, curvature


def laplace_approximation(joint: LogJoint, start: Tensor) -> tuple[Tensor, Tensor]:
    """Run the package's ``laplace_approximation``."""
    return maximise(partial(_expand, joint), start, len(joint.cells))


def maximise(
    expand: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]], start: Tensor, n_rows: int
) -> tuple[Tensor, Tensor]:
    """Run Newton's method on all rows together. A row that has converged stays where it is."""
    point = start.repeat(n_rows, 1)
    step, cholesky = torch.zeros_like(point), point.new_zeros(*point.shape, len(start))
    best, decrement = torch.full_like(point[:, 0], -torch.inf), torch.zeros_like(point[:, 0])
    is_active = torch.ones_like(best, dtype=torch.bool)
    for evaluation in range(MAX_EVALUATIONS):
        value, gradient, curvature = expand(point + step)
        is_kept = is_active & ((value >= best - ROUNDING * (1 + best.abs())) | (evaluation == 0))
        is_cut = is_active & ~is_kept
        root = torch.linalg.cholesky_ex(curvature).L
        newton = torch.cholesky_solve(gradient[:, :, None], root)[:, :, 0]
        point = torch.where(is_kept[:, None], point + step, point)
        step = torch.where(is_kept[:, None], newton, step)
        step = torch.where(is_cut[:, None], STEP_REDUCTION * step, step)
        decrement = torch.where(is_kept, (gradient * newton).sum(1), decrement)
        decrement = torch.where(is_cut, STEP_REDUCTION**2 * decrement, decrement)
        best = torch.where(is_kept, value, best)
        cholesky = torch.where(is_active[:, None, None], root, cholesky)
        is_active &= decrement > TOLERANCE + ROUNDING * best.abs()
        if not is_active.any():
            break
    return point + step, cholesky


def log_volumes(normal: Tensor) -> Tensor:
    """Return −log(2 · pairs · N(z; 0, I)), the log-volume that each point represents."""
    pairs, rank = normal.shape
    return 0.5 * (normal.square().sum(1) + rank * math.log(2 * math.pi)) - math.log(2 * pairs)


def importance_weights(
    joint: LogJoint, modes: Tensor, cholesky: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    """Evaluate f at every point, by repeating each row once per point, in chunks of rows."""
    both, values = torch.cat([normal, -normal]), modes.new_empty(len(modes), 2 * len(normal))
    width = len(joint.softmax_loadings) + 3 * len(joint.gaussian_loadings)
    size = max(1, _ELEMENTS // (len(both) * width))
    for first in range(0, len(modes), size):
        rows = slice(first, first + size)
        deviations = torch.linalg.solve_triangular(cholesky[rows], both, upper=False, left=False)
        scores = (modes[rows, None] + deviations).flatten(0, 1)
        cells, codes = (
            part[rows].repeat_interleave(len(both), 0) for part in (joint.cells, joint.codes)
        )
        repeated = joint._replace(cells=cells, codes=codes)
        softmaxes = sum(_softmax(*column, scores)[0] for column in _columns(repeated))
        values[rows] = (_gaussian(repeated, scores)[0] + softmaxes).view(-1, len(both))
    return weigh(values, cholesky, normal)


def weigh(values: Tensor, cholesky: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """The results of ``importance_weights``, from f at the points, which is (rows, 2 · pairs)."""
    half_log_det = cholesky.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    log_weights = values + log_volumes(normal).repeat(2) - half_log_det
    return log_weights, log_weights.logsumexp(1)
