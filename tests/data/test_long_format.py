import numpy as np
import pandas as pd
import polars as pl
import pytest

from mixfa import DataError, DataWarning, pivot_responses


def lines():
    return pd.DataFrame(
        {
            "person": ["Bo", "Bo", "Ann", "Cy", "Ann"],
            "item": ["q2", "q1", "q2", "q1", "q1"],
            "response": [1, 0, 0, 1, 1],
            "school": ["x", None, "y", None, "y"],
        },
        index=[10, 10, 12, 13, 14],
    )


@pytest.mark.parametrize("seed", range(5))
def test_it_undoes_a_melt_in_any_order(seed):
    rng, scale = np.random.default_rng(seed), pd.CategoricalDtype(["low", "mid", "high"], True)
    wide = pd.DataFrame(rng.choice(scale.categories, (20, 6)), dtype=scale).add_prefix("q")
    wide = wide.mask(rng.random(wide.shape) < 0.2).assign(age=rng.integers(9, 12, 20))
    wide = wide.rename_axis("person")
    long = wide.reset_index().melt(["person", "age"], var_name="item", value_name="response")
    found = pivot_responses(long.dropna().sample(frac=1, random_state=seed))
    pd.testing.assert_frame_equal(found, wide, check_like=True)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_persons_and_items_keep_their_order_and_a_blank_does_not_contradict(convert):
    found = pivot_responses(convert(lines()))
    assert (list(found.index), list(found)) == (["Bo", "Ann", "Cy"], ["q2", "q1", "school"])
    assert found.astype(object).where(found.notna(), None).to_numpy().tolist() == [
        [1, 0, "x"],
        [0, 1, "y"],
        [None, 1, None],
    ]


def test_a_column_that_varies_within_a_person_is_left_out_or_refused():
    table = lines().assign(seconds=[3, 4, 5, 6, 7])
    with pytest.warns(DataWarning, match="left out: 'seconds'"):
        assert "seconds" not in pivot_responses(table)
    assert list(pivot_responses(table, keep=[])) == ["q2", "q1"]
    with pytest.raises(DataError, match="'Bo' has both 3 and 4 in column 'seconds'"):
        pivot_responses(table, keep=["seconds"])


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"item": ["q2", "q1", "q2", "q1", "q2"]}, {}, "'Ann' answers item 'q2' twice, in rows 12"),
        ({"person": ["Bo", "Bo", "Ann", None, "Ann"]}, {}, "blank in 1 lines, first in row 13"),
        ({"item": ["school", "q1", "q2", "q1", "q1"]}, {}, "names both an item and a column"),
        ({}, {"response": "score"}, "response names 'score'"),
        ({}, {"item": "person"}, "three different columns"),
        ({}, {"person": ["person", "school"]}, "one column"),
        ({}, {"keep": ["item"]}, "keep names 'item'"),
    ],
)
def test_a_mistake_is_named(change, arguments, message):
    with pytest.raises(DataError, match=message):
        pivot_responses(lines().assign(**change), **arguments)
