"""Fits in several threads leave the process as it was, and do not disturb one another."""

import logging
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from pytorch_lightning.accelerators import CUDAAccelerator
from pytorch_lightning.callbacks import LambdaCallback

import mixfa
from cases import CASES, CUT_SHORT, fit_once
from mixfa.utils.warning_filters import ignoring

BY_NAME = {str(case): case for case in CASES}


def global_state():
    loggers = (logging.getLogger(name) for name in list(logging.root.manager.loggerDict))
    return (
        list(warnings.filters),
        {x.name: (x.level, list(x.filters)) for x in loggers if x.level or x.filters},
        torch.get_rng_state().tolist(),
        (torch.get_num_threads(), torch.get_default_dtype(), torch.is_anomaly_enabled()),
        dict(os.environ),
    )


@pytest.mark.filterwarnings(f"ignore:{CUT_SHORT}")
@pytest.mark.parametrize("name", ["MMFA", "GrassmannModelMixed", "AutoregressiveModel"])
def test_fits_in_threads_agree_with_one_alone_and_leave_no_state(name):
    case = BY_NAME[name]
    table, expected = case.table(), fit_once(case)
    before = global_state()
    with ThreadPoolExecutor(3) as pool:
        models = list(pool.map(lambda _: case.new().fit(table), range(3)))
    assert global_state() == before
    for model in models:
        np.testing.assert_array_equal(model.score_samples(table), expected.score_samples(table))


def test_a_filter_that_overlapping_fits_restore_for_each_other_is_undone():
    """Each fit opens a block, as pandas would, and the first closes it while the second is open."""
    case, steps = BY_NAME["MMFA"], [threading.Event() for _ in range(3)]

    def fit(number):
        def overlap(*_):
            assert number == 0 or steps[0].wait(60)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", f"of thread {number}")
                steps[number].set()
                assert steps[number + 1].wait(60)

        case.new().fit(case.table(), trainer={"callbacks": [LambdaCallback(on_fit_start=overlap)]})
        steps[2].set()

    fit_once(case)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit, range(2)))
    assert warnings.filters == before


def test_a_trial_in_one_thread_does_not_hide_the_warnings_of_another():
    with warnings.catch_warnings(record=True, action="always") as seen, ignoring():
        warnings.warn("hidden", mixfa.DataWarning, stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "shown", mixfa.DataWarning).result()
    assert [str(warning.message) for warning in seen] == ["shown"]


def test_lightnings_notice_of_cuda_devices_is_not_shown(caplog, monkeypatch):
    def announce(*_):
        CUDAAccelerator.set_nvidia_flags(0)

    monkeypatch.setenv("CUDA_DEVICE_ORDER", "PCI_BUS_ID")  # which that sets
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", True)
    case = BY_NAME["MMFA"]
    with caplog.at_level(logging.INFO, "pytorch_lightning"):
        case.new().fit(case.table(), trainer={"callbacks": [LambdaCallback(on_fit_start=announce)]})
        assert not caplog.records
        announce()
    assert "CUDA_VISIBLE_DEVICES" in caplog.text
