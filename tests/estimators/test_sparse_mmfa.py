import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from pytorch_lightning import Callback
from scipy import stats
from sklearn.model_selection import cross_val_score

import mixfa
from mixfa.heads import RealHead
from mixfa.heads.registry import COLUMN_TYPES, ColumnType
from mixfa.metrics.ratings import rating_metrics

LINES = mixfa.simulate_ratings(300, 200, 12_000, random_state=0)
LINES["column"] = "user " + LINES["column"].astype(str)
SIDE = LINES[["row", "size", "kind"]]
COLD, REST = LINES[LINES["row"] < 50], LINES[LINES["row"] >= 50]
TRAIN, TEST = REST[1000:], REST[:1000]


@pytest.fixture(scope="module")
def model():
    return mixfa.SparseMMFA(5, random_state=0).fit(TRAIN, side=SIDE[SIDE["row"] >= 50])


def test_held_out_values_come_close_to_the_noise(model):
    assert 0.22 < -model.score(TEST) < 0.33  # the noise alone is 0.25


def test_side_columns_help_with_new_rows(model):
    plain = mixfa.SparseMMFA(5, random_state=0).fit(TRAIN)
    assert -model.score(COLD, side=SIDE) < -0.8 * plain.score(COLD)
    assert model.score(COLD) == pytest.approx(plain.score(COLD), abs=0.02)


def test_a_row_without_values_is_the_same_in_the_fit_as_after_it(model):
    inside = mixfa.SparseMMFA(5, random_state=0).fit(TRAIN, side=SIDE)
    assert np.abs(inside.predict(COLD) - model.predict(COLD, SIDE)).mean() < 0.07


def test_plain_steps_never_lower_the_objective():
    class Plain(Callback):
        def on_train_start(self, trainer, plan):
            plan.anderson.propose = lambda *_: None

    fit = mixfa.SparseMMFA(3, tol=1e-6, random_state=0).fit(TRAIN, trainer={"callbacks": [Plain()]})
    assert len(fit._fit.record.curve) == fit.n_iter_ > 10  # no pass was thrown away


def test_offsets_follow_the_rows_and_columns_means(model):
    for offsets, name in ((model.row_offsets_, "row"), (model.column_offsets_, "column")):
        means = TRAIN.groupby(name)["value"].mean()
        assert np.polyfit(offsets[means.index], means, 1)[0] == pytest.approx(1, abs=0.15)


def test_recommendations_are_the_best_unseen_pairs(model):
    recommended = model.recommend(["user 7", "nobody"], n=20, side=SIDE)
    for name, top in recommended.groupby("column"):
        unseen = np.setdiff1d(np.arange(300), TRAIN["row"][TRAIN["column"] == name])
        predicted = model.predict(pd.DataFrame({"row": unseen, "column": name}), SIDE)
        np.testing.assert_allclose(top["value"], np.sort(predicted)[::-1][:20])
        np.testing.assert_allclose(top["value"], model.predict(top, SIDE))
        assert set(top["row"]) <= set(unseen)
    seen = TRAIN["row"][TRAIN["column"] == "user 7"].iloc[0]
    assert model.recommend("user 7", among=[seen, 3], side=SIDE)["row"].tolist() == [3]
    assert len(model.recommend("user 7", among=[seen], include_seen=True)) == 1


def test_order_units_and_empty_lines_change_nothing(model):
    lines = pd.concat([TRAIN, TEST.assign(value=np.nan)]).sample(frac=1, random_state=0)
    other = mixfa.SparseMMFA(5, random_state=0).fit(
        lines.assign(value=lines["value"] * 100), side=REST[["row", "size", "kind"]]
    )
    np.testing.assert_allclose(other.predict(TEST) / 100, model.predict(TEST), atol=0.02)


