"""Simulated tables whose truth is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, owens_t, softmax

from mixfa.errors import DataError

_PROBIT_SCALE = np.sqrt(np.pi / 8)
_MOST_CONDITION = 20


@dataclass(frozen=True)
class Simulation:
    table: pd.DataFrame


@dataclass(frozen=True)
class BinaryICASimulation(Simulation):
    """A table with a ``segment`` column, and the model that made it."""

    mixing: pd.DataFrame  # (columns, sources)
    source_means: np.ndarray  # (segments, sources)
    source_variances: np.ndarray

    def pair_probabilities(self) -> np.ndarray:
        """P(x_i = a, x_j = b) in each segment, exactly, as ``[segment, i, j, a, b]``."""
        mixing = _PROBIT_SCALE * self.mixing.to_numpy()
        identity = np.eye(len(mixing))
        covariance = identity + (mixing * self.source_variances[:, None]) @ mixing.T
        spread = np.sqrt(np.einsum("uii->ui", covariance))
        rho = covariance / (spread[:, :, None] * spread[:, None]) * (1 - identity)
        limits = self.source_means @ mixing.T / spread
        h, k = limits[:, :, None], limits[:, None]
        root = np.sqrt(1 - rho**2)
        wedges = owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
        both = np.where(identity, ndtr(h), 0.5 * (ndtr(h) + ndtr(k) - (h * k < 0)) - wedges)
        cells = [1 - ndtr(h) - ndtr(k) + both, ndtr(k) - both, ndtr(h) - both, both]
        return np.stack(cells, -1).reshape(*both.shape, 2, 2).clip(0)


def simulate_binary_ica(
    n_columns: int = 10,
    n_sources: int | None = None,
    n_segments: int = 40,
    rows_per_segment: int = 1000,
    random_state: int | None = None,
) -> BinaryICASimulation:
    """The recipe of Hyttinen, Barin-Pacela and Hyvärinen. By default, a source for each column.

    Source means are uniform on (−0.5, 0.5), their deviations on (0.5, 3), and mixing weights on
    (−3, 3). The mixing matrix is drawn again until its condition number is under 20, or from 20
    columns up, under the upper quartile of 1,000 such matrices.
    """
    n_sources = n_columns if n_sources is None else n_sources
    if not 1 <= n_sources <= n_columns or n_segments < 1 or rows_per_segment < 0:
        raise DataError(
            f"Cannot simulate {n_sources} sources in {n_columns} columns, with {n_segments} "
            f"segments of {rows_per_segment} rows. Use 1 to n_columns sources, and positive sizes."
        )
    rng = np.random.default_rng(random_state)

    def draw_mixing() -> np.ndarray:
        return rng.uniform(-3, 3, (n_columns, n_sources))

    limit = float(_MOST_CONDITION)
    if n_columns >= 20:
        limit = np.quantile([np.linalg.cond(draw_mixing()) for _ in range(1000)], 0.75)
    while np.linalg.cond(mixing := draw_mixing()) > limit:
        pass
    means = rng.uniform(-0.5, 0.5, (n_segments, n_sources))
    deviations = rng.uniform(0.5, 3, (n_segments, n_sources))

    segment = np.repeat(np.arange(n_segments), rows_per_segment)
    sources = rng.normal(means[segment], deviations[segment])
    cells = rng.normal(_PROBIT_SCALE * sources @ mixing.T) > 0
    names = [f"x{number + 1}" for number in range(n_columns)]
    return BinaryICASimulation(
        pd.DataFrame(cells.astype(np.int8), columns=names).assign(segment=segment),
        pd.DataFrame(mixing, names, [f"source_{number + 1}" for number in range(n_sources)]),
        means,
        deviations**2,
    )


@dataclass(frozen=True)
class GrassmannSimulation(Simulation):
    sigma: np.ndarray


def simulate_grassmann(n_rows: int = 2000, random_state: int | None = None) -> GrassmannSimulation:
    """Rows of the five-variable example in Arai's paper (its eq. 21)."""
    sigma = np.array(
        [
            [0.85, -0.34, -0.07, 0.16, -0.06],
            [-0.11, 0.46, 0.06, -0.09, -0.05],
            [-0.16, -0.42, 0.74, 0.66, -0.28],
            [0.01, -0.08, -0.13, 0.70, -0.30],
            [0.02, 0.15, -0.04, 0.23, 0.80],
        ]
    )
    if n_rows < 0:
        raise DataError(f"n_rows must not be negative, and is {n_rows}.")
    states = np.indices((2,) * 5).reshape(5, -1).T
    chances = np.abs(np.linalg.det(sigma - (1 - states[:, None]) * np.eye(5)))
    rows = np.random.default_rng(random_state).choice(states, n_rows, p=chances / chances.sum())
    return GrassmannSimulation(pd.DataFrame(rows, columns=[f"x{i + 1}" for i in range(5)]), sigma)


