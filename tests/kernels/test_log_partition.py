import importlib.util
import itertools
import math

import mpmath
import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from mixfa_kernels import log_partition
from mixfa_kernels.partition import blocks, cpu

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Linux only")
OPTIMISED = ["cpu", pytest.param("triton", marks=needs_triton)]
BACKENDS = ["reference", *OPTIMISED]


def random_problem(levels, batch=(), scale=1.0, seed=0):
    rng = np.random.default_rng(seed)
    size = sum(levels) - len(levels)
    bias, coupling = rng.normal(size=(*batch, size)), rng.normal(size=(*batch, size, size))
    return torch.tensor(scale * bias), torch.tensor(scale * coupling)


def enumerate_states(bias, coupling, levels):
    """The value and both gradients, in NumPy, sharing no code with the kernels."""
    choices = [np.eye(count)[:, 1:] for count in levels]
    states = np.array([np.concatenate(state) for state in itertools.product(*choices)])
    energy = states @ bias.numpy() + 0.5 * np.sum(states @ coupling.numpy() * states, axis=1)
    value = logsumexp(energy)
    probability = np.exp(energy - value)
    return value, probability @ states, 0.5 * (states.T * probability) @ states


def value_and_gradients(bias, coupling, **options):
    bias, coupling = bias.clone().requires_grad_(), coupling.clone().requires_grad_()
    value = log_partition(bias, coupling, **options)
    return value.detach(), *torch.autograd.grad(value.sum(), (bias, coupling))


def assert_matches_enumeration(bias, coupling, levels, backend, atol=1e-11):
    actual = value_and_gradients(bias, coupling, levels=levels, backend=backend)
    expected = enumerate_states(bias, coupling, levels)
    np.testing.assert_allclose(actual[0], expected[0], rtol=1e-12)
    np.testing.assert_allclose(actual[1], expected[1], rtol=0, atol=atol)
    np.testing.assert_allclose(actual[2], expected[2], rtol=0, atol=atol)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "levels",
    [(2,), (2, 2), (2,) * 5, (2,) * 13, (7,), (3, 70), (3, 2, 5, 4, 2, 7, 3), (67, 2, 3, 19)],
    ids=str,
)
def test_value_and_gradient_match_enumeration(levels, backend):
    assert_matches_enumeration(*random_problem(levels), levels, backend)


@pytest.mark.parametrize("seed", range(25))
def test_random_shapes_and_strengths_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    levels = tuple(rng.integers(2, 6, size=rng.integers(1, 8)).tolist())
    problem = random_problem(levels, scale=10 ** rng.uniform(-2, 3), seed=seed)
    assert_matches_enumeration(*problem, levels, "cpu", atol=1e-9)


@pytest.mark.parametrize("levels", [(2,) * 13, (3, 2, 5, 4, 2, 7, 3), (9, 8, 7, 2)], ids=str)
@pytest.mark.parametrize("scale", [0.5, 30])
def test_factored_tables_and_several_passes_match_enumeration(levels, scale, monkeypatch):
    """The sizes at which large problems change their method are lowered to these problems'."""
    monkeypatch.setattr(blocks, "_MAX_PERIOD", 6)
    monkeypatch.setattr(blocks, "_MIN_FACTORED_ENTRIES", 0)
    monkeypatch.setattr(cpu, "_STATES_PER_PASS", 6)
    monkeypatch.setattr(cpu, "split_into_blocks", blocks.split_into_blocks.__wrapped__)
    assert_matches_enumeration(*random_problem(levels, scale=scale), levels, "cpu", atol=1e-9)


@pytest.mark.parametrize("backend", OPTIMISED)
@pytest.mark.parametrize("levels", [(2,) * 16, (5, 3, 7, 2, 9, 4, 3)], ids=str)
@pytest.mark.parametrize("scale", [30, 200, 5000])
def test_strong_frustrated_couplings(levels, scale, backend):
    bias, coupling = random_problem(levels, scale=scale)
    assert_matches_enumeration(bias, coupling, levels, backend, atol=1e-9)


@pytest.mark.parametrize("size", [15, 24])
@pytest.mark.parametrize("strength", [1.0, 200.0])
def test_antiferromagnet_matches_its_closed_form(size, strength, monkeypatch):
    """Every pair repels, so millions of states tie for the top and none may be pruned."""
    recomputed = []
    original = cpu.sum_in_log_domain
    monkeypatch.setattr(cpu, "sum_in_log_domain", lambda *a: recomputed.append(1) or original(*a))
    field = strength * size / 2
    bias = torch.full((size,), field, dtype=torch.float64)
    coupling = torch.full((size, size), -strength, dtype=torch.float64)
    terms = [
        math.comb(size, ones) * mpmath.exp(field * ones - strength * ones**2 / 2)
        for ones in range(size + 1)
    ]
    value, mean, _ = value_and_gradients(bias, coupling)
    assert value.item() == pytest.approx(float(mpmath.log(sum(terms))), rel=1e-13)
    np.testing.assert_allclose(mean, 0.5, atol=1e-10)
    assert bool(recomputed) == (strength == 200)


