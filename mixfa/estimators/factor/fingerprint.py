"""Numbers by which two fits can tell that they had the same rows, without keeping any."""

import hashlib

import numpy as np

from mixfa.estimators.core.rows import TrainingRows
from mixfa.utils.chunks import row_slices

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, with evenly spread bits


def row_fingerprints(rows: TrainingRows, given: list[int]) -> list[float]:
    """Digest the outcomes, and then the outcomes together with each of the ``given`` columns.

    Each digest is the weighted mean of a hash of the rows. So it does not depend on the order of
    the rows or the columns, nor on whether equal rows are repeated or weighted.
    """
    columns, values = rows.encoding.modelled, rows.values.numpy(force=True)
    shares = (rows.weights / rows.weights.sum()).numpy(force=True)
    is_given = np.isin(np.arange(len(columns)), given)
    if rows.from_moments:
        return _of_moments(values, shares, is_given)
    digests = (hashlib.sha256(str(column.name).encode()).digest()[:8] for column in columns)
    keys = np.frombuffer(b"".join(digests), "<u8")
    found = np.zeros(1 + is_given.sum())
    for part in row_slices(len(values), len(columns)):
        cells = np.where(np.isnan(values[part]), np.inf, values[part] + 0.0)  # one NaN, one zero
        hashes = _mixed(cells.view(np.uint64) ^ keys)
        outcomes = hashes[:, ~is_given].sum(1, keepdims=True)
        found += shares[part] @ _mixed(np.hstack([outcomes, outcomes + hashes[:, is_given]]))
    return (found / 2.0**64).tolist()


def _mixed(bits: np.ndarray) -> np.ndarray:
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * _MIXER
    return bits


def _of_moments(values: np.ndarray, shares: np.ndarray, is_given: np.ndarray) -> list[float]:
    """Stand-in rows are arbitrary, so digest their moments: log |Σ| + Σ_j asinh(μ_j / σ_j)."""

    def digest(cells: np.ndarray) -> float:
        covariance = np.atleast_2d(np.cov(cells.T, aweights=shares, ddof=0))
        locations = np.arcsinh(shares @ cells / np.sqrt(covariance.diagonal()))
        return float(np.linalg.slogdet(covariance)[1] + locations.sum())

    outcomes = values[:, ~is_given]
    return [digest(outcomes), *(digest(np.c_[outcomes, x]) for x in values[:, is_given].T)]
