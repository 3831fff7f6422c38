"""Convergence diagnostics for Markov chains."""

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

_CONSTANT = 1e-20  # a variance that is only rounding error


def diagnose(chains: np.ndarray) -> dict[str, float]:
    """Compute the rank-normalised, folded split R-hat and the bulk effective sample size.

    Each chain is split into halves of n draws, and the draws are replaced by the normal scores of
    their ranks. With W the mean variance within halves and B the variance of their means,

        V = W (n − 1) / n + B,    R-hat = √(V / W),    ESS = draws / (1 + 2 Σₜ ρₜ),

    where ρₜ = 1 − (W − mean autocovariance at lag t) / V. R-hat is also computed for the draws'
    distances from their median, which shows chains that differ in spread, and the larger is given.

    Parameters
    ----------
    chains : ndarray of shape (chains, draws)
        One scalar quantity, after burn-in.

    Returns
    -------
    dict
        "r_hat" and "effective_size". Both are NaN with fewer than four draws per chain.

    References
    ----------
    Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC", Bayesian Analysis, 2021.
    """
    length = chains.shape[1] // 2
    if length < 2:
        return {"r_hat": math.nan, "effective_size": math.nan}
    halves = np.concatenate([chains[:, :length], chains[:, -length:]])
    normal_scores = _normal_scores(halves)
    within, pooled = _variances(normal_scores)
    folded = _variances(_normal_scores(np.abs(halves - np.median(halves))))
    r_hat = max(_r_hat(within, pooled), _r_hat(*folded))
    if within < _CONSTANT:  # every half-chain is constant
        return {"r_hat": r_hat, "effective_size": float(halves.size if r_hat == 1 else 1)}
    centred = normal_scores - normal_scores.mean(1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(centred, 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum)[:, :length].mean(0) / length
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    # Geyer's initial monotone sequence: the true sums of adjacent autocorrelations are positive
    # and decreasing, so anything else is noise.
    pairs = np.minimum.accumulate(correlation[: length // 2 * 2].reshape(-1, 2).sum(1)).clip(0)
    autocorrelation_time = max(2 * pairs.sum() - 1, 1 / math.log10(halves.size))
    return {"r_hat": r_hat, "effective_size": float(halves.size / autocorrelation_time)}


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _variances(halves: np.ndarray) -> tuple[float, float]:
    """W and V, for ``halves`` of shape (half-chains, n)."""
    within, length = halves.var(1, ddof=1).mean(), halves.shape[1]
    return within, within * (length - 1) / length + halves.mean(1).var(ddof=1)


def _r_hat(within: float, pooled: float) -> float:
    if within < _CONSTANT:
        return 1.0 if pooled < _CONSTANT else math.inf
    return math.sqrt(pooled / within)
