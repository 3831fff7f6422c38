"""The ``validation`` argument of a fit: a table, or a fraction of the rows."""

import copy
import time
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.errors import DataError
from mixfa.estimators.core.rows import TrainerArguments, join_process_group
from mixfa.training.log import FitLog
from mixfa.training.validation import Validation


@dataclass(frozen=True)
class HeldOut:
    """Rows to validate on. A command-line run passes one of these as ``validation``."""

    table: Table
    weights: np.ndarray | None = None
    log: FitLog = field(default_factory=FitLog)
    # When the run began, for the time budget.
    began: float = field(default_factory=time.perf_counter)

    def log_with(self, values: Tensor) -> FitLog:
        """Attach these encoded rows to the fit's log as its validation rows, and return the log."""
        if not len(values):
            raise DataError("validation has no rows. Pass some, or leave it out.")
        weights = np.ones(len(values)) if self.weights is None else self.weights
        self.log.validation = Validation(values, torch.tensor(weights), self.began)
        return self.log


ValidationRows = Table | float | HeldOut | None


def check_trainer(trainer: TrainerArguments, validation: ValidationRows = None) -> None:
    """Refuse the Trainer arguments that a ``FitPlan`` cannot honour."""
    if trainer:
        from mixfa.training import arguments
        from mixfa.training.monitors import check_nothing_monitors_validation

        arguments.check_honoured(trainer)
        arguments.warn_of_minimising(arguments.callbacks_of(trainer))
        if validation is None:
            fix = "Pass validation, as a table or a fraction of the rows, or monitor another key."
            check_nothing_monitors_validation(trainer, fix)
        else:
            arguments.warn_of_validation_arguments(trainer)


def is_fraction(validation: ValidationRows) -> TypeGuard[float]:
    """Whether ``validation`` is a fraction of the rows. A number outside (0, 1) is an error."""
    if not isinstance(validation, Real | str):
        return False
    if isinstance(validation, str) or not 0 < float(validation) < 1:
        raise DataError(
            f"validation must be a table, or a fraction of the rows between 0 and 1, not "
            f"{validation!r}."
        )
    return True


def given_rows(validation: ValidationRows) -> HeldOut | None:
    """Wrap a ``validation`` argument that is not a fraction."""
    if validation is None or isinstance(validation, HeldOut):
        return validation
    return HeldOut(validation)


def held_out_positions(
    fraction: float, n_rows: int, random_state: Any, trainer: TrainerArguments
) -> np.ndarray:
    """Draw the sorted positions of the rows to hold out, the same in every process.

    The fit's own random numbers are not affected.
    """
    count, state = max(1, round(fraction * n_rows)), copy.deepcopy(random_state)
    if count >= n_rows:
        raise DataError(
            f"validation={fraction} leaves none of the {n_rows} rows to fit. Make it smaller."
        )
    if trainer:
        from mixfa.training.mps import without_mps

        trainer = without_mps(trainer, warn=False)
    generator = join_process_group(trainer, state)[1]
    rng = np.random.default_rng([generator.initial_seed(), 1])
    return np.sort(rng.choice(n_rows, count, replace=False, shuffle=False))


def hold_out(
    validation: ValidationRows,
    frame: pd.DataFrame,
    weights: np.ndarray,
    random_state: Any,
    trainer: TrainerArguments,
) -> tuple[slice | np.ndarray, HeldOut | None]:
    """Split by ``validation``. Returns an index of the rows to fit, and the rows to validate on."""
    if not is_fraction(validation):
        return slice(None), given_rows(validation)
    is_kept = np.ones(len(frame), bool)
    is_kept[held_out_positions(validation, len(frame), random_state, trainer)] = False
    return is_kept, HeldOut(frame[~is_kept], weights[~is_kept])
