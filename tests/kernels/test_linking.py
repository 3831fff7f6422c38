"""Helpers that are linked as IR, and the fallback to numba's own way of compiling them."""

import gc
import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numba import njit
from numba.core import codegen
from numba.core.caching import NullCache
from numba.core.errors import TypingError

from mixfa_kernels._numba import compiling, linking

kernel = njit(**compiling.OPTIONS)


@pytest.fixture(params=["linked", "fallback"])
def decorators(request, monkeypatch):
    if request.param == "fallback":
        monkeypatch.delitem(sys.modules, "mixfa_kernels._numba.linking")
        monkeypatch.delattr(codegen, "JITCodeLibrary")
    module = SimpleNamespace(**runpy.run_path(compiling.__file__))
    assert (module.linked.__module__ == "mixfa_kernels._numba.linking") == (
        request.param == "linked"
    )
    return module


def test_nested_helpers_serve_several_types_and_python(decorators):
    @decorators.inlined
    def halves(x):
        return x // 2, x - x // 2

    @decorators.subroutine
    def fill(out, x):
        out[0], out[1] = halves(x)

    @kernel
    def split(whole, real):
        fill(whole, 2**60 + 1)
        fill(real, 4.5)

    whole, real = np.zeros(2, np.int64), np.zeros(2)
    split(whole, real)
    assert whole.tolist() == [2**59, 2**59 + 1]
    assert real.tolist() == [2, 2.5]
    assert halves(7) == (3, 4)


def test_an_operator_keeps_its_meaning_for_each_type(decorators):
    twice = decorators.inlined(lambda x: x + x)
    caller = kernel(lambda *x: (twice(x[0]), twice(x[1]), twice(x[2]), twice(x[3]), twice(x[0])))
    results = caller(2**60 + 1, 0.25, (1, 2), np.ones(2))
    np.testing.assert_equal(results, (2**61 + 2, 0.5, (1, 2, 1, 2), [2, 2], 2**61 + 2))


def test_reassociation_stays_in_the_helper_that_allows_it(decorators):
    def round_by_adding(x):
        return (x + 2.0**52) - 2.0**52

    strict = decorators.inlined(round_by_adding)

    @decorators.inlined_summing
    def sum_rounded(values):
        total = 0.0
        for i in range(len(values)):
            total += strict(values[i])
        return total

    caller = kernel(lambda values: sum_rounded(values))
    values = np.random.default_rng(0).uniform(0, 9, 100)
    assert caller(values) == values.round().sum()
    assert "fadd reassoc" in caller.inspect_llvm(caller.signatures[0])


def test_a_helper_counts_references_as_its_caller_does(decorators):
    same = decorators.inlined(lambda values: values)
    borrower = njit(_nrt=False, **compiling.OPTIONS)(lambda values: same(values)[1])
    owner = kernel(lambda values: same(values))
    values = np.arange(3.0)
    before = sys.getrefcount(values)
    assert borrower(values) == 1
    assert owner(values).tolist() == [0, 1, 2]
    assert sys.getrefcount(values) == before


def test_a_helpers_errors_reach_python(decorators):
    @decorators.subroutine
    def checked(x):
        if x < 0:
            raise ValueError("negative")
        return x

    caller = kernel(lambda x: checked(x))
    with pytest.raises(ValueError, match="negative"):
        caller(-1)
    with pytest.raises(TypingError):
        caller(None)


def test_a_helper_gets_no_machine_code_of_its_own(monkeypatch):
    finalise, loaded = codegen.JITCodeLibrary._finalize_specific, []
    monkeypatch.setattr(
        codegen.JITCodeLibrary,
        "_finalize_specific",
        lambda library: loaded.append(library.name.rpartition(".")[2]) or finalise(library),
    )

    @compiling.inlined
    def helper(x):
        return 2 * x

    @kernel
    def caller(x):
        return helper(x)

    assert caller(2) == 4
    assert "caller" in loaded
    assert "helper" not in loaded


def test_a_compact_function_is_optimised_for_size_unless_numba_has_changed(decorators):
    def total(values):
        result = 0
        for value in values:
            result += value
        return result

    function = decorators.compact(total)
    function._cache = NullCache()
    assert function(np.arange(100)) == 4950
    is_linked = decorators.linked.__module__ == "mixfa_kernels._numba.linking"
    is_compact = "optsize" in function.inspect_llvm(function.signatures[0])
    assert is_compact == (is_linked and linking._can_add_attributes())


@pytest.mark.parametrize("is_enabled", [True, False])
def test_compiling_leaves_the_collector_as_it_was_even_if_it_fails(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(TypingError):
            compiling.compiled(lambda x: x.nothing)(1)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("pair", [(1, 2), (2, 1.5), (-0.5, 3), (np.nan, 1.0), (1.0, np.nan)])
def test_min_and_max_in_a_helper_are_pythons(pair):
    helper = compiling.inlined(lambda a, b: (min(a, b), max(a, b)))
    found = kernel(lambda a, b: helper(a, b))(*pair)
    np.testing.assert_array_equal(found, (min(pair), max(pair)))
