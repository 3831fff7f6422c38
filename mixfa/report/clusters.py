"""Plots of a mixture. Each draws on a matplotlib Axes and returns it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

_MOST_POINTS = 5000
_MOST_COLOURS = 9


def cluster_plot(scores: pd.DataFrame, clusters: np.ndarray, ax: Axes) -> Axes:
    """The rows in the embedding's first two axes, with the largest clusters in colour."""
    sizes, stride = (
        pd.Series(clusters).value_counts(normalize=True),
        max(1, -(-len(scores) // _MOST_POINTS)),
    )
    points, clusters = scores.to_numpy()[::stride, :2], clusters[::stride]
    height = points[:, 1] if points.shape[1] > 1 else clusters
    rest = ~np.isin(clusters, sizes.index[:_MOST_COLOURS])
    if rest.any():
        ax.scatter(points[rest, 0], height[rest], s=12, color="0.8", linewidths=0, label="the rest")
    for number, share in sizes.iloc[:_MOST_COLOURS].items():
        own = clusters == number
        ax.scatter(
            points[own, 0],
            height[own],
            s=14,
            alpha=0.7,
            linewidths=0,
            label=f"{number} ({share:.0%})",
        )
    ax.set(title="Clusters", xlabel=scores.columns[0], ylabel=[*scores.columns, "cluster"][1])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def member_plot(members: pd.DataFrame, ax: Axes) -> Axes:
    """Each member's own loss against its size. A dot's area is its weight."""
    for scale, own in members.groupby("scale"):
        ax.scatter(
            own["components"],
            own["hidden_loss"],
            s=10 + 2000 * own["weight"],
            alpha=0.6,
            label=f"{scale} scale",
        )
    ax.set(title="Members (area is weight)", xlabel="components", xscale="log")
    ax.set_ylabel("loss on hidden cells, relative to one factor model")
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(0.1)
    ax.legend(frameon=False, markerscale=0.5)
    return ax
