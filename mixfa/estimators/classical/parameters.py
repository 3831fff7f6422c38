"""The tables of the classical model's reported parameters, on the fit's axes."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.estimators.classical.covariates import regressor_names
from mixfa.estimators.classical.curves import ClassicalSolution
from mixfa.estimators.classical.fitting import ClassicalFit
from mixfa.estimators.classical.unknown import unknown_parameters, without_unknown
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.solution import normal_margin
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.items import Estimates, estimates
from mixfa.models.classical.regression import has_arbitrary_origin
from mixfa.models.classical.table import Kind
from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.rotation import rotated

# By name. Each has shape (..., groups, entries or levels or factors), and some a last (factors).
Parameters = dict[str, Tensor]
DEFAULT_CONFIDENCE = 0.95
_ITEM_PARAMETERS = ("discrimination", "difficulty", "guessing", "threshold")
_WITH_UNITS = ("slope", "intercept", "residual_variance", "coefficient")
_DECIMALS, LEAST_ERROR = 12, 1e-9


def stacked(found: list[Any]) -> Estimates:
    return Estimates(*(torch.stack(part) for part in zip(*found, strict=True)))


def on_axes(module: NormalFactorModel, found: Estimates, axes: Tensor) -> Parameters:
    """Derive the reported parameters. ``found`` and ``axes`` start with (..., groups)."""
    layout = module.layout
    pattern, correlation = FactorMoments(found.cross, found.covariance).standardised(axes)
    # The predictor's standard deviation is |a| for an item with one factor. With uncorrelated
    # factors it is Reckase's MDISC, but unlike MDISC it does not change under an oblique rotation.
    reference = found.covariance[..., :1, :, :]
    if not module.table.has_standard_factors:
        deviations = reference.diagonal(0, -2, -1).sqrt()
        reference = reference / deviations[..., None] / deviations[..., None, :]
    spread = (found.slopes @ reference * found.slopes).sum(-1).sqrt()
    slopes = rotated(found.slopes, axes) * module.may_load
    discrimination = spread * torch.where(module.may_load.sum(1) == 1, slopes.sum(-1).sign(), 1.0)
    shift = found.origin[..., :1, :] * has_arbitrary_origin(module)  # as in ``origin_shift``
    offsets, means = (found.slopes * shift[..., None, :]).sum(-1), found.mean + found.origin - shift
    steps = found.steps + offsets[..., layout.level_entry]
    parameters = {
        "loading": rotated(found.loadings, axes),
        "standardised_loading": pattern * module.may_load,
        "slope": slopes,
        "intercept": found.intercepts + offsets,
        "residual_variance": found.residual_variances,
        "discrimination": discrimination,
        "step": steps,
        "difficulty": -steps / discrimination[..., layout.level_entry],
        "threshold": found.thresholds,
        "factor_mean": (means[..., None, :] @ axes)[..., 0, :],
        "factor_variance": (axes.mT @ found.covariance @ axes).diagonal(0, -2, -1),
        "factor_correlation": correlation,
    }
    if module.table.of_kind(Kind.GUESSING).any():
        parameters["guessing"] = found.guessing
    if module.covariates:
        parameters["coefficient"] = axes.mT @ found.coefficients
    return parameters


_Line = tuple[str, Hashable, Hashable, tuple[int, ...]]  # parameter, column, term and position


def _lines(solution: ClassicalSolution) -> Iterator[_Line]:
    """Yield every parameter that a group may have, in the order in which they are reported."""
    module, modelled = solution.fit.module, solution.fit.encoding.modelled
    labels, factors = solution.labels, solution.factor_names
    layout, may_load = module.layout, module.may_load.tolist()
    entries = list(zip(labels.index, labels.order.tolist(), labels.columns, strict=True))
    for name in ("standardised_loading", "slope"):
        for number, factor in enumerate(factors):
            yield from (
                (name, x, factor, (i, number)) for x, i, _ in entries if may_load[i][number]
            )
    for name in ("intercept", "residual_variance"):
        yield from ((name, label, "", (i,)) for label, i, _ in entries)
    items = [(label, i) for label, i, column in entries if column.levels and column.span == 1]
    for name in ("discrimination", "guessing"):
        yield from ((name, label, "", (i,)) for label, i in items)
    discrete = layout.columns[layout.n_continuous :].tolist()
    for name in ("step", "difficulty", "threshold"):
        for index, first in sorted(zip(discrete, layout.first_level.tolist(), strict=True)):
            for code, level in enumerate(modelled[index].levels[1:], 1):
                # A column of integers with gaps is stored as floats.
                term = int(level) if isinstance(level, float) and level.is_integer() else level
                yield name, modelled[index].name, term, (first + code,)
    for name in ("factor_mean", "factor_variance"):
        yield from ((name, factor, "", (number,)) for number, factor in enumerate(factors))
    for a, b in torch.triu_indices(len(factors), len(factors), 1).T.tolist():
        if module.table.pattern.may_correlate[a, b]:
            yield "factor_correlation", factors[a], factors[b], (a, b)
    for place, label in enumerate(regressor_names(solution.fit.encoding)):
        yield from (("coefficient", label, x, (number, place)) for number, x in enumerate(factors))


@torch.no_grad()
def parameter_table(solution: ClassicalSolution) -> pd.DataFrame:
    """As the estimator's ``parameters_`` describes."""
    fit, by_group = solution.fit, stacked([estimates(x) for x in solution.fit.module.groups])
    points, is_unknown = on_axes(fit.module, by_group, solution.axes), unknown_parameters(fit)
    exists = {name: ~x.isnan().numpy(force=True) for name, x in points.items()}
    values = {
        name: without_unknown(x, is_unknown.get(name)).numpy(force=True)
        for name, x in points.items()
    }
    stored, groups = fit.record.parameter_errors, group_names(fit.encoding)
    errors = {name: np.array(x, dtype=float) for name, x in (stored or {}).items()}
    lines, found = list(_lines(solution)), []
    for number, group in enumerate(groups or [None]):
        for name, column, term, position in lines:
            if name in exists and exists[name][number][position]:
                deviation = errors[name][number][position] if errors else np.nan
                found.append((group, name, column, term, values[name][number][position], deviation))
    *labels, figures, deviations = zip(*found, strict=True)
    kinds, estimate, error = np.array(labels[1]), np.array(figures), np.array(deviations)
    # Rounding and finite differences leave parameters that are fixed at 0 or 1 slightly off.
    has_no_units = ~np.isin(kinds, _WITH_UNITS)
    estimate[has_no_units] = estimate[has_no_units].round(_DECIMALS) + 0.0
    error[has_no_units & (error < LEAST_ERROR)] = 0.0
    # At a correlation of ±1 the normal approximation fails, and gives an interval of no width.
    error[(kinds == "factor_correlation") & (np.abs(estimate) > 0.995)] = np.nan
    margin = normal_margin(fit.record.level or DEFAULT_CONFIDENCE) * error
    named = zip(("group", "parameter", "column", "term"), labels, strict=True)
    table = {name: pd.Series(x, dtype=object) for name, x in named if groups or name != "group"}
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(table | {"estimate": estimate, "standard_error": error} | limits)


