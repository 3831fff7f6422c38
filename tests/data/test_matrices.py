"""A correlation or covariance matrix in place of the rows."""

import numpy as np
import pandas as pd
import pytest

import mixfa
from mixfa import DataError
from mixfa.data.schema.matrices import refuse_matrix

rng = np.random.default_rng(0)
ROWS = pd.DataFrame(rng.normal(size=(200, 1)) + rng.normal(size=(200, 8))).add_prefix("q")
ROWS *= np.arange(1, 9)
BELOW = np.tri(8, dtype=bool)
FORMS = {
    "frame": lambda m: m,
    "array": lambda m: pd.DataFrame(m.to_numpy()),
    "rounded": lambda m: m.round(2).reset_index(drop=True),
    "float32": lambda m: m.astype("float32"),
    "names": lambda m: m.reset_index(),
    "other names": lambda m: m.set_axis(list("abcdefgh")).reset_index(),
    "lower": lambda m: m.where(BELOW).reset_index(drop=True),
    "upper": lambda m: m.where(BELOW.T).reset_index(),
    "zeros above": lambda m: pd.DataFrame(np.tril(m)),
    "some columns": lambda m: m[["q5", "q1", "q2"]],
    "with means": lambda m: pd.concat([m, ROWS.agg(["mean", "std"])]).reset_index(),
    "stars": lambda m: m.map("{:.2f}**".format).where(BELOW),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["correlation", "covariance"])
def test_a_matrix_is_refused_by_name(kind, form):
    matrix = ROWS.corr() if kind == "correlation" else ROWS.cov()
    with pytest.raises(DataError, match=f"a {kind} matrix.*Covariance.*pass the table"):
        refuse_matrix(FORMS[form](matrix))


def test_an_unnamed_matrix_with_means_and_deviations():
    cells = np.vstack([ROWS.corr(), ROWS.mean(), ROWS.std()])
    for table in (cells, cells.T):
        with pytest.raises(DataError, match="correlation matrix"):
            refuse_matrix(pd.DataFrame(table))


def test_a_triangle_without_its_diagonal():
    with pytest.raises(DataError, match="correlation matrix"):
        refuse_matrix(ROWS.corr().where(~BELOW.T))


@pytest.mark.parametrize(
    "fit",
    [
        mixfa.MixedFactorAnalysis().fit,
        mixfa.MMFA().fit,
        mixfa.SparseMMFA().fit,
        mixfa.FactorMixture().fit,
        mixfa.GLFM().fit,
        mixfa.GrassmannModel().fit,
        mixfa.BinaryICA(segment="site").fit,
        mixfa.AnomalyDetector(mixfa.MMFA()).fit,
        mixfa.latent_correlations,
    ],
    ids=lambda fit: type(getattr(fit, "__self__", fit)).__name__,
)
def test_every_fit_refuses_it(fit):
    with pytest.raises(DataError, match="correlation matrix"):
        fit(ROWS.corr().to_numpy())


@pytest.mark.parametrize("size", [2, 3, 4, 6, 60])
def test_square_tables_of_cases_pass(size):
    rng, shape = np.random.default_rng(0), (size, size)
    tables = [np.eye(size), np.tri(size), np.ones(shape), np.full(shape, np.nan)]
    for _ in range(20):
        tables += [rng.normal(size=shape), rng.random(shape), rng.dirichlet(np.ones(size), size)]
        tables += [rng.integers(2, size=shape), rng.integers(1, 6, shape), rng.poisson(1, shape)]
        tables += [np.where(rng.random(shape) < 0.3, np.nan, rng.random(shape))]
    for cells in tables:
        refuse_matrix(pd.DataFrame(cells))
