"""Simulated tables for the neural estimators, with their truth."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.stats import ortho_group

MIXINGS = ("leaky", "xtanh")


def graded_items(n_rows, n_factors=5, items_each=10, seed=0):
    """Five-level items, and their loadings of 0.5 to 0.8 on factors that correlate by 0.3."""
    rng, n_items = np.random.default_rng(seed), n_factors * items_each
    loadings = np.eye(n_factors).repeat(items_each, 0) * rng.uniform(0.5, 0.8, (n_items, 1))
    thresholds = np.array([-1.3, -0.5, 0.3, 1.1]) + rng.normal(0, 0.3, (n_items, 1))
    root = np.linalg.cholesky(0.3 + 0.7 * np.eye(n_factors))
    factors, items = rng.standard_normal((n_rows, n_factors)) @ root.T, {}
    for item, (own, cuts) in enumerate(zip(loadings, thresholds, strict=True)):
        latent = factors @ own + np.sqrt(1 - own @ own) * rng.standard_normal(n_rows)
        items[f"item{item}"] = (1 + np.searchsorted(cuts, latent)).astype("int8")
    return pd.DataFrame(items), loadings


def loading_error(found, loadings):
    """The root mean square error, once the factors are matched in order and sign."""
    found = np.asarray(found)
    found = found[:, linear_sum_assignment(-np.abs(loadings.T @ found))[1]]
    return np.sqrt(np.mean((found * np.sign((found * loadings).sum(0)) - loadings) ** 2))


def mixed_sources(mixing, seed, n_segments=40, rows_each=1000, n_sources=5):
    """Gaussian sources whose deviations vary by segment, through two mixing layers.

    "leaky" has two leaky ReLUs, each followed by a rotation. "xtanh" has two matrices of the best
    conditioned quarter, with tanh(x) + 0.1 x between them, and less varied deviations.
    """
    rng, segments = np.random.default_rng(seed), np.arange(n_segments).repeat(rows_each)
    deviations = rng.uniform(0.01 if mixing == "leaky" else 0.5, 3, (n_segments, n_sources))
    cells = sources = rng.standard_normal((len(segments), n_sources)) * deviations[segments]
    if mixing == "leaky":
        for _ in range(2):
            cells = np.maximum(cells, 0.2 * cells) @ ortho_group.rvs(n_sources, random_state=rng)
    else:
        matrices = rng.uniform(-1, 1, (1000, n_sources, n_sources))
        matrices /= np.linalg.norm(matrices, axis=1, keepdims=True)
        conditions = np.linalg.cond(matrices)
        first, second = matrices[conditions < np.quantile(conditions, 0.25)][:2]
        cells = (np.tanh(cells @ first) + 0.1 * cells @ first) @ second
    return pd.DataFrame(cells).add_prefix("x").assign(segment=segments), sources


def mean_correlation(scores, sources):
    """The mean absolute correlation of each source with the score that is matched to it."""
    count = sources.shape[1]
    correlations = np.abs(np.corrcoef(sources.T, np.asarray(scores).T)[:count, count:])
    return correlations[linear_sum_assignment(-correlations)].mean()
