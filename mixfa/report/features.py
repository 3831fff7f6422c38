"""Plots of binary latent features. Each draws on a matplotlib Axes and returns it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import BESIDE, PLAIN_TEXT, finish, make_room, short


def pattern_plot(patterns: pd.DataFrame, ax: Axes, most: int = 15) -> Axes:
    """Plot the ``most`` most frequent patterns as rows of dots, labelled by their proportions."""
    bits, proportions = patterns.drop(columns="share")[:most].to_numpy(), patterns["share"][:most]
    size = min(120, 60_000 / bits.shape[1] ** 2)
    for value, colour in ((0, "0.88"), (1, "C0")):
        rows, columns = np.nonzero(bits == value)
        ax.scatter(columns, rows, s=size, color=colour)
    ticks = range(0, bits.shape[1], -(-bits.shape[1] // 30))
    ax.set_xticks(ticks, [str(tick + 1) for tick in ticks], size=8)
    ax.set_yticks(range(len(bits)), [f"{proportion:.1%}" for proportion in proportions])
    ax.set(title="Most frequent patterns", xlabel="feature", ylabel="proportion of rows")
    ax.set(xlim=(-0.7, bits.shape[1] - 0.3), ylim=(len(bits) - 0.3, -0.7))
    ax.spines[:].set_visible(False)
    return ax


def _bin_name(label: object) -> str:
    if not isinstance(label, pd.Interval):
        return short(label, 22)
    return f"> {label.left:g}" if label.right == np.inf else f"≤ {label.right:g}"


def distribution_plot(table: pd.DataFrame, ax: Axes, most: int = 25) -> Axes:
    """Plot a column's distribution under each feature pattern, over bars for its margin.

    ``table`` has a row per level or bin and a column per pattern, with the margin last. Only the
    ``most`` rows with the highest probabilities are drawn.
    """
    table = table.iloc[np.sort(np.argsort(-table.max(axis=1).to_numpy())[:most])]
    positions, ordered = np.arange(len(table)), isinstance(table.index, pd.IntervalIndex)
    ax.bar(positions, table.iloc[:, -1], color="0.85", label=table.columns[-1])
    for number, (pattern, probabilities) in enumerate(table.iloc[:, :-1].items()):
        active = ", ".join(str(k + 1) for k, bit in enumerate(str(pattern)) if bit == "1")
        noun = "features" if "," in active else "feature"
        label = short(f"{noun} {active}", 40) if active else "no feature"
        shift = 0 if ordered else 0.12 * (number - (table.shape[1] - 2) / 2)
        ax.plot(positions + shift, probabilities, "o-" if ordered else "o", label=label)
    names = [_bin_name(label) for label in table.index]
    tick_style: dict = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 50 else {}
    ax.set_xticks(positions, names, **tick_style, **PLAIN_TEXT)
    ax.set_title(short(table.index.name, 60), **PLAIN_TEXT)
    ax.legend(frameon=False, **BESIDE)
    return finish(ax, ylabel="probability")


def trace_plot(trace: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each chain's log-likelihood by sweep, labelled by its final number of features."""
    for chain, sweeps in trace.groupby(level="chain"):
        label = f"chain {chain}: {sweeps['n_features'].iloc[-1]:.0f} features"
        ax.plot(sweeps["log_likelihood"].droplevel("chain"), linewidth=1, label=label)
    ax.legend(frameon=False, ncols=1 + len(ax.lines) // 9, fontsize=8)
    unit = "log-likelihood per row, given the features"
    return finish(ax, title="Chains", xlabel="sweep", ylabel=unit)


def group_pattern_plot(shares: pd.DataFrame, ax: Axes) -> Axes:
    """Plot ``shares``, of shape (groups, patterns), as stacked bars.

    The groups are sorted by their most frequent pattern, not counting "other", so that similar
    groups stand together.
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
    ax.legend(title="pattern", frameon=False, **BESIDE)
    return finish(ax, ylabel="proportion of rows", xlim=(-0.6, len(shares) - 0.4), ylim=(0, 1))
