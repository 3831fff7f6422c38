import copy

import numpy as np
import pandas as pd
import pytest
import torch

import mixfa
from mixfa import BinaryICA, LinearIVAE, simulate_binary_ica
from mixfa.errors import CostWarning
from mixfa.metrics import MeanCosineSimilarity
from mixfa.models.ica.blica import BlicaObjective

COMMON = {"segment": "segment", "random_state": 0, "n_init": 1}


def mcs(model, truth):
    matrices = (torch.tensor(x.to_numpy()) for x in (model.mixing_, truth.mixing))
    return MeanCosineSimilarity()(*matrices).item()


@pytest.fixture(scope="module")
def truth():
    return simulate_binary_ica(6, 2, n_segments=10, rows_per_segment=400, random_state=0)


def test_splitting_a_source_leads_out_of_an_optimum_that_merges_two(monkeypatch):
    truth = simulate_binary_ica(60, 42, n_segments=8, rows_per_segment=500, random_state=1)
    splits, store = [], BlicaObjective.store

    def keep_splits(objective, point):
        splits.extend(objective.unpack(start)[0] for start in objective.neighbours(point))
        store(objective, point)

    monkeypatch.setattr(BlicaObjective, "store", keep_splits)
    merged = BinaryICA(42, **COMMON).fit(truth.table)
    monkeypatch.setattr("mixfa.estimators.ica.base.starting_weights", lambda *_: splits)
    assert mcs(merged, truth) < 0.95 < mcs(BinaryICA(42, **COMMON).fit(truth.table), truth)


def test_blica_recovers_a_source_for_each_column_and_their_variances():
    truth = simulate_binary_ica(10, rows_per_segment=3000, random_state=0)
    model = BinaryICA(**COMMON).fit(truth.table)
    assert mcs(model, truth) > 0.96
    agreement = np.corrcoef(np.log(model.source_variances_).T, np.log(truth.source_variances).T)
    assert np.median(agreement[:10, 10:].max(1)) > 0.9
    margins = model.sample(400_000).groupby("segment").mean()
    np.testing.assert_allclose(margins, truth.table.groupby("segment").mean(), atol=0.03)


def test_exact_probabilities_identify_the_mixing_matrix():
    truth = simulate_binary_ica(6, n_segments=8, rows_per_segment=0, random_state=0)
    model = BinaryICA(random_state=0).fit_probabilities(truth.pair_probabilities())
    assert 1 - mcs(model, truth) < 1e-6
    row = pd.DataFrame({"x1": [1], "x2": [0], "segment": [3]}).reindex(columns=truth.table.columns)
    assert np.exp(model.score(row)) == pytest.approx(
        truth.pair_probabilities()[3, 0, 1, 1, 0], rel=2e-3
    )


def test_each_further_stage_raises_the_likelihood(truth):
    models = [
        BinaryICA(2, method=m, shrinkage=0, **COMMON).fit(truth.table)
        for m in ("blica", "pairwise", "mle")
    ]
    scores = [model.score(truth.table) for model in models]
    assert scores == sorted(scores)
    assert models[2]._headline()["log_likelihood"] == pytest.approx(scores[2], abs=2e-3)
    assert min(mcs(model, truth) for model in models) > 0.97


def test_the_linear_ivae_says_how_many_sources_are_left_when_it_collapses():
    table = simulate_binary_ica(6, n_segments=10, rows_per_segment=100, random_state=0).table
    message = r'lost rank: \d of the 6 sources.*BinaryICA\(method="blica"\)'
    with pytest.warns(mixfa.IdentifiabilityWarning, match=message) as caught:
        model = LinearIVAE(6, tol=1e-4, **COMMON).fit(table)
    left = np.linalg.matrix_rank(model.mixing_, tol=0.1 * np.linalg.norm(model.mixing_, 2))
    assert f"{left} of the 6" in str(caught[0].message)


@pytest.mark.parametrize("solver", ["lbfgs", "adam"])
def test_the_linear_ivae_recovers_few_sources(truth, solver):
    model = LinearIVAE(2, solver=solver, **COMMON).fit(truth.table)
    assert mcs(model, truth) > 0.95
    values = model.encode(truth.table)
    assert model.module_(values).mean().item() == pytest.approx(model._headline()["elbo"])
    encoded = pd.DataFrame(model.module_.encode(values)[0].detach(), columns=model.mixing_.columns)
    assert encoded.corrwith(model.transform(truth.table)).min() > 0.9


def test_uneven_segments_gaps_and_columns_that_are_constant_in_a_segment():
    truth = simulate_binary_ica(8, 3, n_segments=20, random_state=1)
    rng = np.random.default_rng(0)
    table = truth.table[rng.random(20_000) < (truth.table["segment"] / 19) ** 2].astype(float)
    table.iloc[:, :8] = table.iloc[:, :8].mask(rng.random((len(table), 8)) < 0.15)
    table.loc[table["segment"] == 5, "x1"] = 1
    table.loc[table["segment"] == 19, "x2"] = np.nan
    model = BinaryICA(3, **COMMON).fit(table)
    assert mcs(model, truth) > 0.97
    assert np.isfinite(model.score_samples(table[::20])).all()


