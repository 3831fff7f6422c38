"""Choosing how to compute a sum over states: by enumeration, on a lattice, or by sampling.

A cost is the approximate time of one sum with its gradient, in nanoseconds. Costs come from
formulas and not from timings, so that a fit is reproducible.

A budget is the most that a sum may cost before a less accurate method is chosen. ``ROW_BUDGET``
applies to one row's missing cells, ``FIT_BUDGET`` to the normaliser at each step of a fit, and
``USE_BUDGET`` to the normaliser of a fitted model.
"""

import math
from functools import lru_cache, partial
from typing import Literal, NamedTuple

from mixfa_kernels.lattice.grid import MAX_RANK, Grid

LISTED_STATES_PER_LEVEL = 8
ROW_BUDGET, FIT_BUDGET, USE_BUDGET = 3e6, 2e7, 3e9
_TOLERANCES = (1e-8, 1e-6, 1e-4, 1e-3)
_PILOT_TOLERANCE = 1e-2
_PILOT_DRAWS = 2048
_MAX_STATES = 2**34
# A lattice is far more accurate than sampling. So it may cost this many times as much, and exceed
# the budget this many times over.
_LATTICE_PREMIUM, _MAX_OVERRUN = 18, 12


class Plan(NamedTuple):
    method: Literal["enumeration", "lattice", "sampling"]
    tolerance: float = 0.0  # of a lattice
    n_draws: int = 0  # for sampling

    @property
    def noise(self) -> float:
        """About the largest jump in the sum's log between neighbouring parameters.

        A lattice gains and loses points at its edge, and a sampler changes its proposal.
        """
        return 3 / math.sqrt(self.n_draws) if self.n_draws else 1e-3 * self.tolerance


EXACT = Plan("enumeration")


def is_short(levels: tuple[int, ...]) -> bool:
    """Return whether there are so few states that summing them directly beats calling a kernel.

    A kernel first needs the couplings between all levels. The missing cells of most rows are short.
    """
    return math.prod(levels) <= LISTED_STATES_PER_LEVEL * sum(levels)


def sum_cost(plan: Plan, levels: tuple[int, ...], rank: int, share: float = 1.0) -> float:
    """Estimate the nanoseconds that one sum and its gradient take under this plan.

    ``share`` is the fraction of the table's discrete columns that the sum is over. The others are
    observed, which narrows the integrand. A choice of plan assumes the widest case.
    """
    size = sum(levels)
    if plan.method == "sampling":
        points = 5000 + 1.5 * plan.n_draws  # with those that find the modes and fit the proposal
        return points * ((size - len(levels)) * (0.9 + 0.05 * rank) + 30 * rank)
    if plan.method == "lattice":
        grid = Grid.within(plan.tolerance, rank)
        # Many columns widen the integrand, and the blocks at its edge are partly wasted.
        widening = max(min(2.0, 1 + size / 100), 0.4 * math.sqrt(len(levels) / rank))
        radius = (1 + (widening - 1) * share) * math.sqrt(2 * grid.drop) / grid.step + 1.5
        points = (math.pi * radius**2) ** (rank / 2) / math.gamma(rank / 2 + 1)
        return 4e4 + 400.0 * size + points * (0.8 * (size - len(levels)) + 15)
    states = math.prod(levels)
    if is_short(levels):
        return 60.0 * size + 25.0 * states
    if states > _MAX_STATES:
        return math.inf
    return 150 * size + 12 * size**2 + 30 * states ** (2 / 3) + 0.1 * states


def sum_elements(plan: Plan, levels: tuple[int, ...], rank: int) -> float:
    """Estimate how many numbers one sum keeps in memory.

    The points of a lattice are not counted, because its search bounds that memory itself.
    """
    size, states = sum(levels), math.prod(levels)
    if is_short(levels):
        return (size + states) * rank
    if plan != EXACT:
        return size * (rank + plan.n_draws)
    return math.inf if states > _MAX_STATES else size * (size + rank) + 3 * states ** (2 / 3)


def _sampler(budget: float) -> Plan:
    n_draws = 1024 if budget < FIT_BUDGET else 16384 if budget < USE_BUDGET else 65536
    return Plan("sampling", n_draws=n_draws)


def _worth_avoiding(sampler: Plan, levels: tuple[int, ...], rank: int, budget: float) -> float:
    """The most that a deterministic method may cost, where the alternative is to sample."""
    cost = sum_cost(sampler, levels, rank)
    return max(cost, budget, min(_LATTICE_PREMIUM * cost, _MAX_OVERRUN * budget))


@lru_cache(maxsize=2**14)
def choose_plan(levels: tuple[int, ...], rank: int, budget: float) -> Plan:
    """Choose enumeration, unless it is slow and an approximation is preferable.

    The best approximation is the finest lattice within the budget, then the finest that is worth
    its cost, and otherwise sampling. It must be cheaper than enumeration. It must also be as
    accurate in practice (the finest lattice), unless enumeration exceeds the budget.
    """
    cost, sampler = partial(sum_cost, levels=levels, rank=rank), _sampler(budget)
    lattices = [Plan("lattice", tolerance) for tolerance in _TOLERANCES if rank <= MAX_RANK]
    limits = budget, _worth_avoiding(sampler, levels, rank, budget)
    plan = next((each for limit in limits for each in lattices if cost(each) <= limit), sampler)
    allowed = limits[1] if plan == sampler else cost(plan)
    if plan.tolerance != _TOLERANCES[0]:
        allowed = max(allowed, budget)
    return EXACT if cost(EXACT) <= max(allowed, ROW_BUDGET / 30) else plan


def pilot_plan(plan: Plan, levels: tuple[int, ...], rank: int) -> Plan:
    """Choose a very coarse lattice or a few draws for comparing starts, if that is cheaper."""
    cost, sampler = partial(sum_cost, levels=levels, rank=rank), Plan("sampling", 0.0, _PILOT_DRAWS)
    coarse = [Plan("lattice", _PILOT_TOLERANCE)] if rank <= MAX_RANK else []
    best = min([plan, *coarse], key=cost)
    is_worthwhile = cost(best) <= _worth_avoiding(sampler, levels, rank, ROW_BUDGET)
    return best if is_worthwhile and not best.n_draws else sampler
