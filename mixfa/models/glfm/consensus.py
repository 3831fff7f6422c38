"""The features on which the posterior draws agree, up to their order and complements.

A feature is identified by its probability in each of some rows, P(z_k = 1 | row, draw). Two
features match if those probabilities correlate strongly, and a negative correlation marks a
complement.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A draw's feature joins a group if it correlates this strongly with the group's mean. The threshold
# is low because the probabilities are noisy, and a rare feature may take over a few of its rows.
MIN_CORRELATION = 0.65
_N_REFINEMENTS = 3
_MAX_SEEDS = 400  # features that are tried as the start of a group


@dataclass(frozen=True)
class SharedFeature:
    """One feature, as it recurs across draws.

    Attributes
    ----------
    matches : ndarray of shape (draws,)
        For each draw, 1 + the feature's index there. This is negated if the draw has the feature's
        complement, and is 0 if the draw lacks the feature.
    probabilities : ndarray of shape (rows,)
        The mean of P(feature | row) over the draws that have it.
    """

    matches: np.ndarray
    probabilities: np.ndarray

    @property
    def stability(self) -> float:
        """The proportion of draws that have it."""
        return float((self.matches != 0).mean())

    @property
    def share(self) -> float:
        """The proportion of rows that have it."""
        return float(self.probabilities.mean())

    def distance_of(self, draw: int, probabilities: np.ndarray) -> float:
        """Return the mean squared difference from its match in a draw's (features, rows)."""
        match = self.matches[draw]
        oriented = probabilities[match - 1] if match > 0 else 1 - probabilities[-match - 1]
        return float(np.square(oriented - self.probabilities).mean())

    def complement(self) -> "SharedFeature":
        return SharedFeature(-self.matches, 1 - self.probabilities)


def shared_features(probabilities: Sequence[np.ndarray]) -> list[SharedFeature]:
    """Group the draws' features, greedily, with the most stable group first.

    Each item of ``probabilities`` is one draw's (features, rows). A group has at most one feature
    of each draw, and every feature is in one group. It is oriented as most of its members are.
    """
    width, n_rows = max(map(len, probabilities)), probabilities[0].shape[1]
    stacked = np.zeros((len(probabilities), width, n_rows), np.float32)
    is_free = np.zeros(stacked.shape[:2], bool)
    for draw, part in enumerate(probabilities):
        stacked[draw, : len(part)], is_free[draw, : len(part)] = part, True
    units, draws = _unit_deviations(stacked), np.arange(len(stacked))

    def match(centres: np.ndarray) -> np.ndarray:
        """Return the signed best match in each draw, (centres, draws), for (centres, rows)."""
        correlations = (centres @ units.reshape(-1, n_rows).T).reshape(-1, *is_free.shape) * is_free
        best = np.abs(correlations).argmax(2)
        closest = np.take_along_axis(correlations, best[..., None], 2)[..., 0]
        return (1 + best) * np.sign(closest).astype(int) * (np.abs(closest) >= MIN_CORRELATION)

    def mean_of(values: np.ndarray, matches: np.ndarray) -> np.ndarray:
        return np.sign(matches) @ values[draws, np.abs(matches) - 1] / np.count_nonzero(matches)

    # One draw's feature is noisy, so each candidate moves to the mean of its matches.
    seeds = np.argwhere(is_free & units.any(2))
    centres = units[*seeds[:: max(1, len(seeds) // _MAX_SEEDS)].T]
    for _ in range(_N_REFINEMENTS if len(centres) else 0):
        centres = _unit_deviations(np.stack([mean_of(units, row) for row in match(centres)]))
    groups = []
    support = np.count_nonzero(match(centres), 1) if len(centres) else np.zeros(0)
    for centre in centres[np.argsort(-support, kind="stable")]:
        matches = match(centre[None])[0]
        if np.count_nonzero(matches) > 1:
            is_free[draws[matches != 0], np.abs(matches[matches != 0]) - 1] = False
            groups.append(matches * (1 if np.sign(matches).sum() >= 0 else -1))
    groups += [(draws == draw) * (1 + feature) for draw, feature in np.argwhere(is_free)]
    found = [
        SharedFeature(matches, mean_of(stacked, matches) + (matches[matches != 0] < 0).mean())
        for matches in groups
    ]
    return sorted(found, key=lambda feature: -feature.stability)


def _unit_deviations(values: np.ndarray) -> np.ndarray:
    """Centre and scale along the last axis, so that inner products are correlations."""
    centred = values - values.mean(-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    return (centred / np.where(norms > 1e-6, norms, np.inf)).astype(np.float32)
