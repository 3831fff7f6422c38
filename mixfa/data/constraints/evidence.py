"""The probability of a pattern between independent columns, so that chance ones are dropped."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln

# Far stricter than a test needs, since columns that are merely correlated form patterns more often.
_MAX_LOG_CHANCE = -25.0


def log_chance_of_split(counts: np.ndarray) -> float:
    """The log-probability that shuffled rows fall into given groups of these sizes: Π nₖ! / n!."""
    return float(gammaln(counts + 1).sum() - gammaln(counts.sum() + 1))


def log_chance_of_subset(size: np.ndarray, n_special: int, n_rows: int) -> np.ndarray:
    """The log-probability that ``size`` random rows of ``n_rows`` are all among ``n_special``."""
    drawn = gammaln(n_special + 1) - gammaln(np.maximum(n_special - size, 0) + 1)
    return drawn - gammaln(n_rows + 1) + gammaln(n_rows - size + 1)


def is_convincing(log_chance: Any, n_columns: int) -> Any:
    """Whether chance is ruled out, with Bonferroni's correction for all pairs of columns."""
    return log_chance < _MAX_LOG_CHANCE - 2 * math.log(n_columns)
