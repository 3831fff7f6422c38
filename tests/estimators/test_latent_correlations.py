import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import mixfa
from mixfa import latent_correlations
from mixfa.models.correlations import nearest_positive_definite
from reference import from_r, tables


def latent_table(rows, seed=0):
    rng = np.random.default_rng(seed)
    truth = stats.random_correlation.rvs([3, 1.5, 0.7, 0.4, 0.3, 0.1], random_state=seed)
    z = rng.multivariate_normal(np.zeros(6), truth, rows).T
    table = pd.DataFrame(
        {
            "rating": np.digitize(z[0], [-1, 0, 0.4, 1.5]),
            "height": 170 + 9 * z[1],
            "yes": z[2] > 0.5,
            "grade": np.digitize(z[3], [-0.3, 1]),
            "weight": 1e-7 * z[4],
            "no": z[5] > -0.8,
        }
    )
    return table.astype(float).mask(rng.random(table.shape) < 0.15), truth


def test_lsat6_has_the_tetrachoric_correlations_of_rs_psych():
    result = latent_correlations(tables()["binary"])
    np.testing.assert_allclose(result, pd.DataFrame(from_r("tetrachoric")), atol=1e-4)


def test_bfi_has_the_polychoric_correlations_of_lavaan():
    result = latent_correlations(tables()["traits"].filter(like="A").dropna())
    np.testing.assert_allclose(result, pd.DataFrame(from_r("polychoric")), atol=1e-4)


def test_every_kind_of_pair_recovers_the_truth_over_gaps():
    table, truth = latent_table(40_000)
    result = latent_correlations(table)
    assert list(result.index) == list(result.columns) == list(table.columns)
    np.testing.assert_allclose(result, truth, atol=0.03)
    np.testing.assert_allclose(result, result.T, atol=1e-15)
    assert result.loc["height", "weight"] == pytest.approx(table.corr().loc["height", "weight"])


def thresholds(column):
    cumulative = column.value_counts(normalize=True).sort_index().cumsum()
    return np.r_[-9, stats.norm.ppf(cumulative[:-1]), 9]


def best(log_likelihood):
    options = {"bounds": (-0.99, 0.99), "options": {"xatol": 1e-9}}
    return optimize.minimize_scalar(lambda rho: -log_likelihood(rho), **options).x


@pytest.mark.parametrize("seed", range(3))
def test_polyserial_and_polychoric_maximise_their_likelihoods(seed):
    table, _ = latent_table(300, seed)
    result = latent_correlations(table)

    pair = table[["rating", "height"]].dropna()
    edges, level, x = (
        thresholds(pair["rating"]),
        pair["rating"].astype(int),
        stats.zscore(pair["height"]),
    )

    def polyserial(rho):
        given = stats.norm(rho * x, np.sqrt(1 - rho**2))
        return np.log(given.cdf(edges[level + 1]) - given.cdf(edges[level]) + 1e-300).sum()

    assert result.loc["rating", "height"] == pytest.approx(best(polyserial), abs=1e-6)

    pair = table[["rating", "grade"]].dropna()
    counts = pd.crosstab(pair["rating"], pair["grade"]).to_numpy()
    corners = np.stack(
        np.meshgrid(thresholds(pair["rating"]), thresholds(pair["grade"]), indexing="ij"), -1
    )

    def polychoric(rho):
        cdf = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(corners)
        return (counts * np.log(np.diff(np.diff(cdf, axis=0), axis=1).clip(1e-300))).sum()

    assert result.loc["rating", "grade"] == pytest.approx(best(polychoric), abs=1e-5)


def test_a_weight_counts_as_repeats():
    table, _ = latent_table(400)
    weights = np.arange(400) % 4
    repeated = latent_correlations(table.loc[table.index.repeat(weights)])
    np.testing.assert_allclose(
        latent_correlations(table, sample_weight=weights), repeated, atol=1e-8
    )


def test_perfect_agreement_empty_cells_and_unused_levels():
    grade = np.repeat([0, 1, 2], 20)
    table = pd.DataFrame(
        {
            "a": grade,
            "b": 2 - grade,
            "c": grade > 0,
            "d": grade > 1,
            "x": stats.norm.ppf((np.arange(60) + 0.5) / 60),
        }
    )
    with pytest.warns(mixfa.DataWarning, match=r"empty cells.*\('a', 'b'\).*\('c', 'd'\)"):
        result = latent_correlations(table, {"a": [-1, 0, 0.5, 1, 2, 3]}, empty_cell=0)
    np.testing.assert_allclose(result.loc["a"], [1, -1, 1, 1, 1], atol=5e-3)
    assert result.loc["c", "d"] == 1
    with pytest.warns(mixfa.DataWarning, match="empty cells"):
        assert 0.5 < latent_correlations(table).loc["c", "d"] < 0.95


def from_counts(counts):
    counts = np.array(counts)
    table = pd.DataFrame(np.ndindex(counts.shape), columns=["hard", "easy"])
    types = {"easy": list(range(counts.shape[1]))}
    return latent_correlations(table, types, sample_weight=counts.ravel()).iloc[0, 1]


@pytest.mark.parametrize(
    ("counts", "lavaan"),
    [
        ([[20, 20], [0, 20]], 0.83051),
        ([[50, 30], [0, 20]], 0.86197),
        ([[200, 40], [0, 2]], 0.61256),
    ],
)
def test_an_empty_cell_counts_as_half_a_row_and_is_named(counts, lavaan):
    """The references are lavCor's for the doubled table with one row in the empty cell."""
    with pytest.warns(mixfa.DataWarning, match=r"empty cells.*\('hard', 'easy'\)") as told:
        assert from_counts(counts) == pytest.approx(lavaan, abs=1e-4)
    assert len(told) == 1


@pytest.mark.parametrize(
    "counts",
    [
        [[10, 281], [0, 9]],  # psych gives -0.09, and lavaan -0.11
        [[3, 90], [0, 7]],
        [[1, 5000], [0, 1]],
        [[0.3, 0.4], [0, 0.3]],
        [[0.4, 0], [0, 0.4]],
        [[10, 281, 0], [0, 9, 3]],
    ],
)
def test_an_empty_cell_never_reverses_the_association(counts):
    for sign in (1, -1):
        with pytest.warns(mixfa.DataWarning, match="empty cells"):
            assert sign * from_counts(np.array(counts)[::sign]) > 0


@pytest.mark.filterwarnings("error")
def test_a_sparse_corner_of_a_larger_table_gives_no_warning():
    assert 0.6 < from_counts([[30, 12, 0], [9, 40, 11], [0, 8, 25]]) < 0.9


def test_pairs_that_never_meet_and_categorical_columns_are_reported():
    table, _ = latent_table(200)
    table.loc[:99, "rating"] = table.loc[100:, ["height", "grade"]] = np.nan
    with pytest.warns(mixfa.DataWarning, match=r"\('rating', 'height'\), \('rating', 'grade'\)"):
        assert latent_correlations(table).isna().sum().sum() == 4
    with pytest.warns(mixfa.DataWarning, match="repaired from 0"):
        assert np.linalg.eigvalsh(latent_correlations(table, positive_definite=True)).min() > 0
    with pytest.warns(mixfa.DataWarning, match="'species', 'island'"):
        assert latent_correlations(mixfa.load_penguins()).shape == (6, 6)


def test_repair_gives_highams_published_example():
    matrix = torch.tensor([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).double()
    expected = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]
    np.testing.assert_allclose(nearest_positive_definite(matrix), expected, atol=1e-4)
