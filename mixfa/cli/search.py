"""The metric that a job returns to Hydra's sweeper, and the handling of failed trials."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from mixfa.errors import DataError, listing

Objective = float | list[float] | None
_MAX_LISTED_METRICS = 40


class SearchError(DataError):
    """A mistake in the search's settings, which would fail the other trials too."""


class SearchAborted(BaseException):
    """Ends a whole search. Hydra would count an ordinary Exception as one failed trial."""


def is_search() -> bool:
    """Whether the sweeper chooses its jobs by what the earlier ones returned."""
    run = HydraConfig.get()
    plugin = str(run.sweeper._target_).lower()
    return run.mode == RunMode.MULTIRUN and any(
        f"hydra_{name}_sweeper" in plugin for name in ("optuna", "ax", "nevergrad")
    )


def check_search(metric: Any, n_processes: int) -> None:
    if not metric:
        raise SearchError(
            "A search needs a metric to compare its trials by. Add one, such as "
            "metric=heldout/log_likelihood."
        )
    if n_processes > 1:  # each process would draw different trials
        raise SearchError(
            "A search fits each trial in one process. Set trainer.devices=1 and "
            "trainer.num_nodes=1, and start several searches that share hydra.sweeper.storage."
        )


def objective(metric: Any, metrics: Mapping[str, Any]) -> Objective:
    """Return the value of the metric that ``metric`` names, or a list if it names several."""
    if metric is None:
        return None
    if isinstance(metric, list):
        return [_value(str(name), metrics) for name in metric]
    return _value(str(metric), metrics)


def _value(name: str, metrics: Mapping[str, Any]) -> float:
    numbers = {key: float(value) for key, value in metrics.items() if isinstance(value, Real)}
    if name not in numbers:
        hint = " The heldout/ ones need holdout above 0." if name.startswith("heldout/") else ""
        raise SearchError(
            f"This run has no metric {name!r}. Set metric to one of "
            f"{listing(list(numbers), _MAX_LISTED_METRICS)}.{hint}"
        )
    if math.isnan(numbers[name]):
        raise DataError(f"The metric {name!r} is NaN in this run. Set metric to another.")
    return numbers[name]


@dataclass
class Trials:
    """Tracks the outcomes of trials. The sweeper skips a failed one, unless none can succeed."""

    any_finished: bool = False
    first_error: Exception | None = None

    @contextmanager
    def trial(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, SearchError) and not self.any_finished:
                raise SearchAborted(str(error)) from error
            self.first_error = self.first_error or error
            raise
        self.any_finished = True

    @contextmanager
    def search(self) -> Iterator[None]:
        """If every trial failed, raise the first one's error, and not Optuna's "no best trial"."""
        try:
            yield
        except ValueError:
            if self.any_finished or self.first_error is None:
                raise
            raise self.first_error from self.first_error.__cause__
