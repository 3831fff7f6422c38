"""The head with a flexible margin, against quadrature and the distributions behind its data."""

import numpy as np
import pytest
import torch
from scipy import stats

from mixfa.heads import QuantileHead
from mixfa.heads.margins import grid_step

# Each column's type, its generator, and the step of its grid.
COLUMNS = {
    "normal": ("real", lambda rng, n: rng.normal(50, 7, n), 0),
    "cauchy": ("real", lambda rng, n: rng.standard_cauchy(n), 0),
    "proportion": ("real", lambda rng, n: rng.beta(0.7, 0.7, n), 0),
    "rounded": ("real", lambda rng, n: rng.normal(7, 1.5, n).round(1), 0.1),
    "hours": ("real", lambda rng, n: np.where(rng.random(n) < 0.5, 40, rng.poisson(35, n)), 1),
    "tariff": ("real", lambda rng, n: np.where(rng.random(n) < 0.3, np.pi, rng.normal(3, 1, n)), 0),
    "income": ("positive", lambda rng, n: rng.lognormal(1, 0.7, n), 0),
    "spending": ("positive", lambda rng, n: rng.gamma(2, 3, n) * (rng.random(n) > 0.4), 0),
    "price": ("positive", lambda rng, n: rng.gamma(2, 3, n).round(1) * (rng.random(n) > 0.4), 0.1),
    "claims": ("count", lambda rng, n: rng.poisson(4, n) * (rng.random(n) < 0.2), 1),
}


def column(values):
    return torch.tensor(np.asarray(values, dtype=float))[:, None]


def calibrated(name, linearity=0.0, rows=800):
    kind, generate, _ = COLUMNS[name]
    values = column(generate(np.random.default_rng(0), rows))
    values[::9] = torch.nan
    head = QuantileHead([0], kind, linearity).requires_grad_(False)
    head.calibrate(values, torch.ones(rows, dtype=torch.float64))
    return head, values


def probabilities(name, head, shift):
    """Points that cover the column's support, and the probability at or around each."""
    kind, knots = COLUMNS[name][0], head.knots[:, 0].numpy()
    atoms = {"tariff": [np.pi], "spending": [0.0], "price": [0.0]}.get(name, [])
    if kind == "count":
        points, widths = np.arange(200.0), np.ones(200)
    else:
        # The density jumps at knots and at the grid's edges, so those bound the pieces.
        step = COLUMNS[name][2]
        edges = np.r_[knots[0] - np.arange(1, 9) * (knots[1] - knots[0]), knots]
        edges = np.r_[edges, np.linspace(-10, 100, 2001), (np.arange(-3000, 3000) + 0.5) * step]
        edges = np.unique(edges.clip(0) if kind == "positive" else edges)
        edges = edges[np.r_[True, np.diff(edges) > 1e-6]]
        nodes, weights = np.polynomial.legendre.leggauss(12)
        points = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        widths = (np.diff(edges)[:, None] * weights / 2).ravel()
    points, widths = np.r_[points, atoms], np.r_[widths, np.ones(len(atoms))]
    return points, widths * head(column(points), column([shift])).exp().numpy()[:, 0]


@pytest.mark.parametrize("linearity", [0.0, 0.97])
@pytest.mark.parametrize("name", COLUMNS)
class TestEveryShape:
    def test_is_normalised_and_sampled_as_scored(self, name, linearity):
        head, _ = calibrated(name, linearity)
        points, masses = probabilities(name, head, shift=0.4)
        assert masses.sum() == pytest.approx(1, abs=1e-4)
        draws = head.sample(column([0.4] * 40_000), torch.Generator().manual_seed(0)).numpy()
        half_step = COLUMNS[name][2] / 2
        for limit in np.quantile(draws, [0.1, 0.35, 0.6, 0.9], method="nearest"):
            expected = masses[points <= limit + half_step].sum()
            assert (draws <= limit).mean() == pytest.approx(expected, abs=0.015)

    def test_the_fused_kernel_and_the_expansion_agree_with_log_prob(self, name, linearity):
        head, values = calibrated(name, linearity)
        scores = torch.linspace(-1, 1, len(values), dtype=torch.float64)[:, None]
        expected, cells = head(values, scores), head.read(values)
        torch.testing.assert_close(head.expand(cells, scores).log_prob, expected)
        fused = head.regress(cells, scores, torch.ones(1, 1, dtype=torch.float64))
        torch.testing.assert_close(fused.log_prob, expected[:, 0])

    def test_a_value_far_beyond_the_range_has_a_finite_and_lower_score(self, name, linearity):
        head, values = calibrated(name, linearity)
        top = values.nan_to_num().max().item()
        scores = head(column(np.round([top + 1, 3 * top + 5, 1e6 * top])), column([0.0]))[:, 0]
        assert scores.isfinite().all()
        assert (scores.diff() < 0).all()


