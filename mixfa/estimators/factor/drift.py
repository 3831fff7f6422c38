"""A warning for new columns that fine-tuning may have put on another scale than the frozen ones."""

import torch

from mixfa.errors import MisfitWarning, warn
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.labels import group_column
from mixfa.estimators.factor.record import FactorFit

_NOTABLE_SHIFT, _SIGNIFICANT_Z = 0.15, 4.0
_MAX_SCORED_ROWS = 5000


def answered_columns(columns: list[int], rows: TrainingRows, tuning: FineTuning) -> list[int]:
    """Keep the columns that have a value in some new row, which replay samples do not count as."""
    is_answered = ~rows.values[: tuning.n_new_rows].isnan().all(0)
    return [column for column in columns if is_answered[column]]


def warn_if_off_scale(start: FactorFit, rows: TrainingRows, tuning: FineTuning) -> None:
    """Warn if a fit added columns beside frozen ones, and the rows may be another population.

    It is for fits that give the new rows the old population's distribution of factors.
    """
    module, frozen = start.module, tuning.frozen_columns("loadings")
    if not tuning.mapping.added_columns or not frozen or group_column(start.encoding):
        return
    chosen = slice(0, tuning.n_new_rows, 1 + tuning.n_new_rows // _MAX_SCORED_ROWS)
    values, weights = tuning.mapping.remap_back(rows.values[chosen]), rows.weights[chosen]
    with torch.no_grad():
        scores = module.scores(values) @ module.factor_moments().whitening()
    shift = float((weights @ scores / weights.sum()).abs().max())
    if not answered_columns(frozen, rows, tuning):
        cause = "These rows have no frozen column, which would show their factors' mean"
    elif shift > max(_NOTABLE_SHIFT, _SIGNIFICANT_Z / len(values) ** 0.5):
        cause = f"These rows' mean score is {shift:.2f} deviations from the fitted population's"
    else:
        return
    warn(
        f"{cause}. The new columns are fitted as if the populations were one, so they may be off "
        "the old scale. Use prior='normal', and freeze the loadings and heads of columns that the "
        "rows have on every factor.",
        MisfitWarning,
    )
