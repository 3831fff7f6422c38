"""The lattice sum with its gradient, against the same sum in plain torch."""

from functools import partial

import torch

from measure import median_times, print_header, sized
from mixfa_kernels import low_rank_log_partition
from mixfa_kernels.lattice import lattice_points

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def problem(size, rank, strength):
    """``strength`` is GᵀG / 4 along each axis. At 1 the integrand is flattest, and so widest."""
    generator = torch.Generator().manual_seed(0)
    loadings = torch.randn(size, rank, generator=generator).double() * (4 * strength / size) ** 0.5
    bias = 0.3 * torch.randn(size, generator=generator) - loadings @ loadings.sum(0) / 2
    return [part.to(DEVICE).requires_grad_() for part in (bias, loadings)]


def with_gradient(inputs, **options):
    value = low_rank_log_partition(*inputs, **options)
    return value.item(), torch.autograd.grad(value, inputs)


if __name__ == "__main__":
    print_header(f"low_rank_log_partition with its gradient, on the {DEVICE}")
    for size, rank, strength in [
        (1000, 3, 0.5),
        (1000, 3, 0.9),
        (1000, 3, 1.1),
        (1000, 3, 1.7),
        (1000, 3, 5),
        (100, 4, 0.8),
        (10_000, 3, 0.5),
    ]:
        size, rank = sized((size, rank), (20, 2))
        inputs = problem(size, rank, strength)
        count = len(lattice_points(*inputs, (2,) * size, 1e-8)[0])
        (plain,) = median_times(partial(with_gradient, inputs, backend="reference"), rounds=1)
        (tuned,) = median_times(partial(with_gradient, inputs))
        error = abs(with_gradient(inputs)[0] - with_gradient(inputs, tolerance=1e-13)[0])
        print(
            f"q = {size}, rank {rank}, strength {strength}: {count:,} points, "
            f"{1e3 * tuned:.0f} ms, {plain / tuned:.0f}× plain torch, {error:.0e} from a finer one"
        )
