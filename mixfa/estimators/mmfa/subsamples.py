"""The nested subsamples on which the fit of a long table starts, and its wider tolerance."""

import math
from dataclasses import replace

import torch

from mixfa.estimators.core.rows import TrainingRows
from mixfa.training.log import FitLog

MAX_PASSES = 64  # over a subsample, since reaching its exact optimum is not worth the time
_GROWTH = 8
_MIN_ROWS, _MAX_ROWS = 2**12, 2**20
_MIN_ROWS_PER_ENTRY = 8
_REFERENCE_ERROR = 2e-4  # four times what five passes may gain at the default tolerance
_MAX_TOLERANCE_FACTOR = 10.0
# A start runs where the fit does, but it is not logged, checkpointed or limited as the fit is.
_SHARED_TRAINER_ARGUMENTS = (
    "accelerator",
    "devices",
    "num_nodes",
    "strategy",
    "plugins",
    "enable_progress_bar",
)


def subsample_sizes(rows: TrainingRows, n_entries: int) -> list[int]:
    """List the sizes of the subsamples, from the smallest. A short table has none.

    Each is an eighth of the next, and the last is an eighth of the table.
    """
    n_rows = len(rows.values if rows.streamed is None else rows.streamed)
    size, sizes = min(n_rows // _GROWTH, len(rows.values), _MAX_ROWS), []
    while size >= max(_MIN_ROWS, _MIN_ROWS_PER_ENTRY * n_entries, rows.process_group.size):
        sizes.append(size)
        size //= _GROWTH
    return sizes[::-1]


def subsamples(rows: TrainingRows, n_entries: int) -> list[TrainingRows]:
    """Draw nested random subsamples, of the sizes that `subsample_sizes` gives.

    A subsample's total weight is the number of rows in the next one, unless the table's own weights
    are lighter. With less weight, the loadings' prior would remove the weak factors that more rows
    support, and EM is slow to bring such a factor back. With more, the prior would not restrain the
    loadings of rare levels.
    """
    if not (sizes := subsample_sizes(rows, n_entries)):
        return []
    order = torch.randperm(len(rows.values), generator=rows.generator)[: sizes[-1]].clone()
    given = rows.trainer or {}
    trainer = {name: given[name] for name in _SHARED_TRAINER_ARGUMENTS if name in given}
    parts = []
    for size in sizes:
        part = rows.subset(order[:size])
        total = size * min(_GROWTH, float(rows.weights.sum()) / sizes[-1])
        weights = part.weights * (total / part.weights.sum())
        parts.append(replace(part, weights=weights, trainer=trainer, streamed=None, log=FitLog()))
    return parts


def tolerance_factor(rows: TrainingRows, n_parameters: int) -> float:
    """By how much the sampling error of a long table's objective widens the tolerance.

    Fitting p parameters to N rows overstates the log-likelihood per row by χ²ₚ / 2N, whose standard
    deviation is √(p / 2) / N. At the default tolerance, the fit stops once five passes gain less
    than a quarter of that.
    """
    n_rows = max(len(rows.values), float(rows.weights.sum()))
    error = math.sqrt(n_parameters / 2) / n_rows
    return min(max(error / _REFERENCE_ERROR, 1.0), _MAX_TOLERANCE_FACTOR)
