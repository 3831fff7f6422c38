"""Choosing how to compute a sum over states: by enumeration, on a lattice, or by sampling.

A cost is the approximate time of one sum with its gradient, in nanoseconds. Costs come from
formulas and not from timings, so that a fit is reproducible.

A budget is the most that a sum may cost before a less accurate method is chosen. ``ROW_BUDGET``
applies to one row's missing cells, ``FIT_BUDGET`` to the normaliser at each step of a fit, and
``USE_BUDGET`` to the normaliser of a fitted model.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

from mixfa_kernels.lattice.grid import MAX_RANK, Grid

LISTED_STATES_PER_LEVEL = 8
ROW_BUDGET, FIT_BUDGET, USE_BUDGET = 3e6, 2e7, 3e9
_TOLERANCES = (1e-8, 1e-6, 1e-4, 1e-3)
_PILOT_TOLERANCE = 1e-2
_MAX_STATES = 2**34


class Plan(NamedTuple):
    method: Literal["enumeration", "lattice", "sampling"]
    tolerance: float = 0.0  # of a lattice
    n_draws: int = 0  # for sampling


EXACT = Plan("enumeration")


def is_short(levels: tuple[int, ...]) -> bool:
    """Return whether there are so few states that summing them directly beats calling a kernel.

    A kernel first needs the couplings between all levels. The missing cells of most rows are short.
    """
    return math.prod(levels) <= LISTED_STATES_PER_LEVEL * sum(levels)


def sum_cost(plan: Plan, levels: tuple[int, ...], rank: int) -> float:
    """Estimate the nanoseconds that one sum and its gradient take under this plan."""
    size = sum(levels)
    if plan.method == "sampling":
        return plan.n_draws * (100.0 * size + 1500.0 * rank)
    if plan.method == "lattice":
        grid = Grid.within(plan.tolerance, rank)
        # Many columns widen the integrand, and the blocks at its edge are partly wasted.
        widening = min(2.0, 1 + size / 100)
        radius = widening * math.sqrt(2 * grid.drop) / grid.step + 1.5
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


def quadrature_plan(levels: tuple[int, ...], rank: int, budget: float) -> Plan:
    """Choose the best approximate method: the finest lattice that is within the budget.

    If there is none, it is the finest lattice that costs no more than sampling, or else sampling.
    """
    n_draws = 1024 if budget < FIT_BUDGET else 8192 if budget < USE_BUDGET else 65536
    sampler = Plan("sampling", n_draws=n_draws)
    lattices = [Plan("lattice", tolerance) for tolerance in _TOLERANCES if rank <= MAX_RANK]
    for limit in (budget, sum_cost(sampler, levels, rank)):
        for plan in lattices:
            if sum_cost(plan, levels, rank) <= limit:
                return plan
    return sampler


@lru_cache(maxsize=2**14)
def choose_plan(levels: tuple[int, ...], rank: int, budget: float) -> Plan:
    """Choose enumeration, unless it is slow and an approximation is preferable.

    An approximation must be cheaper. It must also be as accurate in practice (the finest lattice),
    unless enumeration exceeds the budget.
    """
    plan = quadrature_plan(levels, rank, budget)
    allowed = sum_cost(plan, levels, rank)
    if plan.tolerance != _TOLERANCES[0]:
        allowed = max(allowed, budget)
    return EXACT if sum_cost(EXACT, levels, rank) <= max(allowed, ROW_BUDGET / 30) else plan


def pilot_plan(plan: Plan, levels: tuple[int, ...], rank: int) -> Plan:
    """Choose a very coarse lattice for comparing starts, if that is cheaper than ``plan``."""
    coarse = [Plan("lattice", _PILOT_TOLERANCE)] if rank <= MAX_RANK else []
    return min([plan, *coarse], key=lambda choice: sum_cost(choice, levels, rank))
