"""The fused regressions' backends, against each other, autograd and SciPy."""

import importlib.util
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats

import mixfa
from mixfa.heads.normal import log_interval_mass
from mixfa_kernels import dispatch, regression
from mixfa_kernels.regression import (
    count_regression,
    gaussian_regression,
    softmax_regression,
)
from tables import MIXED_TYPES, mixed_table

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Linux only")
TRITON = pytest.param("triton", marks=needs_triton)
SHAPES = [(1, 1), (131, 6), (37, 101)]  # rows and factors, none a multiple of a block


def problem(rows, factors, entries, reach=1.0):
    """Scores, loadings, intercepts, and weights of both signs."""
    torch.manual_seed(0)
    scores, loadings = (torch.randn(n, factors).double() for n in (rows, entries))
    intercept, weights = (torch.randn(n).double() for n in (entries, rows))
    return scores, reach * loadings / factors**0.5, intercept, weights


def gaussian_cells(rows):
    """A column of points, one of intervals, and one of both; with open ends and gaps."""
    lower, log_jacobian = torch.randn(2, rows, 3).double()
    upper = lower + torch.tensor([0.0, 0.7, 2.0])
    upper[::2, 2] = lower[::2, 2]
    lower[1::5, 1], upper[2::5, 1] = -torch.inf, torch.inf
    cells = torch.stack([lower, upper, log_jacobian], 1)
    cells[:, :2].masked_fill_(torch.rand(rows, 1, 3) < 0.2, torch.nan)
    return cells


def count_cells(rows, columns):
    """Zeros, small and large counts, and gaps."""
    counts = (3 * torch.randn(rows, columns).double()).exp().floor()
    return counts.masked_fill(torch.rand(counts.shape) < 0.2, torch.nan)


def level_codes(rows, levels):
    codes = torch.stack([torch.randint(count, (rows,)) for count in levels], 1).double()
    return codes.masked_fill(torch.rand(codes.shape) < 0.2, torch.nan)


def assert_close(found, expected, tolerance=1e-10):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def test_the_gaussian_reference_is_autograds():
    scores, loadings, intercept, weights = problem(40, 4, 3)
    cells, noise = gaussian_cells(40), torch.tensor([0.5, 1.0, 2.0]).double()
    predictor = (intercept + scores @ loadings.T).requires_grad_()
    log_noise = noise.log().requires_grad_()
    lower, upper, log_jacobian = cells.nan_to_num(0.0, 1e3, -1e3).unbind(1)
    limits = [(end - predictor) / log_noise.exp() for end in (lower, upper + (lower == upper))]
    density = torch.distributions.Normal(predictor, log_noise.exp()).log_prob(lower)
    observed = ~cells[:, 0].isnan()
    logs = observed * (log_jacobian + density.where(lower == upper, log_interval_mass(*limits)))
    (slope,) = torch.autograd.grad(logs.sum(), predictor, create_graph=True)
    (second,) = torch.autograd.grad(slope.sum(), predictor, retain_graph=True)
    # By Fisher's identity, the derivative in log σ is E[(x − η)²] / σ² − 1.
    (in_noise,) = torch.autograd.grad(weights @ logs.sum(1), log_noise)
    squares, weighted = (
        noise**2 * (in_noise + weights @ observed.double()),
        weights[:, None] * scores,
    )

    arguments = cells, scores, loadings, intercept, noise
    found = gaussian_regression(*arguments, None, backend="reference")
    assert_close(found, (logs.sum(1), slope @ loadings))
    found = gaussian_regression(*arguments, weights, backend="reference")
    assert_close(found, (logs.sum(1), slope.T @ weighted, -second.T @ weighted, squares))


