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


class Case(NamedTuple):
    name: str
    function: Callable[..., Tensor]  # of the inputs, and of ``backend`` by keyword
    inputs: Callable[[int], tuple[Tensor, ...]]  # from the number of problems
    n_timed: int  # problems on a real device
    tolerance: float = 1e-9

    def draw(self, count):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return self.inputs(count)

    def evaluate(self, inputs, backend):
        """The value, and the gradients of a sum that weighs each of its elements differently."""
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
]
