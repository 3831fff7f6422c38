"""The calls that exercise the Triton kernels, for the compile tests and for ``make test-gpu``.

A new kernel needs an entry in ``CASES``, and a test fails until it has one. Triton compiles a
kernel anew for each dtype and constant, and for integers that are 1 or multiples of 16, so the
entries vary those.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import mixfa_kernels as kernels
from mixfa_kernels.laplace import LogJoint, importance_weights, laplace_approximation
from mixfa_kernels.quadrature import log_marginal, spline_sums
from mixfa_kernels.regression import (
    count_regression,
    gaussian_regression,
    softmax_regression,
)


class Case(NamedTuple):
    name: str
    function: Callable[..., Tensor]  # of the inputs, and of ``backend`` by keyword
    inputs: Callable[[int], tuple[Tensor, ...]]  # from the number of problems
    n_timed: int  # problems on a real device
    tolerance: float = 1e-9
    returns_gradients: bool = False  # after its value, in place of autograd

    def draw(self, count):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return self.inputs(count)

    def evaluate(self, inputs, backend):
        """The value, and the gradients of a sum that weighs each of its elements differently."""
        if self.returns_gradients:
            return self.function(*inputs, backend=backend)
        inputs = [tensor.detach().requires_grad_() for tensor in inputs]
        value = self.function(*inputs, backend=backend)
        weights = torch.linspace(0.5, 1.5, value.numel(), dtype=value.dtype, device=value.device)
        return value.detach(), *torch.autograd.grad(value.flatten() @ weights, inputs)


def _normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def _partition(levels, dtype=torch.float64, strength=0.3):
    size = sum(levels) - len(levels)
    return Case(
        f"log_partition, {len(levels)} variables, {dtype}".replace("torch.", ""),
        partial(kernels.log_partition, levels=levels),
        lambda n: (_normal(n, size, dtype=dtype), strength * _normal(n, size, size, dtype=dtype)),
        8,
        1e-9 if dtype == torch.float64 else 1e-4,
    )


def _lattice(levels, rank, n_timed, tolerance=1e-8):
    size = sum(levels) - len(levels)
    return Case(
        f"low_rank_log_partition, rank {rank}",
        partial(kernels.low_rank_log_partition, levels=levels, tolerance=tolerance),
        lambda n: (_normal(n, size), 0.5 * _normal(n, size, rank)),
        n_timed,
    )


def _minors(size):
    return Case(
        f"principal_minors, {size} rows",
        kernels.principal_minors,
        lambda n: (_normal(n, size, size),),
        4096,
        1e-6,  # the CPU backend too is 3e-8 from the reference, for the worst of so many matrices
    )


def _regression(name, function, draw_cells, n_factors):
    """Five predictors, with the gradient in the scores and the weighted sums over the rows."""

    def both_calls(cells, scores, loadings, intercept, weights, backend):
        arguments = cells, scores, loadings, intercept
        by_row = function(*arguments, None, backend=backend)
        return *by_row, *function(*arguments, weights, backend=backend)[1:]

    def inputs(n):
        loadings = _normal(5, n_factors) / n_factors**0.5
        return draw_cells(n), _normal(n, n_factors), loadings, _normal(5), _normal(n).exp() / n

    return Case(f"{name}, {n_factors} factors", both_calls, inputs, 100_000, returns_gradients=True)


def _gaussian(cells, scores, loadings, intercept, weights, backend):
    noise = (0.3 * intercept).exp()
    return gaussian_regression(cells, scores, loadings, intercept, noise, weights, backend=backend)


def _limits(n):
    """Points, intervals, open ends and gaps."""
    lower = _normal(n, 5).masked_fill(torch.rand(n, 5) < 0.2, torch.nan)
    return torch.stack([lower, lower + torch.tensor([0, 0, 0.5, 2, torch.inf]), _normal(n, 5)], 1)


def _negative_binomial(counts, scores, loadings, intercept, weights, backend):
    arguments = counts, scores, loadings, intercept, intercept.flip(0), weights
    return count_regression(*arguments, backend=backend)


def _poisson(counts, scores, loadings, intercept, weights, backend):
    return count_regression(counts, scores, loadings, intercept, None, weights, backend=backend)


def _counts(n):
    return (2 * _normal(n, 5)).exp().floor().masked_fill(torch.rand(n, 5) < 0.2, torch.nan)


def _softmax(codes, *others, backend):
    return softmax_regression(codes, [2, 3], *others, backend=backend)


def _codes(n, levels=(2, 3)):
    codes = (torch.rand(n, len(levels)).double() * torch.tensor(levels)).floor()
    return codes.masked_fill(torch.rand(codes.shape) < 0.2, torch.nan)


def log_joint_inputs(n, rank, levels=(2, 3)):
    """Cells and loadings for five Gaussian columns and a prior, then the same for softmaxes."""
    cells = torch.cat([_limits(n), torch.zeros(n, 3, rank)], 2)
    gaussian = torch.cat([_normal(5, rank + 1) / rank**0.5, torch.eye(rank, rank + 1)])
    return cells, gaussian, _codes(n, levels), _normal(sum(levels), rank + 1) / rank**0.5


def log_joint(cells, gaussian, codes, softmax, levels=(2, 3)):
    noise = (0.3 * gaussian[:, -1]).exp()
    return LogJoint(cells, gaussian, noise, codes, softmax, list(levels))


def _laplace(rank):
    def both_calls(normal, *inputs, backend):
        joint = log_joint(*inputs)
        proposal = laplace_approximation(joint, 0 * normal[0], backend=backend)
        return *proposal, *importance_weights(joint, *proposal, normal, backend=backend)

    return Case(
        f"laplace_approximation and importance_weights, {rank} factors",
        both_calls,
        lambda n: (_normal(32, rank), *log_joint_inputs(n, rank)),
        10_000,
        1e-4,  # rounding can end a row's search a step sooner, which moves its curvature
        returns_gradients=True,
    )


def _slots(like):
    """Five cells for each of its rows, with gaps."""
    return torch.arange(5 * len(like), device=like.device).view(-1, 5) * 3 % 8 - 1


def _marginal(scales, table, backend):
    return scales * log_marginal(_slots(scales), table, backend=backend)


def _splines(coefficients, affine, backend):
    nodes = torch.linspace(-2, 2, 140).to(affine).view(70, 2)
    return spline_sums(_slots(affine), coefficients, affine, nodes, backend=backend)


CASES = [
    _partition((3, 2)),  # a block of one state
    _partition((3,) * 9, strength=300.0),  # tiles of 32, and products that underflow
    _partition((2,) * 18),  # tiles of 64
    _partition((5, 3, 2), torch.float32),
    _partition((2,) * 18, torch.float32),
    _lattice((2,), 1, 1000),
    _lattice((2, 4, 3), 2, 1000),
    _lattice((3, 2), 3, 200, tolerance=1e-2),
    _lattice((2,), 4, 50, tolerance=0.1),
    Case(
        "bivariate_normal_cdf",
        kernels.bivariate_normal_cdf,
        lambda n: (3 * _normal(n), 3 * _normal(n), _normal(n).tanh()),
        20_000,
    ),
    Case("tetrachoric", kernels.tetrachoric, lambda n: (_normal(n, 2, 2).exp(),), 500),
    _minors(6),
    # A row takes one warp, two and eight.
    *(_regression("gaussian_regression", _gaussian, _limits, n) for n in (3, 21, 101)),
    _regression("count_regression, Poisson", _poisson, _counts, 3),
    _regression("count_regression, negative binomial", _negative_binomial, _counts, 21),
    *(_regression("softmax_regression", _softmax, _codes, n) for n in (3, 21, 101)),
    *(_laplace(rank) for rank in (3, 10, 17)),
    Case("log_marginal", _marginal, lambda n: (_normal(n), _normal(7, 70)), 100_000),
    Case("spline_sums", _splines, lambda n: (_normal(7, 5, 4), 1 + _normal(n, 5, 3)), 20_000),
]
