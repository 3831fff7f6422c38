"""The factor model: batched starts against starts run in turn, and cost against rows."""

from functools import partial

import numpy as np
import pandas as pd
import torch

import mixfa
from measure import median_times, peak_megabytes, print_header, sized
from mixfa.models.conjugate import FactorObjective


def simulated(rows: int, gaps: float = 0.0) -> pd.DataFrame:
    """Five real and five binary columns behind four factors."""
    rng, rows = np.random.default_rng(0), sized(rows, 300)
    loadings = 0.5 * rng.normal(size=(4, 10))
    cells = rng.normal(size=(rows, 4)) @ loadings + rng.normal(size=(rows, 10))
    cells[:, 5:] = cells[:, 5:] > 0.5
    return pd.DataFrame(cells).mask(rng.random(cells.shape) < gaps)


def fit(table: pd.DataFrame, **arguments: int) -> mixfa.MixedFactorAnalysis:
    return mixfa.MixedFactorAnalysis(4, **{"random_state": 0} | arguments).fit(table)


def fit_and_impute(rows: int, gaps: float) -> None:
    table = simulated(rows, gaps)
    fit(table).impute(table)


def starts_in_one_batch() -> None:
    table = simulated(2000)
    batched, in_turn = median_times(
        partial(fit, table, n_init=16),
        lambda: [fit(table, n_init=1, random_state=seed) for seed in range(sized(16, 1))],
        rounds=3,
    )
    print(f"16 starts: in turn {in_turn:.1f} s, batched {batched:.2f} s ({in_turn / batched:.1f}x)")


def evaluation_against_rows() -> None:
    model = fit(simulated(2000))
    objective = FactorObjective(model.module_)
    points = objective.coordinates.current_point()[None].requires_grad_()

    def evaluate(batch: object) -> None:
        for term in objective(points, batch):
            term.sum().backward()

    for gaps in (0.0, 0.1):
        tables = [model.encode(simulated(rows, gaps)) for rows in (1000, 1_000_000)]
        batches = [objective.prepare(x, torch.ones_like(x[:, 0])) for x in tables]
        small, large = median_times(*(partial(evaluate, batch) for batch in batches), repeats=2)
        print(
            f"one evaluation, {gaps:.0%} gaps: 1,000 rows {1e3 * small:.1f} ms, "
            f"1,000,000 rows {1e3 * large:.1f} ms ({large / small:.1f}x)"
        )


if __name__ == "__main__":
    print_header("MixedFactorAnalysis, rank 4, five real and five binary columns")
    starts_in_one_batch()
    evaluation_against_rows()
    (seconds,) = median_times(partial(fit, simulated(1_000_000)), rounds=2)
    memory = peak_megabytes(partial(fit_and_impute, 1_000_000, 0.0))
    print(f"whole fit of 1,000,000 complete rows: {seconds:.1f} s, peak memory {memory:.0f} MB")
