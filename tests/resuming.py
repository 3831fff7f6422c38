"""Stopping a fit from Python with a real signal, and checking how it goes on."""

import copy
import os
import signal

import pytest
import torch
from pytorch_lightning import Callback

import mixfa


class Epochs(Callback):
    """Counts them over all the fits of a call, and sends a real signal in one."""

    def __init__(self, stop_in=None, number=signal.SIGINT):
        self.count, self.stop_in, self.number = 0, stop_in, number

    def on_train_epoch_start(self, trainer, module):
        self.count += 1
        if self.count == self.stop_in:
            os.kill(os.getpid(), self.number)


def assert_same_weights(first, second):
    torch.testing.assert_close(*(m.module_.state_dict() for m in (first, second)), rtol=0, atol=0)


def check_resuming(model, method, folder, *arguments, **options):
    """Each part has a new copy of the model, as a new process would."""
    whole, before = Epochs(), Epochs()
    expected = getattr(copy.deepcopy(model), method)
    expected = expected(*arguments, **options, trainer={"callbacks": whole})

    def fit(epochs):
        resumable = mixfa.resumable(getattr(copy.deepcopy(model), method), folder)
        return resumable(*copy.deepcopy(arguments), **options, trainer={"callbacks": epochs})

    before.stop_in, after, again = (whole.count + 1) // 2, Epochs(), Epochs()
    with pytest.raises(KeyboardInterrupt):
        fit(before)
    found = [fit(after), fit(again)]
    assert (before.count + after.count, again.count) == (whole.count, 0)
    assert after.count > 0
    for own in found:
        assert_same_weights(*(getattr(m, "model_", m) for m in (own, expected)))
