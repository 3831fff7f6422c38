"""The launches that the kernels' cases make in the interpreter, compiled for real GPUs.

MIXFA_TRITON_PATH names a folder with another Triton to compile with (``make test-oldest-triton``).
"""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import mixfa_kernels
from kernel_cases import CASES

interpreter = pytest.importorskip("triton.runtime.interpreter")
pytestmark = pytest.mark.long
SMALLEST_SHARED_MEMORY = 99 * 1024  # what a block may use on sm_86, the least of sm_80 and later


def stripped(argument):
    """Of a tensor, a specialisation depends only on the dtype and the alignment."""
    if not isinstance(argument, torch.Tensor):
        return argument
    return argument.new_zeros(17)[argument.data_ptr() % 16 // argument.element_size() :]


@pytest.fixture(scope="module")
def launches():
    recorded, interpret = [], interpreter.InterpretedFunction.run

    def record(kernel, *arguments, grid, warmup, **options):
        kept = {name: stripped(value) for name, value in options.items()}
        recorded.append(
            (kernel.fn.__module__, kernel.fn.__name__, [*map(stripped, arguments)], kept)
        )
        return interpret(kernel, *arguments, grid=grid, warmup=warmup, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interpreter.InterpretedFunction, "run", record)
        for case in CASES:
            for count in (1, 3):
                case.evaluate(case.draw(count), "triton")
    return recorded


def defined_kernels():
    """The public Triton functions. Private ones are helpers, which are never launched."""
    for path in Path(mixfa_kernels.__file__).parent.glob("*/*triton*.py"):
        module = importlib.import_module(f"mixfa_kernels.{path.parent.name}.{path.stem}")
        for name, value in vars(module).items():
            if isinstance(value, interpreter.InterpretedFunction) and not name.startswith("_"):
                yield f"{value.fn.__module__}.{name}"


def test_every_kernel_has_a_case(launches):
    assert {f"{module}.{name}" for module, name, _, _ in launches} == set(defined_kernels())


def test_every_launch_states_that_it_fuses(launches):
    assert all(options["enable_fp_fusion"] for *_, options in launches)


@pytest.mark.parametrize("capability", [80, 90])
def test_kernels_compile(capability, launches, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    if other := os.environ.get("MIXFA_TRITON_PATH", ""):
        environment["PYTHONPATH"] = os.pathsep.join([other, os.environ.get("PYTHONPATH", "")])
    torch.save(launches, tmp_path / "launches.pt")
    script = Path(__file__).with_name("compile_kernels.py")
    command = [sys.executable, script, tmp_path / "launches.pt", str(capability)]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr
    result = json.loads(run.stdout)
    assert not other or Path(result["triton"]).resolve().is_relative_to(Path(other).resolve())
    assert {kernel["name"] for kernel in result["kernels"]} == set(defined_kernels())
    for kernel in result["kernels"]:
        assert kernel["for_target"], kernel
        assert not kernel["has_ordered_atomics"], kernel
        assert kernel["cubin_bytes"] > 0, kernel
        assert kernel["shared_bytes"] <= SMALLEST_SHARED_MEMORY, kernel
