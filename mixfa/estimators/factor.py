"""Mixed factor analysis, as users call it."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from mixfa.data.columns import Column
from mixfa.data.encoding import TableEncoding
from mixfa.data.frames import Table
from mixfa.errors import DataError, HeywoodWarning, listing, warn
from mixfa.estimators.arguments import check_choice, check_count, check_positive
from mixfa.estimators.base import Fit, LatentEstimator, TrainingRows
from mixfa.estimators.gradient import maximise
from mixfa.heads import build_heads
from mixfa.models.factor import FactorModel, FactorObjective
from mixfa.models.factor.model import highest_identified_rank
from mixfa.models.factor.moments import pairwise_correlation

_HEYWOOD_UNIQUENESS = 0.005
_RANKS_PAST_THE_BEST = 2
_FEWEST_STARTS, _MOST_STARTS = 3, 16
_SECONDS_AN_EVALUATION = 0.025  # what n_init="auto" spends on all the starts together


class MixedFactorAnalysis(LatentEstimator):
    """Factor analysis of columns of any type, by exact maximum likelihood.

    Parameters
    ----------
    n_components : int or "auto"
        The number of factors. "auto" takes the one with the lowest BIC.
    types : dict, optional
        Maps a column to "real", "positive", "count", "binary", "ordinal", "categorical" or
        "ignore", or to a list of its levels in order. Other columns are inferred.
    equal_norms : bool
        Give all columns' loadings one norm, which prevents Heywood cases.
    solver : {"lbfgs", "adam"}
        Full-batch L-BFGS, or minibatch Adam for very many rows with gaps.
    n_init : int or "auto"
        The number of starts. "auto" takes 3 to 16, fewer as they cost more.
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
        equal_norms: bool = True,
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
        self.equal_norms = equal_norms
        self.solver = solver
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state

    @property
    def n_components_(self) -> int:
        return self.module_.n_components

    @property
    def loadings_(self) -> pd.DataFrame:
        """Dimensionless loadings: in noise deviations if continuous, in log-odds if discrete.

        A categorical column has a row for each level, labelled ``column=level``.
        """
        labels, order = self._entries()
        loadings = self.module_.loadings().numpy(force=True)[order]
        return pd.DataFrame(loadings, labels, list(self.get_feature_names_out()))

    @property
    def contribution_ratio_(self) -> pd.Series:
        """Each factor's share of the squared loadings."""
        ratios = self.module_.contribution_ratio().numpy(force=True)
        return pd.Series(ratios, list(self.get_feature_names_out()), name="contribution_ratio")

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood a row that the fit reached."""
        return self._fit.record["log_likelihood"]

    @property
    def bic_(self) -> float:
        return self._fit.record["bic"]

    @property
    def rank_selection_(self) -> pd.DataFrame:
        """The log-likelihood, free parameters and BIC of each rank that was fitted."""
        return pd.DataFrame(self._fit.record["ranks"]).set_index("n_components")

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array([f"factor_{k + 1}" for k in range(self.n_components_)], dtype=object)

    def implied_mean(self) -> pd.Series:
        """The model's mean for each row of ``loadings_``.

        It is in the data's units. Levels that are not numbers count as 0, 1, 2, …, and a
        categorical level's mean is its probability.
        """
        means, shares = (part.numpy(force=True) for part in self.module_.implied_means())
        entries = list(means)
        for column in self._columns_by_place()[len(means) :]:
            own, shares = np.split(shares, [len(column.levels)])
            numeric = all(isinstance(level, Real) for level in column.levels)
            scores = np.array(column.levels, dtype=float) if numeric else np.arange(len(own))
            entries += list(own) if column.kind == "categorical" else [own @ scores]
        labels, order = self._entries()
        return pd.Series(np.array(entries)[order], labels, name="implied_mean")

    def implied_correlation(self) -> pd.DataFrame:
        """The model's Pearson correlations between the rows of ``loadings_``.

        Positive and count columns are on their log scale, and ordinal ones count positions.
        """
        covariance = self.module_.implied_covariance()
        spread = covariance.diagonal().sqrt()
        return self._labelled_square(covariance / spread.outer(spread))

    def observed_correlation(self, X: Table) -> pd.DataFrame:
        """A table's own correlations, on the scales of ``implied_correlation``, pair by pair."""
        values, module = self.encode(X), self.module_
        standard, codes = module.split(values)
        weights = values.new_ones(len(values))
        correlation, _ = pairwise_correlation(standard, codes, weights, module.layout)
        return self._labelled_square(correlation)

    def _check_arguments(self) -> None:
        check_count("n_components", self.n_components, auto=True)
        check_count("n_init", self.n_init, auto=True)
        check_count("max_iter", self.max_iter)
        check_count("batch_size", self.batch_size)
        check_positive("tol", self.tol)
        check_positive("learning_rate", self.learning_rate)
        check_choice("equal_norms", self.equal_norms, (True, False))
        check_choice("solver", self.solver, ("lbfgs", "adam"))

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> FactorModel:
        columns = encoding.modelled
        heads = build_heads([c.kind for c in columns], [len(c.levels) for c in columns])
        return FactorModel(heads, **structure)

    def _train(self, rows: TrainingRows) -> Fit:
        spans = [
            len(column.levels) - 1 if column.kind == "categorical" else 1
            for column in rows.encoding.modelled
        ]
        most = sum(spans)
        if self.n_components == "auto":
            highest = highest_identified_rank(spans, self.equal_norms)
            return _checked_for_heywood(self._select_rank(rows, highest))
        if self.n_components > most:
            raise DataError(
                f"n_components is {self.n_components}, but the modelled columns span only "
                f"{most}. Ask for fewer factors, or model more columns."
            )
        return _checked_for_heywood(self._train_rank(rows, int(self.n_components), "train"))

    def _select_rank(self, rows: TrainingRows, most: int) -> Fit:
        fits: list[Fit] = []
        for rank in range(1, most + 1):
            fits.append(self._train_rank(rows, rank, f"rank_{rank}"))
            best = min(fits, key=lambda fit: fit.record["bic"])
            if rank - best.module.n_components >= _RANKS_PAST_THE_BEST:
                break
        unsure = [
            f.module.n_components for f in fits if not f.record["converged"] and f is not best
        ]
        if unsure:
            warn(
                f"The fits of rank {listing(unsure)} did not converge, so BIC may have chosen "
                "wrongly. Raise max_iter.",
                ConvergenceWarning,
            )
        return replace(best, record=best.record | {"ranks": [f.record["ranks"][0] for f in fits]})

    def _train_rank(self, rows: TrainingRows, rank: int, label: str) -> Fit:
        structure = {"n_components": rank, "equal_norms": bool(self.equal_norms)}
        module = self._build_module(rows.encoding, **structure)
        module.calibrate(rows.values, rows.weights)
        objective = FactorObjective(module)
        if self.n_init == "auto":
            affordable = int(_SECONDS_AN_EVALUATION / objective.seconds_a_start(rows.values))
            count = min(max(affordable, _FEWEST_STARTS), _MOST_STARTS)
        else:
            count = int(self.n_init)
        starts = objective.starts(rows.values, rows.weights, count, rows.generator)
        return Fit(rows.encoding, module, structure, self._optimise(objective, starts, rows, label))

    def _train_further(self, start: Fit, rows: TrainingRows, freeze: list[Hashable]) -> Fit:
        frozen = (rows.frozen_columns(freeze, part) for part in self.freezable)
        objective = FactorObjective(start.module.cpu(), *frozen)
        point = objective.coordinates.current_point()
        record = self._optimise(objective, point[None], rows, "finetune")
        return _checked_for_heywood(replace(start, record=record))

    def _optimise(
        self, objective: FactorObjective, starts: Tensor, rows: TrainingRows, label: str
    ) -> dict[str, Any]:
        log_likelihood, progress = maximise(
            objective,
            starts,
            rows,
            f"{label}/log_likelihood",
            max_iter=self.max_iter,
            tol=self.tol,
            adam=(self.batch_size, self.learning_rate) if self.solver == "adam" else None,
        )
        count, free = float(rows.weights.sum()), objective.model.n_free_parameters()
        figures = {
            "n_components": objective.model.n_components,
            "log_likelihood": log_likelihood,
            "n_parameters": free,
            "bic": free * math.log(count) - 2 * count * log_likelihood,
        }
        return figures | progress | {"ranks": [figures]}

    def _headline(self) -> dict[str, Any]:
        names = "n_components", "log_likelihood", "bic", "converged", "n_iter"
        return {name: self._fit.record[name] for name in names}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "loadings": self.loadings_.rename_axis("column"),
            "contribution_ratio": self.contribution_ratio_.rename_axis("factor").to_frame(),
            "rank_selection": self.rank_selection_,
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.biplot import biplot
        from mixfa.report.plots import convergence_plot, correlation_plot

        scores = None if X is None else self.transform(X)
        observed = None if X is None else self.observed_correlation(X)
        return {
            "biplot": partial(biplot, self.loadings_, scores, self.contribution_ratio_),
            "correlations": partial(correlation_plot, self.implied_correlation(), observed),
            "convergence": partial(convergence_plot, self._fit.record["curve"]),
        }

    def _columns_by_place(self) -> list[Column]:
        columns = self._fit.encoding.modelled
        return [columns[index] for index in self.module_.layout.columns.tolist()]

    def _entries(self) -> tuple[pd.Index, np.ndarray]:
        """The labels of the loadings' rows in the table's order, and where the module has them."""
        labels = [label for column in self._columns_by_place() for label in column.entry_labels]
        layout = self.module_.layout
        order = layout.columns[layout.entry_place].argsort(stable=True).numpy(force=True)
        return pd.Index([labels[entry] for entry in order], tupleize_cols=False), order

    def _labelled_square(self, matrix: Tensor) -> pd.DataFrame:
        labels, order = self._entries()
        return pd.DataFrame(matrix.numpy(force=True)[np.ix_(order, order)], labels, labels)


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
