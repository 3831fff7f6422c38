"""What "auto" does on a GPU where Triton does not work."""

import importlib
import sys

import pytest
import torch

from kernel_cases import CASES
from mixfa_kernels import fallback

triton = pytest.importorskip("triton")
KERNELS = {
    "partition.forward_kernel": "log_partition",
    "partition.backward_kernel": "log_partition",
    "lattice.integrand_kernel": "low_rank_log_partition",
    "lattice.moments_kernel": "low_rank_log_partition",
    "bivariate.cdf_kernel": "bivariate_normal_cdf",
    "bivariate.tetrachoric_kernel": "tetrachoric",
    "minors.step_kernel": "principal_minors",
    "minors.step_backward_kernel": "principal_minors",
    "regression.column_sums_kernel": "gaussian_regression",
    "regression.softmax_rows_kernel": "softmax_regression",
}
NO_COMPILER = "Failed to find C compiler."


@pytest.fixture(autouse=True)
def on_cuda(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(fallback, "_given_up", False)


def break_kernel(monkeypatch, kernel, error):
    """Send one kernel through Triton's real launcher, with a driver that raises ``error``."""

    class Driver:
        def get_current_device(self):
            raise error

    operation, name = kernel.split(".")
    module = importlib.import_module(f"mixfa_kernels.{operation}.triton")
    monkeypatch.setattr(module, name, triton.JITFunction(getattr(module, name).fn))
    monkeypatch.setattr(triton.runtime.driver, "_active", Driver())
    return next(case for case in CASES if case.name.startswith(KERNELS[kernel]))


def assert_falls_back(case, cause):
    inputs = case.draw(2)
    with pytest.warns(UserWarning, match=cause) as caught:
        results = [case.evaluate(inputs, "auto") for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(results, [case.evaluate(inputs, "reference")] * 2)


@pytest.mark.parametrize("kernel", KERNELS)
def test_auto_warns_once_and_triton_raises(kernel, monkeypatch):
    case = break_kernel(monkeypatch, kernel, RuntimeError(NO_COMPILER))
    assert_falls_back(case, NO_COMPILER)
    with pytest.raises(RuntimeError, match=NO_COMPILER):
        case.evaluate(case.draw(2), "triton")


@pytest.mark.parametrize("missing", ["triton", "triton.language"])
def test_a_triton_that_cannot_be_imported(missing, monkeypatch):
    monkeypatch.delitem(sys.modules, "mixfa_kernels.partition.triton", raising=False)
    monkeypatch.setitem(sys.modules, missing, None)
    assert_falls_back(CASES[0], "not installed" if missing == "triton" else missing)
    with pytest.raises(ImportError):
        CASES[0].evaluate(CASES[0].draw(2), "triton")


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory."),
        RuntimeError("Triton Error [CUDA]: out of memory"),
        RuntimeError("Triton Error [CUDA]: an illegal memory access was encountered"),
        MemoryError(),
    ],
)
def test_a_fault_of_the_device_is_raised(error, monkeypatch):
    case = break_kernel(monkeypatch, "partition.forward_kernel", error)
    with pytest.raises(type(error)):
        case.evaluate(case.draw(2), "auto")
    assert fallback.triton_may_work()


def test_an_error_outside_triton_is_raised(monkeypatch):
    monkeypatch.setattr("mixfa_kernels.lattice.batched.MAX_POINTS", 3)
    case = next(case for case in CASES if case.name.startswith("low_rank"))
    with pytest.raises(ValueError, match="past its limit"):
        case.evaluate(case.draw(2), "auto")
    assert fallback.triton_may_work()
