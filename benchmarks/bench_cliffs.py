"""Ordinary jobs, each beside an easier neighbour, in median processor seconds on one thread.

python benchmarks/bench_cliffs.py [job ...]

A job has the default settings, and includes the standard errors and the test of fit that come with
a fit. `bench_grid.py` searches more widely.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from pytorch_lightning import Callback

import mixfa
from cliff_tables import MIXED, flights, pattern_of, simulated, with_gaps
from measure import median_times, print_header, sized, use_one_thread

Job = Callable[[], object]
ROUNDS = 3


def timed(**jobs: Job) -> dict[str, float]:
    for job in jobs.values():
        job()
    times = median_times(*jobs.values(), rounds=ROUNDS, clock=time.process_time)
    return dict(zip(jobs, times, strict=True))


def factors(table: pd.DataFrame, rank: int | None = None, **arguments: Any) -> Job:
    arguments |= {} if rank is None else {"n_components": rank}
    return partial(mixfa.MixedFactorAnalysis(random_state=0, **arguments).fit, table)


def confirmatory(table: pd.DataFrame, **arguments: Any) -> mixfa.MixedFactorAnalysis:
    arguments |= {"prior": "normal", "item_model": "probit", "pattern": pattern_of(table)}
    return mixfa.MixedFactorAnalysis(random_state=0, **arguments)


class OptimiserClock(Callback):
    seconds = 0.0

    def on_fit_start(self, *_: Any) -> None:
        self.seconds -= time.process_time()

    def on_fit_end(self, *_: Any) -> None:
        self.seconds += time.process_time()


def many_levels() -> dict[str, float]:
    table, rank = flights(sized(2000, 150)), sized(3, 1)
    return timed(with_dest=factors(table, rank), without=factors(table.drop(columns="dest"), rank))


def booklets() -> dict[str, float]:
    table = with_gaps(simulated(sized(3000, 300), sized(100, 20)), 0.8, booklets=True)
    clock = OptimiserClock()
    mixfa.IRT().fit(table)
    found = timed(whole_fit=lambda: mixfa.IRT().fit(table, trainer={"callbacks": clock}))
    return found | {"optimiser": clock.seconds / (1 + sized(ROUNDS, 1))}


def long_scale(items: int, rank: int) -> dict[str, float]:
    items, rank = sized((items, rank), (8, 2))
    table = with_gaps(simulated(sized(1000, 150), items, rank), 0.01)
    return timed(mixture=factors(table, rank), normal=factors(table, rank, prior="normal"))


def three_groups() -> dict[str, float]:
    def job(items: int) -> Job:
        table = simulated(sized(1000, 300), 2 * items, 2, groups=3)
        return partial(confirmatory(table, groups="group", invariance="scalar").fit, table)

    return timed(fifty_items=job(sized(50, 4)), ten_items=job(sized(10, 3)))


def counts() -> dict[str, float]:
    table = simulated(sized(2000, 150), sized(12, 5), 2, ["count"])
    fit = partial(factors, rank=sized(2, 1), prior="normal")
    return timed(counts=fit(table), ordinal=fit(table.clip(upper=4)))


def mixed() -> dict[str, float]:
    table, rank = with_gaps(simulated(sized(1000, 150), 10, 3, MIXED), 0.1), sized(3, 1)
    return timed(normal=factors(table, rank, prior="normal"), mixture=factors(table, rank))


def sixty_groups() -> dict[str, float]:
    def job(groups: int) -> Job:
        table = simulated(sized(6000, 300), sized(10, 4), groups=groups)
        return partial(mixfa.IRT(groups="group").fit, table)

    return timed(sixty=job(sized(60, 3)), three=job(sized(3, 2)))


def eight_factors() -> dict[str, float]:
    rank = sized(8, 2)
    table = simulated(sized(1000, 150), 4 * rank, rank)
    model = confirmatory(table).fit(table)
    return timed(errors=partial(model.standard_errors, table), fit=partial(model.fit, table))


def mmfa_scores() -> dict[str, float]:
    def job(table: pd.DataFrame) -> Job:
        return partial(mixfa.MMFA(sized(5, 2), random_state=0).fit(table).score_samples, table)

    table = flights(sized(30_000, 300))
    return timed(with_dest=job(table), without=job(table.drop(columns="dest")))


def wide() -> dict[str, float]:
    def job(columns: int) -> Job:
        return factors(with_gaps(simulated(sized(200, 60), columns, 3, MIXED), 0.05), sized(3, 1))

    return timed(columns_1500=job(sized(1500, 10)), columns_150=job(sized(150, 5)))


JOBS: dict[str, Callable[[], dict[str, float]]] = {
    "many-levels": many_levels,
    "booklets": booklets,
    "items-100": partial(long_scale, 100, 5),
    "items-240": partial(long_scale, 240, 10),
    "three-groups": three_groups,
    "counts": counts,
    "mixed": mixed,
    "sixty-groups": sixty_groups,
    "eight-factors": eight_factors,
    "mmfa-scores": mmfa_scores,
    "wide": wide,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(JOBS):
        sys.exit(f"There is no job {min(unknown)!r}. The jobs are {', '.join(JOBS)}.")
    use_one_thread()
    warnings.simplefilter("ignore")
    print_header("Ordinary jobs beside their neighbours, in median processor seconds")
    for name in sys.argv[1:] or JOBS:
        (first, seconds), (second, beside) = JOBS[name]().items()
        line = f"{first} {seconds:.3g}, {second} {beside:.3g}: {seconds / beside:.1f} times"
        print(f"{name:<14}{line.replace('_', ' ')}", flush=True)
