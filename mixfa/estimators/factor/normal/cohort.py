"""Fine-tuning beside frozen anchors, on rows that may come from another population.

The anchors hold the scale, so the new rows' factors have a mean and a covariance of their own. Were
those kept at 0 and 1, new items fitted to an abler cohort would come out too easy. They are
estimated with the items, as in fixed-parameter calibration (Kim, 2006), and then set back, so that
the model scores the old columns as it did.
"""

import copy
from dataclasses import replace

import torch

from mixfa.errors import MisfitWarning, warn
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.normal.fitting import refit
from mixfa.estimators.factor.record import CohortRecord, FactorFit, FactorModule, NormalFit
from mixfa.estimators.factor.refitting import Refitter
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.constraints import Frozen
from mixfa.models.classical.coverage import spanned_rank
from mixfa.models.classical.group import GroupModel

_NOTABLE_SHIFT, _SIGNIFICANT_Z = 0.15, 4.0
_MAX_SCORED_ROWS = 5000


def anchors_set_scale(module: NormalFactorModel, rows: TrainingRows, tuning: FineTuning) -> bool:
    """Whether the new rows have wholly frozen columns on every factor."""
    anchors, layout = _anchors(rows, tuning), module.layout
    if module.group_column is not None or not anchors:
        return False
    is_anchor = torch.isin(layout.columns[layout.entry_place], torch.tensor(anchors))
    return spanned_rank(module.may_load, is_anchor) == module.n_components


def _anchors(rows: TrainingRows, tuning: FineTuning) -> list[int]:
    frozen = set(tuning.frozen_columns("loadings")) & set(tuning.frozen_columns("heads"))
    return _answered(sorted(frozen), rows, tuning)


def _answered(columns: list[int], rows: TrainingRows, tuning: FineTuning) -> list[int]:
    is_answered = ~rows.values[: tuning.n_new_rows].isnan().all(0)
    return [column for column in columns if is_answered[column]]


def as_cohort(
    old: NormalFactorModel, rows: TrainingRows, tuning: FineTuning, refitter: Refitter
) -> tuple[NormalFactorModel, TrainingRows]:
    """The fitted model with the cohort's factors, and the rows with replay samples drawn from it.

    Samples of the old population would pull the cohort's mean towards 0.
    """
    count, anchors = tuning.n_new_rows, _anchors(rows, tuning)
    answers = torch.full_like(rows.values[:count], torch.nan)
    answers[:, anchors] = rows.values[:count, anchors]
    everything = list(range(old.n_columns))
    frozen = Frozen(everything, everything, sets_scale=True)
    values = tuning.mapping.remap_back(answers)
    cohort = copy.deepcopy(old)
    fitted = refit(refitter, old, values, rows.weights[:count], frozen=frozen).module
    cohort.load_state_dict(rows.process_group.broadcast(fitted.state_dict()))
    if count == len(rows.values):
        return cohort, rows
    replay = tuning.mapping.remap(cohort.sample(len(rows.values) - count, rows.generator))
    values = torch.cat([rows.values[:count], rows.process_group.broadcast(replay)])
    return cohort, replace(rows, values=values)


@torch.no_grad()
def on_old_scale(fit: NormalFit, old: GroupModel) -> NormalFit:
    """Record the cohort's factors, and give the model the old population's again."""
    group = fit.module.groups[0]
    cohort: CohortRecord = {"mean": group.mean.tolist(), "covariance": group.covariance().tolist()}
    group.mean.copy_(old.mean)
    group.raw_covariance.copy_(old.raw_covariance)
    return replace(fit, record=replace(fit.record, cohort=cohort))


def warn_if_off_scale(start: FactorFit, rows: TrainingRows, tuning: FineTuning) -> None:
    """For a fit that adds columns beside frozen ones, and takes the rows as the old population."""
    module: FactorModule = start.module
    has_groups = isinstance(module, NormalFactorModel) and module.group_column is not None
    frozen = tuning.frozen_columns("loadings")
    if not tuning.mapping.added_columns or not frozen or has_groups:
        return
    chosen = slice(0, tuning.n_new_rows, 1 + tuning.n_new_rows // _MAX_SCORED_ROWS)
    values, weights = tuning.mapping.remap_back(rows.values[chosen]), rows.weights[chosen]
    with torch.no_grad():
        scores = module.scores(values) @ module.factor_moments().whitening()
    shift = float((weights @ scores / weights.sum()).abs().max())
    if not _answered(frozen, rows, tuning):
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
