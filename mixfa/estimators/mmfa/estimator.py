"""Multimodal factor analysis, as users call it."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.modalities import ModalEncoding
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_choice, check_count, check_positive
from mixfa.estimators.core.base import LatentEstimator
from mixfa.estimators.core.custom_heads import build_with_custom, head_structure, types_for_heads
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.ranks import RankFigures, information_figures, mean_log_prob, select_rank
from mixfa.estimators.core.result import FitResult, OptimisationRecord
from mixfa.estimators.core.rows import (
    FineTuning,
    TrainerArguments,
    TrainingRows,
    join_process_group,
)
from mixfa.heads import Head
from mixfa.heads.registry import Variant
from mixfa.models.mmfa.information import fisher_information
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.start import start_from_spectrum
from mixfa.models.mmfa.steps import MMFASteps
from mixfa.models.mmfa.warm_start import warm_start_loadings

MAX_COMPONENTS = 100


def build_model(
    encoding: ModalEncoding,
    given_heads: Any = None,
    noise: str = "column",
    heads: Any = None,
    **structure: Any,
) -> MMFAModel:
    variants: list[Variant] = ["probit", "robust"] if noise == "cell" else ["probit"]
    built = build_with_custom(encoding.modalities, encoding.sizes, heads, given_heads, variants)
    return MMFAModel(built, **structure)


def check_rank(n_components: Any, auto: bool) -> None:
    check_count("n_components", n_components, auto=auto)
    if n_components != "auto" and n_components > MAX_COMPONENTS:
        raise DataError(f"n_components is {n_components}, and the limit is {MAX_COMPONENTS}.")


def labelled_loadings(model: MMFAModel, encoding: TableEncoding) -> pd.DataFrame:
    """The slopes in the table's order, with a row for each level of a categorical column."""
    labels = [label for column in encoding.modelled for label in column.entry_labels]
    slopes = model.loadings[model.entry_columns().argsort(stable=True), :-1].numpy(force=True)
    names = [f"factor_{k + 1}" for k in range(model.n_components)]
    return pd.DataFrame(slopes, pd.Index(labels, tupleize_cols=False), names)


@dataclass(frozen=True, kw_only=True)
class MMFARecord(OptimisationRecord):
    objective: float
    n_components: int
    ranks: list[RankFigures]


