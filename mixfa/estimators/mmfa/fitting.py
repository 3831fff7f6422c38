"""Fitting and fine-tuning an MMFA: its structure, its start, and its runs of EM."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch

from mixfa.data.schema.modalities import ModalEncoding
from mixfa.errors import DataError, listing
from mixfa.estimators.core.custom_heads import build_with_custom, head_structure
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.ranks import RankFigures, information_figures, mean_log_prob, select_rank
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.mmfa.subsamples import MAX_PASSES, subsamples, tolerance_factor
from mixfa.estimators.mmfa.views import view_labels, view_tags
from mixfa.heads.registry import Variant
from mixfa.models.mmfa.explained import by_importance, rotated_axes
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.prior import PriorKind
from mixfa.models.mmfa.start import start_from_spectrum, start_learnt_prior
from mixfa.models.mmfa.steps import MMFASteps
from mixfa.models.mmfa.warm_start import warm_start_loadings, warm_start_scores

if TYPE_CHECKING:
    from mixfa.estimators.mmfa.estimator import MMFA

MAX_COMPONENTS = 100
_FIRST_AMPLE_RANK = 12
_UNITS_PER_TOLERANCE = 10
_ROWS_PER_COLUMN = 10


@dataclass(frozen=True, kw_only=True)
class MMFARecord(OptimisationRecord):
    """The figures of an MMFA fit. ``ranks`` has those of every rank that was tried."""

    objective: float
    n_components: int
    ranks: list[RankFigures]
    axes: list[list[float]] | None = None  # the reported factors are the module's times this
    associations: dict[str, Any] | None = None  # the last table that the method of that name gave


MMFAFit = FitResult[MMFAModel, MMFARecord]


def build_model(
    encoding: ModalEncoding,
    given_heads: Mapping[Hashable, Any] | None = None,
    noise: str = "column",
    heads: Sequence[str | None] | None = None,
    views: Sequence[str] | None = None,
    **structure: Any,
) -> MMFAModel:
    """Build an uncalibrated module for this encoding.

    ``heads`` is the model file's list of each column's custom head, by name, and ``given_heads``
    is the estimator's argument, in which those names are looked up. ``views`` is as `view_tags`
    gives it.
    """
    variants: list[Variant] = ["probit", "robust"] if noise == "cell" else ["probit"]
    built = build_with_custom(encoding.modalities, encoding.sizes, heads, given_heads, variants)
    if views is None:
        return MMFAModel(built, **structure)
    numbers = {tag: number for number, tag in enumerate(views)}
    by_column = [numbers[column.view] for column in encoding.modelled]
    for name, head in built.items():
        spanned = sorted({by_column[column] for column in head.columns.tolist()})
        if len(head.widths) < len(head.columns) and len(spanned) > 1:
            raise DataError(
                f"The group {name!r} has columns in the views "
                f"{listing([view_labels(views)[number] for number in spanned])}. Make it a group "
                "for each view, by adding a word to the modality, as in 'multinomial rna'."
            )
    return MMFAModel(built, views=by_column, **structure)


@dataclass(frozen=True)
class Fitter:
    """Fits the rows as an estimator's arguments say."""

    estimator: "MMFA"

    def train(self, rows: TrainingRows) -> MMFAFit:
        estimator = self.estimator
        if estimator.n_components != "auto":
            return self._train_rank(rows, int(estimator.n_components))
        if self._drops_factors(rows):
            return self._train_ample_rank(rows)

        def describe(fit: MMFAFit) -> RankFigures:
            likelihood, free = mean_log_prob(fit.module, rows), fit.module.n_free_parameters()
            return {"objective": fit.record.objective} | information_figures(likelihood, free, rows)

        criterion = estimator.criterion
        best, ranks = select_rank(self._train_rank, describe, rows, criterion, MAX_COMPONENTS)
        return best.with_record(ranks=ranks)

    def finetune(self, start: MMFAFit, rows: TrainingRows, tuning: FineTuning) -> MMFAFit:
        """Go on from ``start``. No factor is dropped or moved, so each keeps its meaning."""
        fitted = start.module
        structure = self._structure(rows, {"views": [""]} | start.structure)
        module = self._calibrated(rows, structure)
        added, columns = warm_start_loadings(module, fitted, tuning.mapping), module.entry_columns()
        by_part = (tuning.frozen_columns(part) for part in self.estimator.freezable)
        frozen = torch.stack([torch.isin(columns, columns.new_tensor(x)) for x in by_part]) & ~added
        record = self._run_em(module, rows, "finetune", frozen=frozen)
        if frozen[:, ~added].all():  # then the fitted columns keep their distribution as well
            warm_start_scores(module, fitted)
        return self._rotated(FitResult(rows.encoding, module, structure, record))

    def _prior(self, rows: TrainingRows) -> PriorKind:
        estimator = self.estimator
        if estimator.prior != "auto":
            return estimator.prior
        if estimator.point_scores:
            return "fixed"
        if rows.encoding.views:
            return "sparse"
        if estimator.prune is True:
            return "ard"
        # A learnt prior would grow to make up for a penalty on the scores.
        is_penalised = estimator.ridge != 1 or estimator.lasso
        return "fixed" if is_penalised or _is_long_and_discrete(rows) else "ard"

    def _drops_factors(self, rows: TrainingRows) -> bool:
        prune = self.estimator.prune
        is_wanted = bool(rows.encoding.views) if prune == "auto" else prune
        return is_wanted and self._prior(rows) != "fixed"

    def _structure(self, rows: TrainingRows, earlier: Mapping[str, Any]) -> dict[str, Any]:
        """Add to an ``earlier`` structure the heads, views and size factors that the rows need."""
        estimator, encoding = self.estimator, rows.encoding
        assert isinstance(encoding, ModalEncoding)
        structure = {**earlier, **head_structure(estimator.heads, encoding)}
        if encoding.views:
            structure["views"] = view_tags(encoding, earlier.get("views", ()))
        is_plain = not (estimator.lasso or estimator.nonnegative or estimator.point_scores)
        if estimator.size_factors is True or (
            estimator.size_factors and encoding.views and is_plain
        ):
            sized = estimator._build_module(encoding, **structure).views_with_counts()
            structure["sized_views"] = list(
                dict.fromkeys([*earlier.get("sized_views", ()), *sized])
            )
        return structure

    def _calibrated(self, rows: TrainingRows, structure: Mapping[str, Any]) -> MMFAModel:
        module = self.estimator._build_module(rows.encoding, **structure)
        module.calibrate(rows.values, rows.weights, worst_case=self.estimator.bound == "global")
        return module

    def _train_ample_rank(self, rows: TrainingRows) -> MMFAFit:
        """Double the rank until the fit drops a factor."""
        rank, ranks = _FIRST_AMPLE_RANK, list[RankFigures]()
        while True:
            log = rows.log.for_trial(f"rank_{rank}")
            fit = self._train_rank(replace(rows, log=log), rank)
            ranks += fit.record.ranks
            if fit.module.n_components < rank or rank == MAX_COMPONENTS:
                rows.log.keep(log)
                return fit.with_record(ranks=ranks)
            rank = min(2 * rank, MAX_COMPONENTS)

    def _train_rank(self, rows: TrainingRows, rank: int) -> MMFAFit:
        estimator, prior = self.estimator, self._prior(rows)
        given = {
            "n_components": rank,
            "noise": estimator.noise,
            "ridge": float(estimator.ridge),
            "lasso": float(estimator.lasso),
            "nonnegative": bool(estimator.nonnegative),
        }
        structure = self._structure(rows, given)
        module = self._calibrated(rows, structure)
        start_from_spectrum(module, rows.values, rows.weights, rows.generator)
        # A prior that was learnt on a subsample would lose the weak factors that more rows support.
        is_warm = self._start_from_subsamples(module, rows)
        if prior == "fixed":
            record = self._run_em(module, rows, "train", is_warm=is_warm)
            return self._rotated(FitResult(rows.encoding, module, structure, record))
        start_learnt_prior(module, prior, is_warm)
        record = self._run_em(module, rows, "train", is_warm=is_warm, prunes=True)
        order = by_importance(module, torch.eye(rank).to(module.loadings))
        order = order[module.prior.is_active[order].argsort(descending=True, stable=True)]
        n_active = int(module.prior.is_active.sum())
        module.select_factors(order[: max(n_active, 1)] if self._drops_factors(rows) else order)
        structure |= {"prior": prior, "n_components": module.n_components}
        ranks = [record.ranks[0] | {"n_active": n_active}]
        record = replace(record, n_components=module.n_components, ranks=ranks)
        return self._rotated(FitResult(rows.encoding, module, structure, record))

    def _rotated(self, fit: MMFAFit) -> MMFAFit:
        if self.estimator.rotation is None:
            return fit
        return fit.with_record(axes=rotated_axes(fit.module, self.estimator.rotation).tolist())

    def _start_from_subsamples(self, module: MMFAModel, rows: TrainingRows) -> bool:
        """Fit growing subsamples in turn, in place. Returns whether there were any."""
        estimator = self.estimator
        if estimator.noise == "cell" or estimator.heads:
            # Unless the likelihood is log-concave, new rows' scores are slow to catch up with the
            # fitted loadings, and the fit ends lower than from the plain start.
            return False
        parts, total = subsamples(rows, len(module.loadings)), rows.weights.sum()
        for stage, part in enumerate(parts):
            share = part.weights.sum() / total
            module.moments = module.moments * share  # they are sums over the rows
            steps = MMFASteps(module, estimator.point_scores, is_warm=stage > 0)
            _iterate(steps, part, "start", min(estimator.max_iter, MAX_PASSES), estimator.tol)
            module.moments = module.moments / share
        return bool(parts)

    def _run_em(self, module: MMFAModel, rows: TrainingRows, label: str, **how: Any) -> MMFARecord:
        """Fit the initialised module in place. ``how`` has arguments of ``MMFASteps``."""
        if rows.streamed is not None:
            from mixfa.data.io.streaming import disk_tensor

            how["on_disk"] = disk_tensor
        steps, widening = MMFASteps(module, self.estimator.point_scores, **how), 1.0
        if steps.is_warm:
            widening = tolerance_factor(rows, module.n_free_parameters())
        if module.prior.kind != "fixed":  # a row's objective grows with its cells
            widening = max(widening, len(module.moments) / _UNITS_PER_TOLERANCE)
        limits = self.estimator.max_iter, self.estimator.tol * widening
        objective, convergence = _iterate(steps, rows.in_full(), label, *limits)
        if rows.has_precise_margins:
            module.match_margins(rows.values, rows.weights, steps.frozen[:, -1])
        rank = module.n_components
        figures = {"n_components": rank, "objective": objective}
        return MMFARecord(objective=objective, n_components=rank, ranks=[figures], **convergence)


