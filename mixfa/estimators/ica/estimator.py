"""Binary ICA by BLICA, and by the likelihoods that start from it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.data.schema.segments import SegmentedEncoding
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_choice, check_positive
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import TrainerArguments, TrainingRows
from mixfa.estimators.ica.base import PairSummary, SourceEstimator, SourceRecord
from mixfa.models.ica.blica import BlicaObjective, starting_weights
from mixfa.models.ica.likelihood import MOST_COLUMNS, FullLikelihoodObjective, PairwiseObjective
from mixfa.models.ica.model import BinaryICAModel
from mixfa.models.ica.objective import NOTHING_FROZEN, Frozen, SourceObjective
from mixfa.models.ica.statistics import with_fitted_means

_METHODS = ("blica", "pairwise", "mle")  # each goes one stage further
# Exact input has no noise to stop at, and near the bound of Table 1 its optimum is very flat.
_EXACT_TOL, _EXACT_STARTS, _EXACT_HISTORY, _EXACT_PATIENCE = 1e-11, 4, 100, 300.0


class BinaryICA(SourceEstimator):
    """Independent component analysis of binary columns that were recorded in several segments.

    Parameters
    ----------
    n_components : int, optional
        The number of sources. By default one for each column.
    segment : column name or int
        The column that holds each row's condition, or a number of equal time bins.
    method : {"blica", "pairwise", "mle"}
        BLICA fits each segment's tetrachoric correlations. "pairwise" goes on to the likelihood of
        all pairs of columns, and "mle" from there to that of whole rows, for up to 20 columns.
    types : dict, optional
        Mostly of use to "ignore" columns, or to list a column's two levels with the 1 last.
    condition_number : float
        BLICA shrinks each correlation matrix until its condition number is at most this.
    shrinkage : float
        The weight of a weak prior that the columns have like signal. 0 is the paper's method.
    n_init : int
        The number of BLICA's starts.
    max_iter : int
        The most evaluations in each stage.
    tol : float
        A stage stops when no slope of its objective a row is larger.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import mixfa
    >>> truth = mixfa.simulate_binary_ica(n_columns=8, n_sources=3, random_state=0)
    >>> model = mixfa.BinaryICA(3, segment="segment", random_state=0).fit(truth.table)
    >>> model.mixing_.shape, model.source_variances_.shape
    ((8, 3), (40, 3))
    """

    stored_as = "BinaryICA"

    def __init__(
        self,
        n_components: int | None = None,
        *,
        segment: Hashable | int | None = None,
        method: Literal["blica", "pairwise", "mle"] = "blica",
        types: Mapping[Hashable, Any] | None = None,
        condition_number: float = 100.0,
        shrinkage: float = 1.0,
        n_init: int = 3,
        max_iter: int = 5000,
        tol: float = 1e-5,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.segment = segment
        self.method = method
        self.types = types
        self.condition_number = condition_number
        self.shrinkage = shrinkage
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit_probabilities(
        self,
        probabilities: Any,
        columns: Sequence[Hashable] | None = None,
        trainer: TrainerArguments = None,
    ) -> Self:
        """Run BLICA on exact pairwise probabilities, to study what can be identified.

        Nothing is regularised or shrunk, and the fit goes on to the limit of precision.

        Parameters
        ----------
        probabilities : array of shape (segments, columns, columns, 2, 2)
            P(x_i = a, x_j = b) at ``[segment, i, j, a, b]``.
        columns : sequence, optional
            The columns' names. By default x1, x2, …
        """
        self._check_arguments()
        if self.method != "blica":
            raise DataError("Only BLICA fits probabilities. Set method='blica'.")
        counts = _checked_probabilities(probabilities)
        names = [f"x{i + 1}" for i in range(counts.shape[1])] if columns is None else list(columns)
        if len(set(names)) != counts.shape[1]:
            raise DataError(f"columns must hold {counts.shape[1]} distinct names, one for each.")
        name = self.segment if isinstance(self.segment, str) else "segment"
        segment = Column(name, "segment", tuple(range(len(counts))), np.dtype("int64"))
        binary = [Column(name, "binary", (0, 1), np.dtype("int64")) for name in names]
        encoding = SegmentedEncoding((*binary, segment), segment)

        module, structure = self._new_module(self._adapt_encoding(encoding, None))
        # As if from so many rows that the means' ridge has no say.
        pairs = PairSummary.of(counts * 1e12, counts.new_full((len(counts),), 1e12), 0.0, None)
        if torch.linalg.eigvalsh(pairs.correlations).min() <= 0:
            raise DataError(
                "No Gaussian model has these probabilities: their correlations are not positive "
                "definite. Fit observed frequencies with fit, which regularises them."
            )
        rows = TrainingRows.agreed(encoding, counts, pairs.sizes, self.random_state, trainer)
        record = self._run_blica(module, rows, pairs, None, exact=True)
        return self._adopt(FitResult(encoding, module, structure, record), rows.process_group)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("method", self.method, _METHODS)
        check_positive("condition_number", self.condition_number)
        if self.condition_number <= 1:
            raise DataError(f"condition_number must be above 1, not {self.condition_number}.")

    def _check_size(self, columns: int) -> None:
        if self.method == "mle" and columns > MOST_COLUMNS:
            raise DataError(
                f"The table has {columns} binary columns, and the limit for method='mle' is "
                f"{MOST_COLUMNS}. Use method='pairwise' or 'blica'."
            )

    def _condition_number(self) -> float | None:
        return float(self.condition_number)

    def _optimise(
        self, module: BinaryICAModel, rows: TrainingRows, pairs: PairSummary, frozen: Frozen | None
    ) -> SourceRecord:
        record = SourceRecord(converged=False, n_iter=0, curve=[])
        if frozen is None or self.method == "blica":
            record = self._run_blica(module, rows, pairs, frozen)
        # For "mle" too, the cheap pairwise steps first go the long way along the flat directions.
        stages: list[tuple[str, Callable[..., SourceObjective], TrainingRows]] = [
            (
                "pairwise_log_likelihood",
                partial(PairwiseObjective, pairs.counts),
                _by_segment(rows, pairs),
            ),
            ("log_likelihood", FullLikelihoodObjective, rows),
        ]
        for name, kind, data in stages[: _METHODS.index(self.method)]:
            objective = kind(
                module, pairs.sizes, pairs.whitening, self.shrinkage, frozen or NOTHING_FROZEN
            )
            start = objective.current_point()[None]
            value, progress = fit_gradient(
                objective, start, data, f"train/{name}", max_iter=self.max_iter, tol=self.tol
            )
            progress["n_iter"] += record.n_iter
            record = SourceRecord.from_json({name: value + objective.final_penalty, **progress})
        return record

    def _run_blica(
        self,
        module: BinaryICAModel,
        rows: TrainingRows,
        pairs: PairSummary,
        frozen: Frozen | None,
        exact: bool = False,
    ) -> SourceRecord:
        shrinkage, tol, count = self.shrinkage, self.tol, self.n_init
        if exact:
            shrinkage, tol, count = 0.0, min(tol, _EXACT_TOL), max(count, _EXACT_STARTS)
        statistics = torch.cat([pairs.correlations, pairs.varies[:, None].to(pairs.sizes)], 1)
        objective = BlicaObjective(
            statistics, module, pairs.sizes, pairs.whitening, shrinkage, frozen or NOTHING_FROZEN
        )
        if exact:
            objective.history, objective.patience = _EXACT_HISTORY, _EXACT_PATIENCE
        if frozen is None:
            rank = module.n_components
            weights = starting_weights(
                pairs.correlations, pairs.shares, rank, count, rows.generator
            )
            starts = torch.stack([objective.point_at(start) for start in weights])
        else:
            starts = objective.current_point()[None]
        name, by_segment = "gaussian_log_likelihood", _by_segment(rows, pairs)
        value, progress = fit_gradient(
            objective, starts, by_segment, f"train/{name}", max_iter=self.max_iter, tol=tol
        )
        with torch.no_grad():  # BLICA does not see the means, so they are fitted to the margins
            fitted = with_fitted_means(
                module.weights(), pairs.counts, pairs.empty_cell, ~objective.fixed_row
            )
            module.assign(objective.keep_fixed(fitted))
        objective.settle()
        return SourceRecord(gaussian_log_likelihood=value + objective.final_penalty, **progress)


def _by_segment(rows: TrainingRows, pairs: PairSummary) -> TrainingRows:
    segments = pairs.sizes.nonzero()[:, 0]
    return replace(rows, values=segments, weights=pairs.sizes[segments])


def _checked_probabilities(probabilities: Any) -> Tensor:
    tables = torch.as_tensor(np.array(probabilities, dtype=float))
    shape = tuple(tables.shape)
    if len(shape) != 5 or shape[1] != shape[2] or shape[3:] != (2, 2) or min(shape[:2]) < 2:
        raise DataError(
            "probabilities must have the shape (segments, columns, columns, 2, 2), with two "
            f"segments and two columns or more, not {shape}."
        )
    sound = (tables >= 0).all((-2, -1)) & ((tables.sum((-2, -1)) - 1).abs() < 1e-6)
    sound &= ((tables - tables.permute(0, 2, 1, 4, 3)).abs() < 1e-6).all((-2, -1))
    for place in (~sound).nonzero()[:1].tolist():
        raise DataError(
            f"probabilities{place} is {tables[tuple(place)].tolist()}. Each table must sum to 1, "
            "have no negative cell, and be the transpose of its mirror pair's."
        )
    return tables
