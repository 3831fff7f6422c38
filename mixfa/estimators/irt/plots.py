"""The tables behind the plots of items, and the functions that draw them."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixfa.data.schema.columns import Column
from mixfa.estimators.classical.curves import ClassicalSolution, item_curves
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.results import Plots, Rows
from mixfa.models.classical.table import LOCATIONS
from mixfa.models.irt.group_curves import REACH
from mixfa.report.items import category_curves_plot, group_curves_plot
from mixfa.report.wright_map import wright_map

_N_POINTS = 801  # between which a threshold is interpolated
_WIDENING = 4.0  # of the range in which thresholds are sought, over that of the default curves


def item_plots(solution: ClassicalSolution) -> Plots:
    """Choose the category curves, and the curves by group of any items that were flagged."""
    found = Plots()
    if any(len(column.levels) > 2 for column in solution.fit.encoding.standalone):
        found["category_curves"] = lambda ax: category_curves_plot(category_curves(solution), ax)
    if lines := [line for line in solution.fit.record.item_tests or () if "curves" in line]:
        found["differential_functioning"] = partial(_draw_group_curves, solution, lines)
    return found


def wright_maps(solution: ClassicalSolution, rows: Rows, scores: Callable[[], np.ndarray]) -> Plots:
    """Make a map for each factor that has ordered items. ``scores`` gives the rows' reported ones.

    The thresholds are the reference group's, so other groups are left out unless they share them.
    """
    module, names, found = solution.fit.module, solution.factor_names, Plots()
    is_shown = (~module.layout.codes(rows.values).isnan()).any(1)
    if not module.table.shares(*LOCATIONS):
        is_shown &= module.group_of(rows.values) == 0
    kept, weights = is_shown.numpy(force=True), rows.weights[is_shown].numpy(force=True)

    def draw(number: int, ax: Axes) -> Axes:
        persons = pd.Series(scores()[kept, number], name=names[number])
        return wright_map(persons, weights, thresholds(solution, names[number]), ax)

    measured = {factor for column, factor in _main_factors(solution) if column.is_ordered}
    for number, name in enumerate(names):
        if name in measured and kept.any():
            found["wright_map" + f"_{number + 1}" * (len(names) > 1)] = partial(draw, number)
    return found


def category_curves(solution: ClassicalSolution) -> dict[Hashable, pd.DataFrame]:
    """Compute the probabilities of each item that has over two levels, along its main factor."""
    points = item_curves(solution, 1).index
    curves = {name: item_curves(solution, name, points) for name in solution.factor_names}
    return {
        column.name: _of_column(curves[factor], column)
        for column, factor in _main_factors(solution)
        if len(column.levels) > 2
    }


def thresholds(solution: ClassicalSolution, factor: str) -> pd.DataFrame:
    """Find where P(level ≥ k) is a half, for the ordered items of which this is the main factor.

    These Thurstonian thresholds are in order under any item model, unlike partial credit's steps.
    One that is not found is ±∞, on the side where the curve comes nearer to a half.
    """
    usual = item_curves(solution, factor).index.to_numpy()
    points = usual.mean() + _WIDENING * np.ptp(usual) * np.linspace(-0.5, 0.5, _N_POINTS)
    curves, found = item_curves(solution, factor, points), []
    columns = [c for c, main in _main_factors(solution) if main == factor and c.is_ordered]
    for column in columns:
        excesses = 0.5 - _of_column(curves, column).to_numpy().cumsum(1)[:, :-1].T
        found.append({step: _zero(points, excess) for step, excess in enumerate(excesses)})
    table = pd.DataFrame(found, pd.Index([c.name for c in columns], tupleize_cols=False))
    if len({column.levels for column in columns}) == 1:
        return table.set_axis(_level_names(columns[0])[1:], axis=1)
    return table.rename(columns=lambda step: f"lowest level + {step + 1}")


def _zero(points: np.ndarray, curve: np.ndarray) -> float:
    if not len(changes := np.flatnonzero(np.diff(curve > 0))):
        return -np.inf if abs(curve[0]) < abs(curve[-1]) else np.inf
    at = changes[0]
    return points[at] + (points[at + 1] - points[at]) * curve[at] / (curve[at] - curve[at + 1])


def _main_factors(solution: ClassicalSolution) -> list[tuple[Column, str]]:
    """Pair each column of levels with the factor on which it has its largest loading."""
    loadings, columns = solution.standardised_loadings().abs().fillna(0.0), solution.labels.columns
    return [
        (column, loadings[[each is column for each in columns]].max().idxmax())
        for column in solution.fit.encoding.standalone
        if column.levels
    ]


def _of_column(curves: pd.DataFrame, column: Column) -> pd.DataFrame:
    cells = curves.to_numpy()[:, [name == column.name for name, _ in curves.columns]]
    return pd.DataFrame(cells, curves.index, _level_names(column))


def _level_names(column: Column) -> list[str]:
    """Gaps make whole numbers floats, whose decimal point would only clutter a legend."""
    return [
        f"{x:.0f}" if isinstance(x, float) and x.is_integer() else str(x) for x in column.levels
    ]


def _draw_group_curves(solution: ClassicalSolution, lines: list[dict[str, Any]], ax: Axes) -> Axes:
    """Draw the recorded `group_curves`, with the largest effect first."""
    encoding, curves, kinds = solution.fit.encoding, {}, set()
    sign = float(solution.axes.sign()) if len(solution.axes) == 1 else 1.0
    for line in sorted(lines, key=lambda line: -line["effect_size"]):
        column, cells = encoding.modelled[line["column"]], np.array(line["curves"], dtype=float).T
        points = sign * np.linspace(-REACH, REACH, len(cells))
        curves[str(column.name)] = pd.DataFrame(cells, points, group_names(encoding))
        kinds.add(column.kind if column.levels else "number")
    notes = {
        "number": f"(a numeric column's panel spans ±{REACH:g} standard deviations)",
        "categorical": "(a categorical column shows the level whose probability differs most)",
    }
    return group_curves_plot(curves, ax, [x for kind, x in notes.items() if kind in kinds])
