"""Binary ICA by BLICA, and by the likelihoods that start from it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.segments import SegmentedEncoding
from mixfa.errors import DataError
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import TrainerArguments, TrainingRows
from mixfa.estimators.ica.base import PairSummary, SourceEstimator, SourceRecord
from mixfa.models.ica.blica import BlicaObjective
from mixfa.models.ica.likelihood import MAX_MLE_COLUMNS, FullLikelihoodObjective, PairwiseObjective
from mixfa.models.ica.model import BinaryICAModel
from mixfa.models.ica.objective import NOTHING_FROZEN, Frozen
from mixfa.utils.arguments import check_choice, check_positive

# The key that each method logs. Each method starts from the result of the one before it.
_KEYS = {
    "blica": "train/gaussian_log_likelihood",
    "pairwise": "train/pairwise_log_likelihood",
    "mle": "train/log_likelihood",
}
_METHODS = tuple(_KEYS)
# Exact probabilities have no sampling error to justify stopping early, and near the
# identifiability bound of the paper's Table 1 their optimum is very flat.
_EXACT_TOL, _EXACT_STARTS, _EXACT_HISTORY, _EXACT_PATIENCE = 1e-11, 4, 100, 300.0
_EXACT_ROWS = 1e12  # per segment: so many that the prior on the means has no effect


class BinaryICA(SourceEstimator[BinaryICAModel]):
    """Independent component analysis of binary columns that were recorded in several segments.

    In segment u the sources z are independent Gaussians with that segment's means and variances,
    and P(x_j = 1 | z) = Φ(√(π/8) (b + Az)_j). All segments share the mixing matrix A, which is
    identified by how the variances change.

    Parameters
    ----------
    n_components : int, optional
        The number of sources. By default, one per column.
    segment : column name or int, default=None
        The column that holds each row's condition, or a number of equal time bins. ``fit`` needs
        it.
    method : {"blica", "pairwise", "mle"}, default="blica"
        BLICA fits each segment's tetrachoric correlations. "pairwise" then maximises the likelihood
        of all pairs of columns, and "mle" after that the full likelihood, for up to 20 columns.
    types : dict, optional
        Maps a column to "ignore", to "binary", or to a list of its two levels with the one coded
        as 1 last. Other columns are inferred, and must be binary.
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
    condition_number : float, default=100.0
        BLICA shrinks each correlation matrix until its condition number is at most this.
    shrinkage : float, default=1.0
        The weight of a weak prior that the columns have similar signal variances, and the segments
        similar source variances. 0 is the paper's method.
    n_init : int, default=3
        The number of starts for BLICA.
    max_iter : int, default=5000
        The maximum number of evaluations of the objective in each stage.
    tol : float, default=1e-5
        A stage stops when the largest absolute gradient of its loss per row is below this.
    random_state : int or NumPy generator, optional
        Seeds the starts, and is the default for draws.

    Attributes
    ----------
    mixing_ : DataFrame of shape (columns, sources)
        The mixing matrix, in log-odds per standard deviation of a source, strongest source first.
    source_means_, source_variances_ : DataFrame of shape (segments, sources)
        The sources' moments in each segment. Over all rows they average 0 and 1.
    n_components_ : int
        The number of sources.
    log_likelihood_ : float
        The mean log-likelihood per fitted row.
    module_ : torch.nn.Module
        The model itself.
    types_ : dict
        Each column's type, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    bounds_, relations_ : DataFrame
        The numeric columns' bounds and precision, and the relations between columns.
    converged_ : bool
        Whether the last stage met its tolerance.
    n_iter_ : int
        The number of evaluations, summed over the stages.

    References
    ----------
    Antti Hyttinen, Vitória Barin-Pacela and Aapo Hyvärinen, "Binary Independent Component Analysis:
    A Non-stationarity-based Approach".

    Examples
    --------
    >>> import mixfa
    >>> truth = mixfa.simulate_binary_ica(n_columns=8, n_sources=3, random_state=0)
    >>> model = mixfa.BinaryICA(3, segment="segment", random_state=0).fit(truth.table)
    >>> model.mixing_.shape, model.source_variances_.shape
    ((8, 3), (40, 3))
    """

    stored_as = "BinaryICA"
    module_class = BinaryICAModel

    def __init__(
        self,
        n_components: int | None = None,
        *,
        segment: Hashable | int | None = None,
        method: Literal["blica", "pairwise", "mle"] = "blica",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        relations: bool = True,
        skips: Mapping[Hashable, Any] | Literal["auto"] | None = None,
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
        self.bounds = bounds
        self.relations = relations
        self.skips = skips
        self.condition_number = condition_number
        self.shrinkage = shrinkage
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @fit_method
    def fit_probabilities(
        self,
        probabilities: ArrayLike,
        columns: Sequence[Hashable] | None = None,
        trainer: TrainerArguments = None,
    ) -> Self:
        """Run BLICA on exact pairwise probabilities, to study what can be identified.

        Nothing is regularised or shrunk, and the fit runs to the limit of numerical precision.

        Parameters
        ----------
        probabilities : array of shape (segments, columns, columns, 2, 2)
            P(x_i = a, x_j = b) at ``[segment, i, j, a, b]``.
        columns : sequence, optional
            The columns' names. By default x1, x2, …
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger`` or ``callbacks``.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_before_fit(trainer)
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
        sizes = counts.new_full((len(counts),), _EXACT_ROWS)
        pairs = PairSummary.of(
            counts * _EXACT_ROWS, sizes, empty_cell=0.0, condition_number=None, trainer=trainer
        )
        if torch.linalg.eigvalsh(pairs.correlations).min() <= 0:
            raise DataError(
                "No Gaussian model has these probabilities: their correlations are not positive "
                "definite. Fit observed frequencies with fit, which regularises them."
            )
        rows = TrainingRows.agreed(encoding, counts, pairs.sizes, self.random_state, trainer)
        record = self._run_blica(module, rows, pairs, None, exact=True)
        no_rows = rows.subset(torch.arange(0))  # the probabilities cannot be scored as rows
        return self._adopt(FitResult(encoding, module, structure, record), no_rows)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("method", self.method, _METHODS)
        check_positive("condition_number", self.condition_number)
        if self.condition_number <= 1:
            raise DataError(f"condition_number must be above 1, not {self.condition_number}.")

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        encoding, columns = super()._adapt_encoding(encoding, declared), len(encoding.standalone)
        if self.method == "mle" and columns > MAX_MLE_COLUMNS:
            raise DataError(
                f"The table has {columns} binary columns, and the limit for method='mle' is "
                f"{MAX_MLE_COLUMNS}. Use method='pairwise' or 'blica'."
            )
        return encoding

    def _optimise(
        self, module: BinaryICAModel, rows: TrainingRows, pairs: PairSummary, frozen: Frozen | None
    ) -> SourceRecord:
        if self.method == "blica":
            return self._run_blica(module, rows, pairs, frozen)
        # Fine-tuning starts from the fitted parameters, so it skips BLICA.
        stages = _METHODS[frozen is not None : _METHODS.index(self.method) + 1]
        rows.log.stage_keys.update(_KEYS[stage] for stage in stages)
        n_iter = self._run_blica(module, rows, pairs, None).n_iter if frozen is None else 0
        arguments = module, pairs.sizes, pairs.whitening, self.shrinkage, frozen or NOTHING_FROZEN

        # "mle" runs this stage too, as it crosses the loss's long, flat valleys far more cheaply.
        pairwise = PairwiseObjective(pairs.counts, *arguments)
        by_segment = _by_segment(rows, pairs)
        value, convergence = self._run_stage(pairwise, None, by_segment, label=_KEYS["pairwise"])
        convergence["n_iter"] += n_iter
        if self.method == "pairwise":
            return SourceRecord(pairwise_log_likelihood=value, **convergence)

        full, n_iter = FullLikelihoodObjective(*arguments), convergence["n_iter"]
        value, convergence = self._run_stage(full, None, rows, label=_KEYS["mle"])
        convergence["n_iter"] += n_iter
        return SourceRecord(log_likelihood=value, **convergence)

    def _run_blica(
        self,
        module: BinaryICAModel,
        rows: TrainingRows,
        pairs: PairSummary,
        frozen: Frozen | None,
        exact: bool = False,
    ) -> SourceRecord:
        """Fit the mixing matrix and variances to the correlations, then the means to margins."""
        shrinkage, tol, count = self.shrinkage, self.tol, self.n_init
        if exact:
            shrinkage, tol, count = 0.0, min(tol, _EXACT_TOL), max(count, _EXACT_STARTS)
        statistics = torch.cat([pairs.correlations, pairs.varies[:, None].to(pairs.sizes)], 1)
        objective = BlicaObjective(
            statistics,
            module,
            pairs.sizes,
            pairs.whitening,
            shrinkage,
            frozen or NOTHING_FROZEN,
            counts=pairs.counts,
            empty_cell=pairs.empty_cell,
        )
        if exact:
            objective.history, objective.patience = _EXACT_HISTORY, _EXACT_PATIENCE
        starts = pairs.starting_points(objective, count, rows.generator) if frozen is None else None
        label, by_segment = _KEYS["blica"], _by_segment(rows, pairs)
        value, convergence = self._run_stage(objective, starts, by_segment, label=label, tol=tol)
        return SourceRecord(gaussian_log_likelihood=value, **convergence)


