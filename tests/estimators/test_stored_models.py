"""Files that earlier releases saved. Never write these again: add new ones beside them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixfa
from mixfa.estimators import ESTIMATORS

FILES = sorted(Path(__file__).with_name("stored").glob("*.safetensors"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_stored_model_gives_what_it_gave(path):
    model, rows = mixfa.load(path), pd.read_csv(path.with_suffix(".csv"))
    if not hasattr(model, "score_samples"):
        np.testing.assert_allclose(
            model.predict(rows, side=rows), rows["expected value"], atol=1e-8
        )
        return
    found = model.transform(rows) if hasattr(model, "transform") else rows[[]]
    found = found.assign(log_prob=model.score_samples(rows))
    np.testing.assert_allclose(found, rows.filter(like="expected "), atol=1e-8)


def test_every_estimator_has_a_stored_file():
    assert {type(mixfa.load(path)) for path in FILES} == set(ESTIMATORS.values())
