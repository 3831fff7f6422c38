"""Exploratory factor analysis against R's factanal, psych, lavaan and GPArotation."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orthogonal_procrustes

import mixfa
from mixfa import MixedFactorAnalysis
from reference import PATTERN, from_r, tables
from reference.measures import PLAIN, ROBUST, assert_same_measures


def maximum_likelihood(table, rank, **arguments):
    types = dict.fromkeys(table, "real")
    model = MixedFactorAnalysis(rank, types=types, shrinkage=0, n_init=2, random_state=0)
    return model.set_params(**arguments).fit(table)


def assert_same_up_to_order_and_sign(found, expected, atol):
    found, expected = found.to_numpy(), pd.DataFrame(expected).to_numpy()
    matching = orthogonal_procrustes(found, expected)[0].round()
    np.testing.assert_allclose(found @ matching, expected, atol=atol)
    return matching


@pytest.fixture(scope="module")
def tests():
    """Holzinger and Swineford's nine tests of 301 pupils."""
    return tables()["scores"].filter(like="x")


@pytest.fixture(scope="module")
def model(tests):
    return maximum_likelihood(tests, 3, rotation="oblimin")


def test_communalities_factor_correlations_and_explained_variance(model):
    expected = from_r("oblimin")
    np.testing.assert_allclose(model.communalities_, expected["communalities"], atol=1e-3)
    correlations = model.factor_correlation_.to_numpy()[np.triu_indices(3, 1)]
    np.testing.assert_allclose(sorted(correlations), expected["correlations"], atol=1e-3)
    variances = model.contribution_ratio_ * model.communalities_.sum()
    np.testing.assert_allclose(variances[::-1], expected["variances"], atol=1e-3)


@pytest.mark.parametrize("rotation", [None, "varimax", "promax", "oblimin", "geomin", "target"])
def test_rotated_loadings(model, rotation):
    rotated = copy.deepcopy(model).rotate(rotation, PATTERN if rotation == "target" else None)
    largest = rotated.standardised_loadings_.abs().max(axis=1)
    np.testing.assert_allclose(largest, from_r("largest_loadings")[rotation or "none"], atol=1.5e-3)


def test_the_default_penalty_hardly_moves_a_proper_solution(model, tests):
    default = maximum_likelihood(tests, 3, rotation="oblimin", shrinkage="auto")
    assert "shrinkage 0.25" in default.summary()
    np.testing.assert_allclose(
        default.standardised_loadings_, model.standardised_loadings_, atol=0.01
    )


@pytest.mark.parametrize("prior", ["mixture", "normal"])
@pytest.mark.parametrize("shrinkage", ["auto", 0, 5])
def test_fit_indices_and_their_summary_are_those_of_no_penalty(tests, prior, shrinkage):
    model = maximum_likelihood(tests, 3, prior=prior, shrinkage=shrinkage)
    indices, expected = model.fit_indices(tests), from_r("exploratory_robust")
    assert " ".join(indices.index[:9]) == "chi2 df p_value rmsea rmsea_low rmsea_high cfi tli srmr"
    assert_same_measures(indices, expected, PLAIN | ROBUST | {"srmr": "srmr"})
    assert indices["log_likelihood"] == pytest.approx(expected["logl"], abs=1e-3)
    summary = model.summary()
    for text in ("301 rows", "χ²(12) = 22.92, p = 0.028", "CFI 0.988", "KMO 0.752"):
        assert text in summary
    assert f"scaled χ²(12) = {expected['chisq.scaled']:.2f}" in summary


def test_full_information_fit_indices():
    table, expected = tables()["traits"], from_r("exploratory_with_gaps")
    indices = maximum_likelihood(table, 3).fit_indices(table)
    assert indices.attrs["method"] == "full-information likelihood ratio"
    assert_same_measures(indices, expected, PLAIN | ROBUST | {"srmr": "srmr_bentler_nomean"})


def test_kmo_bartlett_and_parallel_analysis(tests):
    found, kmo, bartlett = mixfa.factorability(tests), from_r("kmo"), from_r("bartlett")
    np.testing.assert_allclose(
        [found.kmo, *found.kmo_by_column], [kmo["MSA"], *kmo["MSAi"].values()], atol=1e-6
    )
    expected = pytest.approx(
        [bartlett[name] for name in ("chisq", "df", "p.value")], abs=0, rel=1e-6
    )
    assert [found.chi2, found.df, found.p_value] == expected
    chosen = maximum_likelihood(tests, "auto", criterion="parallel")
    assert chosen.n_components_ == 3
    np.testing.assert_allclose(chosen.scree_["eigenvalue"], np.linalg.eigvalsh(tests.corr())[::-1])


def test_oblimin_on_mtcars_has_no_loading_above_one():
    model, expected = maximum_likelihood(tables()["cars"], 2, rotation="oblimin"), from_r("cars")
    signs = assert_same_up_to_order_and_sign(
        model.standardised_loadings_, expected["loadings"], 1e-3
    )
    correlation = signs.T @ model.factor_correlation_.to_numpy() @ signs
    assert correlation[0, 1] == pytest.approx(expected["correlation"], abs=1e-3)


def test_bifactor_rotation():
    model = maximum_likelihood(tables()["traits"].dropna(), 4, rotation="bifactor")
    matching = assert_same_up_to_order_and_sign(
        model.standardised_loadings_, from_r("bifactor"), 1.5e-3
    )
    assert abs(matching[0, 0]) == 1  # the general factor stays first
    assert (model.factor_correlation_.to_numpy() == np.eye(4)).all()


def test_alpha_and_omega():
    neuroticism = tables()["items"].dropna()
    found = maximum_likelihood(neuroticism, 1).reliability(neuroticism).iloc[0]
    expected = from_r("omega"), from_r("standardised_omega")
    np.testing.assert_allclose(found[["omega", "standardised_omega"]], expected, atol=1e-4)

    agreeableness = tables()["traits"].filter(like="A").dropna()  # ordinal here; A1 is reversed
    found = MixedFactorAnalysis(1, random_state=0).fit(agreeableness).reliability(agreeableness)
    np.testing.assert_allclose(found.iloc[0, :4], [5, 1, *from_r("alpha").values()], atol=1e-6)
    assert found.attrs["reversed"] == ["A1"]
