"""Standard errors of the reported parameters, by the delta method or from bootstrap replicates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.estimators.classical.curves import ClassicalSolution
from mixfa.estimators.classical.parameters import LEAST_ERROR, Parameters, on_axes, stacked
from mixfa.estimators.classical.unknown import (
    surplus_parameters_note,
    unknown_parameters,
    without_unknown,
)
from mixfa.estimators.factor.record import FactorRecord, Findings, without_nan
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import Differences
from mixfa.models.classical.information import Information
from mixfa.models.classical.items import Estimates, estimates
from mixfa.models.classical.rules import prior_rule
from mixfa.models.classical.table import Kind
from mixfa.models.factor.axes import FactorMoments, aligned_axes
from mixfa.models.factor.rotation import nearest_orthogonal
from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import phase, tracked

# In standard errors. A step through a rotation has to be large against the rotation's tolerance.
_STEP, _ROTATED_STEP = 1e-4, 0.02
_BATCH_ELEMENTS = 2**18


@dataclass(frozen=True)
class Replicator:
    """Evaluates the reported parameters at other points, with axes aligned to the estimate's."""

    record: FactorRecord
    coordinates: Coordinates  # whose point 0 is the estimate
    target: Tensor | None

    @property
    def _rotates(self) -> bool:
        module = self.coordinates.model
        return module.table.is_exploratory and module.n_components > 1

    @torch.no_grad()
    def deviations(self, replicates: Tensor) -> Parameters:
        """Compute standard errors from replicates of shape (replicates, groups, parameters)."""
        aligned = self._aligned(self._estimates(replicates, 1))
        # A table with no levels has empty parameters, of which ``std`` warns.
        return {name: x.std(0) if x.numel() else x[0] for name, x in aligned.items()}

    def _estimates(self, parameters: Tensor, axis: int) -> Estimates:
        """Evaluate parameters that have two leading axes, of which ``axis`` has the groups."""
        model, shape = self.coordinates.model, parameters.shape[:2]
        numbers = torch.arange(len(model.groups)).unsqueeze(1 - axis).expand(shape).flatten()
        size = len(prior_rule(model.n_components if model.groups[0].softmax else 1))
        size *= len(model.raw_loadings) + sum(model.layout.levels)
        parts = [
            self.coordinates.call_each(
                numbers[at].tolist(), parameters.flatten(0, 1)[at], estimates
            )
            for at in tracked(row_slices(len(numbers), size, _BATCH_ELEMENTS))
        ]
        return Estimates(*(torch.cat(x).unflatten(0, shape) for x in zip(*parts, strict=True)))

    def _aligned(self, found: Estimates) -> Parameters:
        module, record = self.coordinates.model, self.record
        axes = found.mean.new_tensor(record.rotation).expand_as(found.covariance)
        if self._rotates:
            first = FactorMoments(found.cross[:, 0], found.covariance[:, 0])
            estimate = module.factor_moments(), axes[0, 0], record.rotated_by, self.target
            axes = aligned_axes(first, *estimate)[:, None].expand_as(axes)
            if not module.table.shares(Kind.SLOPE):  # as ``canonicalise`` rotates the other groups
                axes = nearest_orthogonal(found.loadings.mT @ found.loadings[:, :1]) @ axes
        return on_axes(module, found, axes)

    def _extrapolated(self, points: Tensor) -> Estimates:
        """Extrapolate linearly to ``points``, of (size, points), from a few evaluations."""
        coordinates, layout = self.coordinates, self.coordinates.model.layout
        differences = Differences.of(coordinates.free, coordinates.model.n_columns)
        steps, found = differences.moves(), []
        # No column's parameters move the factors' moments, so any column will do for those.
        factors = layout.columns.new_zeros(coordinates.model.n_components)
        levels, entries = layout.columns[layout.level_place], layout.columns[layout.entry_place]
        owners = dict.fromkeys(["mean", "covariance", "coefficients", "origin"], factors)
        owners |= {"steps": levels, "thresholds": levels}
        evaluated = self._estimates(coordinates.origin[:, None] + steps, 0)
        for moves, *values in zip((coordinates.jacobian() @ points).mT, *evaluated, strict=True):
            named = zip(Estimates._fields, values, strict=True)
            parts = ((x, owners.get(name, entries)) for name, x in named)
            found.append([differences.extrapolate(*part, moves) for part in parts])
        return Estimates(*(part.transpose(0, 1) for part in stacked(found)))

    @phase("computing standard errors")
    @torch.no_grad()
    def delta_method(self, information: Information) -> Parameters:
        """Compute standard errors. They are NaN for what moves along an undetermined direction."""
        root, step = information.root, _ROTATED_STEP if self._rotates else _STEP
        directions = torch.cat([torch.zeros_like(root[:, :1]), root, information.flat], 1)
        errors = {}
        for name, values in self._aligned(self._extrapolated(step * directions)).items():
            moves = ((values[1:] - values[0]) / step).square()
            known, unknown = (
                x.sum(0) for x in moves.split([root.shape[1], information.flat.shape[1]])
            )
            errors[name] = torch.where(unknown > known + 1e-12, torch.nan, known.sqrt())
        return errors


def error_findings(
    solution: ClassicalSolution,
    errors: Parameters,
    method: str,
    confidence: float,
    n_resamples: int | None = None,
) -> Findings:
    """Convert standard errors to the fields of a record."""
    order, is_unknown = solution.labels.order, unknown_parameters(solution.fit)
    errors = {name: without_unknown(x, is_unknown.get(name)) for name, x in errors.items()}
    if surplus_parameters_note(solution.fit):  # the margins still determine the thresholds
        errors |= {
            name: x.masked_fill(x > LEAST_ERROR, torch.nan)
            for name, x in errors.items()
            if name != "threshold"
        }
    return {
        "standard_errors": without_nan(errors.pop("loading")[0, order]),
        "standardised_errors": without_nan(errors["standardised_loading"][0, order]),
        "parameter_errors": {name: without_nan(x) for name, x in errors.items()},
        "error_method": method,
        "n_resamples": n_resamples,
        "level": confidence,
    }
