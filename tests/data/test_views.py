"""Dicts of tables, joined on their samples' ids."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import mixfa
from mixfa import DataError, DataWarning
from mixfa.data.frames import as_frame
from mixfa.data.schema.encoding import TableEncoding
from studies import CLINIC, IDS, PROTEIN, RNA

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
STUDY = {"rna": RNA[:50], "protein": PROTEIN[:9:-1], "clinic": CLINIC[5:]}
JOINED = pd.concat(
    [RNA[:50].add_prefix("rna:"), PROTEIN[:9:-1].add_prefix("protein:"), CLINIC[5:]], axis=1
)


def new(**arguments):
    return mixfa.MMFA(1, max_iter=10, random_state=0, **arguments)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    new().fit(STUDY).save(path := tmp_path_factory.mktemp("views") / "model.safetensors")
    return mixfa.load(path)


def test_the_join_is_the_outer_join_of_pandas_and_the_keys_are_the_views(model):
    assert_frame_equal(as_frame(STUDY), JOINED)
    views = {"rna": list(JOINED)[:3], "protein": list(JOINED)[3:5], "clinic": ["visits"]}
    assert model.encoding_.views == views
    assert_frame_equal(model.transform(STUDY), model.transform(JOINED))


@pytest.mark.parametrize("view", STUDY)
def test_an_absent_view_is_missing_and_names_do_not_depend_on_the_others(model, view):
    own = model.encoding_.views[view]
    emptied = JOINED[own].dropna().reindex(index=STUDY[view].index, columns=JOINED.columns)
    for table in ({view.upper(): STUDY[view]}, emptied[own]):
        assert_frame_equal(model.transform(table), model.transform(emptied))
    assert model.score({view: STUDY[view]}) == model.score(emptied)


def test_a_model_of_a_joined_table_takes_a_dict_of_its_views():
    model = new(views={"rna": list(RNA)}).fit(RNA.join(CLINIC))
    assert list(model.impute({"rna": RNA})["other"]) == ["visits"]
    assert_frame_equal(model.transform({"other": CLINIC}), model.transform(CLINIC))
    with pytest.raises(DataError, match="groups their columns in another way"):
        model.fit({"genes": RNA, "clinic": CLINIC})


def test_new_samples_may_each_have_one_view(model):
    scores = model.transform({"rna": RNA[:3], "protein": PROTEIN[3:5]})
    assert_frame_equal(scores[3:], model.transform({"protein": PROTEIN[3:5]}))


def test_impute_gives_every_view_for_every_sample_with_its_own_labels(model):
    filled, expected = model.impute(STUDY), model.impute(JOINED)
    for view, table in STUDY.items():
        assert_frame_equal(filled[view].loc[table.index], table)
    assert np.array_equal(pd.concat(filled, axis=1), expected.round({"visits": 0}))
    predicted = model.impute_draws({"rna": RNA}, 1)[0]["protein"]
    assert predicted.corrwith(PROTEIN).min() > 0.5
    assert list(model.impute(JOINED[["visits"]])) == ["visits"]
    assert len(model.predict_column({"rna": RNA}, "protein:CD4")) == 60


def test_a_view_under_another_name_is_not_taken_for_absent_in_silence(model):
    with pytest.raises(DataError, match=r"views are 'rna', .* these tables are 'mrna'"):
        model.transform({"mrna": RNA})
    with pytest.warns(DataWarning, match="'rna' are absent .* 'mrna' are in none"):
        model.transform({"mrna": RNA, "protein": PROTEIN, "clinic": CLINIC})
    with pytest.raises(DataError, match="needs 'rna:MYC'"):
        model.transform({"rna": RNA[["CD4", "TP53"]]})


def test_finetuning_adds_a_view_that_shares_a_label_with_a_fitted_one():
    model = new().fit({"rna": RNA, "clinic": CLINIC})
    model.finetune({"rna": RNA, "protein": PROTEIN}, types={"protein": "real"}, prior_rows=0)
    assert model.encoding_.views["rna"] == list(RNA)
    assert model.encoding_.views["protein"] == ["protein:CD4", "protein:CD8"]
    assert model.encode({"protein": PROTEIN})[:, :4].isnan().all()


def test_types_may_name_a_view_and_a_pattern_or_a_column_takes_precedence():
    types = {"*:CD4": "real", "rna:MYC": "real", "rna": "ignore", "clinic": "real"}
    found = TableEncoding.learn(STUDY, types).types
    assert [name for name, kind in found.items() if kind != "real"] == ["rna:TP53"]


def test_weights_and_validation_rows_follow_the_ids():
    weights = pd.Series(np.arange(60.0), IDS)
    by_id = new().fit(STUDY, sample_weight=weights[::-1], validation={"rna": RNA[50:]})
    in_order = new().fit(STUDY, sample_weight=weights[JOINED.index].to_numpy())
    assert_frame_equal(by_id.loadings_, in_order.loadings_)


def test_tables_with_no_ids_take_those_of_the_others():
    frame = as_frame({"a": RNA.to_numpy(), "b": np.eye(60, 2), "c": CLINIC["visits"]})
    assert list(frame) == ["a:0", "a:1", "a:2", "b:0", "b:1", "visits"]
    assert list(frame.index) == IDS
    assert as_frame({"a": pl.DataFrame({"x": [1, 2]}), "b": [[3], [4]]}).shape == (2, 2)


def test_another_estimator_takes_views_and_keeps_their_descriptions():
    rna = RNA.copy()
    rna.attrs["descriptions"] = {"CD4": "A receptor"}
    model = mixfa.MixedFactorAnalysis(1, n_init=1, random_state=0)
    model.fit({"rna": rna, "protein": PROTEIN})
    assert model.descriptions_ == {"rna:CD4": "A receptor"}
    assert abs(model.transform({"rna": rna})["factor_1"].corr(PROTEIN["CD8"])) > 0.8


NUMBERED = RNA.reset_index(drop=True)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"a": RNA, "b": CLINIC.iloc[[0, 1, 1]]}, "'b' has more than one row for the samples 's1'"),
        ({"a": RNA, "b": CLINIC.rename({"s3": None})}, "'b' has a row with no id"),
        ({"a": NUMBERED, "b": NUMBERED.rename(str)}, "sample 0, and 'b' has '0'. Give all"),
        ({"a": RNA[:30], "b": CLINIC[30:]}, "'b' shares no sample .* Set the same"),
        ({"a": RNA.T, "b": CLINIC}, "'a' seems to have its samples in columns"),
        ({"a": RNA.T, "b": CLINIC.T}, "transpose them"),
        ({"a": RNA.reset_index(), "b": CLINIC[::-1].reset_index()}, r"set_index\('index'\)"),
        ({"a": RNA, "b": np.ones((59, 2))}, "'b' cannot be joined by position"),
        ({"a": RNA, "b": CLINIC[1:], "c": np.ones((60, 2))}, "'c' cannot be joined by position"),
        ({"a": RNA, "b": RNA[["MYC", "MYC"]]}, "In the view 'b': More than one column"),
        ({"a": RNA, "b": "b.csv"}, "In the view 'b': .*read_table"),
        ({1: RNA}, "must be a text"),
        ({"a": [1, 2], "b": [3, 4]}, r"pandas.DataFrame\(X\)"),
        ({}, "has no table"),
    ],
)
def test_tables_that_cannot_be_joined_are_refused(tables, message):
    with pytest.raises(DataError, match=message):
        new().fit(tables)


@pytest.mark.parametrize(("one", "other"), [("P-1", "P.1"), ("p1", "P1 "), ("007", "X7")])
def test_ids_that_nearly_match_get_a_warning(one, other):
    with pytest.warns(DataWarning, match="They count as two"):
        frame = as_frame({"a": RNA.rename({"s0": one}), "b": CLINIC.rename({"s0": other})})
    assert len(frame) == 61


def test_a_list_of_views_is_refused_with_the_fix():
    with pytest.raises(mixfa.DataError, match=r"list of tables.*name them in a dict"):
        mixfa.MMFA(1).fit([np.ones((4, 3)), np.ones((4, 2))])
