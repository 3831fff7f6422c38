"""Mixed factor analysis, as users call it."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.encoding import TableEncoding
from mixfa.data.frames import Table, weighted_rows
from mixfa.errors import DataError, HeywoodWarning, listing, warn
from mixfa.estimators.arguments import check_choice, check_count, check_positive
from mixfa.estimators.bootstrap import resampled_loadings
from mixfa.estimators.factor_results import FactorResults
from mixfa.estimators.fitted import Fit
from mixfa.estimators.gradient import maximise
from mixfa.estimators.own_heads import build_with_own, head_classes, head_structure, types_for_heads
from mixfa.estimators.ranks import information_figures, select_rank
from mixfa.estimators.rows import TrainingRows, Tuning
from mixfa.heads import ContinuousHead, DiscreteHead, ProbitHead
from mixfa.models.factor import FactorModel, FactorObjective
from mixfa.models.factor.inheritance import inherit_factors
from mixfa.models.factor.model import highest_identified_rank
from mixfa.models.factor.plans import FIT_BUDGET
from mixfa.models.factor.rotation import CRITERIA, aligned, best_rotation, rotated

_HEYWOOD_UNIQUENESS = 0.005
MAX_ENTRIES = 5000
_SAMPLED_TOL = 1e-4  # a sampled sum is too noisy for less
_FEWEST_STARTS, _MOST_STARTS = 3, 16
_SECONDS_AN_EVALUATION = 0.025  # what n_init="auto" spends on all the starts together
_SECONDS_FOR_ONE_START = 0.1  # a table that costs this much has the data to start well


class MixedFactorAnalysis(FactorResults):
    """Factor analysis of columns of any type, by maximum likelihood.

    Parameters
    ----------
    n_components : int or "auto"
        The number of factors. "auto" chooses by ``criterion``.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal", "categorical" or
        "ignore", or to a list of its levels in order. Other columns are inferred.
    heads : dict, optional
        Maps a column to a ``ContinuousHead`` or ``DiscreteHead`` subclass of your own.
    equal_norms : bool
        Give all columns' loadings one norm, which prevents Heywood cases.
    rotation : {"varimax", "promax", "oblimin", "geomin"}, optional
    criterion : {"bic", "holdout"}
    weighting : {"frequency", "survey"}
        What ``sample_weight`` means. Survey weights leave the estimates as they are, but BIC
        counts their effective size, and the bootstrap draws rows with their weights.
    solver : {"lbfgs", "adam"}
        Full-batch L-BFGS, or minibatch Adam for very many rows with gaps.
    n_init : int or "auto"
        The number of starts. "auto" takes up to 16, fewer as they cost more.
    max_iter : int
        The most evaluations from one start (L-BFGS), or epochs (Adam).
    tol : float
        L-BFGS stops when no slope of the log-likelihood a row is larger.
    batch_size : int
        For Adam.
    learning_rate : float
        For Adam, at first.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins()
    >>> model = mixfa.MixedFactorAnalysis(n_components=2, random_state=0).fit(penguins)
    >>> model.transform(penguins).shape
    (344, 2)
    >>> int(model.impute(penguins).isna().sum().sum())
    0
    """

    stored_as = "MixedFactorAnalysis"
    freezable = ("loadings", "heads")

    def __init__(
        self,
        n_components: int | Literal["auto"] = 2,
        *,
        types: Mapping[Hashable, Any] | None = None,
        heads: Mapping[Hashable, Any] | None = None,
        equal_norms: bool = True,
        rotation: Literal["varimax", "promax", "oblimin", "geomin"] | None = None,
        criterion: Literal["bic", "holdout"] = "bic",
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
        self.types = types
        self.heads = heads
        self.equal_norms = equal_norms
        self.rotation = rotation
        self.criterion = criterion
        self.weighting = weighting
        self.solver = solver
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state

    def rotate(self, rotation: Literal["varimax", "promax", "oblimin", "geomin"] | None) -> Self:
        """Change the rotation without fitting again. Bootstrap intervals are dropped."""
        check_choice("rotation", rotation, (None, *CRITERIA))
        self._fitted, self.rotation = _with_rotation(self._fit, rotation), rotation
        return self

    def bootstrap(
        self,
        X: Table,
        n_resamples: int = 200,
        level: float = 0.95,
        *,
        sample_weight: Any = None,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Standard errors and intervals for ``loadings_``, from the rows and weights of the fit.

        They are kept as ``intervals_``, and appear in ``summary`` and the report.
        """
        check_count("n_resamples", n_resamples, least=2)
        if not isinstance(level, Real) or not 0 < level < 1:
            raise DataError(f"level must be a share between 0 and 1, such as 0.95, not {level!r}.")
        fit = self._fit
        rows = self._training_rows(
            fit.encoding, *weighted_rows(self._frame(X), sample_weight), None
        )
        objective = FactorObjective(copy.deepcopy(fit.module).cpu())
        rng = np.random.default_rng(self._generator(random_state).initial_seed())
        plan = self.weighting == "survey", n_resamples, rng, self.max_iter
        found = resampled_loadings(objective, rows.values, rows.weights, *plan)
        estimate = objective.model.loadings().detach()
        errors = aligned(found, estimate, self._rotation.cpu(), fit.record.get("rotated_by")).std(0)
        figures = {
            "standard_errors": errors[self._entries()[1]].tolist(),
            "n_resamples": len(found),
        }
        self._fitted = replace(fit, record=fit.record | figures | {"level": float(level)})
        return self.intervals_

    def _check_arguments(self) -> None:
        check_count("n_components", self.n_components, auto=True)
        check_count("n_init", self.n_init, auto=True)
        check_count("max_iter", self.max_iter)
        check_count("batch_size", self.batch_size)
        check_positive("tol", self.tol)
        check_positive("learning_rate", self.learning_rate)
        check_choice("equal_norms", self.equal_norms, (True, False))
        check_choice("rotation", self.rotation, (None, *CRITERIA))
        check_choice("criterion", self.criterion, ("bic", "holdout"))
        check_choice("weighting", self.weighting, ("frequency", "survey"))
        check_choice("solver", self.solver, ("lbfgs", "adam"))

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        return TableEncoding.learn(frame, types_for_heads(self.heads, self.types, frame))

    def _fit_for_model(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        if (entries := sum(column.span for column in encoding.modelled)) > MAX_ENTRIES:
            raise DataError(
                f"The columns and categorical levels come to {entries:,}, and the limit for factor "
                f"analysis is {MAX_ENTRIES:,}. Leave some out, or use MMFA."
            )
        for name, head in head_classes(self.heads).items():
            is_gaussian = head.log_prob is ContinuousHead.log_prob and head is not ProbitHead
            if not is_gaussian and not issubclass(head, DiscreteHead):
                raise DataError(
                    f"Factor analysis cannot integrate {head.__name__}, the head of {name!r}. Use "
                    "a DiscreteHead, or a ContinuousHead that only sets the transform; or use MMFA."
                )
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> FactorModel:
        kinds, sizes = zip(*((c.kind, len(c.levels)) for c in encoding.modelled), strict=True)
        heads = build_with_own(kinds, sizes, structure.pop("heads", None), self.heads)
        return FactorModel(heads, **structure)

    def _train(self, rows: TrainingRows) -> Fit:
        spans = [column.span for column in rows.encoding.modelled]
        most = sum(spans)
        if self.n_components == "auto":

            def describe(fit: Fit) -> dict[str, Any]:
                return fit.record["ranks"][0]

            highest = highest_identified_rank(spans, self.equal_norms)
            fit = select_rank(self._train_rank, describe, rows, self.criterion, highest)
        elif self.n_components > most:
            raise DataError(
                f"n_components is {self.n_components}, but the modelled columns span only "
                f"{most}. Ask for fewer factors, or model more columns."
            )
        else:
            fit = self._train_rank(rows, int(self.n_components), "train")
        return _with_rotation(_checked_for_heywood(fit), self.rotation)

    def _train_rank(self, rows: TrainingRows, rank: int, label: str) -> Fit:
        structure: dict[str, Any] = {"n_components": rank, "equal_norms": bool(self.equal_norms)}
        structure |= head_structure(self.heads, rows.encoding)
        module = self._build_module(rows.encoding, **structure)
        module.calibrate(rows.values, rows.weights)
        objective = FactorObjective(module)
        if self.n_init == "auto":
            seconds = objective.seconds_a_start(rows.values)
            fewest = _FEWEST_STARTS if seconds < _SECONDS_FOR_ONE_START else 1
            count = min(max(int(_SECONDS_AN_EVALUATION / seconds), fewest), _MOST_STARTS)
        else:
            count = int(self.n_init)
        starts = objective.starts(rows.values, rows.weights, count, rows.generator)
        return Fit(rows.encoding, module, structure, self._optimise(objective, starts, rows, label))

    def _train_further(self, start: Fit, rows: TrainingRows, tuning: Tuning) -> Fit:
        frozen = [tuning.frozen_columns(part) for part in self.freezable]
        structure = start.structure | head_structure(self.heads, rows.encoding)
        spans = zip(tuning.growth.columns, start.encoding.modelled, strict=True)
        if any(p in frozen[0] and rows.encoding.modelled[p].span > c.span for p, c in spans):
            structure["equal_norms"] = False  # a further level's vector changes its column's norm
        module = self._build_module(rows.encoding, **structure)
        added = inherit_factors(module, start.module, tuning.growth, rows.values, rows.weights)
        objective = FactorObjective(module, frozen[0], frozen[1], added)
        point = objective.coordinates.current_point()
        record = self._optimise(objective, point[None], rows, "finetune")
        fit = _checked_for_heywood(Fit(rows.encoding, module, structure, record))
        if not tuning.freeze:
            return _with_rotation(fit, self.rotation)
        axes = {key: start.record[key] for key in ("rotation", "rotated_by") if key in start.record}
        return replace(fit, record=record | axes)

    def _optimise(
        self, objective: FactorObjective, starts: Tensor, rows: TrainingRows, label: str
    ) -> dict[str, Any]:
        model = objective.model
        sampled = model.plan(FIT_BUDGET).method == "sampling"
        log_likelihood, progress = maximise(
            objective,
            starts,
            rows,
            f"{label}/log_likelihood",
            max_iter=self.max_iter,
            tol=max(self.tol, _SAMPLED_TOL * sampled),
            adam=(self.batch_size, self.learning_rate) if self.solver == "adam" else None,
        )
        sums = objective.audit(rows.values)
        if any(method != "enumeration" for _, method, *_ in sums):
            log_likelihood = objective.stored_log_likelihood(rows.values, rows.weights)
        if self.weighting == "survey":  # Kish's effective size
            rows = replace(
                rows, weights=rows.weights * rows.weights.sum() / rows.weights.square().sum()
            )
        figures = {"n_components": model.n_components}
        figures |= information_figures(log_likelihood, model.n_free_parameters(), rows)
        return figures | progress | {"ranks": [figures], "sums": sums}


@torch.no_grad()
def _with_rotation(fit: Fit, name: str | None) -> Fit:
    """Rotated factors are ordered and signed as the unrotated ones are."""
    outdated = "rotation", "rotated_by", "standard_errors", "n_resamples", "level"
    record = {key: value for key, value in fit.record.items() if key not in outdated}
    if name is not None:
        layout, loadings = fit.module.layout, fit.module.loadings()
        rotation = best_rotation(loadings, name)
        turned = rotated(loadings, rotation)
        rotation = rotation * (layout.oriented(turned) * turned).sum(0).sign()
        order = (layout.entry_weight @ turned.square()).argsort(descending=True)
        record |= {"rotation": rotation[:, order].tolist(), "rotated_by": name}
    return replace(fit, record=record)


def _checked_for_heywood(fit: Fit) -> Fit:
    module, columns = fit.module, fit.encoding.modelled
    uniqueness = 1 / (1 + module.layout.squared_norms(module.loadings())[:, 0])
    improper = sorted(module.layout.columns[uniqueness < _HEYWOOD_UNIQUENESS].tolist())
    if improper:
        fix = "drop columns that repeat others" if module.equal_norms else "set equal_norms=True"
        warn(
            f"Heywood case: the factors leave almost no noise in "
            f"{listing([columns[index].name for index in improper])}, so the loadings are "
            f"unstable. Use fewer factors, or {fix}.",
            HeywoodWarning,
        )
    return fit
