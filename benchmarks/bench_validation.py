"""What the validation curve adds to a fit, for every model.

python benchmarks/bench_validation.py

Each figure is the time in evaluations over the rest of the same fit, since two fits differ by more
than that on a busy machine. The last point, the finished model's score on all held-out rows, is
shown apart from the earlier ones: a command-line run computes it in any case.
"""

import tempfile
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import CSVLogger
from sklearn.base import clone

import mixfa
from measure import print_header, sized
from mixfa.estimators.core.validation import HeldOut

KEY = "val/log_likelihood"


def mixed_table(n_rows):
    """Twenty columns of four types on three factors, with a tenth of the cells missing."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(n_rows, 3)) @ rng.normal(size=(3, 20)) * 0.6
    cells = signal + rng.normal(size=signal.shape)
    cells[:, 10:15] = cells[:, 10:15] > 0
    cells[:, 15:18] = np.digitize(cells[:, 15:18], [-1, 0, 1])
    cells[:, 18:] = np.exp(cells[:, 18:] / 2)
    cells[rng.random(cells.shape) < 0.1] = np.nan
    return pd.DataFrame(cells).add_prefix("x")


def cases():
    long, short = mixed_table(sized(20_000, 150)), mixed_table(sized(1000, 60))
    binary = mixfa.simulate_binary_ica(
        sized(10, 5), 3, n_segments=sized(40, 6), rows_per_segment=sized(250, 30), random_state=0
    ).table
    ratings = mixfa.simulate_ratings(
        n_rows=sized(2000, 30), n_columns=sized(3000, 30), n_values=sized(300_000, 500)
    )
    ica = partial(mixfa.BinaryICA, 3, segment="segment")
    return {
        "factor": (mixfa.MixedFactorAnalysis(3), long),
        "factor, normal": (mixfa.MixedFactorAnalysis(2, prior="normal"), long[: len(long) // 5]),
        "mmfa": (mixfa.MMFA(5), long),
        "sparse_mmfa": (mixfa.SparseMMFA(), ratings[["row", "column", "value"]]),
        "mixture": (mixfa.FactorMixture(), long[: len(long) // 5]),
        "glfm": (mixfa.GLFM(n_chains=4, max_iter=500), short),
        "grassmann": (mixfa.GrassmannModel(), binary.drop(columns="segment")),
        "blica": (ica(), binary),
        "pairwise": (ica(method="pairwise"), binary),
        "ica_mle": (mixfa.BinaryICA(2, segment="segment", method="mle"), binary.iloc[:, -6:]),
        "ivae": (mixfa.LinearIVAE(3, segment="segment"), binary),
    }


def measured(model, training, validation, monitored):
    """The fit's seconds, the shares that the earlier points and the last add, and their number."""
    with tempfile.TemporaryDirectory() as folder:
        trainer = {"logger": CSVLogger(folder)}
        if monitored:  # with so much patience that it is the same fit
            trainer["callbacks"] = EarlyStopping(KEY, mode="max", patience=10**9)
        rows = HeldOut(validation)
        clone(model).fit(training, trainer=trainer, validation=rows)
        log = rows.log
        spent, last = log.validation.seconds_spent, log.validation.last_seconds
        seconds = time.perf_counter() - rows.began - spent
    return seconds, (spent - last) / seconds, last / seconds, len(log.validation_curve)


def main():
    warnings.simplefilter("ignore")
    print_header("Time added by a validation curve on a fifth of the rows")
    print(f"{'':15} {'fit':>7} {'last point':>11} {'logger':>19} {'EarlyStopping':>19}")
    for name, (model, table) in cases().items():
        model.set_params(random_state=0, max_iter=sized(model.max_iter, 2))
        validation = table.sample(frac=0.2, random_state=0)
        training = table.drop(validation.index)
        clone(model).set_params(max_iter=2).fit(training).score(validation)  # loads compiled code
        logged, monitored = (
            np.median([measured(model, training, validation, on) for _ in range(sized(3, 1))], 0)
            for on in (False, True)
        )
        added = (
            f"{share:7.0%} {points:4.0f} points" for _, share, _, points in (logged, monitored)
        )
        print(f"{name:15} {logged[0]:6.2f}s {logged[2]:11.0%}", *added, flush=True)


if __name__ == "__main__":
    main()
