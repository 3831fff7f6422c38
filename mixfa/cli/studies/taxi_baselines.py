"""The MMFA paper's baselines on the taxi trips, as distributions over the same rows as MMFA's.

They take the labels' indicators as real numbers, and a density of indicators cannot be compared
with a probability of labels. So each is used only for the density of the numbers given the labels,
f(z | labels), where z is the numbers after MMFA's own transforms. With p₀ for the model of
independent columns, under which z is standard normal::

    p(row) = p₀(row) · E[f(z | labels) / φ(z)]

A count or a zero stands for an interval of z, and the expectation is over p₀'s draws from it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import sparse, stats
from scipy.special import logsumexp
from sklearn.decomposition import FactorAnalysis, FastICA
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import OneHotEncoder

from mixfa.data.schema.modalities import ModalEncoding
from mixfa.estimators import MMFA
from mixfa.estimators.mmfa.fitting import build_model
from mixfa.heads import FlexibleHead
from mixfa.nn import TableLikelihood
from mixfa.utils.warning_filters import ignoring

_RANKS = [3, 10, 40, 160]
_RIDGES = np.logspace(-6, 1, 8)  # added to the indicators' variances
_N_DRAWS = 32

Density = Callable[[np.ndarray], np.ndarray]  # the log-density, from (..., numbers) to (...)
Regression = tuple[np.ndarray, Density]  # (indicators, numbers) slopes, and the residuals' density
Scorer = Callable[[pd.DataFrame], np.ndarray]  # each row's log-likelihood


class Margins:
    """The model of independent columns, with the transforms of a fitted MMFA."""

    def __init__(self, model: MMFA, table: pd.DataFrame) -> None:
        self.encode, values = model.encode, model.encode(table)
        assert isinstance(model.encoding_, ModalEncoding)
        self.module = build_model(model.encoding_, n_components=1)  # its loadings are zero
        self.module.calibrate(values, values.new_ones(len(values)))

    @torch.no_grad()
    def score_samples(self, table: pd.DataFrame) -> np.ndarray:
        return self.module.log_prob(self.encode(table)).numpy(force=True)

    def normal_scores(self, table: pd.DataFrame, n_draws: int) -> np.ndarray:
        """Draw z given each row's numbers, as (draws, rows, numbers)."""
        rng = np.random.default_rng(0).spawn(1)[0]  # independent of any table's stream
        values, parts = self.encode(table), []
        for head, _ in self.module.noisy_parts():
            lower, upper, _ = head.read(values[:, head.columns]).numpy(force=True).swapaxes(0, 1)
            scores, is_interval = np.repeat(lower[None], n_draws, 0), lower < upper
            shares = rng.random((n_draws, is_interval.sum()))
            limits = lower[is_interval], upper[is_interval]
            scores[:, is_interval] = stats.truncnorm.ppf(shares, *limits)
            parts.append(scores)
        return np.concatenate(parts, 2)


def flexible_margins(model: MMFA, train: pd.DataFrame) -> Scorer:
    """Independent columns with a network's margins, which have heaps at round prices."""
    heads = {"positive": FlexibleHead, "real": FlexibleHead}
    likelihood = TableLikelihood(model.encoding_, model.encode(train), default_heads=heads)

    @torch.no_grad()
    def score_samples(table: pd.DataFrame) -> np.ndarray:
        values = model.encode(table)
        margins = likelihood(values.new_zeros(len(values), likelihood.n_entries))
        return margins.log_prob(values).numpy(force=True)

    return score_samples


@dataclass(frozen=True)
class _Cells:
    """Centred normal scores (rows, numbers), and sparse indicators (rows, indicators)."""

    numbers: np.ndarray
    indicators: sparse.csr_matrix
    shares: np.ndarray  # the indicators' means

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """The indicators' covariances with each other, and with the numbers."""
        products = (self.indicators.T @ self.indicators).toarray() / len(self.numbers)
        between = self.indicators.T @ self.numbers / len(self.numbers)
        return products - np.outer(self.shares, self.shares), between

    def residuals(self, slopes: np.ndarray) -> np.ndarray:
        return self.numbers - (self.indicators @ slopes - self.shares @ slopes)


