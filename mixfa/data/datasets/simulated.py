"""Tables simulated from models with known parameters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, owens_t, softmax

from mixfa.errors import DataError

_PROBIT_SCALE = np.sqrt(np.pi / 8)  # Φ(√(π/8) x) approximates the logistic function of x
_MAX_CONDITION_NUMBER = 20


@dataclass(frozen=True)
class Simulation:
    """A simulated table. Subclasses add the parameters that generated it.

    Attributes
    ----------
    table : DataFrame
        The simulated rows.
    """

    table: pd.DataFrame


@dataclass(frozen=True)
class BinaryICASimulation(Simulation):
    """The result of `simulate_binary_ica`: a table and its true parameters.

    Attributes
    ----------
    table : DataFrame of shape (n_segments * rows_per_segment, n_columns + 1)
        The binary columns ``x1``, ``x2``, … and the ``segment`` column.
    mixing : DataFrame of shape (n_columns, n_sources)
        The mixing matrix, on the log-odds scale.
    source_means : ndarray of shape (n_segments, n_sources)
        The mean of each source in each segment.
    source_variances : ndarray of shape (n_segments, n_sources)
        The variance of each source in each segment.

    Examples
    --------
    >>> from mixfa.data import simulate_binary_ica
    >>> simulation = simulate_binary_ica(4, n_segments=3, rows_per_segment=10, random_state=0)
    >>> simulation.pair_probabilities().shape
    (3, 4, 4, 2, 2)
    """

    mixing: pd.DataFrame
    source_means: np.ndarray
    source_variances: np.ndarray

    def pair_probabilities(self) -> np.ndarray:
        """Compute the exact joint distribution of each pair of columns in each segment.

        With A the mixing matrix times √(π/8), a row is 1 where a draw from
        N(Aμ, I + A diag(σ²) Aᵀ) is positive; μ and σ² are the segment's source means and variances.
        If h and k are two columns' standardised means and ρ is their correlation, then
        P(1, 1) = Φ₂(h, k; ρ), which is computed with Owen's T function::

            Φ₂ = (Φ(h) + Φ(k) − [hk < 0]) / 2 − T(h, (k − ρh) / (hr)) − T(k, (h − ρk) / (kr))

        where r = √(1 − ρ²). The other three probabilities follow from the margins.

        Returns
        -------
        ndarray of shape (n_segments, n_columns, n_columns, 2, 2)
            Element ``[u, i, j, a, b]`` is P(x_i = a, x_j = b) in segment ``u``.
        """
        mixing = _PROBIT_SCALE * self.mixing.to_numpy()
        identity = np.eye(len(mixing))
        covariance = identity + (mixing * self.source_variances[:, None]) @ mixing.T
        std = np.sqrt(np.einsum("uii->ui", covariance))
        rho = covariance / (std[:, :, None] * std[:, None]) * (1 - identity)
        thresholds = self.source_means @ mixing.T / std
        h, k = thresholds[:, :, None], thresholds[:, None]
        root = np.sqrt(1 - rho**2)
        owen_terms = owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
        both_one = np.where(identity, ndtr(h), 0.5 * (ndtr(h) + ndtr(k) - (h * k < 0)) - owen_terms)
        joint = [1 - ndtr(h) - ndtr(k) + both_one, ndtr(k) - both_one, ndtr(h) - both_one, both_one]
        return np.stack(joint, -1).reshape(*both_one.shape, 2, 2).clip(0)


def simulate_binary_ica(
    n_columns: int = 10,
    n_sources: int | None = None,
    n_segments: int = 40,
    rows_per_segment: int = 1000,
    random_state: int | None = None,
) -> BinaryICASimulation:
    """Simulate binary mixtures of Gaussian sources whose distribution changes between segments.

    In each segment the sources z are independent Gaussians, and P(x_i = 1 | z) = Φ(√(π/8) a_iᵀz),
    where a_i is row i of the mixing matrix. As in the paper, the source means are uniform on
    (−0.5, 0.5), their standard deviations on (0.5, 3), and the mixing weights on (−3, 3). The
    mixing matrix is redrawn until its condition number is at most 20 or, with 20 columns or more,
    at most the upper quartile of 1,000 such matrices.

    Parameters
    ----------
    n_columns : int, default=10
        The number of binary columns.
    n_sources : int, default=None
        The number of sources, from 1 to ``n_columns``. None means ``n_columns``.
    n_segments : int, default=40
        The number of segments.
    rows_per_segment : int, default=1000
        The number of rows in each segment. Use 0 to draw only the parameters.
    random_state : int, default=None
        The seed. Pass an int for reproducible results.

    Returns
    -------
    BinaryICASimulation
        The table, with a ``segment`` column, and the true parameters.

    References
    ----------
    Hyttinen, Barin-Pacela and Hyvärinen, "Binary Independent Component Analysis: A
    Non-stationarity-based Approach".

    Examples
    --------
    >>> from mixfa.data import simulate_binary_ica
    >>> simulation = simulate_binary_ica(4, 2, n_segments=5, rows_per_segment=20, random_state=0)
    >>> simulation.table.shape, simulation.mixing.shape
    ((100, 5), (4, 2))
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

    max_condition = float(_MAX_CONDITION_NUMBER)
    if n_columns >= 20:
        max_condition = np.quantile([np.linalg.cond(draw_mixing()) for _ in range(1000)], 0.75)
    while np.linalg.cond(mixing := draw_mixing()) > max_condition:
        pass
    means = rng.uniform(-0.5, 0.5, (n_segments, n_sources))
    source_std = rng.uniform(0.5, 3, (n_segments, n_sources))

    segment = np.repeat(np.arange(n_segments), rows_per_segment)
    sources = rng.normal(means[segment], source_std[segment])
    cells = rng.normal(_PROBIT_SCALE * sources @ mixing.T) > 0
    names = [f"x{number + 1}" for number in range(n_columns)]
    return BinaryICASimulation(
        pd.DataFrame(cells.astype(np.int8), columns=names).assign(segment=segment),
        pd.DataFrame(mixing, names, [f"source_{number + 1}" for number in range(n_sources)]),
        means,
        source_std**2,
    )