def test_the_negative_binomial_reference_is_autograds():
    scores, loadings, intercept, weights = problem(40, 4, 3)
    counts, log_shape = count_cells(40, 3), torch.tensor([-2.0, 0.5, 3.0]).double()
    predictor = (intercept + scores @ loadings.T).requires_grad_()
    log_dispersion = (-log_shape).requires_grad_()
    model = torch.distributions.NegativeBinomial(
        (-log_dispersion).exp(), logits=predictor + log_dispersion
    )
    logs = model.log_prob(counts.nan_to_num()) * ~counts.isnan()
    (slope,) = torch.autograd.grad(logs.sum(), predictor, create_graph=True)
    (second,) = torch.autograd.grad(slope.sum(), predictor, retain_graph=True)
    (score,) = torch.autograd.grad(weights @ logs.sum(1), log_dispersion, create_graph=True)
    (information,) = torch.autograd.grad(-score.sum(), log_dispersion)

    arguments = counts, scores, loadings, intercept, log_shape
    found = count_regression(*arguments, None, backend="reference")
    assert_close(found, (logs.sum(1), slope @ loadings))
    found = count_regression(*arguments, weights, backend="reference")
    weighted = weights[:, None] * scores
    assert_close(found[:4], (logs.sum(1), slope.T @ weighted, -second.T @ weighted, score))
    assert_close(found[4], information, 1e-7)  # autograd's trigamma has no more digits


def test_the_softmax_reference_is_autograds(monkeypatch):
    monkeypatch.setattr("mixfa_kernels.regression.reference._LOGITS_PER_BLOCK", 35)
    scores, loadings, intercept, weights = problem(40, 4, 7)
    codes, logits = level_codes(40, [2, 5]), (intercept + scores @ loadings.T).requires_grad_()
    columns = list(zip(logits.split([2, 5], 1), codes.T, strict=True))
    logs = -sum(
        torch.nn.functional.cross_entropy(part, code.nan_to_num(-100).long(), reduction="none")
        for part, code in columns
    )
    (slope,) = torch.autograd.grad(logs.sum(), logits)
    fitted = torch.cat([part.softmax(1) * ~code.isnan()[:, None] for part, code in columns], 1)

    arguments, weighted = (codes, [2, 5], scores, loadings, intercept), weights[:, None] * scores
    found = softmax_regression(*arguments, None, backend="reference")
    assert_close(found, (logs, slope @ loadings))
    found = softmax_regression(*arguments, weights, backend="reference")
    assert_close(found, (logs, slope.T @ weighted, fitted.T @ weighted))


@pytest.mark.parametrize("backend", ["cpu", TRITON])
@pytest.mark.parametrize(("rows", "factors"), SHAPES)
def test_a_gaussian_backend_matches_the_reference(backend, rows, factors):
    scores, loadings, intercept, weights = problem(rows, factors, 3)
    noise = torch.tensor([0.5, 1.0, 2.0]).double()
    for given in (None, weights):
        arguments = gaussian_cells(rows), scores, loadings, intercept, noise, given
        expected = gaussian_regression(*arguments, backend="reference")
        assert_close(gaussian_regression(*arguments, backend=backend), expected)


@pytest.mark.parametrize(
    ("backend", "rows", "factors", "columns"),
    [
        *(("cpu", *shape) for shape in [(1, 1, 1), (300, 6, 9), (37, 101, 4)]),
        pytest.param("triton", 131, 6, 2, marks=needs_triton),
    ],
)
def test_a_count_backend_matches_the_reference(backend, rows, factors, columns):
    scores, loadings, intercept, weights = problem(rows, factors, columns, reach=5.0)
    for log_shape, given in product(
        (None, torch.linspace(-4, 4, columns).double()), (None, weights)
    ):
        arguments = count_cells(rows, columns), scores, loadings, intercept, log_shape, given
        expected = count_regression(*arguments, backend="reference")
        assert_close(count_regression(*arguments, backend=backend), expected, 1e-9)


