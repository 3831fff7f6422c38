import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from torch.distributions import ExpTransform

import mixfa
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import CostWarning
from mixfa.estimators.glfm.convergence import disagreement
from mixfa.estimators.glfm.heads import build_glfm_heads
from mixfa.heads import ContinuousHead, StudentHead, register_transform, warped
from mixfa.heads.registry import COLUMN_TYPES, ColumnType
from mixfa.models.glfm.agreement import prediction_error
from mixfa.models.glfm.sampling import Sampling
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


def agreement(result, true):
    """For each true feature, how often its best match, or that one's complement, agrees."""
    same = ((result > 0.5)[:, :, None] == true[:, None]).mean(0)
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
    result = model.transform(images).to_numpy()
    assert agreement(result, features).min() > 0.95
    assert (result.mean(0) > 0.05).sum() == 4


def test_two_seeds_report_the_planted_features_in_one_order_and_orientation():
    table, features = planted_table()
    table = table.drop(columns="count")  # Poisson noise is not the model's, and adds a feature
    for seed in (1, 2):
        model = mixfa.GLFM(n_chains=4, max_iter=100, random_state=seed).fit(table)
        assert ((model.transform(table).to_numpy() > 0.5) == features).mean(0).min() > 0.97
        np.testing.assert_allclose(model.features_["share"], features.mean(0), atol=0.02)
        assert model.features_["stability"].min() >= 0.7
        assert model.patterns_["share"]["000"] == pytest.approx(
            1 - features.any(1).mean(), abs=0.02
        )
        np.testing.assert_allclose(model.weights_.loc["real"], [4, -4, 0], atol=0.7)
        typical = model.inverse_transform(np.eye(3))["real"]
        np.testing.assert_allclose(typical, [4, -4, 0], atol=0.5)


def test_noise_has_no_stable_feature_and_the_fit_says_so():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 5)))
    with pytest.warns(ConvergenceWarning, match="none is in over 50% of the draws"):
        model = mixfa.GLFM(n_chains=4, max_iter=60, random_state=0).fit(table)
    assert model.features_["stability"].max() <= 0.5


def test_chains_that_predict_differently_are_noticed(planted):
    model, table, _ = planted
    module, values = copy.deepcopy(model.module_), model.encode(table)
    chains = [number % 2 for number in range(len(module.draws))]
    assert prediction_error(module, chains, values) < 0.15
    with torch.no_grad():
        for draw in module.draws[1::2]:
            draw.weights[1:] = 0  # a chain that has found nothing
    error = prediction_error(module, chains, values)
    record = replace(model._fit.record, prediction_error=error)
    assert "disagree in their predictions" in disagreement(record, "auto", 0.5)


@pytest.mark.parametrize("freeze", [(), "weights"])
def test_a_fixed_noise_variance_stays_fixed(freeze):
    table = planted_table(150)[0][["real", "ordinal", "other"]]
    model = mixfa.GLFM(noise_variance=0.3, **QUICK | {"max_iter": 20}).fit(table.iloc[:, :2])
    model.finetune(table, freeze, types={"other": "real"}, prior_rows=10)
    noises = [head.noise_scale for draw in model.module_.draws for head in draw.head_list]
    np.testing.assert_allclose(torch.cat(noises).detach() ** 2, 0.3)


def test_a_transform_of_the_users_own(tmp_path, monkeypatch):
    monkeypatch.setitem(warped.TRANSFORMS, "ln", None)  # so that it is removed afterwards
    register_transform("ln", ExpTransform().inv)
    table, settings = planted_table(150)[0][["positive", "other"]], QUICK | {"max_iter": 20}
    model = mixfa.GLFM(transforms={"positive": "ln"}, **settings).fit(table)
    grid = np.exp(np.linspace(-6, 8, 600))
    density = np.exp(model.score_samples(pd.DataFrame({"positive": grid, "other": np.nan})))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.03)
    with pytest.raises(mixfa.DataError, match="has 0 in row 0, which the transform 'ln'"):
        model.score(table.assign(positive=0.0))
    model.save(tmp_path / "model.safetensors")
    assert mixfa.load(tmp_path / "model.safetensors").score(table) == model.score(table)
    del warped.TRANSFORMS["ln"]
    with pytest.raises(mixfa.DataError, match="register_transform"):
        mixfa.load(tmp_path / "model.safetensors")
    with pytest.raises(mixfa.DataError, match="cannot be called 'log1p'"):
        register_transform("log1p", ExpTransform().inv)


