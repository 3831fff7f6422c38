"""Recovery and time of the binary ICA methods beside FastICA, on the paper's simulated data.

python benchmarks/bench_binary_ica.py [--seeds N] [recovery] [wide] [likelihood] [gain] [exact]
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from sklearn.decomposition import FastICA

import mixfa
from measure import print_header, sized
from mixfa.metrics import MeanCosineSimilarity

# Columns, sources and rows per segment, in 40 segments.
SIZES = [
    (6, 2, 50),
    (6, 2, 1000),
    (6, 6, 1000),
    (10, 10, 1000),
    (10, 10, 10_000),
    (30, 10, 1000),
    (50, 50, 1000),
]
METHODS = {
    "blica": mixfa.BinaryICA,
    "blica, no prior": partial(mixfa.BinaryICA, shrinkage=0),
    "pairwise": partial(mixfa.BinaryICA, method="pairwise"),
    "mle": partial(mixfa.BinaryICA, method="mle"),
    "ivae": mixfa.LinearIVAE,
}


def mcs(estimate: object, truth: pd.DataFrame) -> float:
    matrices = (torch.tensor(np.array(matrix)) for matrix in (estimate, truth))
    return float(MeanCosineSimilarity()(*matrices))


def run(method: str, size: tuple[int, int, int], seed: int) -> tuple[float, float]:
    size = sized(size, (4, 2, 50))
    truth = mixfa.simulate_binary_ica(size[0], size[1], sized(40, 5), size[2], seed)
    started = time.perf_counter()
    if method == "FastICA":
        with warnings.catch_warnings(action="ignore"):  # it seldom converges on binary cells
            mixing = FastICA(size[1], random_state=seed).fit(truth.table.iloc[:, :-1]).mixing_
    else:
        mixing = (
            METHODS[method](size[1], segment="segment", random_state=seed).fit(truth.table).mixing_
        )
    return mcs(mixing, truth.mixing), time.perf_counter() - started


def compare(methods: list[str], sizes: list[tuple[int, int, int]], seeds: int) -> None:
    for size in sized(sizes, sizes[:1]):
        for method in methods:
            score, seconds = np.median([run(method, size, seed) for seed in range(seeds)], axis=0)
            print(f"{size!s:18}{method:16} median MCS {score:.3f} in {seconds:.1f} s", flush=True)


def recovery(seeds: int) -> None:
    compare(["blica", "blica, no prior", "FastICA"], SIZES, seeds)


def wide(seeds: int) -> None:
    compare(["blica"], [(100, 100, 1000)], min(seeds, 3))


def likelihood(seeds: int) -> None:
    compare(["pairwise", "mle", "ivae"], SIZES[:3], seeds)
    compare(["blica", "pairwise", "mle"], SIZES[3:4], min(seeds, 3))


def gain(seeds: int) -> None:
    for seed in range(min(seeds, 3)):
        table = mixfa.simulate_binary_ica(*sized((6,), (3, 2, 5, 50)), random_state=seed).table
        blica, mle = (
            METHODS[name](segment="segment", random_state=seed).fit(table).score(table)
            for name in ("blica", "mle")
        )
        print(
            f"6 columns, seed {seed}: log-likelihood per row {blica:.4f} (blica), {mle:.4f} (mle)"
        )


def exact(seeds: int) -> None:
    for columns, segments in sized([(5, 5), (10, 3)], [(3, 6)]):
        errors = []
        for seed in range(seeds):
            truth = mixfa.simulate_binary_ica(columns, None, segments, 0, seed)
            model = mixfa.BinaryICA(random_state=seed).fit_probabilities(truth.pair_probabilities())
            errors.append(1 - mcs(model.mixing_, truth.mixing))
        print(
            f"exact, {columns} columns, {segments} segments: 1 - MCS under 1e-4 for "
            f"{np.sum(np.array(errors) < 1e-4)} of {seeds} seeds, median {np.median(errors):.0e}",
            flush=True,
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (recovery, wide, likelihood, gain, exact)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(10, 1))
    parser.add_argument("studies", nargs="*", default=list(studies))
    arguments = parser.parse_args()
    print_header("Binary ICA")
    for name in arguments.studies:
        studies[name](arguments.seeds)
