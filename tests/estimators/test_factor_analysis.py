import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.decomposition import FactorAnalysis

import mixfa
from factor_oracle import MIXED, random_model, rows_with_gaps
from mixfa import MixedFactorAnalysis
from mixfa.estimators.core.holdout import held_out_metrics
from tables import MIXED_TYPES, mixed_table

COLUMNS = [*MIXED, ("real", 0), ("binary", 2)]
TYPES = {index: kind for index, (kind, _) in enumerate(COLUMNS)}


def simulated(rows, gaps=0.0, rank=2, equal_norms=True):
    truth = random_model(COLUMNS, rank, seed=1, equal_norms=equal_norms, strength=0.55)
    truth.canonicalise()
    return truth, pd.DataFrame(rows_with_gaps(truth, rows, gaps).numpy())


@pytest.mark.parametrize(("equal_norms", "gaps"), [(True, 0.0), (False, 0.0), (True, 0.1)])
def test_parameters_are_recovered(equal_norms, gaps):
    truth, table = simulated(30_000 if gaps else 200_000, gaps, equal_norms=equal_norms)
    model = MixedFactorAnalysis(2, types=TYPES, equal_norms=equal_norms, random_state=0).fit(table)
    found, wanted = (module.loadings().detach().numpy() for module in (model.module_, truth))
    error = np.abs(found @ orthogonal_procrustes(found, wanted)[0] - wanted).max()
    assert error < 15 / np.sqrt(len(table))
    # Twice the gain over the truth is chi-squared, with the free parameters as its mean.
    gain = (
        2
        * (
            model.score_samples(table) - truth(torch.tensor(table.to_numpy())).detach().numpy()
        ).sum()
    )
    assert 0 < gain < 2.5 * model.module_.n_free_parameters()


def test_without_discrete_columns_it_is_ordinary_factor_analysis():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(800, 2)) @ rng.normal(size=(2, 7)) + rng.normal(size=(800, 7))
    peer = FactorAnalysis(2, tol=1e-10, max_iter=20_000, svd_method="lapack").fit(table)
    model = MixedFactorAnalysis(2, shrinkage=0, random_state=0).fit(table)
    np.testing.assert_allclose(model.score_samples(table), peer.score_samples(table), atol=1e-3)
    expected = np.abs(peer.components_ / np.sqrt(peer.noise_variance_)).T
    np.testing.assert_allclose(model.loadings_.abs(), expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::mixfa.MisfitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_equal_norms_at_rank_one_find_the_best_of_all_sign_patterns(seed):
    rng = np.random.default_rng(seed)
    table = (
        rng.normal(size=(400, 3)) @ rng.normal(size=(3, 6)) + rng.normal(size=(400, 6)) > 0.3
    ) * 1.0
    states = np.array(list(itertools.product([0, 1], repeat=6)))

    def loss(point, signs):
        def energy(y):
            return y @ point[1:] + 0.5 * (point[0] * y @ signs) ** 2

        return logsumexp(energy(states)) - energy(table).mean()

    best = min(minimize(loss, np.full(7, 0.3), (2 * signs - 1,)).fun for signs in states[:32])
    model = MixedFactorAnalysis(1, equal_norms=True, random_state=seed).fit(table)
    assert model.score(table) == pytest.approx(-best, abs=1e-6)


def test_implied_means_are_the_samples_and_correlations_are_close():
    _, table = simulated(20_000)
    table[3] = table[3] * 10 + 5
    table[0] = table[0].map({0: "no", 1: "yes"})
    model = MixedFactorAnalysis(2, types=TYPES, random_state=0).fit(table)
    dummies = pd.get_dummies(table[2], prefix="2", prefix_sep="=")
    numeric = pd.concat([table[0] == "yes", table[1], dummies, table.iloc[:, 3:]], axis=1)
    assert list(model.loadings_.index) == list(numeric.columns)
    np.testing.assert_allclose(model.implied_mean(), numeric.mean(), atol=1e-4)
    np.testing.assert_allclose(model.observed_correlation(table), numeric.corr(), atol=1e-10)
    np.testing.assert_allclose(model.implied_correlation(), numeric.corr(), atol=0.03)


def test_observed_correlations_are_pairwise_over_gaps():
    table = mixed_table(gaps=0.2)[["height", "insured", "weight"]]
    model = MixedFactorAnalysis(1, random_state=0).fit(table)
    np.testing.assert_allclose(model.observed_correlation(table), table.astype(float).corr())


@pytest.mark.long
def test_bic_finds_the_true_rank():
    _, table = simulated(3000, rank=2)
    model = MixedFactorAnalysis("auto", types=TYPES, random_state=0).fit(table)
    assert model.n_components_ == 2
    assert list(model.rank_selection_.index) == [1, 2, 3, 4]
    free = model.module_.n_free_parameters()
    assert model.bic_ == pytest.approx(free * np.log(3000) - 2 * model.score_samples(table).sum())
    assert model.bic_ == model.rank_selection_["bic"].min()
    assert model.contribution_ratio_.sum() == pytest.approx(1)


@pytest.mark.long
def test_adam_reaches_the_same_optimum():
    _, table = simulated(1500, gaps=0.05)
    arguments = {"types": TYPES, "random_state": 0, "n_init": 4}
    exact = MixedFactorAnalysis(2, **arguments).fit(table)
    adam = MixedFactorAnalysis(2, solver="adam", batch_size=400, **arguments).fit(table)
    assert adam.converged_
    assert adam.log_likelihood_ == pytest.approx(adam.score(table), abs=1e-10)
    assert adam.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=1e-3)


