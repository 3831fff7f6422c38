"""Drawing missing cells from the members, and how widely.

A pool of members is more spread out than its errors are, as each is calibrated by itself and they
disagree. So the numeric entries' deviations are scaled by one factor, found on hidden cells.
"""

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.coding import LatentCoding
from mixfa.models.mixture.filtering import Cells, draw_rows
from mixfa.models.mixture.member import Member

WIDTHS = (0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.5)
TRIAL_DRAWS = 19  # the range of so many covers a new one nine times in ten
_LEVEL = 0.9


def deal(weights: Tensor, count: int, rng: np.random.Generator) -> list[int]:
    """A member for each table, in proportion to the weights."""
    marks = weights.new_tensor(rng.permutation(count) + rng.random()) / count
    return torch.searchsorted(weights.cumsum(0)[:-1], marks).tolist()


def draw_entries(
    member: Member, cells: Cells, candidates: np.ndarray, rng: np.random.Generator, first: int = 0
) -> Tensor:
    """(2, rows, entries): the means in a drawn component, and drawn deviations from them.

    A row's draws follow from its number, counted from ``first``, however the rows are cut.
    """
    latent = np.empty((2, len(cells.entries), member.shape[1]))
    draw_rows(cells, member.compiled(), candidates, int(rng.integers(2**62)), first, latent)
    return torch.from_numpy(latent).to(member.means.device)


def decode_at(coding: LatentCoding, latent: Tensor, width: float) -> Tensor:
    scale = torch.ones_like(latent[0, :1])
    scale[:, : coding.n_numeric] = width
    return coding.decode(latent[0] + scale * latent[1])


def count_covered(draws: Tensor, truth: Tensor) -> Tensor:
    """How many cells lie within their draws' range, with ties broken at random on average."""
    below, ties = (draws < truth).sum(0), (draws == truth).sum(0)
    outside = (below == 0).double() + (below + ties == len(draws))
    return (1 - outside / (ties + 1)).sum()


def best_width(covered: Tensor, cells: float) -> float:
    """1, unless its coverage is clearly off; then the nearest that is within a standard error.

    Narrowing takes more evidence than widening, as intervals that are too narrow do more harm.
    """
    if not cells:
        return 1.0
    shares = np.maximum.accumulate(covered.numpy() / cells) + 1e-9 * np.arange(len(WIDTHS))
    error = (_LEVEL * (1 - _LEVEL) / cells) ** 0.5
    excess = shares[WIDTHS.index(1.0)] - _LEVEL
    if -2 * error < excess < 3 * error:
        return 1.0
    return float(np.interp(_LEVEL + np.copysign(error, excess), shares, WIDTHS))
