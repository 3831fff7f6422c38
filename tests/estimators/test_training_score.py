"""``log_likelihood_`` of the models whose fits do not yield it."""

import pickle

import numpy as np
import pytest

import mixfa
from tables import MIXED_TYPES, mixed_table


def new_model():
    return mixfa.MMFA(2, types=MIXED_TYPES, random_state=0)


def test_it_is_weighted_and_follows_fine_tuning():
    table, later = mixed_table(), mixed_table(seed=1)
    weights = 1 + 4 * (table["height"] > 175).to_numpy()
    model = new_model().fit(table, sample_weight=weights)
    assert model.log_likelihood_ == pytest.approx(model.score(table, sample_weight=weights))
    assert model.finetune(later, prior_rows=50).log_likelihood_ == pytest.approx(model.score(later))


def test_a_long_sorted_table_is_sampled_fairly_and_the_summary_says_so():
    table = mixed_table(rows=6000)
    table = table.iloc[table.isna().sum(axis=1).argsort()]
    model = new_model().fit(table)
    scores = model.score_samples(table)
    assert abs(model.log_likelihood_ - scores.mean()) < 3 * scores.std() / np.sqrt(2000)
    assert "from a sample of 2,000 rows" in model.summary()


def test_a_pickle_holds_the_value_and_not_the_rows():
    table = mixed_table(rows=1500)
    model = new_model().fit(table)
    content = pickle.dumps(model)
    heights = table["height"].dropna().to_numpy()
    assert sum(height.tobytes() in content for height in heights) < len(heights) / 20
    assert pickle.loads(content).log_likelihood_ == pytest.approx(model.score(table))


def test_a_module_that_was_converted_to_float32_is_still_scored():
    table = mixed_table()
    model = new_model().fit(table)
    expected = model.score(table)
    model.module_.float()
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3)
