import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from mixfa import DataError, simulate_grassmann
from mixfa.distributions import DiagonallyDominantTransform, Grassmann

PAPER = torch.tensor(simulate_grassmann(0).sigma)
NAN = float("nan")


def random_sigma(size, seed, batch=()):
    raw = torch.tensor(np.random.default_rng(seed).normal(size=(*batch, 2, size, size)))
    return DiagonallyDominantTransform()(raw)


class Enumerated:
    """From the paper's eq. 2, with its sign, so that a negative probability would show."""

    def __init__(self, sigma):
        size, precision = len(sigma), np.linalg.inv(sigma.numpy())
        self.states = np.array(list(itertools.product([0.0, 1.0], repeat=size)))[:, ::-1].copy()
        minors = [
            np.linalg.det((precision - np.eye(size))[np.ix_(x == 0, x == 0)]) for x in self.states
        ]
        self.p = np.array(minors) / np.linalg.det(precision)

    def matching(self, value):
        return self.p * ((self.states == value) | np.isnan(value)).all(1)

    def correlation(self, value):
        covariance = np.cov(self.states.T, aweights=self.matching(value), ddof=0)
        with np.errstate(all="ignore"):
            return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def test_the_papers_worked_example():
    result = Grassmann(PAPER).log_prob(torch.tensor([[0, 1, 0, 0, 1], [1, 1, 1, 1, 1]])).exp()
    np.testing.assert_allclose(result, [0.0101260768, 0.2025731432], atol=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_every_closed_form_matches_enumeration(seed):
    rng, size = np.random.default_rng(seed), 3 + seed % 4
    joint = Grassmann(random_sigma(size, seed))
    truth, close = Enumerated(joint.sigma), np.testing.assert_allclose
    assert truth.p.min() > 0
    assert truth.p.sum() == pytest.approx(1)
    close(joint.enumerate_support(), truth.states)
    close(joint.log_prob(joint.enumerate_support()).exp(), truth.p)
    close(joint.probabilities(), truth.p, atol=1e-14)
    close(joint.entropy(), stats.entropy(truth.p))
    close(joint.mean, truth.p @ truth.states)
    close(joint.covariance_matrix, np.cov(truth.states.T, aweights=truth.p, ddof=0), atol=1e-14)
    close(joint.correlation_matrix, truth.correlation(np.full(size, NAN)), atol=1e-13)

    index = rng.permutation(size)[: rng.integers(1, size)].tolist()
    centred = truth.states[:, index] - joint.mean.numpy()[index]
    close(joint.central_moment(index), truth.p @ centred.prod(1), atol=1e-14)
    value = np.full(size, NAN)
    value[index] = rng.integers(2, size=len(index))
    matching = truth.matching(value)
    close(joint.log_prob(torch.tensor(value)).exp(), matching.sum())
    close(joint.marginal(index).log_prob(torch.tensor(value[index])).exp(), matching.sum())
    close(joint.given(torch.tensor(value)).probabilities(), matching / matching.sum(), atol=1e-13)
    close(
        joint.condition(index, value[index]).probabilities(),
        matching[matching > 0] / matching.sum(),
        atol=1e-13,
    )

    for held in (value, rng.integers(2, size=size) * 1.0):
        result = joint.partial_correlation(torch.tensor(held))
        for i, j in itertools.product(range(size), repeat=2):
            others = np.where(np.isin(np.arange(size), [i, j]), NAN, held)
            assert result[i, j].item() == pytest.approx(truth.correlation(others)[i, j], abs=1e-10)

    recoded = np.where(np.isin(np.arange(size), index), 1 - truth.states, truth.states)
    close(joint.recode(index).log_prob(torch.tensor(recoded)).exp(), truth.p)
    canonical, scale = joint.canonical(), torch.tensor(rng.normal(size=size))
    close(canonical.probabilities(), truth.p, atol=1e-13)
    close(canonical.sigma[1:, 0], -1)
    close(
        Grassmann(joint.sigma.T * scale / scale[:, None]).canonical().sigma,
        canonical.sigma,
        rtol=1e-9,
    )


@pytest.mark.parametrize(("calls", "count"), [(1, 30_000), (1500, 3), (100, 40)])
def test_samples_follow_each_distribution_of_a_batch(calls, count):
    """The number of draws decides how deep the shared tree goes."""
    joint, generator = (
        Grassmann(torch.stack([PAPER, random_sigma(5, 0)])),
        torch.Generator().manual_seed(0),
    )
    draws = torch.cat([joint.sample((count,), generator) for _ in range(calls)])
    for numbers, table in zip(
        (draws @ 2.0 ** torch.arange(5).double()).T, joint.probabilities(), strict=True
    ):
        assert (
            stats.chisquare(numbers.long().bincount(minlength=32), len(draws) * table).pvalue > 1e-3
        )


def test_it_is_a_torch_distribution():
    joint = Grassmann(random_sigma(4, 0, batch=(3,)).float()).expand((2, 3))
    assert (joint.batch_shape, joint.event_shape) == ((2, 3), (4,))
    draws = joint.sample((5,))
    assert (draws.shape, draws.dtype) == ((5, 2, 3, 4), torch.float32)
    assert joint.support.check(draws).all()
    assert joint.enumerate_support().shape == (16, 2, 3, 4)
    assert joint.entropy().shape == joint.central_moment([0, 2]).shape == (2, 3)
    assert joint.partial_correlation(draws).shape == (5, 2, 3, 4, 4)
    torch.testing.assert_close(
        joint.log_prob(joint.enumerate_support(False)).exp().sum(0), torch.ones(2, 3)
    )
    assert (Grassmann(torch.tensor([[1.0, 0], [0, 0]])).sample((99,)) == torch.tensor([1, 0])).all()


def test_gradients_pass_the_transform_and_gaps():
    raw = torch.randn(2, 3, 3, generator=torch.Generator().manual_seed(0)).double().requires_grad_()
    value = torch.tensor([[1, NAN, 0], [0, 1, 1]])
    assert torch.autograd.gradcheck(
        lambda x: Grassmann(DiagonallyDominantTransform()(x)).log_prob(value), raw
    )


def test_bad_arguments_are_refused():
    joint = Grassmann(PAPER)
    three_repel = torch.full((3, 3), 0.4).fill_diagonal_(0.5)  # each pair alone is valid
    for call, message in [
        (lambda: Grassmann(three_repel), "negative probability"),
        (lambda: Grassmann(torch.full((20, 20), 0.6).fill_diagonal_(0.5)), "negative probability"),
        (lambda: Grassmann(torch.zeros(2, 3)), "shape"),
        (lambda: joint.log_prob(torch.full((5,), 0.5)), "support"),
        (lambda: joint.marginal([0, 0]), "distinct"),
        (lambda: Grassmann(torch.eye(2)).condition([0], [0]), "probability zero"),
        (lambda: Grassmann(torch.eye(2) / 2).canonical(), "coupled"),
        (lambda: Grassmann(torch.eye(30) / 2).entropy(), "limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    "sigma", [PAPER, random_sigma(2, 1), random_sigma(4, 2), random_sigma(7, 3)]
)
def test_from_moments_keeps_them_and_has_at_least_the_entropy_of_their_source(sigma):
    source = Grassmann(sigma)
    result = Grassmann.from_moments(source.mean.tolist(), source.correlation_matrix.numpy())
    torch.testing.assert_close(result.covariance_matrix, source.covariance_matrix)
    assert Enumerated(result.sigma).p.min() > 0
    assert result.entropy() >= source.entropy() - 1e-9


def test_from_moments_for_many_variables():
    lags = (torch.arange(30.0)[:, None] - torch.arange(30)).abs()
    with pytest.raises(DataError, match="cannot be reached"):  # its pairs are valid, its states not
        Grassmann.from_moments([0.3] * 30, 0.5**lags)
    correlation = 0.2**lags * (lags < 2)
    draws = Grassmann.from_moments([0.3] * 30, correlation).sample(
        (50_000,), torch.Generator().manual_seed(0)
    )
    np.testing.assert_allclose(draws.T.corrcoef(), correlation, atol=0.025)


@pytest.mark.parametrize(
    ("mean", "rho", "message"),
    [
        ([0.1, 0.9], 0.5, "allow -1.000 to 0.111"),
        ([0.5] * 3, -0.45, "cannot be reached"),
        ([0.5] * 20, -0.3, "cannot be reached"),
        ([0, 0.5], 0, "strictly between"),
    ],
)
def test_moments_that_cannot_be_reached_say_so(mean, rho, message):
    with pytest.raises(DataError, match=message):
        Grassmann.from_moments(mean, rho + (1 - rho) * np.eye(len(mean)))
