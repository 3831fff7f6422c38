"""Stopping a fit from Python, and going on with it."""

import copy
import signal

import numpy as np
import pandas as pd
import pytest

import mixfa
from cases import CASES
from mixfa.estimators.core.fingerprints import fingerprint
from mixfa.training.checkpoint import AtomicIO, read_checkpoint
from resuming import Epochs, assert_same_weights, check_resuming
from tables import mixed_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning"),
]


def small_table(seed=0):
    return mixed_table(rows=80, seed=seed)[["height", "weight", "size", "smoker"]]


def test_a_fit_of_several_ranks_and_its_fine_tuning_go_on_to_the_same_bits(tmp_path):
    model = mixfa.MMFA("auto", max_iter=4, random_state=0)
    check_resuming(model, "fit", tmp_path / "fit", small_table())
    model.fit(small_table())
    check_resuming(model, "finetune", tmp_path / "tune", small_table(1), freeze={"height", "size"})


@pytest.mark.long
@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_model_goes_on_to_the_same_bits(case, tmp_path):
    check_resuming(case.new(max_iter=30), "fit", tmp_path, case.table(rows=120))


@pytest.mark.long
def test_ratings_streams_and_detectors_too(tmp_path):
    lines = mixfa.simulate_ratings(40, 30, 600, random_state=0)
    model, side = mixfa.SparseMMFA(2, max_iter=6, random_state=0), lines[["row", "kind"]]
    check_resuming(model, "fit", tmp_path / "a", lines[["row", "column", "value"]], side=side)
    model, path = mixfa.MMFA(1, max_iter=6, random_state=0), tmp_path / "table.parquet"
    detector = mixfa.AnomalyDetector(model, level=0.2, random_state=0)
    check_resuming(detector, "fit", tmp_path / "b", small_table())
    small_table().to_parquet(path)
    check_resuming(model, "fit_parquet", tmp_path / "c", path)
    small_table(1).to_parquet(path)
    with pytest.raises(mixfa.DataError, match="in 'path'"):
        mixfa.resumable(model.fit_parquet, tmp_path / "c")(path)


def test_an_open_seed_is_kept_and_sigterm_exits(tmp_path):
    model, table = mixfa.MixedFactorAnalysis(1, n_init=2, solver="adam", max_iter=4), small_table()
    fit, handler = mixfa.resumable(model.fit, tmp_path), signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        fit(table, trainer={"callbacks": Epochs(2, signal.SIGTERM)})
    assert (model.random_state, signal.getsignal(signal.SIGTERM)) == (None, handler)
    seed = read_checkpoint(tmp_path / "last.ckpt")["run"]["seed"]
    assert_same_weights(copy.deepcopy(model).set_params(random_state=seed).fit(table), fit(table))


def test_another_fit_is_refused_and_the_checkpoint_kept(tmp_path):
    model, table = mixfa.MMFA(1, max_iter=2, random_state=0), small_table()
    mixfa.resumable(model.fit, tmp_path)(table)
    before = (tmp_path / "last.ckpt").read_bytes()
    reordered = table.assign(
        size=pd.Categorical(table["size"], ["large", "medium", "small"], ordered=True)
    )
    for fit, arguments, message in [
        (model.fit, [small_table(1)], "in 'X'"),
        (model.fit, [reordered], "in 'X'"),
        (model.fit, [table, None, np.full(80, 2)], "in 'sample_weight'"),
        (copy.deepcopy(model).set_params(ridge=2.0).fit, [table], "in 'ridge'"),
        (model.finetune, [table], "is of MMFA.fit"),
        (model.transform, [table], "method of fitting"),
        (model, [table], "method of fitting"),
    ]:
        with pytest.raises(mixfa.DataError, match=message):
            mixfa.resumable(fit, tmp_path)(*arguments)
    assert (tmp_path / "last.ckpt").read_bytes() == before

    tune = mixfa.resumable(model.finetune, tmp_path / "tune")
    tune(table, iter(["height"]), prior_rows=0)
    with pytest.raises(mixfa.DataError, match=r"in 'the fitted model'\."):
        tune(table, ["height"], prior_rows=0)
    AtomicIO().save_checkpoint({"run": {"settings": {}}}, tmp_path / "run/checkpoints/last.ckpt")
    with pytest.raises(mixfa.DataError, match="mixfa train resume="):
        mixfa.resumable(model.fit, tmp_path / "run")(table)


def test_a_fingerprint_follows_the_values_and_not_their_layout():
    import polars as pl

    array = np.arange(6.0).reshape(2, 3)
    assert fingerprint(array) == fingerprint(np.asfortranarray(array))
    assert fingerprint({"a": 1, "b": {2, 3}}) == fingerprint({"b": {3, 2}, "a": np.int64(1)})
    frames = [pl.DataFrame({"a": [1, last]}) for last in (2, 2, 3)]
    assert len(set(map(fingerprint, frames))) == 2
    unlike = [array, array.reshape(3, 2), None, "None", 1, "1", [1], [[1]], [], {}]
    assert len(set(map(fingerprint, unlike))) == len(unlike)