def _is_long_and_discrete(rows: TrainingRows) -> bool:
    """Whether the rows far outnumber the columns, and most loadings are those of levels.

    The objective then understates a weak factor, since it counts the whole variance of its scores
    against levels that say little about them. That alone shrinks factors of noise, and a learnt
    prior would also switch off real ones that help to predict.
    """
    columns = rows.encoding.modelled
    of_numbers = sum(not column.levels for column in rows.encoding.standalone)
    of_levels = sum(len(column.entry_labels) for column in columns) - of_numbers
    return of_levels >= of_numbers and float(rows.weights.sum()) >= _ROWS_PER_COLUMN * len(columns)


def _iterate(
    steps: MMFASteps, rows: TrainingRows, label: str, max_iter: int, tol: float
) -> tuple[float, Convergence]:
    """Run EM and finish the module. Returns the objective per row, and how the fit ended."""
    n_rows, chunk_rows = len(rows.values), steps.chunk_rows(len(rows.values))
    if rows.streamed is None and n_rows > chunk_rows:
        has_missing = rows.values.isnan().any(1)
        if has_missing.any():
            # A chunk of complete rows shares one covariance, so they go first in each shard.
            shard = ((torch.arange(n_rows) + 1) * rows.process_group.size - 1) // n_rows
            rows = rows.subset((2 * shard + has_missing).argsort(stable=True))
    label = f"{label}/objective"
    result = fit_em(steps, rows, label, chunk_rows=chunk_rows, max_iter=max_iter, tol=tol)
    steps.finish(rows.weights, rows.process_group)
    return result
