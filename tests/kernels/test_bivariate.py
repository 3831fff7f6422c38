import importlib.util
import itertools
import math
from functools import cache

import mpmath
import numpy as np
import pytest
import torch

from mixfa_kernels import bivariate_normal_cdf, tetrachoric

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Linux only")
OPTIMISED = ["cpu", pytest.param("triton", marks=needs_triton)]
BACKENDS = ["reference", *OPTIMISED]


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def exact_cdf(h, k, rho):
    """∫ φ(x) Φ((k − ρx)/√(1 − ρ²)) dx up to h, which none of the kernels uses."""
    with mpmath.workdps(25):
        h, k, rho = map(mpmath.mpf, (min(h, k), max(h, k), rho))
        conditional_sd = mpmath.sqrt((1 - rho) * (1 + rho))

        def integrand(x):
            return mpmath.npdf(x) * mpmath.ncdf((k - rho * x) / conditional_sd)

        cuts = {h - mpmath.mpf(4) ** power for power in range(-6, 4)}
        cuts |= {k / rho + conditional_sd * step for step in (-8, -2, 0, 2, 8)} if rho else set()
        cuts = [*sorted(cut for cut in cuts if h - 64 <= cut < h), h]
        scale = max(map(integrand, cuts))  # quad's tolerance is absolute
        return float(scale * mpmath.quad(lambda x: integrand(x) / scale, cuts))


@cache
def exact_cases():
    rng = np.random.default_rng(0)
    ordinary = np.c_[1.5 * rng.normal(size=(25, 2)), np.tanh(2 * rng.normal(size=25))]
    chosen = [
        *((0.3, -0.8, rho) for rho in (0, 0.5614, 0.5615, -0.5614, -0.5615)),  # method changes
        (1.2, 1.2 + 1e-6, 1 - 1e-12),
        (0.7, -0.7001, -1 + 1e-9),
        (-2.2, -2.2, -0.54),
        (-3.9, -3.9, -0.9),
        (-8, -8, -0.5),
        (-8, 8, -0.99),
        (-12, -3, 0.3),
        (-30, -29, 0.95),
        (-20, 5, -0.1),
    ]
    cases = np.r_[ordinary, chosen]
    return tensor(cases), np.array([exact_cdf(*case) for case in cases])


@pytest.mark.parametrize("backend", BACKENDS)
def test_cdf_matches_mpmath_also_in_far_tails(backend):
    cases, expected = exact_cases()
    actual = bivariate_normal_cdf(*cases.T, backend=backend)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-15)
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize("backend", OPTIMISED)
@pytest.mark.parametrize("scale", [1, 3, 12])
def test_cdf_matches_the_reference_on_random_cases(backend, scale):
    rng = np.random.default_rng(scale)
    h, k = tensor(scale * rng.normal(size=(2, 1531)))
    k[::3] = h[::3] * tensor(rng.choice([-1, 1], 511)) + tensor(10 ** rng.uniform(-8, 0, 511))
    rho = tensor(np.tanh(rng.normal(size=1531) * rng.choice([0.7, 6], 1531)))
    actual = bivariate_normal_cdf(h, k, rho, backend=backend)
    expected = bivariate_normal_cdf(h, k, rho, backend="reference")
    np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-15)
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-290)


