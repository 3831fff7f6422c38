"""Unusual dtypes through a fit, imputation, sampling and the model file."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import mixfa

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
RNG = np.random.default_rng(0)
OTHERS = pd.DataFrame(RNG.normal(size=(100, 1)) + RNG.normal(size=(100, 3)), np.arange(100) // 2)
REAL = (OTHERS.pop(0) + 5).round(2).mask(RNG.random(100) < 0.15)
LEVEL = (REAL - 2).round().clip(1, 5)
WORD = LEVEL.map(dict(zip(range(1, 6), "uuvww", strict=True)))
DECIMAL = REAL.map(lambda x: Decimal(f"{x:.2f}"), "ignore").astype(object)
SPARSE = {
    "real": REAL.astype("Sparse[float]"),
    "single": REAL.astype("Sparse[float32]"),
    "zero-filled": REAL.astype(pd.SparseDtype("float32", 0.0)),
    "integer": (10 * REAL).round().astype(pd.SparseDtype(int, np.nan)),
    "whole": (10 * REAL).fillna(0).astype(int).astype(pd.SparseDtype(int, 0)),
    "ordinal": LEVEL.astype(pd.SparseDtype(float, 3.0)),
    "words": WORD.astype(object).astype(pd.SparseDtype(object)),
}
DENSE = {
    "arrow half": REAL.astype("float16").astype(pd.ArrowDtype(pa.float16())),
    "arrow integer": LEVEL.astype("uint8[pyarrow]"),
    "arrow decimal": DECIMAL.astype(pd.ArrowDtype(pa.decimal128(6, 2))),
    "nullable": REAL.astype("Float32"),
    "python strings": WORD.astype("string[python]"),
    "half": REAL.astype("float16"),
    "long double": LEVEL.astype(np.longdouble),
    "intervals": pd.cut(REAL, [-np.inf, 4, 6, np.inf]),
    "times": LEVEL.map(lambda x: datetime.time(int(x)), "ignore")
    .astype("category")
    .cat.as_ordered(),
}


def fitted(cells):
    table = OTHERS.assign(x=cells)
    return mixfa.MMFA(1, max_iter=2, random_state=0).fit(table), table


@pytest.mark.parametrize("cells", [*SPARSE.values(), *DENSE.values()], ids=[*SPARSE, *DENSE])
def test_imputation_keeps_the_dtype_and_so_does_the_file(cells, tmp_path):
    model, table = fitted(cells)
    observed = np.asarray(cells.notna())
    for filled in (model.impute(table), *model.impute_draws(table, 1)):
        assert not np.asarray(filled["x"].isna()).any()
        assert_frame_equal(filled[observed], table[observed], check_exact=True)
    model.save(path := tmp_path / "model.safetensors")
    assert_frame_equal(mixfa.load(path).sample(9), model.sample(9))
    assert isinstance(cells.dtype, pd.SparseDtype) or model.sample(9)["x"].dtype == cells.dtype


@pytest.mark.parametrize(
    "cells", [SPARSE["real"], REAL.astype(">f8"), DECIMAL], ids=["sparse", "big-endian", "decimal"]
)
def test_the_imputations_are_those_of_plain_floats(cells):
    (model, table), (plain_model, plain) = fitted(cells), fitted(REAL)
    found = np.array(model.impute(table)["x"], dtype=float)
    np.testing.assert_allclose(found, plain_model.impute(plain)["x"], rtol=1e-12)


def test_decimals_are_filled_with_decimals():
    model, table = fitted(DECIMAL)
    assert set(map(type, model.impute(table)["x"])) == {Decimal}
    drawn = model.impute_draws(table, 1)[0]["x"]
    assert_series_equal(drawn.map(lambda x: round(x, 2)), drawn)


def test_half_floats_reach_the_report(tmp_path):
    model, table = fitted(DENSE["arrow half"])
    model.report(path := tmp_path / "report.html", table[:8], images={})
    assert f">{table['x'].dropna().iloc[0]:.3f}<" in path.read_text()
