"""Making each public method that can take long a phase, so that it shows its progress."""

import inspect
from typing import TypeVar

from mixfa.utils.progress import phase

Class = TypeVar("Class", bound=type)

# What the line of progress calls these methods. Any other is called by its own name.
_ACTIVITIES = {
    "fit": "fitting",
    "fit_parquet": "fitting",
    "fit_probabilities": "fitting",
    "finetune": "fine-tuning",
    "impute": "imputing",
    "impute_draws": "imputing",
    "sample": "sampling",
    "save": "saving",
    "score": "scoring",
    "score_samples": "scoring",
    "summary": "summarising",
}


def with_progress(estimator: Class) -> Class:
    """Wrap the class's own public methods that take a table ``X``, or are listed above."""
    for name, method in list(vars(estimator).items()):
        if name.startswith("_") or not inspect.isfunction(method):
            continue
        if name in _ACTIVITIES or "X" in inspect.signature(method).parameters:
            setattr(estimator, name, phase(_ACTIVITIES.get(name, name))(method))
    return estimator
