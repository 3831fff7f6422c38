"""Plots that any model may use. Each draws on a matplotlib Axes and returns it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import PLAIN_TEXT, short


def correlation_plot(implied: pd.DataFrame, observed: pd.DataFrame | None, ax: Axes) -> Axes:
    """One matrix, with observed correlations below the diagonal and implied ones above it."""
    size = len(implied)
    shown = implied.to_numpy().copy()
    ax.set_title("Implied correlations")
    if observed is not None:
        below = np.tril_indices(size, -1)
        gaps = np.abs(observed.to_numpy() - shown)[below]
        shown[below] = observed.to_numpy()[below]
        typical = f"\nmean difference {np.nanmean(gaps):.3f}" if np.isfinite(gaps).any() else ""
        ax.set_title(f"Correlations: observed below, implied above{typical}")
    np.fill_diagonal(shown, np.nan)

    ax.set_facecolor("0.85")
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, shrink=0.7)
    ticks = range(0, size, -(-size // 60))
    labels = [short(implied.index[tick]) for tick in ticks]
    style = {"fontsize": min(9, 330 / len(ticks)), **PLAIN_TEXT}
    ax.set_xticks(ticks, labels, rotation=90, **style)
    ax.set_yticks(ticks, labels, **style)
    if size <= 15:
        for row, column in np.argwhere(np.isfinite(shown)):
            value = shown[row, column]
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", size=6.5, color=colour)
    return ax


def convergence_plot(curve: Sequence[Sequence[float]], ax: Axes) -> Axes:
    """The best log-likelihood so far, from (iteration, value) pairs."""
    ax.plot(*np.transpose(curve), marker=".")
    ax.set(title="Convergence", xlabel="iteration", ylabel="log-likelihood a row")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
