"""Plots that any model may use. Each draws on a matplotlib Axes and returns it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from mixfa.report.cell_text import print_cells
from mixfa.report.figures import MAX_NAMED_ROWS, PLAIN_TEXT, finish, make_room, make_rows, short

_MAX_CORRELATION_SIZE = 120
_MIN_EIGENVALUES = 20


def correlation_plot(implied: pd.DataFrame, observed: pd.DataFrame | None, ax: Axes) -> Axes:
    """Plot a heatmap with observed correlations below the diagonal and implied ones above it."""
    suffix = ""
    # A larger matrix mostly holds rare levels, whose correlations would leave the heatmap blank.
    if len(implied) > _MAX_CORRELATION_SIZE:
        kept = _largest_rows(implied, _MAX_CORRELATION_SIZE // 2)
        suffix = f" ({len(kept)} of {len(implied):,}, the most related)"
        implied = implied.iloc[kept, kept]
        observed = None if observed is None else observed.iloc[kept, kept]
    size = len(implied)
    shown = implied.to_numpy().copy()
    title = f"Implied correlations{suffix}"
    if observed is not None:
        below = np.tril_indices(size, -1)
        residuals = np.abs(observed.to_numpy() - shown)[below]
        shown[below] = observed.to_numpy()[below]
        title = f"Correlations{suffix}: observed below, implied above"
        if np.isfinite(residuals).any():
            title += f"\nmean difference {np.nanmean(residuals):.3f}"
    ax.set_title(title)
    np.fill_diagonal(shown, np.nan)
    # The cells are square, so both sides must grow.
    side = max(min(12.0, 3.2 + 0.36 * size), 2.2 + 0.112 * size)
    make_room(ax, side + 1, side)

    ax.set_facecolor("0.85")
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, shrink=0.7)
    label_cells(ax, pd.DataFrame(shown, implied.index, implied.index), np.abs(shown) > 0.6)
    return ax


def _largest_rows(table: pd.DataFrame, count: int) -> np.ndarray:
    """Return the positions of the rows with the largest sums of squares, in the table's order."""
    return np.sort(np.argsort(-np.nansum(table.to_numpy() ** 2, 1))[:count])


