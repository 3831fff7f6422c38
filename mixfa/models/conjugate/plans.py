"""Choosing how to do a sum over states: list them, use a lattice, or sample.

Costs are rough nanoseconds for one sum with its gradient. They are computed and not timed, so that
a fit is repeatable.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

from mixfa_kernels.lattice.grid import MAX_RANK, Grid

LISTED_STATES_PER_LEVEL = 8
# What a sum may cost before a coarser one is taken.
ROW_BUDGET, FIT_BUDGET, USE_BUDGET = 3e6, 2e7, 3e9
_TOLERANCES = (1e-8, 1e-6, 1e-4, 1e-3)
_PILOT_TOLERANCE = 1e-2
_MAX_STATES = 2**34


class Plan(NamedTuple):
    method: Literal["enumeration", "lattice", "sampling"]
    tolerance: float = 0.0  # the lattice's
    n_draws: int = 0  # the sampler's


EXACT = Plan("enumeration")


def is_short(levels: tuple[int, ...]) -> bool:
    """A few states, as a row's gaps mostly have, cost less to list than their couplings to form."""
    return math.prod(levels) <= LISTED_STATES_PER_LEVEL * sum(levels)


def sum_cost(plan: Plan, levels: tuple[int, ...], rank: int) -> float:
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
    """Roughly how many numbers one sum holds. A lattice's search bounds its own memory."""
    size, states = sum(levels), math.prod(levels)
    if is_short(levels):
        return (size + states) * rank
    if plan != EXACT:
        return size * (rank + plan.n_draws)
    return math.inf if states > _MAX_STATES else size * (size + rank) + 3 * states ** (2 / 3)


@lru_cache(maxsize=2**14)
def quadrature_plan(levels: tuple[int, ...], rank: int, budget: float) -> Plan:
    """The finest lattice within the budget. Failing that, the sampler, unless it costs more."""
    sampler = Plan(
        "sampling", n_draws=1024 if budget < FIT_BUDGET else 8192 if budget < USE_BUDGET else 65536
    )
    lattices = [Plan("lattice", tolerance) for tolerance in _TOLERANCES if rank <= MAX_RANK]
    for limit in (budget, sum_cost(sampler, levels, rank)):
        for plan in lattices:
            if sum_cost(plan, levels, rank) <= limit:
                return plan
    return sampler


@lru_cache(maxsize=2**14)
def choose_plan(levels: tuple[int, ...], rank: int, budget: float) -> Plan:
    """Enumeration, unless another way is cheaper and either as good or the only one affordable."""
    plan = quadrature_plan(levels, rank, budget)
    allowed = sum_cost(plan, levels, rank)
    if plan.tolerance != _TOLERANCES[0]:
        allowed = max(allowed, budget)
    return EXACT if sum_cost(EXACT, levels, rank) <= max(allowed, ROW_BUDGET / 30) else plan


def pilot_plan(plan: Plan, levels: tuple[int, ...], rank: int) -> Plan:
    """A very coarse lattice, which serves to find starts, if that costs less than ``plan``."""
    coarse = [Plan("lattice", _PILOT_TOLERANCE)] if rank <= MAX_RANK else []
    return min([plan, *coarse], key=lambda choice: sum_cost(choice, levels, rank))
