"""The errors and warnings that users may want to catch."""

import inspect
import os
import warnings
from pathlib import Path


class DataError(ValueError):
    """Input that mixfa cannot use. The message names the cause and the fix."""


class CostWarning(UserWarning):
    """The work that is about to start will take long, and there is a quicker way."""


class DataWarning(UserWarning):
    """Part of the input was set aside, or read in a way that the user should know of."""


class HeywoodWarning(UserWarning):
    """The factors explain a column almost wholly, which makes the solution unstable."""


class IdentifiabilityWarning(UserWarning):
    """The model has more unknowns than the data can settle, however many rows there are."""


class MisfitWarning(UserWarning):
    """The data clearly contradict an assumption of the model, so its results may mislead."""


# The warnings that a fit may give, apart from scikit-learn's ConvergenceWarning.
FIT_WARNINGS = (CostWarning, DataWarning, HeywoodWarning, IdentifiabilityWarning, MisfitWarning)
_LONG_SECONDS = 120


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep in mixfa the cause was found."""
    package = f"{Path(__file__).parent}{os.sep}"
    frame, stack_level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, stack_level = frame.f_back, stack_level + 1
    warnings.warn(message, category, stacklevel=stack_level)


def warn_of_cost(seconds: float, cause: str, fix: str, least: float = _LONG_SECONDS) -> None:
    """Warn before work that will take at ``least`` so many seconds.

    ``seconds`` is estimated from the sizes of the job, for one core. ``cause`` ends the sentence
    "This may take about 5 minutes, because", and ``fix`` is a sentence of its own.
    """
    if seconds >= least:
        units = (3600, "hours"), (60, "minutes"), (1, "seconds")
        size, unit = next(each for each in units if seconds >= 2 * each[0])
        rounded = float(f"{seconds / size:.1g}")  # the estimate is no better than that
        warn(f"This may take about {rounded:,.0f} {unit}, because {cause}. {fix}", CostWarning)


def listing(items: list, limit: int = 8) -> str:
    """Quote the first few items for a message."""
    shown = ", ".join(repr(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def joined(notices: list[str], limit: int = 8) -> str:
    """Join the first few of a message's notices."""
    shown = "; ".join(notices[:limit])
    return shown if len(notices) <= limit else f"{shown}; and {len(notices) - limit} more"