def _signed_heatmap(table: pd.DataFrame, ax: Axes, title: str, unit: str) -> Axes:
    limit = np.nanmax(np.abs(table.to_numpy()), initial=1e-9)
    image = ax.imshow(table, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    shrink = 0.7 * min(1.0, 50 / max(len(table), 1))  # a tall map needs no taller colour bar
    ax.figure.colorbar(image, ax=ax, shrink=shrink, label=unit)
    label_cells(ax, table, np.abs(table.to_numpy()) > 0.6 * limit)
    ax.set_title(title)
    return ax


def mixing_plot(mixing: pd.DataFrame, ax: Axes) -> Axes:
    """Plot the mixing matrix, of shape (columns, sources), as a heatmap."""
    unit = "log-odds per standard deviation of the source"
    return _signed_heatmap(mixing, ax, "Mixing matrix", unit)


def loadings_plot(
    loadings: pd.DataFrame, ax: Axes, most: int = 50, title: str = "Loadings"
) -> Axes:
    """Plot a heatmap of the loadings. Of too many rows to name, it keeps the ``most`` largest."""
    most = most if len(loadings) > MAX_NAMED_ROWS else len(loadings)
    largest = _largest_rows(loadings, most)
    suffix = f": the largest {most} of {len(loadings)} rows" if len(loadings) > most else ""
    make_rows(ax, len(largest))
    return _signed_heatmap(loadings.iloc[largest], ax, title + suffix, "")


def source_variance_plot(variances: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each source's variance in each segment, on a logarithmic colour scale.

    Sources whose variances change in the same way are poorly identified.
    """
    logs = np.abs(np.log(variances.to_numpy()))
    limit = float(np.clip(logs.max(), 0.1, np.log(30)))
    colours = LogNorm(np.exp(-limit), np.exp(limit))
    image = ax.imshow(variances, cmap="PuOr_r", norm=colours, aspect="auto")
    label, ticks = "variance, relative to the source's mean", np.exp(np.linspace(-limit, limit, 5))
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, label=label, ticks=ticks, format="%.2g")
    bar.minorticks_off()
    label_cells(ax, variances, logs > 0.6 * limit)
    ax.set(title="Source variances", ylabel="segment")
    return ax


def label_cells(ax: Axes, table: pd.DataFrame, dark: np.ndarray) -> None:
    """Label a heatmap's rows and columns, thinned to fit, and print a small table's values."""
    make_room(ax, min(14.5, 3.5 + 0.2 * table.shape[1]), min(14.5, 2.2 + 0.19 * len(table)))
    width, height = np.maximum(80, np.array(ax.figure.bbox.size) * 72 / ax.figure.dpi - 150)
    for axis, names, points in ((ax.xaxis, table.columns, width), (ax.yaxis, table.index, height)):
        ticks = range(0, len(names), -(-len(names) * 8 // int(points)))
        labels = [short(names[tick]) for tick in ticks]
        rotation = 90 if axis is ax.xaxis and sum(map(len, labels)) > 50 else 0
        size = min(9, 0.9 * points / len(ticks))
        axis.set_ticks(ticks, labels, rotation=rotation, size=size, **PLAIN_TEXT)
    if table.shape[1] <= 15 and len(table) <= 25:
        print_cells(ax, table.to_numpy(), dark, size=8 if table.shape[1] <= 10 else 6.5)


def convergence_plot(
    curve: Sequence[Sequence[float]], ax: Axes, title: str = "Convergence"
) -> Axes:
    """Plot the best objective so far, from (iteration, value) pairs."""
    ax.plot(*np.transpose(curve), marker=".")
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, title=title, xlabel="iteration", ylabel="objective per row")


def learning_plot(history: pd.DataFrame, ax: Axes) -> Axes:
    """Plot a network's log-likelihood by epoch, and mark the weights that were kept."""
    for name, curve in history.items():
        ax.plot(curve.dropna(), label=f"{name} rows".replace("_", "-"))
    if history["held_out"].notna().any():
        ax.axvline(history["held_out"].idxmax(), color="0.4", linestyle=":", label="best epoch")
    later = history.iloc[len(history) // 10 :].to_numpy()  # the first epochs would flatten the rest
    later = later[np.isfinite(later)]
    if len(later) and (span := np.ptp(later)) > 0:
        ax.set_ylim(later.min() - 0.2 * span, later.min() + 1.05 * span)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False)
    return finish(ax, title="Learning curves", xlabel="epoch", ylabel="log-likelihood per row")


def scores_plot(scores: pd.DataFrame, ax: Axes) -> Axes:
    """Plot the rows on the two factors that are the table's columns."""
    x, y = scores.to_numpy().T
    ax.scatter(x, y, s=6, alpha=min(0.8, 20 / len(scores) ** 0.5), linewidths=0)
    first, second = map(short, scores.columns)
    return finish(ax, title="Scores on the two most reliable factors", xlabel=first, ylabel=second)


def error_plot(errors: pd.DataFrame, bounds: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each column of ``errors`` on log-log axes, with its bounds as horizontal lines.

    The two rows of ``bounds`` are the Cramér–Rao bound and the Bayesian bound.
    """
    for name, curve in errors.items():
        (line,) = ax.loglog(curve, marker="o", label=str(name))
        for style, bound in zip((":", "--"), bounds[name], strict=True):
            ax.axhline(bound, linestyle=style, color=line.get_color())
    for style, label in ((":", "Cramér–Rao bound"), ("--", "Bayesian bound")):
        ax.plot([], [], style, color="0.3", label=label)
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3)
    unit = "squared error per row"
    return finish(ax, title="Error in the scores", xlabel=errors.index.name, ylabel=unit)


def curve_plot(curves: pd.DataFrame, ax: Axes, title: str, unit: str) -> Axes:
    """Plot each column as a line against the index."""
    for name, curve in curves.items():
        ax.plot(curve, marker="o", label=str(name))
    ax.legend(frameon=False)
    return finish(ax, title=title, xlabel=curves.index.name, ylabel=unit)


def strength_plot(spreads: pd.Series, ax: Axes, unit: str) -> Axes:
    """Plot the standard deviation that each factor contributes, which is near 0 if it is unused."""
    ax.bar(np.arange(len(spreads)) + 1, spreads)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, title="What each factor explains", xlabel="factor", ylabel=unit)


def scree_plot(scree: pd.DataFrame, ax: Axes) -> Axes:
    """Plot the leading eigenvalues against the thresholds of a parallel analysis."""
    rank = int((scree["eigenvalue"] > scree["threshold"]).cumprod().sum())
    shown = scree.iloc[: max(_MIN_EIGENVALUES, 2 * rank)]
    ax.plot(shown["eigenvalue"], "o-", label="the table")
    ax.plot(shown["threshold"], "--", color="0.4", label="shuffled columns, 95th percentile")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    title, unit = f"Parallel analysis: {rank} above chance", "eigenvalue of the correlations"
    return finish(ax, title=title, xlabel="component", ylabel=unit, ylim=(0, None))


def rank_plot(ranks: pd.DataFrame, ax: Axes) -> Axes:
    """Plot BIC by rank, and any held-out log-likelihood on an inverted axis: lower is better."""
    ax.plot(ranks["bic"], "o-", color="C0")
    ax.set_ylabel("BIC", color="C0")
    ax.set(title="Choosing the rank", xlabel="factors", xticks=ranks.index)
    if "held_out" in ranks:
        twin = ax.twinx()
        twin.plot(ranks["held_out"], "s--", color="C1")
        twin.set_ylabel("held-out log-likelihood per row", color="C1")
        twin.invert_yaxis()
    return ax
