"""Parallel analysis against tables whose rank is known."""

import numpy as np
import pytest
import torch
from scipy import stats

from mixfa.heads import OrdinalHead, RealHead
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.parallel import parallel_analysis

SKEWED = np.array([0.8, 1.3, 1.8, 2.2])
THRESHOLDS = {
    "binary": np.linspace(-1.6, 1.6, 18)[:, None],
    "rare": np.linspace(-2.4, 2.4, 18)[:, None],
    "skewed": np.repeat([SKEWED, -SKEWED[::-1]], 9, 0),
}


def responses(rng, n_rows, rank, loading=0.85, n_items=18):
    factors = rng.multivariate_normal(np.zeros(rank), 0.3 + 0.7 * np.eye(rank), n_rows)
    noise = np.sqrt(1 - loading**2) * rng.normal(size=(n_rows, n_items))
    return loading * factors[:, np.arange(n_items) % rank] + noise


def levels_of(latent, kind):
    return (latent[:, :, None] > THRESHOLDS[kind]).sum(2).astype(float)


def scree_of(codes, weights=None, numbers=None):
    numbers = codes[:, :0] if numbers is None else numbers
    count, size = numbers.shape[1], codes.shape[1]
    levels = OrdinalHead(range(count, count + size), [int(np.nanmax(codes)) + 1] * size)
    layout = Layout([RealHead(range(count))] if count else [], [levels])
    parts = numbers, codes, np.ones(len(codes)) if weights is None else weights
    table = EntryTable(*(torch.tensor(x, dtype=torch.float64) for x in parts), layout)
    return parallel_analysis(table, torch.Generator().manual_seed(0))


def survey_weights(rng, n_rows):
    weights = rng.gamma(2, size=n_rows)
    return weights * weights.sum() / (weights @ weights)


@pytest.mark.parametrize("kind", THRESHOLDS)
@pytest.mark.parametrize(("n_rows", "rank"), [(200, 1), (1000, 1), (1000, 3), (5000, 2)])
def test_easy_and_hard_items_add_no_factor(kind, n_rows, rank):
    assert scree_of(levels_of(responses(np.random.default_rng(0), n_rows, rank), kind)).rank == rank


@pytest.mark.parametrize("kind", THRESHOLDS)
def test_gaps_booklets_and_weights_add_no_factor(kind):
    rng = np.random.default_rng(0)
    codes = levels_of(responses(rng, 1000, 2), kind)
    assert scree_of(codes, survey_weights(rng, 1000)).rank == 2
    assert scree_of(np.where(rng.random(codes.shape) < 0.25, np.nan, codes)).rank == 2
    codes[:500, :6] = codes[500:, -6:] = np.nan
    assert scree_of(codes).rank == 2


def test_the_eigenvalues_are_those_of_the_scaled_latent_correlations():
    latent = responses(np.random.default_rng(0), 50_000, 1, 0.7, 20)
    scree = scree_of(levels_of(latent[:, 2:], "binary"), numbers=latent[:, :2])
    cuts = THRESHOLDS["binary"][:, 0]
    point_biserial = stats.norm.pdf(cuts) / np.sqrt(stats.norm.cdf(cuts) * stats.norm.sf(cuts))
    loadings = 0.7 * np.r_[1, 1, point_biserial]
    expected = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    np.testing.assert_allclose(scree.eigenvalue, np.linalg.eigvalsh(expected)[::-1], atol=0.04)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_noise_has_a_factor_in_about_one_table_of_twenty(is_weighted):
    rng, found = np.random.default_rng(0), 0
    for _ in range(40):
        codes = levels_of(rng.normal(size=(150, 18)), "binary")
        found += scree_of(codes, survey_weights(rng, 150) if is_weighted else None).rank > 0
    assert found <= stats.binom(40, 0.05).ppf(0.995)
