"""Fitting and fine-tuning the model with the conjugate prior."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.estimators.conjugate.results import ConjugateFit, ConjugateResults
from mixfa.estimators.conjugate.search import plan_search, warn_if_slow
from mixfa.estimators.core.custom_heads import build_with_custom, head_classes, head_structure
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.family import Family
from mixfa.estimators.factor.improper import DEFAULT_SHRINKAGE
from mixfa.estimators.factor.record import FactorRecord, Outcome, fit_record
from mixfa.heads import Head
from mixfa.models.conjugate import FactorModel, FactorObjective
from mixfa.models.conjugate.objective import FactorBatch
from mixfa.models.conjugate.plans import FIT_BUDGET
from mixfa.models.conjugate.preconditioner import Preconditioned
from mixfa.models.conjugate.starts import Spectrum
from mixfa.models.conjugate.warm_start import warm_start_factors
from mixfa.models.objective import Objective

_SAMPLED_TOL = 1e-4  # the gradient of a sampled sum is too noisy for a smaller tolerance


@dataclass(frozen=True)
class ConjugateFamily(Family[FactorModel]):
    """``MixedFactorAnalysis(prior="mixture")``. With ``equal_norms`` it is the paper's model."""

    equal_norms: bool

    @property
    def has_equal_norms(self) -> bool:
        return self.equal_norms

    @property
    def _shrinkage(self) -> float:
        if self.equal_norms:  # the paper's model has no penalty
            return 0.0
        given = self.settings.shrinkage
        return DEFAULT_SHRINKAGE if given == "auto" else float(given)

    def accepts_head(self, head: type[Head]) -> bool:
        return head.supports("gaussian") or head.supports("softmax")

    def adapt(self, encoding: TableEncoding) -> TableEncoding:
        for name, head in head_classes(self.settings.heads).items():
            if not self.accepts_head(head):
                raise DataError(
                    f"The mixture prior cannot integrate {head.__name__}, the head of {name!r}. "
                    "Use a DiscreteHead that only sets the wiring, or a ContinuousHead that only "
                    "sets the transform; or use prior='normal' or MMFA."
                )
        return encoding

    def structure(self, encoding: TableEncoding, rank: int) -> dict[str, Any]:
        structure = {"n_components": rank, "equal_norms": bool(self.equal_norms)}
        return structure | head_structure(self.settings.heads, encoding)

    def build_module(self, encoding: TableEncoding, **structure: Any) -> FactorModel:
        kinds, sizes = zip(*((c.type_name, len(c.levels)) for c in encoding.modelled), strict=True)
        heads = build_with_custom(kinds, sizes, structure.pop("heads", None), self.settings.heads)
        return FactorModel(heads, **structure)

    def results(self, fit: ConjugateFit) -> ConjugateResults:
        return ConjugateResults(fit, self.settings)

    def estimate(self, rows: TrainingRows, rank: int) -> ConjugateFit:
        settings, structure = self.settings, self.structure(rows.encoding, rank)
        module, table = self.build_module(rows.encoding, **structure), (rows.values, rows.weights)
        module.calibrate(*table)
        penalty_weight = self._shrinkage / settings.sample_size(rows.weights)
        objective = FactorObjective(module, penalty_weight=penalty_weight)
        search = plan_search(objective, *table, settings.n_init, settings.solver)
        if settings.adam is None:
            warn_if_slow(objective, rows.values, search)
        spectrum = objective.spectrum(*table)
        starts = objective.starts_from(spectrum, search.n_starts, rows.generator)
        record = self._optimise(objective, starts, rows, "train", search.pilot, spectrum)
        return FitResult(rows.encoding, module, structure, record)

    def estimate_from(
        self, start: ConjugateFit, rows: TrainingRows, tuning: FineTuning, n_rows: float
    ) -> ConjugateFit:
        loadings, heads = tuning.frozen_columns("loadings"), tuning.frozen_columns("heads")
        structure = start.structure | head_structure(self.settings.heads, rows.encoding)
        spans = zip(tuning.mapping.columns, start.encoding.modelled, strict=True)
        if any(p in loadings and rows.encoding.modelled[p].span > c.span for p, c in spans):
            structure["equal_norms"] = False  # a further level's vector changes its column's norm
        module = self.build_module(rows.encoding, **structure)
        added = warm_start_factors(module, start.module, tuning.mapping, rows.values, rows.weights)
        objective = FactorObjective(module, loadings, heads, added, self._shrinkage / n_rows)
        point = objective.coordinates.current_point()
        record = self._optimise(objective, point[None], rows, "finetune")
        return FitResult(rows.encoding, module, structure, record)

    def _optimise(
        self,
        objective: FactorObjective,
        starts: Tensor,
        rows: TrainingRows,
        label: str,
        pilot: FactorBatch | None = None,
        spectrum: Spectrum | None = None,
    ) -> FactorRecord:
        model, settings = objective.model, self.settings
        is_sampled = model.plan(FIT_BUDGET).method == "sampling"
        minimised: Objective = objective
        if spectrum is not None and objective.needs_preconditioner(spectrum):
            minimised = preconditioned = Preconditioned(objective, spectrum)
            starts = preconditioned.from_coordinates(starts)
        log_likelihood, progress = fit_gradient(
            minimised,
            starts,
            rows,
            f"{label}/log_likelihood",
            max_iter=settings.max_iter,
            tol=max(settings.tol, _SAMPLED_TOL) if is_sampled else settings.tol,
            adam=settings.adam,
            pilot=pilot,
        )
        sums = objective.audit(rows.values)
        if any(method != "enumeration" for _, method, *_ in sums):
            log_likelihood = objective.stored_log_likelihood(rows.values, rows.weights)
        outcome = Outcome(log_likelihood, progress, sums)
        return fit_record(model, outcome, rows, settings.weighting, self._shrinkage)
