"""The parameters that are reported, on the fit's axes, and their standard errors."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.normal.design import group_column
from mixfa.estimators.factor.normal.unknown import unknown_parameters, without_unknown
from mixfa.estimators.factor.record import NormalFit, without_nan
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import Differences
from mixfa.models.classical.information import Information
from mixfa.models.classical.items import Estimates, estimates
from mixfa.models.factor.axes import FactorMoments, aligned_axes
from mixfa.models.factor.rotation import nearest_orthogonal, rotated

# By name, each of shape (..., groups, entries or levels or factors) or with a further (factors).
Parameters = dict[str, Tensor]
DEFAULT_LEVEL = 0.95
_ITEM_PARAMETERS = ("discrimination", "difficulty", "threshold")
_DECIMALS, _LEAST_ERROR = 12, 1e-9
_STEP = 0.02  # in standard errors: small for the curvature, and large for a rotation's tolerance


def _stacked(found: list[Any]) -> Estimates:
    return Estimates(*(torch.stack(part) for part in zip(*found, strict=True)))


def _on_axes(module: NormalFactorModel, found: Estimates, axes: Tensor) -> Parameters:
    """``found`` and ``axes`` have the leading dimensions (..., groups)."""
    layout = module.layout
    pattern, correlation = FactorMoments(found.cross, found.covariance).standardised(axes)
    # The deviation of the predictor is |a| for an item with one factor. With more it is Reckase's
    # MDISC if they are uncorrelated, and unlike that it does not change under an oblique rotation.
    spread = (found.slopes @ found.covariance[..., :1, :, :] * found.slopes).sum(-1).sqrt()
    slopes = rotated(found.slopes, axes) * module.may_load
    discrimination = spread * torch.where(module.may_load.sum(1) == 1, slopes.sum(-1).sign(), 1.0)
    return {
        "loading": rotated(found.loadings, axes),
        "standardised_loading": pattern * module.may_load,
        "slope": slopes,
        "intercept": found.intercepts,
        "residual_variance": found.residual_variances,
        "discrimination": discrimination,
        "step": found.steps,
        "difficulty": -found.steps / discrimination[..., layout.level_entry],
        "threshold": found.thresholds,
        "factor_mean": (found.mean[..., None, :] @ axes)[..., 0, :],
        "factor_variance": (axes.mT @ found.covariance @ axes).diagonal(0, -2, -1),
        "factor_correlation": correlation,
    }


@torch.no_grad()
def point_estimates(fit: NormalFit) -> Parameters:
    module = fit.module
    axes = module.raw_loadings.new_tensor(fit.record.rotation)
    return _on_axes(module, _stacked([estimates(group) for group in module.groups]), axes)


@dataclass(frozen=True)
class Replicator:
    """The parameters at other points, with the axes of each aligned to the estimate's."""

    fit: NormalFit
    coordinates: Coordinates  # whose point 0 is the estimate
    target: Tensor | None

    @torch.no_grad()
    def deviations(self, replicates: Tensor) -> Parameters:
        """Standard errors, from flat weights of shape (replicates, groups, weights)."""
        each = (enumerate(weights) for weights in replicates)
        found = [[self.coordinates.call(*group, estimates) for group in own] for own in each]
        aligned = self._aligned(_stacked([_stacked(own) for own in found]))
        # A table with no levels has empty parameters, of which ``std`` warns.
        return {name: x.std(0) if x.numel() else x[0] for name, x in aligned.items()}

    def _aligned(self, found: Estimates) -> Parameters:
        module, record = self.coordinates.model, self.fit.record
        axes = found.mean.new_tensor(record.rotation).expand_as(found.covariance)
        if module.pattern is None and module.n_components > 1:
            first = FactorMoments(found.cross[:, 0], found.covariance[:, 0])
            own = module.factor_moments(), axes[0, 0], record.rotated_by, self.target
            axes = aligned_axes(first, *own)[:, None].expand_as(axes)
            if module.invariance == "configural":  # as ``canonicalise`` turns the other groups
                axes = nearest_orthogonal(found.loadings.mT @ found.loadings[:, :1]) @ axes
        return _on_axes(module, found, axes)

    def _extrapolated(self, points: Tensor) -> Estimates:
        """To first order, at (size, points), which takes only a few evaluations."""
        coordinates, layout = self.coordinates, self.coordinates.model.layout
        differences = Differences.of(coordinates.index, coordinates.model.n_columns)
        steps, found = pad(differences.steps(), (0, 0, 1, 0)), []
        # No column's own weights move the factors' moments, so any column will do for those.
        factors = layout.columns.new_zeros(coordinates.model.n_components)
        levels, entries = layout.columns[layout.level_place], layout.columns[layout.entry_place]
        owners = {"mean": factors, "covariance": factors, "steps": levels, "thresholds": levels}
        for number, moves in enumerate((coordinates.jacobian() @ points).mT):
            moved = coordinates.origin[number] + steps
            values = _stacked([coordinates.call(number, weights, estimates) for weights in moved])
            parts = ((x, owners.get(name, entries)) for name, x in values._asdict().items())
            found.append([differences.extrapolate(*part, moves) for part in parts])
        return Estimates(*(part.transpose(0, 1) for part in _stacked(found)))

    @torch.no_grad()
    def delta_method(self, information: Information) -> Parameters:
        """Standard errors, which are NaN for what moves along a direction of no information."""
        root = information.covariance_root()
        directions = torch.cat([torch.zeros_like(root[:, :1]), root, information.flat], 1)
        errors = {}
        for name, values in self._aligned(self._extrapolated(_STEP * directions)).items():
            moves = ((values[1:] - values[0]) / _STEP).square()
            known, unknown = (x.sum(0) for x in moves.split([root.shape[1], information.n_flat]))
            errors[name] = torch.where(unknown > known + 1e-12, torch.nan, known.sqrt())
        return errors


