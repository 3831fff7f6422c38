"""The classical model at default settings, beside PyPI's mirt, and its memory on long tables.

python benchmarks/bench_normal_prior.py [ability.csv [epi.csv]]

The files are R's ``psychTools::ability`` and ``epi``. Without the first it is simulated, and
without the second two of bfi's scales stand in. Both packages' times include standard errors.
"""

import importlib.util
import statistics
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import mixfa
from job_tables import ability, bfi
from measure import in_fresh_process, print_header, sized

warnings.simplefilter("ignore")
MAX_ROUNDS, ENOUGH_SECONDS = 15, 20.0


def in_turns(*jobs):
    """Each job's median seconds and last result. One drops out when it has had enough time."""
    times, results = [[] for _ in jobs], [None for _ in jobs]
    for _ in range(sized(MAX_ROUNDS, 1)):
        for index, job in enumerate(jobs):
            if sum(times[index]) < ENOUGH_SECONDS:
                began = time.perf_counter()
                results[index] = job()
                times[index].append(time.perf_counter() - began)
    return zip(map(statistics.median, times), results, strict=True)


def fit(table, rank, **arguments):
    return mixfa.MixedFactorAnalysis(rank, prior="normal", random_state=0, **arguments).fit(table)


def fit_with_errors(table, rank, **arguments):
    model = fit(table, rank, **arguments)
    if not hasattr(model, "intervals_"):
        model.standard_errors(table)
    return model


def compare(name, table, rank, peer_model=None, **arguments):
    table = table.dropna(how="all")
    jobs = [partial(fit_with_errors, table, rank, **arguments)]
    jobs[0]()  # imports and compiles
    if peer_model and importlib.util.find_spec("mirt"):
        from mirt import fit_mirt

        answers = (table - table.min()).fillna(-1).to_numpy(int)
        jobs.append(partial(fit_mirt, answers, peer_model, rank))
    (seconds, model), *peers = in_turns(*jobs)
    line = f"{name}, {len(table):,} × {table.shape[1]}, rank {rank}: {seconds:.3g} s"
    line += f", {model.log_likelihood_:.4f} per row"
    for theirs, found in peers:
        line += f"; mirt {theirs:.3g} s, {found.log_likelihood / len(table):.4f}"
        line += f"; {theirs / seconds:.2g}×"
    print(line, flush=True)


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
    compare("ability", ability(ability_file), 1, "2PL")
    compare("bfi, one scale", items.iloc[:, sized(15, 0) : 20], 1, "GPCM")
    if epi_file:
        compare("epi", mixfa.read_table(epi_file).astype(float), 2, "2PL")
    else:
        compare("bfi, two scales", items.iloc[:, :10], sized(2, 1), "GPCM")
    compare("bfi, three scales", items.iloc[:, :15], sized(3, 1), "GPCM")
    compare("bfi", items, sized(5, 1))  # mirt's grid would have four million nodes
    scales = {name[0]: [f"{name[0]}?"] for name in items}
    compare("bfi, confirmatory probit", items, len(scales), pattern=scales, item_model="probit")
    for has_numbers in (False, True):
        for rows in sized((25_000, 50_000, 100_000), (300,)):
            seconds, peak = in_fresh_process(partial(long_table, rows, has_numbers))
            kind = "18 ordinal and 2 real" if has_numbers else "20 ordinal"
            print(f"{rows:,} rows of {kind}: {seconds:.1f} s, peak {peak:,.0f} MB", flush=True)
