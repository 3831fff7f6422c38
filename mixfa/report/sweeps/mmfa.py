"""Figures 3 and 4 of the MMFA paper, as medians over the jobs."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixfa.report.figures import BESIDE
from mixfa.report.sweeps.marks import median_curve, metrics_under

_MODALITIES = {"real": "Real columns", "multinomial": "Counts", "both": "Both"}
_ROWS = {"train": "Fitted rows", "test": "New rows"}
_LIMITS = {
    "cramer_rao": ("Cramér–Rao bound", "--"),
    "exact_posterior": ("exact posterior mean", "-"),
    "bayesian": ("Bayesian bound", ":"),
}
_BASELINES = {
    "factor_analysis": ("FactorAnalysis", "C1"),
    "pca": ("PCA", "C2"),
    "cca": ("CCA", "C4"),
}


def score_error(jobs: pd.DataFrame, figure: Figure) -> None:
    figure.set_size_inches(9, 3.4)
    curves = metrics_under(jobs, "by_pass/score_error", ["part", "passes"])
    axes = figure.subplots(1, len(_MODALITIES), sharey=True)
    for ax, (part, title) in zip(axes, _MODALITIES.items(), strict=True):
        median_curve(ax, curves[curves["part"] == part], "passes", "MMFA", "C0")
        _baselines(ax, jobs, f"score_error/{part}")
        for name, (label, style) in _LIMITS.items():
            if f"{name}/{part}" in jobs:  # an earlier release's jobs have no exact posterior
                limit = jobs[f"{name}/{part}"].median()
                ax.axhline(limit, color="black", linewidth=1, linestyle=style, label=label)
        ax.set(title=title, xlabel="passes", xscale="log", yscale="log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "235" else "")
    axes[0].set_ylabel("squared error of a row's scores")
    axes[-1].legend(frameon=False, **BESIDE)


def likelihood(jobs: pd.DataFrame, figure: Figure) -> None:
    figure.set_size_inches(8, 3.4)
    curves = metrics_under(jobs, "by_pass/likelihood", ["part", "passes"])
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (part, title) in zip(axes, _ROWS.items(), strict=True):
        median_curve(ax, curves[curves["part"] == part], "passes", "MMFA", "C0")
        _baselines(ax, jobs, f"likelihood/{part}")
        ax.axhline(0, color="black", linestyle="--", label="the true model")
        ax.set(title=title, xlabel="passes", xscale="log")
        ax.xaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("log-likelihood ratio per row")
    axes[-1].legend(frameon=False, **BESIDE)


def _baselines(ax: Axes, jobs: pd.DataFrame, metric: str) -> None:
    for name, (label, colour) in _BASELINES.items():
        if f"{name}/{metric}" in jobs:
            ax.axhline(jobs[f"{name}/{metric}"].median(), color=colour, linewidth=1, label=label)
