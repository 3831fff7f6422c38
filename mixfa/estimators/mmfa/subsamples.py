"""The nested subsamples on which the fit of a long table starts."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from mixfa.estimators.core.rows import TrainingRows

MAX_PASSES = 40  # over a subsample, whose own optimum is not worth reaching
_GROWTH = 8
_MIN_ROWS, _MAX_ROWS = 2**12, 2**20
_MIN_ROWS_PER_ENTRY = 8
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
    """Each is an eighth of the next, and the last an eighth of the table. A short one has none."""
    n_rows = len(rows.values if rows.streamed is None else rows.streamed)
    size, sizes = min(n_rows // _GROWTH, len(rows.values), _MAX_ROWS), []
    while size >= max(_MIN_ROWS, _MIN_ROWS_PER_ENTRY * n_entries, rows.process_group.size):
        sizes.append(size)
        size //= _GROWTH
    return sizes[::-1]


def subsamples(rows: TrainingRows, sizes: list[int]) -> Iterator[TrainingRows]:
    """Yield random rows, in these numbers.

    Each subsample weighs as much as the next has rows, unless the table's own weights are lighter.
    With less, the loadings' prior would remove the weak factors that more rows support, and EM is
    slow to bring one back. With more, it would not restrain the loadings of rare levels.
    """
    if not sizes:
        return
    order = torch.randperm(len(rows.values), generator=rows.generator)[: sizes[-1]].clone()
    given = rows.trainer or {}
    trainer = {name: given[name] for name in _SHARED_TRAINER_ARGUMENTS if name in given}
    for size in sizes:
        part = rows.subset(order[:size])
        total = size * min(_GROWTH, float(rows.weights.sum()) / sizes[-1])
        weights = part.weights * (total / part.weights.sum())
        yield replace(part, weights=weights, trainer=trainer, streamed=None)
