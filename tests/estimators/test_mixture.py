import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import mixfa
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
    model, new = curved[0], curved_table(500, seed=2)
    assert model.members_.query("components > 10")["weight"].sum() > 5 / 6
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


class TestPooling:
    def test_follows_rubins_and_barnards_formulas(self):
        estimates, errors = np.array([0.9, 1.3, 1.0, 1.2]), np.array([0.3, 0.35, 0.28, 0.31])
        within, between = np.mean(errors**2), 1.25 * estimates.var(ddof=1)
        ratio = between / within
        old = 3 * (1 + 1 / ratio) ** 2
        freedom = 1 / (1 / old + (1 + ratio) / (20 * 21 / 23))
        assert mixfa.pool(estimates, errors)["df"].item() == pytest.approx(old)
        found = mixfa.pool(estimates, errors, df=20).iloc[0]
        interval = stats.t(freedom, 1.1, np.sqrt(within + between)).interval(0.95)
        assert (found["lower"], found["upper"]) == pytest.approx(interval)
        assert found["missing_information"] == pytest.approx(
            (ratio + 2 / (freedom + 3)) / (ratio + 1)
        )

    def test_matches_terms_by_label_and_takes_tables_that_agree(self):
        estimates = [pd.Series({"a": 1.0, "b": 5.0}), pd.Series({"b": 5.0, "a": 1.0})]
        found = mixfa.pool(estimates, [pd.Series({"b": 2.0, "a": 0.5})] * 2)
        assert found["upper"].to_dict() == pytest.approx({"a": 1.98, "b": 8.92}, abs=1e-3)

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
def test_few_hidden_cells_may_widen_the_draws_but_not_narrow_them(at_one, cells, expected):
    shares = (at_one + 0.2 * np.log(WIDTHS)).clip(0, 1)
    assert best_width(torch.tensor(shares * cells), cells) == pytest.approx(expected, abs=0.11)
