"""Sparse tables, which are made dense a part at a time."""

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy import sparse

import mixfa
from mixfa.data import joined
from mixfa.data.frames import as_joined
from mixfa.estimators.core.fingerprints import fingerprint
from mixfa.utils.packed_rows import PackedRows

rng = np.random.default_rng(0)
FACTOR = rng.normal(size=(600, 1))
COUNTS = rng.poisson(np.exp(FACTOR * rng.normal(size=12) - 0.5))
POISSON = {"*": "poisson"}


def new(**arguments):
    return mixfa.MMFA(1, random_state=0, **arguments)


@pytest.fixture
def in_parts(monkeypatch):
    """Make the parts 200 rows long, and fail if a larger table is encoded."""
    monkeypatch.setattr(joined, "PART_CELLS", 0)
    monkeypatch.setattr(joined, "MIN_PART_ROWS", 200)
    encode = mixfa.MMFA._encode_with

    def encode_part(model, encoding, frame):
        assert len(frame) < 300
        return encode(model, encoding, frame)

    monkeypatch.setattr(mixfa.MMFA, "_encode_with", encode_part)


@pytest.fixture(scope="module")
def dense():
    model = new(modalities=POISSON).fit(COUNTS)
    return model, model.transform(COUNTS), model.score_samples(COUNTS)


def test_a_short_sparse_matrix_is_its_dense_form(dense):
    matrix = sparse.coo_matrix(COUNTS)
    model = new(modalities=POISSON).fit(matrix)
    assert_frame_equal(model.transform(matrix), dense[1])
    assert isinstance(filled := model.impute(matrix), sparse.coo_matrix)
    assert np.array_equal(filled.toarray(), COUNTS)


@pytest.mark.parametrize(
    "table", [sparse.csc_array(COUNTS), pd.DataFrame(COUNTS).astype(pd.SparseDtype(int, 0))]
)
def test_a_long_one_is_read_in_parts_and_agrees_with_its_dense_form(dense, in_parts, table):
    assert_frame_equal(dense[0].transform(table), dense[1])
    assert dense[0].score(table) == pytest.approx(dense[2].mean(), abs=1e-3)
    model = new(modalities=POISSON).fit(table)
    assert abs(model.transform(table)["factor_1"].corr(dense[1]["factor_1"])) > 0.999
    assert model.score(table) > dense[2].mean() - 0.02  # the sample's own margins would lose 0.1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_long_view_keeps_its_gaps_and_its_rows_weights(in_parts):
    sign = np.where(np.arange(600) < 300, 1, -1)[:, None]
    other = pd.DataFrame(FACTOR * sign + rng.normal(0, 0.1, (600, 1)), columns=["x"])
    counts = pd.DataFrame(COUNTS).astype(pd.SparseDtype(int, 0))[50:]
    study, weights = {"x": other, "rna": counts}, np.where(sign[:, 0] > 0, 1.0, 1e-3)
    model = new(modalities={"rna": "poisson"}, max_iter=15)
    model.fit(study, sample_weight=weights, validation=0.01)
    assert "594 rows" in model.summary()
    assert model.encode(as_joined(study)[40:60]).isnan().sum() == 10 * 12
    predicted = model.predict_column({"rna": counts[:200]}, "x")["mean"]
    assert np.polyfit(FACTOR[50:250, 0], predicted, 1)[0] > 0.6  # without the weights it is 0


def test_the_sample_has_every_rare_level_and_stands_for_all_rows(in_parts):
    rare = np.zeros((600, 40))
    for column in range(40):
        rare[rng.choice(600, 3, replace=False), column] = 1, 2, 3
    table = as_joined(sparse.csr_array(rare))
    rows, weights = table.sample(np.random.default_rng(1), dict.fromkeys(range(20, 40), False))
    n_values = pd.DataFrame(rare[rows]).nunique()
    assert (n_values[:20] == 4).all()
    assert (n_values[20:].min(), len(rows) < 260) == (2, True)
    assert weights.sum() == pytest.approx(600)


@pytest.mark.parametrize("rows", [slice(None), slice(3, 9), slice(11, 30)])
def test_packed_rows_give_back_what_was_written(rows):
    values = torch.tensor(rng.choice([0.0, 0.0, -1.5, 2.0, np.nan], (20, 11)))
    values[:5] = values[:5].nan_to_num()
    packed = PackedRows(range(20), 11)
    for part in (slice(0, 5), slice(12, 20), slice(5, 5), slice(5, 12)):
        packed[part] = values[part]
    torch.testing.assert_close(packed[rows].to_dense(), values[rows], equal_nan=True)


def test_a_resumed_fit_can_tell_sparse_matrices_apart():
    same, other = sparse.csr_array(COUNTS), sparse.csr_array(COUNTS[::-1])
    assert fingerprint(same) == fingerprint(same.copy()) != fingerprint(other)
