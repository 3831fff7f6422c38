"""bivariate_normal_cdf and tetrachoric, against SciPy's CDF through Owen's T function."""

from functools import partial

import numpy as np
import torch
from scipy.special import ndtr, owens_t

from measure import median_times, print_header, sized
from mixfa_kernels import bivariate_normal_cdf, tetrachoric

SIZE = sized(1_000_000, 1000)


def scipy_cdf(h: np.ndarray, k: np.ndarray, rho: np.ndarray) -> np.ndarray:
    spread = np.sqrt((1 - rho) * (1 + rho))
    wedges = owens_t(h, (k - rho * h) / (h * spread)) + owens_t(k, (h - rho * k) / (k * spread))
    return 0.5 * (ndtr(h) + ndtr(k) - (h * k < 0)) - wedges


def run(device: str) -> None:
    rng = np.random.default_rng(0)
    cases = *rng.normal(size=(2, SIZE)), rng.uniform(-0.99, 0.99, SIZE)
    h, k, rho = (torch.tensor(part, device=device) for part in cases)
    tables = rng.multinomial(1000, rng.dirichlet(np.ones(4), SIZE)) + 0.5
    counts = torch.tensor(tables, device=device).view(-1, 2, 2)
    jobs = partial(bivariate_normal_cdf, h, k, rho), partial(tetrachoric, counts)
    baseline, cdf, inverse = median_times(partial(scipy_cdf, *cases), *jobs, repeats=2)
    error = np.abs(jobs[0]().numpy(force=True) - scipy_cdf(*cases)).max()
    print(
        f"{device}: SciPy's CDF {SIZE / baseline:.2e}/s\n"
        f"  bivariate_normal_cdf {SIZE / cdf:.2e}/s ({baseline / cdf:.1f}x), "
        f"largest difference {error:.0e}\n"
        f"  tetrachoric {SIZE / inverse:.2e}/s ({baseline / inverse:.1f}x SciPy's CDF rate)"
    )


if __name__ == "__main__":
    print_header("Bivariate normal kernels, float64")
    run("cpu")
    if torch.cuda.is_available():
        run("cuda")
