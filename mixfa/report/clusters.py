"""Plots of a mixture. Each draws on a matplotlib Axes and returns it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import BESIDE, PLAIN_TEXT, finish, make_room, short

_MAX_POINTS = 5000
_MAX_COLOURS = 9
_MAX_PROFILE_ROWS, _MAX_PROFILE_CLUSTERS = 30, 12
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
        members, label = clusters == number, f"{number} ({proportion:.0%})"
        ax.scatter(points[members, 0], height[members], s=14, alpha=0.7, linewidths=0, label=label)
    ax.legend(frameon=False, **BESIDE)
    first, second = [*scores.columns, "cluster"][:2]
    return finish(ax, title="Clusters", xlabel=first, ylabel=second)


def profile_plot(
    profiles: pd.DataFrame, deviations: pd.Series, shares: pd.Series, ax: Axes
) -> Axes:
    """Plot the clusters' means and level probabilities, coloured by their distance from the whole.

    ``profiles`` is (rows, clusters), and ``deviations`` has each row's standard deviation in the
    table. Only the largest clusters are shown, and the rows on which the clusters differ most.
    """
    values, sizes = profiles.to_numpy(), shares.to_numpy()
    distances = (values - (values @ sizes)[:, None]) / deviations.to_numpy()[:, None].clip(1e-300)
    rows = np.sort(np.argsort(-(distances**2) @ sizes, kind="stable")[:_MAX_PROFILE_ROWS])
    clusters = np.sort(np.argsort(-sizes, kind="stable")[:_MAX_PROFILE_CLUSTERS])
    shown = np.ix_(rows, clusters)
    make_room(ax, width=4 + 0.75 * len(clusters), height=1.5 + 0.26 * len(rows))
    image = ax.imshow(distances[shown], cmap="RdBu_r", vmin=-2, vmax=2, aspect="auto")
    for (row, cluster), value in np.ndenumerate(values[shown]):
        text = f"{value:z.2f}" if abs(value) < 10 else f"{value:,.{int(abs(value) < 1000)}f}"
        colour = "white" if abs(distances[shown][row, cluster]) > 1.3 else "black"
        ax.text(cluster, row, text, ha="center", va="center", fontsize=8, color=colour)
    ax.set_yticks(range(len(rows)), [short(label) for label in profiles.index[rows]], **PLAIN_TEXT)
    ax.set_xticks(range(len(clusters)), [f"{k}\n{sizes[k]:.0%}" for k in clusters])
    ax.set(title="Cluster profiles: means and probabilities", xlabel="cluster and its share")
    ax.figure.colorbar(image, ax=ax, label="standard deviations from the overall mean", shrink=0.7)
    return ax


def member_plot(members: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each ensemble member's loss against its number of components, sized by its weight."""
    for scale, group in members.groupby("scale"):
        areas = 10 + 2000 * group["weight"]
        label = _SCALE_LABELS.get(scale, f"{scale} scale")
        ax.scatter(group["components"], group["hidden_loss"], s=areas, alpha=0.6, label=label)
    ax.set(xscale="log", ylabel="loss on hidden cells, relative to one factor model")
    ax.margins(0.1)
    ax.legend(frameon=False, markerscale=0.5)
    return finish(ax, title="Members (area is weight)", xlabel="components")
