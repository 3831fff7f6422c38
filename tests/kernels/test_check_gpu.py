"""The body of ``make test-gpu``, in Triton's interpreter."""

import pytest
import torch

import check_gpu
from cases import NETWORKS
from kernel_cases import CASES

pytest.importorskip("triton")


@pytest.mark.long
def test_every_case_agrees_and_is_timed(capsys):
    assert check_gpu.check_all(CASES, "cpu", max_count=2, rounds=1) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 2 + 2 * len(CASES)
    assert all(float(line.split()[-4]) > 0 for line in lines[2:-1:2])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda value: value + 1e-6,
        lambda value: value + 1e-6 * (value - value.detach()),  # only the gradient
        lambda value: value * torch.nan,
        lambda value: value.no_such_method(),
    ],
)
def test_a_faulty_kernel_fails_and_the_rest_are_still_checked(spoil, capsys):
    sound = CASES[0]

    def faulty(*inputs, backend):
        value = sound.function(*inputs, backend=backend)
        return spoil(value) if backend == "triton" else value

    cases = [sound._replace(function=faulty), sound]
    assert check_gpu.check_all(cases, "cpu", max_count=1, rounds=0) == 1
    assert "1 of 2 cases agree" in capsys.readouterr().out


@pytest.mark.long
def test_every_network_trains_in_mixed_precision_and_one_that_does_not_fails(capsys, monkeypatch):
    assert check_gpu.check_networks(NETWORKS, "cpu", ["bf16-mixed"]) == 0, capsys.readouterr().out
    model = NETWORKS["autoregressive"]
    fit = type(model).fit

    def stalls_there(self, table, trainer):
        return fit(self.set_params(learning_rate=1e-9) if trainer else self, table, trainer=trainer)

    monkeypatch.setattr(type(model), "fit", stalls_there)
    assert check_gpu.check_networks({"stalled": model}, "cpu", ["32-true", "no such"]) == 1
    output = capsys.readouterr().out
    assert all(text in output for text in ("WRONG", "FAILED with", "0 of 2 networks"))


def test_no_gpu_is_no_success(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert check_gpu.main().startswith("No CUDA GPU, so nothing was checked")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert check_gpu.main().startswith("TRITON_INTERPRET is set")
