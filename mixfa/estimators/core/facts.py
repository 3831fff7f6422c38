"""The wording of the facts with which every estimator's summary begins."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from mixfa.data.schema.columns import Column
from mixfa.estimators.core.result import FitRecord, FitResult
from mixfa.estimators.core.training_score import MAX_SCORED_ROWS
from mixfa.report.page import readable


def describe_size(fit: FitResult, unit: str) -> str:
    """Say how many rows were fitted. ``unit`` is the word for one of them."""
    if fit.size is None:
        return "not recorded"
    n_rows, total_weight = fit.size["n_rows"], fit.size["total_weight"]
    text = _counted(n_rows, unit)
    if fit.record.tuning is not None:
        text += " in the last fine-tuning"
    if total_weight != n_rows:
        text += f", with a total weight of {total_weight:,.7g}"
    return text


def describe_columns(columns: Sequence[Column]) -> str:
    """Count the columns of each type, as in "3 real, 1 binary"."""
    counts = Counter(column.type_name for column in columns)
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())


def describe_figures(figures: Mapping[str, Any]) -> dict[str, str]:
    """Label each figure by its name."""
    labels = map(readable, figures)
    return {
        label[:1].upper() + label[1:]: f"{x:.4f}" if isinstance(x, float) else str(x)
        for label, x in zip(labels, figures.values(), strict=True)
    }


def describe_likelihood(fit: FitResult, log_likelihood: float, unit: str) -> str:
    text = f"{log_likelihood:.4f} per {unit}"
    if fit.training_score is not None and fit.training_score.is_sampled:
        text += f", from a sample of {_counted(MAX_SCORED_ROWS, unit)}"
    return text


def describe_convergence(record: FitRecord, unit: str) -> str:
    """Say how the fit ended. ``unit`` is the word for one of its iterations."""
    length = f"after {_counted(record.n_iter, unit)}"
    if record.converged:
        return f"yes, {length}"
    return f"stopped by a callback {length}" if record.stopped_early else f"NO, {length}"


def _counted(count: int, unit: str) -> str:
    return f"{count:,} {unit}{'s' * (count != 1)}"
