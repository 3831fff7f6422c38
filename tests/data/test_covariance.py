"""Reading a matrix with its sample size, and the rows that stand in for it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mixfa.data import Covariance
from mixfa.errors import DataError

NAMES = ["a", "b", "c"]
MATRIX = pd.DataFrame([[4.0, 1.2, -0.3], [1.2, 1.0, 0.0], [-0.3, 0.0, 0.25]], NAMES, NAMES)
DEVIATIONS = pd.Series([2.0, 1.0, 0.5], NAMES)
CORRELATIONS = MATRIX / np.outer(DEVIATIONS, DEVIATIONS)
BELOW = np.tri(3, dtype=bool)


def expanded(matrix, groups=None):
    frame, weights = matrix._stand_ins(groups)
    return frame.loc[frame.index.repeat(weights.astype(int))]


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (MATRIX, {}),
        (MATRIX.where(BELOW), {}),
        (MATRIX.where(BELOW.T), {}),
        (MATRIX.where(BELOW, 0.0), {}),
        (MATRIX.where(BELOW).astype("Float64"), {}),
        (MATRIX[::-1], {}),
        (MATRIX.rename(str.upper), {}),
        ([[4], [1.2, 1], ["-0,30*", 0, ",25"]], {"names": NAMES}),
        (MATRIX.reset_index(), {}),
        (MATRIX.reset_index(drop=True), {}),
        (pl.from_pandas(MATRIX), {}),
        (MATRIX.to_numpy(), {"names": NAMES}),
        (MATRIX.to_numpy()[BELOW], {"names": np.array(NAMES)}),
        ([[4], [1.2, 1], [-0.3, 0, 0.25]], {"names": NAMES}),
        ("4\n1.2, 1\n−.3 0 .25", {"names": NAMES}),
        ("4 1.2 1 -.3 0 .25", {"names": NAMES}),
        ("4\n1.2 1\n-.3 0\n.25", {"names": NAMES}),
        ("4 1.2 -.3\n1.2 1 0\n-.3 0 .25", {"names": NAMES}),
        (CORRELATIONS, {"deviations": DEVIATIONS[::-1]}),
        ("—\n.60** —\n-.30* .00 —", {"names": NAMES, "deviations": [2, 1, 0.5]}),
        (MATRIX * 49 / 50, {"ddof": 0}),
    ],
)
def test_every_form_gives_the_same_moments(matrix, options):
    pd.testing.assert_frame_equal(expanded(Covariance(matrix, 50, **options)).cov(), MATRIX)


@pytest.mark.parametrize("n_rows", [4, 199, 200, 201, 1234, 10**12])
@pytest.mark.parametrize("seed", range(3))
def test_stand_ins_have_the_moments_and_are_few(n_rows, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(9, 3)) @ rng.normal(size=(3, 3)) * 10.0 ** rng.integers(-6, 7, 3)
    means, covariance = rows.mean(0), np.cov(rows.T)
    frame, weights = Covariance(covariance, n_rows, means=means)._stand_ins()
    assert len(frame) <= 200
    assert weights.sum() == n_rows
    assert (weights == weights.round()).all()
    np.testing.assert_allclose(np.average(frame, 0, weights), means)
    np.testing.assert_allclose(np.cov(frame.T, fweights=weights.astype(int)), covariance)


def test_groups_are_matched_by_name():
    matrix = Covariance(
        {"old": MATRIX, "new": 2 * MATRIX.iloc[::-1, ::-1]},
        pd.Series({"new": 30, "old": 20}),
        means={"new": [3, 2, 1], "old": {"c": 6, "a": 4, "b": 5}},
    )
    rows = expanded(matrix, "age").groupby("age")
    assert (matrix.groups, matrix.shape) == (["old", "new"], (50, 3))
    assert rows.size().to_dict() == {"new": 30, "old": 20}
    np.testing.assert_allclose(rows.mean(), [[1, 2, 3], [4, 5, 6]])
    np.testing.assert_allclose(rows.cov().loc["new"], 2 * MATRIX, atol=1e-12)


def changed(row, column, value, matrix=MATRIX):
    matrix = matrix.astype(object)
    matrix.loc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (changed("a", "b", 1.1), {}, "not symmetric: 'a' with 'b' is 1.1 above"),
        (changed("b", "a", 2.1).where(BELOW), {}, "'a' and 'b' a correlation of 1.05"),
        ("1 .9 1 .9 -.9 1", {"names": NAMES}, "not positive definite"),
        ("1 1 1 0 0 1", {"names": NAMES}, "not positive definite, mainly in '[ab]'.* '[ab]':"),
        (changed("c", "c", 0.0), {}, "variance of 'c' is not positive"),
        (changed("b", "a", None).where(BELOW), {}, "no entry for 'a' with 'b'"),
        (changed("b", "a", "n.s."), {}, "'n.s.' in row 'b' and column 'a'"),
        (changed("b", "a", np.inf), {}, "finite number"),
        (MATRIX.rename({"c": "z"}), {}, "the rows have 'z', and the columns 'c'"),
        (MATRIX.iloc[:, :2], {}, "must be square"),
        (np.ones((40, 3)), {}, "must be square"),
        (MATRIX, {"names": ["x", "y", "z"]}, "already has the names"),
        (MATRIX.to_numpy(), {"names": ["a", "a", "c"]}, "More than one variable"),
        (MATRIX.to_numpy(), {"names": "abc"}, "names must be a list"),
        (".6\n.3 .2", {"names": NAMES}, "include its diagonal"),
        ("4 1.2 1 0 .25", {}, "5 entries"),
        ("4\n1.2 1 0\n0 .25", {}, "rows have 1, 3"),
        ("1\n0,5 1", {}, "decimal commas"),
        ([[1.0]], {}, "two variables"),
        (None, {}, "must be a DataFrame"),
        (MATRIX, {"deviations": 2}, "diagonal is not 1"),
        (CORRELATIONS, {"deviations": [1, -1, 1]}, "positive. Check those of 'b'"),
        (CORRELATIONS, {"means": [1, 2, 3]}, "Give deviations"),
        (MATRIX, {"means": [1, 2]}, "each of the 3 variables"),
        (MATRIX, {"means": {"a": 1, "b": 2}}, "means lacks 'c'"),
        (MATRIX, {"ddof": 2}, "ddof must be"),
        *((MATRIX, {"n_rows": n}, "whole number") for n in (0, 20.5, "50", None, True, np.nan)),
        (MATRIX, {"n_rows": 3}, "needs more rows"),
        ({"x": MATRIX, "y": MATRIX}, {}, "n_rows must be a dict with an entry for each of 'x'"),
        ({"x": MATRIX}, {}, "two groups or more"),
        (
            {"x": MATRIX, "y": MATRIX.iloc[:2, :2]},
            {"n_rows": {"x": 9, "y": 9}},
            "In group 'y': The groups differ in 'c'",
        ),
    ],
)
def test_bad_input_is_refused_by_its_cause(matrix, options, message):
    with pytest.raises(DataError, match=message):
        Covariance(matrix, **{"n_rows": 50} | options)
