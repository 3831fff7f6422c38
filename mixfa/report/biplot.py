"""Rows as points and columns as arrows, in the plane of the first two factors."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import PLAIN_TEXT, make_room, short

_MOST_ARROWS = 30
_MOST_POINTS = 5000
_ARROW, _POINT = "#b2432f", "#4878a8"


def biplot(
    loadings: pd.DataFrame, scores: pd.DataFrame | None, contribution: pd.Series, ax: Axes
) -> Axes:
    """Draw the longest arrows, all scaled alike to the cloud of scores. One factor gets bars."""
    titles = [f"{name} ({share:.0%})" for name, share in contribution.items()]
    lengths = np.linalg.norm(loadings.to_numpy()[:, :2], axis=1)
    shown = loadings.iloc[np.sort(np.argsort(-lengths, kind="stable")[:_MOST_ARROWS]), :2]
    some = f": the {len(shown)} largest of {len(loadings)}" if len(shown) < len(loadings) else ""
    make_room(ax, height=6.2)
    ax.spines[["top", "right"]].set_visible(False)
    ax.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    if loadings.shape[1] == 1:
        ax.barh(range(len(shown)), shown.iloc[:, 0], color=_ARROW)
        ax.set_yticks(range(len(shown)), [short(label) for label in shown.index], **PLAIN_TEXT)
        ax.invert_yaxis()
        ax.set(title=f"Loadings{some}", xlabel=titles[0])
        return ax

    reach = max(lengths.max(), 1e-9)
    tips = shown.to_numpy()
    if scores is not None and len(scores):
        points = scores.to_numpy()[:: -(-len(scores) // _MOST_POINTS), :2]
        spots, counts = np.unique(points.round(6), axis=0, return_counts=True)
        ax.scatter(
            spots[:, 0], spots[:, 1], s=12 * counts**0.5, color=_POINT, alpha=0.4, linewidths=0
        )
        cloud = max(np.quantile(np.abs(points), 0.998), 1e-9)
        tips, reach = tips * 0.9 * cloud / reach, cloud
    for tip in tips:
        style = {"arrowstyle": "-|>", "color": _ARROW, "linewidth": 1, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tuple(tip), (0, 0), arrowprops=style)
    _label_tips(ax, [short(label, 24) for label in shown.index], tips, reach)
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.set(title=f"Biplot{some}", xlabel=titles[0], ylabel=titles[1], aspect="equal")
    ax.set(xlim=(-1.7 * reach, 1.7 * reach), ylim=(-1.3 * reach, 1.3 * reach))
    return ax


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