@pytest.mark.parametrize("backend", OPTIMISED)
@pytest.mark.parametrize("scale", [1, 200])
def test_float32(backend, scale):
    bias, coupling = (part.float() for part in random_problem((2,) * 13, scale=scale))
    actual = value_and_gradients(bias, coupling, backend=backend)
    expected = enumerate_states(bias.double(), coupling.double(), (2,) * 13)
    assert all(part.dtype == torch.float32 for part in actual)
    np.testing.assert_allclose(actual[0], expected[0], rtol=1e-6)
    np.testing.assert_allclose(actual[2], expected[2], atol=1e-5)


@pytest.mark.parametrize("backend", OPTIMISED)
@pytest.mark.parametrize("size", [3, 13])
def test_leading_dimensions_broadcast(size, backend):
    bias, _ = random_problem((2,) * size, batch=(2, 1))
    _, coupling = random_problem((2,) * size, batch=(3,), seed=1)
    coupling[1] *= 300  # only some problems of the batch underflow
    actual = value_and_gradients(bias, coupling, backend=backend)
    expected = value_and_gradients(bias, coupling, backend="reference")
    assert actual[0].shape == (2, 3)
    torch.testing.assert_close(actual, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("size", [6, 12])
def test_a_batch_that_is_split_gives_each_problem_its_own_result(size):
    bias, coupling = random_problem((2,) * size, batch=(5000,))
    together = value_and_gradients(bias, coupling)
    for problem in (0, 2500, 4999):
        expected = enumerate_states(bias[problem], coupling[problem], (2,) * size)
        for actual, wanted in zip(together, expected, strict=True):
            np.testing.assert_allclose(actual[problem], wanted, atol=1e-11)


@needs_triton
def test_triton_with_several_tiles_per_side():
    bias, coupling = random_problem((2,) * 20, batch=(2,))
    coupling[1] *= 200
    actual = value_and_gradients(bias, coupling, backend="triton")
    torch.testing.assert_close(actual, value_and_gradients(bias, coupling), rtol=1e-10, atol=1e-10)


def test_first_and_second_derivatives_match_finite_differences():
    inputs = [part.requires_grad_() for part in random_problem((2, 3, 2), batch=(2,))]

    def function(bias, coupling):
        return log_partition(bias, coupling, levels=(2, 3, 2))

    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("size", [4, 13])
def test_a_bias_of_minus_infinity_holds_its_variable_at_zero(size, backend):
    bias, coupling = random_problem((2,) * size)
    expected = enumerate_states(bias[1:], coupling[1:, 1:], (2,) * (size - 1))
    bias[0] = -math.inf
    value, mean, _ = value_and_gradients(bias, coupling, backend=backend)
    assert value.item() == pytest.approx(expected[0], rel=1e-12)
    np.testing.assert_allclose(mean, [0, *expected[1]], atol=1e-12)


@pytest.mark.parametrize("size", [4, 13])
def test_nan_stays_in_its_own_problem(size):
    bias, coupling = random_problem((2,) * size, batch=(2,))
    coupling[0, 1, 2] = math.nan
    assert log_partition(bias, coupling).isnan().tolist() == [True, False]


def test_empty_inputs():
    assert log_partition(torch.zeros(0), torch.zeros(0, 0)).item() == 0
    assert log_partition(torch.zeros(0, 3), torch.zeros(0, 3, 3)).shape == (0,)


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        (((3,), (3, 4)), {}, r"\(\.\.\., q, q\)"),
        (((3,), (3, 3)), {"levels": [2, 2]}, "does not fit"),
        (((3,), (3, 3)), {"backend": "gpu"}, "backend must be"),
        (((60,), (60, 60)), {}, r"2\^60.0 states, and the limit is 2\^36"),
    ],
)
def test_bad_arguments_are_named(shapes, options, message):
    with pytest.raises(ValueError, match=message):
        log_partition(*map(torch.zeros, shapes), **options)


def test_integer_tensors_are_refused():
    with pytest.raises(TypeError, match="float32 or float64"):
        log_partition(torch.zeros(2, dtype=torch.int64), torch.zeros(2, 2))


def test_triton_without_a_gpu_or_the_interpreter_says_what_to_do(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        log_partition(torch.zeros(2), torch.zeros(2, 2), backend="triton")
