"""Streaming Parquet against reading it whole."""

import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mixfa
from measure import in_fresh_process, print_header, sized

ROWS_PER_FILE, PASSES = sized(500_000, 200), 4


def write_files(folder, count):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(3, 15))
    for number in range(count):
        signal = rng.normal(size=(ROWS_PER_FILE, 3)) @ loadings
        table = pd.DataFrame(rng.normal(signal)).add_prefix("x")
        table["kind"] = pd.Categorical.from_codes(signal[:, :4].argmax(1), list("abcd"))
        table.to_parquet(folder / f"{number}.parquet", row_group_size=100_000)


def fit(folder, streamed):
    """The seconds, the objective, and the peak of the memory that no file backs, on Linux."""
    warnings.simplefilter("ignore")
    model, peak = mixfa.MMFA(3, max_iter=PASSES, random_state=0), [0]
    model.fit(mixfa.load_penguins())  # loads Lightning and the compiled code

    def watch():
        while (status := Path("/proc/self/status")).exists():
            peak[0] = max(peak[0], int(status.read_text().split("RssAnon:")[1].split()[0]))
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    model.fit_parquet(folder) if streamed else model.fit(pd.read_parquet(folder))
    return time.perf_counter() - began, model.objective_, peak[0] / 2**20


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header(f"MMFA on 16 columns of Parquet, {PASSES} passes")
    for count in sized((4, 16), (2,)):
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), count)
            for name in ("in memory", "streamed"):
                (seconds, objective, peak), _ = in_fresh_process(
                    partial(fit, folder, name == "streamed")
                )
                print(
                    f"{count * ROWS_PER_FILE:>9,} rows {name:9}: {seconds:.0f} s, {peak:.2f} GB, "
                    f"objective {objective:.4f}",
                    flush=True,
                )
