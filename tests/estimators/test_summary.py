"""The facts with which a summary begins."""

import re

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import mixfa
from tables import MIXED_TYPES, mixed_table


def facts(model):
    lines = model.summary().split("\n\n")[0].splitlines()[2:]
    return dict(re.split(" {2,}", line, maxsplit=1) for line in lines)


def new_model(**arguments):
    return mixfa.MMFA(2, types=MIXED_TYPES, random_state=0, **arguments)


def test_n_counts_the_fitted_rows_and_is_saved(tmp_path):
    table = mixed_table(rows=200)
    weights = np.where(np.arange(200) < 20, 0.0, 2.5)
    model = new_model().fit(table, sample_weight=weights)
    assert facts(model)["N"] == "180 rows, with a total weight of 450"
    assert facts(model)["Converged"] == f"yes, after {model.n_iter_} iterations"
    assert "Rank selection" not in model.summary()
    model.save(tmp_path / "model.safetensors")
    assert mixfa.load(tmp_path / "model.safetensors").summary() == model.summary()
    model.finetune(mixed_table(rows=50, seed=1), prior_rows=30)
    assert facts(model)["N"] == "50 rows in the last fine-tuning"


def test_n_leaves_out_the_validation_rows_and_a_limit_is_reported():
    with pytest.warns(ConvergenceWarning):
        found = facts(new_model(max_iter=1).fit(mixed_table(rows=200), validation=0.25))
    assert (found["N"], found["Converged"]) == ("150 rows", "NO, after 1 iteration")


@pytest.mark.filterwarnings("ignore::mixfa.errors.DataWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["MMFA", "DeepFactorModel"])
def test_n_of_a_streamed_fit_is_that_of_the_file_and_not_of_its_sample(name, tmp_path, monkeypatch):
    monkeypatch.setattr("mixfa.data.io.streaming.SAMPLED_CELLS", 1500)
    mixed_table(rows=1500)[["height", "weight", "smoker"]].to_parquet(tmp_path / "table.parquet")
    model = getattr(mixfa, name)(1, max_iter=1, random_state=0)
    model.fit_parquet(tmp_path / "table.parquet", validation=0.2)
    assert facts(model)["N"] == "1,200 rows"


def test_ratings_are_counted_and_their_rows_are_not_listed():
    lines = mixfa.simulate_ratings(60, 80, 2000, random_state=0)
    model = mixfa.SparseMMFA(2, random_state=0).fit(lines)
    n_pairs, found = len(lines.drop_duplicates(["row", "column"])), facts(model)
    assert found["N"] == f"{len(lines):,} ratings"
    assert found["Matrix"] == f"60 rows × 80 columns, with {n_pairs:,} rated pairs in all"
    assert found["Objective"] == f"{model.objective_:.4f} per rating"
    assert len(model.summary().splitlines()) < 20