def group_table(parameters: pd.DataFrame) -> pd.DataFrame:
    """Reshape `parameter_table` to a line for each group and factor."""
    keys = [*["group"] * ("group" in parameters), "factor"]
    table = parameters.rename(columns={"column": "factor"}).set_index(keys)
    found: dict[str, pd.Series] = {}
    for name in ("mean", "variance"):
        lines = table[table["parameter"] == f"factor_{name}"]
        found |= {name: lines["estimate"], f"{name}_standard_error": lines["standard_error"]}
    return pd.DataFrame(found)


def item_table(
    parameters: pd.DataFrame, fit: ClassicalFit, with_errors: bool
) -> pd.DataFrame | None:
    """Reshape `parameter_table` to a line for each binary or ordinal column, if there are any.

    A step is numbered by its answer's place on the battery's scale, so that an answer which nobody
    gave to one item leaves a gap, and does not move that item's other steps.
    """
    if not parameters["parameter"].eq("discrimination").any():
        return None
    keys = [name for name in ("group", "column") if name in parameters]
    answers = {column.name: column.answers for column in fit.encoding.standalone}
    lines: dict[tuple, dict[tuple[int, int], tuple[float, float]]] = {}
    for line in parameters[parameters["parameter"].isin(_ITEM_PARAMETERS)].itertuples():
        kind = _ITEM_PARAMETERS.index(line.parameter)
        is_step = line.parameter in ("difficulty", "threshold")
        number = answers[line.column].index(line.term) if is_step else 0
        key = tuple(getattr(line, name) for name in keys)
        lines.setdefault(key, {})[kind, number] = line.estimate, line.standard_error
    places = sorted({place for line in lines.values() for place in line})
    is_numbered, table = max(number for _, number in places) > 1, {}
    for kind, number in places:
        name = _ITEM_PARAMETERS[kind] + (f"_{number}" if number and is_numbered else "")
        cells = np.array([line.get((kind, number), (np.nan, np.nan)) for line in lines.values()])
        table[name] = cells[:, 0]
        if with_errors:
            table[f"{name}_standard_error"] = cells[:, 1]
    index = pd.MultiIndex.from_tuples(list(lines), names=keys)
    return pd.DataFrame(table, index if len(keys) > 1 else index.get_level_values(0))
