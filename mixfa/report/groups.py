"""A plot of how patterns of features are spread over groups of rows."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import PLAIN_TEXT, make_room, short


def group_pattern_plot(shares: pd.DataFrame, ax: Axes) -> Axes:
    """Plot ``shares``, of shape (groups, patterns), as stacked bars.

    The groups are sorted by their most frequent pattern but "other", so like ones stand together.
    """
    named = shares.drop(columns="other", errors="ignore").to_numpy()
    leading = np.where(named.any(1), named.argmax(1), named.shape[1])
    shares = shares.iloc[np.lexsort((-named.max(1), leading))]
    make_room(ax, min(14.0, 2.5 + 0.15 * len(shares)))
    positions, bottom = np.arange(len(shares)), np.zeros(len(shares))
    for number, (pattern, heights) in enumerate(shares.items()):
        colour = "0.85" if pattern == "other" else f"C{number}"
        ax.bar(positions, heights, bottom=bottom, color=colour, label=short(pattern))
        bottom += heights.to_numpy()
    ax.set_xticks(positions, map(short, shares.index), rotation=90, size=8, **PLAIN_TEXT)
    ax.set_title(f"Patterns by {short(shares.index.name)}", **PLAIN_TEXT)
    ax.set(ylabel="proportion of rows", xlim=(-0.6, len(shares) - 0.4), ylim=(0, 1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(title="pattern", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
