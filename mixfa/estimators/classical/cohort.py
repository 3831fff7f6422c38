"""Fine-tuning beside frozen anchors, on rows that may come from another population.

The anchors fix the scale, so the new rows' factors have their own mean and covariance. If those
were kept at 0 and 1, new items fitted to an abler cohort would be too easy. So they are estimated
with the items, as in fixed-parameter calibration (Kim, 2006). They are then set back, so that the
model scores the old columns as it did.
"""

import copy
from dataclasses import replace

import torch

from mixfa.estimators.classical.fitting import ClassicalFit
from mixfa.estimators.classical.tester import objective_at
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.drift import answered_columns
from mixfa.estimators.factor.record import CohortRecord
from mixfa.estimators.factor.refits import refit
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.coverage import spanned_rank
from mixfa.models.classical.free import Frozen
from mixfa.models.classical.prior import FactorPrior


def anchors_set_scale(module: NormalFactorModel, rows: TrainingRows, tuning: FineTuning) -> bool:
    """Say whether the new rows have wholly frozen columns on every factor."""
    anchors, layout = _anchors(rows, tuning), module.layout
    if module.group_column is not None or not anchors:
        return False
    is_anchor = torch.isin(layout.columns[layout.entry_place], torch.tensor(anchors))
    return spanned_rank(module.may_load, is_anchor) == module.n_components


def _anchors(rows: TrainingRows, tuning: FineTuning) -> list[int]:
    frozen = set(tuning.frozen_columns("loadings")) & set(tuning.frozen_columns("heads"))
    return answered_columns(sorted(frozen), rows, tuning)


def as_cohort(
    old: NormalFactorModel, rows: TrainingRows, tuning: FineTuning, max_iter: int
) -> tuple[NormalFactorModel, TrainingRows]:
    """Give a copy of the model the cohort's factors, and draw the replay samples again from that.

    Samples of the old population would pull the cohort's mean towards 0.
    """
    count, anchors = tuning.n_new_rows, _anchors(rows, tuning)
    answers = torch.full_like(rows.values[:count], torch.nan)
    kept = anchors + [tuning.mapping.columns[position] for position in old.covariates]
    answers[:, kept] = rows.values[:count, kept]
    everything = list(range(old.n_columns))
    frozen = Frozen(everything, everything, sets_scale=True)
    table, cohort = (tuning.mapping.remap_back(answers), rows.weights[:count]), copy.deepcopy(old)
    objective = objective_at(old, *table, frozen=frozen)
    refit(objective, objective.coordinates.current_point()[None], *table, max_iter)
    cohort.load_state_dict(rows.process_group.broadcast(objective.model.state_dict()))
    if count == len(rows.values):
        return cohort, rows
    drawn = cohort.sample(len(rows.values) - count, rows.generator, with_covariates=True)
    replay = tuning.mapping.remap(drawn)
    values = torch.cat([rows.values[:count], rows.process_group.broadcast(replay)])
    return cohort, replace(rows, values=values)


@torch.no_grad()
def on_old_scale(fit: ClassicalFit, old: FactorPrior) -> ClassicalFit:
    """Record the cohort's factors, and give the model the old population's again."""
    prior = fit.module.groups[0].prior
    cohort: CohortRecord = {"mean": prior.mean.tolist(), "covariance": prior.covariance().tolist()}
    prior.load_state_dict(old.state_dict())
    return fit.with_record(cohort=cohort)
