"""The Grassmann distribution of a table, by maximum likelihood."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.distributions import Grassmann, MixedGrassmann
from mixfa.errors import DataError, listing, warn_of_cost
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.overlap import warn_of_columns_apart
from mixfa.estimators.core.result import FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.core.table import TableEstimator
from mixfa.estimators.grassmann.misfit import warn_of_misfit
from mixfa.models.correlations import PairMoments
from mixfa.models.grassmann.model import GrassmannModule
from mixfa.models.grassmann.objective import BinaryObjective, GrassmannObjective, MixedObjective
from mixfa.models.grassmann.starts import starting_points
from mixfa.utils.arguments import check_count, check_positive
from mixfa.utils.distinct import distinct_rows

MAX_BINARY = 200
MAX_BINARY_WITH_REAL = 20  # the mixed distribution's normaliser sums over all binary states
# Limits for the unconstrained form of Λ − I, whose barrier also sums over every state.
_MAX_UNCONSTRAINED = 10
_MAX_UNCONSTRAINED_AFTER_FINETUNING = 16
_MAX_UNSEEN_STATES = 32
_MAX_BINARY_WITH_RESTARTS = 20
_TYPICAL_EVALUATIONS = 500  # from one start
# The parameters that each name in ``freeze`` stands for.
_PARTS = {"binary": ["odds"], "real": ["location", "cholesky"], "interaction": ["shift"]}


@dataclass(frozen=True, kw_only=True)
class GrassmannRecord(OptimisationRecord):
    """The figures of a Grassmann fit."""

    log_likelihood: float  # the mean per row, without the barrier


GrassmannFit = FitResult[GrassmannModule, GrassmannRecord]


class GrassmannModel(TableEstimator[GrassmannModule, GrassmannRecord]):
    """A joint distribution of binary columns, or of binary and real ones, without latent factors.

    Fits ``Grassmann``, or ``MixedGrassmann`` if there are real columns, by maximum likelihood.
    Missing cells are marginalised, and all probabilities, imputations and draws are exact. The
    table may have up to 200 binary columns, or 20 if it also has real ones.

    Parameters
    ----------
    types : dict, optional
        Maps a column to "binary", "real" or "ignore". Other columns are inferred, and those
        inferred as positive are read as real. Any column with two levels counts as binary. A column
        of another type raises ``DataError``.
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
    n_init : int or "auto", default="auto"
        The number of random starts, which race against one or two noisy Guttman scales. With 1,
        only the most likely start is optimised. "auto" takes 16, 4, 2 or 1: fewer where each costs
        more.
    max_iter : int, default=3000
        The maximum number of L-BFGS evaluations from one start.
    tol : float, default=1e-5
        Stop when the largest absolute gradient of the mean log-likelihood is below ``tol``, or when
        the likelihood has stopped improving. For q > 8 binary columns in the diagonally dominant
        form, it is multiplied by (q / 8)², or at most 64.
    random_state : int or NumPy generator, optional
        Seeds the starts, and is the default for draws.

    Attributes
    ----------
    distribution_ : Grassmann or MixedGrassmann
        The fitted distribution, in the table's units.
    variables_ : list
        The column names in the order of ``distribution_``: real columns first.
    log_likelihood_ : float
        The mean log-likelihood per training row.
    module_ : torch.nn.Module
        The model itself.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the optimiser met its tolerance.
    n_iter_ : int
        The number of evaluations that it took.

    Warns
    -----
    MisfitWarning
        If ``fit`` misses a correlation of the table by over 0.15, and by far more than sampling
        error explains.

    References
    ----------
    Takashi Arai (2021), "Multivariate binary probability distribution in the Grassmann formalism",
    Physical Review E 103, 062104.

    Takashi Arai, "Factor analysis for a mixture of continuous and binary random variables",
    section II.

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
    _records_log_likelihood = True

    def __init__(
        self,
        *,
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 3000,
        tol: float = 1e-5,
        random_state: Any = None,
    ) -> None:
        self.types = types
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @property
    def distribution_(self) -> Grassmann | MixedGrassmann:
        """The fitted distribution of ``variables_``, in their units. A second level is coded 1."""
        with torch.no_grad():
            return self.module_.distribution()

    @property
    def variables_(self) -> list[Hashable]:
        """The columns in the order of ``distribution_``: the real ones, then the binary ones."""
        return [self._fit.encoding.modelled[index].name for index in self.module_.order.tolist()]

    def implied_mean(self) -> pd.Series:
        """Compute each column's mean under the model.

        Returns
        -------
        Series
            By column. For a binary column it is the probability of the second level.
        """
        means = self.distribution_.mean[self.module_.order.argsort()]
        return pd.Series(means.numpy(force=True), self._labels, name="implied_mean")

    def implied_correlation(self) -> pd.DataFrame:
        """Compute the Pearson correlations under the model.

        Returns
        -------
        DataFrame of shape (columns, columns)
            Compare it with ``observed_correlation`` to check the fit.
        """
        return self._labelled(self._standardised_distribution.correlation_matrix)

    def observed_correlation(self, X: Table) -> pd.DataFrame:
        """Compute a table's Pearson correlations, each from the rows that have both cells.

        Parameters
        ----------
        X : DataFrame or array
            A table with the fitted columns.

        Returns
        -------
        DataFrame of shape (columns, columns)
            Labelled like ``implied_correlation``. A pair that never varies together is NaN.
        """
        moments = PairMoments(len(self._labels), self.module_.shares)
        values = self.module_.standardise(self.encode(X))
        moments.add(values, values.new_ones(len(values)))
        return self._labelled(moments.correlation()[0])

    def partial_correlation(
        self, given: Table | Mapping[Hashable, Any] | None = None
    ) -> pd.DataFrame:
        """Compute each pair's correlation under the model, conditional on the other columns.

        Parameters
        ----------
        given : mapping, Series or table of one row, optional
            The values to condition on. An absent or missing column is marginalised. By default real
            columns are at their mean, and binary ones at their more frequent level.

        Returns
        -------
        DataFrame of shape (columns, columns)
            Each entry ignores the values given for its own two columns.
        """
        module = self.module_
        if given is None:
            typical = torch.cat([torch.zeros_like(module.centre), torch.ones_like(module.flipped)])
            row = module.from_internal(typical)[None]
        else:
            if isinstance(given, Mapping | pd.Series):
                frame = self._frame(pd.DataFrame([dict(given)]))
                require_columns(list(frame.columns), list(self.types_), "given names")
            else:
                frame = self._frame(given)
            row = self.encode(frame.reindex(columns=self._labels))
            if len(row) != 1:
                raise DataError(f"given must be one row, not {len(row)}.")
        value = module.standardise(row)[0]
        return self._labelled(self._standardised_distribution.partial_correlation(value))

    def _check_arguments(self) -> None:
        check_count("n_init", self.n_init, auto=True)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol)

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        # Columns that are merely inferred to be positive are modelled as real.
        declared = by_column(declared or {}, encoding.names)
        inferred = {c.name for c in encoding.columns if c.kind == "positive"} - set(declared)
        columns = (replace(c, kind="real") if c.name in inferred else c for c in encoding.columns)
        encoding = TableEncoding(tuple(columns))
        if others := [c for c in encoding.modelled if c.kind != "real" and len(c.levels) != 2]:
            raise DataError(
                "GrassmannModel takes binary and real columns, and not "
                f"{listing([c.name for c in others])} ({others[0].name!r} is {others[0].kind}). "
                "MixedFactorAnalysis takes every type; or set them to 'real' or 'ignore' in types."
            )
        n_binary = sum(column.kind != "real" for column in encoding.modelled)
        if not n_binary:
            raise DataError("GrassmannModel needs a binary column. Use MixedFactorAnalysis.")
        has_real = n_binary < len(encoding.modelled)
        limit = MAX_BINARY_WITH_REAL if has_real else MAX_BINARY
        if n_binary > limit:
            reason = " with real columns, as the fit sums over all states" if has_real else ""
            raise DataError(
                f"The table has {n_binary} binary columns, and the limit is {limit}{reason}. "
                "Set some to 'ignore' in types."
            )
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> GrassmannModule:
        return GrassmannModule([column.kind != "real" for column in encoding.modelled], **structure)

    def _check_overlap(self, rows: TrainingRows) -> None:
        warn_of_columns_apart(rows, needs_every_pair=True)

    def _train(self, rows: TrainingRows) -> GrassmannFit:
        # The likelihood is flat, which amplifies rounding. Merging equal rows first makes the
        # result independent of their order, and of whether repeats are given as weights.
        rows = rows.merged()
        structure = {"dominant": _needs_dominance(rows)}
        module = self._build_module(rows.encoding, **structure)
        module.calibrate(rows.values, rows.weights)
        objective = _objective(module, rows, {})
        n_starts = _default_n_starts(module) if self.n_init == "auto" else int(self.n_init)
        self._warn_of_cost(objective, rows, n_starts)
        starts = starting_points(objective, rows.values, rows.weights, n_starts, rows.generator)
        record = self._optimise(objective, starts, rows)
        if record.converged:  # otherwise the cause is known, and has a warning of its own
            _check_correlations(module, rows)
        return FitResult(rows.encoding, module, structure, record)

    def _warn_of_cost(
        self, objective: GrassmannObjective, rows: TrainingRows, n_starts: int
    ) -> None:
        count, n_rows = objective.model.n_binary, len(rows.values)
        if objective.model.n_real:
            work = f"sums over 2^{count} states, and over each row's missing binary cells"
            fix = "Each binary column that you set to 'ignore' in types halves the first sum."
        else:
            work = f"takes a determinant of up to {count} columns for each of {n_rows:,} rows"
            fix = "Fit fewer rows or columns."
        n_evaluations = n_starts * min(self.max_iter, _TYPICAL_EVALUATIONS)
        warn_of_cost(
            n_evaluations * objective.seconds(rows.values) / rows.process_group.size,
            f"each evaluation of the likelihood {work}",
            f"{fix} MixedFactorAnalysis is far cheaper on such a table.",
        )

    def _finetune(
        self, start: GrassmannFit, rows: TrainingRows, tuning: FineTuning
    ) -> GrassmannFit:
        structure = _finetuned_structure(start, rows.encoding, tuning)
        module = self._build_module(rows.encoding, **structure)
        if not module.dominant and module.n_binary > _MAX_UNCONSTRAINED_AFTER_FINETUNING:
            raise DataError(
                "This model was fitted in the unconstrained form, which checks every state, so its "
                f"limit is {_MAX_UNCONSTRAINED_AFTER_FINETUNING} binary columns, and it would have "
                f"{module.n_binary}. Add fewer, or fit again."
            )
        module.calibrate(rows.values, rows.weights)
        is_old = module.warm_start(start.module, tuning.mapping.columns, rows.generator)
        parts = [parameter for part in tuning.freeze for parameter in _PARTS[str(part)]]
        objective = _objective(module, rows, {name: is_old[name] for name in parts})
        starts = objective.warm_starts()
        if tuning.mapping.added_columns:
            # Parameters near the boundary leave no room for couplings to the new columns.
            fresh = starting_points(objective, rows.values, rows.weights, 2, rows.generator)
            starts = torch.cat([starts[:2], fresh])
        record = self._optimise(objective, starts, rows)
        return FitResult(rows.encoding, module, structure, record)

    def _optimise(
        self, objective: GrassmannObjective, starts: Tensor, rows: TrainingRows
    ) -> GrassmannRecord:
        # The maximum is on the boundary, and a wide fit approaches it by gains far below the
        # sampling error of its likelihood, which grows with the q² parameters.
        widening = min(max(objective.model.n_binary / 8, 1), 8) ** 2
        tol = self.tol * (widening if objective.model.dominant else 1)
        value, convergence = fit_gradient(
            objective, starts, rows, "train/log_likelihood", max_iter=self.max_iter, tol=tol
        )
        with torch.no_grad():  # the optimised value is the log-likelihood minus the barrier
            value += float(sum(objective.barrier(objective.current_point())))
        return GrassmannRecord(log_likelihood=value, **convergence)

    def _headline(self) -> dict[str, Any]:
        return {"log_likelihood": self.log_likelihood_} | super()._headline()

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
    def _standardised_distribution(self) -> Grassmann | MixedGrassmann:
        """``distribution_`` with standardised reals, which is better conditioned."""
        with torch.no_grad():
            return self.module_.distribution(standardised=True)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index([c.name for c in self._fit.encoding.modelled], tupleize_cols=False)

    def _labelled(self, matrix: Tensor) -> pd.DataFrame:
        """Label a matrix over ``variables_``, and put it in the table's column order."""
        order = self.module_.order.argsort()
        return pd.DataFrame(matrix[order][:, order].numpy(force=True), self._labels, self._labels)