def test_plain_maximum_likelihood_warns_of_a_heywood_case_which_the_penalty_avoids():
    correlation = [[1, 0.8, 0.7], [0.8, 1, 0.35], [0.7, 0.35, 1]]  # 0.8 · 0.7 / 0.35 > 1
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlation, 500)
    table = pd.DataFrame(rows, columns=["culprit", "b", "c"])
    with pytest.warns(mixfa.HeywoodWarning, match="in 'culprit', so.*raise shrinkage"):
        assert MixedFactorAnalysis(1, shrinkage=0, random_state=0).fit(table).converged_
    penalised = MixedFactorAnalysis(1, random_state=0).fit(table)
    assert "nearly all of 'culprit'" in penalised.summary()
    with pytest.warns(mixfa.MisfitWarning):
        constrained = MixedFactorAnalysis(1, equal_norms=True, random_state=0).fit(table)
    assert constrained.loadings_.abs().max(axis=None) < 2


@pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning", "ignore:No row has any of 'a'")
@pytest.mark.parametrize(
    "columns",
    [
        {"a": [0, 1] * 10, "b": [0, 1] * 10},
        {"a": np.linspace(0, 1, 20), "b": np.linspace(0, 2, 20)},
        {"a": [0.5, 1.5, None, None], "b": [None, None, "x", "y"]},
        {"a": list("xyzx") * 5},
        {"a": [0.1, 0.7, 0.3]},
    ],
    ids=["same binary", "same real", "never together", "one categorical", "one real"],
)
def test_degenerate_tables_give_finite_results(columns):
    table = pd.DataFrame(columns)
    model = MixedFactorAnalysis(1, random_state=0).fit(table)
    assert np.isfinite(model.score_samples(table)).all()
    assert np.isfinite(model.loadings_).all(axis=None)
    assert model.impute(table).notna().all(axis=None)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::mixfa.MisfitWarning")
def test_a_likelihood_that_creeps_up_under_separation_counts_as_converged():
    """Every Gentoo lives on Biscoe, so at a high rank the top lies at infinity."""
    model = MixedFactorAnalysis(7, equal_norms=True, n_init=2, random_state=0)
    model.fit(mixfa.load_penguins())
    assert model.converged_
    assert model.n_iter_ < model.max_iter


def test_a_declared_level_that_never_occurs_keeps_its_place():
    table = mixed_table()
    types = MIXED_TYPES | {"size": ["small", "medium", "big", "large"]}
    model = MixedFactorAnalysis(types=types, n_init=2, random_state=0).fit(table)
    assert "big" not in set(model.sample(2000)["size"])
    assert np.isfinite(model.score(table.assign(size="big")))


@pytest.mark.parametrize("freeze", [["loadings"], ["heads"], ["height", "region"]], ids=str)
def test_frozen_weights_keep_every_bit_and_the_rest_move(freeze):
    model = MixedFactorAnalysis(types=MIXED_TYPES, n_init=2, random_state=0).fit(mixed_table())
    before = {name: value.clone() for name, value in model.module_.named_parameters()}
    loadings = model.loadings_
    model.finetune(mixed_table(seed=5), freeze=freeze)
    same = {name: value == before[name] for name, value in model.module_.named_parameters()}
    kept = np.isclose(model.loadings_, loadings, rtol=0, atol=1e-14).all(axis=1)
    assert kept.sum() == same["raw_loadings"].all(1).sum()
    assert kept.sum() == {"loadings": 10, "heads": 0, "height": 4}[freeze[0]]
    expected = {"loadings": [False, False], "heads": [True, True], "height": [True, False]}
    for name in ("heads.real.intercept", "heads.real.log_noise_variance"):
        assert same[name].tolist() == expected[freeze[0]]
    assert same["heads.categorical.intercept"].all() == (freeze != ["loadings"])


def test_mistakes_are_named():
    table = mixed_table()
    for arguments, message in [
        ({"n_components": 0}, "n_components must be"),
        ({"n_components": 11}, "span only 10"),
        ({"solver": "sgd"}, "'lbfgs' or 'adam'"),
    ]:
        with pytest.raises(mixfa.DataError, match=message):
            MixedFactorAnalysis(**arguments).fit(table)
    with pytest.raises(mixfa.DataError, match="max_epoch"):
        MixedFactorAnalysis().fit(table, trainer={"max_epoch": 3})
    model = MixedFactorAnalysis(n_init=1).fit(table)
    with pytest.raises(mixfa.DataError, match="freeze names 'loading'"):
        model.finetune(table, freeze=["loading"])
    with pytest.raises(mixfa.DataError, match="'factor_2' is missing in row 0"):
        model.inverse_transform(np.array([[0, np.nan]]))


def test_held_out_metrics_come_from_rows_that_the_fit_never_saw():
    """On pure noise an overfitted model looks good on its own rows, and bad on any others."""
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 12)))
    model = MixedFactorAnalysis(7, random_state=0).fit(table)
    metrics = held_out_metrics(model, table, 0.4)
    independent = -12 * 0.5 * np.log(2 * np.pi * np.e)
    assert metrics["log_likelihood"] < independent < model.score(table)
    assert metrics["real_rmse"] > 1
