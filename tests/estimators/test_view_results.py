"""What MMFA reports about views, in Python and in a run."""

import copy

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from scipy import stats

import mixfa
from studies import multimodal

N_ROWS, N_LACKING = 80, 30


@pytest.fixture(scope="module")
def study():
    """One factor is in both views, and the other in the proteins, which the first rows lack."""
    rng = np.random.default_rng(0)
    ids, (shared, private) = [f"s{n}" for n in range(N_ROWS)], rng.normal(size=(2, N_ROWS, 1))
    rna, protein = rng.normal(size=(N_ROWS, 310)), rng.normal(size=(N_ROWS, 20))
    rna[:, :150] += shared
    rna[:, 7:8] -= 6 * shared
    protein[:, :8] += 2 * shared
    protein[:, 8:] += 2 * private
    rna = pd.DataFrame(rna, ids).add_prefix("g").rename(columns={"g7": "<b>$x^$"})
    protein = pd.DataFrame(protein, ids).add_prefix("p")
    protein.insert(0, "kind", pd.cut(shared[:, 0] + rng.normal(0, 0.5, N_ROWS), 3, labels=False))
    covariates = pd.DataFrame({"age": (private + rng.normal(0, 0.3, (N_ROWS, 1)))[:, 0]}, ids)
    views = {"protein": protein[N_LACKING:], "rna": rna}
    model = mixfa.MMFA(3, types={"kind": "categorical"}, random_state=0).fit(views)
    return model, views, covariates.assign(site=["north", "south"] * (N_ROWS // 2))


def test_the_top_columns_are_each_views_largest_loadings(study):
    model, views, _ = study
    top = model.top_columns(4)
    lists = top.groupby(["factor", "view"])["column"].agg(list)
    assert set(lists.index) == {
        ("factor_1", "rna"),
        ("factor_1", "protein"),
        ("factor_2", "protein"),
    }
    for (factor, view), names in lists.items():
        sizes = model.loadings_[factor].abs()
        in_view = sizes.index.str.partition("=").get_level_values(0).isin(views[view].columns)
        assert names == list(sizes[in_view].nlargest(4).index)
    assert lists["factor_1", "rna"][0] == "<b>$x^$"
    assert list(top["loading"]) == [
        model.loadings_.at[x.column, x.factor] for x in top.itertuples()
    ]
    everything = model.top_columns(310)
    assert set(everything["column"]) > set(views["rna"].columns[:150])
    assert (
        everything["inclusion_probability"].min() > 0.5 > model.inclusion_probabilities_.min().max()
    )


def test_a_factor_is_tested_in_the_rows_that_have_its_view(study):
    model, views, covariates = copy.deepcopy(study)
    found = model.associations(views, covariates[::-1]).set_index(["covariate", "factor"])
    assert list(found["n"]) == [N_ROWS, N_ROWS - N_LACKING] * 2
    rows = views["protein"].index
    test = stats.pearsonr(model.transform(views).loc[rows, "factor_2"], covariates.loc[rows, "age"])
    assert list(found.loc[("age", "factor_2"), ["correlation", "p_value"]]) == pytest.approx(test)
    assert list(found.index[found["adjusted_p_value"] < 0.05]) == [("age", "factor_2")]
    assert list(model.associations({"rna": views["rna"]}, covariates)["n"]) == [N_ROWS, 0] * 2
    for names in (["age", "site"], "clinic"):
        named = model.associations(views | {"clinic": covariates}, names)
        assert_frame_equal(named, found.reset_index())


def test_the_report_and_summary_leave_out_many_loadings_and_keep_the_tests(study, tmp_path):
    model, views, covariates = copy.deepcopy(study)
    model.associations(views, covariates)
    model.save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    assert loaded.summary() == model.summary()
    assert "Strongest associations" in model.summary()
    assert "g309" not in model.summary()
    loaded.report(tmp_path / "report.html", images={})
    page = (tmp_path / "report.html").read_text()
    assert ">Associations</h2>" in page
    assert ">Loadings</h2>" not in page
    assert "<b>" not in page

    texts = {}
    for name, plot in loaded.plots(views).items():
        ax = plot(Figure().add_subplot())
        texts[name] = {text.get_text() for text in [*ax.texts, *ax.get_yticklabels()]}
        assert not any(text.get_parse_math() for text in ax.texts)
    totals = model.explained_variance_.sum(axis=1)
    assert texts["explained_variance"] == {f"{view} ({x:.0%})" for view, x in totals.items()}
    assert texts["associations"] == {"age", "site"}
    assert texts["observed_views"] == {"protein (50)", "rna (80)"}
    assert "<b>$x^$" in texts["top_columns"]
    assert "loadings" not in texts


def test_the_rows_results_say_which_views_they_have(study, monkeypatch):
    model, views, _ = study
    rna = views["rna"].copy()
    rna.iloc[0, :31] = np.nan
    found = model.results(views | {"rna": rna}).row_tables
    assert list(found) == ["imputed", "scores", "score_deviations", "observed_views"]
    assert found["observed_views"].loc[["s0", "s79"]].to_numpy().tolist() == [[0, 0.9], [1, 1]]
    monkeypatch.setattr("mixfa.estimators.mmfa.estimator._MAX_IMPUTED_COLUMNS", 300)
    assert "imputed" not in model.results(views).row_tables


def test_views_of_noise_have_results_without_findings():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 41))).add_prefix("x")
    views = {"first": noise.iloc[:, :20], "second": noise.iloc[:, 20:40]}
    model = mixfa.MMFA(2, random_state=0).fit(views)
    assert model.top_columns().empty
    assert model.associations(views, noise["x40"])["p_value"].isna().all()
    assert "No factor was found" in model.summary()
    for plot in model.plots(views).values():
        plot(Figure().add_subplot())


def test_a_mudatas_covariates_are_in_its_obs():
    data = multimodal()
    found = mixfa.MMFA(1, random_state=0).fit(data).associations(data, ["age", "rna:batch"])
    assert list(found["n"]) == [60, 50]