@dataclass(frozen=True)
class MMFASimulation(Simulation):
    """Real columns ``y1``… and counts ``z1``… that form one multinomial, with what made them."""

    scores: np.ndarray  # (rows, factors)
    real_loadings: np.ndarray  # (real columns, factors); the noise variance is 1
    level_loadings: np.ndarray  # (levels, factors); the last level is the pivot
    n_trials: int

    def information(self) -> dict[str, np.ndarray]:
        """Each modality's Fisher information in each row's scores, given the true loadings."""
        shares = softmax(self.scores @ self.level_loadings.T, 1)
        centred = self.level_loadings - (shares @ self.level_loadings)[:, None]
        counts = self.n_trials * np.einsum("nd,ndk,ndl->nkl", shares, centred, centred)
        real = np.broadcast_to(self.real_loadings.T @ self.real_loadings, counts.shape)
        return {"real": real, "multinomial": counts, "both": real + counts}


def simulate_mmfa(
    n_rows: int = 100,
    n_components: int = 3,
    n_real: int = 5,
    n_levels: int = 5,
    n_trials: int = 40,
    random_state: int | None = None,
) -> MMFASimulation:
    """The simulation of Yilmaz, Aktukmak and Hero, with standard normal scores and loadings."""
    if min(n_rows, n_components, n_real, n_levels - 1, n_trials) < 1:
        raise DataError("Every size of the simulation must be positive, with two levels or more.")
    rng = np.random.default_rng(random_state)
    scores, real, levels = (rng.normal(size=(n, n_components)) for n in (n_rows, n_real, n_levels))
    levels[-1] = 0
    counts = rng.multinomial(n_trials, softmax(scores @ levels.T, 1))
    columns = {f"y{j + 1}": cells for j, cells in enumerate(rng.normal(scores @ real.T).T)}
    columns |= {f"z{j + 1}": cells for j, cells in enumerate(counts.T)}
    return MMFASimulation(pd.DataFrame(columns), scores, real, levels, n_trials)


def simulate_ratings(
    n_rows: int = 1000,
    n_columns: int = 2000,
    n_values: int = 100_000,
    n_components: int = 3,
    random_state: int | None = None,
) -> pd.DataFrame:
    """A long table of ``row``, ``column`` and ``value``, with side columns ``size`` and ``kind``.

    A value is 3, plus both offsets, plus the factors' product, plus noise of variance 0.25.
    """
    if min(n_rows, n_columns, n_components, n_values) < 1 or n_values > n_rows * n_columns:
        raise DataError("The sizes must be positive, with no more values than rows × columns.")
    rng = np.random.default_rng(random_state)
    scores = rng.normal(size=(n_rows, n_components))
    loadings = rng.normal(0, 0.7 / np.sqrt(n_components), (n_columns, n_components))
    loadings[:, 0] += 0.5  # which makes the first score the row's offset
    pairs = rng.choice(n_rows * n_columns, n_values, replace=False)
    rows, columns = (part.astype(np.int32) for part in np.divmod(pairs, n_columns))
    values = rng.normal(3, 0.4, n_columns)[columns] + rng.normal(0, 0.5, n_values)
    for score, loading in zip(scores.T, loadings.T, strict=True):
        values += score[rows] * loading[columns]
    kinds = (2 * scores @ rng.normal(size=(n_components, 4)) + rng.gumbel(size=(n_rows, 4))).argmax(
        1
    )
    side = {
        "size": rng.normal(scores[:, 0], 0.7)[rows],
        "kind": pd.Categorical.from_codes(kinds[rows], list("abcd")),
    }
    return pd.DataFrame({"row": rows, "column": columns, "value": values, **side})
