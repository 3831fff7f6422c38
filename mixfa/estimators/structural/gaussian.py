"""Standard errors and tests for a structural model of real columns, in closed form."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.stats import chi2
from torch import Tensor

from mixfa.estimators.factor.gaussian_test import FIT_OPERATIONS, rejects_too_often, with_robust
from mixfa.estimators.structural.sample import Sample
from mixfa.estimators.structural.uncertainty import Uncertainty, inverse_root
from mixfa.heads.summaries import column_moments
from mixfa.models.factor.fit_indices import Assessment, ExactFitTest, UntestableError, added_tests
from mixfa.models.factor.likelihood_ratio import (
    Gaussian,
    likelihood_ratio_test,
    small_sample_inflation,
)
from mixfa.models.factor.paths import PathMoments, PathStructure, expected_information
from mixfa.models.factor.robust import (
    GaussianRows,
    parameter_derivatives,
    robust_operations,
    robust_tests,
)
from mixfa.models.structural.linear import LinearModel
from mixfa.models.structural.model import StructuralModel

# The indices of a model with no degrees of freedom, which reproduces any table.
SATURATED = {"rmsea": 0.0, "rmsea_low": 0.0, "rmsea_high": 0.0, "cfi": 1.0, "tli": 1.0}


@dataclass(frozen=True)
class GaussianInference:
    """The conventions are lavaan's, for ML, for ``missing="ml"`` and for MLR."""

    module: StructuralModel
    sample: Sample
    has_means: bool

    @cached_property
    def linear(self) -> LinearModel:
        return LinearModel.of(self.module)

    @cached_property
    def _at_estimate(self) -> tuple[PathMoments, Tensor]:
        """The groups' moments, and the directions in which the parameters are free."""
        values = torch.stack([group.prior.all_values().detach() for group in self.module.groups])
        deviations = self.module.groups[0].prior.deviations
        return self.linear.moments(values), self.linear.constrained(values, deviations)[1]

    @cached_property
    def structures(self) -> list[PathStructure]:
        (moments, directions), linear = self._at_estimate, self.linear
        return [
            PathStructure(PathMoments(*each), linear.observed, linear.paths, selection)
            for *each, selection in zip(*moments, directions, strict=True)
        ]

    @cached_property
    def groups(self) -> list[GaussianRows]:
        """Each group's rows. Their ``saturated`` moments are only the model's."""
        found, n_covariates = [], len(self.module.variables.covariates)
        for number, structure in enumerate(self.structures):
            rows = self.sample.of_group(number)
            table = rows.values[:, self.module.covariates], rows.weights, rows.are_frequencies
            found.append(
                GaussianRows(*table, structure.moments, rows.clusters, n_covariates, self.has_means)
            )
        return found

    @property
    def has_gaps(self) -> bool:
        return bool(self.sample.values.isnan().any())

    def uncertainty(self, between_groups: bool) -> Uncertainty:
        """Use the expected information for a complete table, and otherwise the observed one.

        It always has the covariances ``between_groups``.
        """
        (moments, directions), linear, outer = self._at_estimate, self.linear, None
        if self.sample.is_robust or self.has_gaps:
            _, information, outer = parameter_derivatives(self.groups, self.structures)
            kind = "the observed information"
        else:
            precision = moments.among(linear.observed).covariance.inverse()
            each = expected_information(moments.tangents(linear.paths, linear.observed), precision)
            counts = torch.stack([rows.weights.sum() for rows in self.groups])
            weighted = (counts[:, None, None] * each) @ directions
            information = directions.flatten(0, 1).T @ weighted.flatten(0, 1)
            kind = "the expected information"
        (root, flat), effective = inverse_root(information), None
        if self.sample.is_robust and outer is not None:
            variances, axes = torch.linalg.eigh(root.T @ outer @ root)
            root, effective = root @ axes * variances.clamp_min(0.0).sqrt(), float(variances.sum())
            kind = "the sandwich estimator"
        in_table = linear.position >= 0
        moves = directions.new_zeros(*self.module.table.value.shape, directions.shape[2])
        moves[:, linear.position[in_table]] = directions[:, in_table]
        return Uncertainty(moves @ root, moves @ flat, kind, effective)

    @cached_property
    def _ratios(self) -> tuple[ExactFitTest, list[GaussianRows]]:
        """The likelihood ratio against the saturated model, and the rows with that model."""
        tests, groups = [], []
        for rows in self.groups:
            centre, scale = column_moments(rows.values, rows.weights)
            standard, units, (mean, covariance) = (
                (rows.values - centre) / scale,
                scale.outer(scale),
                rows.saturated,
            )
            model = Gaussian((mean - centre) / scale, covariance / units)
            test, (mean, covariance) = likelihood_ratio_test(standard, rows.weights, model)
            groups.append(
                replace(rows, saturated=Gaussian(centre + scale * mean, covariance * units))
            )
            if (
                count := rows.n_covariates
            ):  # both the model and the baseline leave their moments free
                given = Gaussian(model.mean[-count:], model.covariance[-count:, -count:])
                own = likelihood_ratio_test(standard[:, -count:], rows.weights, given)[0]
                test = replace(
                    test,
                    df=test.df - own.df,
                    baseline_noncentrality=test.baseline_noncentrality - own.baseline_noncentrality,
                    baseline_df=test.baseline_df - own.baseline_df,
                )
            # No covariance is tested between columns that share no row.
            is_seen = (~standard.isnan()).double()
            apart = int((is_seen.T @ is_seen == 0).sum()) // 2
            tests.append(
                replace(
                    test,
                    df=test.df - apart,
                    baseline_noncentrality=test.baseline_noncentrality + apart,
                    baseline_df=test.baseline_df - apart,
                )
            )
        total = added_tests(tests)
        return replace(total, df=total.df - self.module.n_free_parameters()), groups

    def residuals(self) -> list[Tensor]:
        """Compute each group's observed less implied correlations, with NaN for unseen pairs."""
        found = []
        for rows, structure in zip(self._ratios[1], self.structures, strict=True):
            observed, implied = (
                x / x.diagonal().sqrt().outer(x.diagonal().sqrt())
                for x in (rows.saturated.covariance, structure.moments.covariance)
            )
            is_seen = (~rows.values.isnan()).double()
            found.append((observed - implied).masked_fill(is_seen.T @ is_seen == 0, torch.nan))
        return found

    def assess(self) -> Assessment:
        try:
            plain, groups = self._ratios
        except UntestableError as reason:
            return Assessment.withheld(reason)
        method = "full-information likelihood ratio" if self.has_gaps else "likelihood ratio"
        # Steiger's (1998) RMSEA for several groups takes their mean size.
        n_rows = float(self.sample.weights.sum()) / len(groups)
        if plain.df <= 0:
            found = Assessment.withheld(UntestableError("the model has no degrees of freedom left"))
            if not plain.df:
                found = found.updated(chi2=plain.statistic, df=0, **SATURATED)
        # Gaps make the plain RMSEA and CFI look too good, and the robust ones correct that.
        elif self.sample.is_robust or (
            self.has_gaps and robust_operations(groups) <= FIT_OPERATIONS
        ):
            found = self._robust(plain, method, n_rows)
        else:
            found = self._with_correction(Assessment.of(plain, method, n_rows))
        return found.updated(srmr=self._srmr())

    def _robust(self, plain: ExactFitTest, method: str, n_rows: float) -> Assessment:
        # The traces cover the joint model, so there the covariates' moments are parameters too.
        is_moment, structures = self.linear.position < 0, []
        own = torch.eye(len(is_moment)).double()[:, is_moment]
        for number, structure in enumerate(self.structures):
            blocks = (own * (number == other) for other in range(len(self.structures)))
            structures.append(
                replace(structure, selection=torch.cat([structure.selection, *blocks], 1))
            )
        try:
            scaled, robust = robust_tests(plain, self._ratios[1], structures)
        except UntestableError as reason:
            if not self.sample.are_frequencies:
                return Assessment.withheld(reason)
            return Assessment.of(plain, f"{method}; no robust test, because {reason}", n_rows)
        if self.sample.are_frequencies:
            return with_robust(
                self._with_correction(Assessment.of(plain, method, n_rows)), scaled, robust, n_rows
            )
        found = Assessment.of(robust, f"{method}, scaled for the weights", n_rows)
        return found.updated(chi2=scaled.statistic, p_value=chi2.sf(scaled.statistic, plain.df))

    def _with_correction(self, found: Assessment) -> Assessment:
        """Add a p-value with Bartlett's correction, if the rows are few enough for it to matter."""
        size, rank = len(self.module.variables.real), self.module.n_scores
        sizes = [float(rows.weights.sum()) for rows in self.groups]
        inflation = math.fsum(small_sample_inflation(size, rank, n) for n in sizes) / len(sizes)
        statistic, df = found.indices["chi2"], found.indices["df"]
        if not rejects_too_often(df, inflation):
            return found
        p_value = chi2.sf(statistic / inflation, df)
        remark = (
            f"; at this ratio of rows to columns χ² is about {inflation - 1:.0%} too large, and "
            f"with Bartlett's correction p is {p_value:.3f}"
        )
        return replace(found.updated(p_value_corrected=p_value), method=found.method + remark)

    def _srmr(self) -> float:
        """Compute Bentler's: the residual moments, in units of the observed deviations."""
        total = 0.0
        for rows, structure in zip(self._ratios[1], self.structures, strict=True):
            (mean, covariance), implied = rows.saturated, structure.moments
            units = covariance.diagonal().sqrt()
            lower = torch.ones_like(covariance, dtype=torch.bool).tril()
            parts = [((covariance - implied.covariance) / units.outer(units))[lower]]
            parts += [(mean - implied.mean) / units] * self.has_means
            total += float(rows.weights.sum() * torch.cat(parts).square().mean().sqrt())
        return total / float(self.sample.weights.sum())
