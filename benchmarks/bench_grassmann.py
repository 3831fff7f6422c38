"""principal_minors against one batched determinant, Grassmann sampling, and a wide mixed fit."""

import time
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import mixfa
from measure import median_times, print_header, sized
from mixfa.distributions import DiagonallyDominantTransform, Grassmann
from mixfa_kernels import principal_minors


def draws(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def minors(device: str) -> None:
    matrix = draws(18, 18).to(device)
    kept = (torch.arange(2**18)[:, None] >> torch.arange(18) & 1).bool().to(device)
    masked = torch.where(kept[:, :, None] & kept[:, None], matrix, torch.eye(18, device=device))
    baseline, value, gradient = median_times(
        partial(torch.det, masked),
        partial(principal_minors, matrix),
        lambda: principal_minors(matrix.detach().requires_grad_()).sum().backward(),
        rounds=3,
        repeats=2,
    )
    print(
        f"principal_minors, q = 18, {device}: torch.det {baseline:.2f} s, mixfa "
        f"{1e3 * value:.1f} ms ({baseline / value:.0f}x), with gradient {1e3 * gradient:.0f} ms"
    )


def by_inverses(sigma: Tensor, count: int) -> Tensor:
    """The paper's eq. 9 for each variable in turn, batched over the rows."""
    rows = sigma.new_zeros(count, len(sigma))
    for i in range(len(sigma)):
        given = sigma[:i, :i] - torch.diag_embed(1 - rows[:, :i])
        probability = (
            sigma[i, i] - torch.linalg.solve(given, sigma[:i, i].expand(count, -1)) @ sigma[i, :i]
        )
        rows[:, i] = torch.rand(count) < probability
    return rows


def sampling() -> None:
    distribution = Grassmann(DiagonallyDominantTransform()(draws(2, 20, 20)))
    jobs = (
        partial(by_inverses, distribution.sigma, 10**4),
        *(partial(distribution.sample, (n,)) for n in (10**4, sized(10**6, 10))),
    )
    baseline, few, many = median_times(*jobs, rounds=3)
    print(
        f"sampling, 20 variables: batched solves {1e4 / baseline:.1e} rows/s; mixfa "
        f"{1e4 / few:.1e} for 10,000 rows ({baseline / few:.0f}x), {1e6 / many:.1e} for a million"
    )


def mixed_fit() -> None:
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(2000, 3)) @ (0.4 * rng.normal(size=(3, 22))) + rng.normal(
        size=(2000, 22)
    )
    cells[:, 4:] = cells[:, 4:] > 0.3
    began = time.perf_counter()
    model = mixfa.GrassmannModel(random_state=0).fit(pd.DataFrame(cells[:, : sized(22, 6)]))
    print(
        f"18 binary and 4 real columns: {time.perf_counter() - began:.0f} s, {model.n_iter_} steps"
    )


if __name__ == "__main__":
    print_header("Grassmann, float64")
    minors("cpu")
    if torch.cuda.is_available():
        minors("cuda")
    sampling()
    mixed_fit()
