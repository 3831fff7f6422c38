"""Whether a fitted Grassmann distribution reproduces the correlations of its table."""

import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from mixfa.errors import MisfitWarning, warn
from mixfa.models.correlations import PairMoments
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices

_NOTABLE_MISS = 0.15
_STANDARD_ERRORS = 3.0  # beyond the largest miss that chance gives among the pairs


def correlation_errors(rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The pairwise Pearson correlations r of ``rows``, and their standard errors: (k, k) each.

    ``rows`` is (rows, k), of about unit scale and with NaN in missing cells, and ``weights`` are
    frequencies. For standardised x and y in n rows, the variance of r is about E[x²y²] / n at most,
    which for rare levels or heavy tails is far above the Gaussian's. It is taken as at least 1 / n.
    """
    moments = PairMoments.of(rows, weights)
    means, deviations = (part.diagonal() for part in moments.means_and_deviations())
    fourth = torch.zeros_like(moments.total)
    for chunk in row_slices(len(rows), rows.shape[1], LARGE_CHUNK_ELEMENTS):
        squares = ((rows[chunk] - means) / deviations).nan_to_num().square()
        fourth += (squares.T * weights[chunk]) @ squares
    variance = (fourth / moments.total).clamp_min(1.0) / moments.total
    return moments.correlation()[0], variance.sqrt()


def warn_of_misfit(
    implied: Tensor, rows: Tensor, weights: Tensor, names: Sequence[Hashable]
) -> None:
    """Warn if the (k, k) ``implied`` correlations differ from those of ``rows``.

    A difference must be both large and statistically clear. Among m pairs, chance alone gives a
    largest difference of about √(2 log m) standard errors.
    """
    observed, errors = correlation_errors(rows, weights)
    n_pairs = math.comb(len(names), 2)
    limit = _STANDARD_ERRORS + math.sqrt(2 * math.log(max(n_pairs, 1)))
    miss = (implied - observed).abs()
    is_missed = ((miss > _NOTABLE_MISS) & (miss > limit * errors)).triu(1)
    if is_missed.any():
        i, j = divmod(int(miss.where(is_missed, 0.0).argmax()), len(names))
        warn(
            f"The fit misses {int(is_missed.sum())} of the {n_pairs} correlations by far more than "
            f"sampling error explains. The worst is of {names[i]!r} and {names[j]!r}: "
            f"{implied[i, j]:.2f} in the model and {observed[i, j]:.2f} in the table, a miss of "
            f"{miss[i, j]:.2f}. Imputations and draws will share the error. Use "
            "MixedFactorAnalysis or FactorMixture, unless you need the closed forms.",
            MisfitWarning,
        )
