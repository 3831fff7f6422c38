"""The record of a GLFM's chains, and what it says about their convergence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mixfa.errors import warn
from mixfa.estimators.core.result import FitRecord
from mixfa.estimators.glfm.diagnostics import diagnose

_MAX_PREDICTION_ERROR = 0.15  # in standard deviations of a column
_MAX_PROPORTION_AT_CAP = 0.1  # of the sweeps after burn-in, above which the fit warns


@dataclass(frozen=True, kw_only=True)
class GLFMRecord(FitRecord):
    """What a fit records beside its draws. The fields' names are keys in the model file."""

    r_hat: float  # the largest in ``diagnostics``
    log_likelihood: float  # per row, averaged over the sweeps after burn-in
    diagnostics: dict[str, dict[str, float]]  # by quantity, its R-hat and effective sample size
    trace: dict[str, list[float]]  # the columns of ``trace_``
    patterns: dict[str, float]  # the proportion of rows with each frequent pattern
    margins: list[dict[str, list[float]]]  # each column's bin "edges" and proportions ("shares")
    # A file of format 1 has neither.
    prediction_error: float | None = None  # the Monte Carlo error, relative to a column's spread
    has_stable_features: bool = True


def summarise_traces(
    traces: Sequence[list[dict[str, float]]], burn_in: int, max_features: int
) -> dict[str, Any]:
    """Compute the record's fields from the chains' traces.

    It warns if the chains stayed at ``max_features``.
    """
    n_sweeps = len(traces[0])
    series = {  # each of shape (chains, sweeps)
        name: np.array([[sweep[name] for sweep in trace] for trace in traces])
        for name in ("log_likelihood", "n_features")
    }
    burn_in = min(burn_in, n_sweeps - 1)  # the trainer may have stopped early
    kept = {name: values[:, burn_in:] for name, values in series.items()}
    if (kept["n_features"] == max_features).mean() > _MAX_PROPORTION_AT_CAP:
        warn(
            f"The chains reached max_features={max_features}, so the table supports more "
            "features. Raise it for better predictions, or keep it for a shorter summary.",
            ConvergenceWarning,
        )
    diagnostics = {name: diagnose(values) for name, values in kept.items()}
    chain, sweep = np.indices((len(traces), n_sweeps)) + 1
    columns = {"chain": chain, "sweep": sweep, **series}
    return {
        "n_iter": n_sweeps,
        "r_hat": float(np.max([diagnosis["r_hat"] for diagnosis in diagnostics.values()])),
        "log_likelihood": float(kept["log_likelihood"].mean()),
        "diagnostics": diagnostics,
        "trace": {name: values.ravel().tolist() for name, values in columns.items()},
    }


def disagreement(
    record: GLFMRecord, max_r_hat: float | Literal["auto"] | None, min_stability: float
) -> str:
    """Describe how the chains disagree, or return "" if they agree as ``max_r_hat`` asks."""
    if max_r_hat is None:
        return ""
    if max_r_hat != "auto":
        message = f"The chains disagree (R-hat {record.r_hat:.2f}). Raise max_iter."
        return "" if record.r_hat <= max_r_hat else message
    if (record.prediction_error or 0) > _MAX_PREDICTION_ERROR:
        return (
            "The chains disagree in their predictions: another seed would move an imputation "
            f"by about {record.prediction_error:.2f} of its column's standard deviation. Raise "
            "n_chains."
        )
    if not record.has_stable_features:
        return (
            f"The chains disagree on the features: none is in over {min_stability:.0%} of "
            "the draws, so those of one draw are reported, and another seed would give others. "
            "Predictions are not affected. To interpret features, model fewer columns."
        )
    return ""
