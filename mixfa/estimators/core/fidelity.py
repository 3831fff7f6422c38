"""The report's checks of a model against real rows: the least likely ones, and the model's draws.

Throughout, a table is encoded, of shape (rows, modelled columns), with NaN in gaps.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.estimators.core.completion import Completion
from mixfa.report.page import Section

MAX_SCORED_ROWS = 50_000
_N_LISTED_ROWS = 12
_MIN_BLOCKS, _MAX_BLOCKS = 10, 500
_MAX_DRAWN_ROWS, _MAX_DRAWN_CELLS = 2000, 2_000_000
_N_IMPUTATIONS = 5
_MAX_PANELS, _MAX_BINS = 24, 24
_MIN_CELLS = 5
_MAX_CHECKED_COLUMNS, _MAX_COMPARED_COLUMNS = 400, 80
_N_QUERIES, _MAX_REFERENCE_ROWS = 400, 10_000
_GAP_DISTANCE = 1 / 3  # the mean distance between two random ranks


def least_likely_section(
    columns: Sequence[Column], frame: pd.DataFrame, log_prob: np.ndarray
) -> Section:
    """List the rows whose ``log_prob`` is furthest below that of rows with the same gaps."""
    names = [column.name for column in columns if column.kind != "ignore"]
    shortfall = _expected_log_prob(log_prob, frame[names].notna().to_numpy()) - log_prob
    worst = np.argsort(-shortfall, kind="stable")[:_N_LISTED_ROWS]
    figures = pd.DataFrame({"below expected": shortfall, "log-probability": log_prob})
    parts = [part.iloc[worst].reset_index(drop=True) for part in (figures, frame)]
    index = pd.Index(list(frame.index[worst]), name="row", tupleize_cols=False)
    note = (
        f"Of {len(frame):,} rows, those whose log-probability is furthest below that of rows "
        "with the same gaps."
    )
    mean = {"mean log_likelihood": float(log_prob.mean())}
    return Section(note, mean, pd.concat(parts, axis=1).set_axis(index))


def _expected_log_prob(log_prob: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Predict each row's log-probability from which of its cells are observed.

    Each observed cell lowers a row's log-probability, so complete rows would otherwise look
    unusual. The prediction is a ridge regression on the (rows, columns) indicators, shifted so that
    the median residual is zero. In a wide table that would fit every row exactly, so there the
    regressors are the counts of observed cells in blocks of adjacent columns.
    """
    n_rows, n_columns = observed.shape
    n_blocks = min(n_columns, max(n_rows // 5, _MIN_BLOCKS), _MAX_BLOCKS)
    counts = np.add.reduceat(observed, np.arange(n_blocks) * n_columns // n_blocks, 1, float)
    design, finite = counts - counts.mean(0), np.isfinite(log_prob)
    gram = design[finite].T @ design[finite] + np.eye(n_blocks)
    fitted = design @ np.linalg.solve(gram, design[finite].T @ log_prob[finite])
    return fitted + np.median(log_prob - fitted)


def draw_sections(
    columns: Sequence[Column],
    values: Tensor,
    completion: Completion,
    sample: Callable[[int, torch.Generator], Tensor],
    generator: torch.Generator,
) -> dict[str, Section]:
    """Build the report's sections on imputations of ``values`` and on rows drawn by ``sample``.

    Of a wide table, fewer rows are drawn and only evenly spaced columns are checked.
    """
    n_rows = min(_MAX_DRAWN_ROWS, math.ceil(_MAX_DRAWN_CELLS / len(columns)))
    part = values[:: math.ceil(len(values) / n_rows)]
    draws = torch.stack(completion.impute_draws(part, _N_IMPUTATIONS, generator))
    synthetic = sample(n_rows, generator)
    # A covariate is never drawn. Its gaps would be at distance zero from every real cell, which
    # would make synthetic rows seem nearer to the real ones than they are.
    is_drawn = (~synthetic.isnan().all(0)).tolist()
    kept = [i for i, column in enumerate(columns) if is_drawn[i] or column.kind != "segment"]
    step = math.ceil(len(kept) / _MAX_CHECKED_COLUMNS)
    kept, remark = kept[::step], f" One column in {step} was checked." * (step > 1)
    columns = [columns[i] for i in kept]
    real, gappy, filled, made = (
        x.numpy(force=True)[..., kept] for x in (values, part, draws, synthetic)
    )
    sections = {
        "Imputations": imputation_section(columns, gappy, filled),
        "Synthetic rows": synthesis_section(columns, real, made),
    }
    return {name: x._replace(note=x.note + remark) for name, x in sections.items() if x}


def imputation_section(
    columns: Sequence[Column], real: np.ndarray, draws: np.ndarray
) -> Section | None:
    """Compare the observed and imputed distributions.

    ``draws`` holds completed copies of ``real``, and has the shape (draws, rows, columns).
    """
    from mixfa.report.checks import margins_plot
    from mixfa.report.figures import render_png

    is_gap = np.isnan(real)
    imputed = np.where(is_gap & (is_gap.sum(0) >= _MIN_CELLS), draws, np.nan)
    histograms = _histograms(columns, real, np.concatenate(imputed), ["observed", "imputed"])
    if not histograms:
        return None
    note = (
        "The observed cells beside draws for the gaps. They should look alike if cells are missing "
        "completely at random. Otherwise they may rightly differ, but only in ways that you can "
        "explain."
    )
    plot = partial(margins_plot, histograms, "Observed and imputed")
    return Section(note, images={"observed and imputed": render_png(plot)})


def synthesis_section(
    columns: Sequence[Column], real: np.ndarray, synthetic: np.ndarray
) -> Section:
    """Compare real and synthetic margins and correlations, and check for copied rows."""
    from mixfa.report.checks import correlations_plot, distances_plot, margins_plot
    from mixfa.report.figures import render_png

    plots, figures = {}, {}
    if histograms := _histograms(columns, real, synthetic, ["real", "synthetic"]):
        plots["margins"] = partial(margins_plot, histograms, "Margins")
    kept = slice(_MAX_COMPARED_COLUMNS)
    compared = columns[kept], real[:, kept], synthetic[:, kept]
    if len(pairs := rank_correlations(*compared)):
        plots["correlations"] = partial(correlations_plot, pairs)
        figures["mean error of a correlation"] = (pairs["real"] - pairs["synthetic"]).abs().mean()
    if len(distances := nearest_distances(*compared)):
        plots["distances"] = partial(distances_plot, distances)
        for kind, nearest in distances.items():
            figures[f"median distance, {kind}"] = nearest.median()
        copies = (distances == 0).mean()
        figures["synthetic rows that copy a real one"] = f"{copies['synthetic']:.1%}"
        figures["real rows that copy another"] = f"{copies['real']:.1%}"
    note = (
        f"{len(synthetic):,} sampled rows beside the real ones. If these are the fitted rows, and "
        "synthetic rows lie nearer to them than they do to one another, the model copies them. "
        "Rows that lie no nearer are still no guarantee of privacy."
    )
    return Section(note, figures, images={name: render_png(plot) for name, plot in plots.items()})


def _histograms(
    columns: Sequence[Column], first: np.ndarray, second: np.ndarray, names: list[str]
) -> dict[str, pd.DataFrame]:
    """Histograms of the columns in which the two tables differ most, in the table's order."""
    histograms = {}
    for column, *both in zip(columns, first.T, second.T, strict=True):
        observed = [cells[~np.isnan(cells)] for cells in both]
        if all(map(len, observed)):
            edges, labels = _bins(column, observed[0])
            counts = [np.bincount(edges.searchsorted(x), minlength=len(labels)) for x in observed]
            proportions = np.column_stack([count / count.sum() for count in counts])
            histograms[str(column.name)] = pd.DataFrame(proportions, labels, names)
    ranked = sorted(histograms, key=lambda name: -np.abs(np.diff(histograms[name])).sum())
    return {name: histograms[name] for name in histograms if name in ranked[:_MAX_PANELS]}


def _bins(column: Column, cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The inner edges, and a label for each bin. The outer bins take in the tails."""
    if column.levels:
        return np.arange(1, len(column.levels)) - 0.5, [str(level) for level in column.levels]
    low, high = np.quantile(cells, [0.005, 0.995], method="nearest")
    width = (high - low) / (_MAX_BINS - 1) or 1.0
    if (cells == cells.round()).all():  # so that each bin spans equally many whole numbers
        width = np.ceil(width)
    centres = low + width * np.arange(round((high - low) / width) + 1)
    return centres[:-1] + width * 0.499, [f"{centre:.4g}" for centre in centres]


def rank_correlations(
    columns: Sequence[Column], real: np.ndarray, synthetic: np.ndarray
) -> pd.DataFrame:
    """Spearman's correlation of each pair in both tables, as columns "real" and "synthetic".

    An unordered column takes part through indicators of its most frequent levels.
    """
    entries: list[tuple[int, int | None]] = []
    for position, column in enumerate(columns):
        if column.is_ordered:
            entries.append((position, None))
        else:
            frequent = pd.Series(real[:, position]).value_counts().index[:3]
            entries += [(position, int(level)) for level in frequent]
    owners = np.array([position for position, _ in entries])
    first, second = np.nonzero(owners[:, None] < owners)

    def correlations(table: np.ndarray) -> np.ndarray:
        cells = table[:, owners]
        for entry, (_, level) in zip(cells.T, entries, strict=True):
            if level is not None:
                entry[:] = np.where(np.isnan(entry), np.nan, entry == level)
        return pd.DataFrame(cells).rank().corr(min_periods=_MIN_CELLS).to_numpy()[first, second]

    names = [columns[position].entry_labels[level or 0] for position, level in entries]
    labels = [f"{names[i]} with {names[j]}" for i, j in zip(first, second, strict=True)]
    table = {"real": correlations(real), "synthetic": correlations(synthetic)}
    return pd.DataFrame(table, labels).dropna()


def nearest_distances(
    columns: Sequence[Column], real: np.ndarray, synthetic: np.ndarray
) -> pd.DataFrame:
    """The distance to the nearest other real row, for some "real" and some "synthetic" rows.

    The distance is Gower's: the mean over columns of the difference in normalised rank, or of a
    mismatch in an unordered column. Each synthetic row is given the gaps of one real row, so that
    the two kinds of distance are comparable.
    """
    real = real[~np.isnan(real).all(1)][:_MAX_REFERENCE_ROWS]
    count = min(_N_QUERIES, len(synthetic), len(real)) if len(real) > 1 else 0
    queried = np.linspace(0, len(real) - 1, count).astype(int)
    queries = np.concatenate(
        [real[queried], np.where(np.isnan(real[queried]), np.nan, synthetic[:count])]
    )
    totals = np.zeros((len(queries), len(real)), np.float32)
    for column, cells, reference in zip(columns, queries.T, real.T, strict=True):
        if column.is_ordered:
            cells, reference = (_ranks(x, reference) for x in (cells, reference))
        distances = np.abs(cells[:, None] - reference, dtype=np.float32).clip(max=1)
        distances[:, np.isnan(reference)] = _GAP_DISTANCE
        distances[np.isnan(cells)] = 0.0
        totals += distances
    totals[np.arange(count), queried] = np.inf
    nearest = totals.min(1, initial=np.inf) / (~np.isnan(queries)).sum(1).clip(1)
    return pd.DataFrame({"real": nearest[:count], "synthetic": nearest[count:]}, dtype=float)


def _ranks(cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The cells' mid-ranks among the reference cells, from 0 to 1, and NaN in gaps."""
    ordered = np.sort(reference[~np.isnan(reference)])
    ranks = np.searchsorted(ordered, cells, "left") + np.searchsorted(ordered, cells, "right")
    return np.where(np.isnan(cells), np.nan, ranks / (2 * max(len(ordered), 1)))
