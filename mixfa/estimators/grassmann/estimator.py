"""The Grassmann distribution of a table, by maximum likelihood."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.distributions import Grassmann, MixedGrassmann
from mixfa.errors import DataError, listing
from mixfa.estimators.core.arguments import check_count, check_positive
from mixfa.estimators.core.base import TableEstimator
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.result import FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.models.correlations import PairMoments
from mixfa.models.grassmann.model import GrassmannModule
from mixfa.models.grassmann.objective import (
    BinaryObjective,
    GrassmannObjective,
    MixedObjective,
)
from mixfa.utils.distinct import distinct_rows, merge_equal_rows

MOST_BINARY, MOST_BINARY_WITH_REAL = 200, 20
_MOST_FREE, _MOST_FREE_ONCE_GROWN, _MOST_EMPTY_STATES = 10, 16, 32
_PARTS = {"binary": ["odds"], "real": ["location", "cholesky"], "interaction": ["shift"]}


@dataclass(frozen=True, kw_only=True)
class GrassmannRecord(OptimisationRecord):
    log_likelihood: float


class GrassmannModel(TableEstimator):
    """A joint distribution of binary columns, or of binary and real ones, with no latents.

    Parameters
    ----------
    types : dict, optional
        Maps a column to "binary", "real" or "ignore". Other columns are inferred.
    n_init : int or "auto"
        The number of starts. "auto" takes 1 to 16, fewer as they cost more.
    max_iter : int
        The most evaluations from one start.
    tol : float
        The fit stops when no slope of the log-likelihood a row is larger, or it only creeps.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import mixfa
    >>> table = mixfa.simulate_grassmann(2000, random_state=0).table
    >>> model = mixfa.GrassmannModel(random_state=0).fit(table)
    >>> bool((model.implied_mean() - table.mean()).abs().max() < 1e-3)
    True
    """

    _record_class = GrassmannRecord
    stored_as = "GrassmannModel"
    freezable = tuple(_PARTS)
    freezes_columns = takes_levels = False

    def __init__(
        self,
        *,
        types: Mapping[Hashable, Any] | None = None,
        n_init: int | str = "auto",
        max_iter: int = 3000,
        tol: float = 1e-5,
        random_state: Any = None,
    ) -> None:
        self.types = types
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @property
    def distribution_(self) -> Grassmann | MixedGrassmann:
        """In the data's units, over ``variables_``. A column's later level is 1."""
        with torch.no_grad():
            return self.module_.distribution()

    @property
    def variables_(self) -> list[Hashable]:
        """The columns in the order of ``distribution_``: the real ones, then the binary ones."""
        return [self._fit.encoding.modelled[index].name for index in self.module_.order.tolist()]

    @property
    def log_likelihood_(self) -> float:
        return self._fit.record.log_likelihood

    def implied_mean(self) -> pd.Series:
        """A real column's mean, and the share of a binary column's later level."""
        means = self.distribution_.mean[self.module_.order.argsort()]
        return pd.Series(means.numpy(force=True), self._labels, name="implied_mean")

    def implied_correlation(self) -> pd.DataFrame:
        return self._labelled(self._standard.correlation_matrix)

    def observed_correlation(self, X: Table) -> pd.DataFrame:
        """A table's own Pearson correlations, pair by pair."""
        moments = PairMoments(len(self._labels), self.module_.shares)
        values = self._standardise(self.encode(X))
        moments.add(values, values.new_ones(len(values)))
        return self._labelled(moments.correlation()[0])

    def partial_correlation(
        self, given: Table | Mapping[Hashable, Any] | None = None
    ) -> pd.DataFrame:
        """Each pair's correlation when all other columns are held at the values ``given``.

        That is a mapping or a table of one row, in which an absent or missing column is left
        unconditioned. By default real columns are at their mean and binary ones at their commoner
        level.
        """
        module = self.module_
        if given is None:
            row = module.outward(torch.cat([0 * module.centre, torch.ones_like(module.flipped)]))[
                None
            ]
        else:
            if isinstance(given, Mapping | pd.Series):
                require_columns(list(given.keys()), list(self.types_), "given names")
                given = pd.DataFrame([dict(given)])
            row = self.encode(self._frame(given).reindex(columns=self._labels))
            if len(row) != 1:
                raise DataError(f"given must be one row, not {len(row)}.")
        return self._labelled(self._standard.partial_correlation(self._standardise(row)[0]))

    def _check_arguments(self) -> None:
        check_count("n_init", self.n_init, auto=True)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol)

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        encoding = TableEncoding(
            tuple(
                replace(c, kind="real")
                if c.kind == "positive" and c.name not in (declared or {})
                else c
                for c in encoding.columns
            )
        )
        if others := [c for c in encoding.modelled if c.kind != "real" and len(c.levels) != 2]:
            raise DataError(
                "GrassmannModel takes binary and real columns, and not "
                f"{listing([c.name for c in others])} ({others[0].name!r} is {others[0].kind}). "
                "MixedFactorAnalysis takes every type; or set them to 'real' or 'ignore' in types."
            )
        binary = sum(column.kind != "real" for column in encoding.modelled)
        if not binary:
            raise DataError("GrassmannModel needs a binary column. Use MixedFactorAnalysis.")
        mixed = binary < len(encoding.modelled)
        if binary > (limit := MOST_BINARY_WITH_REAL if mixed else MOST_BINARY):
            raise DataError(
                f"The table has {binary} binary columns, and the limit is {limit}"
                f"{' beside real ones, as their states are summed' * mixed}. Ignore some columns."
            )
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> GrassmannModule:
        return GrassmannModule([column.kind != "real" for column in encoding.modelled], **structure)

    def _train(self, rows: TrainingRows) -> FitResult:
        # Merged first, so that neither row order nor repeats change a bit of a long, flat descent.
        values, weights = merge_equal_rows(rows.values, rows.weights)
        rows = replace(rows, values=values, weights=weights)
        structure = {"dominant": _needs_dominance(rows)}
        module = self._build_module(rows.encoding, **structure)
        module.calibrate(rows.values, rows.weights)
        objective, count = _objective(module, rows, {}), self.n_init
        if count == "auto":
            count = (
                1 if module.n_binary > _MOST_FREE else 4 if module.n_real or module.dominant else 16
            )
        starts = objective.starts(rows.values, rows.weights, int(count), rows.generator)
        return FitResult(rows.encoding, module, structure, self._optimise(objective, starts, rows))

    def _finetune(self, start: FitResult, rows: TrainingRows, tuning: FineTuning) -> FitResult:
        module = self._build_module(rows.encoding, **start.structure)
        if not module.dominant and module.n_binary > _MOST_FREE_ONCE_GROWN:
            raise DataError(
                f"This model checks every state, so its limit is {_MOST_FREE_ONCE_GROWN} binary "
                f"columns, and it would have {module.n_binary}. Add fewer, or fit again."
            )
        module.calibrate(rows.values, rows.weights)
        is_old = module.warm_start(start.module, tuning.mapping.columns, rows.generator)
        parts = [weight for part in tuning.freeze for weight in _PARTS[str(part)]]
        objective = _objective(module, rows, {name: is_old[name] for name in parts})
        starts = objective.warm_starts()
        if tuning.mapping.added_columns:  # old weights by the barrier leave them no room to couple
            fresh = objective.starts(rows.values, rows.weights, 2, rows.generator)
            starts = torch.cat([starts[:2], fresh])
        record = self._optimise(objective, starts, rows)
        return FitResult(rows.encoding, module, start.structure, record)

    def _optimise(
        self, objective: GrassmannObjective, starts: Tensor, rows: TrainingRows
    ) -> GrassmannRecord:
        value, progress = fit_gradient(
            objective, starts, rows, "train/log_likelihood", max_iter=self.max_iter, tol=self.tol
        )
        with torch.no_grad():
            value += float(sum(objective.barrier(objective.current_point())))
        return GrassmannRecord(log_likelihood=value, **progress)

    def _headline(self) -> dict[str, Any]:
        return {
            name: getattr(self._fit.record, name)
            for name in ("log_likelihood", "converged", "n_iter")
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "implied_correlation": self.implied_correlation().rename_axis("column"),
            "partial_correlation": self.partial_correlation().rename_axis("column"),
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import convergence_plot, correlation_plot

        observed = None if X is None else self.observed_correlation(X)
        return {
            "correlations": partial(correlation_plot, self.implied_correlation(), observed),
            "convergence": partial(convergence_plot, self._fit.record.curve),
        }

    @property
    def _standard(self) -> Grassmann | MixedGrassmann:
        with torch.no_grad():
            return self.module_.distribution(standardised=True)

    def _standardise(self, values: Tensor) -> Tensor:
        """Rows for ``_standard``."""
        count = self.module_.n_real
        binary = values[:, self.module_.order[count:]]
        return torch.cat([self.module_.inward(values)[:, :count], binary], 1)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index([c.name for c in self._fit.encoding.modelled], tupleize_cols=False)

    def _labelled(self, matrix: Tensor) -> pd.DataFrame:
        back = self.module_.order.argsort()
        return pd.DataFrame(matrix[back][:, back].numpy(force=True), self._labels, self._labels)


def _needs_dominance(rows: TrainingRows) -> bool:
    """A free matrix needs every state checked, and crawls if many empty ones press on zero."""
    cells = rows.values[:, [column.kind != "real" for column in rows.encoding.modelled]]
    if cells.shape[1] > _MOST_FREE:
        return True
    seen, _ = distinct_rows(cells[~cells.isnan().any(1)].long())
    return 2 ** cells.shape[1] - len(seen) > _MOST_EMPTY_STATES


def _objective(
    module: GrassmannModule, rows: TrainingRows, frozen: dict[str, Tensor]
) -> GrassmannObjective:
    kind = MixedObjective if module.n_real else BinaryObjective
    return kind(module, float(rows.weights.sum()), frozen)
