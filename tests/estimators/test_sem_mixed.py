"""SEM with columns that are not real, against brute force, closed forms and other programs."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import softmax

import mixfa
from structural_models import (
    ARGUMENTS,
    SYNTAX,
    TRUTH,
    by_name,
    log_joint_on_grid,
    log_likelihoods,
    mixed_table,
)


@cache
def fitted():
    table = mixed_table(500, seed=0)
    return mixfa.SEM(SYNTAX, **ARGUMENTS, random_state=0).fit(table), table


def test_the_likelihood_is_that_of_brute_force_quadrature():
    model, table = fitted()
    rows = table.head(60).copy()
    rows.loc[:4, "y1"] = np.nan
    assert rows.isna().any().drop("x").all()
    expected = log_likelihoods(rows, by_name(model))
    np.testing.assert_allclose(model.score_samples(rows), expected, atol=1e-6)


@pytest.mark.long
def test_the_estimate_is_the_maximum_of_the_brute_force_likelihood():
    table = mixed_table(150, seed=1)
    model = mixfa.SEM(SYNTAX, **ARGUMENTS).fit(table)
    estimate, errors = by_name(model), by_name(model, "standard_error")
    assert model.log_likelihood_ == pytest.approx(log_likelihoods(table, estimate).mean(), abs=1e-6)
    free = [name for name in TRUTH if ":=" not in name]
    for seed in range(3):
        step = 0.01 * errors[free] * np.random.default_rng(seed).normal(size=len(free))
        above, below = (log_likelihoods(table, estimate[free] + x).sum() for x in (step, -step))
        assert abs(above - below) / 0.02 < 0.01  # the slope along a line of standard errors


def test_scores_and_imputations_are_the_brute_force_posteriors():
    model, table = fitted()
    rows, p = table[table["y3"].isna() & table["y2"].notna()].head(6), by_name(model)
    scores, deviations, filled = (
        model.transform(rows),
        model.transform_std(rows),
        model.impute(rows),
    )
    draws = np.array([draw["y3"] for draw in model.impute_draws(rows, 400)])
    for number, (index, row) in enumerate(rows.iterrows()):
        log_joint, f, g = log_joint_on_grid(row, p)
        masses = softmax(log_joint)
        np.testing.assert_allclose(scores.loc[index], [masses @ f, masses @ g], atol=1e-5)
        assert deviations.loc[index, "g"] ** 2 == pytest.approx(
            np.cov(g, aweights=masses, ddof=0), abs=1e-5
        )
        slope = p["y2 ~~ y3"] / p["y2 ~~ y2"]
        means = p["y3 ~1 "] + g + slope * (row["y2"] - p["y2 ~1 "] - p["f =~ y2"] * f)
        assert filled.loc[index, "y3"] == pytest.approx(masses @ means, abs=1e-5)
        variance = np.cov(means, aweights=masses, ddof=0) + p["y3 ~~ y3"] - slope * p["y2 ~~ y3"]
        standard = (draws[:, number] - masses @ means) / np.sqrt(variance)
        assert stats.kstest(standard, "norm").pvalue > 1e-3


def test_samples_are_fitted_by_the_parameters_that_drew_them():
    model, _ = fitted()
    again = mixfa.SEM(SYNTAX, **ARGUMENTS, relations=False).fit(model.sample(3000))
    z = (by_name(again) - by_name(model)) / by_name(again, "standard_error")
    assert z[list(TRUTH)].abs().max() < 3.5


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:These look like codes")  # the counts may skip from 6 to 8
def test_intervals_cover_at_their_level():
    covered = []
    for seed in range(400):
        model = mixfa.SEM(SYNTAX, **ARGUMENTS, relations=False).fit(mixed_table(400, seed))
        lower, upper = (by_name(model, end)[list(TRUTH)] for end in ("lower", "upper"))
        covered.append((lower <= pd.Series(TRUTH)) & (pd.Series(TRUTH) <= upper))
    shares = pd.DataFrame(covered).mean()
    assert 0.94 < shares.mean() < 0.96
    # A variance's symmetric interval covers about 93%, and each share has an error of 1.3%.
    assert shares.min() > 0.9


def regression_table(n_rows=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(50, 10, n_rows), "sex": rng.choice(["f", "m"], n_rows)})
    predictor = 0.05 * (table["age"] - 50) + 0.6 * (table["sex"] == "m")
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n_rows)
    return table.assign(
        ill=predictor + noise[:, 0] > 0.2,
        idle=noise[:, 1] - predictor > 0,
        pain=predictor + 2 * noise[:, 1],
        visits=rng.poisson(np.exp(predictor)),
        party=np.array(list("abc"))[
            (np.outer(predictor, [0, 1, -1]) + rng.gumbel(size=(n_rows, 3))).argmax(1)
        ],
        school=np.arange(n_rows) // 15,
    )


def design(table):
    return sm.add_constant(np.stack([table["age"], table["sex"] == "m"], 1))


@pytest.mark.parametrize(
    ("outcome", "arguments", "peer"),
    [
        ("ill", {}, sm.Probit),
        ("ill", {"item_model": "graded"}, sm.Logit),
        ("visits", {"heads": {"visits": mixfa.heads.PoissonHead}}, sm.Poisson),
        ("party", {}, sm.MNLogit),
    ],
)
def test_a_regression_alone_is_the_generalised_linear_model(outcome, arguments, peer):
    table = regression_table()
    model = mixfa.SEM(f"{outcome} ~ age + sex", **arguments).fit(table)
    cells = table[outcome].astype("category").cat.codes if outcome != "visits" else table[outcome]
    expected = peer(cells.to_numpy(), design(table)).fit(disp=0)
    slopes = model.parameters_.query("op == '~'").sort_values(["rhs", "lhs"])
    assert model.log_likelihood_ * len(table) == pytest.approx(expected.llf, abs=1e-3)
    np.testing.assert_allclose(slopes["estimate"], expected.params[1:].ravel(), rtol=1e-3)
    np.testing.assert_allclose(slopes["standard_error"], expected.bse[1:].ravel(), rtol=2e-3)
    assert model.transform(table).shape == (len(table), 0)


def test_clustered_errors_of_a_probit_are_those_of_statsmodels():
    table = regression_table()
    model = mixfa.SEM("ill ~ age + sex", cluster="school").fit(table)
    options = {"groups": table["school"], "use_correction": False}
    peer = sm.Probit(table["ill"].astype(int).to_numpy(), design(table))
    expected = peer.fit(disp=0, cov_type="cluster", cov_kwds=options).bse[1:] * np.sqrt(40 / 39)
    np.testing.assert_allclose(
        model.parameters_.query("op == '~'")["standard_error"], expected, rtol=2e-3
    )


def _probit_argument(model, table, name):
    """The standardised residual's threshold, as the fit's slopes and added variance imply it."""
    p, s = by_name(model), by_name(model, "standardised")
    predictor = p[f"{name} ~ age"] * table["age"] + p[f"{name} ~ sex"] * (table["sex"] == "m")
    deviation = p[f"{name} ~ age"] * table["age"].std(ddof=0) / s[f"{name} ~ age"]
    return (predictor - p[f"{name} | t1"]) / np.sqrt(deviation**2 - predictor.var(ddof=0))


def test_two_binary_outcomes_with_a_residual_covariance_are_the_bivariate_probit():
    table = regression_table()
    model = mixfa.SEM("ill + idle ~ age + sex").fit(table)
    rho, rows = by_name(model, "standardised")["ill ~~ idle"], table.head(25)
    signs = 2 * rows[["ill", "idle"]].to_numpy() - 1
    limits = signs * np.stack([_probit_argument(model, table, x)[:25] for x in ("ill", "idle")], 1)
    expected = [
        stats.multivariate_normal.cdf(limit, cov=[[1, r], [r, 1]])
        for limit, r in zip(limits, rho * signs.prod(1), strict=True)
    ]
    np.testing.assert_allclose(np.exp(model.score_samples(rows)), expected, atol=5e-5)
    assert rho == pytest.approx(0.5, abs=0.15)
    assert model.module_.rank == 1


def test_a_binary_and_a_real_outcome_with_a_residual_covariance_have_the_closed_form():
    table = regression_table()
    model = mixfa.SEM("ill + pain ~ age + sex").fit(table)
    p, rho = by_name(model), by_name(model, "standardised")["ill ~~ pain"]
    mean = p["pain ~1 "] + p["pain ~ age"] * table["age"] + p["pain ~ sex"] * (table["sex"] == "m")
    residual = (table["pain"] - mean) / np.sqrt(p["pain ~~ pain"])
    argument = (_probit_argument(model, table, "ill") + rho * residual) / np.sqrt(1 - rho**2)
    expected = stats.norm.logpdf(residual) - 0.5 * np.log(p["pain ~~ pain"])
    expected += stats.norm.logcdf(np.where(table["ill"], argument, -argument))
    np.testing.assert_allclose(model.score_samples(table), expected, atol=1e-5)


def test_a_mediator_with_gaps_is_integrated_out_of_a_binary_outcome():
    table = regression_table()
    table.loc[::4, "pain"] = np.nan
    model = mixfa.SEM("pain ~ age\nill ~ pain").fit(table)
    p, rows = by_name(model), table[::4]
    mean = p["ill ~ pain"] * (p["pain ~1 "] + p["pain ~ age"] * rows["age"]) - p["ill | t1"]
    chance = stats.norm.cdf(mean / np.sqrt(1 + p["ill ~ pain"] ** 2 * p["pain ~~ pain"]))
    expected = np.where(rows["ill"], chance, 1 - chance)
    np.testing.assert_allclose(np.exp(model.score_samples(rows)), expected, atol=1e-6)


@pytest.mark.parametrize("item_model", ["probit", "graded", "partial_credit"])
@pytest.mark.parametrize("groups", [None, "half"])
def test_a_confirmatory_model_is_that_of_factor_analysis(item_model, groups):
    table = mixed_table(500, seed=2).assign(half=lambda x: x["x"] > 0.7)
    table["k"], table["y3"] = table["k"] + 1, table["y3"] > -1
    types = {"y1": "real", "y2": "real", "u1": "ordinal", "u2": "ordinal", "k": "count"}
    shared = {"types": types, "item_model": item_model, "groups": groups}
    shared |= {"invariance": "scalar"} if groups else {}
    model = mixfa.SEM("f =~ y1 + y2 + u1\ng =~ u2 + y3 + k", **shared).fit(table)
    pattern = {"f": ["y1", "y2", "u1"], "g": ["u2", "y3", "k"]}
    peer = mixfa.MixedFactorAnalysis(prior="normal", pattern=pattern, **shared).fit(table)
    assert model.bic_ == pytest.approx(peer.bic_, abs=0.01)
    loadings = model.parameters_.query("op == '=~'").head(6).set_index("rhs")["standardised"]
    np.testing.assert_allclose(
        loadings, peer.standardised_loadings_.sum(axis=1)[loadings.index], atol=1e-3
    )


def test_ordinal_growth_recovers_its_means_and_variances():
    rng = np.random.default_rng(0)
    curves = rng.multivariate_normal([0, 0.4], [[1.0, 0.1], [0.1, 0.2]], 1500) @ [[1] * 4, range(4)]
    table = pd.DataFrame(
        np.searchsorted([-0.5, 0.5, 1.5], curves + rng.normal(size=curves.shape))
    ).add_prefix("u")
    syntax = "i =~ 1*u0 + 1*u1 + 1*u2 + 1*u3\ns =~ 0*u0 + 1*u1 + 2*u2 + 3*u3\n"
    syntax += "u0 + u1 + u2 + u3 | a*t1 + b*t2 + c*t3\ni ~ 0*1"
    model = mixfa.SEM(syntax, growth=True, types={"u*": "ordinal"}).fit(table)
    truth = pd.Series({"s ~1 ": 0.4, "i ~~ i": 1.0, "s ~~ s": 0.2, "i ~~ s": 0.1, "u2 | t3": 1.5})
    z = (by_name(model)[truth.index] - truth) / by_name(model, "standard_error")[truth.index]
    assert z.abs().max() < 3
    with pytest.raises(mixfa.DataError, match=r"not identified: .*'u0 \| t1'.*'i ~ 1'"):
        mixfa.SEM(syntax.removesuffix("i ~ 0*1"), growth=True, types={"u*": "ordinal"}).fit(table)


def test_an_equality_holds_beside_heads_and_costs_what_its_fixed_value_does():
    table = mixed_table(400, seed=3)
    syntax = "f =~ y1 + a*y2 + b*u1 + u2\n"
    types = ARGUMENTS["types"]
    model = mixfa.SEM(syntax + "a + 2*b == 2", types=types).fit(table)
    p, errors = by_name(model), by_name(model, "standard_error")
    assert p["f =~ y2"] + 2 * p["f =~ u1"] == pytest.approx(2, abs=1e-9)
    assert errors["f =~ y2"] == pytest.approx(2 * errors["f =~ u1"], rel=1e-6)
    for shift in (-0.01, 0.0, 0.01):
        a, b = p["f =~ y2"] + 2 * shift, p["f =~ u1"] - shift
        fixed = mixfa.SEM(f"f =~ y1 + {a}*y2 + {b}*u1 + u2", types=types).fit(table)
        drop = len(table) * (model.log_likelihood_ - fixed.log_likelihood_)
        assert drop == pytest.approx(0.5 * (shift / errors["f =~ u1"]) ** 2, rel=0.05, abs=1e-5)


def test_a_variance_at_its_boundary_converges_with_a_warning():
    rng = np.random.default_rng(1)
    factor = rng.normal(size=(400, 1))
    shared = rng.normal(size=(400, 3)) * 0.6  # each pair across the two sets shares some noise
    items = factor + np.hstack([shared, shared]) + 0.8 * rng.normal(size=(400, 6)) > 0
    with pytest.warns(mixfa.HeywoodWarning, match="'g' has next to no variance"):
        model = mixfa.SEM("f =~ u0 + u1 + u2\ng =~ u3 + u4 + u5").fit(
            pd.DataFrame(items).add_prefix("u")
        )
    assert model.converged_
    assert by_name(model, "standardised")["f ~~ g"] > 0.99


def test_an_indicator_of_many_levels_starts_near_its_estimate():
    rng, n_rows, n_levels = np.random.default_rng(0), 1500, 25
    factor, slopes = rng.normal(size=(n_rows, 1)), 0.7 * rng.normal(size=n_levels)
    table = pd.DataFrame(factor + rng.normal(size=(n_rows, 3))).add_prefix("y")
    utilities = factor * slopes + rng.gumbel(size=(n_rows, n_levels))
    table["c"] = pd.Categorical(utilities.argmax(1))
    model = mixfa.SEM("f =~ y0 + y1 + y2 + c").fit(table.mask(rng.random(table.shape) < 0.05))
    assert model.n_iter_ < 50
    found, errors = by_name(model), by_name(model, "standard_error")
    truth = {f"f =~ c={k}": slopes[k] - slopes[0] for k in range(1, n_levels)} | {"f ~~ f": 1.0}
    assert ((found - pd.Series(truth)) / errors)[list(truth)].abs().max(skipna=False) < 4


def test_a_covariate_far_from_zero_does_not_spoil_the_start_of_a_categorical_indicator():
    rng, n_rows = np.random.default_rng(0), 800
    age = rng.normal(size=n_rows)
    factor = (0.6 * age + 0.8 * rng.normal(size=n_rows))[:, None]
    table = pd.DataFrame(factor + rng.normal(size=(n_rows, 3))).add_prefix("y")
    table["c"] = pd.Categorical((factor * [0, 0.8, 1.5] + rng.gumbel(size=(n_rows, 3))).argmax(1))
    model = mixfa.SEM("f =~ y0 + y1 + y2 + c\n f ~ age", compute_errors=False)
    centred, shifted = (copy.copy(model).fit(table.assign(age=age + x)) for x in (0, 10))
    assert shifted.log_likelihood_ == pytest.approx(centred.log_likelihood_, abs=1e-6)
    assert shifted.n_iter_ <= centred.n_iter_ + 5


def test_the_start_does_not_follow_the_noise_that_a_few_levels_share():
    """The slopes against the first level cancel, so that noise would lead the proxy."""
    for seed in range(4):
        rng, n_rows = np.random.default_rng(seed), 800
        factor = rng.normal(size=(n_rows, 1))
        table = pd.DataFrame(factor + rng.normal(size=(n_rows, 2))).add_prefix("y")
        utilities = factor * [0, -0.9, 0, 0.9] + rng.gumbel(size=(n_rows, 4))
        table["c"] = pd.Categorical(utilities.argmax(1))
        model = mixfa.SEM("f =~ y0 + y1 + c").fit(table)
        assert model.n_iter_ < 30
        assert by_name(model)["f =~ y1"] == pytest.approx(1, abs=0.3)
