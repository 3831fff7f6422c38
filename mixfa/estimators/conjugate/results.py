"""The parts of inference that are particular to the conjugate prior."""

import copy

import pandas as pd
import torch

from mixfa.estimators.conjugate.tester import ConjugateTester
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.record import FactorRecord, Findings
from mixfa.estimators.factor.refits import Bootstrap
from mixfa.estimators.factor.reliability import ScoredEntries
from mixfa.estimators.factor.results import FactorResults, Rows
from mixfa.estimators.factor.weights import are_frequencies, effective_weights
from mixfa.models.conjugate import FactorModel, FactorObjective
from mixfa.models.conjugate.true_scores import error_variances
from mixfa.models.factor.axes import FactorMoments, aligned_axes
from mixfa.models.factor.rotation import aligned_rotations, rotated

ConjugateFit = FitResult[FactorModel, FactorRecord]


class ConjugateResults(FactorResults[FactorModel]):
    """Its standard errors come only from the bootstrap."""

    def tester(self, rows: TrainingRows) -> ConjugateTester:
        weighting, max_iter = self.settings.weighting, self.settings.max_iter
        weights = effective_weights(rows.weights, weighting)
        sample = rows.values, weights, are_frequencies(rows.weights, weighting)
        return ConjugateTester(*sample, max_iter, from_moments=rows.from_moments)

    def bootstrap(self, resampling: Bootstrap, confidence: float) -> Findings:
        module, record = copy.deepcopy(self.module).cpu(), self.record
        # The paper's model has no penalty, whatever weight a file of format 2 records for it.
        shrinkage = 0.0 if module.equal_norms else record.shrinkage
        n_rows = self.settings.sample_size(resampling.weights)
        objective = FactorObjective(module, penalty_weight=shrinkage / n_rows)
        points, coordinates = resampling.optima(objective), objective.coordinates
        alignment = self.solution.axes.cpu(), record.rotated_by, self._target()
        with torch.no_grad():
            loadings = coordinates(points).loadings
            joints = (module.covariance_at(coordinates(point)) for point in points)
            each = (FactorMoments.from_joint(joint, module.n_components) for joint in joints)
            replicates = FactorMoments(*(torch.stack(part) for part in zip(*each, strict=True)))
            if record.unit_variance:
                axes = aligned_axes(replicates, module.factor_moments(), *alignment)
            else:
                axes = aligned_rotations(loadings, module.loadings(), *alignment)
        order = self.solution.labels.order
        return {
            "standard_errors": rotated(loadings, axes).std(0)[order].tolist(),
            "standardised_errors": replicates.standardised(axes)[0].std(0)[order].tolist(),
            "n_resamples": len(points),
            "level": confidence,
        }

    def _scored_entries(self, rows: Rows | None) -> ScoredEntries:
        module = self.module
        return ScoredEntries.of(self.solution, module.implied_covariance(), error_variances(module))

    def _latent_loadings(self) -> pd.DataFrame:
        return super()._latent_loadings()[:0]  # this prior has no latent responses

    @property
    def _heywood_fixes(self) -> str:
        return "" if self.module.equal_norms else ", raise shrinkage, or set equal_norms=True"
