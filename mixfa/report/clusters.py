"""Plots of a mixture. Each draws on a matplotlib Axes and returns it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

_MAX_POINTS = 5000
_MAX_COLOURS = 9
# The legend gives the standard term beside the value that members_["scale"] holds.
_SCALE_LABELS = {"bent": 'warped scale ("bent")', "straight": 'linear scale ("straight")'}


def cluster_plot(scores: pd.DataFrame, clusters: np.ndarray, ax: Axes) -> Axes:
    """Plot the rows on the embedding's first two axes, with the largest clusters in colour."""
    proportions = pd.Series(clusters).value_counts(normalize=True)
    stride = max(1, -(-len(scores) // _MAX_POINTS))
    points, clusters = scores.to_numpy()[::stride, :2], clusters[::stride]
    height = points[:, 1] if points.shape[1] > 1 else clusters
    rest = ~np.isin(clusters, proportions.index[:_MAX_COLOURS])
    if rest.any():
        ax.scatter(points[rest, 0], height[rest], s=12, color="0.8", linewidths=0, label="the rest")
    for number, proportion in proportions.iloc[:_MAX_COLOURS].items():
        in_cluster = clusters == number
        ax.scatter(
            points[in_cluster, 0],
            height[in_cluster],
            s=14,
            alpha=0.7,
            linewidths=0,
            label=f"{number} ({proportion:.0%})",
        )
    ax.set(title="Clusters", xlabel=scores.columns[0], ylabel=[*scores.columns, "cluster"][1])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def member_plot(members: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each ensemble member's loss against its number of components, sized by its weight."""
    for scale, group in members.groupby("scale"):
        ax.scatter(
            group["components"],
            group["hidden_loss"],
            s=10 + 2000 * group["weight"],
            alpha=0.6,
            label=_SCALE_LABELS.get(scale, f"{scale} scale"),
        )
    ax.set(title="Members (area is weight)", xlabel="components", xscale="log")
    ax.set_ylabel("loss on hidden cells, relative to one factor model")
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(0.1)
    ax.legend(frameon=False, markerscale=0.5)
    return ax
