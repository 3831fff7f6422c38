"""The time of one GLFM sweep, against the same row updates in NumPy.

python benchmarks/bench_glfm.py [wine_quality.csv]
"""

import sys
import time
from functools import partial
from itertools import count

import numpy as np
import pandas as pd
import torch

import mixfa
from measure import median_times, print_header, sized
from mixfa.data.schema.encoding import TableEncoding
from mixfa.estimators.glfm.heads import build_glfm_heads
from mixfa.models.glfm.chain import Prior
from mixfa.models.glfm.sampling import Sampling

FEATURES, ROWS = 23, sized(6497, 500)


def wines(path):
    """Eleven positive columns, an ordinal and a binary one, from the file if one is named."""
    if path:
        return mixfa.read_table(path)
    rng = np.random.default_rng(0)
    latent = rng.normal(rng.normal(size=(ROWS, 6)) @ rng.normal(0, 0.4, (6, 13)), 0.4)
    table = pd.DataFrame(np.exp(latent[:, :11] / 2))
    return table.assign(quality=latent[:, 11].round().clip(-3, 3), color=latent[:, 12] > 0.6)


def warmed_chain(table):
    """Run a chain for 20 sweeps, and return a function that runs one more."""
    types = dict.fromkeys(table, "positive") | {"quality": "ordinal", "color": "binary"}
    encoding = TableEncoding.learn(table, types)
    values, heads = encoding.encode(table), build_glfm_heads(encoding, ["auto"] * len(types))
    for head in heads.values():
        head.calibrate(values[:, head.columns], values.new_ones(len(values)))
    free = torch.ones(len(values), dtype=torch.bool)
    chain, numbers = (
        Sampling(heads, values, free, Prior(3.0, max_features=FEATURES)).chain(0),
        count(),
    )
    for _ in range(20):
        chain.sweep(next(numbers))
    return lambda: chain.sweep(next(numbers))


def numpy_rows(rows=100):
    """The baseline: the accelerated sampler's row updates alone, in plain NumPy."""
    rng = np.random.default_rng(0)
    features, table = 1.0 * (rng.random((1000, FEATURES)) < 0.3), rng.normal(size=(1000, 13))
    gram, products = features.T @ features + np.eye(FEATURES), features.T @ table
    for z, y in zip(features[:rows], table, strict=False):
        gram, products = gram - np.outer(z, z), products - np.outer(z, y)
        covariance = np.linalg.inv(gram)
        mean = covariance @ products
        for k in range(FEATURES):
            logs = []
            for z[k] in (0, 1):
                variance = 1 + z @ covariance @ z
                logs.append(-0.5 * (13 * np.log(variance) + np.sum((y - z @ mean) ** 2) / variance))
            z[k] = rng.logistic() < logs[1] - logs[0] + np.log(gram[k, k] / (1000 - gram[k, k]))
        gram, products = gram + np.outer(z, z), products + np.outer(z, y)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_header(f"GLFM, one chain, up to {FEATURES} features")
    table, start_time = wines(sys.argv[1] if sys.argv[1:] else None), time.perf_counter()
    warmed_chain(table[::50])
    print(f"loading or compiling the sampler: {time.perf_counter() - start_time:.1f} s")
    for copies in sized((1, 4, 16), (1,)):
        sweep = warmed_chain(pd.concat([table] * copies, ignore_index=True))
        seconds, baseline = median_times(sweep, partial(numpy_rows, 100), rounds=10)
        rows = copies * len(table)
        print(
            f"{rows:>7,} rows, {sweep()['n_features']} features: {1e3 * seconds:.0f} ms per sweep, "
            f"{1e6 * seconds / rows:.1f} µs per row, {baseline / 100 * rows / seconds:.0f}× NumPy"
        )
