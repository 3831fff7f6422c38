"""Choosing between M2 and the test of the residual correlations."""

import math
from dataclasses import dataclass

from mixfa.estimators.classical.tester import ClassicalTester
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.table import Kind
from mixfa.models.factor.fit_indices import Assessment, UntestableError
from mixfa.models.irt.m2 import m2_test

TESTS = ("m2", "m2*", "correlations")


@dataclass
class ItemTester(ClassicalTester):
    test: str = "m2"

    def assess(self, module: NormalFactorModel, converged: bool, operations: float) -> Assessment:
        """Use the chosen test if it applies, and otherwise the other.

        M2 leaves out columns of numbers and needs frequency weights. The test of the correlations
        has no terms for guessing or covariates.
        """
        is_linear = not (module.covariates or module.table.of_kind(Kind.GUESSING).any())
        suits_m2 = self.are_frequencies and not module.layout.n_continuous
        if is_linear and (self.test == "correlations" or not suits_m2):
            return super().assess(module, converged, operations)
        if not converged:
            return Assessment.withheld(UntestableError("the fit did not converge"))
        rows = self.values, self.weights, self.are_frequencies
        found = m2_test(module, *rows, self.test != "m2*", self.max_seconds)
        statistic = found.indices["chi2"]
        return found if math.isnan(statistic) else found.updated(m2=statistic)
