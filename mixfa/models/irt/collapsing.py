"""Merging the sparse cells of an item's table by sum score, so that Pearson's X² is near χ².

The rules are those that give mirt's values. They depend only on the expected counts and on the
totals of the sum scores. A table has the shape (sum scores, levels, 2), and its last axis holds the
observed and the expected count.
"""

import numpy as np

_MIN_EXPECTED = 1.0
_MIN_SHARE_FILLED = 0.05  # of a level's cells, below which it joins the level before
_OBSERVED, _EXPECTED = 0, 1


def collapsed(table: np.ndarray) -> np.ndarray:
    """Merge cells until each expects at least one answer. Cells that are given up have zeros."""
    lines = [line for line in _with_ends_pooled(table) if line[:, _OBSERVED].any()]
    is_sparse = [line[:, _EXPECTED].min() < _MIN_EXPECTED for line in lines]
    lines = _without_single_rows(lines)
    if not lines:
        return table[:0]
    # As in mirt, a line takes the mark of the one that had its position before single rows moved.
    table, sparse = np.stack(lines), np.flatnonzero(is_sparse[: len(lines)])
    table[sparse] = _with_levels_merged(table[sparse])
    return _with_scores_merged(_without_rare_levels(table))


def _with_ends_pooled(table: np.ndarray) -> np.ndarray:
    """Pool the sum scores that rule out some level with the nearest one that does not."""
    highest, pooled = table.shape[1] - 1, np.zeros_like(table)
    np.add.at(pooled, np.arange(len(table)).clip(highest, len(table) - 1 - highest), table)
    return pooled


def _without_single_rows(lines: list[np.ndarray]) -> list[np.ndarray]:
    """Merge each sum score that only one row has with the next, or the last with the one before."""
    kept: list[np.ndarray] = []
    for line in lines:
        is_pending = bool(kept) and kept[-1][:, _OBSERVED].sum() == 1
        kept.append(kept.pop() + line if is_pending else line)
    if len(kept) > 1 and kept[-1][:, _OBSERVED].sum() == 1:
        kept.append(kept.pop() + kept.pop())
    return kept


def _with_levels_merged(table: np.ndarray) -> np.ndarray:
    """Merge each sum score's rarest level with its rarer neighbour, while it is sparse.

    Two levels always remain. Of equally rare levels the last is merged, and into the earlier one.
    """
    merged, active, cells = np.zeros_like(table), np.arange(len(table)), table.copy()
    while len(active) and (size := cells.shape[1]) > 2:
        lines, at = np.arange(len(cells)), size - 1 - cells[:, ::-1, _EXPECTED].argmin(1)
        padded = np.pad(cells[:, :, _EXPECTED], [(0, 0), (1, 1)], constant_values=np.inf)
        into = np.where(padded[lines, at] <= padded[lines, at + 2], at - 1, at + 1)
        cells[lines, into] += cells[lines, at]
        cells = cells[np.arange(size) != at[:, None]].reshape(-1, size - 1, 2)
        is_done = cells[:, :, _EXPECTED].min(1) >= _MIN_EXPECTED
        merged[active[is_done], : size - 1] = cells[is_done]
        active, cells = active[~is_done], cells[~is_done]
    merged[active, : cells.shape[1]] = cells
    return merged


def _without_rare_levels(table: np.ndarray) -> np.ndarray:
    """Merge the last levels with those before, while they are rare over all the sum scores."""
    levels, least = list(table.swapaxes(0, 1)), _MIN_EXPECTED * np.ceil(len(table) / 10)
    while len(levels) > 2 and levels[-1][:, _EXPECTED].sum() < least:
        levels.append(levels.pop() + levels.pop())
    while len(levels) > 2 and (levels[-1][:, _EXPECTED] > 0).mean() < _MIN_SHARE_FILLED:
        levels.append(levels.pop() + levels.pop())
    return np.stack(levels, 1)


def _with_scores_merged(table: np.ndarray) -> np.ndarray:
    """From the lowest up, merge each sum score with a sparse cell into its smaller neighbour."""
    lines, at = list(table), 0
    while at < len(lines) > 1:
        expected = lines[at][:, _EXPECTED]
        if ((expected > 0) & (expected < _MIN_EXPECTED)).any():
            near = (i for i in (at - 1, at + 1) if 0 <= i < len(lines))
            into = min(near, key=lambda i: lines[i][:, _OBSERVED].sum())  # or the earlier of equals
            lines[into] = lines[into] + lines[at]
            del lines[at]
            at = max(at - 1, 0)
        else:
            at += 1
    return np.stack(lines)