def test_patterns_and_their_distributions_describe_the_table(planted):
    model, table, _ = planted
    proportions = model.patterns_["share"]
    assert proportions.is_monotonic_decreasing
    assert proportions.sum() == pytest.approx(1, abs=0.02)
    for name in table:
        result = model.pattern_distribution(name, proportions.index)
        np.testing.assert_allclose(result.sum(), 1)
        np.testing.assert_allclose(
            result[proportions.index] @ proportions, result["all rows"], atol=0.06
        )


@pytest.mark.filterwarnings("ignore:.*max_features")
def test_a_cells_distribution_is_the_ratio_of_row_probabilities():
    table, _ = planted_table()
    model, rows = mixfa.GLFM(max_features=6, **QUICK).fit(table), table[:30]
    assert model.module_.is_exact  # annealed scores are too noisy to serve as the reference
    for name in ("ordinal", "category"):
        result = model.predict_distribution(rows, name)
        logs = [model.score_samples(rows.assign(**{name: x})) for x in (*result.columns, None)]
        assert np.abs(result.to_numpy() - np.exp(logs[:-1] - logs[-1]).T).mean() < 0.03
    draws = pd.concat(model.impute_draws(pd.concat([rows[:1].assign(count=np.nan)] * 200), 20))
    result = model.predict_distribution(rows[:1], "count", bins=[2, 4.5, 15]).iloc[0]
    proportions = pd.cut(draws["count"], result.index).value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(result, proportions, atol=0.04)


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
    """One short fit's coverage varies by about 0.01 with its seed, so five are averaged."""
    full, covered = mixed_table(400, gaps=0, seed=1), []
    for seed in range(5):
        model = clone(annealed).set_params(random_state=seed).fit(mixed_table())
        draws = [d["weight"] for d in model.impute_draws(full.assign(weight=np.nan), 40)]
        low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
        covered.append(full["weight"].between(low, high).mean())
    assert 0.85 < np.mean(covered) < 0.95


def test_pinned_rows_have_no_features():
    table, features = planted_table(200)
    pinned = pd.Series(~features.any(1))[::-1]
    model = mixfa.GLFM(**QUICK).fit(table, pinned=pinned)
    assert model.patterns_["share"]["0" * len(model.weights_.columns)] >= pinned.mean()
    assert model.transform(table)[pinned[::-1]].mean(axis=None) < 0.05


def test_the_pinned_mask_stays_aligned_when_rows_are_dropped_and_repeated(monkeypatch):
    table = planted_table(60)[0][["real", "other"]].assign(note="unused")
    pinned, weights = (table["real"] > 0).to_numpy(), np.arange(60) % 3
    table.loc[[1, 2, 10, 31], ["real", "other"]] = np.nan  # empty but for an ignored column
    received, initialise = [], Sampling.__init__

    def spy(self, heads, values, free, prior):
        received.append((values, free))
        initialise(self, heads, values, free, prior)

    monkeypatch.setattr(Sampling, "__init__", spy)
    model = mixfa.GLFM(types={"note": "ignore"}, **QUICK | {"max_iter": 4})
    model.fit(table, sample_weight=weights, pinned=pinned)
    ((values, free),) = received
    assert len(values) == weights[table["real"].notna()].sum()
    assert torch.equal(free, values[:, 0] <= 0)

    with pytest.raises(mixfa.DataError, match="Leave some rows free"):
        model.fit(table, pinned=table["real"].notna())


