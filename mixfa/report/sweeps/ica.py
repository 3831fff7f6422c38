"""Figures 3 to 5 of the binary ICA paper."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mixfa.report.figures import BESIDE
from mixfa.report.sweeps.marks import grouped_boxes, median_curve

COLUMNS, SEGMENTS = "data.source.n_columns", "data.source.n_segments"
ROWS = "data.source.rows_per_segment"
_METHODS = {"blica": "BLICA", "ica_mle": "full MLE", "ivae": "linear iVAE"}
_COLOURS = {"BLICA": "C0", "full MLE": "C2", "linear iVAE": "C1", "FastICA": "0.45"}
_STEPS = {
    "correlations": "correlations",
    "regularisation": "regularisation",
    "lbfgs": "L-BFGS",
    "whole_fit": "the whole fit",
}
_LEAST_ERROR = 1e-7  # where the paper cuts its axis


def identifiability(jobs: pd.DataFrame, figure: Figure) -> None:
    figure.set_size_inches(max(7, 1.1 * jobs[COLUMNS].nunique()), 3.6)
    ax = figure.subplots()
    rows = jobs.assign(
        value=np.log10((1 - jobs["mcs"]).clip(lower=_LEAST_ERROR)),
        group=jobs[SEGMENTS].astype(str),
    )
    colours = {str(count): f"C{k}" for k, count in enumerate(sorted(jobs[SEGMENTS].unique()))}
    grouped_boxes(ax, rows, COLUMNS, colours)
    ax.set(title="Error from exact probabilities", xlabel="columns", ylabel="log₁₀(1 − MCS)")
    ax.legend(title="segments", frameon=False, **BESIDE)


def recovery_by_rows(jobs: pd.DataFrame, figure: Figure) -> None:
    panels = [("Recovery of the mixing matrix", jobs)]
    if COLUMNS in jobs:
        panels = [(f"{count} columns", part) for count, part in jobs.groupby(COLUMNS)]
    _recovery(panels, figure, ROWS, "rows per segment")


def recovery_by_columns(jobs: pd.DataFrame, figure: Figure) -> None:
    _recovery([("Recovery of the mixing matrix", jobs)], figure, COLUMNS, "columns")


def time_by_step(jobs: pd.DataFrame, figure: Figure) -> None:
    figure.set_size_inches(6, 3.6)
    ax = figure.subplots()
    for number, (step, label) in enumerate(_STEPS.items()):
        rows = jobs.assign(value=jobs[f"seconds/{step}"])
        median_curve(ax, rows, COLUMNS, label, f"C{number}")
    ax.set(title="The steps of BLICA", xlabel="columns", ylabel="seconds", yscale="log")
    ax.set_xticks(jobs[COLUMNS].unique().to_numpy(float))
    ax.legend(frameon=False, **BESIDE)


def _recovery(panels: list[tuple[str, pd.DataFrame]], figure: Figure, x: str, xlabel: str) -> None:
    figure.set_size_inches(1.8 + 4.2 * len(panels), 3.6)
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (title, jobs) in zip(axes, panels, strict=True):
        methods = jobs["model"].map(_METHODS) if "model" in jobs else "BLICA"
        rows = [jobs.assign(value=jobs["mcs"], group=methods)]
        if "fastica/mcs" in jobs:  # the jobs that share a table repeat its baseline
            tables = jobs.drop_duplicates([x, "fastica/mcs"])
            rows.append(tables.assign(value=tables["fastica/mcs"], group="FastICA"))
        grouped_boxes(ax, pd.concat(rows).dropna(subset="value"), x, _COLOURS)
        ax.set(title=title, xlabel=xlabel)
    axes[0].set(ylabel="mean cosine similarity", ylim=(None, 1.01))
    axes[-1].legend(frameon=False, **BESIDE)
