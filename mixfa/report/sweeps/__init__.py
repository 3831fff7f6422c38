"""The papers' figures, each drawn from the table of a sweep's jobs.

Configs choose them by name, and not by import path, so that collecting a folder runs no code
that the folder names.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from mixfa.report.figures import MISSING_GLYPH, PLAIN_TEXT, short
from mixfa.report.sweeps import glfm, grassmann, ica, mmfa
from mixfa.utils.warning_filters import ignoring


@dataclass(frozen=True)
class SweepFigure:
    draw: Callable[[pd.DataFrame, Figure], None]
    needs: tuple[str, ...]  # prefixes of the columns that it reads
    axes: tuple[str, ...] = ()  # the swept keys that it shows within one image


_N, _COLUMNS, _ROWS, _SEGMENTS = grassmann.N_ROWS, ica.COLUMNS, ica.ROWS, ica.SEGMENTS
FIGURES = {
    "grassmann_statistics": SweepFigure(grassmann.statistics, (_N, "sample/"), (_N,)),
    "grassmann_estimates": SweepFigure(grassmann.estimates, (_N, "estimate/"), (_N,)),
    "grassmann_parameters": SweepFigure(grassmann.parameters, (_N, "true/transposed"), (_N,)),
    "ica_identifiability": SweepFigure(
        ica.identifiability, (_COLUMNS, _SEGMENTS, "mcs"), (_COLUMNS, _SEGMENTS)
    ),
    "ica_recovery_by_rows": SweepFigure(
        ica.recovery_by_rows, (_ROWS, "mcs"), (_ROWS, _COLUMNS, "model")
    ),
    "ica_recovery_by_columns": SweepFigure(
        ica.recovery_by_columns, (_COLUMNS, "mcs"), (_COLUMNS, "model")
    ),
    "ica_time_by_step": SweepFigure(ica.time_by_step, (_COLUMNS, "seconds/"), (_COLUMNS, "model")),
    "mmfa_score_error": SweepFigure(mmfa.score_error, ("by_pass/score_error/", "cramer_rao/")),
    "mmfa_likelihood": SweepFigure(mmfa.likelihood, ("by_pass/likelihood/",)),
    "glfm_missing_by_share": SweepFigure(glfm.missing_by_share, ("hidden/",), (glfm.TABLE,)),
    "glfm_missing_by_column": SweepFigure(glfm.missing_by_column, ("by_column/",)),
}


def render(figure: SweepFigure, jobs: pd.DataFrame, label: str = "") -> bytes:
    """Draw a figure from finished jobs, and return it as a PNG image with ``label`` below."""
    canvas, image = Figure(layout="constrained"), io.BytesIO()
    with ignoring(message=MISSING_GLYPH):
        figure.draw(jobs, canvas)
        for ax in canvas.axes:
            ax.spines[["top", "right"]].set_visible(False)
        if label:
            canvas.supxlabel(short(label, 90), size=9, **PLAIN_TEXT)
        canvas.savefig(image, format="png", dpi=100)
    return image.getvalue()
