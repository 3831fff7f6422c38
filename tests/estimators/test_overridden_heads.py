"""A head's ``log_prob`` is what is fitted, scored, imputed and drawn from, or it is refused."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import mixfa
from mixfa import heads
from mixfa.estimators.core.custom_heads import build_with_custom
from reference import from_r, tables

NORMAL_PRIOR = partial(mixfa.MixedFactorAnalysis, prior="normal", shrinkage=0)
ANY_HEAD = [pytest.param(NORMAL_PRIOR, id="normal"), pytest.param(mixfa.MMFA, id="mmfa")]
LAPSE = 0.3


class GuessingHead(heads.BinaryHead):
    def log_prob(self, values, predictor):
        right = 0.25 + 0.75 * super().log_prob(torch.ones_like(values), predictor).exp()
        return torch.where(values == 1, right, 1 - right).log().masked_fill(values.isnan(), 0)


class GuessingByLevelsHead(heads.BinaryHead):
    def log_probabilities(self, predictor):
        masses = 0.75 * super().log_probabilities(predictor).exp()
        return (masses + 0.25 * self.slope).log()


class Lapse:
    """Some cells are zero, or the first level, whatever the predictor."""

    def log_prob(self, values, predictor):
        mass = (1 - LAPSE) * super().log_prob(values, predictor).exp() + LAPSE * (values == 0)
        return (mass + 1e-300).log().masked_fill(values.isnan(), 0)


class NumericLapse(Lapse):
    def sample(self, predictor, generator=None):
        is_kept = torch.empty_like(predictor).uniform_(generator=generator) > LAPSE
        return super().sample(predictor, generator) * is_kept

    def predict(self, predictor):
        return self.nearest_valid((1 - LAPSE) * self.mean(predictor))


def lapsing(parent):
    mixin = NumericLapse if parent.cell_support == "numbers" else Lapse
    return type(f"Lapsing{parent.__name__}", (mixin, parent), {})


@pytest.fixture(scope="module")
def answers():
    return tables()["guessed"]


@pytest.mark.parametrize("head", [GuessingHead, GuessingByLevelsHead])
def test_a_guessing_head_gives_mirts_model(answers, head, tmp_path):
    model = NORMAL_PRIOR(1, heads=dict.fromkeys(answers, head), random_state=0).fit(answers)
    table = model.parameters_.set_index("parameter")
    expected = from_r("guessing")
    slopes, steps, errors = expected["items"]["a1"], expected["items"]["d"], expected["errors"]
    # mirt has 61 nodes and the fit's lattice 19, which moves a slope by 3% of its standard error.
    np.testing.assert_allclose(table.loc["slope", "estimate"], slopes, atol=0.01)
    np.testing.assert_allclose(table.loc["step", "estimate"], steps, atol=0.01)
    np.testing.assert_allclose(table.loc["slope", "standard_error"], errors, rtol=0.02)

    model.save(tmp_path / "model.safetensors")
    model = mixfa.load(tmp_path / "model.safetensors")
    assert model.score_samples(answers).sum() == pytest.approx(expected["log_likelihood"], abs=0.01)
    scores = model.transform(answers[:3]).iloc[:, 0]
    np.testing.assert_allclose(scores, expected["scores"], atol=1e-3)
    np.testing.assert_allclose(model.sample(20_000).mean(), answers.mean(), atol=0.015)


def column_for(parent, ability, rng):
    response = 1.5 * ability + rng.normal(size=len(ability))
    cells = {
        heads.BinaryHead: response > -0.5,
        heads.PoissonHead: rng.poisson(np.exp(1.5 + 0.5 * ability)),
        heads.CountHead: rng.poisson(np.exp(1.5 + 0.5 * ability)),
    }.get(parent, np.digitize(response, [-1.5, 0, 1]))
    return cells * (rng.random(len(ability)) > LAPSE) * 1.0


PARENTS = [
    *(heads.BinaryHead, heads.OrdinalHead, heads.GradedHead, heads.GradedProbitHead),
    *(heads.ProbitHead, heads.CategoricalHead, heads.PoissonHead, heads.CountHead),
]


@pytest.mark.parametrize("parent", PARENTS, ids=lambda parent: parent.__name__)
@pytest.mark.parametrize("estimator", ANY_HEAD)
def test_an_override_is_fitted_scored_and_drawn_from(estimator, parent):
    rng = np.random.default_rng(0)
    ability = rng.normal(size=400)
    table = pd.DataFrame({name: ability + 0.6 * rng.normal(size=400) for name in "abc"})
    table["x"] = column_for(parent, ability, rng)
    types = {"x": "categorical"} if parent is heads.CategoricalHead else None
    model, plain = (
        estimator(1, heads={"x": head}, types=types, random_state=0).fit(table)
        for head in (lapsing(parent), parent)
    )
    assert model.score(table) > plain.score(table)

    # The likelihood of the one column, by quadrature of the head's own log_prob.
    module, cells = model.module_, np.unique(table["x"])[:4]
    nodes, weights = (torch.tensor(x) for x in np.polynomial.hermite_e.hermegauss(80))
    head = module.heads[f"Lapsing{parent.__name__}"]
    if estimator is mixfa.MMFA:
        factors = module.score_mean + module.score_covariance[0].sqrt() * nodes
        loadings = module.loadings[-sum(head.widths) :]
        predictor = factors[:, None] * loadings[:, 0] + loadings[:, 1]
    else:
        group = module.groups[0]
        predictor = nodes[:, None] * group.slopes()[group.entries_of(head), 0]
    with torch.no_grad():
        logs = head.log_prob(
            torch.tensor(cells)[:, None], predictor[:, None].expand(-1, len(cells), -1)
        )
    expected = np.exp(
        logsumexp(logs[..., 0].numpy(), 0, (weights / weights.sum()).numpy()[:, None])
    )
    alone = pd.DataFrame({"x": cells}).reindex(columns=table.columns)
    np.testing.assert_allclose(np.exp(model.score_samples(alone)), expected, rtol=0.05)

    # Far above the mean, only the override still gives zeros.
    able = pd.DataFrame(2.5, range(2000), list("abc")).assign(x=np.nan)
    drawn = model.impute_draws(able, 1)[0]["x"]
    assert (drawn == 0).mean() == pytest.approx(LAPSE, abs=0.04)
    drawn = model.sample(10_000)["x"]
    np.testing.assert_allclose([(drawn == cell).mean() for cell in cells], expected, atol=0.02)


@pytest.mark.parametrize("estimator", ANY_HEAD)
def test_the_best_guess_follows_the_override(estimator):
    class MostlyFirstHead(heads.BinaryHead):
        def log_prob(self, values, predictor):
            second = 0.45 * super().log_prob(torch.ones_like(values), predictor).exp()
            return torch.where(values == 1, second, 1 - second).log().masked_fill(values.isnan(), 0)

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 1)) + 0.5 * rng.normal(size=(400, 3))).add_prefix(
        "x"
    )
    table["y"] = (table["x0"] > -0.5) & (rng.random(400) < 0.45)
    model = estimator(1, heads={"y": MostlyFirstHead}, random_state=0).fit(table)
    assert not model.impute(table.assign(y=np.nan))["y"].any()


class WideHead(heads.RealHead):
    """The Gaussian with twice the noise scale."""

    predict = heads.RealHead.predict

    def log_prob(self, values, predictor):
        mean, deviation = self.warped_normal(predictor)
        log_prob = torch.distributions.Normal(mean, 2 * deviation).log_prob(values.nan_to_num())
        return log_prob.masked_fill(values.isnan(), 0)

    def sample(self, predictor, generator=None):
        return 2 * super().sample(predictor, generator) - self.predict(predictor)


@pytest.mark.parametrize("estimator", ANY_HEAD)
def test_the_noise_of_an_override_is_fitted(estimator):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(1000, 1)) + rng.normal(size=(1000, 4))).add_prefix("x")
    model = estimator(1, heads={"x3": WideHead}, random_state=0).fit(table)
    head = model.module_.heads["WideHead"]
    assert (head.scale * head.noise_scale).item() == pytest.approx(0.5, abs=0.04)
    best = stats.multivariate_normal(table.mean(), table.cov()).logpdf(table).mean()
    assert model.score(table) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("estimator", ANY_HEAD)
@pytest.mark.parametrize(
    "parent", [heads.RealHead, heads.PositiveHead, heads.CountHead, heads.PoissonHead]
)
def test_a_head_of_numbers_must_say_how_to_draw_from_its_override(estimator, parent):
    table = pd.DataFrame(np.random.default_rng(0).poisson(20, (50, 3)), columns=list("abx"))
    with pytest.raises(mixfa.DataError, match=r"Own, the head of column 'x'.*sample and predict"):
        estimator(1, heads={"x": type("Own", (Lapse, parent), {})}).fit(table)


@pytest.mark.parametrize("head", [GuessingHead, GuessingByLevelsHead, lapsing(heads.OrdinalHead)])
def test_the_mixture_prior_refuses_an_override(answers, head):
    with pytest.raises(mixfa.DataError, match=f"mixture prior cannot integrate {head.__name__}"):
        mixfa.MixedFactorAnalysis(1, heads={"item0": head}).fit(answers)


def test_a_file_that_was_fitted_without_the_override_keeps_its_parents_forms():
    given, predictor = {"x": GuessingHead}, torch.full((4000, 1), -30.0).double()
    for name, share in (("GuessingHead", 0.0), ("GuessingHead 2", 0.25)):
        head = build_with_custom(["binary"], [2], [name], given)["GuessingHead"]
        drawn = head.sample(predictor, torch.Generator().manual_seed(0))
        assert drawn.mean().item() == pytest.approx(share, abs=0.02)


class NoSecondLevelHead(heads.OrdinalHead):
    def log_prob(self, values, predictor):
        return super().log_prob(values, predictor).masked_fill(values == 1, -torch.inf)


class BlindToGapsHead(heads.OrdinalHead):
    def log_prob(self, values, predictor):
        return super().log_prob(values.nan_to_num(), predictor)


class MiscalibratedHead(heads.PoissonHead):
    def calibrate(self, values, weights):
        self.intercept.data = (-values.nanmean(0)).log()


@pytest.mark.parametrize("estimator", ANY_HEAD)
@pytest.mark.parametrize(
    ("head", "cells", "message"),
    [
        ("PoissonHead", [3, 1, -0.5], "'x' has -0.5 in row 2, which PoissonHead.*whole numbers"),
        ("PoissonHead", [3, 1.5, 2], "'x' has 1.5 in row 1, which PoissonHead"),
        ("CountHead", [3, 1.5, 2], "'x' has 1.5 in row 1, which CountHead"),
        ("MultinomialHead", [3, 1.5, 2], "'x' has 1.5 in row 1, which MultinomialHead"),
        ("ExponentialHead", [3, -1, 2], "'x' has -1 in row 1, which ExponentialHead"),
        ("PositiveHead", [3, -1, 2], "'x' has -1 in row 1, which PositiveHead"),
        ("DirectionHead", [1, -1, 2], "'x' has 2 in row 2, which DirectionHead"),
        ("BinaryHead", [0, 1, 2], "'x' is ordinal, and BinaryHead is for two levels, not 3"),
        ("GradedHead", list("xyz"), "'x' is categorical, and GradedHead is for binary and ordinal"),
        ("CategoricalHead", [0, 1, 2], "'x' is ordinal, and CategoricalHead is for categorical"),
        ("BinomialHead", [0, 5, 5], "'x' is binary, and BinomialHead is for levels that rise"),
        (NoSecondLevelHead, [1, 2, 3], "'x' has 2 in row 1, which NoSecondLevelHead"),
        (BlindToGapsHead, [0, 1, None], "'x' has a gap in row 2, to which BlindToGapsHead"),
        (MiscalibratedHead, [0, 1, 2], "calibrated, MiscalibratedHead gives"),
    ],
)
def test_a_head_that_cannot_hold_a_column_is_refused_by_name(estimator, head, cells, message):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=list("abc"))
    with pytest.raises(mixfa.DataError, match=message):
        estimator(1, heads={"x": head}).fit(table.assign(x=cells * 20))


@pytest.mark.parametrize("estimator", ANY_HEAD)
def test_a_binomial_head_has_one_trial_fewer_than_levels(estimator):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(500, 1)) + rng.normal(size=(500, 3)), columns=list("abc"))
    table["x"] = rng.binomial(4, 0.6, 500)
    model = estimator(1, heads={"x": "BinomialHead"}, random_state=0).fit(table)
    shares = model.sample(10_000)["x"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares, stats.binom(4, 0.6).pmf(range(5)), atol=0.025)


class FittedGuessingHead(heads.BinaryHead):
    def __init__(self, columns, levels):
        super().__init__(columns, levels)
        self.guess = torch.nn.Parameter(torch.tensor(-2.0).double())

    def log_prob(self, values, predictor):
        wrong = (
            super().log_prob(torch.zeros_like(values), predictor).exp() * (-self.guess).sigmoid()
        )
        return torch.where(values == 1, 1 - wrong, wrong).log().masked_fill(values.isnan(), 0)


def test_the_normal_prior_fits_a_parameter_that_an_override_adds(answers):
    model = NORMAL_PRIOR(1, heads=dict.fromkeys(answers, FittedGuessingHead)).fit(answers)
    guess = model.module_.heads["FittedGuessingHead"].guess.sigmoid().item()
    assert guess == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("estimator", ANY_HEAD)
@pytest.mark.parametrize("parent", [heads.CategoricalHead, heads.BinaryHead, heads.PoissonHead])
def test_an_override_that_changes_nothing_gives_the_parents_fit(estimator, parent):
    class SameHead(parent):
        if parent is heads.PoissonHead:
            sample, mean = parent.sample, parent.mean

        def log_prob(self, values, predictor):
            return super().log_prob(values, predictor)

    rng = np.random.default_rng(0)
    factors = rng.normal(size=(300, 2))
    table = pd.DataFrame(factors.repeat(3, 1) + rng.normal(size=(300, 6))).add_prefix("x")
    table["y"] = column_for(parent, factors.mean(1), rng)
    table = table.mask(rng.random(table.shape) < 0.1)
    types = {"y": "categorical"} if parent is heads.CategoricalHead else None
    own, usual = (
        estimator(2, heads={"y": head}, types=types, random_state=0).fit(table)
        for head in (SameHead, parent)
    )
    assert own.score(table) == pytest.approx(usual.score(table), abs=1e-3)
    products = (model.loadings_ @ model.loadings_.T for model in (own, usual))  # on any axes
    np.testing.assert_allclose(*products, atol=2e-3)
