"""The default factor analysis: free loadings, their penalty, and the axes of the results."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import mixfa
from factor_oracle import MIXED, Oracle, random_model, rows_with_gaps
from items import graded_items
from mixfa import MixedFactorAnalysis
from mixfa.models.conjugate.plans import Plan
from mixfa.models.conjugate.true_scores import error_variances
from tables import MIXED_TYPES, graded_responses, mixed_table

PATTERN = np.vstack([np.kron(np.linspace(0.85, 0.3, 4)[:, None], np.eye(2)), np.zeros((2, 2))])
PHI = np.array([[1, 0.3], [0.3, 1]])
MARKERS = {"odd": ["item 1", "item 3", "item 5"], "even": ["item 0", "item 2", "item 4"]}


@pytest.fixture(scope="module")
def items():
    return graded_responses(PATTERN, PHI, 2000)


@pytest.fixture(scope="module")
def fitted(items):
    return MixedFactorAnalysis(2, rotation="oblimin", random_state=0).fit(items[0])


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


def matched(found, truth):
    found = found.to_numpy()
    return found @ orthogonal_procrustes(found, truth)[0].round()


def test_graded_responses_are_recovered_and_noise_does_not_load(model, items):
    found = matched(model.standardised_loadings_, items[1])
    assert np.sqrt(np.mean((found - items[1]) ** 2)) < 0.04
    assert np.abs(found[-2:]).max() < 0.1
    assert "'item 8', 'item 9' (communality under 0.1)" in " ".join(model.summary().split())


@pytest.mark.parametrize("criterion", [pytest.param("bic", marks=pytest.mark.long), "parallel"])
def test_auto_finds_the_rank_of_graded_responses(items, criterion):
    model = MixedFactorAnalysis("auto", criterion=criterion, random_state=0).fit(items[0])
    assert model.n_components_ == 2


def test_the_penalised_optimum_is_that_of_the_stated_objective():
    correlation = [[1, 0.8, 0.7], [0.8, 1, 0.35], [0.7, 0.35, 1]]  # improper without a penalty
    table = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlation, 200)

    def log_likelihood(point):
        covariance = np.outer(point[:3], point[:3]) + np.diag(np.exp(point[3:]))
        return multivariate_normal(table.mean(0), covariance).logpdf(table).sum()

    def loss(point):
        return 2 * (table.var(0) / np.exp(point[3:]) - 1).sum() - log_likelihood(point)

    best = minimize(loss, np.r_[np.full(3, 0.7), np.full(3, -1.0)]).x
    model = MixedFactorAnalysis(1, shrinkage=2, random_state=0).fit(table)
    np.testing.assert_allclose(model.loadings_.T, [best[:3] / np.exp(best[3:] / 2)], atol=1e-3)
    assert model.log_likelihood_ == pytest.approx(log_likelihood(best) / 200, abs=1e-5)


def test_two_levels_are_penalised_alike_as_binary_and_as_categorical():
    table = mixed_table(gaps=0)[["height", "weight", "smoker", "insured"]]
    binary, categorical = (
        MixedFactorAnalysis(1, types={"smoker": kind}, shrinkage=5, random_state=0).fit(table)
        for kind in ("binary", "categorical")
    )
    np.testing.assert_allclose(
        binary.score_samples(table), categorical.score_samples(table), atol=1e-4
    )


def test_weights_that_are_not_counts_do_not_change_the_penalty(items):
    table = items[0][:150]
    plain, scaled = (
        MixedFactorAnalysis(1, n_init=1, random_state=0).fit(table, sample_weight=np.full(150, w))
        for w in (1, 1 / 150)
    )
    assert_frame_equal(plain.loadings_, scaled.loadings_, atol=1e-5)


def test_equal_norms_warn_of_the_columns_that_they_distort(items):
    with pytest.warns(
        mixfa.MisfitWarning, match=r"reject equal norms .* on 9 df(?=.*'item 8').*'item 9'"
    ):
        MixedFactorAnalysis(2, equal_norms=True, n_init=2, random_state=0).fit(items[0])
    alike = graded_responses(np.full((6, 1), 0.6), np.eye(1), 2000, levels=0)[0]
    assert MixedFactorAnalysis(1, equal_norms=True, random_state=0).fit(alike).converged_


@pytest.mark.parametrize("rotation", [None, "varimax", "bifactor", "promax", "oblimin", "geomin"])
def test_factors_have_unit_variance_and_stand_in_order_of_explained_variance(rotation):
    table = mixed_table()
    model = MixedFactorAnalysis(3, types=MIXED_TYPES, rotation=rotation, n_init=1, random_state=0)
    model.fit(table)
    np.testing.assert_allclose(model.transform_std(table[:1].mask(lambda x: x == x)), 1, atol=1e-9)
    phi, pattern = model.factor_correlation_.to_numpy(), model.standardised_loadings_.to_numpy()
    assert np.allclose(phi, np.eye(3), atol=1e-9) == (rotation in (None, "varimax", "bifactor"))
    variances = np.diag(phi @ pattern.T @ pattern)[rotation == "bifactor" :]
    assert (np.diff(variances) < 0).all()


def test_a_target_names_and_orders_the_factors_and_is_saved(model, items, tmp_path):
    by_markers = model.rotate("target", MARKERS).standardised_loadings_
    assert list(by_markers) == list(model.transform(items[0])) == ["odd", "even"]
    np.testing.assert_allclose(by_markers, items[1][:, ::-1], atol=0.08)

    reversed_truth = pd.DataFrame(-items[1], by_markers.index)[::-1]
    for target in (reversed_truth, -items[1]):
        model.rotate("target", target).save(tmp_path / "model.safetensors")
        loaded = mixfa.load(tmp_path / "model.safetensors")
        np.testing.assert_allclose(loaded.standardised_loadings_, -items[1], atol=0.08)
        assert loaded.bootstrap(items[0], 5)["standard_error"].max() < 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rotation": "target"}, "go together"),
        ({"target": MARKERS}, "go together"),
        ({"rotation": "bifactor"}, "two group factors"),
        ({"rotation": "bifactor", "n_components": "auto"}, "fixed number"),
        ({"shrinkage": -1}, "shrinkage must be"),
        *(
            ({"rotation": "target", "target": target}, message)
            for target, message in [
                ({"a": ["item 0"], "b": ["iten 1"]}, "names 'iten 1'"),
                ({"a": "item 0", "b": "item 1"}, "to a list of columns"),
                ({"a": ["item 0"]}, "has 1 factors"),
                ({"a": ["item 0"], "b": ["item 0", "item 1"]}, "does not identify 'b'"),
                (np.zeros((3, 2)), r"shape \(3, 2\)"),
                (np.full((10, 2), "x"), "must hold numbers"),
            ]
        ),
    ],
)
def test_mistakes_in_the_arguments_are_named(items, arguments, message):
    with pytest.raises(mixfa.DataError, match=message):
        MixedFactorAnalysis(**arguments).fit(items[0])


@pytest.mark.parametrize("plan", [None, Plan("lattice", 1e-8), Plan("sampling", n_draws=8192)])
def test_score_deviations_are_those_of_the_posterior_on_a_grid(plan, monkeypatch):
    if plan:
        monkeypatch.setattr("mixfa.models.conjugate.gaps.choose_plan", lambda *_: plan)
        monkeypatch.setattr("mixfa.models.conjugate.states.is_short", lambda _: False)
    module = random_model(MIXED, 2)
    values, oracle = rows_with_gaps(module, 8, share=0.5), Oracle(module)
    axes = torch.tensor([[1.0, 0.3], [-0.5, 2.0]], dtype=torch.float64)
    expected = [
        np.sqrt(
            np.cov((oracle.z @ axes.numpy()).T, aweights=oracle.posterior(row), ddof=0).diagonal()
        )
        for row in values
    ]
    with torch.inference_mode():
        found = module.score_deviations(values.clone(), axes)
    np.testing.assert_allclose(found, expected, rtol=0.03 if plan and plan.n_draws else 1e-6)


@pytest.mark.long
def test_intervals_cover_the_true_standardised_loadings():
    covered = []
    for seed in range(15):
        table, truth = graded_responses(PATTERN[:8], PHI, 500, levels=3, seed=seed)
        model = MixedFactorAnalysis(2, rotation="oblimin", n_init=2, random_state=0).fit(table)
        model.bootstrap(table, 100)
        truth = matched(pd.DataFrame(truth), model.standardised_loadings_.to_numpy()).ravel()
        intervals = model.standardised_intervals_
        covered += list((intervals["lower"] <= truth) & (truth <= intervals["upper"]))
    assert 0.90 <= np.mean(covered) <= 0.99


def test_omega_is_the_variance_of_the_sum_that_the_true_factors_explain():
    pattern = np.c_[np.full(12, 0.6), np.kron(np.eye(3), [[0.6], [0.3], [0.5], [0.4]])]
    pattern[:, 1:] *= [1.0, 0.9, 0.8]
    table = graded_responses(pattern, np.eye(4), 100_000, levels=0)[0]
    model = MixedFactorAnalysis(4, rotation="bifactor", n_init=2, random_state=0).fit(table)
    found, variance = model.reliability(table, cut=0.15), table.sum(axis=1).var()
    assert found["n_items"].tolist() == [12, 4, 4, 4]
    parts = pattern.sum(0) ** 2 / variance
    assert found["omega"].iloc[0] == pytest.approx(parts.sum(), abs=0.01)
    assert found["omega_hierarchical"].iloc[0] == pytest.approx(parts[0], abs=0.01)


@pytest.mark.parametrize("prior", ["mixture", "normal"])
def test_omega_of_steep_items_is_the_correlation_of_parallel_forms(prior):
    """Their true scores are far from linear in the factor, and a linear ω is under α."""
    rng = np.random.default_rng(0)
    factor, slopes = rng.normal(size=(50_000, 1)), np.array([[3.0], [2.5], [-2.5], [2.0]])
    forms = [graded_items(rng, factor, slopes, -np.sign(slopes) * 2.5) for _ in range(2)]
    sums = [(form / form.std()) @ np.sign(slopes[:, 0]) for form in forms]
    found = MixedFactorAnalysis(1, prior=prior, random_state=0).fit(forms[0]).reliability(forms[0])
    assert found["omega"].item() == pytest.approx(np.corrcoef(sums)[0, 1], abs=0.01)


def test_the_mixture_priors_error_variances_are_those_of_a_grid():
    table = mixed_table()[["height", "smoker", "size"]]
    module = MixedFactorAnalysis(1, types={"size": MIXED_TYPES["size"]}).fit(table).module_
    weights, grid = module.weights(), torch.linspace(-15, 15, 601).double()[:, None]
    columns = (weights.logits + grid @ weights.vectors.T).detach().split(module.layout.levels, 1)
    prior = (sum(logits.logsumexp(1) for logits in columns) - grid[:, 0] ** 2 / 2).softmax(0)
    expected = [weights.log_noise_variance.exp().item()]
    for masses in (logits.softmax(1) for logits in columns):
        positions = torch.arange(masses.shape[1]).double()
        expected.append(float(prior @ (masses @ positions**2 - (masses @ positions) ** 2)))
    np.testing.assert_allclose(error_variances(module), expected, rtol=0.005)


def test_items_in_different_units_get_no_raw_alpha():
    sizes = mixfa.load_penguins()[["bill_length_mm", "flipper_length_mm", "body_mass_g"]]
    found = MixedFactorAnalysis(1, random_state=0).fit(sizes).reliability(sizes).iloc[0]
    assert np.isnan(found["alpha"])
    assert found["standardised_alpha"] > 0.8


def test_the_biplot_takes_any_pair_of_factors_and_a_colour():
    table = mixed_table().assign(note=["$x$", "y", None] * 100)
    types = MIXED_TYPES | {"note": "ignore"}
    model = MixedFactorAnalysis(3, types=types, n_init=1, random_state=0).fit(table)
    ax = model.biplot(table, (3, "factor_1"), colour="note")
    assert (ax.get_xlabel()[:8], ax.get_ylabel()[:8]) == ("factor_3", "factor_1")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$x$", "y", "missing"]
    expected = model.transform(table)[table["note"] == "y"][["factor_3", "factor_1"]]
    np.testing.assert_allclose(
        ax.collections[1].get_offsets(), np.unique(expected.round(6), axis=0), atol=1e-9
    )
    by_number = model.biplot(table, colour=table["height"][::-1], ax=Figure().add_subplot())
    drawn = by_number.collections[1]
    assert np.corrcoef(drawn.get_array(), drawn.get_offsets()[:, 0])[0, 1] > 0.3
    for arguments, message in [
        ({"factors": (0, 1)}, "numbers from 1"),
        ({"colour": "notes"}, "Did you mean 'note'"),
        ({"colour": [1, 2]}, "a value for each row"),
    ]:
        with pytest.raises(mixfa.DataError, match=message):
            model.biplot(table, **arguments)
