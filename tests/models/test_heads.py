"""One contract for every head, then each one against SciPy or mpmath."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, stats

from mixfa.heads import GradedHead, GradedProbitHead, build_heads
from mixfa.heads.blocks import LevelBlocks, draw_level
from mixfa.heads.normal import interval_quantile, log_interval_mass
from mixfa.heads.summaries import distinct_quantiles, weighted_quantiles

SAMPLES = {
    "real": lambda rng: rng.normal(50, 7, 500),
    "positive": lambda rng: rng.gamma(2, 3, 500),
    "positive with zeros": lambda rng: rng.gamma(2, 3, 500) * (rng.random(500) > 0.2),
    "count": lambda rng: rng.negative_binomial(2, 0.4, 500),
    "count that is large": lambda rng: rng.poisson(60, 500),
    "binary": lambda rng: rng.random(500) < 0.3,
    "ordinal": lambda rng: rng.binomial(3, 0.4, 500),
    "categorical": lambda rng: rng.choice(4, 500, p=[0.1, 0.5, 0.3, 0.1]),
}


def calibrated(name):
    kind = name.split()[0]
    values = torch.tensor(SAMPLES[name](np.random.default_rng(0)), dtype=torch.float64)[:, None]
    head = build_heads([kind], [int(values.max()) + 1])[kind].requires_grad_(False)
    values[::7] = torch.nan
    head.calibrate(values, torch.ones(len(values), dtype=torch.float64))
    predictor = torch.linspace(0.4, -0.3, sum(head.widths), dtype=torch.float64)[None]
    return head, values, predictor


def expectation(name, head, predictor, function):
    def probability(x):
        return head(torch.tensor([[x]], dtype=torch.float64), predictor).exp().item()

    if name.startswith(("real", "positive")):
        edges = [-50, 50, 150] if name == "real" else [0, head.knee.item(), 300]
        atom = probability(0) * function(0) if "zeros" in name else 0
        pieces = (edges[:2], edges[1:])
        return atom + sum(
            integrate.quad(lambda x: probability(x) * function(x), *ends)[0] for ends in pieces
        )
    support = range(300) if name.startswith("count") else range(head.levels[0])
    return sum(probability(x) * function(x) for x in support)


@pytest.mark.parametrize("name", SAMPLES)
class TestEveryHead:
    def test_is_normalised(self, name):
        head, _, predictor = calibrated(name)
        assert expectation(name, head, predictor, lambda x: 1) == pytest.approx(1, abs=1e-7)

    def test_samples_and_mean_follow_log_prob(self, name):
        head, _, predictor = calibrated(name)
        draws = head.sample(predictor.expand(40_000, -1), torch.Generator().manual_seed(0))
        mean = expectation(name, head, predictor, lambda x: x)
        assert abs(draws.mean() - mean) < 4 * draws.std() / 200
        assert head(draws, predictor.expand(40_000, -1)).isfinite().all()
        if hasattr(head, "mean"):
            # Only the part of a count's mean above 48 is approximate.
            assert head.mean(predictor).item() == pytest.approx(
                mean, rel=1e-4 if "large" in name else 1e-7
            )

    def test_calibration_gives_the_margin(self, name):
        head, values, predictor = calibrated(name)
        mean = expectation(name, head, 0 * predictor, lambda x: x)
        assert mean == pytest.approx(values.nanmean().item(), rel=0.05)

    def test_a_gap_adds_nothing_and_keeps_gradients_finite(self, name):
        head, values, predictor = calibrated(name)
        log_prob = head.requires_grad_()(values, predictor.expand(len(values), -1))
        assert (log_prob[values.isnan()] == 0).all()
        log_prob.sum().backward()
        assert all(parameter.grad.isfinite().all() for parameter in head.parameters())

    def test_extreme_predictors_give_valid_guesses(self, name):
        head, _, predictor = calibrated(name)
        extremes = predictor * torch.tensor([[-60.0], [60.0]])
        assert head(head.predict(extremes), extremes).isfinite().all()


def test_a_huge_count_has_a_finite_score():
    head, _, predictor = calibrated("count")
    assert head(torch.tensor([[1e9]]).double(), predictor).isfinite().all()


def test_real_head_is_scipys_normal():
    head, values, predictor = calibrated("real")
    seen = values[~values.isnan()].numpy()
    expected = stats.norm(seen.mean() + 0.4 * seen.std(), seen.std()).logpdf(55)
    assert head(torch.tensor([[55.0]]).double(), predictor).item() == pytest.approx(expected)


def test_an_outlying_predictor_raises_a_positive_mean_only_linearly():
    head, values, predictor = calibrated("positive")
    assert head.mean(predictor + 15) < 10 * values.nan_to_num().max()


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-1, 2), (-np.inf, -40), (38, 38.5), (50, np.inf), (3, 3 + 1e-9), (-45, -44.99)],
)
def test_interval_mass_and_quantiles_hold_in_the_tails(lower, upper):
    def log_mass(a, b):
        with mpmath.workdps(700):
            return float(mpmath.log(mpmath.ncdf(b) - mpmath.ncdf(a)))

    limits = torch.tensor([lower, upper], dtype=torch.float64)
    assert log_interval_mass(*limits).item() == pytest.approx(log_mass(lower, upper), rel=1e-10)
    point = interval_quantile(*limits, torch.tensor(0.3, dtype=torch.float64)).item()
    share = np.exp(log_mass(lower, point) - log_mass(lower, upper))
    assert share == pytest.approx(0.3, abs=2e-3)


@pytest.mark.parametrize("n_columns", [1, 5, 60])
@pytest.mark.parametrize("n_rows", [3, 2000])
def test_blocks_of_levels_give_what_a_loop_over_the_columns_does(n_columns, n_rows):
    levels = np.random.default_rng(0).choice([2, 3, 5, 20], n_columns).tolist()
    blocks, logits = LevelBlocks(levels), torch.randn(2, n_rows, sum(levels)).double()
    columns = [column.log_softmax(-1) for column in logits.split(levels, -1)]
    torch.testing.assert_close(blocks.log_softmax(logits), torch.cat(columns, -1))
    assert blocks.argmax(logits).equal(torch.stack([x.argmax(-1) for x in columns], -1).double())
    generator = torch.Generator().manual_seed(0)
    expected = torch.stack([draw_level(column.exp(), generator) for column in columns], -1)
    draws = blocks.draw(torch.cat(columns, -1).exp(), generator.manual_seed(0))
    assert draws.equal(expected.double())


@pytest.mark.parametrize("kind", [GradedHead, GradedProbitHead])
def test_a_graded_heads_intercepts_invert_its_thresholds(kind):
    head = kind([0, 1], [4, 2])
    thresholds = torch.tensor([torch.nan, -3.0, 0.1, 4.0, torch.nan, -0.7], dtype=torch.float64)
    is_free = ~thresholds.isnan()
    head.intercept.data = head.intercepts_for(thresholds)
    torch.testing.assert_close(head.thresholds()[is_free], thresholds[is_free])
    assert torch.autograd.gradcheck(head.intercepts_for, thresholds.nan_to_num().requires_grad_())


@pytest.mark.parametrize("rows", [30, 5000])
def test_distinct_quantiles_are_the_quantiles_without_their_repeats(rows):
    rng = np.random.default_rng(0)
    cells = np.c_[rng.normal(size=rows), rng.poisson([0.1, 30], (rows, 2))]
    values = torch.tensor(np.where(rng.random(cells.shape) < 0.2, np.nan, cells))
    weights = torch.tensor(rng.gamma(1, size=rows))
    points, counts = distinct_quantiles(values, weights)
    assert len(points) <= min(rows, 2048)
    for column, quantiles in enumerate(weighted_quantiles(values, weights).T):
        expected, repeats = quantiles.unique(return_counts=True)
        assert torch.equal(points[: len(expected), column], expected)
        assert torch.equal(counts[:, column][counts[:, column] > 0].long(), repeats)


@pytest.mark.parametrize("kind", ["count", "positive"])
def test_columns_calibrate_in_blocks_as_they_do_together(kind, monkeypatch):
    rng = np.random.default_rng(0)
    values = torch.tensor(rng.geometric(rng.uniform(0.002, 0.7, 12), (50, 12)) - 1.0)
    together, in_blocks = (build_heads([kind] * 12, [0] * 12)[kind] for _ in range(2))
    together.calibrate(values, values.new_ones(50))
    monkeypatch.setattr("mixfa.heads.logarithmic.CACHED_ELEMENTS", 5 * 50)
    in_blocks.calibrate(values, values.new_ones(50))
    torch.testing.assert_close(in_blocks.state_dict(), together.state_dict())