@torch.no_grad()
def _check_correlations(module: GrassmannModule, rows: TrainingRows) -> None:
    """Warn if the fit is far from the correlations of the training rows."""
    names = [rows.encoding.modelled[index].name for index in module.order.tolist()]
    implied = module.distribution(standardised=True).correlation_matrix
    values, weights = module.standardise(rows.values.to(implied)), rows.weights.to(implied)
    warn_of_misfit(implied, values, weights, names)


def _finetuned_structure(
    start: GrassmannFit, encoding: TableEncoding, tuning: FineTuning
) -> dict[str, Any]:
    """The fitted structure, updated for the new columns.

    Binary columns that are added while the fitted ones are frozen are listed as ``appended``. That
    form keeps the marginal distribution of the frozen columns.
    """
    if start.module.dominant:
        return start.structure
    binary = [index for index, column in enumerate(encoding.modelled) if column.kind != "real"]
    old = [binary.index(index) for index in tuning.mapping.columns if index in binary]
    appended = [old[number] for number in start.module.appended]
    # Real columns reweight the binary states, so with them no form can keep the marginal.
    if "binary" in tuning.freeze and len(binary) == len(encoding.modelled):
        appended += [number for number in range(len(binary)) if number not in old]
    return start.structure | ({"appended": appended} if appended else {})


def _default_n_starts(module: GrassmannModule) -> int:
    """The number of starts for "auto", which is smaller where each start costs more."""
    if module.n_binary > _MAX_UNCONSTRAINED:
        return 1 if module.n_real or module.n_binary > _MAX_BINARY_WITH_RESTARTS else 2
    return 4 if module.n_real or module.dominant else 16


def _needs_dominance(rows: TrainingRows) -> bool:
    """Whether to use the diagonally dominant form of Λ − I.

    The unconstrained form must check every state. It also converges slowly if many states are never
    observed, because the likelihood pushes their probabilities against the barrier.
    """
    cells = rows.values[:, [column.kind != "real" for column in rows.encoding.modelled]]
    if cells.shape[1] > _MAX_UNCONSTRAINED:
        return True
    seen, _ = distinct_rows(cells[~cells.isnan().any(1)].long())
    return 2 ** cells.shape[1] - len(seen) > _MAX_UNSEEN_STATES


def _objective(
    module: GrassmannModule, rows: TrainingRows, frozen: dict[str, Tensor]
) -> GrassmannObjective:
    objective_class = MixedObjective if module.n_real else BinaryObjective
    return objective_class(module, float(rows.weights.sum()), frozen)
