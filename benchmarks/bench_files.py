"""Reading a million rows or 50,000 columns, and the wait for ``mixfa impute`` on a small table."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mixfa
from measure import median_times, print_header, sized
from mixfa.data.schema.encoding import TableEncoding


def read_and_encode(path):
    table = mixfa.read_table(path)
    return TableEncoding.learn(table, None).encode(table)


def command(*words):
    return partial(subprocess.run, words, check=True, capture_output=True)


if __name__ == "__main__":
    print_header("Files")
    penguins = mixfa.load_penguins()
    with tempfile.TemporaryDirectory() as folder:
        large, small, model, filled = (
            Path(folder, name) for name in ("large.csv", "small.csv", "m.safetensors", "out.csv")
        )
        many = penguins.sample(sized(10**6, 1000), replace=True, random_state=0)
        many["body_mass_g"] += (
            pd.RangeIndex(len(many)).to_numpy() / 1e4
        )  # a column with few repeats
        many.to_csv(large, index=False)
        ours, theirs = median_times(
            partial(read_and_encode, large), partial(pd.read_csv, large), rounds=2
        )
        print(f"1,000,000 × 8, read and encoded: {ours:.1f} s, {ours / theirs:.1f}× read_csv")

        for n_columns in sized((500, 5_000, 50_000), (5, 50)):
            answers = np.random.default_rng(0).integers(1, 6, (100, n_columns))
            pd.DataFrame(answers).add_prefix("q").to_csv(large, index=False)
            ours, theirs = median_times(
                partial(mixfa.read_table, large), partial(pd.read_csv, large), rounds=2
            )
            print(
                f"100 × {n_columns:,}, read: {1e3 * ours / n_columns:.2f} ms a column, "
                f"{ours / theirs:.1f}× read_csv"
            )

        penguins.to_csv(small, index=False)
        mixfa.MixedFactorAnalysis(2, random_state=0).fit(penguins).save(model)
        script = Path(sys.executable).with_name("mixfa")
        ours, theirs = median_times(
            command(script, "impute", model, small, "-o", filled),
            command(sys.executable, "-c", "import torch"),
            rounds=3,
        )
        print(f"mixfa impute on the penguins: {ours:.1f} s, {ours / theirs:.1f}× import torch")
