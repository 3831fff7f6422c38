"""A fitted model takes tables whose headers differ only in case or spacing."""

import copy
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import mixfa
from cases import CASES, fit_once, marked
from mixfa.cli import _parser
from mixfa.cli.apply import apply
from mixfa.data.headers import matched_names

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def respelt(name):
    return f" {name[:2].upper()}_{name[2:]}\N{NO-BREAK SPACE}"


@pytest.mark.parametrize(
    ("headers", "names", "expected"),
    [
        (["Body  Mass ", "x"], ["body_mass"], ["body_mass", "x"]),
        (["BodyMass"], ["body\N{NO-BREAK SPACE}mass"], ["body\N{NO-BREAK SPACE}mass"]),
        ([unicodedata.normalize("NFD", "\ufeffGRÖSSE")], ["Größe"], ["Größe"]),
        (["Age", "age"], ["age", "b"], ["Age", "age"]),
        (["A ", " a"], ["a", "A"], ["A", "a"]),
        (["a", "a "], ["a", "A"], ["a", "a "]),
        (["Q11", "q2 1", "Item 3"], ["Q1_1", "Q2_1", "item3"], ["Q11", "Q2_1", "item3"]),
        (["2019", ("A", "b c")], [2019, ("a", "bc")], [2019, ("a", "bc")]),
        (["a-b", "a.b", "é"], ["ab", "e"], ["a-b", "a.b", "é"]),
    ],
)
def test_matches(headers, names, expected):
    assert matched_names(headers, names) == expected


@pytest.mark.parametrize(
    ("headers", "names", "message"),
    [
        (["AGE", "age "], ["age"], "'age' could be any of 'AGE', 'age '"),
        (["AB"], ["ab", "Ab"], "'AB' could be any of the model's columns 'ab', 'Ab'"),
    ],
)
def test_an_ambiguous_match_is_an_error_unless_the_column_is_optional(headers, names, message):
    with pytest.raises(mixfa.DataError, match=message):
        matched_names(headers, names)
    assert matched_names(headers, names, optional=names) == headers


@pytest.mark.parametrize("case", marked(CASES), ids=str)
def test_every_estimator_gives_the_same_results(case):
    model, table = fit_once(case), case.table()[:30]
    other = table.rename(columns=respelt)
    np.testing.assert_array_equal(model.score_samples(other), model.score_samples(table))
    assert_frame_equal(model.impute(other), model.impute(table).rename(columns=respelt))
    assert list(model.impute_draws(other, 1)[0]) == list(other)
    level = table[case.labelled].dropna().iloc[0]
    assert_frame_equal(
        model.sample(3, given={respelt(case.labelled): level}),
        model.sample(3, given={case.labelled: level}),
    )


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(120, 1))
    table = pd.DataFrame(shared + rng.normal(size=(120, 3)), columns=["body mass", "x", "X"])
    table = table.assign(X=table["X"] + 100, code=rng.choice(["1", "1.0", "2"], 120))
    return table.mask(rng.random(table.shape) < 0.1)


@pytest.fixture(scope="module")
def model(table):
    return mixfa.MMFA(1, types={"code": "categorical"}, max_iter=5, random_state=0).fit(table)


HEADERS = {"body mass": "Body_Mass", "x": "x ", "X": "X ", "code": "CODE"}


def test_polars_keeps_its_headers(model, table):
    filled = model.impute(pl.from_pandas(table.rename(columns=HEADERS)))
    assert_frame_equal(filled.to_pandas(), model.impute(table).rename(columns=HEADERS))


def test_fine_tuning_adds_no_column(model, table):
    found = copy.deepcopy(model).finetune(
        table.rename(columns=HEADERS), ["Body_Mass"], types={"CODE": "categorical"}
    )
    assert_frame_equal(
        found.loadings_, copy.deepcopy(model).finetune(table, ["body mass"]).loadings_
    )


def test_anomalies_are_explained(model, table):
    detector = mixfa.AnomalyDetector(model, prefit=True, random_state=0)
    odd = table[:1].assign(**{"body mass": 50.0}).rename(columns=HEADERS)
    explained = detector.fit(table.rename(columns=HEADERS)).explain(odd)
    assert explained.iloc[0, :2].tolist() == ["body mass", 50.0]


def test_ratings_and_their_side_table():
    ratings = mixfa.simulate_ratings(n_rows=40, n_columns=30, n_values=600, random_state=0)
    ratings = ratings[["row", "column", "value"]]
    side = pd.DataFrame({"row": range(45), "length": np.random.default_rng(0).normal(size=45)})
    model = mixfa.SparseMMFA(2, max_iter=5, random_state=0).fit(ratings, side=side[:40])
    new = ratings.assign(row=ratings["row"] + 5)
    other, other_side = (frame.rename(columns=respelt) for frame in (new, side))
    for given in (other_side, other_side.set_index(respelt("row"))):
        assert model.score(other, side=given) == model.score(new, side=side) != model.score(new)
    assert_frame_equal(
        copy.deepcopy(model).finetune(other, side=other_side).row_scores_,
        model.finetune(new, side=side).row_scores_,
    )


@pytest.mark.parametrize("command", ["impute", "score", "transform"])
def test_commands_read_labels_as_text_under_any_header(command, model, table, tmp_path, capsys):
    """Read as numbers, the levels "1" and "1.0" would be one."""
    model.save(path := tmp_path / "model.safetensors")
    results = []
    for name, frame in (("same", table), ("other", table.rename(columns=HEADERS))):
        frame.to_csv(source := tmp_path / f"{name}.csv", index=False)
        output = tmp_path / f"{name}_out.csv"
        apply(_parser().parse_args([command, str(path), str(source), "-o", str(output)]))
        results.append(pd.read_csv(output, dtype=str))
    assert results[1].to_numpy().tolist() == results[0].to_numpy().tolist()
    assert list(results[1]) == [HEADERS.get(name, name).strip() for name in results[0]]
    assert capsys.readouterr().err == ""
