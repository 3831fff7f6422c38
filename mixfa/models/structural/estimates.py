"""A structural model's parameters in the units that are reported, and their standardised forms."""

import torch
from torch import Tensor

from mixfa.models.classical.items import latent_moments
from mixfa.models.classical.table import VARIANCES, Kind
from mixfa.models.classical.units import WorkingUnits, reported_units
from mixfa.models.factor.paths import COVARIANCE
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.prior import PathGroup


class Reported:
    """Converts between `WorkingUnits` and reported values, each of shape (groups, parameters).

    Each reported value depends on one working value: it is offset + gain · working, or for the
    noise variance of a head the exponential of that.
    """

    def __init__(self, model: StructuralModel) -> None:
        self.groups, self.units = model.groups, WorkingUnits(model.groups[0], model.table)
        shift, gain = reported_units(model.groups[0], model.table)
        self.offset, self.gain = shift + gain * self.units.offset, gain * self.units.ratio
        self.is_logarithm = model.table.of_kind(*VARIANCES)

    def values(self) -> Tensor:
        working = torch.stack([self.units.encode(*each) for each in enumerate(self.groups)])
        return self.from_working(working)

    def from_working(self, working: Tensor) -> Tensor:
        linear = self.offset + self.gain * working
        return torch.where(self.is_logarithm, linear.exp(), linear)

    def derivatives(self) -> Tensor:
        """Differentiate each of `values` in its working value."""
        return self.gain * torch.where(self.is_logarithm, self.values(), 1.0)

    def assign(self, values: Tensor) -> None:
        linear = torch.where(self.is_logarithm, values.log(), values)
        self.units.store(self.groups, (linear - self.offset) / self.gain)


@torch.no_grad()
def standardised(model: StructuralModel, group: PathGroup, values: Tensor) -> tuple[Tensor, Tensor]:
    """Rescale one group's reported ``values`` as if every variable had a variance of one.

    A covariance becomes the correlation of the two disturbances. A column with a head stands for
    its latent response, as in the classical model. Returns the table's values followed by those
    of the covariates' moments, and each column's proportion of residual variance (NaN if it has
    no head, or is categorical).
    """
    prior, table, layout = group.prior, model.table, group.layout
    deviations = prior.moments().covariance.diagonal().sqrt()
    disturbances, found = prior.matrices()[1].diagonal().clone(), torch.full_like(values, torch.nan)
    unexplained = values.new_full((model.n_columns,), torch.nan)
    if model.has_heads:
        (cross, covariance), thresholds = latent_moments(group)
        # The response's regression on the parents is a multiple of the predictor.
        slopes, columns = group.slopes(), layout.columns[layout.entry_place]
        through = (slopes @ covariance * slopes).sum(1).clamp_min(1e-300)
        multiple = ((cross * slopes).sum(1) / through).masked_fill(
            layout.entry_centring > 0, torch.nan
        )
        table.unflatten(found)["raw_loadings"].copy_(
            slopes * multiple[:, None] * deviations[prior.parents]
        )
        unexplained[columns] = 1 - multiple.square() * through

        # One reported unit of a column's predictor is this many deviations of its response.
        per_unit, gains = torch.full_like(unexplained, torch.nan), reported_units(group, table)[1]
        per_unit[columns] = multiple / table.unflatten(gains)["raw_loadings"][:, 0]
        residuals, own = (
            list(model.variables.residuals),
            slice(model.n_scores, model.variables.n_hidden),
        )
        unexplained[residuals] += disturbances[own] * per_unit[residuals].square()
        disturbances[own] = unexplained[residuals] / per_unit[residuals].square()
        for kind, scaled in (
            (Kind.INTERCEPT, values * per_unit[table.column]),
            (Kind.RESIDUAL_VARIANCE, unexplained[table.column]),
        ):
            found = torch.where(table.kind == kind, scaled, found)
        if (is_step := table.kind == Kind.STEP).any():
            found[is_step] = -thresholds[table.item[is_step]]

    matrix, lhs, rhs = paths = prior.all_paths
    is_correlation = (matrix == COVARIANCE) & (lhs != rhs)
    sizes = torch.where(
        is_correlation,
        paths.typical_sizes(disturbances.abs().sqrt()),
        paths.typical_sizes(deviations),
    )
    estimates = prior.all_values()
    of_paths = torch.where(estimates == 0, 0.0, estimates / sizes)
    table.unflatten(found)["prior.values"].copy_(of_paths[: len(prior.values)])
    return torch.cat([found, of_paths[len(prior.values) :]]), unexplained
