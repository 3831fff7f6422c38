"""The lattice sum and the sampler, against enumeration and a closed form."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import gammaln, logsumexp

from mixfa_kernels import log_partition, low_rank_log_partition, sampled_log_partition
from mixfa_kernels.lattice import cpu, lattice_points, reference


def problem(levels, rank, strength, seed=0):
    """Centred, so that opposite states are about as likely: strong loadings give distant modes."""
    generator, size = torch.Generator().manual_seed(seed), sum(levels) - len(levels)
    loadings = strength * torch.randn(size, rank, generator=generator).double()
    probabilities = torch.cat([torch.full((count - 1,), 1 / count) for count in levels]).double()
    return torch.randn(size, generator=generator) - loadings @ (probabilities @ loadings), loadings


def with_gradient(function, *inputs):
    inputs = [part.clone().requires_grad_() for part in inputs]
    value = function(*inputs)
    return value, *torch.autograd.grad(value.sum(), inputs)


def enumerated(levels):
    return lambda bias, loadings: log_partition(bias, loadings @ loadings.mT, levels=levels)


def assert_agrees(levels, inputs, backend):
    actual = with_gradient(
        lambda *x: low_rank_log_partition(*x, levels=levels, backend=backend), *inputs
    )
    value, *gradients = with_gradient(enumerated(levels), *inputs)
    torch.testing.assert_close(actual[0], value, rtol=1e-15, atol=1e-7)
    torch.testing.assert_close(actual[1:], gradients, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("strength", [0.05, 0.3, 1.0, 4.0])
@pytest.mark.parametrize("rank", range(1, 6))
def test_binary_sums_match_enumeration(rank, strength):
    levels = (2,) * (30 if strength == 1 else 11 + 2 * rank)
    assert_agrees(levels, problem(levels, rank, strength, seed=rank), "cpu")


@pytest.mark.parametrize("backend", ["reference", "cpu", "triton"])
@pytest.mark.parametrize(("rank", "strength"), [(1, 0.5), (2, 0.5), (2, 5.0), (3, 150.0)])
def test_every_backend_takes_several_levels(backend, rank, strength):
    if backend == "triton":
        pytest.importorskip("triton")
    levels = (2, 5, 3)
    assert_agrees(levels, problem(levels, rank, strength), backend)


def test_distant_modes_are_all_found():
    loadings = torch.kron(torch.eye(3), torch.ones(8, 1)).double() * 3
    bias = -loadings @ loadings.sum(0) / 2
    points, probabilities = lattice_points(bias, loadings, (2,) * 24, 1e-8)
    corners = ((points > 12).long() @ torch.tensor([1, 2, 4])).bincount(probabilities)
    torch.testing.assert_close(corners, torch.full_like(corners, 1 / 8), atol=1e-7, rtol=0)
    assert_agrees((2,) * 24, (bias, loadings), "cpu")


@pytest.mark.parametrize("coupling", [1.0, 4.0, 9.0])  # below, at and above the critical point
def test_a_thousand_variables_match_the_curie_weiss_sum(coupling):
    size, ones = 1000, np.arange(1001)
    ways = gammaln(size + 1) - gammaln(ones + 1) - gammaln(size - ones + 1)
    expected = 2 * logsumexp(ways + coupling * (ones**2 / (2 * size) - ones / 2))
    rotation = torch.tensor([[0.6, 0.8], [-0.8, 0.6]], dtype=torch.float64)
    loadings = rotation.repeat_interleave(size, 0) * (coupling / size) ** 0.5
    actual = low_rank_log_partition(torch.full((2 * size,), -coupling / 2).double(), loadings)
    assert actual.item() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_looser_tolerance_still_holds(tolerance):
    levels = (3,) * 8
    inputs = [
        torch.stack(part)
        for part in zip(*(problem(levels, 4, 0.3 * s, s) for s in range(12)), strict=True)
    ]
    error = low_rank_log_partition(*inputs, levels=levels, tolerance=tolerance) - enumerated(
        levels
    )(*inputs)
    assert tolerance / 1000 < error.abs().max() < tolerance


@pytest.mark.parametrize("rank", range(1, 9))
def test_the_step_is_as_long_as_the_tolerance_allows(rank):
    """One Gaussian on a lattice point is the worst case, and should use half the tolerance."""
    zeros = torch.zeros(1, rank + 1, dtype=torch.float64)
    error = low_rank_log_partition(zeros[:, 0], zeros[:, 1:], tolerance=1e-3) - np.log(2)
    assert 4e-4 < error < 5.1e-4


def test_a_split_lattice_matches_the_reference_on_any_number_of_threads(monkeypatch):
    levels = (2, 6) * 30
    inputs, results = problem(levels, 4, 0.2), []
    for threads, backend in (1, "cpu"), (3, "cpu"), (1, "reference"):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        function = partial(low_rank_log_partition, levels=levels, backend=backend)
        results.append(with_gradient(function, *inputs))
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=0)
    torch.testing.assert_close(results[0], results[2], rtol=0, atol=1e-7)


@pytest.mark.parametrize("size", [-1e300, -1e4, 750.0, 1e6])
def test_an_extreme_bias_fixes_its_variable(size):
    levels = (2, 4, 2)
    bias, loadings = problem(levels, 2, 1.0)
    assert_agrees(levels, (bias.index_fill(0, torch.tensor([0, 2]), size), loadings), "cpu")


def test_broadcasting_dtypes_and_odd_inputs():
    bias, loadings = problem((2,) * 6, 2, 0.5)
    biases = torch.stack(
        [bias, bias.index_fill(0, torch.tensor([2]), -torch.inf), bias * torch.nan]
    )
    actual = low_rank_log_partition(biases[:, None].float(), loadings.float().expand(2, -1, -1))
    assert (actual.shape, actual.dtype) == ((3, 2), torch.float32)
    torch.testing.assert_close(actual[:2, 0], enumerated(None)(biases[:2], loadings).float())
    assert actual[2].isnan().all()
    assert low_rank_log_partition(bias[:0], loadings[:0]) == 0
    assert low_rank_log_partition(bias.expand(0, -1), loadings).shape == (0,)
    with pytest.raises(ValueError, match="sampled_log_partition"):
        low_rank_log_partition(bias, loadings.repeat(1, 5))
    with pytest.raises(ValueError, match="must have shape"):
        low_rank_log_partition(bias, loadings.T)


def test_second_derivatives():
    bias, loadings = problem((2, 3, 2), 2, 0.7)
    actual, expected = (
        torch.autograd.functional.hessian(function, (bias, loadings))
        for function in (
            lambda *x: low_rank_log_partition(*x, levels=(2, 3, 2)),
            enumerated((2, 3, 2)),
        )
    )
    torch.testing.assert_close(actual, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("rank", "strength"), [(7, 0.3), (12, 0.25), (7, 0.6), (3, 2.0)])
@pytest.mark.long
def test_the_samplers_standard_error_covers_its_error(rank, strength):
    levels = (2,) * 14 + (4, 3)
    inputs = [
        torch.stack(p)
        for p in zip(*(problem(levels, rank, strength, s) for s in range(25)), strict=True)
    ]
    value, error = sampled_log_partition(*inputs, levels=levels)
    scores = (value - enumerated(levels)(*inputs)).abs() / error
    assert (scores < 2.13).double().mean() >= 0.8  # a 95% interval, for 15 degrees of freedom
    assert scores.max() < 5
    assert scores.square().mean() > 0.2
    assert error.median() < 0.02
    first = [part[0] for part in inputs]
    actual = with_gradient(lambda *x: sampled_log_partition(*x, levels=levels)[0], *first)
    torch.testing.assert_close(
        actual[1], with_gradient(enumerated(levels), *first)[1], atol=0.03, rtol=0
    )


@pytest.mark.parametrize(("rank", "spread"), [(1, 1.0), (7, 1.0), (8, 30.0), (17, 1.0)])
def test_the_loops_over_scattered_points_match_the_reference(rank, spread):
    levels, generator = (2, 5, 3, 2, 9) * 30, torch.Generator().manual_seed(rank)
    inputs = [
        torch.stack(part)
        for part in zip(*(problem(levels, rank, 0.5, s) for s in (0, 1)), strict=True)
    ]
    points = spread * torch.randn(2, 37, rank, generator=generator).double()
    log_proposal = torch.randn(2, 37, generator=generator).double()
    for name in ("log_integrand", "level_probabilities", "mean_shift", "weighted_moments"):
        arguments = *inputs, levels, points, *[log_proposal] * (name == "weighted_moments")
        actual, expected = (getattr(backend, name)(*arguments) for backend in (cpu, reference))
        torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("coupling", [4.0, 4.3])  # a flat top, and two joined modes on each axis
def test_the_sampler_finds_the_width_of_a_wide_integrand(coupling):
    size, ones, rank = 200, np.arange(201), 4
    ways = gammaln(size + 1) - gammaln(ones + 1) - gammaln(size - ones + 1)
    expected = rank * logsumexp(ways + coupling * (ones**2 / (2 * size) - ones / 2))
    loadings = torch.eye(rank).double().repeat_interleave(size, 0) * (coupling / size) ** 0.5
    value, error = sampled_log_partition(torch.full((rank * size,), -coupling / 2.0), loadings)
    assert error < 0.015
    assert abs(value - expected) < 3 * error


def test_weakly_coupled_variables_are_sampled_precisely_whatever_else_is_in_the_batch():
    levels = (5,) * 8
    weak, strong = (problem(levels, 10, strength) for strength in (0.08, 0.6))
    both = [torch.stack(part) for part in zip(weak, strong, strict=True)]
    values, errors = sampled_log_partition(*both, levels=levels, n_draws=1024)
    assert errors[0] < 1e-3 < errors[1]
    assert ((values - enumerated(levels)(*both)).abs() < 4 * errors).all()
    torch.testing.assert_close(
        sampled_log_partition(*weak, levels=levels, n_draws=1024)[0], values[0]
    )
