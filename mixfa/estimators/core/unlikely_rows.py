"""The report's list of the rows that a model finds least likely."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixfa.data.schema.columns import Column
from mixfa.report.page import Section

MAX_SCORED_ROWS = 50_000
_N_LISTED_ROWS = 12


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
    unusual. The prediction is the median plus a ridge regression on the centred (rows, columns)
    indicators.
    """
    design, finite = observed - observed.mean(0), np.isfinite(log_prob)
    gram = design[finite].T @ design[finite] + np.eye(design.shape[1])
    return np.median(log_prob) + design @ np.linalg.solve(gram, design[finite].T @ log_prob[finite])
