"""Trainer arguments are honoured or refused, and never ignored."""

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LearningRateMonitor,
    StochasticWeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import HalfPrecision
from pytorch_lightning.strategies import SingleDeviceStrategy

import mixfa
from cases import CASES
from tables import mixed_table

# No fit could use it, so a message about the trainer shows that the check came first.
NO_ROWS = mixed_table()[:0]


@pytest.mark.parametrize(
    ("trainer", "named"),
    [
        *(({"precision": own}, "precision") for own in (16, 32, "32-true", "bf16-mixed")),
        ({"plugins": [HalfPrecision("bf16-true")]}, "bf16-true"),
        ({"strategy": SingleDeviceStrategy(precision_plugin=HalfPrecision())}, "16-true"),
        ({"gradient_clip_val": 0.5}, "gradient_clip_val"),
        ({"accumulate_grad_batches": 2}, "accumulate_grad_batches"),
        ({"check_val_every_n_epoch": 0}, "whole number"),
        ({"callbacks": StochasticWeightAveraging(0.1)}, "StochasticWeightAveraging"),
        ({"callbacks": [{"monitor": "val/log_likelihood"}]}, "_target_"),
    ],
)
def test_what_cannot_be_honoured_is_refused(trainer, named):
    with pytest.raises(mixfa.DataError, match=named):
        mixfa.MMFA().fit(NO_ROWS, trainer=trainer)


@pytest.mark.parametrize(
    ("fit", "rows"),
    [
        *((case.new().fit, NO_ROWS) for case in CASES if not case.estimator.is_network),
        (mixfa.SparseMMFA().fit, NO_ROWS),
        (mixfa.MMFA().fit_parquet, "absent.parquet"),
        (mixfa.BinaryICA().fit_probabilities, np.zeros(1)),
    ],
)
def test_every_way_of_fitting_refuses_a_precision_before_any_work(fit, rows):
    with pytest.raises(mixfa.DataError, match="float64"):
        fit(rows, trainer={"precision": "16-mixed"})


def test_a_learning_rate_monitor_finds_a_rate_in_lbfgs(tmp_path):
    monitor = LearningRateMonitor()
    trainer = {"logger": CSVLogger(tmp_path), "callbacks": monitor}
    table = mixed_table(rows=80)[["height", "weight", "smoker", "insured"]]
    mixfa.MixedFactorAnalysis(1, random_state=0).fit(table, trainer=trainer)
    assert set(monitor.lrs["lr-BatchedLBFGS"]) == {1.0}


def test_an_argument_of_lightnings_validation_loop_gets_a_warning_if_rows_are_held_out():
    table = mixed_table(rows=80)[["height", "weight", "smoker"]]
    with pytest.warns(RuntimeWarning, match="'limit_val_batches'.*Set check_val_every_n_epoch"):
        mixfa.MMFA(1, random_state=0).fit(table, validation=0.2, trainer={"limit_val_batches": 2})


def test_a_callback_that_minimises_the_log_likelihood_gets_a_warning():
    table = mixed_table(rows=80)[["height", "weight", "smoker"]]
    trainer = {"callbacks": EarlyStopping("val/log_likelihood")}
    with pytest.warns(RuntimeWarning, match="mode='max'"):
        mixfa.MMFA(1, random_state=0).fit(table, validation=0.2, trainer=trainer)


def test_values_that_change_nothing_are_accepted():
    table = mixed_table(rows=80)[["height", "weight", "smoker"]]
    trainer = {"precision": "64-true", "gradient_clip_val": 0, "limit_train_batches": 1.0}
    trainer |= {"limit_val_batches": 0, "num_sanity_val_steps": 2, "sync_batchnorm": False}
    fits = (mixfa.MMFA(1, random_state=0).fit(table, trainer=own) for own in (trainer, None))
    torch.testing.assert_close(*(fit.module_.state_dict() for fit in fits), rtol=0, atol=0)
