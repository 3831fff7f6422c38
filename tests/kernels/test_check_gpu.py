"""The body of ``make test-gpu``, in Triton's interpreter."""

import pytest
import torch

import check_gpu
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


def test_no_gpu_is_no_success(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert check_gpu.main().startswith("No CUDA GPU, so nothing was checked")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert check_gpu.main().startswith("TRITON_INTERPRET is set")
