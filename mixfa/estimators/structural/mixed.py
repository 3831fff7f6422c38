"""Standard errors and tests for a structural model in which some columns have heads."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mixfa.estimators.structural.gaussian import SATURATED
from mixfa.estimators.structural.sample import Sample
from mixfa.estimators.structural.uncertainty import Uncertainty
from mixfa.models.classical.information import Information
from mixfa.models.classical.objective import NO_FLOORS, NormalObjective
from mixfa.models.factor.fit_indices import Assessment, UntestableError
from mixfa.models.structural.coordinates import PathCoordinates
from mixfa.models.structural.estimates import Reported
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.moment_test import moment_test
from mixfa.models.structural.moments import GroupMoments, distinct_sorted, systematic_sample
from mixfa.models.structural.posterior import draw_gaps


@dataclass(frozen=True)
class MixedInference:
    """It has the methods of `GaussianInference`. The likelihood needs quadrature."""

    module: StructuralModel
    sample: Sample

    @cached_property
    def coordinates(self) -> PathCoordinates:
        """Those of a copy of the module, which knows the columns that a group's rows lack."""
        values, weights = self.sample.values, self.sample.weights
        return PathCoordinates(self.module.copy_for(values), values, weights)

    @cached_property
    def directions(self) -> Tensor:
        """How each coordinate moves the reported values, as (groups, parameters, coordinates)."""
        return Reported(self.module).derivatives()[..., None] * self.coordinates.jacobian()

    @cached_property
    def groups(self) -> list[GroupMoments]:
        each = (self.sample.of_group(number) for number in range(len(self.module.groups)))
        pairs = zip(self.module.groups, each, strict=True)
        return [GroupMoments(group, rows.values, rows.weights) for group, rows in pairs]

    def uncertainty(self, between_groups: bool) -> Uncertainty:
        """Measure the observed information, with the arguments of `Information.measure`."""
        sample, rule = self.sample, self.module.rule(self.module.order)
        objective = NormalObjective(self.coordinates, rule, floors=NO_FLOORS)
        design = sample.is_robust, sample.are_frequencies, sample.clusters
        found = Information.measure(
            objective, sample.values, sample.weights, *design, between_groups
        )
        root, flat = self.directions @ found.root, self.directions @ found.flat
        return Uncertainty(root, flat, found.kind, found.effective_parameters)

    def assess(self) -> Assessment:
        sample, clusters = self.sample, None
        if sample.clusters is not None:
            clusters = [sample.clusters[sample.groups == x] for x in range(len(self.groups))]
        try:
            test, srmr = moment_test(
                self.groups, self.coordinates, sample.are_frequencies, clusters
            )
        except UntestableError as reason:
            return Assessment.withheld(reason)
        if not test.df:
            found = Assessment.withheld(UntestableError("the model has no degrees of freedom left"))
            return found.updated(chi2=0.0, df=0, srmr=srmr, **SATURATED)
        method = "scaled and shifted test of the residual moments"
        if sample.values.isnan().any():
            method += ", with gaps taken as completely at random"
        # Steiger's (1998) RMSEA for several groups takes their mean size.
        n_rows = float(sample.weights.sum()) / len(self.groups)
        return Assessment.of(test, method, n_rows).updated(srmr=srmr)

    @property
    def entries(self) -> list[tuple[int, int]]:
        """The column of each line of `residuals`, and its level, or −1 unless it is categorical."""
        first = self.groups[0]
        return list(zip(first.columns[1:].tolist(), first.codes[1:].tolist(), strict=True))

    def residuals(self) -> list[Tensor]:
        """Compute each group's observed less implied correlations, with NaN for unseen pairs."""
        return [moments.residual_correlation() for moments in self.groups]

    def simulate(self, number: int, count: int) -> Tensor:
        """Draw rows from one group's model, with the covariates and the gaps of its own rows."""
        rows, given = self.sample.of_group(number), list(self.module.variables.covariates)
        design = 0.0 * rows.values
        design[:, given] = rows.values[:, given]
        distinct, shares, _ = distinct_sorted(design, rows.weights)
        design = distinct[systematic_sample(shares, count)]
        empty = torch.full_like(design, torch.nan)
        empty[:, given] = design[:, given]
        generator = torch.Generator().manual_seed(number)
        drawn = draw_gaps(self.module.groups[number], empty, 1, generator)[:, 0]
        return drawn.masked_fill(design.isnan(), torch.nan)