def test_a_saved_model_gives_the_same_and_reports(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    assert_frame_equal(loaded.recommend("user 3", side=SIDE), model.recommend("user 3", side=SIDE))
    loaded.report(tmp_path / "report.html")
    assert "user 3" in (tmp_path / "report.html").read_text()


class BoundedHead(RealHead):
    def log_prob(self, values, predictor):
        return super().log_prob(values, predictor).masked_fill(values > 1000, -torch.inf)


def test_side_columns_take_registered_types(monkeypatch, tmp_path):
    monkeypatch.setitem(COLUMN_TYPES, "bounded", ColumnType(BoundedHead, "real"))
    model = mixfa.SparseMMFA(2, types={"size": "bounded"}, tol=1e-2, random_state=0)
    model.fit(TRAIN, side=SIDE[SIDE["row"] >= 50]).save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    assert type(loaded.module_.side.heads["bounded"]) is BoundedHead
    np.testing.assert_array_equal(loaded.predict(COLD, SIDE), model.predict(COLD, SIDE))
    outside = SIDE.assign(size=SIDE["size"].mask(SIDE["row"] == 3, 2000.0))
    for method in (loaded.predict, model.fit):
        with pytest.raises(mixfa.DataError, match="'size' has 2000 in row 3"):
            method(COLD, side=outside)


def test_an_unknown_candidate_is_named(model):
    with pytest.raises(mixfa.DataError, match="among has 999, which is not a known row"):
        model.recommend("user 7", among=[60, 999])


def test_works_in_scikit_learn():
    assert cross_val_score(mixfa.SparseMMFA(3, tol=1e-3, random_state=0), TRAIN, cv=2).min() > -0.6


@pytest.mark.parametrize(
    ("lines", "side", "message"),
    [
        (TRAIN.rename(columns={"value": "values"}), None, "Did you mean 'values'"),
        (TRAIN.assign(value=1), None, "missing, not zero"),
        (
            TRAIN.assign(row=TRAIN["row"].mask(TRAIN.index == TRAIN.index[5])),
            None,
            "'row' is missing in row",
        ),
        (TRAIN, LINES[["row", "value"]], "several values for row 0"),
        (TRAIN, SIDE.astype({"row": str}), "one dtype"),
    ],
    ids=["name", "constant", "label", "conflict", "dtype"],
)
def test_bad_input(lines, side, message):
    with pytest.raises(mixfa.DataError, match=message):
        mixfa.SparseMMFA().fit(lines, side=side)


def test_recall_counts_liked_rows_among_the_top_even_for_negative_predictions():
    predicted = torch.tensor([-1.0, -2, -3, -4, -1, -2])
    true, columns = torch.tensor([5.0, 1, 5, 5, 1, 1]), torch.tensor([0, 0, 0, 0, 1, 1])
    metrics = rating_metrics(predicted, true, columns, liked_above=3, top=2)
    assert metrics == pytest.approx({"mse": (36 + 9 + 64 + 81 + 4 + 9) / 6, "recall@2": 1 / 3})


def test_a_value_outside_its_declared_bounds_is_refused():
    lines = mixfa.simulate_ratings(30, 30, 300, random_state=0)[["row", "column", "value"]]
    lines.loc[7, "value"] = 99.0
    with pytest.raises(mixfa.DataError, match="'value' has 99 in row 7"):
        mixfa.SparseMMFA(2, bounds={"value": (None, 50)}).fit(lines)


def test_the_log_likelihood_is_that_of_the_fitted_values():
    model = mixfa.SparseMMFA(2, random_state=0).fit(TRAIN[:1500])
    assert (model.n_components_, model.objective_) == (2, model._fit.record.objective)
    for lines in (TRAIN[:1500], TEST):
        model = model.finetune(lines) if lines is TEST else model
        module, columns = model.module_, model.column_loadings_.index.get_indexer(lines["column"])
        noise = (module.scale * (module.log_noise_variance / 2).exp()).detach().numpy()[columns]
        expected = stats.norm(model.predict(lines), noise).logpdf(lines["value"]).mean()
        assert model.log_likelihood_ == pytest.approx(expected)


def test_fits_in_threads_leave_no_warning_filters():
    def fit(_):
        return mixfa.SparseMMFA(2, random_state=0).fit(TRAIN[:1500]).finetune(TEST)

    fit(0)  # which imports all that a fit needs
    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit, range(3)))
    assert warnings.filters == before


def test_the_objective_is_per_value_in_the_values_units_before_and_after_fine_tuning():
    def objectives(unit):
        old, new = (lines.assign(value=unit * lines["value"]) for lines in (TRAIN, TEST))
        model = mixfa.SparseMMFA(3, random_state=0).fit(old)
        fitted = model.objective_, model.log_likelihood_
        return np.array([fitted, (model.finetune(new).objective_, model.log_likelihood_)]).T

    bounds, at_the_means = objectives(1)
    # A bound on the evidence pays for the parameters, but by far less than a nat for each value.
    assert (bounds < at_the_means).all()
    np.testing.assert_allclose(bounds, at_the_means, atol=0.5)
    np.testing.assert_allclose(objectives(100)[0], bounds - np.log(100), atol=1e-6)
