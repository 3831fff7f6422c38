"""Plots of binary latent features. Each draws on a matplotlib Axes and returns it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import PLAIN_TEXT, short


def pattern_plot(patterns: pd.DataFrame, ax: Axes, most: int = 15) -> Axes:
    """The commonest patterns as rows of dots, each beside its share."""
    bits, shares = patterns.drop(columns="share")[:most].to_numpy(), patterns["share"][:most]
    size = min(120, 60_000 / bits.shape[1] ** 2)
    for value, colour in ((0, "0.88"), (1, "C0")):
        rows, columns = np.nonzero(bits == value)
        ax.scatter(columns, rows, s=size, color=colour)
    ticks = range(0, bits.shape[1], -(-bits.shape[1] // 30))
    ax.set_xticks(ticks, [str(tick + 1) for tick in ticks], size=8)
    ax.set_yticks(range(len(bits)), [f"{share:.1%}" for share in shares])
    ax.set(title="Commonest patterns", xlabel="feature", ylabel="share of the rows")
    ax.set(xlim=(-0.7, bits.shape[1] - 0.3), ylim=(len(bits) - 0.3, -0.7))
    ax.spines[:].set_visible(False)
    return ax


def _bin_name(label: object) -> str:
    if not isinstance(label, pd.Interval):
        return short(label, 22)
    return f"> {label.left:g}" if label.right == np.inf else f"≤ {label.right:g}"


def distribution_plot(table: pd.DataFrame, ax: Axes, most: int = 25) -> Axes:
    """A column under each pattern as lines, over the whole table's bars (the last column)."""
    table = table.iloc[np.sort(np.argsort(-table.max(axis=1).to_numpy())[:most])]
    places, ordered = np.arange(len(table)), isinstance(table.index, pd.IntervalIndex)
    ax.bar(places, table.iloc[:, -1], color="0.85", label=table.columns[-1])
    for number, (pattern, shares) in enumerate(table.iloc[:, :-1].items()):
        active = ", ".join(str(k + 1) for k, bit in enumerate(str(pattern)) if bit == "1")
        label = short(f"feature{'s' * (',' in active)} {active}", 40) if active else "no feature"
        shift = 0 if ordered else 0.12 * (number - (table.shape[1] - 2) / 2)
        ax.plot(places + shift, shares, "o-" if ordered else "o", label=label)
    names = [_bin_name(label) for label in table.index]
    slanted: dict = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 50 else {}
    ax.set_xticks(places, names, **slanted, **PLAIN_TEXT)
    ax.set_title(short(table.index.name, 60), **PLAIN_TEXT)
    ax.set_ylabel("probability")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def trace_plot(trace: pd.DataFrame, ax: Axes) -> Axes:
    """Each chain's log-likelihood, with the number of features that it ended on."""
    for chain, own in trace.groupby(level="chain"):
        label = f"chain {chain}: {own['n_features'].iloc[-1]:.0f} features"
        ax.plot(own["log_likelihood"].droplevel("chain"), linewidth=1, label=label)
    ax.set(title="Chains", xlabel="sweep", ylabel="log-likelihood a row, given the features")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
