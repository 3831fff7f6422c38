"""Which of two text levels counts as high, and where that is stated."""

import numpy as np
import pandas as pd
import pytest

import mixfa
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.inference import describe_column
from mixfa.data.schema.level_orders import describe_level_orders

PAIRS = (
    "wrong/right incorrect/correct Nein/Ja N/J non/oui no/sí não/sim nee/ja nie/tak нет/да "
    "falsch/richtig falsch/wahr faux/vrai falso/verdadero fail/pass failed/passed absent/present "
    "disagree/agree negative/positive neg/pos -/+ false/true F/T unchecked/checked miss/hit "
    "non-smoker/smoker nonwhite/white control/case ✗/✓"
)


@pytest.mark.parametrize("pair", [*PAIRS.split(), "not solved/solved", "nicht gelöst/gelöst"])
@pytest.mark.parametrize("cases", [(str, str), (str.upper, str.upper), (str.lower, str.title)])
def test_common_pairs_are_ordered_in_any_case(pair, cases):
    low, high = (case(level) for case, level in zip(cases, pair.split("/"), strict=True))
    for dtype in (None, "category"):
        assert describe_column(pd.Series([high, low] * 3, dtype=dtype)).levels == (low, high)


@pytest.mark.parametrize("pair", [("left", "right"), ("f", "m"), ("<= 1/4 acre", "> 1/4 acre")])
def test_other_pairs_are_in_alphabetical_order(pair):
    assert describe_column(pd.Series(pair[::-1] * 3)).levels == pair


def test_each_order_is_stated_once():
    columns = [
        *(Column(f"q{i}", "binary", ("wrong", "right")) for i in range(1, 6)),
        Column("age", "real"),
        Column("q6", "binary", ("wrong", "right")),
        Column("code", "binary", (0, 1)),
        Column("town", "categorical", ("Bergen", "Oslo", "Voss")),
        Column("pain", "ordinal", ("none", "mild", "severe")),
        Column("itch", "ordinal", ("mild", "severe"), scale=("none", "mild", "severe")),
        Column("bus", "binary", (None, "x")),
    ]
    assert describe_level_orders(columns) == (
        "wrong < right (q1 to q5, q6); none < mild < severe (pain, itch); blank < x (bus)"
    )


def test_scores_rise_with_ability_and_the_report_says_why(tmp_path):
    rng = np.random.default_rng(0)
    ability = rng.normal(size=(200, 1))
    solved = ability + rng.normal(size=(200, 6)) > 0
    table = pd.DataFrame(np.where(solved, "right", "wrong")).add_prefix("item")
    model = mixfa.MMFA(1, random_state=0).fit(table)
    assert (model.encode(table).numpy() == solved).all()
    model.report(tmp_path / "report.html", images={})
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Low to high: wrong &lt; right (item0 to item5)" in page


def test_a_saved_order_is_kept():
    saved = TableEncoding((Column("q", "binary", ("right", "wrong")),)).to_json()
    assert "scale" not in saved[0]
    encoded = TableEncoding.from_json(saved).encode(pd.DataFrame({"q": ["right", "wrong"]}))
    assert encoded.flatten().tolist() == [0, 1]