@dataclass(frozen=True)
class GrassmannSimulation(Simulation):
    """The result of `simulate_grassmann`: a table and its true parameters.

    Attributes
    ----------
    table : DataFrame of shape (n_rows, 5)
        The binary columns ``x1`` to ``x5``.
    sigma : ndarray of shape (5, 5)
        The parameter matrix Σ. Its diagonal holds the columns' means.

    Examples
    --------
    >>> from mixfa.data import simulate_grassmann
    >>> simulate_grassmann(10, random_state=0).sigma.diagonal().tolist()
    [0.85, 0.46, 0.74, 0.7, 0.8]
    """

    sigma: np.ndarray


def simulate_grassmann(n_rows: int = 2000, random_state: int | None = None) -> GrassmannSimulation:
    """Sample the five-variable Grassmann distribution of Arai's paper (its eq. 21).

    Each of the 32 states x has probability ``|det(Σ − diag(1 − x))|``.

    Parameters
    ----------
    n_rows : int, default=2000
        The number of rows.
    random_state : int, default=None
        The seed. Pass an int for reproducible results.

    Returns
    -------
    GrassmannSimulation
        The table and the true Σ.

    References
    ----------
    Takashi Arai, "Multivariate binary probability distribution in the Grassmann formalism".

    Examples
    --------
    >>> from mixfa.data import simulate_grassmann
    >>> simulate_grassmann(100, random_state=0).table.shape
    (100, 5)
    """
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
    probabilities = np.abs(np.linalg.det(sigma - (1 - states[:, None]) * np.eye(5)))
    rng = np.random.default_rng(random_state)
    rows = rng.choice(states, n_rows, p=probabilities / probabilities.sum())
    return GrassmannSimulation(pd.DataFrame(rows, columns=[f"x{i + 1}" for i in range(5)]), sigma)


@dataclass(frozen=True)
class MMFASimulation(Simulation):
    """The result of `simulate_mmfa`: a table and its true parameters.

    Attributes
    ----------
    table : DataFrame of shape (n_rows, n_real + n_levels)
        The real columns ``y1``, ``y2``, … and the counts ``z1``, ``z2``, … of one multinomial.
    scores : ndarray of shape (n_rows, n_components)
        The factor scores.
    real_loadings : ndarray of shape (n_real, n_components)
        The loadings of the real columns, whose noise variance is 1.
    level_loadings : ndarray of shape (n_levels, n_components)
        The loadings of the multinomial's levels. The last is the reference level, with zeros.
    n_trials : int
        The multinomial's number of trials in each row.

    Examples
    --------
    >>> from mixfa.data import simulate_mmfa
    >>> simulate_mmfa(20, n_components=2, random_state=0).information()["both"].shape
    (20, 2, 2)
    """

    scores: np.ndarray
    real_loadings: np.ndarray
    level_loadings: np.ndarray
    n_trials: int

    def information(self) -> dict[str, np.ndarray]:
        """Compute the Fisher information about each row's scores, given the true loadings.

        The real columns, with loadings U, give UᵀU. The multinomial gives
        ``n_trials`` · Σ_d p_d (v_d − m)(v_d − m)ᵀ, where v_d holds the loadings of level d, p_d is
        its probability in that row, and m = Σ_d p_d v_d.

        Returns
        -------
        dict of str to ndarray of shape (n_rows, n_components, n_components)
            The information in the ``"real"`` columns, in the ``"multinomial"``, and in ``"both"``.
        """
        probabilities = softmax(self.scores @ self.level_loadings.T, 1)
        centred = self.level_loadings - (probabilities @ self.level_loadings)[:, None]
        multinomial = self.n_trials * np.einsum("nd,ndk,ndl->nkl", probabilities, centred, centred)
        real = np.broadcast_to(self.real_loadings.T @ self.real_loadings, multinomial.shape)
        return {"real": real, "multinomial": multinomial, "both": real + multinomial}