@pytest.mark.parametrize("index", [None, pd.date_range("2020", periods=4000, freq="h", tz="UTC")])
def test_a_number_cuts_the_index_into_bins_that_hold_in_any_batch(truth, index, tmp_path):
    series = truth.table.drop(columns="segment")
    series = series if index is None else series.set_axis(index)
    BinaryICA(2, **COMMON | {"segment": 10}).fit(series).save(tmp_path / "model")
    binned, named = mixfa.load(tmp_path / "model"), BinaryICA(2, **COMMON).fit(truth.table)
    np.testing.assert_allclose(binned.mixing_, named.mixing_, atol=1e-9)
    np.testing.assert_allclose(
        binned.transform(series[::-399]), named.transform(truth.table[::-399]), atol=1e-9
    )
    assert binned.impute(series[:3].mask(np.eye(3, 6) > 0)).notna().sum().sum() == 18
    assert binned.sample(50).index.isin(series.index[::400]).all()

    later = series[:1].set_axis([series.index[-1] + (series.index[1] - series.index[0])])
    assert binned.score(later) == pytest.approx(named.score(truth.table[:1].assign(segment=np.nan)))
    with pytest.raises(mixfa.DataError, match="index of the same kind"):
        binned.score(series[:1].set_axis(["a"]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("columns", "rank", "segments"), [(2, 2, 10), (2, 1, 10), (6, 6, 2), (5, 5, 4)]
)
def test_a_model_that_cannot_be_identified_warns(columns, rank, segments):
    table = simulate_binary_ica(columns, rank, segments, 100, random_state=0).table
    with pytest.warns(
        mixfa.IdentifiabilityWarning, match=f"{columns} columns in {segments} segments"
    ):
        BinaryICA(rank, max_iter=5, **COMMON).fit(table)


@pytest.mark.parametrize("estimator", [BinaryICA, LinearIVAE])
def test_mistakes_are_named(truth, estimator):
    table = truth.table
    for changes, data, message in [
        ({}, table.assign(segment="all"), "one segment"),
        ({"segment": 1}, table, "one segment"),
        ({"segment": None}, table, "needs segments"),
        ({"segment": "segmnt"}, table, "Did you mean 'segment'"),
        ({"segment": 5}, table.set_axis([0] * len(table)), "reset_index"),
        ({}, table.assign(x3=table["x3"] + table["x4"]), "only binary columns, and 'x3'"),
        ({}, table.assign(segment=table["segment"].shift()), "missing in row 0"),
        ({"n_components": 7}, table, "no more sources than the 6"),
    ]:
        with pytest.raises(mixfa.DataError, match=message):
            estimator(**COMMON | changes).fit(data)
    with pytest.raises(mixfa.DataError, match="segment 99, which the fit never saw"):
        estimator(2, **COMMON).fit(table).transform(table.assign(segment=99))


def test_bad_probabilities_and_wide_likelihoods_are_refused(truth):
    exact = truth.pair_probabilities()
    with pytest.raises(mixfa.DataError, match="shape"):
        BinaryICA().fit_probabilities(exact[..., 1, 1])
    with pytest.raises(mixfa.DataError, match=r"probabilities\[0, 0, 0\].*sum to 1"):
        BinaryICA().fit_probabilities(2 * exact)
    with pytest.raises(mixfa.DataError, match="limit for method='mle' is 20"):
        BinaryICA(method="mle", **COMMON).fit(
            simulate_binary_ica(21, rows_per_segment=9, random_state=0).table
        )


@pytest.mark.parametrize("estimator", [BinaryICA, LinearIVAE])
def test_finetuning_keeps_what_is_frozen_and_the_segments_that_it_does_not_see(truth, estimator):
    model = estimator(2, **COMMON).fit(truth.table)
    mixing, variances = model.mixing_, model.source_variances_
    rows = truth.table.query("segment == 3")
    held, twin = (copy.deepcopy(model).finetune(rows, ["mixing"], prior_rows=n) for n in (200, 0))
    model.finetune(rows.assign(segment=0), freeze=["mixing"], prior_rows=0)
    assert held.source_variances_[4:].equals(variances[4:])
    assert model.mixing_.equals(mixing)
    assert model.source_variances_[1:].equals(variances[1:])
    assert not np.allclose(model.source_variances_.loc[0], variances.loc[0], rtol=0.15)
    np.testing.assert_allclose(
        model.source_variances_.loc[0], twin.source_variances_.loc[3], rtol=0.15
    )


@pytest.mark.filterwarnings("error::mixfa.errors.CostWarning")
@pytest.mark.parametrize(
    ("model", "fix"),
    [(mixfa.BinaryICA(2, method="mle"), "'pairwise'"), (mixfa.LinearIVAE(n_init=20), "'adam'")],
)
def test_a_stage_that_would_take_minutes_warns_before_it_starts(model, fix):
    table = mixfa.simulate_binary_ica(20, 2, n_segments=10, rows_per_segment=3000, random_state=0)
    with pytest.raises(CostWarning, match=fix):
        model.set_params(segment="segment", relations=False, random_state=0).fit(table.table)
