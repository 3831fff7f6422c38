import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import mixfa
from mixfa.heads import ContinuousHead
from mixfa.heads.registry import COLUMN_TYPES, ColumnType
from mixfa.heads.student import StudentHead
from mixfa.models.mixture.drawing import WIDTHS, best_width
from tables import MIXED_TYPES, mixed_table


def curved_table(rows, seed=0):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi, rows)
    table = {
        "x": rng.normal(np.cos(angle), 0.05),
        "y": rng.normal(np.sin(angle), 0.05),
        "wave": rng.normal(np.sin(3 * angle), 0.1),
        "spend": rng.normal(np.cos(2 * angle), 0.1).clip(0) ** 2,
        "sector": np.array(list("abcab"))[(angle * 5 / (2 * np.pi)).astype(int)],
    }
    return pd.DataFrame(table)


@pytest.fixture(scope="module")
def curved():
    full = curved_table(1500)
    holed = full.mask(np.random.default_rng(1).random(full.shape) < 0.15)
    return (
        mixfa.FactorMixture(types={"spend": "positive"}, n_init=2, random_state=0).fit(holed),
        holed,
        full,
    )


def test_large_members_win_where_the_structure_is_curved(curved):
    """On new rows, the ensemble beats the same fit with members of at most ten components."""
    model, holed, _ = curved
    small = clone(model).set_params(max_size=10).fit(holed)
    assert model.members_.sort_values("weight")["components"].iloc[-1] > 10
    assert model.members_.sort_values("hidden_loss")["components"].iloc[0] > 10

    new = curved_table(500, seed=2)
    hidden = new.assign(wave=np.nan, sector=None)
    errors = [(fit.impute(hidden)["wave"] - new["wave"]) ** 2 for fit in (model, small)]
    log_losses = [-fit.score_samples(new) for fit in (model, small)]
    # The rows are independent, so a fit that is no better passes a paired test once in 1,000.
    for losses in (errors, log_losses):
        assert stats.ttest_rel(*losses, alternative="less").pvalue < 0.001


def test_curved_structure_is_imputed_and_sampled(curved):
    model, new = curved[0], curved_table(500, seed=2)
    filled = model.impute(new.assign(wave=np.nan, sector=None))
    assert (filled["wave"] - new["wave"]).std() < 0.25 * new["wave"].std()
    assert (filled["sector"] == new["sector"]).mean() > 0.93
    assert (model.sample(4000)["spend"] == 0).mean() == pytest.approx(0.5, abs=0.04)


def test_intervals_cover_hidden_cells(curved):
    model, holed, full = curved
    names = ["x", "y", "wave"]
    draws = np.sort([table[names] for table in model.impute_draws(holed, 39)], 0)
    inside = (draws[1] <= full[names]) & (full[names] <= draws[-2])
    assert 0.87 <= inside.to_numpy()[holed[names].isna()].mean() <= 0.93


@pytest.mark.parametrize("seed", range(2))
def test_three_clusters_are_the_penguins_species(seed):
    penguins = mixfa.load_penguins()
    clusters = mixfa.FactorMixture(3, max_size=3, random_state=seed).fit_predict(
        penguins.drop(columns="species")
    )
    assert adjusted_rand_score(penguins["species"], clusters) >= 0.9


def test_frozen_weights_keep_every_bit():
    model = mixfa.FactorMixture(types=MIXED_TYPES, n_init=1, max_size=4, random_state=0).fit(
        mixed_table()
    )
    before = {name: value.clone() for name, value in model.module_.members.state_dict().items()}
    after = model.finetune(mixed_table(seed=1), freeze="loadings").module_.members.state_dict()
    for name in before:
        if name.endswith(("loadings", "means")):
            assert torch.equal(before[name], after[name]) == name.endswith("loadings")


@pytest.mark.parametrize(
    "columns",
    [
        {"a": [0.0, 1, 2]},
        {"a": list("xyxy"), "b": list("uuvv")},
        {"a": [1.5, 2, 4, 8], "b": [1.5, 2, 4, 8]},
    ],
    ids=["one column", "binary", "twins"],
)
def test_tiny_tables_give_finite_results(columns):
    table = pd.DataFrame(columns)
    model = mixfa.FactorMixture(n_init=2, random_state=0).fit(table)
    assert np.isfinite(model.score_samples(table)).all()
    assert model.impute(table.mask(np.eye(*table.shape, dtype=bool))).notna().all(axis=None)


class LogitHead(ContinuousHead):
    """A logit-normal proportion. Its offset is a parameter, which a model file must hold."""

    def __init__(self, columns):
        super().__init__(columns)
        self.offset = torch.nn.Parameter(torch.zeros_like(self.centre))

    def calibrate(self, values, weights):
        self.offset.data.copy_(values.logit().nanmean(0))
        super().calibrate(values, weights)

    def warp(self, values):
        return values.logit() - self.offset

    def unwarp(self, warped):
        return (warped + self.offset).sigmoid()

    def log_slope(self, values):
        return -(values * (1 - values)).log()


