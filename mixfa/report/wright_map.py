"""The Wright map, which puts the persons and the items on one scale."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import MAX_NAMED_ROWS, PLAIN_TEXT, make_room, short
from mixfa.report.items import legend_beside, level_colours

_ROW_INCHES, _PERSON_INCHES, _MARGIN_INCHES = 0.16, 1.7, 1.0
_MAX_BINS = 40
_REACH = 0.35  # of the axis beyond the persons, in their own ranges. Further items get an arrow.


def wright_map(scores: pd.Series, weights: np.ndarray, thresholds: pd.DataFrame, ax: Axes) -> Axes:
    """Plot a histogram of the persons' scores above the items' thresholds, hardest item first.

    ``thresholds`` has a row for each item and a column for each step up to a higher level. It is
    NaN where an item has no such step, and ±∞ where that is beyond any score. The name of
    ``scores`` is the factor's.
    """
    low, high = _limits(scores.to_numpy(), thresholds.to_numpy())
    shown = thresholds.clip(low, high)
    order = np.argsort(-shown.mean(axis=1).to_numpy(), kind="stable")
    steps, shown, count = thresholds.to_numpy()[order], shown.iloc[order], len(shown)
    make_room(ax, height=_MARGIN_INCHES + _PERSON_INCHES + _ROW_INCHES * min(count, MAX_NAMED_ROWS))
    inches = ax.bbox.height / ax.figure.dpi
    share = min(_PERSON_INCHES / inches, 0.4)
    top = (count + 0.5) * share / (1 - share)  # the histogram's height, in rows
    row_points = 72 * inches * (1 - share) / count

    n_bins = int(np.clip(min(scores.nunique(), 2 * len(scores) ** 0.5), 1, _MAX_BINS))
    heights, edges = np.histogram(scores, n_bins, weights=weights)
    bars: dict[str, Any] = {
        "align": "edge",
        "color": "0.65",
        "edgecolor": "white",
        "linewidth": 0.5,
    }
    ax.bar(edges[:-1], 0.92 * top * heights / heights.max(), np.diff(edges), **bars)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.axvline(np.average(scores, weights=weights), color="0.3", linestyle=":", linewidth=1)

    rows, size = -np.arange(count) - 0.75, np.clip(0.55 * row_points, 2, 7) ** 2
    ax.hlines(rows, low, high, color="0.93", linewidth=0.6, zorder=0)
    ax.hlines(rows, shown.min(axis=1), shown.max(axis=1), color="0.6", linewidth=0.9, zorder=1)
    colours = level_colours(steps.shape[1] + 1)[1:]
    for marker, is_shown in ("o", steps == shown), ("<", steps < low), (">", steps > high):
        row, step = np.nonzero(np.asarray(is_shown))
        at = shown.to_numpy()[row, step], rows[row]
        ax.scatter(*at, size, colours[step] if len(colours) > 1 else "C0", marker=marker, zorder=2)
    if len(colours) > 1:
        styles = [{"color": colour, "marker": "o", "linestyle": ""} for colour in colours]
        legend_beside(ax, list(thresholds.columns), styles, title="at least")

    named = slice(None if count <= MAX_NAMED_ROWS else 0)
    ax.set_yticks(
        [top / 2, *rows[named]],
        ["persons\n(dotted: mean)", *(short(name, 36) for name in shown.index[named])],
        size=min(9, 0.8 * row_points) if count <= MAX_NAMED_ROWS else 9,
        **PLAIN_TEXT,
    )
    ax.get_yticklabels()[0].set(size=10, style="italic")
    ax.tick_params("y", length=0)
    ax.tick_params("x", top=True, labeltop=True)
    ax.spines[["left", "right"]].set_visible(False)
    margin = 0.02 * (high - low)
    ax.set(xlim=(low - margin, high + margin), ylim=(-count - 0.5, top), title="Wright map")
    meaning = "the higher answer has" if len(colours) == 1 else "an answer at least that high has"
    ax.set_xlabel(f"{scores.name}; a dot marks where {meaning} even odds", **PLAIN_TEXT)
    return ax


def _limits(scores: np.ndarray, thresholds: np.ndarray) -> tuple[float, float]:
    """Cover the persons, and the thresholds that are not too far from them."""
    reach = _REACH * max(np.ptp(scores), 6.0)
    near = thresholds[(thresholds > scores.min() - reach) & (thresholds < scores.max() + reach)]
    covered = np.concatenate([scores, near])
    return covered.min() - 0.3, covered.max() + 0.3
