import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from sklearn.exceptions import ConvergenceWarning

import mixfa
from tables import MIXED_TYPES, mixed_table

QUICK = {"n_chains": 2, "max_iter": 60, "max_r_hat": None, "random_state": 0}


def planted_table(rows=500, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.random((rows, 3)) < [0.4, 0.3, 0.2]
    a, b, c = 4.0 * features.T
    table = {
        "real": rng.normal(a - b),
        "other": rng.normal(c + 0.5 * b),
        "positive": np.exp(0.4 * rng.normal(a + c)),
        "count": rng.poisson(np.exp(1 + 0.45 * b)),
        "ordinal": np.digitize(rng.normal(c - a), [-2, 0, 2]),
        "binary": rng.normal(b) > 2,
        "category": np.array(list("wxyz"))[rng.normal([a, b, c, 0 * a + 2]).argmax(0)],
    }
    return pd.DataFrame(table), features


def agreement(found, true):
    """For each true feature, the share of rows on which its best match or complement agrees."""
    same = ((found > 0.5)[:, :, None] == true[:, None]).mean(0)
    return np.maximum(same, 1 - same).max(0)


@pytest.fixture(scope="module")
def planted():
    table, features = planted_table()
    return mixfa.GLFM(**QUICK | {"max_iter": 150}).fit(table), table, features


@pytest.fixture(scope="module")
def annealed():
    model = mixfa.GLFM(5.0, types=MIXED_TYPES, max_features=60, **QUICK).fit(mixed_table())
    assert not model.module_.is_exact
    return model


@pytest.mark.long
def test_planted_features_are_recovered_in_new_rows_at_default_settings():
    model = mixfa.GLFM(max_r_hat=None, random_state=0).fit(planted_table()[0])
    table, features = planted_table(seed=1)
    assert agreement(model.transform(table).to_numpy(), features).min() > 0.97


@pytest.mark.parametrize("seed", range(3))
def test_the_four_shapes_are_recovered(seed):
    shapes = np.zeros((4, 6, 6))
    shapes[0, :3, :3] = [[0, 1, 0], [1, 1, 1], [0, 1, 0]]
    shapes[1, :3, 3:] = [[1, 1, 1], [1, 0, 1], [1, 1, 1]]
    shapes[2, 3:, :3] = [[1, 0, 0], [1, 1, 0], [1, 1, 1]]
    shapes[3, 3:, 3:] = [[1, 1, 1], [0, 1, 0], [0, 1, 0]]
    rng = np.random.default_rng(seed)
    features = rng.random((200, 4)) < 0.5
    images = rng.normal(features @ shapes.reshape(4, 36), 0.5)
    model = mixfa.GLFM(**QUICK | {"max_iter": 100, "random_state": seed}).fit(images)
    found = model.transform(images).to_numpy()
    assert agreement(found, features).min() > 0.95
    assert (found.mean(0) > 0.05).sum() == 4


def test_patterns_and_their_distributions_describe_the_table(planted):
    model, table, _ = planted
    shares = model.patterns_["share"]
    assert shares.is_monotonic_decreasing
    assert shares.sum() == pytest.approx(1, abs=0.02)
    for name in table:
        found = model.pattern_distribution(name, shares.index)
        np.testing.assert_allclose(found.sum(), 1)
        np.testing.assert_allclose(found[shares.index] @ shares, found["all rows"], atol=0.06)


@pytest.mark.filterwarnings("ignore:.*max_features")
def test_a_cells_distribution_is_the_ratio_of_row_probabilities():
    table, _ = planted_table()
    model, rows = mixfa.GLFM(max_features=6, **QUICK).fit(table), table[:30]
    assert model.module_.is_exact  # annealed scores are too noisy to serve as the reference
    for name in ("ordinal", "category"):
        found = model.predict_distribution(rows, name)
        logs = [model.score_samples(rows.assign(**{name: x})) for x in (*found.columns, None)]
        assert np.abs(found.to_numpy() - np.exp(logs[:-1] - logs[-1]).T).mean() < 0.03
    draws = pd.concat(model.impute_draws(pd.concat([rows[:1].assign(count=np.nan)] * 200), 20))
    found = model.predict_distribution(rows[:1], "count", bins=[2, 4.5, 15]).iloc[0]
    shares = pd.cut(draws["count"], found.index).value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(found, shares, atol=0.04)


def test_annealed_rows_are_the_same_alone_and_after_loading(annealed, tmp_path):
    table = mixed_table(40, gaps=0.3, seed=1)
    annealed.save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    for method in ("impute", "transform"):
        whole = getattr(annealed, method)(table)
        assert_frame_equal(getattr(loaded, method)(table[5:8]), whole[5:8], rtol=1e-10)
    np.testing.assert_allclose(loaded.score_samples(table[:3]), annealed.score_samples(table)[:3])
    loaded.module_(loaded.encode(table)).sum().backward()
    assert all(draw.weights.grad.any() for draw in loaded.module_.draws)


@pytest.mark.long
def test_intervals_from_draws_cover_hidden_cells(annealed):
    full = mixed_table(400, gaps=0, seed=1)
    draws = [d["weight"] for d in annealed.impute_draws(full.assign(weight=np.nan), 40)]
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    assert 0.85 < full["weight"].between(low, high).mean() < 0.95


def test_pinned_rows_have_no_features():
    table, features = planted_table(200)
    pinned = pd.Series(~features.any(1))[::-1]
    model = mixfa.GLFM(**QUICK).fit(table, pinned=pinned)
    assert model.patterns_["share"]["0" * len(model.weights_.columns)] >= pinned.mean()
    assert model.transform(table)[pinned[::-1]].mean(axis=None) < 0.05


def test_heavy_tails_are_tamed_unless_the_user_says_otherwise():
    rng = np.random.default_rng(0)
    table, new = (pd.DataFrame(np.sinh(2 * rng.normal(size=(300, 2)))) for _ in range(2))
    plain = {0: "identity", 1: "identity"}
    automatic, straight = (mixfa.GLFM(transforms=t, **QUICK).fit(table) for t in (None, plain))
    assert automatic.score(new) > straight.score(new) + 0.5


def test_the_cap_and_disagreeing_chains_warn():
    with pytest.warns(ConvergenceWarning) as seen:
        model = mixfa.GLFM(max_features=1, max_iter=30, max_r_hat=1.0001).fit(planted_table()[0])
    assert ["max_features=1" in str(seen[0].message), "disagree" in str(seen[1].message)] == [
        True
    ] * 2
    assert model.trace_["n_features"].max() == 1
    assert model.diagnostics_.loc["log_likelihood", "r_hat"] > 1


def test_frozen_weights_keep_every_bit_while_the_shares_move(planted):
    model, table, features = planted
    model = mixfa.GLFM(**QUICK).fit(table)
    before, chosen = [p.clone() for p in model.module_.parameters()], table[features[:, 2]]
    score = model.score(chosen)
    assert model.finetune(chosen, freeze="weights", prior_rows=0).score(chosen) > score + 1
    assert all(map(torch.equal, before, model.module_.parameters()))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"transforms": {"real": "log"}}, {}, "'log1p'"),
        ({"transforms": {"category": "log1p"}}, {}, "takes no transform"),
        ({"burn_in": 300}, {}, "below max_iter"),
        ({}, {"sample_weight": np.full(500, 0.5)}, "whole"),
        ({}, {"pinned": [0, 1]}, "True or False"),
        ({"bias": False}, {"pinned": np.arange(500) < 9}, "bias=True"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(mixfa.DataError, match=message):
        mixfa.GLFM(**arguments).fit(planted_table()[0], **options)
