"""Figures 1 to 3 of the Grassmann paper: sampling distributions, with a row per sample size."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import norm

N_ROWS = "data.source.n_rows"
_MOMENTS = {
    "mean_3": "mean of $x_3$",
    "covariance_35": "covariance of $x_3$, $x_5$",
    "covariance_34": "covariance of $x_3$, $x_4$",
    "probability_01001": "P(0, 1, 0, 0, 1)",
}
_PARAMETERS = {f"sigma_{ij}": rf"$\Sigma_{{{ij}}}$" for ij in ("12", "23", "34", "43")}


def statistics(jobs: pd.DataFrame, figure: Figure) -> None:
    _moments(jobs, figure, "sample")
    figure.suptitle("Sample statistics (red: the truth; black: their mean and a normal curve)")


def estimates(jobs: pd.DataFrame, figure: Figure) -> None:
    _moments(jobs, figure, "estimate")
    figure.suptitle(
        "Maximum likelihood estimates (red: the truth; black: their mean and a normal curve)"
    )


def parameters(jobs: pd.DataFrame, figure: Figure) -> None:
    """Σ is identified only up to transposition, so every fit gives both of its forms."""
    for name, cells in _grid(jobs, figure, _PARAMETERS).items():
        forms = [name, f"transposed_{name}"]
        estimated = [f"estimate/{form}" for form in forms]
        truths = jobs[[f"true/{form}" for form in forms]].iloc[0].to_numpy(float)
        # The canonical form divides by entries that may be near 0, which gives very long tails.
        margin = max(np.ptp(truths), np.abs(truths).max())
        limits = truths.min() - margin, truths.max() + margin
        for ax, part in cells:
            values = part[estimated].to_numpy(float).ravel()
            edges = np.linspace(*limits, int(np.clip(3 * np.sqrt(len(values)), 20, 60)) + 1)
            _histogram(ax, values, edges.tolist(), truths)
            if outside := np.count_nonzero((values < limits[0]) | (values > limits[1])):
                _note(ax, f"{outside / len(values):.1%}\noutside")
    figure.suptitle("Estimates of Σ and its transpose, with $\\Sigma_{i1} = -1$ (red: the truth)")


def _moments(jobs: pd.DataFrame, figure: Figure, kind: str) -> None:
    for name, cells in _grid(jobs, figure, _MOMENTS).items():
        for ax, part in cells:
            values = part[f"{kind}/{name}"].to_numpy(float)
            _histogram(ax, values, "sturges", part[f"true/{name}"].to_numpy()[:1])
            ax.axvline(values.mean(), color="black", linestyle="--", linewidth=1)
            if np.ptp(values):
                deviation, z = values.std(ddof=1), np.linspace(-3, 3, 61)
                ax.plot(values.mean() + deviation * z, norm.pdf(z) / deviation, "k", linewidth=0.7)
                _note(ax, f"SD\n{deviation:.4f}")


def _note(ax: Axes, text: str) -> None:
    ax.text(1, 1, text, size=8, ha="right", va="top", transform=ax.transAxes)


def _grid(
    jobs: pd.DataFrame, figure: Figure, titles: dict[str, str]
) -> dict[str, list[tuple[Axes, pd.DataFrame]]]:
    """Lay out a grid of axes, with a column for each quantity and a row for each sample size.

    Return each quantity's axes, each paired with the jobs of its sample size.
    """
    sizes = sorted(jobs[N_ROWS].unique(), reverse=True)
    figure.set_size_inches(9, 1 + 1.2 * len(sizes))
    grid = figure.subplots(len(sizes), len(titles), sharex="col", squeeze=False)
    for ax, size in zip(grid[:, 0], sizes, strict=True):
        ax.set_ylabel(f"N = {size:,}")
    for ax, title in zip(grid[0], titles.values(), strict=True):
        ax.set_title(title, size=10)
    parts = [jobs[jobs[N_ROWS] == size] for size in sizes]
    return {
        name: list(zip(column, parts, strict=True))
        for name, column in zip(titles, grid.T, strict=True)
    }


def _histogram(ax: Axes, values: np.ndarray, bins: str | list[float], truths: np.ndarray) -> None:
    counts, edges = np.histogram(values, bins)
    ax.stairs(counts / (len(values) * np.diff(edges)), edges, fill=True, color="C0", alpha=0.6)
    for truth in truths:
        ax.axvline(truth, color="C3", linewidth=1)
    ax.set_yticks([])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.tick_params(labelsize=8)