def with_errors(
    fit: NormalFit, errors: Parameters, method: str, level: float, n_resamples: int | None = None
) -> NormalFit:
    order, is_unknown = EntryLabels.of(fit).order, unknown_parameters(fit)
    errors = {name: without_unknown(x, is_unknown.get(name)) for name, x in errors.items()}
    record = replace(
        fit.record,
        standard_errors=without_nan(errors["loading"][0, order]),
        standardised_errors=without_nan(errors["standardised_loading"][0, order]),
        parameter_errors={name: without_nan(x) for name, x in errors.items() if name != "loading"},
        error_method=method,
        n_resamples=n_resamples,
        level=float(level),
    )
    return replace(fit, record=record)


_Line = tuple[str, Hashable, Hashable, tuple[int, ...]]  # parameter, column, term and position


def _lines(fit: NormalFit, factors: list[str]) -> Iterator[_Line]:
    """Every parameter that a group may have, in the table's order."""
    module, labels, modelled = fit.module, EntryLabels.of(fit), fit.encoding.modelled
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
    yield from (("discrimination", label, "", (i,)) for label, i in items)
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
        if module.may_correlate[a, b]:
            yield "factor_correlation", factors[a], factors[b], (a, b)


def parameter_table(fit: NormalFit, factors: list[str]) -> pd.DataFrame:
    """As ``MixedFactorAnalysis.parameters_`` describes."""
    points, is_unknown = point_estimates(fit), unknown_parameters(fit)
    exists = {name: ~x.isnan().numpy(force=True) for name, x in points.items()}
    values = {
        name: without_unknown(x, is_unknown.get(name)).numpy(force=True)
        for name, x in points.items()
    }
    stored, groups = fit.record.parameter_errors, group_column(fit.encoding)
    errors = {name: np.array(x, dtype=float) for name, x in (stored or {}).items()}
    lines, found = list(_lines(fit, factors)), []
    for number, group in enumerate(groups[1].levels if groups else [None]):
        for name, column, term, position in lines:
            if exists[name][number][position]:
                estimate = values[name][number][position]
                error = errors[name][number][position] if errors else np.nan
                found.append((group, name, column, term, estimate, error))
    names = ["group", "parameter", "column", "term", "estimate", "standard_error"]
    table = pd.DataFrame(found, columns=names, dtype=object)
    table = table.astype({"estimate": float, "standard_error": float})
    # What has no units and is fixed at 0 or 1 is left slightly off by rounding and by differences.
    has_no_units = ~table["parameter"].isin(["slope", "intercept", "residual_variance"])
    table.loc[has_no_units, "estimate"] = table["estimate"].round(_DECIMALS) + 0.0
    table.loc[has_no_units & (table["standard_error"] < _LEAST_ERROR), "standard_error"] = 0.0
    # The normal approximation fails on the edge, where it would give an interval of no width.
    is_correlation = table["parameter"] == "factor_correlation"
    table.loc[is_correlation & (table["estimate"].abs() > 0.995), "standard_error"] = np.nan
    margin = NormalDist().inv_cdf(0.5 + (fit.record.level or DEFAULT_LEVEL) / 2)
    table["lower"] = table["estimate"] - margin * table["standard_error"]
    table["upper"] = table["estimate"] + margin * table["standard_error"]
    return table if groups else table.drop(columns="group")


def item_table(parameters: pd.DataFrame, fit: NormalFit, with_errors: bool = False) -> pd.DataFrame:
    """A line for each binary or ordinal column, from `parameter_table`.

    A step is numbered by its answer's place on the battery's scale, so that an answer which nobody
    gave to one item leaves a gap, and does not move that item's other steps.
    """
    keys = [name for name in ("group", "column") if name in parameters]
    answers = {column.name: column.answers for column in fit.encoding.standalone}
    own = parameters[parameters["parameter"].isin(_ITEM_PARAMETERS)]
    lines: dict[tuple, dict[tuple[int, int], tuple[float, float]]] = {}
    for line in own.itertuples():
        kind = _ITEM_PARAMETERS.index(line.parameter)
        number = answers[line.column].index(line.term) if kind else 0
        key = tuple(getattr(line, name) for name in keys)
        lines.setdefault(key, {})[kind, number] = line.estimate, line.standard_error
    places = sorted({place for line in lines.values() for place in line})
    is_numbered, table = max(number for _, number in places) > 1, {}
    for kind, number in places:
        name = _ITEM_PARAMETERS[kind] + (f"_{number}" if kind and is_numbered else "")
        cells = np.array([line.get((kind, number), (np.nan, np.nan)) for line in lines.values()])
        table[name] = cells[:, 0]
        if with_errors:
            table[f"{name}_standard_error"] = cells[:, 1]
    index = pd.MultiIndex.from_tuples(list(lines), names=keys)
    return pd.DataFrame(table, index if len(keys) > 1 else index.get_level_values(0))
