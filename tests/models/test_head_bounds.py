"""The heads that MMFA adds, against SciPy, and every head's expansion against autograd."""

import itertools

import numba
import numpy as np
import pytest
import torch
from scipy import special, stats

from mixfa.heads import Head, ProbitHead, StudentHead, build_heads
from mixfa.heads.normal import interval_moments
from mixfa_kernels._numba import elementary
from tables import MODALITIES, modality_values


def calibrated(name, rows=300):
    values, kinds, sizes = modality_values([name], rows)
    instead = {"ordinal": ProbitHead, "student": StudentHead}
    (head,) = build_heads(kinds, sizes, instead).values()
    head.requires_grad_(False).calibrate(values, torch.ones(rows).double())
    generator = torch.Generator().manual_seed(0)
    return head, values, torch.randn(rows, sum(head.widths), generator=generator).double()


def dense(head, diagonal, rank_one):
    units = torch.block_diag(*(torch.ones(width, width) for width in head.widths))
    return diagonal.diag() - (0 if rank_one is None else units * rank_one.outer(rank_one))


def curvature_by_differences(head, row, predictor):
    steps = 1e-5 * torch.eye(len(predictor)).double()
    cells = head.read(row.expand(len(steps), -1))
    up, down = (head.expand(cells, predictor + sign * steps).gradient for sign in (1, -1))
    return (down - up) / 2e-5


@pytest.mark.parametrize("name", MODALITIES)
class TestEveryHead:
    def test_expansion_has_the_likelihood_and_its_gradient(self, name):
        head, values, predictor = calibrated(name)
        terms = head.expand(head.read(values), predictor)
        log_prob = head(values, predictor.requires_grad_())
        torch.testing.assert_close(terms.log_prob, log_prob)
        torch.testing.assert_close(
            terms.gradient, torch.autograd.grad(log_prob.sum(), predictor)[0]
        )

    def test_curvature_is_the_hessian_and_within_the_global_bound(self, name):
        head, values, predictor = calibrated(name)
        terms, bound = head.expand(head.read(values), predictor), head.global_bound()
        for row in (~values.isnan().any(1)).nonzero()[:10, 0]:
            true = curvature_by_differences(head, values[row], predictor[row])
            rank_one = None if terms.rank_one is None else terms.rank_one[row]
            stated = dense(head, terms.diagonal[row], rank_one)
            if name == "student":  # whose own may be negative, so it states more
                assert torch.linalg.eigvalsh(stated - true).min() > -1e-6
            else:
                torch.testing.assert_close(stated, true, atol=1e-6, rtol=1e-6)
            if bound is not None:
                most = head.exposure(values[row : row + 1])[0, 0] * dense(head, *bound)
                assert torch.linalg.eigvalsh(most - true).min() > -1e-6

    def test_draws_have_a_gradient_of_zero_on_average(self, name):
        head, _, predictor = calibrated(name)
        predictor = predictor[0].expand(20_000, -1)
        draws = head.sample(predictor, torch.Generator().manual_seed(0))
        gradient = head.expand(head.read(draws), predictor).gradient
        assert (gradient.mean(0).abs() < 4 * gradient.std(0) / np.sqrt(len(draws))).all()

    @pytest.mark.parametrize("reach", [1, 300])
    def test_the_tuned_regression_is_the_plain_one(self, name, reach):
        head, values, predictor = calibrated(name, rows=4500)
        generator = torch.Generator().manual_seed(1)
        scores, loadings = (
            torch.randn(n, 5, generator=generator).double() for n in predictor.shape
        )
        for weights in (None, scores[:, 0].abs()):
            arguments = head.read(values), scores, reach / 3 * loadings, weights
            pairs = zip(head.regress(*arguments), Head.regress(head, *arguments), strict=True)
            for tuned, plain in list(pairs)[: 2 if weights is None else 4 if reach == 1 else 2]:
                torch.testing.assert_close(tuned, plain, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "scipy"),
    [
        ("poisson", lambda head, linked: stats.poisson(np.exp(linked)).logpmf),
        ("exponential", lambda head, linked: stats.expon(scale=np.exp(linked)).logpdf),
        ("binomial", lambda head, linked: stats.binom(7, special.expit(linked)).logpmf),
        (
            "student",
            lambda head, at: stats.t(4, head.centre + head.scale * at, head.scale).logpdf,
        ),
    ],
    ids=["poisson", "exponential", "binomial", "student"],
)
def test_likelihoods_are_scipys(name, scipy):
    head, values, predictor = calibrated(name)
    expected = scipy(head, head.intercept + predictor)(values)
    np.testing.assert_allclose(head(values, predictor), np.nan_to_num(expected), atol=1e-10)


@pytest.mark.parametrize("dimension", [2, 3, 40])
@pytest.mark.parametrize("concentration", [1e-3, 2.0, 900.0])
def test_directions_follow_scipys_von_mises_fisher(dimension, concentration):
    (head,) = build_heads(["direction"] * dimension, [0] * dimension).values()
    pole = np.arange(1, dimension + 1) / np.linalg.norm(np.arange(1, dimension + 1))
    truth = stats.vonmises_fisher(pole, concentration, seed=0)
    predictor = torch.tensor(concentration * pole).expand(2000, -1)
    with torch.no_grad():
        draws = head.sample(predictor, torch.Generator().manual_seed(0))
        np.testing.assert_allclose(
            head(draws, predictor)[:, 0], truth.logpdf(draws.numpy()), atol=1e-8
        )
    assert stats.ks_2samp(draws.numpy() @ pole, truth.rvs(2000) @ pole).pvalue > 1e-3


def test_multinomial_is_scipys_given_its_total_and_sums_out_a_gap():
    head, _, predictor = calibrated("multinomial")
    shares = (head.intercept + predictor[0]).softmax(0).numpy()
    counts = torch.tensor([[3.0, 0, 5, 1]]).double()
    total = stats.nbinom(head.shape, head.rate / (1 + head.rate)).logpmf(9)
    expected = total + stats.multinomial(9, shares).logpmf(counts[0].numpy())
    assert head(counts, predictor[:1]).item() == pytest.approx(expected, abs=1e-9)
    every = torch.tensor(
        [[3, a, 5, b] for a, b in itertools.product(range(120), repeat=2)]
    ).double()
    holed = counts.index_fill(1, torch.tensor([1, 3]), torch.nan)
    logs = head(every, predictor[:1])[:, 0]
    assert head(holed, predictor[:1]).item() == pytest.approx(logs.logsumexp(0).item(), abs=1e-8)
    guess = head.summarise(holed, predictor[None, :1], torch.ones(1, 1))[0]
    assert guess[1::2].tolist() == (logs.softmax(0) @ every).round()[1::2].tolist()


@numba.njit
def compiled_interval_moments(lower, upper):
    """The kernels' version can only be called from compiled code."""
    return elementary.interval_moments(lower, upper)


@pytest.mark.parametrize(
    "limits", [(-1, 2), (-np.inf, -30), (20, 20.5), (0.3, np.inf), (3, 3.001), (-np.inf, 9)]
)
def test_interval_moments_are_scipys(limits):
    expected = stats.truncnorm(*limits).stats()
    for found in (
        interval_moments(*torch.tensor(limits, dtype=torch.float64)[:, None]),
        compiled_interval_moments(*map(float, limits)),
    ):
        np.testing.assert_allclose([float(part) for part in found[1:]], expected, atol=1e-6)


def test_a_head_with_only_a_likelihood_gets_its_expansion_from_autograd():
    head, values, predictor = calibrated("binary")
    torch.testing.assert_close(Head.expand(head, values, predictor), head.expand(values, predictor))
