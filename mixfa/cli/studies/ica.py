"""The binary ICA paper's baseline, and the time that each step of BLICA takes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Callback
from sklearn.base import clone
from sklearn.decomposition import FastICA
from sklearn.exceptions import ConvergenceWarning

from mixfa.cli.inputs import RunData
from mixfa.cli.studies import Findings
from mixfa.data.datasets.simulated import BinaryICASimulation
from mixfa.errors import FIT_WARNINGS, DataError
from mixfa.estimators import BinaryICA
from mixfa.estimators.ica.base import EMPTY_CELL, SourceEstimator
from mixfa.metrics import MeanCosineSimilarity
from mixfa.models.ica.statistics import pair_counts, regularise, segment_correlations
from mixfa.utils.warning_filters import ignoring


class _OptimiserClock(Callback):
    """Adds up the time inside Lightning's training loops."""

    seconds = 0.0

    def on_train_start(self, *_: Any) -> None:
        self._began = time.perf_counter()

    def on_train_end(self, *_: Any) -> None:
        self.seconds += time.perf_counter() - self._began


def beside_fastica(model: SourceEstimator, data: RunData, time_steps: bool = False) -> Findings:
    """FastICA's MCS on the same rows, which it pools over the segments and takes as real.

    With ``time_steps``, a BLICA fit is also repeated and timed step by step.
    """
    truth = data.truth
    if not isinstance(truth, BinaryICASimulation) or not isinstance(model, SourceEstimator):
        raise DataError("This study needs data=binary_ica, and model=blica, ica_mle or ivae.")
    if data.table.empty:  # exact probabilities, which FastICA cannot take
        return Findings()
    columns = model.mixing_.index
    # FastICA seldom converges on binary cells, and the main fit has already given its warnings.
    with ignoring(ConvergenceWarning, *FIT_WARNINGS):
        baseline = FastICA(model.n_components_, random_state=model.get_params()["random_state"])
        baseline.fit(data.table[columns].to_numpy(float))
        matrices = baseline.mixing_, truth.mixing.loc[columns].to_numpy()
        metrics = {"fastica/mcs": float(MeanCosineSimilarity()(*map(torch.tensor, matrices)))}
        if time_steps and isinstance(model, BinaryICA) and model.method == "blica":
            metrics |= _seconds_by_step(model, data)
    return Findings(metrics)


def _seconds_by_step(model: BinaryICA, data: RunData) -> dict[str, float]:
    """Time lines 4, 5 and 6 of the paper's Algorithm 1.

    The fit is repeated, so that the times exclude the loading of compiled kernels.
    """
    seconds = {}

    @contextmanager
    def timed(step: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        seconds[f"seconds/{step}"] = time.perf_counter() - began

    values, clock = model.encode(data.table), _OptimiserClock()
    with timed("correlations"):
        counts = pair_counts(values, values.new_ones(len(values)), model.module_.n_segments)
        correlations, _ = segment_correlations(counts, EMPTY_CELL)
    with timed("regularisation"):
        regularise(correlations, model.condition_number)
    with timed("whole_fit"):
        clone(model).fit(data.table, trainer={"callbacks": [clock]})
    return seconds | {"seconds/lbfgs": clock.seconds}