@pytest.mark.parametrize("backend", ["reference", "cpu", TRITON])
@pytest.mark.parametrize("log_shape", [-12.0, 1.0, 12.0])
def test_extreme_counts_means_and_dispersions_are_scipys(backend, log_shape):
    counts, log_mean = (x.ravel() for x in np.meshgrid([0, 1, 7, 1e3, 1e6], [-3, 0, 2, 14, 200.0]))
    shape, one = np.exp(log_shape), torch.ones(1).double()
    cells, scores = torch.tensor(counts)[:, None], torch.tensor(log_mean)[:, None]
    log_prob, _ = count_regression(
        cells, scores, one[None], 0 * one, log_shape * one, None, backend=backend
    )
    expected = stats.nbinom.logpmf(counts, shape, shape / (shape + np.exp(log_mean)))
    np.testing.assert_allclose(log_prob, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("backend", ["cpu", TRITON])
@pytest.mark.parametrize(
    ("rows", "factors", "reach"), [*((*shape, 1) for shape in SHAPES), (50, 3, 1000)]
)
def test_a_softmax_backend_matches_the_reference(backend, rows, factors, reach):
    levels = [5, 1, 3]
    scores, loadings, intercept, weights = problem(rows, factors, sum(levels), reach)
    for given in (None, weights):
        arguments = level_codes(rows, levels), levels, scores, loadings, intercept, given
        expected = softmax_regression(*arguments, backend="reference")
        assert_close(softmax_regression(*arguments, backend=backend), expected)


@needs_triton
def test_a_program_may_sum_several_blocks_of_rows(monkeypatch):
    monkeypatch.setattr("mixfa_kernels.regression.triton._SUMMING_PROGRAMS", 6)
    scores, loadings, intercept, weights = problem(300, 2, 3)
    for function, arguments in (
        (gaussian_regression, (gaussian_cells(300), scores, loadings, intercept, intercept.exp())),
        (softmax_regression, (level_codes(300, [3]), [3], scores, loadings, intercept)),
    ):
        expected = function(*arguments, weights, backend="reference")
        assert_close(function(*arguments, weights, backend="triton"), expected)


@pytest.mark.parametrize("backend", ["reference", "cpu", TRITON])
def test_far_tails_and_narrow_intervals_are_scipys(backend):
    lower = np.array([40.0, -301.0, -np.inf, 500.0, -np.inf, -50.0, 3.0])
    upper = np.array([41.0, -300.0, -60.0, np.inf, np.inf, 50.0, 3.0 + 2.0**-30])
    cells = torch.tensor(np.stack([lower, upper, np.zeros(7)], 1))[..., None]
    zeros, one = torch.zeros(7, 1).double(), torch.ones(1).double()
    log_prob, mean = gaussian_regression(
        cells, zeros, one[None], 0 * one, one, None, backend=backend
    )
    inside = np.clip(0.0, lower, upper)
    expected = stats.norm.logpdf(inside) - stats.truncnorm.logpdf(inside, lower, upper)
    np.testing.assert_allclose(log_prob[:-1], expected[:-1], rtol=1e-12, atol=1e-12)
    expected = stats.truncnorm.mean(lower[:-1], upper[:-1])
    np.testing.assert_allclose(mean[:-1, 0], expected, rtol=1e-9, atol=1e-12)
    # SciPy cancels in the narrow one, where the midpoint rule is exact to rounding.
    middle = 3.0 + 2.0**-31
    assert log_prob[-1] == pytest.approx(stats.norm.logpdf(middle) - 30 * np.log(2), rel=1e-12)
    assert mean[-1] == pytest.approx(middle, abs=2.0**-30)


@needs_triton
@pytest.mark.parametrize(("rows", "factors"), [(0, 3), (4, regression.MAX_TRITON_FACTORS + 1)])
def test_the_reference_takes_what_triton_does_not(rows, factors, monkeypatch):
    monkeypatch.delattr("mixfa_kernels.regression.triton.softmax_regression")
    arguments = level_codes(rows, [3]), [3], *problem(rows, factors, 3)
    expected = softmax_regression(*arguments, backend="reference")
    assert_close(softmax_regression(*arguments, backend="triton"), expected)


@needs_triton
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fit_through_triton_is_the_cpus(monkeypatch):
    table = mixed_table(rows=100)
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.1)
    model = mixfa.MMFA(2, types=MIXED_TYPES, max_iter=4, random_state=0)
    expected = model.fit(table).loadings_, model.objective_
    loaded, load = set(), dispatch.load_backend
    for head, function in (("gaussian", gaussian_regression), ("discrete", softmax_regression)):
        by_triton = partial(function, backend="triton")
        monkeypatch.setattr(f"mixfa.heads.{head}.{function.__name__}", by_triton)
    monkeypatch.setattr(dispatch, "load_backend", lambda *a: loaded.add(a[1]) or load(*a))
    np.testing.assert_allclose(model.fit(table).loadings_, expected[0], atol=1e-9)
    assert model.objective_ == pytest.approx(expected[1], rel=1e-11)
    assert loaded == {"triton"}
