"""Question texts and variable labels reach the model, its file and its report."""

import copy
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixfa
from cases import CASES, marked
from mixfa.data.schema.ratings import side_by_row, spread_tags

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
TEXTS = {
    "a": 'Is <script>alert("x")</script> & more?',
    "kind": "Which kind? " + "word " * 50 + "end",
}


def with_texts(frame, texts):
    frame = frame.copy()
    frame.attrs["descriptions"] = texts
    return frame


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80, 1)) + rng.normal(size=(80, 3)), columns=list("abc"))
    return with_texts(table.assign(kind=rng.choice(list("xyz"), 80)), TEXTS | {"absent": "Gone"})


def new_model():
    return mixfa.MMFA(1, max_iter=3, random_state=0)


@pytest.mark.long
@pytest.mark.parametrize("case", marked(CASES), ids=str)
def test_every_estimator_keeps_and_shows_them(case, tmp_path):
    texts = {case.labelled: "The question"}
    model = case.new().fit(with_texts(case.table(), texts))
    assert model.descriptions_ == texts
    model.report(path := tmp_path / "report.html", images={})
    # Beside the columns, and beside the loadings or the like, which an MLP does not have.
    has_loadings = not model.is_network or case.arguments.get("decoder") == "linear"
    assert path.read_text().count("<div>The question</div>") >= 1 + has_loadings


def test_they_survive_saving_and_fine_tuning(table, tmp_path):
    new_model().fit(table).save(path := tmp_path / "model.safetensors")
    model = mixfa.load(path)
    assert model.descriptions_ == TEXTS
    newer = with_texts(table.rename(columns=str.upper), {"A": "Reworded", "B": "New"})
    assert model.finetune(newer).descriptions_ == TEXTS | {"a": "Reworded", "b": "New"}
    assert model.impute(newer).attrs == newer.attrs
    assert model.fit(with_texts(table, {})).descriptions_ == {}


def test_the_report_shows_them_whole_and_as_text(table, tmp_path):
    new_model().fit(table).report(path := tmp_path / "report.html", images={})
    page = path.read_text()
    assert "<script" not in page
    sections = {part.split(">")[1].removesuffix("</h2"): part for part in page.split("<h2")[1:]}
    for name, n_levels in (("Columns", 1), ("Loadings", 3)):
        assert (
            f'>a</td><td class="description" rowspan="1"><div>{escape(TEXTS["a"])}<'
            in sections[name]
        )
        assert f'rowspan="{n_levels}"><div>{TEXTS["kind"]}<' in sections[name]


def test_old_files_have_none():
    assert (
        mixfa.load(Path(__file__).with_name("stored") / "mmfa_v1.safetensors").descriptions_ == {}
    )


def test_a_streamed_fit_takes_them_from_parquet(table, tmp_path):
    table.to_parquet(path := tmp_path / "table.parquet")
    assert new_model().fit_parquet(path).descriptions_ == TEXTS


def test_side_columns_and_their_tags_keep_them():
    ratings = mixfa.simulate_ratings(n_rows=40, n_columns=30, n_values=600, random_state=0)
    ratings = ratings[["row", "column", "value"]]
    side = ratings[["row"]].assign(
        size=ratings["row"] ** 0.5, tag=np.where(ratings["row"] % 2, "p", "q")
    )
    side = spread_tags(
        side_by_row(with_texts(side, {"size": "Size", "tag": "Tags"}), "row"), {"tag": "|"}
    )
    model = mixfa.SparseMMFA(2, max_iter=3, random_state=0).fit(ratings, side=side)
    assert model.finetune(ratings).descriptions_ == {
        "size": "Size",
        "tag=p": "Tags",
        "tag=q": "Tags",
    }


def test_a_plain_dict_is_not_copied_for_each_column():
    copies = []

    class Counted(dict):
        def __deepcopy__(self, memo):
            copies.append(self)
            return copy.copy(self)

    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 40)))
    table = with_texts(table, Counted.fromkeys(table.columns, "text"))
    new_model().fit(table).impute(table)
    assert len(copies) < 10
