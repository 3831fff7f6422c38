"""Trainer arguments on a Mac, whose GPU has no float64."""

import pytest
import torch
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

import mixfa
from mixfa.training.run import root_device
from tables import mixed_table


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "trainer",
    [
        {"accelerator": "gpu"},
        {"accelerator": "auto", "devices": "auto"},
        {"accelerator": "mps", "devices": [0]},
        {"accelerator": MPSAccelerator(), "devices": -1},
        {"strategy": SingleDeviceStrategy("mps")},
    ],
)
def test_a_fit_falls_back_to_the_cpu_and_says_why_once(trainer, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    model = mixfa.MMFA("auto", max_iter=1, random_state=0)
    with pytest.warns(UserWarning, match="has no float64") as caught:
        model.fit(mixed_table(rows=60)[["height", "weight", "smoker"]], trainer=trainer)
    assert sum("MPS" in str(warning.message) for warning in caught) == 1
    assert root_device(trainer) == torch.device("cpu")
