"""Rows as points and columns as arrows, in the plane of two factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from mixfa.report.figures import PLAIN_TEXT, make_room, short

_MOST_ARROWS = 30
_MOST_POINTS = 5000
_MOST_GROUPS = 10
_CROWDED = 2500
_ARROW, _CONTINUOUS_ARROW, _POINT, _NO_COLOUR = "#b2432f", "#2f7d4f", "#4878a8", "0.7"
_MARKERS = "ohs^Dv<>pP"


def biplot(
    loadings: pd.DataFrame,
    scores: pd.DataFrame | None,
    contribution: pd.Series,
    ax: Axes,
    colour: pd.Series | None,
    is_discrete: Sequence[bool],
) -> Axes:
    """Draw the longest arrows, all scaled alike to the cloud of scores. One factor gets bars.

    The tables hold only the factors to draw. Arrows are red for discrete columns, and green for
    continuous ones.
    """
    titles = [f"{name} ({share:.0%})" for name, share in contribution.items()]
    lengths = np.linalg.norm(loadings.to_numpy(), axis=1)
    longest = np.sort(np.argsort(-lengths, kind="stable")[:_MOST_ARROWS])
    shown = loadings.iloc[longest]
    shades = [_ARROW if is_discrete[row] else _CONTINUOUS_ARROW for row in longest]
    some = f": the {len(shown)} largest of {len(loadings)}" if len(shown) < len(loadings) else ""
    make_room(ax, height=6.2)
    ax.spines[["top", "right"]].set_visible(False)
    ax.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    if loadings.shape[1] == 1:
        ax.barh(range(len(shown)), shown.iloc[:, 0], color=shades)
        ax.set_yticks(range(len(shown)), [short(label) for label in shown.index], **PLAIN_TEXT)
        ax.invert_yaxis()
        ax.set(title=f"Loadings{some}", xlabel=titles[0])
        ax.xaxis.label.set(**PLAIN_TEXT)
        return ax

    reach = max(lengths.max(), 1e-9)
    tips = shown.to_numpy()
    if scores is not None and len(scores):
        step = -(-len(scores) // _MOST_POINTS)
        points = scores.to_numpy()[::step]
        if colour is None:
            _scatter(ax, points, color=_POINT, alpha=0.4)
        else:
            _coloured_points(ax, points, colour.iloc[::step])
        cloud = max(np.quantile(np.abs(points), 0.998), 1e-9)
        tips, reach = tips * 0.9 * cloud / reach, cloud
    for tip, shade in zip(tips, shades, strict=True):
        style = {"arrowstyle": "-|>", "color": shade, "linewidth": 1, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tuple(tip), (0, 0), arrowprops=style)
    _label_tips(ax, [short(label, 24) for label in shown.index], tips, reach)
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.set(title=f"Biplot{some}", xlabel=titles[0], ylabel=titles[1], aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):  # a target's factors have the user's names
        axis.label.set(**PLAIN_TEXT)
    ax.set(xlim=(-1.7 * reach, 1.7 * reach), ylim=(-1.3 * reach, 1.3 * reach))
    return ax


def _scatter(
    ax: Axes, points: np.ndarray, values: np.ndarray | None = None, **style: Any
) -> PathCollection:
    """Rows with the same scores share one larger point, coloured by the mean of their values."""
    spots, spot_of_row, counts = np.unique(
        points.round(6), axis=0, return_inverse=True, return_counts=True
    )
    if values is not None:
        style["c"] = np.bincount(spot_of_row.ravel(), values, len(spots)) / counts
    return ax.scatter(spots[:, 0], spots[:, 1], s=12 * counts**0.5, linewidths=0, **style)


def _coloured_points(ax: Axes, points: np.ndarray, cells: pd.Series) -> None:
    """Many numbers get a colour bar. Anything else gets a legend of its commonest values."""
    title, seen = "" if cells.name is None else short(cells.name), cells.notna().to_numpy()
    alpha = 0.7 if len(points) < _CROWDED else 0.3
    if pd.api.types.is_numeric_dtype(cells) and cells.nunique() > _MOST_GROUPS:
        _scatter(ax, points[~seen], color=_NO_COLOUR, alpha=0.4)
        drawn = _scatter(ax, points[seen], cells[seen].to_numpy(dtype=float), alpha=alpha)
        ax.figure.colorbar(drawn, ax=ax, shrink=0.6).set_label(title, **PLAIN_TEXT)
        return
    groups = pd.Categorical(cells).remove_unused_categories()
    counts = np.bincount(groups.codes[seen], minlength=len(groups.categories))
    shown = np.sort(np.argsort(-counts, kind="stable")[:_MOST_GROUPS])
    palette = colormaps["tab10"](np.arange(len(shown)))
    if groups.ordered:
        palette = colormaps["coolwarm"](np.linspace(0, 1, len(shown)))
    handles, labels = [], [short(groups.categories[code]) for code in shown]
    for code, shade, marker in zip(shown, palette, _MARKERS, strict=False):
        members = points[groups.codes == code]
        handles.append(_scatter(ax, members, color=shade, marker=marker, alpha=alpha))
    if (rest := ~np.isin(groups.codes, shown)).any():
        handles.append(_scatter(ax, points[rest], color=_NO_COLOUR, alpha=0.4, zorder=0.5))
        labels.append("other or missing" if (rest & seen).any() else "missing")
    legend = ax.legend(handles, labels, title=title, frameon=False, fontsize=8, loc="upper left")
    for text in (legend.get_title(), *legend.get_texts()):
        text.set(**PLAIN_TEXT)


def _label_tips(ax: Axes, labels: list[str], tips: np.ndarray, reach: float) -> None:
    """Put each label beside its tip, spreading each side's labels so that none overlap."""
    gap = 0.075 * reach
    for side, align in ((1, "left"), (-1, "right")):
        members = [i for i in np.argsort(tips[:, 1]) if (tips[i, 0] >= 0) == (side > 0)]
        steps = gap * np.arange(len(members))
        slack = tips[members, 1] - steps
        # The mean of packing upwards and packing downwards keeps the gaps and stays centred.
        heights = (
            steps + (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
        )
        for member, height in zip(members, heights, strict=True):
            ax.annotate(
                labels[member],
                tuple(tips[member]),
                (tips[member, 0] + side * 0.08 * reach, height),
                ha=align,
                va="center",
                fontsize=8,
                bbox={"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 0.5},
                arrowprops={
                    "arrowstyle": "-",
                    "color": "0.6",
                    "linewidth": 0.5,
                    "relpos": (side < 0, 0.5),
                },
                **PLAIN_TEXT,
            )
