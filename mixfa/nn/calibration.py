"""Calibrating a likelihood's heads, and refusing the cells and heads that do not go together."""

from collections.abc import Hashable, Mapping, Sequence

import torch
from torch import Tensor

from mixfa.data.constraints.supports import Bounds, check_within
from mixfa.data.schema.columns import Column
from mixfa.errors import DataError
from mixfa.heads import Head
from mixfa.heads.custom import DOMAINS, first_unsupported
from mixfa.nn.inputs import Calibration

_N_ROWS_FOR_GRADIENT = 256


def check_rounded_bounds(
    columns: Sequence[Column],
    bounds: Mapping[Hashable, Bounds],
    rows: Calibration,
    dtype: torch.dtype,
) -> None:
    """Refuse a cell outside its column's bounds.

    The bounds are first rounded to ``dtype``, as the values were. Otherwise 0.1 in float32 would
    lie above a bound of 0.1.
    """
    row_numbers = rows.is_kept.nonzero()[:, 0].numpy()
    for column, cells in zip(columns, rows.values.T.numpy(), strict=True):
        if ends := bounds.get(column.name):
            low, high = (x if x is None else torch.tensor(x, dtype=dtype).item() for x in ends)
            check_within(column, cells, (low, high), row_numbers)


def calibrate_head(
    head: Head,
    columns: Sequence[Column],
    rows: Calibration,
    sizes: Tensor | None,
    dtype: torch.dtype,
) -> None:
    """Fit a float64 head to its columns' margins, convert it to ``dtype``, and check it there.

    ``columns`` are all the modelled columns, and ``sizes`` holds any size factors of the rows. A
    user's head must give each cell a finite log-probability, and give a gap a log-probability of 0
    and a finite gradient.
    """
    cells = rows.values[:, head.columns]

    def refusal(row: int, place: int, advice: str = "") -> DataError:
        return DataError(
            f"Column {columns[int(head.columns[place])].name!r} has {float(cells[row, place]):g}, "
            f"which {type(head).__name__} does not allow.{advice} Correct it, make it missing, or "
            "use another head."
        )

    is_excluded, description = DOMAINS[head.domain]
    if len(excluded := is_excluded(cells).nonzero()):
        raise refusal(int(excluded[0, 0]), int(excluded[0, 1]), description)
    options = {"size_factor": sizes} if head.takes_size_factor and sizes is not None else {}
    with torch.no_grad():
        head.calibrate(cells, rows.sample_weight, **options)
        head.fit_censored_margin(cells, rows.sample_weight)

    cells = torch.cat([cells, torch.full_like(cells[:1], torch.nan)]).to(dtype)
    found = first_unsupported(head.to(dtype), cells)
    if found and not cells[found].isnan():
        raise refusal(*found)
    some_rows_and_gap = torch.cat([cells[:_N_ROWS_FOR_GRADIENT], cells[-1:]])
    if found or not _has_finite_gradient(head, some_rows_and_gap):
        raise DataError(
            f"{type(head).__name__} must give a gap a log_prob of 0 and a finite gradient. "
            "Compute with values.nan_to_num(1), or any valid value, and end that method with "
            ".masked_fill(values.isnan(), 0)."
        )


def _has_finite_gradient(head: Head, cells: Tensor) -> bool:
    with torch.inference_mode(False), torch.enable_grad():
        predictor = torch.zeros(len(cells), sum(head.widths), dtype=cells.dtype, requires_grad=True)
        (gradient,) = torch.autograd.grad(head.log_prob(cells.clone(), predictor).sum(), predictor)
    return bool(gradient.isfinite().all())