class MMFA(LatentEstimator):
    """One embedding for columns from all over the exponential family, by variational EM.

    Parameters
    ----------
    n_components : int or "auto"
        The number of factors. "auto" chooses by ``criterion``.
    types : dict, optional
        As for every estimator.
    modalities : dict, optional
        Maps a column, or a pattern such as ``"word_*"``, to "poisson", "exponential",
        "binomial 10" (with its trials), "multinomial" or "direction". The last two make one group
        of their columns; add a word to tell several groups apart.
    heads : dict, optional
        Maps a column to a ``Head`` subclass of your own.
    criterion : {"bic", "holdout"}
    ridge, lasso : float
        The scores' penalty is ridge · |c|² / 2 + lasso · |c|₁.
    nonnegative : bool
        Keep the scores at zero or above.
    noise : {"column", "cell"}
        What has a variance of its own in real columns. "cell" resists outliers.
    bound : {"margin", "global"}
        The heads' curvature: that at the column's margin, or the paper's worst case.
    point_scores : bool
        Fit the scores as parameters, as the paper does, and ignore their uncertainty.
    max_iter : int
        The most passes over the rows.
    tol : float
        The fit stops when a pass gains less than this in the objective a row.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins()
    >>> model = mixfa.MMFA(n_components=3, random_state=0).fit(penguins)
    >>> model.transform(penguins).shape
    (344, 3)
    """

    _record_class = MMFARecord
    stored_as = "MMFA"
    encoding_class = ModalEncoding
    freezable = ("loadings", "heads")

    def __init__(
        self,
        n_components: int | Literal["auto"] = 5,
        *,
        types: Mapping[Hashable, Any] | None = None,
        modalities: Mapping[Hashable, str] | None = None,
        heads: Mapping[Hashable, Any] | None = None,
        criterion: Literal["bic", "holdout"] = "bic",
        ridge: float = 1.0,
        lasso: float = 0.0,
        nonnegative: bool = False,
        noise: Literal["column", "cell"] = "column",
        bound: Literal["margin", "global"] = "margin",
        point_scores: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-5,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.types = types
        self.modalities = modalities
        self.heads = heads
        self.criterion = criterion
        self.ridge = ridge
        self.lasso = lasso
        self.nonnegative = nonnegative
        self.noise = noise
        self.bound = bound
        self.point_scores = point_scores
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit_parquet(
        self,
        path: str | os.PathLike[str],
        columns: Sequence[str] | None = None,
        trainer: TrainerArguments = None,
    ) -> Self:
        """Fit a Parquet file, or a folder of them, that need not fit in memory.

        The encoded rows and their scores are kept in temporary files. The types, the margins and
        the start come from a sample that has every level.
        """
        from mixfa.data.io.streaming import ParquetRows, disk_tensor

        self._check_arguments()
        if self.n_components == "auto" and self.criterion == "holdout":
            raise DataError(
                "A streamed fit holds no rows out. Set criterion='bic', or give a rank."
            )
        source, (process_group, generator) = (
            ParquetRows(path, columns),
            join_process_group(trainer, self.random_state),
        )
        frame, weights = source.sample(np.random.default_rng(generator.initial_seed()))
        encoding = self._learn_encoding(frame)
        rows = self._training_rows(encoding, frame, weights, trainer)
        own = process_group.shard(source.n_rows)
        streamed = disk_tensor(source.n_rows, len(encoding.modelled), used=1 / process_group.size)
        front, back = own.start, own.stop
        for part in source.frames(own):  # complete rows first, as ``_iterate`` would sort them
            values = self._encode_with(encoding, part)
            holed = values.isnan().any(1)
            complete, gappy = values[~holed], values[holed]
            streamed[front : front + len(complete)] = complete
            streamed[back - len(gappy) : back] = gappy
            front, back = front + len(complete), back - len(gappy)
        return self._adopt(self._train(replace(rows, streamed=streamed)), process_group)

    @property
    def n_components_(self) -> int:
        return self.module_.n_components

    @property
    def loadings_(self) -> pd.DataFrame:
        """Posterior means: in standard deviations if Gaussian, else in the natural parameter."""
        return labelled_loadings(self.module_, self._fit.encoding)

    @property
    def objective_(self) -> float:
        """The variational objective a row that the fit reached."""
        return self._fit.record.objective

    @property
    def rank_selection_(self) -> pd.DataFrame:
        """The figures of each rank that was fitted."""
        return pd.DataFrame(self._fit.record.ranks).set_index("n_components")

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array([f"factor_{k + 1}" for k in range(self.n_components_)], dtype=object)

    def fisher_information(
        self, X: Table, n_draws: int = 500, *, random_state: Any = None
    ) -> np.ndarray:
        """What each row's observed cells say about its scores, as (rows, factors, factors).

        It is exact for real columns, and a mean over ``n_draws`` simulated cells for the rest.
        """
        check_count("n_draws", n_draws)
        generator = self._generator(random_state)
        return fisher_information(self.module_, self.encode(X), n_draws, generator).numpy(
            force=True
        )

    def cramer_rao_bound(
        self, X: Table, n_draws: int = 500, *, random_state: Any = None
    ) -> pd.DataFrame:
        """The least variance of an unbiased estimate of each score; infinite if none exists."""
        sizes, axes = np.linalg.eigh(self.fisher_information(X, n_draws, random_state=random_state))
        known = sizes > 1e-12 * sizes[:, -1:]
        variance = np.einsum("nkl,nl->nk", axes**2, known / np.where(known, sizes, 1.0))
        variance[np.einsum("nkl,nl->nk", axes**2, ~known) > 1e-9] = np.inf
        return pd.DataFrame(variance, self._frame(X).index, list(self.get_feature_names_out()))

    def _check_arguments(self) -> None:
        check_rank(self.n_components, auto=True)
        check_count("max_iter", self.max_iter)
        check_positive("ridge", self.ridge)
        check_positive("lasso", self.lasso, or_zero=True)
        check_positive("tol", self.tol)
        check_choice("criterion", self.criterion, ("bic", "holdout"))
        check_choice("noise", self.noise, ("column", "cell"))
        check_choice("bound", self.bound, ("margin", "global"))
        check_choice("nonnegative", self.nonnegative, (False, True))
        check_choice("point_scores", self.point_scores, (False, True))

    def _learn_encoding(self, frame: pd.DataFrame) -> ModalEncoding:
        return ModalEncoding.learn_with(
            frame,
            types_for_heads(self.heads, self._resolve_types(self.types), frame),
            self.modalities,
        )

    def _accepts_head(self, head: type[Head]) -> bool:
        return True

    def _build_module(self, encoding: Any, **structure: Any) -> MMFAModel:
        return build_model(encoding, self.heads, **structure)

    def _train(self, rows: TrainingRows) -> FitResult:
        if self.n_components != "auto":
            return self._train_rank(rows, int(self.n_components), "train")

        def describe(fit: FitResult) -> dict[str, Any]:
            likelihood, free = mean_log_prob(fit.module, rows), fit.module.n_free_parameters()
            return {"objective": fit.record.objective} | information_figures(likelihood, free, rows)

        best, ranks = select_rank(self._train_rank, describe, rows, self.criterion, MAX_COMPONENTS)
        return replace(best, record=replace(best.record, ranks=ranks))

    def _train_rank(self, rows: TrainingRows, rank: int, label: str) -> FitResult:
        structure = {
            "n_components": rank,
            "noise": self.noise,
            "ridge": float(self.ridge),
            "lasso": float(self.lasso),
            "nonnegative": bool(self.nonnegative),
            **head_structure(self.heads, rows.encoding),
        }
        module = self._build_module(rows.encoding, **structure)
        module.calibrate(rows.values, rows.weights, worst_case=self.bound == "global")
        start_from_spectrum(module, rows.values, rows.weights, rows.generator)
        return FitResult(rows.encoding, module, structure, self._iterate(module, rows, label))

    def _finetune(self, start: FitResult, rows: TrainingRows, tuning: FineTuning) -> FitResult:
        structure = start.structure | head_structure(self.heads, rows.encoding)
        module, fitted = self._build_module(rows.encoding, **structure), start.module
        module.calibrate(rows.values, rows.weights, worst_case=self.bound == "global")
        added, columns = warm_start_loadings(module, fitted, tuning.mapping), module.entry_columns()
        named = (columns.new_tensor(tuning.frozen_columns(part)) for part in self.freezable)
        frozen = torch.stack([torch.isin(columns, own) for own in named]) & ~added
        record = self._iterate(module, rows, "finetune", frozen)
        if frozen[:, ~added].all():  # then the fitted columns keep their distribution as well
            module.score_mean, module.score_covariance = fitted.score_mean, fitted.score_covariance
        return FitResult(rows.encoding, module, structure, record)

    def _iterate(
        self, module: MMFAModel, rows: TrainingRows, label: str, frozen: Tensor | None = None
    ) -> MMFARecord:
        if rows.streamed is None:
            steps, every = MMFASteps(module, self.point_scores, frozen), rows
            holed = rows.values.isnan().any(1)
            if len(holed) > steps.chunk_rows(len(holed)) and holed.any():
                # Complete rows share one curvature, if they have chunks of a shard to themselves.
                shard = ((torch.arange(len(holed)) + 1) * rows.process_group.size - 1) // len(holed)
                every = rows.subset((2 * shard + holed).argsort(stable=True))
        else:
            from mixfa.data.io.streaming import disk_tensor

            steps = MMFASteps(module, self.point_scores, frozen, disk_tensor)
            ones = disk_tensor(len(rows.streamed), used=1 / rows.process_group.size)
            ones[rows.process_group.shard(len(ones))] = 1.0
            every = replace(rows, values=rows.streamed, weights=ones)
        limits: dict[str, Any] = {"max_iter": self.max_iter, "tol": self.tol}
        size = steps.chunk_rows(len(every.values))
        objective, progress = fit_em(steps, every, f"{label}/objective", chunk_rows=size, **limits)
        steps.finish(every.weights, rows.process_group)
        module.match_margins(rows.values, rows.weights, steps.frozen[:, -1])
        rank = steps.model.n_components
        figures = {"n_components": rank, "objective": objective}
        return MMFARecord(objective=objective, n_components=rank, ranks=[figures], **progress)

    def _headline(self) -> dict[str, Any]:
        names = "n_components", "objective", "converged", "n_iter"
        return {name: getattr(self._fit.record, name) for name in names}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "loadings": self.loadings_.rename_axis("column"),
            "rank_selection": self.rank_selection_,
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import convergence_plot, loadings_plot, rank_plot

        ranks = self.rank_selection_
        return ({"ranks": partial(rank_plot, ranks)} if len(ranks) > 1 else {}) | {
            "loadings": partial(loadings_plot, self.loadings_),
            "convergence": partial(convergence_plot, self._fit.record.curve),
        }
