"""A search for cliffs: every model's fit and use, as one property of the table changes at a time.

python benchmarks/bench_grid.py [model ...] [axis ...] [--limit SECONDS]

A step is flagged if its time or memory grows three times as much as the model's cost in
docs/scaling.md predicts, or if Ctrl-C could have waited over a second. The exit status is 1 if a
step was flagged, and its fit had given no `CostWarning`.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mixfa
from cliff_tables import MIXED, pattern_of, simulated, types_of, with_gaps
from measure import IS_SMOKE_TEST, print_header, sized, use_one_thread
from watch import Reading, watched

TOLERATED = 3.0
# Smaller readings are mostly overhead and noise, so the next step is compared with these instead.
LEAST_SECONDS, LEAST_MEGABYTES = 0.2, 100.0
LONGEST_WAIT = 1.0


@dataclass(frozen=True)
class Shape:
    rows: int = 1000
    columns: int = 10
    kinds: tuple[str, ...] = MIXED
    levels: int = 4
    gaps: float = 0.1
    booklets: bool = False
    rank: int = 2
    groups: int = 1

    @property
    def width(self) -> float:
        """The columns, with a categorical or ordinal one counted once for each level but one."""
        each = [self.levels - 1 if kind in ("ordinal", "categorical") else 1 for kind in self.kinds]
        return self.columns * float(np.mean(each))

    def table(self) -> pd.DataFrame:
        cells = simulated(self.rows, self.columns, self.rank, self.kinds, self.levels, self.groups)
        return with_gaps(cells, self.gaps, self.booklets)


# Each step changes these fields of the model's own shape.
AXES: dict[str, list[dict[str, Any]]] = {
    "rows": [{"rows": rows} for rows in (1000, 3000, 10_000, 30_000)],
    "columns": [{"columns": columns} for columns in (10, 30, 100, 300)],
    "levels": [{"levels": levels} for levels in (4, 12, 40, 120)],
    "type": [{}, *({"kinds": (kind,)} for kind in (*MIXED, "positive"))],
    "gaps": [*({"gaps": share} for share in (0, 0.01, 0.1, 0.5)), {"gaps": 0.5, "booklets": True}],
    "rank": [{"rank": rank, "columns": 30} for rank in (1, 3, 10)],
    "groups": [{"groups": groups, "rows": 3000} for groups in (3, 10, 30, 100)],
}
SIZES = "rows", "columns", "levels", "groups"


class Model(NamedTuple):
    build: Callable[[Shape, pd.DataFrame], Any]
    cost: Callable[[Shape], float]  # up to a factor, as in docs/scaling.md
    shape: Shape = Shape()
    axes: tuple[str, ...] = ("rows", "columns", "levels", "type", "gaps", "rank")
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy


def ranked(name: str, **arguments: Any) -> Callable[[Shape, pd.DataFrame], Any]:
    return lambda shape, table: plain(name, n_components=shape.rank, **arguments)(shape, table)


def plain(name: str, **arguments: Any) -> Callable[[Shape, pd.DataFrame], Any]:
    return lambda _, table: getattr(mixfa, name)(types=types_of(table), random_state=0, **arguments)


def confirmatory(name: str, shape: Shape, table: pd.DataFrame) -> Any:
    pattern, arguments = pattern_of(table), {"groups": "group"} if shape.groups > 1 else {}
    if name == "SEM":
        lines = [f"{factor} =~ {' + '.join(items)}" for factor, items in pattern.items()]
        return plain(name, syntax="\n".join(lines), **arguments)(shape, table)
    if name != "IRT":
        arguments["prior"] = "normal"
    return plain(name, pattern=pattern, **arguments)(shape, table)


def ratings(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.rename_axis(index="row", columns="column").stack().dropna()
    return cells.rename("value").reset_index()


def linear(shape: Shape) -> float:
    return shape.rows * shape.width


def factors(shape: Shape) -> float:
    return shape.rows * shape.width * shape.rank**2


def conjugate(shape: Shape) -> float:
    return factors(shape) + shape.width * shape.rank * min(12**shape.rank, 30_000)


def classical(shape: Shape) -> float:
    return factors(shape) * shape.groups


def pairs(shape: Shape) -> float:
    return shape.rows * shape.width**2 * shape.rank * shape.groups


BINARY = Shape(kinds=("binary",))
SEGMENTS = replace(BINARY, groups=5)
ICA_AXES = "rows", "columns", "gaps", "rank", "groups"
NO_RANK = "rows", "columns", "levels", "type", "gaps"
MODELS = {
    "mixture-prior": Model(ranked("MixedFactorAnalysis"), conjugate),
    "normal-prior": Model(ranked("MixedFactorAnalysis", prior="normal"), classical),
    "confirmatory": Model(partial(confirmatory, "MixedFactorAnalysis"), classical, axes=(*AXES,)),
    "irt": Model(
        partial(confirmatory, "IRT"),
        classical,
        Shape(kinds=("ordinal",), rank=1),
        tuple(axis for axis in AXES if axis != "type"),
    ),
    "sem": Model(partial(confirmatory, "SEM"), classical, axes=(*AXES,)),
    "mmfa": Model(ranked("MMFA"), factors),
    "ratings": Model(
        lambda shape, _: mixfa.SparseMMFA(shape.rank, random_state=0),
        factors,
        Shape(kinds=("real",)),
        ("rows", "columns", "gaps", "rank"),
        ratings,
    ),
    "factor-mixture": Model(plain("FactorMixture"), linear, axes=NO_RANK),
    "glfm": Model(plain("GLFM"), linear, axes=NO_RANK),
    "grassmann": Model(
        plain("GrassmannModel"), lambda s: s.rows * s.columns**3, BINARY, ICA_AXES[:3]
    ),
    "binary-ica": Model(ranked("BinaryICA", segment="group"), pairs, SEGMENTS, ICA_AXES),
    "ivae": Model(ranked("LinearIVAE", segment="group"), factors, SEGMENTS, ICA_AXES),
    "deep": Model(ranked("DeepFactorModel"), linear),
    "autoregressive": Model(
        plain("AutoregressiveModel"), lambda s: linear(s) * s.columns, axes=NO_RANK
    ),
}


class Step(NamedTuple):
    shape: Shape
    readings: dict[str, Reading]  # of the fit, and of the use if that finished
    was_announced: bool = False
    refusal: str = ""

    @property
    def seconds(self) -> float:
        return sum(reading.seconds for reading in self.readings.values())


def use(estimator: Any, table: pd.DataFrame) -> None:
    estimator.summary()
    for name in ("score_samples", "impute", "transform", "predict"):
        if hasattr(estimator, name):
            getattr(estimator, name)(table)


def measure(model: Model, shape: Shape, limit: float) -> Step:
    table = shape.table()
    estimator, table = model.build(shape, table), model.prepare(table)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            readings = {"fit": watched(partial(estimator.fit, table), limit)}
        except mixfa.DataError as error:
            return Step(shape, {}, refusal=str(error))
        if not readings["fit"].outcome:
            readings["use"] = watched(partial(use, estimator, table), limit)
    return Step(shape, readings, any(w.category is mixfa.CostWarning for w in caught))


def flags(step: Step, previous: Step, cost: Callable[[Shape], float]) -> list[str]:
    predicted, found = max(1.0, cost(step.shape) / cost(previous.shape)), []
    for name, reading in step.readings.items():
        if reading.wait > LONGEST_WAIT:
            found.append(f"Ctrl-C waits {reading.wait:.1f} s in the {name}")
        if (earlier := previous.readings.get(name)) is None or earlier.outcome:
            continue
        growths = {
            "time": reading.seconds / max(earlier.seconds, LEAST_SECONDS),
            "memory": reading.megabytes / max(earlier.megabytes, LEAST_MEGABYTES),
        }
        found += [
            f"the {name}'s {kind} grew {growth:.0f} times, where {predicted:.1f} was predicted"
            for kind, growth in growths.items()
            if growth > TOLERATED * predicted
        ]
        if reading.outcome and growths["time"] <= TOLERATED * predicted:
            found.append(f"the {name} needs a higher --limit to be judged")
    return found


def label_of(axis: str, shape: Shape) -> str:
    if axis == "type":
        return shape.kinds[0] if len(shape.kinds) == 1 else "mixed"
    return f"{getattr(shape, axis)}" + " in booklets" * shape.booklets


def describe(step: Step) -> str:
    parts = [
        f"{name} {'over ' * bool(each.outcome)}{each.seconds:.2f} s, {each.megabytes:.0f} MB"
        for name, each in step.readings.items()
    ]
    return "; ".join(parts) + " (warned)" * step.was_announced or f"refused: {step.refusal}"


def walk(name: str, axes: list[str], limit: float) -> int:
    """Print each step of one model, and count those that are flagged and were not announced."""
    model, n_flagged = MODELS[name], 0
    measure(model, replace(model.shape, rows=sized(200, 100)), limit)  # for imports and caches
    steps: dict[Shape, Step] = {}
    for axis in (axis for axis in axes if axis in model.axes):
        previous = None
        for number, change in enumerate(sized(AXES[axis], AXES[axis][:2])):
            if axis in SIZES and number >= 3 and previous and previous.seconds > limit / 6:
                break  # three steps have covered a factor of ten, and a fourth may not finish
            shape = replace(model.shape, **change)
            step = steps[shape] = steps.get(shape) or measure(model, shape, limit)
            found = flags(step, previous or step, model.cost)
            label = label_of(axis, shape)
            print(f"{name} {axis} {label}: {describe(step)}", *found, sep="\n  FLAG: ", flush=True)
            n_flagged += bool(found) and not step.was_announced
            # The types have no order, so each is compared with the mix of them.
            previous = step if previous is None or axis != "type" else previous
    return n_flagged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--limit", type=float, default=120, help="seconds for one fit or use")
    parser.add_argument("words", nargs="*", help=f"of {[*MODELS]} and of {[*AXES]}")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.words) - {*MODELS, *AXES}:
        parser.error(f"{min(unknown)!r} is neither a model, {[*MODELS]}, nor an axis, {[*AXES]}.")
    names = [word for word in arguments.words if word in MODELS] or sized([*MODELS], ["mmfa"])
    axes = [word for word in arguments.words if word in AXES] or [*AXES]
    use_one_thread()
    print_header("The grid, in processor seconds")
    n_flagged = sum(walk(name, axes, arguments.limit) for name in names)
    print(f"{n_flagged} steps were flagged without a warning from the fit.")
    if n_flagged and not IS_SMOKE_TEST:
        sys.exit(1)


if __name__ == "__main__":
    main()
