"""The test of fit and the modification indices of structural models with columns of any type."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import mixfa
from mixfa.estimators.structural import results
from mixfa.estimators.structural.mixed import MixedInference
from mixfa.models.factor.paths import Paths
from mixfa.models.structural.row_scores import RowScores
from reference import ordinal_fit, stored
from reference.ordinal_fit import COVARIATES, GROWTH, JOBS, TWO_FACTORS, growth, two_factors
from structural_models import ARGUMENTS, SYNTAX, by_name, mixed_table

tables = cache(ordinal_fit.tables)
GROUPS = {"groups": "half", "invariance": "scalar"}


def fit(syntax, table, sample_weight=None, **arguments):
    types = {name: "ordinal" for name in table if re.fullmatch(r"[uvabAC]\d", name)}
    arguments = {"types": types, "compute_errors": False} | arguments
    return mixfa.SEM(syntax, **arguments).fit(table, sample_weight=sample_weight)


@cache
def job(name):
    table, syntax, groups = JOBS[name]
    shared = {"groups": groups, "invariance": "scalar"} if groups else {}
    return fit(syntax, tables()[table], **shared), tables()[table]


def every_type(n_rows, seed):
    """One factor and a skewed covariate, with an indicator of each kind and gaps at random."""
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=n_rows)
    f, noise = 0.5 * x + rng.normal(size=n_rows), rng.normal(size=(4, n_rows))
    utilities = np.outer(f, [0, 0.8, -0.6]) + rng.gumbel(size=(n_rows, 3))
    columns = {
        "y": f + 0.7 * noise[0],
        "u1": np.searchsorted([-0.5, 0.5, 1.5], f + noise[1]),
        "u2": (0.8 * f + noise[2] > 0.3) * 1,
        "size": np.exp(0.4 * f + 0.4 * noise[3]),
        "k": rng.poisson(np.exp(0.3 + 0.4 * f)),
        "c": np.array(list("abc"))[utilities.argmax(1)],
    }
    return pd.DataFrame(columns).mask(rng.random((n_rows, 6)) < 0.1).assign(x=x)


EVERY_SYNTAX = "f =~ y + u1 + u2 + size + k + c\nf ~ x"
EVERY_ARGUMENTS = {
    "types": {"u1": "ordinal", "u2": "binary", "size": "positive"},
    "heads": {"k": mixfa.heads.PoissonHead},
}


@cache
def of_every_type():
    table = every_type(600, seed=0)
    return fit(EVERY_SYNTAX, table, **EVERY_ARGUMENTS, random_state=0), table


class TestFit:
    @pytest.mark.parametrize("name", [name for name in JOBS if name != "waves"])
    def test_it_has_the_degrees_of_freedom_of_wlsmv_and_nearly_its_indices(self, name):
        (model, table), expected = job(name), stored("ordinal_fit")[name]
        found = model.fit_indices(table)
        assert found["df"] == expected["df"]
        assert found["rmsea"] == pytest.approx(expected["rmsea.scaled"], abs=0.01)
        assert found["srmr"] == pytest.approx(expected["srmr"], abs=0.01)
        if expected["cfi.robust"]:  # the one that estimates the CFI of maximum likelihood
            assert found["cfi"] == pytest.approx(expected["cfi.robust"], abs=0.01)

    @pytest.mark.parametrize(
        ("syntax", "fault", "arguments", "culprit"),
        [
            (TWO_FACTORS, {"cross": 0.6}, {}, "f =~ u4"),
            (TWO_FACTORS, {"covariance": 0.4}, {}, "u1 ~~ u5"),
            (COVARIATES, {"direct": 0.6}, {}, "v2 ~ d"),
            (TWO_FACTORS, {"shift": 0.7}, GROUPS, "u2 | t3"),
        ],
    )
    def test_each_fault_is_rejected_and_then_located(self, syntax, fault, arguments, culprit):
        table = two_factors(2000, seed=1, **fault)
        model = fit(syntax, table, **arguments)
        assert model.fit_indices(table)["p_value"] < 0.001
        found = model.modification_indices(table, ties=True)
        largest = found[found["mi"] > 0.999 * found["mi"].max()]  # equivalent models tie
        assert culprit in set(largest["lhs"] + " " + largest["op"] + " " + largest["rhs"])

    def test_frequencies_are_repeated_rows_in_any_order(self):
        table = two_factors(300, seed=2).round(1)
        counts = 1 + np.arange(300) % 3
        repeated = table.loc[table.index.repeat(counts)].sample(frac=1, random_state=0)
        weighted, plain = fit(COVARIATES, table, counts), fit(COVARIATES, repeated)
        found, expected = weighted.fit_indices(table), plain.fit_indices(repeated)
        pd.testing.assert_series_equal(found, expected, rtol=1e-3, atol=1e-4)

    def test_copies_within_a_cluster_add_no_evidence(self):
        table = two_factors(400, seed=3, cross=0.5)
        thrice = pd.concat([table] * 3, ignore_index=True)
        once, clustered = (
            fit(TWO_FACTORS, table, robust=True),
            fit(TWO_FACTORS, thrice, cluster="cluster"),
        )
        expected = once.fit_indices(table)["chi2"]
        assert clustered.fit_indices(thrice)["chi2"] == pytest.approx(expected, rel=5e-3)
        found, expected = clustered.modification_indices(thrice), once.modification_indices(table)
        np.testing.assert_allclose(found[["mi", "epc"]][:3], expected[["mi", "epc"]][:3], rtol=0.1)

    def test_a_regression_alone_has_nothing_to_test(self):
        table = two_factors(300, seed=0)
        found = fit("v1 ~ x + d", table).fit_indices(table)
        assert found[["chi2", "df", "rmsea", "cfi"]].tolist() == [0, 0, 0, 1]

    def test_columns_that_share_no_row_cost_a_degree_of_freedom(self):
        table = two_factors(800, seed=0)
        table = table.assign(
            u1=table["u1"].where(table["half"] == 0), u4=table["u4"].where(table["half"] == 1)
        )
        model = fit(TWO_FACTORS, table)
        assert model.fit_indices(table)["df"] == 7
        assert model.residual_correlation(table).isna().sum().sum() == 2
        assert model.modification_indices(table).query("lhs == 'u1' and rhs == 'u4'").empty

    def test_a_slow_test_waits_for_fit_indices(self, monkeypatch):
        model, table = job("wrong")
        monkeypatch.setattr(results, "moment_test_seconds", lambda *_: 1e9)
        later = fit(TWO_FACTORS, table)
        assert "fit_indices(table)" in " ".join(later.summary().split())
        pd.testing.assert_series_equal(later.fit_indices(table), model.fit_indices(table))

    @pytest.mark.long
    @pytest.mark.parametrize("design", ["growth", "covariates and gaps", "clusters"])
    def test_the_statistic_is_chi_squared_if_the_model_holds(self, design):
        def p_value(seed):
            if design == "growth":
                return fit(GROWTH, table := growth(300, seed)).fit_indices(table)["p_value"]
            if design == "clusters":
                table = two_factors(600, seed, cluster_size=10)
                return fit(TWO_FACTORS, table, cluster="cluster").fit_indices(table)["p_value"]
            table = two_factors(400, seed)[["v1", "v2", "v3", "x", "d"]]
            table = table.mask(
                np.random.default_rng(seed).random(table.shape) < [0.15] * 3 + [0, 0]
            )
            return fit("f =~ v1 + v2 + v3\nf ~ x + d", table).fit_indices(table)["p_value"]

        assert stats.kstest([p_value(seed) for seed in range(40)], "uniform").pvalue > 0.01


class TestResiduals:
    def test_the_implied_correlations_are_those_of_rows_drawn_at_the_same_covariates(self):
        model, table = of_every_type()
        fitted, sample = model._fitted_to(table, None, "test")
        with torch.no_grad():
            inference = MixedInference(model.module_, sample)
            drawn = inference.simulate(0, 100_000)
            many = sample._replace(
                values=drawn,
                weights=torch.ones(len(drawn)).double(),
                groups=torch.zeros(len(drawn)),
            )
            assert fitted.residual_correlation(many).abs().max().max() < 0.015

    def test_two_probits_have_the_bivariate_normals_correlation(self):
        model, table = job("wrong")
        p = by_name(model)
        loadings = np.array([p["f =~ u3"], p["g =~ u6"]])
        factors = np.array([[p["f ~~ f"], p["f ~~ g"]], [p["f ~~ g"], p["g ~~ g"]]])
        responses = stats.multivariate_normal(
            cov=factors * np.outer(loadings, loadings) + np.eye(2)
        )
        limits = -np.array([p["u3 | t1"], p["u6 | t1"]])
        each = stats.norm.cdf(limits / np.sqrt(responses.cov.diagonal()))
        implied = (responses.cdf(limits) - each.prod()) / np.sqrt((each * (1 - each)).prod())
        expected = table["u3"].corr(table["u6"]) - implied
        assert model.residual_correlation(table).loc["u3", "u6"] == pytest.approx(
            expected, abs=3e-4
        )

    def test_every_type_has_its_lines_and_its_degrees_of_freedom(self):
        model, table = of_every_type()
        names = ["y", "u1", "u2", "size", "k", "c=b", "c=c", "x"]
        assert model.residual_correlation(table).columns.tolist() == names
        # 20 pairs, 7 slopes on x and the Poisson variance, less 6 loadings and 2 parameters of f.
        assert model.fit_indices(table)["df"] == 20 + 7 + 1 - 8


class TestModificationIndices:
    @pytest.mark.parametrize(
        "syntax", [EVERY_SYNTAX, EVERY_SYNTAX + "\nu1 ~~ size\ny ~~ k\nu2 ~ y"]
    )
    def test_row_scores_are_the_derivatives_of_the_rows_likelihoods(self, syntax):
        table = every_type(200, seed=1)
        table.loc[:9, "x"] = np.nan
        model = fit(syntax, table, **EVERY_ARGUMENTS)
        sample, module = model._fitted_to(table, None, "test")[1], model.module_
        module.order, rows = 2, sample.values[:30]
        with torch.no_grad():
            inference = MixedInference(module, sample)
            coordinates, none = inference.coordinates, Paths(*torch.zeros(3, 0).long())
            of_table = torch.cat([x for x, _ in RowScores(module, coordinates, 0, none)(rows)])
            scores = of_table @ inference.directions[0]
            for seed in range(3):
                step = torch.randn(
                    coordinates.size, generator=torch.Generator().manual_seed(seed)
                ).double()
                ends = []
                for sign in (1e-5, -1e-5):
                    coordinates.store(sign * step)
                    ends.append(coordinates.model.log_prob(rows))
                np.testing.assert_allclose(scores @ step, (ends[0] - ends[1]) / 2e-5, atol=0.01)

    @pytest.mark.parametrize(
        ("syntax", "fault", "added", "column"),
        [
            (TWO_FACTORS, {"covariance": 0.2}, "u1 ~~ u5", "standardised"),
            (COVARIATES, {"direct": 0.3}, "v2 ~ d", "estimate"),
        ],
    )
    def test_they_predict_the_refitted_model(self, syntax, fault, added, column):
        table = two_factors(1500, seed=4, **fault)
        model, freed = fit(syntax, table), fit(f"{syntax}\n{added}", table)
        found = (
            model.modification_indices(table).set_index(["lhs", "op", "rhs"]).loc[*added.split()]
        )
        ratio = 2 * len(table) * (freed.log_likelihood_ - model.log_likelihood_)
        assert found["mi"] == pytest.approx(ratio, rel=0.15)
        assert found["epc"] == pytest.approx(by_name(freed, column)[added], rel=0.15)

    def test_a_cross_loadings_change_errs_only_by_the_likelihoods_curvature(self):
        """One step overshoots a positive one and falls short of a negative one."""
        ratios = []
        for cross in (0.2, -0.2):
            table = two_factors(1500, seed=4, cross=cross)
            model, freed = fit(TWO_FACTORS, table), fit(TWO_FACTORS + "\nf =~ u4", table)
            found = model.modification_indices(table).query("lhs == 'f' and rhs == 'u4'").iloc[0]
            ratio = 2 * len(table) * (freed.log_likelihood_ - model.log_likelihood_)
            assert found["mi"] == pytest.approx(ratio, rel=0.15)
            ratios.append(found["epc"] / by_name(freed)["f =~ u4"])
        assert np.prod(ratios) == pytest.approx(1, abs=0.15)

    def test_a_fixed_threshold_and_a_fixed_loading_move_towards_their_estimates(self):
        table = two_factors(1500, seed=5)
        free = fit(TWO_FACTORS, table)
        for name, syntax in {
            "u2 | t2": TWO_FACTORS + "\nu2 | {}*t2",
            "g =~ u6": TWO_FACTORS.replace("u6", "{}*u6"),
        }.items():
            model = fit(syntax.format(round(by_name(free)[name] - 0.1, 4)), table)
            found = (
                model.modification_indices(table).set_index(["lhs", "op", "rhs"]).loc[*name.split()]
            )
            ratio = 2 * len(table) * (free.log_likelihood_ - model.log_likelihood_)
            assert (found["mi"], found["epc"]) == pytest.approx((ratio, 0.1), rel=0.15)

    def test_an_omitted_covariate_of_a_probit_has_the_score_test_of_statsmodels(self):
        table = two_factors(1000, seed=0)
        found = fit("v3 ~ x + 0*d", table).modification_indices(table)
        family = sm.families.Binomial(sm.families.links.Probit())
        peer = sm.GLM(table["v3"], sm.add_constant(table["x"]), family).fit()
        expected = peer.score_test(table[["d"]].to_numpy(), observed=False)[0].item()
        assert found["mi"].item() == pytest.approx(expected, rel=0.05)

    def test_what_would_not_be_identified_or_allowed_is_left_out(self):
        table = mixed_table(300, seed=0)
        found = mixfa.SEM(SYNTAX, **ARGUMENTS).fit(table).modification_indices(table)
        names = set(found["lhs"] + " " + found["op"] + " " + found["rhs"])
        assert {"g =~ u1", "u1 ~~ k", "y1 ~~ u2", "k ~ x", "g ~ x"} <= names
        assert not names & {"f =~ y1", "g =~ y3", "f ~1 ", "g ~1 ", "f ~ u2", "u2 ~ x"}

    def test_a_categorical_column_has_a_line_for_each_level_but_the_first(self):
        model, table = of_every_type()
        found = model.modification_indices(table)
        assert set(found["lhs"][found["lhs"].str.startswith("c")]) == {"c=b", "c=c"}
        assert not found["rhs"].str.startswith("c").any()


class TestPlots:
    def test_rows_add_each_groups_residual_correlations(self):
        model, table = job("invariance")
        fitted, sample = model._fitted_to(table, None, "test")
        plots = fitted.plots(sample)
        assert set(plots) - set(fitted.plots()) == {
            "residual_correlation",
            "residual_correlation_group_2",
        }
        ax = plots["residual_correlation_group_2"](mixfa.report.figures.new_axes())
        np.testing.assert_allclose(
            ax.images[0].get_array(), model.residual_correlation(table).loc[2]
        )
        assert model.path_diagram(group=2).get_title() == "Estimates in group 2 (2 of 2)"
        assert "reliability" in model.results(table).tables

    def test_a_diagram_that_is_too_large_is_left_out(self, monkeypatch):
        monkeypatch.setattr("mixfa.report.path_diagram._MAX_ARROWS", 3)
        assert "path_diagram" not in job("wrong")[0]._results.plots()