def table_with_a_proportion(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    grade, side = np.digitize(rng.normal(x), [-1, 1]), rng.normal(x) > 0
    rate = expit(rng.normal(1 + 2 * x, 0.5))
    return pd.DataFrame({"side": side, "rate": rate, "grade": grade, "x": x})


class TestRegisteredType:
    @pytest.fixture
    def model(self, monkeypatch):
        monkeypatch.setitem(COLUMN_TYPES, "proportion", ColumnType(LogitHead, "real"))
        types = {"rate": "proportion", "grade": "ordinal"}
        model = mixfa.FactorMixture(types=types, n_init=2, max_size=4, random_state=0)
        return model.fit(table_with_a_proportion(400, seed=0))

    def test_is_modelled_by_its_own_head(self, model):
        new = table_with_a_proportion(500, seed=1)
        rate, logit_mean = new["rate"], 1 + 2 * new["x"]
        hidden = new.assign(rate=np.nan)
        true_density = stats.norm.logpdf(logit(rate), logit_mean, 0.5) - np.log(rate * (1 - rate))
        density = model.score_samples(new) - model.score_samples(hidden)
        assert density.mean() == pytest.approx(true_density.mean(), abs=0.1)
        assert (model.impute(hidden)["rate"] - expit(logit_mean)).abs().mean() < 0.03
        for table in (model.sample(2000), *model.impute_draws(hidden, 2)):
            assert table["rate"].between(0, 1, inclusive="neither").all()
            assert logit(table["rate"]).std() == pytest.approx(np.hypot(2, 0.5), rel=0.15)

    def test_keeps_to_its_support(self, model):
        outliers = table_with_a_proportion(2, seed=1).assign(x=[-30.0, 30.0], rate=np.nan)
        assert model.impute(outliers)["rate"].between(0, 1).all()
        with pytest.raises(mixfa.DataError, match=r"'rate' has 1\.5"):
            model.score_samples(outliers.assign(rate=1.5))

    def test_is_saved_and_loaded(self, model, tmp_path, monkeypatch):
        new, path = table_with_a_proportion(50, seed=1), tmp_path / "model.safetensors"
        model.save(path)
        loaded = mixfa.load(path)
        assert loaded.types_["rate"] == "proportion"
        np.testing.assert_array_equal(loaded.score_samples(new), model.score_samples(new))
        monkeypatch.delitem(COLUMN_TYPES, "proportion")
        with pytest.raises(mixfa.DataError, match="proportion"):
            mixfa.load(path)

    def test_is_fine_tuned_and_added(self, model):
        new = table_with_a_proportion(300, seed=1)
        before = model.score(new)
        new["other"] = expit(np.random.default_rng(2).normal(-new["x"], 0.3))
        model.finetune(new, types={"other": "proportion"}, prior_rows=200)
        assert model.types_["rate"] == model.types_["other"] == "proportion"
        assert model.score(new.assign(other=np.nan)) == pytest.approx(before, abs=0.1)
        imputed = model.impute(new.assign(other=np.nan))["other"]
        assert (imputed - expit(-new["x"])).abs().mean() < 0.03

    def test_is_refused_by_name_unless_gaussian(self, monkeypatch):
        monkeypatch.setitem(COLUMN_TYPES, "heavy", ColumnType(StudentHead, "real"))
        with pytest.raises(mixfa.DataError, match="'heavy' of column 'x'"):
            mixfa.FactorMixture(types={"x": "heavy"}).fit(table_with_a_proportion(50, seed=0))


class TestPooling:
    def test_follows_rubins_and_barnards_formulas(self):
        estimates, errors = np.array([0.9, 1.3, 1.0, 1.2]), np.array([0.3, 0.35, 0.28, 0.31])
        within, between = np.mean(errors**2), 1.25 * estimates.var(ddof=1)
        ratio = between / within
        old = 3 * (1 + 1 / ratio) ** 2
        freedom = 1 / (1 / old + (1 + ratio) / (20 * 21 / 23))
        assert mixfa.pool(estimates, errors)["df"].item() == pytest.approx(old)
        pooled = mixfa.pool(estimates, errors, df=20).iloc[0]
        interval = stats.t(freedom, 1.1, np.sqrt(within + between)).interval(0.95)
        assert (pooled["lower"], pooled["upper"]) == pytest.approx(interval)
        assert pooled["missing_information"] == pytest.approx(
            (ratio + 2 / (freedom + 3)) / (ratio + 1)
        )

    def test_matches_terms_by_label_and_takes_tables_that_agree(self):
        estimates = [pd.Series({"a": 1.0, "b": 5.0}), pd.Series({"b": 5.0, "a": 1.0})]
        pooled = mixfa.pool(estimates, [pd.Series({"b": 2.0, "a": 0.5})] * 2)
        assert pooled["upper"].to_dict() == pytest.approx({"a": 1.98, "b": 8.92}, abs=1e-3)

    @pytest.mark.parametrize(
        ("estimates", "errors", "message"),
        [
            ([1.0], [1.0], "two tables"),
            ([[1, 2], [1]], [[1, 1]] * 2, "term 1 in table 1"),
            ([1, 2], [1, -1], "negative"),
        ],
    )
    def test_bad_input(self, estimates, errors, message):
        with pytest.raises(mixfa.DataError, match=message):
            mixfa.pool(estimates, errors)


def test_left_to_itself_it_finds_clusters_in_penguins_and_none_in_a_gaussian():
    rng = np.random.default_rng(0)
    gaussian = pd.DataFrame(rng.normal(size=(300, 2)) @ rng.normal(size=(2, 5)))
    model = mixfa.FactorMixture(n_init=2, max_size=16, random_state=0)
    assert model.fit(gaussian + rng.normal(size=(300, 5))).n_clusters_ == 1
    assert model.fit(mixfa.load_penguins().drop(columns="species")).n_clusters_ in (3, 4)


@pytest.mark.parametrize(
    ("at_one", "cells", "expected"),
    [(0.958, 144, 1.0), (0.958, 3600, 0.75), (0.84, 144, 1.3), (0.9, 10_000, 1.0)],
)
def test_few_hidden_cells_may_widen_the_draws_but_hardly_narrow_them(at_one, cells, expected):
    coverage = (at_one + 0.2 * np.log(WIDTHS)).clip(0, 1)
    assert best_width(torch.tensor(coverage * cells), cells) == pytest.approx(expected, abs=0.11)
