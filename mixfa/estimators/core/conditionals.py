"""One column's distribution, given the other cells of its row.

It is p(x | rest) ∝ p(x, rest), where the module's ``log_prob`` gives the joint, and the normaliser
is a sum over the column's levels or an integral over its values. This needs nothing else from a
model, and does not sample the row's other gaps.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax
from torch import Tensor

from mixfa.data.constraints.supports import Support
from mixfa.data.constraints.table import Constraints
from mixfa.data.frames import Table, as_frame, as_joined
from mixfa.data.headers import matched_names
from mixfa.data.joined import JoinedTable
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, listing
from mixfa.estimators.core.completion import deduced
from mixfa.estimators.core.quadrature import ELEMENTS_PER_ROW, summarise
from mixfa.estimators.core.value_grid import ValueGrid, value_grid
from mixfa.models.protocols import TableModule
from mixfa.utils.chunks import row_slices
from mixfa.utils.distinct import distinct_cells
from mixfa.utils.progress import tracked

if TYPE_CHECKING:
    from mixfa.estimators.core.table import TableEstimator


def predict_column(
    model: "TableEstimator[Any, Any]", X: Table, column: Hashable, quantiles: Iterable[float]
) -> pd.DataFrame:
    """Implement `TableEstimator.predict_column`. Equal rows are computed only once."""
    encoding, module, constraints = model.encoding_, model.module_, model._constraints
    target, probabilities = _find_column(encoding, column), _checked_quantiles(quantiles)
    log_prior = _level_log_prior(target, model._segment_shares)
    position = list(constraints.columns).index(target.name)
    frame = _with_empty_column(model, X, target.name)
    values = model._encode_frame(frame)
    values[:, position] = torch.nan  # the empty cell of a tick box is an answer
    examples, inverse = distinct_cells(values)

    labels = list(target.levels) or ["mean", *probabilities.tolist()]
    grid = None if target.levels else value_grid(module, target.kind, position)
    result = np.empty((len(examples), len(labels)))
    width = max(len(target.levels) or ELEMENTS_PER_ROW, constraints.solver_width)
    chunks = row_slices(len(examples), width + values.shape[1]) if len(examples) else []
    for chunk in tracked(chunks):
        rows = _Rows(module, constraints, values[examples[chunk]], target, position)
        result[chunk] = (
            rows.level_probabilities(log_prior)
            if grid is None
            else rows.mean_and_quantiles(grid, probabilities)
        )
        result[chunk][rows.is_skipped] = np.nan
    dtype = object if None in labels else None  # pandas would turn a tick box's None into NaN
    header = pd.Index(labels, dtype=dtype, name=target.name, tupleize_cols=False)
    return pd.DataFrame(result[inverse.numpy(force=True)], frame.index, header, copy=False)


@dataclass
class _Rows:
    """A chunk of encoded rows, of shape (rows, columns), and the ``column`` to predict in them.

    That column is at ``position`` in ``values``, and its cells are empty.
    """

    module: TableModule
    constraints: Constraints
    values: Tensor
    column: Column
    position: int

    def __post_init__(self) -> None:
        # As in ``Completion``, the module sees the cells that relations determine as observed.
        self.known = deduced(self.constraints, self.values)
        values, known = (cells.numpy(force=True) for cells in (self.values, self.known))
        self.domains = self.constraints.domains_for(self.column.name, values)
        self.is_skipped = self.constraints.skipped(values, known)[:, self.position]

    @torch.no_grad()
    def log_prob(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """log p(row) for each of the (n,) row numbers, with the column set to the matching cell."""
        result = np.empty(len(rows))
        for chunk in row_slices(len(rows), self.known.shape[1]) if len(rows) else []:
            filled = self.known[torch.from_numpy(rows[chunk]).to(self.known.device)]
            filled[:, self.position] = filled.new_tensor(cells[chunk])
            result[chunk] = self.module.log_prob(filled).numpy(force=True)
        # A value outside a head's support, such as more successes than trials, may score NaN.
        return np.where(np.isfinite(result), result, -np.inf)

    def level_probabilities(self, log_prior: np.ndarray) -> np.ndarray:
        """Enumerate the levels that the relations allow. Returns (rows, levels) probabilities."""
        is_allowed = np.ones((len(self.values), len(self.column.levels)), bool)
        if self.domains is not None:
            is_allowed = self.domains.levels(self.column.name)
        log_joint = np.where(is_allowed, log_prior, -np.inf)
        rows, levels = np.nonzero(is_allowed & (is_allowed.sum(1, keepdims=True) > 1))
        log_joint[rows, levels] += self.log_prob(rows, levels.astype(float))
        return softmax(log_joint, 1)

    def mean_and_quantiles(self, grid: ValueGrid, quantiles: np.ndarray) -> np.ndarray:
        """Integrate over the column's values by quadrature. Returns (rows, 1 + quantiles).

        As in ``impute_draws``, the distribution is truncated to the values that the relations
        allow, and any mass beyond the column's bounds is moved onto them.
        """
        support = self.constraints.supports.get(self.column.name, Support())
        bounds = support.clip(np.array([[-np.inf], [np.inf]]))
        ends = bounds.repeat(len(self.values), 1)
        if self.domains is not None:
            ends = self.domains.interval(self.column.name)
        outwards = np.array([[-1.0], [1.0]])
        limits = np.where(ends == bounds, outwards * np.inf, ends + outwards * support.step / 2)

        result = ends[0, :, None].repeat(1 + len(quantiles), 1)
        if len(free := np.flatnonzero(ends[0] < ends[1])):
            result[free] = summarise(
                lambda rows, cells: self.log_prob(free[rows], cells),
                grid,
                limits[:, free],
                (max(bounds[0, 0], grid.floor), bounds[1, 0]),
                quantiles,
            )
        result[:, 1:] = support.round(result[:, 1:])
        return result.clip(*ends[..., None])


def _find_column(encoding: TableEncoding, name: Any) -> Column:
    """Find the column that ``name`` refers to, and refuse one that cannot be predicted."""
    try:
        hash(name)
    except TypeError:
        raise DataError(
            f"column must be the name of one column, not a {type(name).__name__}. To predict "
            "several, call predict_column for each."
        ) from None
    (matched,) = matched_names([name], encoding.names)
    if matched not in encoding.names:
        names = [column.name for column in encoding.standalone]
        close = get_close_matches(str(name), [str(known) for known in names], 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It models {listing(names)}."
        raise DataError(
            f"The model has no column {name!r}. {hint} A column to predict must be in the table "
            "that is fitted."
        )
    if encoding.types[matched] == "covariate":
        raise _given_error(matched)
    column = {column.name: column for column in (*encoding.columns, *encoding.modelled)}[matched]
    if column.kind == "ignore":
        raise DataError(
            f"The model ignores column {column.name!r} ({column.reason or 'by types'}), so it "
            "cannot predict it. Give the column a type in types, and fit again."
        )
    if column.kind != "segment" and column.name not in {c.name for c in encoding.standalone}:
        raise DataError(
            f"Column {column.name!r} is modelled jointly with its group in modalities, and has no "
            "distribution of its own. Use impute_draws, or fit it with another modality."
        )
    return column


def _level_log_prior(column: Column, segment_shares: Tensor | None) -> np.ndarray:
    """The term of each level's log-probability that ``log_prob`` lacks, as (levels,).

    ``log_prob`` conditions on a segment, so a segment's levels lack their prior. Others lack none.
    """
    if column.kind != "segment":
        return np.zeros(len(column.levels))
    if segment_shares is None or not column.levels:
        raise _given_error(column.name)
    return segment_shares.log().numpy(force=True)


def _given_error(name: Hashable) -> DataError:
    return DataError(
        f"The model takes column {name!r} as given, and has no distribution for it. To "
        "predict it, fit a model in which it is an ordinary column."
    )


def _checked_quantiles(quantiles: Any) -> np.ndarray:
    given = np.atleast_1d(np.asarray(quantiles, dtype=object)).tolist()
    if not all(isinstance(x, Real) and 0 < float(x) < 1 for x in given):
        raise DataError(
            "quantiles must be a list of numbers strictly between 0 and 1, such as "
            f"(0.05, 0.5, 0.95), not {quantiles!r}."
        )
    if len(set(given)) < len(given):
        raise DataError(f"quantiles repeats a value, in {quantiles!r}. Give each one once.")
    return np.array(given, dtype=float)


def _with_empty_column(model: "TableEstimator[Any, Any]", X: Table, name: Hashable) -> pd.DataFrame:
    """The table in pandas, with this column emptied.

    An array that is one column short is assumed to lack this column.
    """
    others = [other for other in model.encoding_.names if other != name]
    is_joined = isinstance(as_joined(X), JoinedTable)
    if not is_joined and as_frame(X).shape[1] == len(others):
        X = as_frame(X, others)
    frame = model._frame(X).copy(deep=False)
    frame[name] = np.nan
    return frame
