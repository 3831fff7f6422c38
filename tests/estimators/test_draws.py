"""Imputations and synthetic rows that a table could hold: relations, skips and conditioning."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixfa
from mixfa.data.schema.encoding import TableEncoding
from mixfa.estimators.core.fidelity import nearest_distances, rank_correlations
from mixfa.heads import QuantileHead
from tables import related_table, violations

QUICK = {
    mixfa.FactorMixture: {"n_init": 1, "max_size": 4},
    mixfa.MixedFactorAnalysis: {"n_components": 1, "n_init": 1},
    mixfa.MMFA: {"n_components": 1, "tol": 1e-3},
    mixfa.GLFM: {"n_chains": 1, "max_iter": 20, "thin": 5, "max_r_hat": None, "alpha": 0.3},
}
SKIPS = {"cigarettes": {"smoker": "no"}}


def quick(estimator=mixfa.FactorMixture, **arguments):
    return estimator(**QUICK[estimator] | arguments, random_state=0)


def with_gaps(table, share=0.2):
    return table.mask(np.random.default_rng(1).random(table.shape) < share)


def outputs(model, table):
    return [model.impute(table), *model.impute_draws(table, 2), model.sample(1000)]


def bounded_table(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=rows)
    work, share, percent, score = rng.normal(factor, 0.6, (4, rows))
    table = {
        "x": rng.normal(factor, 0.6),
        "hours": np.select([work < -0.5, work < 1], [0, 40], np.round(40 + 8 * work)),
        "share": stats.logistic.cdf(2 * share),
        "percent": np.round(80 + 18 * percent).clip(0, 100),
        "score": -5 + 5 * np.tanh(score),
    }
    return pd.DataFrame(table)


@pytest.mark.parametrize("estimator", [*QUICK, mixfa.GrassmannModel], ids=lambda e: e.__name__)
def test_every_model_stays_within_inferred_and_declared_bounds(estimator, tmp_path):
    table = with_gaps(bounded_table()).assign(flag=lambda t: np.arange(len(t)) % 2 == 0)
    model = estimator(
        **QUICK.get(estimator, {"n_init": 1}), bounds={"score": (-10, 0)}, random_state=0
    )
    if estimator is mixfa.GrassmannModel:
        model.set_params(types={"hours": "real"})
    model.fit(table).save(tmp_path / "model.safetensors")
    model = mixfa.load(tmp_path / "model.safetensors")
    extreme = table.assign(x=30 * table["x"])
    for filled in [*outputs(model, table), model.impute(extreme)]:
        assert (filled["hours"] >= 0).all()
        assert filled["share"].between(0, 1).all()
        assert filled["percent"].between(0, 100).all()
        assert filled["score"].between(-10, 0).all()
    assert (model.sample(100)["percent"] % 1 == 0).all()
    assert np.isfinite(model.score_samples(table.assign(share=1.5, percent=130))).all()
    with pytest.raises(mixfa.DataError, match=r"'score' has 2 in row 0.*-10 to 0"):
        model.impute(table.assign(score=2.0))


@pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning")
@pytest.mark.parametrize("estimator", QUICK, ids=lambda e: e.__name__)
def test_every_model_keeps_exact_relations_and_declared_skips(estimator):
    table = with_gaps(related_table(800), 0.1)
    model = quick(estimator, skips=SKIPS).fit(table)
    for filled in outputs(model, table):
        assert violations(filled) == {}


class TestTellingTheUser:
    @pytest.fixture(scope="class")
    @classmethod
    def table(cls):
        return related_table()[["age", "age_group", "smoker", "cigarettes", "rent"]]

    def test_a_note_names_the_relations_and_a_warning_the_possible_skips(self, table, tmp_path):
        with pytest.warns(mixfa.DataWarning) as seen:
            model = quick().fit(table)
        assert len(seen) == 1
        assert "'age_group' is 'age' cut into 3 ranges" in model.results().notes[0]
        assert "'cigarettes' is empty when 'smoker' is 'no'" in str(seen[0].message)
        assert model.impute(table)["cigarettes"].notna().all()
        assert model.results().tables["relations"]["kind"].tolist() == [
            "threshold",
            "possible skip",
        ]
        model.report(tmp_path / "report.html", table)
        page = (tmp_path / "report.html").read_text()
        for text in (
            "cut into 3 ranges",
            "observed and imputed",
            "copy a real one",
            "correlations",
        ):
            assert text in page

    def test_auto_accepts_the_skips_and_false_ignores_the_rest(self, table):
        model = quick(relations=False, skips="auto").fit(table)
        assert model.relations_["kind"].to_dict() == {"cigarettes": "skip"}
        pd.testing.assert_frame_equal(model.impute(table), table)
        assert quick(skips={}).fit(table).impute(table).notna().all(axis=None)

    def test_answers_to_a_skipped_question_are_kept_with_a_warning(self, table):
        answered = table.assign(cigarettes=table["cigarettes"].fillna({0: 3, 1: 3, 2: 3, 3: 3}))
        with pytest.warns(mixfa.DataWarning, match="such rows have a value"):
            model = quick(skips=SKIPS).fit(answered)
        pd.testing.assert_frame_equal(model.impute(answered), answered)

    def test_fine_tuning_drops_what_the_new_rows_contradict(self, table):
        model = quick(skips=SKIPS).fit(table)
        model.finetune(table.assign(age=table["age"] - 44.5))
        assert model.relations_["kind"].tolist() == ["skip"]
        assert model.bounds_.loc["age"].tolist() == [-np.inf, np.inf, 0.1]

    def test_a_streamed_fit_checks_every_row(self, tmp_path, monkeypatch):
        monkeypatch.setattr("mixfa.data.io.streaming.SAMPLED_CELLS", 3000)
        table = related_table(3000)[["rent", "food", "fees", "total", "age", "age_group"]]
        table.loc[1234, "rent"] = -5.0
        table.to_parquet(tmp_path / "table.parquet")
        model = quick(mixfa.MMFA).fit_parquet(tmp_path / "table.parquet")
        assert model.relations_["kind"].tolist() == ["threshold"]
        assert model.bounds_.loc["rent", "low"] == -np.inf


def test_draws_on_one_side_of_a_threshold_do_not_pile_up_at_it():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(rng.normal(size=(1000, 1)), 1, (1000, 4)), columns=list("xabc"))
    table["high"] = table["x"] > 0
    model = quick(mixfa.MMFA).fit(table)
    (drawn,) = model.impute_draws(table.assign(x=np.nan), 1)
    assert ((drawn["x"] > 0) == table["high"]).all()
    assert drawn["x"].duplicated().mean() < 0.02


class TestMargins:
    def test_cauchy_noise_is_drawn_as_wide_as_it_is(self):
        for seed in range(3):
            table = bounded_table(500, seed)
            table["noise"] = np.random.default_rng(seed).standard_cauchy(500)
            drawn = mixfa.FactorMixture(n_init=2, random_state=seed).fit(table).sample(4000)
            assert 1 / 1.5 < stats.iqr(drawn["noise"]) / stats.iqr(table["noise"]) < 1.5

    @pytest.mark.parametrize("estimator", list(QUICK)[:3], ids=lambda e: e.__name__)
    def test_heaps_are_drawn_and_scored_as_often_as_they_occur(self, estimator):
        table = bounded_table(1000)
        heads = {} if estimator is mixfa.FactorMixture else {"heads": {"hours": QuantileHead}}
        model = quick(estimator, **heads).fit(table)
        drawn = model.sample(20_000)["hours"]
        grid = pd.DataFrame({"hours": np.arange(-60.0, 200)}).reindex(columns=table.columns)
        scored = pd.Series(np.exp(model.score_samples(grid)), grid["hours"])
        assert scored.sum() == pytest.approx(1, abs=0.01)
        for heap in (0, 40):
            assert (drawn == heap).mean() == pytest.approx(
                (table["hours"] == heap).mean(), abs=0.06
            )
            assert (drawn == heap).mean() == pytest.approx(scored[heap], abs=0.02)

    def test_factor_analysis_scores_a_density_on_a_finer_grid_too(self):
        table = bounded_table(400).assign(hours=lambda t: t["hours"] / 4)
        model = quick(mixfa.MixedFactorAnalysis, heads={"hours": "QuantileHead"}).fit(table)
        grid = pd.DataFrame({"hours": np.arange(-15, 50, 0.25)}).reindex(columns=table.columns)
        assert np.exp(model.score_samples(grid)).sum() * 0.25 == pytest.approx(1, abs=0.005)


class TestConditionalSampling:
    @pytest.fixture(scope="class")
    @classmethod
    def model(cls):
        table = mixfa.load_penguins()
        return quick(n_init=2, max_size=16, bounds={"body_mass_g": (0, 9000)}).fit(table)

    def test_agrees_with_rejection_from_plain_samples(self, model):
        plain = model.sample(40_000).query("species == 'Gentoo' and sex == 'male'")
        given = model.sample(5000, given={"species": "Gentoo", "sex": "male"})
        assert given.dtypes.to_dict() == plain.dtypes.to_dict()
        assert set(given["species"]) == {"Gentoo"}
        for name in ("body_mass_g", "bill_depth_mm"):
            assert stats.ks_2samp(given[name], plain[name]).statistic < 0.06

    def test_a_table_of_conditions_keeps_its_index_and_values(self, model):
        given = pd.DataFrame({"body_mass_g": [3012, 5900, np.nan]}, index=list("abc"))
        drawn = model.sample(200, given=given)
        assert drawn.index.tolist() == [label for label in "abc" for _ in range(200)]
        assert drawn.notna().all(axis=None)
        assert (drawn.loc["a", "body_mass_g"] == 3012).all()
        assert drawn.groupby(level=0)["flipper_length_mm"].mean().argsort().tolist() == [0, 2, 1]

    @pytest.mark.parametrize(
        ("given", "message"),
        [
            ({"specie": "Gentoo"}, "Did you mean 'species'"),
            ({"species": "Emperor"}, "never saw"),
            ({"species": ["Gentoo", "Adelie"]}, "several values"),
            ({"body_mass_g": 20_000}, "outside its bounds"),
            ({"body_mass_g": 3012.5}, "fraction"),
            (pd.DataFrame({"species": []}), "no rows"),
        ],
    )
    def test_bad_conditions(self, model, given, message):
        with pytest.raises(mixfa.DataError, match=message):
            model.sample(given=given)

    def test_conditions_follow_and_must_keep_the_relations(self):
        model = quick(skips=SKIPS).fit(related_table())
        assert violations(model.sample(300, given={"total": 1300, "overweight": "yes"})) == {}
        with pytest.raises(mixfa.DataError, match="contradicts the relation that 'region'"):
            model.sample(given={"city": "Rome", "region": "north"})


def test_the_reports_checks_tell_copies_and_shuffles_from_fresh_rows():
    table = with_gaps(related_table(600)[["rent", "food", "age", "city"]], 0.02)
    encoding = TableEncoding.learn(table, None)
    real, fresh = (encoding.encode(rows).numpy() for rows in (table, related_table(600, 1)))
    distances = nearest_distances(encoding.modelled, real, fresh).median()
    assert distances["synthetic"] == pytest.approx(distances["real"], rel=0.15)
    assert nearest_distances(encoding.modelled, real, real[::-1])["synthetic"].median() == 0
    pairs = rank_correlations(
        encoding.modelled, real, np.random.default_rng(0).permuted(real, axis=0)
    )
    expected = stats.spearmanr(table["rent"], table["food"], nan_policy="omit").statistic
    assert pairs.loc["rent with food", "real"] == pytest.approx(expected, abs=0.005)
    assert pairs["synthetic"].abs().max() < 0.15
