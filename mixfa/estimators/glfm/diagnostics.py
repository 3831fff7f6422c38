"""Whether Markov chains agree, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def diagnose(chains: np.ndarray) -> dict[str, float]:
    """The rank-normalised split R-hat and bulk effective sample size of (chains, draws)."""
    length = chains.shape[1] // 2
    if length < 2:
        return {"r_hat": math.nan, "effective_size": math.nan}
    halves = np.concatenate([chains[:, :length], chains[:, -length:]])
    scores = ndtri((rankdata(halves).reshape(halves.shape) - 3 / 8) / (halves.size + 1 / 4))
    within = scores.var(1, ddof=1).mean()
    pooled = within * (length - 1) / length + scores.mean(1).var(ddof=1)
    if within < 1e-20:  # every half stood still
        agree = pooled < 1e-20
        return {
            "r_hat": 1.0 if agree else math.inf,
            "effective_size": float(halves.size if agree else 1),
        }
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum)[:, :length].mean(0) / length
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sums of neighbours are positive and fall, so the rest is noise.
    pairs = np.minimum.accumulate(correlation[: length // 2 * 2].reshape(-1, 2).sum(1)).clip(0)
    time = max(2 * pairs.sum() - 1, 1 / math.log10(halves.size))
    return {"r_hat": math.sqrt(pooled / within), "effective_size": float(halves.size / time)}