def test_every_band_of_correlations_is_accurate_at_both_its_ends():
    ends = np.outer(np.arange(1, 10) * 0.106, [1 - 1e-9, 1 + 1e-9]).ravel()
    rho = np.outer((1 - ends**2) / (1 + ends**2), [-1, 1]).ravel()
    limits = np.linspace(-5.3, 3.9, 12)
    cases = tensor(list(itertools.product(limits, limits, rho))).T
    actual, expected = (bivariate_normal_cdf(*cases, backend=name) for name in ("cpu", "reference"))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-15)
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-290)
    assert torch.equal(actual[5::7], bivariate_normal_cdf(*cases[:, 5::7]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_infinite_limits_and_perfect_correlation(backend):
    limits = [-math.inf, -1.0, 0.0, 1.0, math.inf]
    cases = tensor(list(itertools.product(limits, limits, [-1.0, 0.0, 1.0]))).requires_grad_()
    actual = bivariate_normal_cdf(*cases.T, backend=backend)
    first, second = torch.special.ndtr(cases.detach()[:, :2]).T
    expected = torch.stack(
        [(first + second - 1).clamp_min(0), first * second, first.minimum(second)]
    )
    expected = expected.gather(0, cases[None, :, 2].long() + 1)[0]
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-15)
    assert torch.autograd.grad(actual.sum(), cases)[0].isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_nan_stays_in_its_own_case(backend):
    cases = torch.full((4, 3), 0.2).fill_diagonal_(torch.nan)
    assert bivariate_normal_cdf(*cases.T, backend=backend).isnan().tolist() == [1, 1, 1, 0]
    tables = torch.ones(5, 4).fill_diagonal_(torch.nan).view(5, 2, 2)
    assert tetrachoric(tables, backend=backend).isnan().tolist() == [1, 1, 1, 1, 0]


@pytest.mark.parametrize("backend", OPTIMISED)
def test_derivatives_match_finite_differences_with_broadcasting(backend):
    inputs = [
        tensor(x).requires_grad_() for x in ([[0.3], [-1.4]], [0.9, -0.2, 2.0], [-0.8, 0.1, 0.9])
    ]
    tables = tensor(np.random.default_rng(0).uniform(1, 30, (3, 1, 2, 2))).requires_grad_()
    for function, arguments in ((bivariate_normal_cdf, inputs), (tetrachoric, [tables])):
        for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
            assert check(lambda *x, f=function: f(*x, backend=backend), arguments, fast_mode=True)


def test_the_gradient_keeps_its_digits_in_the_tail():
    h = tensor(-1.0).requires_grad_()
    bivariate_normal_cdf(h, tensor(-12.0), tensor(0.0)).backward()
    assert h.grad.item() == pytest.approx(
        float(mpmath.npdf(-1) * mpmath.ncdf(-12)), rel=1e-12, abs=0
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.long
def test_tetrachoric_recovers_the_correlation_of_exact_tables(backend):
    cases = [(0, 0, 0.5), (-1.3, 0.4, -0.7), (2.5, 2.0, 0.98), (-4, -4.5, 0.2), (-3, -3, -0.8)]
    tables = [
        [[exact_cdf(i * h, j * k, i * j * rho) for j in (1, -1)] for i in (1, -1)]
        for h, k, rho in cases
    ]
    actual = tetrachoric(1000 * tensor(tables), backend=backend)
    np.testing.assert_allclose(actual, [case[2] for case in cases], rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", OPTIMISED)
@pytest.mark.long
def test_tetrachoric_matches_the_reference_on_unbalanced_tables(backend):
    rng = np.random.default_rng(0)
    tables = tensor(
        np.exp(rng.normal(size=(301, 2, 2)) * rng.choice([0.01, 1, 4, 10], (301, 1, 1)))
    )
    actual = tetrachoric(tables, backend=backend)
    torch.testing.assert_close(actual, tetrachoric(tables, backend="reference"), rtol=0, atol=1e-8)
    torch.testing.assert_close(
        tetrachoric(tables.mT.flip(1), backend=backend), -actual, rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_empty_cells_and_constant_columns_follow_the_stated_rule(backend):
    tables = [[5, 0, 3, 7], [0, 4, 3, 7], [5, 0, 0, 7], [5, 2, 0, 0], [0, 2, 0, 9], [0, 0, 0, 0]]
    counts = tensor(tables).view(-1, 2, 2).requires_grad_()
    actual = tetrachoric(counts, backend=backend)
    assert actual.tolist() == [1, -1, 1, 0, 0, 0]
    assert not torch.autograd.grad(actual.sum(), counts)[0].any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_dtypes_and_empty_inputs(backend):
    zero = torch.zeros(())
    actual = bivariate_normal_cdf(zero, 0, 0.5, backend=backend)
    assert (actual.dtype, actual.item()) == (torch.float32, pytest.approx(1 / 3))
    assert tetrachoric(torch.tensor([[2, 1], [1, 2]]), backend=backend).item() == pytest.approx(0.5)
    assert bivariate_normal_cdf(torch.zeros(0, 3), zero, zero, backend=backend).shape == (0, 3)
    assert tetrachoric(torch.zeros(0, 2, 2), backend=backend).shape == (0,)


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    tables = tensor(np.random.default_rng(0).uniform(1, 50, (70_001, 2, 2)))
    torch.testing.assert_close(
        tetrachoric(tables),
        torch.cat([tetrachoric(part) for part in tables.split(9000)]),
        rtol=0,
        atol=1e-14,
    )


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="between -1 and 1"):
        bivariate_normal_cdf(0.0, 0.0, tensor([math.nan, 1.01]))
    with pytest.raises(ValueError, match="not negative"):
        tetrachoric(-torch.ones(2, 2))
    with pytest.raises(ValueError, match=r"\(\.\.\., 2, 2\)"):
        tetrachoric(torch.ones(4))
