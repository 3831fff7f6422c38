"""How much to spend on the search for the best optimum: the number of starts, and a pilot."""

from dataclasses import replace

from torch import Tensor

from mixfa.models.factor.fused.schedule import state_counts
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.objective import FactorBatch, FactorObjective
from mixfa.models.factor.plans import FIT_BUDGET, pilot_plan

# Fewer starts would change answers: on some real tables only one in sixteen finds the best optimum.
_MIN_STARTS, _MAX_STARTS = 3, 16
_SECONDS_PER_EVALUATION = 0.025  # what n_init="auto" spends on all the starts together
_SECONDS_FOR_ONE_START = 0.1  # a table that costs this much has the data to start well

_PILOT_STATES = 128.0  # for each row; a row whose gaps have more states than this may be left out
_MAX_LOST_SHARE = 0.05  # of the weight of a column's observed cells
_MIN_SAVING = 2.0
_MIN_SECONDS_FOR_PILOT = 0.002  # a cheaper evaluation is mostly overhead
_MAX_PILOT_SECONDS = 0.05  # for each evaluation, as a pilot is not sharded, logged or checkpointed


def count_starts(seconds: float) -> int:
    """What ``n_init="auto"`` stands for, if one start's evaluation costs this much."""
    fewest = _MIN_STARTS if seconds < _SECONDS_FOR_ONE_START else 1
    return min(max(int(_SECONDS_PER_EVALUATION / seconds), fewest), _MAX_STARTS)


def pilot_batch(
    objective: FactorObjective, values: Tensor, weights: Tensor, n_starts: int, seconds: float
) -> FactorBatch | None:
    """The table without its emptiest rows and with a coarse normaliser, if that saves enough.

    ``seconds`` is the cost of one start's exact evaluation.
    """
    model = objective.model
    if model.equal_norms:  # its search goes on from the neighbours of each optimum
        return None
    if n_starts * seconds < _MIN_SECONDS_FOR_PILOT:
        return None
    kept = ~_emptiest_rows(values, weights, model.layout)
    plan = pilot_plan(model.plan(FIT_BUDGET), model.layout.levels, model.n_components)
    pilot_seconds = objective.seconds_per_start(values[kept], plan)
    if _MIN_SAVING * pilot_seconds > seconds or n_starts * pilot_seconds > _MAX_PILOT_SECONDS:
        return None
    return replace(objective.prepare(values[kept], weights[kept]), normaliser=plan)


def _emptiest_rows(values: Tensor, weights: Tensor, layout: Layout) -> Tensor:
    """A mask of the rows with the most states, as far as every column can spare them.

    A row's cost grows exponentially with its gaps, so a few respondents who gave up early can
    cost more than all the others.
    """
    states, observed = state_counts(layout.codes(values), layout), (~values.isnan()).to(weights)
    limit, spare = _PILOT_STATES, _MAX_LOST_SHARE * (weights @ observed)
    while True:
        emptiest = states > limit
        if (weights[emptiest] @ observed[emptiest] <= spare).all():
            return emptiest
        limit *= 8