def test_the_heads_keep_the_names_and_order_that_model_files_have():
    table = planted_table(50)[0].assign(visits=lambda t: t["count"])
    types = {"positive": "positive", "count": "count", "visits": "count", "ordinal": "ordinal"}
    transforms = ["asinh", "auto", "auto", "log1p", "auto", "auto", "auto", "auto"]
    heads = build_glfm_heads(TableEncoding.learn(table, types), transforms)
    assert [(name, head.columns.tolist()) for name, head in heads.items()] == [
        ("real auto", [1]),
        ("real asinh", [0]),
        ("positive", [2]),
        ("count", [7]),
        ("count log1p", [3]),
        ("ordinal", [4, 5]),
        ("categorical", [6]),
    ]


class LogitNormalHead(ContinuousHead):
    def warp(self, values):
        return values.logit()

    def unwarp(self, warped):
        return warped.sigmoid()

    def log_slope(self, values):
        return -(values * (1 - values)).log()


@pytest.fixture
def fractions(monkeypatch):
    """A table with a column of a newly registered type."""
    monkeypatch.setitem(COLUMN_TYPES, "fraction", ColumnType(LogitNormalHead, "real"))
    table, features = planted_table(200)
    logits = np.random.default_rng(1).normal(5 * features[:, 0] - 2, 0.7)
    return table.assign(rate=1 / (1 + np.exp(-logits)))[["rate", "real", "positive", "category"]]


def test_a_registered_type_is_modelled_by_its_own_head(fractions, tmp_path):
    model = mixfa.GLFM(types={"rate": "fraction"}, **QUICK).fit(fractions)
    assert model.types_["rate"] == "fraction"
    head = model.module_.draws[0].heads["fraction"]
    assert (type(head), head.columns.tolist()) == (LogitNormalHead, [0])
    hidden = fractions.assign(rate=np.nan)
    imputed = model.impute(hidden)
    assert imputed["rate"].corr(fractions["rate"]) > 0.8
    for rows in (imputed, model.sample(500), *model.impute_draws(hidden, 1)):
        assert rows["rate"].between(0, 1, inclusive="neither").all()

    outside = model.predict_distribution(fractions[:5], "rate", bins=[-1, 0, 1, 2])
    np.testing.assert_allclose(outside, [[0, 0, 1, 0, 0]] * 5, atol=1e-12)
    np.testing.assert_allclose(model.pattern_distribution("rate").sum(skipna=False), 1)
    model.report(tmp_path / "report.html", fractions)
    assert "fraction" in (tmp_path / "report.html").read_text()

    model.save(tmp_path / "model.safetensors")
    assert_frame_equal(mixfa.load(tmp_path / "model.safetensors").impute(hidden), imputed)
    del COLUMN_TYPES["fraction"]
    with pytest.raises(mixfa.DataError, match="'fraction'"):
        mixfa.load(tmp_path / "model.safetensors")
    COLUMN_TYPES["fraction"] = ColumnType(StudentHead, "real")
    with pytest.raises(mixfa.DataError, match="cannot model the type 'fraction'"):
        mixfa.load(tmp_path / "model.safetensors")


@pytest.mark.parametrize("freeze", [(), "weights"])
def test_finetuning_keeps_and_adds_columns_of_a_registered_type(fractions, freeze):
    model = mixfa.GLFM(types={"rate": "fraction"}, **QUICK).fit(fractions)
    wider = fractions.assign(rest=1 - fractions["rate"] ** 2)
    model.finetune(wider, freeze, types={"rest": "fraction"}, prior_rows=20)
    assert model.module_.draws[0].heads["fraction"].columns.tolist() == [0, 4]
    assert model.impute(wider.assign(rest=np.nan))["rest"].corr(wider["rest"]) > 0.8
    assert model.sample(200)[["rate", "rest"]].stack().between(0, 1).all()


