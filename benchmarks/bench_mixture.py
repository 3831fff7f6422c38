"""FactorMixture's time and memory against the rows, and the coverage of pooled intervals."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import mixfa
from measure import in_fresh_process, print_header, sized

SLOPE, TRIALS = 0.6, sized(200, 1)


def seconds_to_impute(rows):
    rng = np.random.default_rng(0)
    signal = np.tanh(rng.normal(size=(rows, 3)) @ rng.normal(size=(3, 8)))
    table = pd.DataFrame(rng.normal(signal, 0.2)).assign(kind=signal[:, :3].argmax(1).astype(str))
    table = table.mask(rng.random(table.shape) < 0.1)
    model = mixfa.FactorMixture(
        n_init=2, max_size=64, types={"kind": "categorical"}, random_state=0
    )
    model.fit(table[:200])  # loads Lightning and the compiled code
    began = time.perf_counter()
    model.fit(table).impute(table)
    return time.perf_counter() - began


def covers(seed, rows=300):
    """Whether the pooled and the complete-case 95% intervals cover the regression slope.

    x is more often missing where y is high, which biases the complete-case estimate.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    y = rng.normal(SLOPE * x, 0.8)
    table = pd.DataFrame(
        {"x": x, "y": y, "group": rng.normal(x) > 0, "size": np.exp(rng.normal(x) / 2)}
    )
    table["x"] = table["x"].mask(rng.random(rows) < expit(2 * y - 1))
    model = mixfa.FactorMixture(n_clusters=1, n_init=2, random_state=seed).fit(table)
    fits = [stats.linregress(draw["x"], draw["y"]) for draw in model.impute_draws(table, 20)]
    pooled = mixfa.pool(
        [fit.slope for fit in fits], [fit.stderr for fit in fits], df=rows - 2
    ).iloc[0]
    complete = stats.linregress(table.dropna()["x"], table.dropna()["y"])
    pooled_covers = pooled["lower"] <= SLOPE <= pooled["upper"]
    return pooled_covers, abs(complete.slope - SLOPE) < 1.97 * complete.stderr


if __name__ == "__main__":
    print_header("FactorMixture, two lineages of up to 64 components")
    for rows in sized((6250, 25_000, 100_000), (250,)):
        seconds, peak = in_fresh_process(partial(seconds_to_impute, rows))
        print(
            f"{rows:>7,} rows: {seconds:.1f} s, {1e3 * seconds / rows:.2f} ms each, {peak:,.0f} MB",
            flush=True,
        )
    pooled, complete = np.mean([covers(seed) for seed in range(TRIALS)], 0)
    print(f"95% intervals cover {pooled:.1%} of {TRIALS} slopes; complete rows, {complete:.1%}")
