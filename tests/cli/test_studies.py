import itertools
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import softmax

import mixfa
from mixfa.cli.studies import mmfa_simulation as simulation
from mixfa.cli.studies import ratings, taxi_baselines
from mixfa.cli.truth import _sampling_study
from mixfa.distributions import Grassmann
from mixfa.heads.multinomial import MultinomialHead
from mixfa.models.mmfa.information import simulated_information


def test_algorithm_2_matches_a_sum_over_all_counts_when_the_loadings_are_uncertain():
    loadings, scores = np.random.default_rng(0).normal(size=(8, 3, 2)), np.array([0.8, -0.5])
    head = MultinomialHead([0, 1, 2]).requires_grad_(False)
    head.shape.fill_(1e6)
    head.rate.fill_(1e6 / 4)  # so the total is Poisson with mean 4, and the counts independent
    counts = np.array(list(itertools.product(range(20), repeat=3)))

    def probabilities(at):
        return stats.poisson.pmf(counts[:, None], 4 * softmax(loadings @ at, 1)).prod(2).mean(1)

    steps = 1e-5 * np.eye(2)
    slopes = np.stack([probabilities(scores + h) - probabilities(scores - h) for h in steps]) / 2e-5
    exact = (slopes / probabilities(scores)) @ slopes.T
    arguments = torch.tensor(scores[None]), torch.tensor(loadings), 40_000
    simulated = simulated_information(head, *arguments, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(simulated[0, 0], exact, atol=0.04 * exact.max())


@pytest.fixture(scope="module")
def large_fit():
    truth = mixfa.simulate_mmfa(2000, n_components=2, random_state=0)
    model = mixfa.MMFA(2, modalities={"z*": "multinomial"}, random_state=0).fit(truth.table)
    return truth, model


def test_with_many_rows_the_bound_is_that_of_the_true_loadings(large_fit):
    truth, model = large_fit
    for name, found in simulation.information(model, truth.table[:200], 100).items():
        expected = simulation.bayesian_bound(truth.information()[name][:200])
        assert simulation.bayesian_bound(found) == pytest.approx(expected, rel=0.15)


def test_the_bayesian_bound_is_below_the_least_possible_error():
    """Here the fitted loadings put the counts' bound at 0.84, against an error of 0.68."""
    truth = mixfa.simulate_mmfa(random_state=1)
    model = mixfa.MMFA(3, modalities={"z*": "multinomial"}, random_state=1).fit(truth.table)
    limits = simulation.error_limits(model, truth, n_draws=25)["multinomial"]
    assert limits["bayesian"] < limits["exact_posterior"] < limits["cramer_rao"]


def test_with_many_rows_the_likelihood_is_the_true_models_and_above_the_baselines(large_fit):
    truth, model = large_fit
    rng = np.random.default_rng(1)
    rows = simulation.new_rows(truth, 200, rng)
    true = simulation.true_posterior(truth, rows)[1]
    assert simulation.fitted_log_likelihood(model, rows) == pytest.approx(true, abs=0.1)
    baselines = simulation.baseline_log_likelihoods({"train": truth.table, "test": rows}, 2, rng)
    assert baselines["pca", "test"] < true
    assert baselines["factor_analysis", "test"] < true


@pytest.mark.parametrize("name", ["real", "multinomial", "both"])
def test_the_true_posterior_matches_quadrature(name):
    truth = mixfa.simulate_mmfa(5, n_components=1, n_real=2, n_levels=3, random_state=0)
    grid, cells = np.linspace(-7, 7, 4001)[:, None], truth.table.to_numpy()[:, None]
    real = stats.norm.pdf(cells[..., :2], grid @ truth.real_loadings.T).prod(2)
    counts = stats.multinomial.pmf(cells[..., 2:], 40, softmax(grid @ truth.level_loadings.T, 1))
    likelihood = {"real": real, "multinomial": counts, "both": real * counts}[name]
    joint = likelihood * stats.norm.pdf(grid[:, 0])
    means, log_prob = simulation.true_posterior(truth, simulation.modalities(truth.table)[name])
    assert log_prob == pytest.approx(np.log(np.trapezoid(joint, grid[:, 0])).mean(), abs=1e-3)
    np.testing.assert_allclose(means, joint @ grid / joint.sum(1, keepdims=True), atol=2e-3)


def test_the_taxi_baselines_are_on_the_scale_of_the_true_likelihood():
    """A real column depends on a label, and an ordinal one on the real one."""
    rng = np.random.default_rng(0)
    label = rng.choice(3, 3000, p=[0.5, 0.3, 0.2])
    x = rng.normal(0.5 * label)
    level = np.digitize(rng.normal(0.6 * x), [0, 1])
    table = pd.DataFrame({"x": 10 * x, "level": level, "label": pd.Categorical(label)})
    below = stats.norm.cdf(np.array([-np.inf, 0, 1, np.inf])[[level, level + 1]] - 0.6 * x)
    true = stats.norm.pdf(x - 0.5 * label) / 10 * (below[1] - below[0])
    true = np.log(true * np.array([0.5, 0.3, 0.2])[label])[2000:].mean()

    train, types = table[:1500], {"x": "real", "level": "ordinal", "label": "categorical"}
    margins = taxi_baselines.Margins(mixfa.MMFA(1, types=types, random_state=0).fit(train), train)
    assert margins.score_samples(table[2000:]).mean() < true - 0.15
    for score_samples in taxi_baselines.baselines(margins, train, table[1500:2000]).values():
        assert score_samples(table[2000:]).mean() == pytest.approx(true, abs=0.03)


def test_recommenders_are_compared_on_known_and_new_items(train, monkeypatch):
    lines = mixfa.simulate_ratings(80, 50, 3000, n_components=2, random_state=0)
    lines.rename(columns={"row": "movieId", "column": "userId", "value": "rating"}).to_csv("r.csv")
    words = "experiment=mmfa_ratings_baselines data.path=r.csv data.side=[size,kind] data.tags=null"
    words += " model.n_components=3 study.n_epochs=80 hydra.run.dir=out"
    assert train(*words.split())[0] == 0
    found = pd.read_csv("out/recommenders.csv", index_col=0)
    assert len(found) == 7
    assert (found["warm_mse"] < lines["value"].var()).all()
    assert found.loc["bpmf", "warm_mse"] == pytest.approx(found.loc["mmfa", "warm_mse"], rel=0.1)
    for with_side, without in (("mmfa_with_side", "mmfa"), ("macau", "bpmf")):
        assert found.loc[with_side, "cold_mse"] < 0.9 * found.loc[without, "cold_mse"]

    monkeypatch.setitem(sys.modules, "surprise", None)
    with pytest.raises(mixfa.DataError, match=r"pip install '\.\[baselines\]'"):
        ratings.beside_recommenders(mixfa.SparseMMFA(), None)


def test_both_forms_of_sigma_are_the_papers_normalisation():
    truth = mixfa.simulate_grassmann(50, random_state=0)
    distribution = Grassmann(torch.tensor(truth.sigma))
    found = _sampling_study(distribution, distribution, truth.table)
    expected = [form[2, 3] * form[3, 0] / form[2, 0] for form in (truth.sigma, truth.sigma.T)]
    forms = found["true/sigma_34"], found["true/transposed_sigma_34"]
    assert sorted(forms) == pytest.approx(sorted(expected))


@pytest.mark.long
def test_patterns_by_group_tell_two_groups_apart(train):
    rng = np.random.default_rng(0)
    is_north = np.arange(200) < 60
    table = pd.DataFrame(rng.normal(6.0 * is_north[:, None], size=(200, 4)), columns=list("abcd"))
    table.assign(state=np.where(is_north, "north", "south")).to_csv("table.csv", index=False)
    study = "study={_target_:mixfa.cli.studies.glfm.patterns_by_group,column:state}"
    quick = "model.max_iter=100", "holdout=0", "report=false", "hydra.run.dir=out"
    assert train("model=glfm", "data.path=table.csv", study, *quick)[0] == 0
    shares = pd.read_csv("out/patterns_by_group.csv", index_col=0)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert shares.min().sum() < 0.05  # the groups share hardly any pattern
    assert json.loads(Path("out/metrics.json").read_text())["n_features"] >= 1
