"""The decorators' options, and the refusal to run without numba's compiler."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba import njit

from mixfa_kernels._numba.compiling import OPTIONS, inlined, summing

kernel = njit(**OPTIONS)


def test_reassociation_stays_in_the_helper_that_allows_it():
    @inlined
    def round_by_adding(x):
        return (x + 2.0**52) - 2.0**52

    @summing
    def sum_rounded(values):
        total = 0.0
        for i in range(len(values)):
            total += round_by_adding(values[i])
        return total

    caller = kernel(lambda values: sum_rounded(values))
    values = np.random.default_rng(0).uniform(0, 9, 100)
    assert caller(values) == values.round().sum()
    assert "fadd reassoc" in caller.inspect_llvm(caller.signatures[0])


def test_a_helper_leaves_references_alone_whichever_caller_it_has():
    @inlined
    def last(values):
        return values[1:][-1]

    values = np.arange(3.0)
    before = sys.getrefcount(values)
    for counts_references in (False, True):
        caller = njit(**OPTIONS | {"_nrt": counts_references})(lambda values: last(values))
        assert caller(values) == 2
    assert sys.getrefcount(values) == before


def run_without_jit(code):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", code]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_without_the_compiler_a_kernel_says_what_to_unset_and_its_reference_works():
    refusal, value = run_without_jit("""
import torch, mixfa_kernels
counts = torch.tensor([[40.0, 20.0], [20.0, 40.0]])
try:
    mixfa_kernels.tetrachoric(counts)
except ValueError as error:
    print(error)
print(mixfa_kernels.tetrachoric(counts, backend="reference"))
""").splitlines()
    assert "Unset NUMBA_DISABLE_JIT" in refusal
    assert value == "tensor(0.5000)"


@pytest.mark.long
def test_without_the_compiler_every_fit_works_or_raises_a_data_error():
    outcomes = run_without_jit("""
import mixfa
for name in ("MixedFactorAnalysis", "FactorMixture", "GLFM", "MMFA"):
    try:
        getattr(mixfa, name)().fit(mixfa.load_penguins())
        print("fitted")
    except mixfa.DataError as error:
        print(error)
""").splitlines()
    assert all("Unset NUMBA_DISABLE_JIT" in outcome for outcome in outcomes[:3])
    assert outcomes[3] == "fitted" or "Unset NUMBA_DISABLE_JIT" in outcomes[3]
