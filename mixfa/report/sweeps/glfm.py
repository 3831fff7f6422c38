"""Figures 2 and 3 of the GLFM paper."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import SymmetricalLogLocator

from mixfa.report.figures import BESIDE, PLAIN_TEXT, short
from mixfa.report.sweeps.marks import metrics_under

TABLE = "data.path"
_UNIT = "log-likelihood per hidden cell"
_MAX_COLUMNS, _MAX_PANELS_ACROSS = 60, 3


def missing_by_share(jobs: pd.DataFrame, figure: Figure) -> None:
    """Each table has a panel. Whiskers are one standard deviation over the jobs."""
    panels = [("Hidden cells", jobs)]
    if TABLE in jobs:
        panels = [(Path(str(path)).name, part) for path, part in jobs.groupby(TABLE, sort=False)]
    width = min(len(panels), _MAX_PANELS_ACROSS)
    height = math.ceil(len(panels) / width)
    figure.set_size_inches(2.4 + 2.6 * width, 3.4 * height)
    for number, (title, part) in enumerate(panels, 1):
        ax = figure.add_subplot(height, width, number)
        for model, rows in metrics_under(part, "hidden", ["model", "share"]).groupby("model"):
            values = rows["value"].groupby(100 * rows["share"].astype(float))
            means, whiskers = values.mean(), values.std().fillna(0)
            ax.errorbar(means.index, means, whiskers, fmt="o-", capsize=3, label=model)
        ax.set_title(short(title), **PLAIN_TEXT)
        ax.set_xlabel("cells hidden (%)")
    figure.supylabel(_UNIT, size="medium")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=2, frameon=False)


def missing_by_column(jobs: pd.DataFrame, figure: Figure) -> None:
    """The columns are grouped by type. A wide table shows those where the models differ most.

    Whiskers span the jobs. The values are so skewed that a standard deviation would reach
    probabilities above one.
    """
    rows = metrics_under(jobs, "by_column", ["model", "share", "kind", "column"])
    values = rows.groupby(["kind", "column", "model"])["value"]
    means, lowest, highest = (values.agg(name).unstack() for name in ("mean", "min", "max"))
    title = f"With {float(rows['share'].iloc[0]):.0%} of the cells hidden"
    if len(means) > _MAX_COLUMNS:
        title += f": {_MAX_COLUMNS} of {len(means):,} columns"
        differences = means.max(axis=1) - means.min(axis=1)
        means = means.loc[differences.nlargest(_MAX_COLUMNS).index].sort_index()
    figure.set_size_inches(7.5, 1.4 + 0.19 * len(means))
    ax, positions = figure.subplots(), np.arange(len(means))
    ax.set_xscale("symlog", linthresh=1)  # one confident mistake can cost hundreds of nats
    ax.axvline(0, color="0.8", linewidth=0.8)
    for number, model in enumerate(means):
        shifted = positions + 0.24 * (number - 0.5)
        ends = (end.loc[means.index, model] for end in (lowest, highest))
        ax.hlines(shifted, *ends, color=f"C{number}")
        ax.plot(means[model], shifted, "o", markersize=4, label=model)
    labels = [f"{short(column)} ({kind})" for kind, column in means.index]
    ax.set_yticks(positions, labels, size=8, **PLAIN_TEXT)
    ax.set(title=title, xlabel=_UNIT, ylim=(len(means) - 0.4, -0.6))
    ax.xaxis.set_major_locator(SymmetricalLogLocator(subs=(1, 3), linthresh=1, base=10))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(axis="y", color="0.92")
    ax.legend(frameon=False, **BESIDE)
