"""How much to spend on the search for the best optimum: the number of starts, and a pilot."""

from typing import NamedTuple

from torch import Tensor

from mixfa.errors import warn_of_cost
from mixfa.models.conjugate.objective import FactorBatch, FactorObjective
from mixfa.models.conjugate.pilot import pilot_rows
from mixfa.models.conjugate.plans import FIT_BUDGET, Plan, pilot_plan, sum_cost

# Fewer starts would change answers: on some real tables only one in sixteen finds the best optimum.
_MIN_STARTS, _MAX_STARTS = 3, 16

# These are seconds for one evaluation of the loss. They are compared with counts of operations and
# not with a timer, so that a fit is repeatable.
_SECONDS_FOR_ALL_STARTS = 0.025  # the budget of n_init="auto"
_SECONDS_FOR_ONE_START = 0.1  # a table this costly is large enough for one start to suffice
_SECONDS_FOR_EXTRA_STARTS = 0.005  # its budget in a pilot, if that allows more starts
_MIN_SECONDS_TO_SAVE = 0.002  # a cheaper evaluation is mostly overhead
_MAX_PILOT_SECONDS = 0.2  # since a pilot is not sharded, logged or checkpointed
_MIN_SAVING = 2.0  # as a ratio
_EVALUATIONS, _EVALUATIONS_AFTER_PILOT = 100, 30  # of the exact loss, in a typical fit
_PILOT_EVALUATIONS = 200
_SLOW_SECONDS = 20.0  # less than for other models, as the normal prior is then far quicker


class Search(NamedTuple):
    n_starts: int
    pilot: FactorBatch | None


def warn_if_slow(objective: FactorObjective, values: Tensor, search: Search) -> None:
    """Warn of a fit that will take long, and say which of its sums makes it so."""
    seconds, has_gaps = objective.seconds_per_start(values), values.isnan().any(1)
    total = search.n_starts * _EVALUATIONS * seconds
    if search.pilot is not None:
        of_pilot = search.n_starts * _PILOT_EVALUATIONS * _pilot(objective)[1]
        total = of_pilot + _EVALUATIONS_AFTER_PILOT * seconds
    if seconds > 2 * objective.seconds_per_start(values[:0]):
        cause = (
            f"under the mixture prior each of the {int(has_gaps.sum()):,} rows with gaps needs a "
            "sum over its missing discrete cells in every step"
        )
        fix = 'Use prior="normal" or MMFA, in which gaps cost little, or ask for fewer factors.'
    else:
        cause = "the mixture prior needs a sum over all the discrete columns' states in every step"
        fix = 'Use prior="normal" or MMFA, or ask for fewer factors or a lower n_init.'
    warn_of_cost(total, cause, fix, _SLOW_SECONDS)


def _pilot(objective: FactorObjective) -> tuple[Plan, float]:
    """Plan the pilot's normaliser, and estimate the seconds of one of its evaluations."""
    model, layout, rank = objective.model, objective.model.layout, objective.model.n_components
    normaliser = pilot_plan(model.plan(FIT_BUDGET), layout.levels, rank)
    products = rank * len(layout.entry_place) ** 2
    return normaliser, 1e-9 * (sum_cost(normaliser, layout.levels, rank) + products)


def plan_search(
    objective: FactorObjective, values: Tensor, weights: Tensor, n_init: int | str, solver: str
) -> Search:
    """Settle ``n_init="auto"``, and prepare a pilot if that would save most of the work."""
    model, layout = objective.model, objective.model.layout
    seconds = objective.seconds_per_start(values)
    is_sampled = model.plan(FIT_BUDGET).method == "sampling"  # its noise would hide a small gain
    fewest = 1 if is_sampled or seconds >= _SECONDS_FOR_ONE_START else _MIN_STARTS
    affordable = min(max(int(_SECONDS_FOR_ALL_STARTS / seconds), fewest), _MAX_STARTS)
    count = affordable if n_init == "auto" else int(n_init)

    normaliser, pilot_seconds = _pilot(objective)
    is_worthwhile = (
        count * seconds >= _MIN_SECONDS_TO_SAVE
        and seconds >= _MIN_SAVING * pilot_seconds
        and count * pilot_seconds <= _MAX_PILOT_SECONDS
    )
    # Without a penalty, as under equal norms, a pilot may end at a uniqueness's floor, where the
    # exact loss has no gradient to leave by.
    if solver != "lbfgs" or not objective.penalty_weight or not is_worthwhile:
        return Search(count, None)
    if (rows := pilot_rows(*model.split(values), weights, layout)) is None:
        return Search(count, None)
    if n_init == "auto":
        fewest = _MIN_STARTS if pilot_seconds < _SECONDS_FOR_ALL_STARTS else 1
        count = max(count, fewest, min(int(_SECONDS_FOR_EXTRA_STARTS / pilot_seconds), _MAX_STARTS))
    return Search(count, objective.batch_of_moments(rows, normaliser))
