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
    prior, table, variables = group.prior, model.table, model.variables
    deviations = prior.moments().covariance.diagonal().sqrt()
    disturbances = prior.matrices()[1].diagonal().clone()
    per_unit, unexplained = _response_scales(model, group)
    # A residual's variable is part of its column's residual, though the predictor includes it.
    columns, own = list(variables.residuals), slice(variables.n_latent, variables.n_hidden)
    unexplained[columns] += disturbances[own] * per_unit[columns].square()
    disturbances[own] = unexplained[columns] / per_unit[columns].square()

    found = (values * per_unit[table.column]).masked_fill(table.kind == Kind.OTHER, torch.nan)
    found = torch.where(table.kind == Kind.RESIDUAL_VARIANCE, unexplained[table.column], found)
    blocks = table.unflatten(found)
    blocks["raw_loadings"] *= deviations[prior.parents]

    paths, estimates = prior.all_paths, prior.all_values()
    is_correlation = (paths.matrix == COVARIANCE) & (paths.lhs != paths.rhs)
    of_disturbances = paths.typical_sizes(disturbances.abs().sqrt())
    sizes = torch.where(is_correlation, of_disturbances, paths.typical_sizes(deviations))
    of_paths = torch.where(estimates == 0, 0.0, estimates / sizes)
    blocks["prior.values"].copy_(of_paths[: len(prior.values)])
    return torch.cat([found, of_paths[len(prior.values) :]]), unexplained


def _response_scales(model: StructuralModel, group: PathGroup) -> tuple[Tensor, Tensor]:
    """Describe the response of each column that has a head and is not categorical.

    Returns by how many of its standard deviations it moves with one reported unit of its predictor,
    and the proportion of its variance that the predictor leaves. Both are NaN for other columns.
    """
    per_unit, unexplained = torch.full((2, model.n_columns), torch.nan, dtype=torch.float64)
    if not model.has_heads:
        return per_unit, unexplained
    layout, slopes, (cross, covariance) = group.layout, group.slopes(), latent_moments(group)[0]
    variances = (slopes @ covariance * slopes).sum(1)
    # The standardised response's regression on the parents is a multiple of the predictor.
    multiples = (cross * slopes).sum(1) / variances
    multiples = torch.where(variances > 0, multiples, group.noise_variances().rsqrt())
    multiples = multiples.masked_fill(layout.entry_centring > 0, torch.nan)
    columns, gains = layout.columns[layout.entry_place], reported_units(group, model.table)[1]
    at = model.table.find(Kind.INTERCEPT, columns)  # whose unit is that of the predictor
    per_unit[columns] = multiples / torch.where(at >= 0, gains[at], 1.0)
    unexplained[columns] = 1 - multiples.square() * variances
    return per_unit, unexplained