def test_a_registered_type_takes_no_transform_and_no_value_outside_its_support(fractions):
    types = {"rate": "fraction"}
    with pytest.raises(mixfa.DataError, match="'rate' is fraction, so it takes no transform"):
        mixfa.GLFM(types=types, transforms={"rate": "log1p"}).fit(fractions)
    with pytest.raises(mixfa.DataError, match="LogitNormalHead does not allow"):
        mixfa.GLFM(types=types).fit(fractions.assign(rate=2 * fractions["rate"]))


@pytest.mark.parametrize(
    ("column_type", "column"),
    [(ColumnType(StudentHead, "real"), "real"), (ColumnType(LogitNormalHead, "binary"), "binary")],
)
def test_other_registered_types_are_refused_by_name(column_type, column, monkeypatch):
    monkeypatch.setitem(COLUMN_TYPES, "novel", column_type)
    with pytest.raises(
        mixfa.DataError, match=f"cannot model the type 'novel' of column '{column}'"
    ):
        mixfa.GLFM(types={column: "novel"}).fit(planted_table(50)[0])


def test_heavy_tails_are_tamed_unless_the_user_says_otherwise():
    rng = np.random.default_rng(0)
    table, new = (pd.DataFrame(np.sinh(2 * rng.normal(size=(300, 2)))) for _ in range(2))
    plain = {0: "identity", 1: "identity"}
    automatic, linear = (mixfa.GLFM(transforms=t, **QUICK).fit(table) for t in (None, plain))
    assert automatic.score(new) > linear.score(new) + 0.5


def test_a_fit_that_would_take_minutes_warns_before_its_first_sweep(monkeypatch):
    monkeypatch.setattr(Sampling, "__init__", lambda *_: pytest.fail("The chains were started."))
    with warnings.catch_warnings():
        warnings.simplefilter("error", CostWarning)
        with pytest.raises(CostWarning, match="over 500,000 rows of 10 pseudo-observations"):
            mixfa.GLFM().fit(planted_table()[0], sample_weight=np.full(500, 1000))


def test_the_cap_and_disagreeing_chains_warn():
    with pytest.warns(ConvergenceWarning) as seen:
        model = mixfa.GLFM(max_features=1, max_iter=30, max_r_hat=1.0001).fit(planted_table()[0])
    assert "max_features=1" in str(seen[0].message)
    assert "disagree" in str(seen[1].message)
    assert model.trace_["n_features"].max() == 1
    assert model.diagnostics_.loc["log_likelihood", "r_hat"] > 1


def test_frozen_weights_keep_every_bit_while_the_feature_probabilities_move(planted):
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
        ({"min_stability": 70}, {}, "from 0 to below 1"),
        ({"noise_variance": 0}, {}, "noise_variance"),
        ({"n_chains": "many"}, {}, "n_chains"),
        ({"burn_in": 300}, {}, "below max_iter"),
        ({}, {"sample_weight": np.full(500, 0.5)}, "whole"),
        ({}, {"pinned": [0, 1]}, "True or False"),
        ({"bias": False}, {"pinned": np.arange(500) < 9}, "bias=True"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(mixfa.DataError, match=message):
        mixfa.GLFM(**arguments).fit(planted_table()[0], **options)


def test_a_fit_with_no_feature_at_all_works(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)))
    model = mixfa.GLFM(1e-6, n_chains=2, max_iter=200, thin=50, random_state=0).fit(table)
    assert model.features_.empty
    assert model.patterns_["share"].to_dict() == {"": 1.0}
    assert model.transform(table).shape == (60, 0)
    np.testing.assert_allclose(model.pattern_distribution(0).sum(), 1)
    model.save(tmp_path / "model.safetensors")
    assert mixfa.load(tmp_path / "model.safetensors").score(table) == model.score(table)