@pytest.mark.parametrize("name", COLUMNS)
def test_draws_follow_the_true_margin_and_keep_its_grid(name):
    head, _ = calibrated(name)
    _, generate, step = COLUMNS[name]
    draws = head.sample(column([0.0] * 20_000), torch.Generator().manual_seed(0))[:, 0].numpy()
    truth = generate(np.random.default_rng(1), 20_000)
    # The 1% point of Kolmogorov's statistic for the 711 cells that the head saw.
    assert stats.ks_2samp(draws.round(9), np.round(truth, 9)).statistic < 0.061
    assert head.step.item() == pytest.approx(step)
    if step:
        np.testing.assert_allclose(draws / step, (draws / step).round(), atol=1e-9)


def test_a_gaussian_column_is_left_linear():
    head, values = calibrated("normal")
    observed = values[~values.isnan()].numpy()
    expected = stats.norm(observed.mean(), observed.std()).logpdf([40, 55])
    np.testing.assert_allclose(head(column([40, 55]), column([0.0]))[:, 0], expected, atol=1e-3)


def test_linearity_keeps_a_skewed_shape_but_not_cauchy_tails():
    def correlation(name, linearity):
        head, values = calibrated(name, linearity)
        observed = values[values > 0][:, None]
        return np.corrcoef(head.warp(observed)[:, 0], observed[:, 0])[0, 1]

    assert correlation("spending", 0.0) < correlation("spending", 0.97)
    assert correlation("spending", 0.97) > 0.995
    assert correlation("cauchy", 0.97) < 0.8


def test_heaps_on_a_grid_are_drawn_exactly_as_they_were_stored():
    cells = np.random.default_rng(0).choice(np.float32([1.8, 3.1, 3.2, 3.9, 5.3]), 500)
    head = QuantileHead([0]).requires_grad_(False)
    head.calibrate(column(cells), torch.ones(500, dtype=torch.float64))
    draws = head.sample(column([0.0] * 2000), torch.Generator().manual_seed(0))
    assert head.step.item() == pytest.approx(0.1)
    assert np.isin(draws.numpy(), cells.astype(float)).mean() > 0.98


def test_survey_weights_do_not_make_heaps():
    rng = np.random.default_rng(0)
    head = QuantileHead([0])
    head.calibrate(column(rng.normal(size=300)), torch.tensor(rng.uniform(500, 2000, 300)))
    assert torch.equal(head.atoms, head.knots)


@pytest.mark.parametrize("cells", [[3.0], [3.0, 3.0], [0.0, 0.0, 5.0], [1e-300, 1.0, 1e300]])
@pytest.mark.parametrize("kind", ["real", "positive"])
def test_degenerate_columns_give_finite_results(cells, kind):
    head = QuantileHead([0], kind, 0.97)
    head.calibrate(column(cells), torch.ones(len(cells), dtype=torch.float64))
    assert head(column(cells), column([0.0])).isfinite().all()
    assert head.sample(column([0.0] * 100)).isfinite().all()


@pytest.mark.parametrize("step", [1e-9, 0.25, 2.54, 5000])
def test_a_grid_is_found_in_any_units(step):
    points = np.unique(np.random.default_rng(0).integers(0, 300, 80))
    assert grid_step((points + 17.3) * step) == pytest.approx(step)


def test_ties_that_float32_makes_are_no_heaps_and_a_true_one_stays():
    cells = np.random.default_rng(0).normal(5, 1, 50_000).astype(np.float32)
    cells[:20] = 5.5
    assert len(np.unique(cells)) < len(cells) - 100
    head = QuantileHead([0])
    head.calibrate(torch.tensor(cells)[:, None], torch.ones(len(cells)))
    assert head.atoms[head.atoms > head.knots].tolist() == [5.5]