def baselines(margins: Margins, train: pd.DataFrame, validation: pd.DataFrame) -> dict[str, Scorer]:
    """Fit each baseline with the setting that is best on ``validation``, and give its log p."""
    labels = train.select_dtypes("category").columns
    # The commonest level has no indicator, as the others determine it.
    levels = [sorted(train[name].astype(object).value_counts().index[1:]) for name in labels]
    encoder = OneHotEncoder(categories=levels, handle_unknown="ignore").fit(train[labels])
    numbers, indicators = margins.normal_scores(train, 1)[0], encoder.transform(train[labels])
    centre, shares = numbers.mean(0), np.asarray(indicators.mean(0))[0]

    def log_ratio(table: pd.DataFrame) -> Callable[[Regression], np.ndarray]:
        draws = margins.normal_scores(table, _N_DRAWS)
        cells = _Cells(draws - centre, encoder.transform(table[labels]), shares)
        normal = stats.norm.logpdf(draws).sum(2) + np.log(_N_DRAWS)
        return lambda fit: logsumexp(fit[1](cells.residuals(fit[0])) - normal, 0)

    def score_samples(fit: Regression, table: pd.DataFrame) -> np.ndarray:
        return margins.score_samples(table) + log_ratio(table)(fit)

    cells, on_validation = _Cells(numbers - centre, indicators, shares), log_ratio(validation)
    methods = {"factor_analysis": _factor_analysis, "kernel_cca": _kernel_cca, "ica": _ica}
    return {
        name: partial(score_samples, max(fits(cells), key=lambda fit: on_validation(fit).mean()))
        for name, fits in methods.items()
    }


def _factor_analysis(cells: _Cells) -> Iterator[Regression]:
    """Factor analysis of the indicators and the numbers together, at each rank."""
    within, between = cells.covariances()
    joint = np.block([[within, between], [between.T, np.cov(cells.numbers.T, bias=True)]])
    # The fit depends only on the covariance matrix, so a few rows with that matrix are enough.
    variances, axes = np.linalg.eigh(joint)
    half = (axes * np.sqrt(len(joint) * variances.clip(0))).T
    rows, n = np.vstack([half, -half]), len(within)
    for rank in np.unique(np.minimum(_RANKS, len(joint))):
        model = FactorAnalysis(rank, tol=2e-4 * len(rows), random_state=0).fit(rows)
        implied = model.get_covariance()
        slopes = np.linalg.solve(implied[:n, :n], implied[:n, n:])
        yield slopes, _gaussian(implied[n:, n:] - implied[n:, :n] @ slopes)


def _kernel_cca(cells: _Cells) -> Iterator[Regression]:
    """Kernel CCA with every canonical pair, at each penalty.

    The paper's Hamming kernel is the inner product of the indicators, and its kernel for the
    numbers is linear. So the prediction of the numbers is a ridge regression on the indicators.
    """
    within, between = cells.covariances()
    for ridge in _RIDGES:
        slopes = np.linalg.solve(within + ridge * np.eye(len(within)), between)
        yield slopes, _gaussian(np.cov(cells.residuals(slopes).T, bias=True))


def _ica(cells: _Cells) -> Iterator[Regression]:
    """Independent components of the numbers, tied to each count of the labels' components.

    Parallel ICA rotates the labels' principal components to correlate with the numbers' sources.
    A regression on them all attains the greatest such correlation. What it leaves is unmixed by
    FastICA with the paper's contrast, and each source gets a Student's t density.
    """
    within, between = cells.covariances()
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(within))
    for rank in np.unique(np.minimum(_RANKS, np.linalg.matrix_rank(within))):
        slopes = (axes[:, :rank] / variances[:rank]) @ axes[:, :rank].T @ between
        yield slopes, _independent_sources(cells.residuals(slopes))


def _gaussian(covariance: np.ndarray) -> Density:
    distribution = stats.multivariate_normal(cov=covariance)
    return lambda residuals: distribution.logpdf(residuals).reshape(residuals.shape[:-1])


def _independent_sources(residuals: np.ndarray) -> Density:
    with ignoring(ConvergenceWarning):  # it wanders among Gaussian sources, where any will do
        unmixing = FastICA(fun="exp", random_state=0).fit(residuals).components_
    sources = stats.t(*np.transpose([stats.t.fit(source) for source in unmixing @ residuals.T]))
    return lambda new: sources.logpdf(new @ unmixing.T).sum(-1) + np.linalg.slogdet(unmixing)[1]
