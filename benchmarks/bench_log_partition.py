"""log_partition against plain torch, and against the speed of the matrix product itself."""

from functools import partial

import torch
from torch import Tensor

from measure import median_times, peak_megabytes, print_header, sized
from mixfa_kernels import log_partition


def problem(size: int, scale: float = 0.3, device: str = "cpu") -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    draws = scale * torch.randn(size + 1, size, generator=generator, dtype=torch.float64)
    upper = draws[1:].triu(1)
    return draws[0].to(device), (upper + upper.T).to(device)


def plain_torch(bias: Tensor, coupling: Tensor, chunk: int = 2**14) -> Tensor:
    bits = torch.arange(len(bias), device=bias.device)
    parts = []
    for start in range(0, 2 ** len(bias), chunk):
        index = torch.arange(start, start + chunk, device=bias.device)
        states = (index[:, None] >> bits & 1).to(bias.dtype)
        parts.append((states @ bias + 0.5 * (states @ coupling * states).sum(1)).logsumexp(0))
    return torch.stack(parts).logsumexp(0)


def with_gradient(bias: Tensor, coupling: Tensor) -> None:
    log_partition(bias.detach().requires_grad_(), coupling).backward()


def against_plain_torch(device: str) -> None:
    for name, scale in (("ordinary couplings", 0.3), ("frustrated, |J| near 200", 200.0)):
        inputs = problem(sized(24, 15), scale, device)
        (baseline,) = median_times(partial(plain_torch, *inputs), rounds=3)
        value, gradient = median_times(
            partial(log_partition, *inputs), partial(with_gradient, *inputs), repeats=20
        )
        error = abs(log_partition(*inputs) / plain_torch(*inputs) - 1)
        print(
            f"q = 24, {name}, {device}: plain torch {baseline:.2f} s, mixfa {1e3 * value:.2f} ms "
            f"({baseline / value:,.0f}x), with gradient {1e3 * gradient:.2f} ms, "
            f"relative error {error:.0e}"
        )


def against_the_matrix_product() -> None:
    inputs = problem(sized(33, 15))
    left, right, product = torch.rand(3, 2**11, 2**11, dtype=torch.float64)
    limit, value, gradient = median_times(
        partial(torch.mm, left, right, out=product),
        partial(log_partition, *inputs),
        partial(with_gradient, *inputs),
        rounds=10,
    )
    print(
        f"q = 33: matrix product {2**33 / limit:.2e} states/s, mixfa {2**33 / value:.2e} "
        f"({limit / value:.0%}), with gradient {gradient:.2f} s; peak memory "
        f"{peak_megabytes(partial(log_partition, *inputs)):.0f} MB, "
        f"with gradient {peak_megabytes(partial(with_gradient, *inputs)):.0f} MB"
    )


if __name__ == "__main__":
    print_header("log_partition, float64")
    against_plain_torch("cpu")
    against_the_matrix_product()
    if torch.cuda.is_available():
        against_plain_torch("cuda")
