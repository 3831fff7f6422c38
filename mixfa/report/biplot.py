"""Rows as points and columns as arrows, in the plane of two factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection

from mixfa.report.figures import MAX_NAMED_ROWS, PLAIN_TEXT, make_room, make_rows, short

_MAX_ARROWS = 40
_MAX_POINTS = 5000
_MAX_GROUPS = 10
_MAX_UNCROWDED_POINTS = 2500
_LINE_POINTS = 10  # the height of a label
_DISCRETE_ARROW, _CONTINUOUS_ARROW, _POINT, _NO_COLOUR = "#b2432f", "#2f7d4f", "#4878a8", "0.7"
_MARKERS = "ohs^Dv<>pP"
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "linewidth": 1, "shrinkA": 0, "shrinkB": 0}
_LEADER_LINE: dict[str, Any] = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5}


def biplot(
    loadings: pd.DataFrame,
    scores: pd.DataFrame | None,
    contribution: pd.Series,
    ax: Axes,
    colour: pd.Series | None,
    is_discrete: Sequence[bool],
) -> Axes:
    """Draw the scores as points and the loading vectors as arrows.

    All arrows are scaled by one constant, so that the longest reaches 90% of the scores' range.
    They are red for discrete columns, and green for continuous ones. Of many vectors only the
    longest are named, and the rest are faint lines. A single factor is drawn as a bar chart.

    Parameters
    ----------
    loadings : DataFrame of shape (entries, 1 or 2)
        The loadings on the factors to draw.
    scores : DataFrame of shape (rows, 1 or 2), or None
        The scores on the same factors. None draws only the arrows.
    contribution : Series
        Each factor's proportion of the explained variance, for the axis labels.
    ax : Axes
        The axes to draw on.
    colour : Series or None
        A value for each row of ``scores``, which sets its colour.
    is_discrete : sequence of bool
        Whether each row of ``loadings`` belongs to a discrete column.

    Returns
    -------
    Axes
        ``ax``.
    """
    titles = [f"{name} ({proportion:z.0%})" for name, proportion in contribution.items()]
    lengths = np.nan_to_num(np.linalg.norm(loadings.to_numpy(), axis=1))
    has_all_bars = loadings.shape[1] == 1 and len(loadings) <= MAX_NAMED_ROWS
    most = len(loadings) if has_all_bars else _MAX_ARROWS
    longest = np.sort(np.argsort(-lengths, kind="stable")[:most])
    shown, rest = loadings.iloc[longest], np.delete(loadings.to_numpy(), longest, 0)
    arrow_colours = [_DISCRETE_ARROW if is_discrete[row] else _CONTINUOUS_ARROW for row in longest]
    suffix = f": the {len(shown)} largest of {len(loadings)}" if len(rest) else ""
    make_room(ax, height=6.2)
    ax.spines[["top", "right"]].set_visible(False)
    ax.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    if loadings.shape[1] == 1:
        ax.barh(range(len(shown)), shown.iloc[:, 0], color=arrow_colours)
        make_rows(ax, len(shown))
        labels, size = [short(label) for label in shown.index], 10 if len(shown) <= 30 else 8
        ax.set_yticks(range(len(shown)), labels, size=size, **PLAIN_TEXT)
        ax.set_ylim(len(shown) - 0.3, -0.7)
        ax.set(title=f"Loadings{suffix}", xlabel=titles[0])
        ax.xaxis.label.set(**PLAIN_TEXT)
        return ax

    radius = max(lengths.max(), 1e-9)
    tips = shown.to_numpy()
    if scores is not None and len(scores):
        step = -(-len(scores) // _MAX_POINTS)
        points = scores.to_numpy()[::step]
        if colour is None:
            _scatter(ax, points, color=_POINT, alpha=0.4)
        else:
            _coloured_points(ax, points, colour.iloc[::step])
        score_radius = max(np.quantile(np.abs(points), 0.998), 1e-9)
        stretch, radius = 0.9 * score_radius / radius, score_radius
        tips, rest = stretch * tips, stretch * rest
    if lines := [np.stack([0 * tip, tip]) for tip in rest]:
        ax.add_collection(LineCollection(lines, color="0.45", linewidths=0.4, alpha=0.6))
        suffix += " are named"
    for tip, arrow_colour in zip(tips, arrow_colours, strict=True):
        ax.annotate("", tuple(tip), (0, 0), arrowprops=_ARROW | {"color": arrow_colour})
    _label_tips(ax, [short(label, 24) for label in shown.index], tips, radius)
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.set(title=f"Biplot{suffix}", xlabel=titles[0], ylabel=titles[1], aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):  # after a target rotation, the user names the factors
        axis.label.set(**PLAIN_TEXT)
    ax.set(xlim=(-1.7 * radius, 1.7 * radius), ylim=(-1.3 * radius, 1.3 * radius))
    return ax


def _scatter(
    ax: Axes, points: np.ndarray, values: np.ndarray | None = None, **style: Any
) -> PathCollection:
    """Draw rows with equal scores as one larger point, coloured by the mean of their values."""
    distinct, inverse, counts = np.unique(
        points.round(6), axis=0, return_inverse=True, return_counts=True
    )
    if values is not None:
        style["c"] = np.bincount(inverse.ravel(), values, len(distinct)) / counts
    return ax.scatter(distinct[:, 0], distinct[:, 1], s=12 * counts**0.5, linewidths=0, **style)


def _coloured_points(ax: Axes, points: np.ndarray, cells: pd.Series) -> None:
    """Colour the points by ``cells``.

    A numeric column with many values gets a colour bar, and any other a legend of its most
    frequent values.
    """
    title, observed = "" if cells.name is None else short(cells.name), cells.notna().to_numpy()
    alpha = 0.7 if len(points) < _MAX_UNCROWDED_POINTS else 0.3
    if pd.api.types.is_numeric_dtype(cells) and cells.nunique() > _MAX_GROUPS:
        _scatter(ax, points[~observed], color=_NO_COLOUR, alpha=0.4)
        drawn = _scatter(ax, points[observed], cells[observed].to_numpy(dtype=float), alpha=alpha)
        ax.figure.colorbar(drawn, ax=ax, shrink=0.6).set_label(title, **PLAIN_TEXT)
        return
    groups = pd.Categorical(cells).remove_unused_categories()
    counts = np.bincount(groups.codes[observed], minlength=len(groups.categories))
    shown = np.sort(np.argsort(-counts, kind="stable")[:_MAX_GROUPS])
    palette = colormaps["tab10"](np.arange(len(shown)))
    if groups.ordered:
        palette = colormaps["coolwarm"](np.linspace(0, 1, len(shown)))
    handles, labels = [], [short(groups.categories[code]) for code in shown]
    for code, colour, marker in zip(shown, palette, _MARKERS, strict=False):
        members = points[groups.codes == code]
        handles.append(_scatter(ax, members, color=colour, marker=marker, alpha=alpha))
    if (rest := ~np.isin(groups.codes, shown)).any():
        handles.append(_scatter(ax, points[rest], color=_NO_COLOUR, alpha=0.4, zorder=0.5))
        labels.append("other or missing" if (rest & observed).any() else "missing")
    legend = ax.legend(handles, labels, title=title, frameon=False, fontsize=8, loc="upper left")
    for text in (legend.get_title(), *legend.get_texts()):
        text.set(**PLAIN_TEXT)


def _label_tips(ax: Axes, labels: list[str], tips: np.ndarray, radius: float) -> None:
    """Label each arrow's tip, spacing the labels on each side so that none overlap."""
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    line = _LINE_POINTS / min(width / 3.4, height / 2.6)  # the axes span 3.4 by 2.6 radii
    for side, align in ((1, "left"), (-1, "right")):
        members = [i for i in np.argsort(tips[:, 1]) if (tips[i, 0] >= 0) == (side > 0)]
        steps = min(line, 2.4 / max(len(members), 1)) * radius * np.arange(len(members))
        slack = tips[members, 1] - steps
        # The mean of packing upwards and packing downwards keeps the gaps and stays centred.
        upwards, downwards = np.maximum.accumulate(slack), np.minimum.accumulate(slack[::-1])[::-1]
        heights = steps + (upwards + downwards) / 2
        heights = heights.clip(steps - 1.25 * radius, 1.25 * radius - steps[::-1])
        for member, height in zip(members, heights, strict=True):
            ax.annotate(
                labels[member],
                tuple(tips[member]),
                (tips[member, 0] + side * 0.08 * radius, height),
                ha=align,
                va="center",
                fontsize=8,
                bbox={"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 0.5},
                arrowprops=_LEADER_LINE | {"relpos": (side < 0, 0.5)},
                **PLAIN_TEXT,
            )
