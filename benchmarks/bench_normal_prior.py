"""The classical model at default settings, and its memory on long tables.

python benchmarks/bench_normal_prior.py [ability.csv [epi.csv]]

The files are R's ``psychTools::ability`` and ``epi``. Without the first it is simulated, and
without the second two of bfi's scales stand in. The times include standard errors.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import mixfa
from job_tables import ability, bfi
from measure import in_fresh_process, median_times, print_header, sized

warnings.simplefilter("ignore")


def fit(table, rank, **arguments):
    return mixfa.MixedFactorAnalysis(rank, prior="normal", random_state=0, **arguments).fit(table)


def fit_with_errors(table, rank, **arguments):
    model = fit(table, rank, **arguments)
    if not hasattr(model, "intervals_"):
        model.standard_errors(table)
    return model


def report(name, table, rank, **arguments):
    table = table.dropna(how="all")
    job = partial(fit_with_errors, table, rank, **arguments)
    model = job()  # imports and compiles
    (seconds,) = median_times(job, rounds=3)
    line = f"{name}, {len(table):,} × {table.shape[1]}, rank {rank}: {seconds:.3g} s"
    print(f"{line}, {model.log_likelihood_:.4f} per row", flush=True)


def long_table(rows, has_numbers):
    """Fit and score twenty columns on two factors, with a tenth of the cells missing."""
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(rows, 2)).repeat(10, 1) + rng.normal(size=(rows, 20))
    table = pd.DataFrame(np.digitize(latent, [-1, 0, 1]), dtype=float)
    if has_numbers:
        table[[0, 10]] = latent[:, [0, 10]]
    table = table.mask(rng.random(table.shape) < 0.1)
    fit(table[:200], 2)
    began = time.perf_counter()
    fit(table, 2).transform(table)
    return time.perf_counter() - began


if __name__ == "__main__":
    print_header("The normal prior")
    ability_file, epi_file, *_ = *sys.argv[1:], None, None
    items = bfi(None)
    report("ability", ability(ability_file), 1)
    report("bfi, one scale", items.iloc[:, sized(15, 0) : 20], 1)
    if epi_file:
        report("epi", mixfa.read_table(epi_file).astype(float), 2)
    else:
        report("bfi, two scales", items.iloc[:, :10], sized(2, 1))
    report("bfi, three scales", items.iloc[:, :15], sized(3, 1))
    report("bfi", items, sized(5, 1))
    scales = {name[0]: [f"{name[0]}?"] for name in items}
    report("bfi, confirmatory probit", items, len(scales), pattern=scales, item_model="probit")
    for has_numbers in (False, True):
        for rows in sized((25_000, 50_000, 100_000), (300,)):
            seconds, peak = in_fresh_process(partial(long_table, rows, has_numbers))
            kind = "18 ordinal and 2 real" if has_numbers else "20 ordinal"
            print(f"{rows:,} rows of {kind}: {seconds:.1f} s, peak {peak:,.0f} MB", flush=True)
