"""Geweke's (2004) joint-distribution test of the GLFM sampler.

Alternating a sweep with a fresh draw of the data must leave the prior invariant. The forward
simulation of the prior shares no code with the sampler.
"""

import numpy as np
import torch

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.chain import FeatureChain, Prior

KINDS = ["real", "positive", "count", "ordinal", "binary", "categorical"]
LEVELS = {"ordinal": 4, "binary": 2}
COUNT_EDGES = np.array([-np.inf, -0.5, 0.3, 0.9, 1.4, np.inf])
ROWS, CATEGORIES = 6, 3


def prior_draw(rng, prior, kinds, free):
    while True:  # the cap truncates the joint prior
        alpha = rng.exponential(prior.alpha) if prior.sample_alpha else prior.alpha
        dishes = np.zeros((0, ROWS), np.uint8)
        for customer, row in enumerate(np.flatnonzero(free), 1):
            dishes[:, row] = rng.random(len(dishes)) < dishes.sum(1) / customer
            dishes = np.vstack(
                [dishes, np.eye(ROWS, dtype=np.uint8)[[row] * rng.poisson(alpha / customer)]]
            )
        if len(dishes) <= prior.max_features:
            break
    features = np.zeros((ROWS, prior.bias + prior.max_features), np.uint8)
    features[:, : prior.bias], features[:, prior.bias :][:, : len(dishes)] = 1, dishes.T
    n_scalars = len([kind for kind in kinds if kind != "categorical"])
    noise = np.sqrt(prior.noise_scale / rng.gamma(prior.noise_shape, size=n_scalars))
    noise[:] = noise if prior.noise_variance is None else prior.noise_variance**0.5
    scales = np.r_[noise, np.ones(CATEGORIES * (len(kinds) - n_scalars))]
    variance = prior.weight_variance or 1 / rng.gamma(2)
    weights = rng.normal(0, scales * np.sqrt(variance), (features.shape[1], len(scales)))
    edges = np.full((len(LEVELS.keys() & kinds), 5), np.inf)
    for thresholds, count in zip(
        edges, [LEVELS[kind] for kind in kinds if kind in LEVELS], strict=True
    ):
        thresholds[:count] = (
            -np.inf,
            *np.sort(rng.normal(0, prior.threshold_variance**0.5, count - 1)),
        )
    return {
        "features": features,
        "weights": weights,
        "noise": noise,
        "edges": edges,
        "alpha": np.array(alpha),
        "weight_variance": np.array(variance),
    }


def draw_cells(rng, state, kinds, gaps):
    """The cells, and the largest pseudo-observation of the categorical one."""
    noise, edges = state["noise"], iter(state["edges"])
    y = state["features"] @ state["weights"]
    y += rng.normal(size=y.shape) * np.r_[noise, np.ones(y.shape[1] - len(noise))]
    lower, upper, ranks = y[:, : len(noise)].copy(), y[:, : len(noise)].copy(), []
    for j, kind in enumerate(kinds[: len(noise)]):
        if kind == "positive":
            lower[y[:, j] < 0, j], upper[y[:, j] < 0, j] = -np.inf, 0
        elif kind != "real":
            thresholds = COUNT_EDGES if kind == "count" else next(edges)
            rank = np.searchsorted(thresholds, y[:, j]) - 1
            lower[:, j], upper[:, j] = thresholds[rank], thresholds[rank + 1]
            if kind != "count":
                ranks.append(np.where(gaps[:, j], -1, rank))
    lower[gaps[:, : len(noise)]] = upper[gaps[:, : len(noise)]] = np.nan
    levels = y[:, len(noise) :].reshape(ROWS, len(kinds) - len(noise), CATEGORIES)
    codes = np.where(gaps[:, len(noise) :], -1, levels.argmax(2)).astype(np.int32)
    starts = len(noise) + CATEGORIES * np.arange(codes.shape[1] + 1)
    ranks = np.array(ranks, np.int32).reshape(-1, ROWS).T.copy()
    return Cells(lower, upper, ranks, codes, starts, np.zeros(ROWS)), levels.max(2)


def statistics(state):
    features, weights, edges = state["features"], state["weights"], state["edges"]
    counts, means = features.sum(0), np.tanh(features @ weights / 2)
    inner = edges[np.isfinite(edges)]
    sizes = [
        (counts > 0).sum(),
        (counts == 1).sum(),
        (counts > 3).sum(),
        counts.sum(),
        features[0].sum(),
    ]
    scalar_statistics = [np.log(state["noise"]), np.log(state["noise"]) ** 2, inner, inner**2]
    return np.r_[
        sizes,
        state["alpha"],
        np.log(state["weight_variance"]),
        means.mean(0),
        (means**2).mean(0),
        means[0] * means[1],
        *scalar_statistics,
    ]


def z_scores(kinds, sweeps, missing=0.2, pinned=0, seed=0, **settings):
    """How many standard errors apart each statistic's two means are."""
    rng, free = np.random.default_rng(seed), np.arange(ROWS) < ROWS - pinned
    prior = Prior(
        **{"max_features": 6, "weight_variance": 0.7, "noise_shape": 3.0, "noise_scale": 2.0}
        | settings
    )
    forward = np.array([statistics(prior_draw(rng, prior, kinds, free)) for _ in range(sweeps)])
    gaps, start = rng.random((ROWS, len(kinds))) < missing, prior_draw(rng, prior, kinds, free)
    chain = FeatureChain(
        draw_cells(rng, start, kinds, gaps)[0], free, torch.tensor(start["edges"]), prior, seed
    )
    chain.threshold_steps[:] = 1.0
    state = {name: getattr(chain, name).numpy() for name in start}
    for name, part in start.items():
        state[name][...] = part
    backward = []
    for number in range(sweeps):
        chain.cells, chain.tops.numpy()[:] = draw_cells(rng, state, kinds, gaps)
        chain.sweep(number)
        backward.append(statistics(state))
    batches = np.reshape(backward, (25, -1, forward.shape[1])).mean(1)
    error = np.sqrt(forward.var(0) / sweeps + batches.var(0, ddof=1) / len(batches))
    return (batches.mean(0) - forward.mean(0)) / np.maximum(error, 1e-9)
