"""Labels of any size fit in a model file."""

import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mixfa

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
LONG = 'é"\\' * 4000


def header_of(path):
    whole = path.read_bytes()
    return whole[8 : 8 + int.from_bytes(whole[:8], "little")]


@pytest.fixture(scope="module")
def recommender():
    ratings = mixfa.simulate_ratings(n_rows=60, n_columns=40, n_values=900, random_state=0)
    ratings = ratings[["row", "column", "value"]].assign(row=ratings["row"].astype(str) + LONG)
    return mixfa.SparseMMFA(2, max_iter=5, random_state=0).fit(ratings)


def test_long_labels_stay_out_of_the_header(recommender, tmp_path):
    recommender.save(path := tmp_path / "model.safetensors")
    assert len(header_of(path)) < 10_000 < 2**20 < path.stat().st_size
    assert_frame_equal(mixfa.load(path).recommend([0, 1]), recommender.recommend([0, 1]))


def test_so_do_long_names_and_levels_of_a_table(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 2)), columns=["a", LONG * 20])
    table["kind"] = rng.choice([LONG * 20 + end for end in "xyz"], 60)
    model = mixfa.MMFA(1, max_iter=5, random_state=0).fit(table)
    model.save(path := tmp_path / "model.safetensors")
    assert len(header_of(path)) < 10_000
    assert_frame_equal(mixfa.load(path).sample(5), model.sample(5))


def test_damage_to_a_long_description_is_noticed(recommender, tmp_path):
    recommender.save(path := tmp_path / "model.safetensors")
    whole, header = path.read_bytes(), header_of(path)
    start, end = (
        8 + len(header) + x for x in json.loads(header)["__description__"]["data_offsets"]
    )
    flips = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in (start, end - 5000)]
    renamed = whole.replace(b"__description__", b"__descriptiom__")
    for content in (*flips, renamed, whole.replace(b'"U8"', b'"I8"'), whole[:-1]):
        path.write_bytes(content)
        with pytest.raises(mixfa.DataError, match="damaged"):
            mixfa.load(path)


def test_a_version_that_damage_has_lowered_is_noticed(recommender, tmp_path):
    recommender.save(path := tmp_path / "model.safetensors")
    path.write_bytes(path.read_bytes().replace(b'"format_version":"3"', b'"format_version":"2"'))
    with pytest.raises(mixfa.DataError, match="damaged"):
        mixfa.load(path)
