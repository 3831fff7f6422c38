"""Finding numbers that probably stand for a missing value, such as 999 among ages."""

import re
from collections.abc import Callable
from itertools import takewhile

import numpy as np

# The usual codes: 6 to 9 after any run of nines (8, 97, 999), nines with decimals (999.9), and runs
# of sixes, sevens or eights, each with either sign; and -1 to -5.
_CODE = re.compile(r"-?(9*[6-9]|9+\.9+|6{2,}|7{2,}|8{2,})|-[1-5]")
_MAX_CODES = 5  # at either end of one column
_MIN_HEAP = 3  # the fewest cells that reveal a code lying near the other values
_MIN_LONE_HEAP = 10  # the fewest that reveal a negative code with no gap before the values
# Summed over the columns of counts. It can exceed one, as the other conditions are seldom met too.
_TOLERATED_CHANCE = 2.0


def suspected_codes(numbers: np.ndarray, n_counts: int = 1) -> dict[float, int]:
    """Count the values that look like missing codes and lie apart from the column's others.

    ``numbers`` holds the observed cells of one column. Among many columns of counts, a few end in a
    gap and then 8, 9 or 99 by chance. So the more of them the table has, ``n_counts``, the less
    likely the gap must be.

    Examples
    --------
    >>> suspected_codes(np.array([*range(20, 70), 999, 999]))
    {999.0: 2}
    >>> suspected_codes(np.arange(1000.0))
    {}
    """
    if not len(numbers) or not (_is_code(numbers.min()) or _is_code(numbers.max())):
        return {}
    values, counts = np.unique(numbers.astype(float), return_counts=True)
    # Leave out any codes at the top, which would widen the range and hide those at the bottom.
    end = len(values)
    while end > 3 and values[end - 1] > 10 and _is_code(values[end - 1]):
        end -= 1
    n_low = _count_codes(values[values < 0], values[:end], counts[:end], _lie_below)
    n_high = _count_codes(values[::-1], values[n_low:], counts[n_low:], _lie_above)
    if n_high and n_counts * _chance_of_gap(values, counts, n_high) > _TOLERATED_CHANCE:
        n_high = 0
    positions = [*range(n_low), *range(len(values) - n_high, len(values))]
    return {float(values[i]): int(counts[i]) for i in positions}


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.10g}"))


def _count_codes(
    candidates: np.ndarray, values: np.ndarray, counts: np.ndarray, lie_apart: Callable[..., bool]
) -> int:
    """Count the codes at one end of ``values``. ``candidates`` lists that end, outermost first."""
    n_possible = len(list(takewhile(_is_code, candidates[:_MAX_CODES])))
    sizes = range(1, min(n_possible, len(values) - 2) + 1)
    return max((size for size in sizes if lie_apart(values, counts, size)), default=0)


def _lie_above(values: np.ndarray, counts: np.ndarray, n_codes: int) -> bool:
    """Test whether the largest ``n_codes`` values are separated from the rest by a clear gap.

    ``values`` holds the sorted distinct values, and ``counts`` their frequencies.
    """
    rest, codes, n_coded = values[:-n_codes], values[-n_codes:], counts[-n_codes:].sum()
    gap, span = codes[0] - rest[-1], rest[-1] - rest[0]
    if codes[0] < 10:
        # 8 and 9 are codes after a scale that ends abruptly, such as 1 to 5. A count tails off.
        are_codes = codes[0] >= 7 and 9 in codes and n_coded >= _MIN_HEAP
        ends_abruptly = counts[-n_codes - 1] >= max(_MIN_HEAP, 0.01 * counts.sum())
        return bool(are_codes and gap > 1 and _is_scale(rest) and ends_abruptly)
    if gap > span:  # a single cell is enough only if it is far away and all nines
        return bool(n_coded > 1 or (gap > 3 * span and set(f"{codes[-1]:g}") <= set("9.")))
    # Nearer codes, such as 99 among ages, must be more frequent than the values below the gap.
    is_apart = gap > max(3 * np.diff(rest)[-5:].max(), 0.05 * span)
    least = max(_MIN_HEAP, 1.5 * counts[:-n_codes][-5:].mean())
    return bool(is_apart and counts[-n_codes:].max() >= least)


def _chance_of_gap(values: np.ndarray, counts: np.ndarray, n_codes: int) -> float:
    """Bound the probability that a count's tail skips the gap below its ``n_codes`` largest values.

    In a tail that thins out, each whole number in the gap is at least as likely as each code.
    """
    n_skipped = max(values[-n_codes] - values[-n_codes - 1] - 1, 0)
    return float((n_codes / (n_codes + n_skipped)) ** counts[-n_codes:].sum())


def _lie_below(values: np.ndarray, counts: np.ndarray, n_codes: int) -> bool:
    """Test whether the smallest ``n_codes`` values, all negative, are separated from the rest."""
    highest, rest, n_coded = values[n_codes - 1], values[n_codes:], counts[:n_codes].sum()
    gap, span = rest[0] - highest, rest[-1] - rest[0]
    if highest < -9:
        return bool(gap > span or (rest[0] >= 0 and n_coded > 1))
    n_negative_points = np.count_nonzero(values[:n_codes] >= -n_codes)
    is_bipolar = highest == -1 and rest[-1] <= 1 + n_negative_points  # such as -2 to 2
    if is_bipolar or n_coded < _MIN_HEAP or (rest[0] < 0 and gap <= span):
        return False
    # A true quantity that tails off below zero, such as a difference, has no gap or spike there.
    step = np.median(np.diff(rest[:10]))
    is_heap = counts[:n_codes].max() >= max(_MIN_LONE_HEAP, 3 * counts[n_codes:][:3].max())
    return bool(gap > 3 * step or (gap > 1 and _is_scale(rest)) or is_heap)


def _is_scale(values: np.ndarray) -> bool:
    """Test whether the sorted values are the points of a rating scale, from 0 or 1 on."""
    is_short = values[0] in (0, 1) and values[-1] <= 10
    return is_short and np.array_equal(values, values[0] + np.arange(len(values)))