def _by_segment(rows: TrainingRows, pairs: PairSummary) -> TrainingRows:
    """The data of a ``SegmentObjective``: one "row" per non-empty segment, weighted by size."""
    segments = pairs.sizes.nonzero()[:, 0]
    return replace(rows, values=segments, weights=pairs.sizes[segments])


def _checked_probabilities(probabilities: ArrayLike) -> Tensor:
    tables = torch.as_tensor(np.array(probabilities, dtype=float))
    shape = tuple(tables.shape)
    if len(shape) != 5 or shape[1] != shape[2] or shape[3:] != (2, 2) or min(shape[:2]) < 2:
        raise DataError(
            "probabilities must have the shape (segments, columns, columns, 2, 2), with two "
            f"segments and two columns or more, not {shape}."
        )
    valid = (tables >= 0).all((-2, -1)) & ((tables.sum((-2, -1)) - 1).abs() < 1e-6)
    valid &= ((tables - tables.permute(0, 2, 1, 4, 3)).abs() < 1e-6).all((-2, -1))
    invalid = (~valid).nonzero()
    if len(invalid):
        index = invalid[0].tolist()
        raise DataError(
            f"probabilities{index} is {tables[tuple(index)].tolist()}. Each table must sum to 1, "
            "have no negative cell, and be the transpose of the table with the columns swapped."
        )
    return tables