def simulate_mmfa(
    n_rows: int = 100,
    n_components: int = 3,
    n_real: int = 5,
    n_levels: int = 5,
    n_trials: int = 40,
    random_state: int | None = None,
) -> MMFASimulation:
    """Simulate real columns and multinomial counts that share latent factors.

    A row with scores c has real columns y ~ N(Uc, I) and counts
    z ~ Multinomial(``n_trials``, softmax(Vc)). The scores and the loadings U and V are standard
    normal, except that the last row of V is zero.

    Parameters
    ----------
    n_rows : int, default=100
        The number of rows.
    n_components : int, default=3
        The number of factors.
    n_real : int, default=5
        The number of real columns.
    n_levels : int, default=5
        The number of levels of the multinomial, at least 2. Each gets a column of counts.
    n_trials : int, default=40
        The multinomial's number of trials in each row.
    random_state : int, default=None
        The seed. Pass an int for reproducible results.

    Returns
    -------
    MMFASimulation
        The table, and the true scores and loadings.

    References
    ----------
    Yilmaz, Aktukmak and Hero (2021), "Multimodal data fusion in high-dimensional heterogeneous
    datasets via generative models".

    Examples
    --------
    >>> from mixfa.data import simulate_mmfa
    >>> list(simulate_mmfa(n_real=2, n_levels=3, random_state=0).table)
    ['y1', 'y2', 'z1', 'z2', 'z3']
    """
    if min(n_rows, n_components, n_real, n_levels - 1, n_trials) < 1:
        raise DataError("Every size of the simulation must be positive, with two levels or more.")
    rng = np.random.default_rng(random_state)
    scores, real_loadings, level_loadings = (
        rng.normal(size=(n, n_components)) for n in (n_rows, n_real, n_levels)
    )
    level_loadings[-1] = 0
    counts = rng.multinomial(n_trials, softmax(scores @ level_loadings.T, 1))
    columns = {f"y{j + 1}": cells for j, cells in enumerate(rng.normal(scores @ real_loadings.T).T)}
    columns |= {f"z{j + 1}": cells for j, cells in enumerate(counts.T)}
    return MMFASimulation(pd.DataFrame(columns), scores, real_loadings, level_loadings, n_trials)


def simulate_ratings(
    n_rows: int = 1000,
    n_columns: int = 2000,
    n_values: int = 100_000,
    n_components: int = 3,
    random_state: int | None = None,
) -> pd.DataFrame:
    """Simulate a sparse matrix of ratings in long form, with side information on its rows.

    The rating in row i and column j is b_j + c_iᵀw_j plus Gaussian noise of variance 0.25. The
    column offsets b_j have mean 3 and standard deviation 0.4, and the scores c_i are standard
    normal. The loadings w_j on the first factor have mean 0.5, so the first score also acts as a
    row offset. The observed pairs are drawn uniformly, without replacement.

    Parameters
    ----------
    n_rows : int, default=1000
        The number of rows of the matrix.
    n_columns : int, default=2000
        The number of columns of the matrix.
    n_values : int, default=100_000
        The number of observed ratings, at most ``n_rows * n_columns``.
    n_components : int, default=3
        The number of factors.
    random_state : int, default=None
        The seed. Pass an int for reproducible results.

    Returns
    -------
    DataFrame of shape (n_values, 5)
        The ``row``, ``column`` and ``value`` of each rating, and two side columns that depend on
        the row's scores: ``size`` (real) and ``kind`` (categorical, with four levels).

    Examples
    --------
    >>> from mixfa.data import simulate_ratings
    >>> list(simulate_ratings(20, 30, n_values=100, random_state=0))
    ['row', 'column', 'value', 'size', 'kind']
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
    logits = 2 * scores @ rng.normal(size=(n_components, 4))
    kinds = (logits + rng.gumbel(size=(n_rows, 4))).argmax(1)  # Gumbel-max draws from the softmax
    side = {
        "size": rng.normal(scores[:, 0], 0.7)[rows],
        "kind": pd.Categorical.from_codes(kinds[rows], list("abcd")),
    }
    return pd.DataFrame({"row": rows, "column": columns, "value": values, **side})
