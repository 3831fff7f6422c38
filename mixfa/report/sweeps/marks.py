"""What the sweeps' figures share."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes


def metrics_under(jobs: pd.DataFrame, prefix: str, parts: list[str]) -> pd.DataFrame:
    """Turn the metrics named ``prefix/a/b`` into rows, with a column per part and ``value``.

    The last part takes the rest of the name, which may hold slashes.
    """
    rows = [
        (*name.removeprefix(f"{prefix}/").split("/", len(parts) - 1), float(value))
        for name in jobs
        if name.startswith(f"{prefix}/")
        for value in jobs[name].dropna()
    ]
    return pd.DataFrame(rows, columns=[*parts, "value"])


def grouped_boxes(ax: Axes, rows: pd.DataFrame, x: str, colours: dict[str, str]) -> None:
    """Draw ``value`` by ``x`` and ``group``: a box over the range, and a dot for each job."""
    positions = {value: number for number, value in enumerate(sorted(rows[x].unique()))}
    groups = [group for group in colours if (rows["group"] == group).any()]
    width = 0.8 / len(groups)
    for number, group in enumerate(groups):
        line = {"color": colours[group]}
        ax.plot([], [], "s", label=group, color=colours[group])
        for value, part in rows[rows["group"] == group].groupby(x):
            centre = positions[value] + (number - (len(groups) - 1) / 2) * width
            values = part["value"].to_numpy(float)
            ax.boxplot(
                values,
                positions=[centre],
                widths=0.8 * width,
                whis=(0, 100),
                showcaps=False,
                manage_ticks=False,
                boxprops=line,
                whiskerprops=line,
                medianprops=line,
            )
            ax.plot(np.full(len(values), centre), values, ".", markersize=4, color=colours[group])
    ax.set_xticks(list(positions.values()), [str(value) for value in positions])
    ax.set_xlim(-0.5, len(positions) - 0.5)


def median_curve(ax: Axes, rows: pd.DataFrame, x: str, label: str, colour: str) -> None:
    """Draw the median of ``value`` by ``x``, in a band between its quartiles."""
    values = rows["value"].astype(float).groupby(rows[x].astype(float))
    lower, median, upper = (values.quantile(q) for q in (0.25, 0.5, 0.75))
    ax.plot(median, "o-", markersize=4, label=label, color=colour)
    ax.fill_between(median.index, lower, upper, color=colour, alpha=0.15, linewidth=0)
