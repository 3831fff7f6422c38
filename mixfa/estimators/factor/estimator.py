"""The estimator of mixed factor analysis: its arguments, and how it is fitted."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, row_weights
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, IdentifiabilityWarning, MisfitWarning, warn
from mixfa.estimators.core.custom_heads import (
    build_with_custom,
    head_classes,
    head_structure,
    types_for_heads,
)
from mixfa.estimators.core.finetuning import agreeing_signs
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.ranks import select_rank
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.estimators.core.validation import ValidationRows
from mixfa.estimators.factor.assessment import MAX_RECORDED_ENTRIES, assessment_record
from mixfa.estimators.factor.checks import EqualNormsTest
from mixfa.estimators.factor.gaussian_test import FIT_OPERATIONS
from mixfa.estimators.factor.improper import DEFAULT_SHRINKAGE, warn_if_improper
from mixfa.estimators.factor.normal.cohort import warn_if_off_scale
from mixfa.estimators.factor.normal.design import build_normal, rows_with_answers
from mixfa.estimators.factor.normal.groups import check_groups, warn_of_lacking_columns
from mixfa.estimators.factor.normal.training import NormalTraining
from mixfa.estimators.factor.record import (
    FactorFit,
    FactorModule,
    FactorRecord,
    Outcome,
    SampleRecord,
    fit_record,
    normal_fit,
)
from mixfa.estimators.factor.rotation import (
    check_rotation,
    target_frame,
    with_rotation,
)
from mixfa.estimators.factor.score_errors import with_scale_error
from mixfa.estimators.factor.search import plan_search
from mixfa.estimators.factor.undetermined import undetermined_notes, undetermined_record
from mixfa.estimators.factor.weights import (
    WEIGHTINGS,
    FittedWeights,
    check_frequencies,
    effective_weights,
)
from mixfa.heads import Head
from mixfa.heads.continuous import is_transformed_gaussian
from mixfa.heads.discrete import is_softmax
from mixfa.models.conjugate import FactorModel, FactorObjective
from mixfa.models.conjugate.model import highest_identified_rank
from mixfa.models.conjugate.objective import FactorBatch
from mixfa.models.conjugate.plans import FIT_BUDGET
from mixfa.models.conjugate.warm_start import warm_start_factors
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.parallel import parallel_analysis
from mixfa.utils.arguments import check_choice, check_count, check_positive
from mixfa.utils.column_mapping import ColumnMapping

Rotation = Literal["varimax", "promax", "oblimin", "geomin", "bifactor", "target"]

MAX_ENTRIES = 5000
_SAMPLED_TOL = 1e-4  # a sampled sum is too noisy for less


class MixedFactorAnalysis(NormalTraining):
    """Factor analysis of columns of any type, by plain or penalised maximum likelihood.

    Parameters
    ----------
    n_components : int or "auto", default=2
        The number of factors. "auto" chooses it by ``criterion``. A ``pattern`` sets it.
    prior : {"mixture", "normal"}, default="mixture"
        The factors' distribution: Arai's, under which the likelihood has a closed form, or that of
        classical factor analysis and item response theory. The next four need "normal".
    item_model : {"partial_credit", "graded", "probit"}, default="partial_credit"
        For ordinal columns: the generalised partial credit model, or the graded response model with
        a logit or a probit link. Binary columns are two-parameter logistic, or probit for "probit".
    pattern : dict, optional
        A confirmatory model: maps each factor's name to its columns, which may have wildcards.
        Other loadings are zero, and other columns are ignored. Factors correlate, except one whose
        columns all load on a wider factor too, as in a bifactor model.
    groups : hashable, optional
        The column of each row's group. The first in sorted order, or in ``types``' list of its
        levels, is the reference, whose factors have mean 0 and variance 1.
    invariance : {"configural", "metric", "scalar"}, default="configural"
        What the groups share: nothing, the slopes, or the intercepts and thresholds too.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal", "categorical" or
        "ignore", or to a list of its levels in order. Other columns are inferred.
    bounds : dict, optional
        Maps a numeric column to its (low, high), either of which may be None. Imputations and
        draws stay within them. Bounds that are plain, such as never negative, are inferred.
    relations : bool, default=True
        Whether to find exact relations between columns, such as totals and flags, and keep them in
        imputations and draws. ``relations_``, the notes and the report name them.
    skips : dict or "auto", optional
        The questions that some answers skip, whose gaps are then left empty, as in
        ``{"cigarettes": {"smoker": "no"}}``. "auto" accepts every such pattern that is found.
        By default those only get a warning.
    heads : dict, optional
        Maps a column to a ``ContinuousHead`` or ``DiscreteHead`` subclass of your own. The normal
        prior takes any ``Head``, such as ``PoissonHead``.
    equal_norms : bool, default=False
        Fit the paper's model, in which all columns' loadings have one norm and there is no
        penalty. It warns if the data reject that.
    shrinkage : float or "auto", default="auto"
        The weight of a penalty that prevents Heywood cases. It does not grow with the rows, and 0
        is plain maximum likelihood. "auto" is 0.25 under the mixture prior. Under the normal prior
        it is 0, unless a model with no ``pattern`` or ``groups`` then has a Heywood case. Tests and
        information matrices are always those of the likelihood alone.
    rotation : {"varimax", "promax", "oblimin", "geomin", "bifactor", "target"}, optional
        Applied to the standardised loadings. Varimax and bifactor are orthogonal.
    target : dict, DataFrame or array, optional
        For ``rotation="target"``. A dict maps each factor's name to its columns, whose other
        loadings then aim at zero. A DataFrame or array, shaped like ``loadings_``, gives the
        standardised loadings to aim at, with NaN for those that are free.
    criterion : {"bic", "holdout", "parallel"}, default="bic"
        How ``n_components="auto"`` chooses: by BIC, held-out likelihood or parallel analysis.
    weighting : {"frequency", "survey"}, default="frequency"
        What ``sample_weight`` means. Survey weights count as their effective sample size, whatever
        their scale, and the bootstrap draws rows together with their weights.
    solver : {"lbfgs", "adam"}, default="lbfgs"
        Full-batch L-BFGS, or minibatch Adam for very many rows with gaps.
    n_init : int or "auto", default="auto"
        The number of starts. "auto" takes up to 16, fewer as they cost more. Under the normal
        prior it takes the distinct optima of 16 fits to the correlations.
    max_iter : int, default=2000
        The most evaluations from one start (L-BFGS), or epochs (Adam).
    tol : float, default=1e-6
        L-BFGS stops when the largest absolute gradient of the mean loss is below this.
    batch_size : int, default=512
        The rows in one of Adam's minibatches.
    learning_rate : float, default=0.05
        Adam's initial learning rate.
    random_state : int or NumPy generator, optional
        Seeds the starts, and is the default for draws.

    Attributes
    ----------
    standardised_loadings_ : DataFrame of shape (columns, factors)
        The pattern matrix that papers report. A categorical column has a row for each level.
    loadings_ : DataFrame of shape (columns, factors)
        The same in the model's units: noise deviations, or log-odds.
    communalities_ : Series
        The proportion of each column's variance that the factors explain.
    factor_correlation_ : DataFrame of shape (factors, factors)
        The identity, unless the rotation is oblique or the axes are the paper's.
    contribution_ratio_ : Series
        Each factor's proportion of the explained variance.
    standardised_intervals_, intervals_ : DataFrame
        Standard errors and intervals of both kinds of loading, after `bootstrap` or under the
        normal prior.
    parameters_, item_parameters_, group_factors_ : DataFrame
        Under the normal prior: all parameters with their standard errors, the items'
        discriminations and difficulties, and the groups' factor means and variances.
    log_likelihood_, aic_, bic_ : float
        The mean log-likelihood per row, and Akaike's and the Bayesian information criterion.
    n_components_ : int
        The number of factors.
    rank_selection_ : DataFrame
        The figures of each rank that was fitted.
    scree_ : DataFrame
        The eigenvalues and their thresholds, after a parallel analysis.
    sums_ : DataFrame
        How the sums over discrete states, or the integrals, were done, and their error.
    module_ : torch.nn.Module
        The model itself. Its factors are neither standardised nor rotated.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the optimiser met its tolerance.
    n_iter_ : int
        The evaluations or epochs that it took.

    References
    ----------
    Takashi Arai, "Factor analysis for a mixture of continuous and binary random variables".

    Bock and Aitkin (1981), Psychometrika 46, for the normal prior.

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins()
    >>> model = mixfa.MixedFactorAnalysis(n_components=2, random_state=0).fit(penguins)
    >>> model.transform(penguins).shape
    (344, 2)
    >>> bool(model.communalities_["year"] < 0.1 < model.communalities_["body_mass_g"])
    True
    """

    stored_as = "MixedFactorAnalysis"
    freezable = ("loadings", "heads")
    legacy_arguments: ClassVar[dict[str, Any]] = {"shrinkage": 0.0}

    def __init__(
        self,
        n_components: int | Literal["auto"] = 2,
        *,
        prior: Literal["mixture", "normal"] = "mixture",
        item_model: Literal["partial_credit", "graded", "probit"] = "partial_credit",
        pattern: Mapping[Any, Collection[Hashable]] | None = None,
        groups: Hashable = None,
        invariance: Literal["configural", "metric", "scalar"] = "configural",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        heads: Mapping[Hashable, Any] | None = None,
        equal_norms: bool = False,
        shrinkage: float | Literal["auto"] = "auto",
        rotation: Rotation | None = None,
        target: Any = None,
        criterion: Literal["bic", "holdout", "parallel"] = "bic",
        weighting: Literal["frequency", "survey"] = "frequency",
        solver: Literal["lbfgs", "adam"] = "lbfgs",
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 2000,
        tol: float = 1e-6,
        batch_size: int = 512,
        learning_rate: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.prior = prior
        self.item_model = item_model
        self.pattern = pattern
        self.groups = groups
        self.invariance = invariance
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.heads = heads
        self.equal_norms = equal_norms
        self.shrinkage = shrinkage
        self.rotation = rotation
        self.target = target
        self.criterion = criterion
        self.weighting = weighting
        self.solver = solver
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state

    def fit(
        self,
        X: Table,
        y: Any = None,
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        super().fit(X, y, sample_weight, trainer, validation=validation)
        if sample_weight is not None:
            frame, names = self._frame(X), [column.name for column in self.encoding_.modelled]
            weights = row_weights(sample_weight, frame)
            self._fitted_weights = FittedWeights.of(self.module_, names, frame, weights)
        return self

    def rotate(self, rotation: Rotation | None, target: Any = None) -> Self:
        """Change the rotation without fitting again. Standard errors are dropped.

        Parameters
        ----------
        rotation : str or None
            As in the constructor.
        target : dict, DataFrame or array, optional
            As in the constructor.

        Returns
        -------
        self
            With its loadings and scores on the new axes.
        """
        check_rotation(rotation, target, self.n_components_)
        if self._is_confirmatory:
            raise DataError("A pattern fixes the factors, so they cannot be rotated.")
        self._fitted = with_rotation(self._fit, rotation, target)
        self.rotation, self.target = rotation, target
        return self

    def _check_arguments(self) -> None:
        check_count("n_components", self.n_components, auto=True)
        check_count("n_init", self.n_init, auto=True)
        check_count("max_iter", self.max_iter)
        check_count("batch_size", self.batch_size)
        if self.shrinkage != "auto":
            check_positive("shrinkage", self.shrinkage, or_zero=True)
        check_positive("tol", self.tol)
        check_positive("learning_rate", self.learning_rate)
        check_choice("equal_norms", self.equal_norms, (True, False))
        check_choice("criterion", self.criterion, ("bic", "holdout", "parallel"))
        check_choice("weighting", self.weighting, WEIGHTINGS)
        check_choice("solver", self.solver, ("lbfgs", "adam"))
        self._design.check(self.n_components, self.rotation, self.equal_norms)
        rank = None if self.n_components == "auto" else self.n_components
        if rank is None and self.__sklearn_is_fitted__():
            rank = self.n_components_
        check_rotation(self.rotation, self.target, rank)

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        types = types_for_heads(self.heads, self._resolve_types(self.types), frame)
        return TableEncoding.learn(frame, self._design.types(types, frame))

    def _accepts_head(self, head: type[Head]) -> bool:
        return self.prior == "normal" or is_transformed_gaussian(head) or is_softmax(head)

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        encoding = self._design.adapt(encoding)
        if (entries := sum(column.span for column in encoding.standalone)) > MAX_ENTRIES:
            raise DataError(
                f"The columns and categorical levels come to {entries:,}, and the limit for factor "
                f"analysis is {MAX_ENTRIES:,}. Leave some out, or use MMFA."
            )
        for name, head in head_classes(self.heads).items():
            if not self._accepts_head(head):
                raise DataError(
                    f"The mixture prior cannot integrate {head.__name__}, the head of {name!r}. "
                    "Use a DiscreteHead that only sets the wiring, or a ContinuousHead that only "
                    "sets the transform; or use prior='normal' or MMFA."
                )
        return encoding

    def _informative_rows(self, encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
        return rows_with_answers(encoding, values, index)

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> FactorModule:
        if "item_model" in structure:
            return build_normal(encoding, self.heads, **structure)
        return self._mixture_module(encoding, **structure)

    def _mixture_module(self, encoding: TableEncoding, **structure: Any) -> FactorModel:
        kinds, sizes = zip(*((c.type_name, len(c.levels)) for c in encoding.modelled), strict=True)
        heads = build_with_custom(kinds, sizes, structure.pop("heads", None), self.heads)
        return FactorModel(heads, **structure)

    def _train(self, rows: TrainingRows) -> FactorFit:
        spans = [column.span for column in rows.encoding.standalone]
        highest = highest_identified_rank(spans, self.equal_norms)
        check_frequencies(rows.weights, self.weighting)
        check_groups(rows.encoding, rows.values, rows.weights)
        if self.pattern is not None:
            fit = self._train_rank(rows, len(self.pattern))
        elif self.n_components != "auto":
            self._check_rank(rows.encoding, int(self.n_components))
            fit = self._train_rank(rows, int(self.n_components))
        else:
            check_rotation(self.rotation, self.target, None)
            if self.criterion == "parallel":
                fit = self._train_by_parallel_analysis(rows, highest)
            else:
                fit, ranks = select_rank(
                    self._train_rank, _rank_figures, rows, self.criterion, highest
                )
                fit = replace(fit, record=replace(fit.record, ranks=ranks))
        fit = self._on_own_axes(self._assessed(_with_undetermined(fit, rows.values), rows))
        self._warn_of_faults(fit)
        return self._with_cheap_errors(with_scale_error(fit, rows.values), rows)

    def _check_overlap(self, rows: TrainingRows) -> None:
        """That depends on the rank and the pattern, so it is checked after the fit."""

    def _warn_of_faults(self, fit: FactorFit) -> None:
        warn_if_improper(fit)
        for note in undetermined_notes(fit):
            warn(note, IdentifiabilityWarning)
        if (normal := normal_fit(fit)) is not None:
            warn_of_lacking_columns(fit.encoding, normal.module, self._design.factor_names)

    def _on_own_axes(self, fit: FactorFit) -> FactorFit:
        if (names := self._design.factor_names) is None:
            return with_rotation(fit, self.rotation, self.target)
        identity = np.eye(len(names)).tolist()
        return replace(fit, record=fit.record.with_axes(identity, None, True, names))

    def _check_rank(self, encoding: TableEncoding, rank: int) -> None:
        if rank > (span := sum(column.span for column in encoding.standalone)):
            raise DataError(
                f"n_components is {rank}, but the modelled columns span only {span}. Ask for "
                "fewer factors, or model more columns."
            )
        if self.target is not None:  # so that a mistake in it does not cost a fit
            target_frame(self.target, encoding.standalone, rank)

    def _train_by_parallel_analysis(self, rows: TrainingRows, highest: int) -> FactorFit:
        module = (self._normal_module if self.prior == "normal" else self._new_module)(rows, 1)[0]
        module.calibrate(rows.values, rows.weights)
        table = EntryTable.of(module, rows.values, effective_weights(rows.weights, self.weighting))
        scree = rows.process_group.broadcast(parallel_analysis(table, rows.generator))
        if not scree.rank:
            warn(
                "Parallel analysis finds no factor: the columns are no more related than shuffled "
                "ones. One is fitted all the same, and its loadings may be noise.",
                MisfitWarning,
            )
        fit = self._train_rank(rows, min(max(scree.rank, 1), highest))
        return replace(fit, record=replace(fit.record, scree=scree.as_lists()))

    @property
    def _mixture_shrinkage(self) -> float:
        """The paper's model has no penalty."""
        if self.equal_norms:
            return 0.0
        return DEFAULT_SHRINKAGE if self.shrinkage == "auto" else float(self.shrinkage)

    def _new_module(self, rows: TrainingRows, rank: int) -> tuple[FactorModel, dict[str, Any]]:
        structure: dict[str, Any] = {"n_components": rank, "equal_norms": bool(self.equal_norms)}
        structure |= head_structure(self.heads, rows.encoding)
        return self._mixture_module(rows.encoding, **structure), structure

    def _train_rank(self, rows: TrainingRows, rank: int) -> FactorFit:
        if self.prior == "normal":
            return self._train_normal(rows, rank)
        module, structure = self._new_module(rows, rank)
        module.calibrate(rows.values, rows.weights)
        weight = self._mixture_shrinkage / self._sample_size(rows.weights)
        objective = FactorObjective(module, penalty_weight=weight)
        count, pilot = plan_search(objective, rows.values, rows.weights, self.n_init, self.solver)
        starts = objective.starts(rows.values, rows.weights, count, rows.generator)
        record = self._optimise(objective, starts, rows, "train", pilot)
        return FitResult(rows.encoding, module, structure, record)

    def _assessed(self, fit: FactorFit, rows: TrainingRows) -> FactorFit:
        """The fit with its sample size and fit indices, so that ``summary`` needs no table."""
        module, values = fit.module, rows.values
        weights = effective_weights(rows.weights, self.weighting)
        record = replace(fit.record, sample=_sample_record(values, rows.weights, self.weighting))
        equal_norms = None
        if isinstance(module, FactorModel) and module.equal_norms and record.converged:
            equal_norms = EqualNormsTest.run(self._unpenalised, module, values, weights)
            equal_norms.warn_if_rejected(fit)
        # Adam ends too far from the optimum for a test, which multiplies that distance by N.
        if self.solver == "lbfgs" and len(module.raw_loadings) <= MAX_RECORDED_ENTRIES:
            comparer, converged = self._comparer(fit, rows), record.converged
            if record.shrinkage and converged:
                module, converged, improper = self._without_penalty(fit, comparer)
                record = replace(record, improper=improper or None)
            elif converged and not torch.allclose(comparer.weights, weights):
                module, converged = self._maximum_likelihood(module, comparer)
            found = self._assess(module, comparer, converged, equal_norms, FIT_OPERATIONS)
            table = EntryTable.of(module, values, weights)
            record = replace(record, assessment=assessment_record(fit, found, table, values))
        return replace(fit, record=record)

    def _finetune(self, start: FactorFit, rows: TrainingRows, tuning: FineTuning) -> FactorFit:
        self._check_same_design(start)
        self._check_rank(rows.encoding, start.module.n_components)
        new = slice(tuning.n_new_rows)
        weights = effective_weights(rows.weights[new], self.weighting)
        n_rows = float(weights.sum()) + tuning.prior_rows
        fit: FactorFit
        if (normal := normal_fit(start)) is not None:
            fit = self._finetune_normal(normal, rows, tuning, n_rows)
        else:
            fit = self._finetune_mixture(start, rows, tuning, n_rows)
        if fit.record.cohort is None:
            warn_if_off_scale(start, rows, tuning)
        sample = _sample_record(rows.values[new], rows.weights[new], self.weighting)
        sample["prior_rows"] = tuning.prior_rows
        old = start.record
        # Replay samples have every old column, and so would hide what the old rows left open.
        fit = _with_undetermined(fit, rows.values[new] if old.undetermined else rows.values)
        fit = replace(fit, record=replace(fit.record, sample=sample))
        if tuning.freeze:
            axes = old.rotation, old.rotated_by, old.unit_variance, old.factor_names
            fit = replace(fit, record=fit.record.with_axes(*axes))
        else:
            fit = self._on_own_axes(fit)
        self._warn_of_faults(fit)
        return fit

    def _with_signs_of(self, start: FactorFit, fit: FactorFit, mapping: ColumnMapping) -> FactorFit:
        if self._design.factor_names is not None or self.target is not None:
            return fit  # their markers set the signs
        signs = agreeing_signs(self, start, fit, mapping).numpy()
        if (signs > 0).all():
            return fit
        axes = np.array(fit.record.rotation or np.eye(len(signs))) * signs
        return replace(fit, record=replace(fit.record, rotation=axes.tolist()))

    def _finetune_mixture(
        self, start: FactorFit, rows: TrainingRows, tuning: FineTuning, n_rows: float
    ) -> FactorFit:
        assert isinstance(start.module, FactorModel)
        frozen = [tuning.frozen_columns(part) for part in self.freezable]
        structure = start.structure | head_structure(self.heads, rows.encoding)
        spans = zip(tuning.mapping.columns, start.encoding.modelled, strict=True)
        if any(p in frozen[0] and rows.encoding.modelled[p].span > c.span for p, c in spans):
            structure["equal_norms"] = False  # a further level's vector changes its column's norm
        module = self._mixture_module(rows.encoding, **structure)
        added = warm_start_factors(module, start.module, tuning.mapping, rows.values, rows.weights)
        weight = self._mixture_shrinkage / n_rows
        objective = FactorObjective(module, frozen[0], frozen[1], added, weight)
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
    ) -> FactorRecord:
        model = objective.model
        is_sampled = model.plan(FIT_BUDGET).method == "sampling"
        log_likelihood, progress = fit_gradient(
            objective,
            starts,
            rows,
            f"{label}/log_likelihood",
            max_iter=self.max_iter,
            tol=max(self.tol, _SAMPLED_TOL) if is_sampled else self.tol,
            adam=self._adam,
            pilot=pilot,
        )
        sums = objective.audit(rows.values)
        if any(method != "enumeration" for _, method, *_ in sums):
            log_likelihood = objective.stored_log_likelihood(rows.values, rows.weights)
        outcome = Outcome(log_likelihood, progress, sums)
        return fit_record(model, outcome, rows, self.weighting, self._mixture_shrinkage)


def _rank_figures(fit: FactorFit) -> dict[str, Any]:
    return fit.record.ranks[0]


def _with_undetermined(fit: FactorFit, values: Tensor) -> FactorFit:
    undetermined = undetermined_record(fit.module, values)
    return replace(fit, record=replace(fit.record, undetermined=undetermined))


def _sample_record(values: Tensor, weights: Tensor, weighting: str) -> SampleRecord:
    effective = effective_weights(weights, weighting)
    return {
        "n_rows": len(values),
        "n_complete": int((~values.isnan()).all(1).sum()),
        "effective_size": float(effective.sum()),
        "is_weighted": not torch.allclose(effective, torch.ones_like(effective)),
    }
