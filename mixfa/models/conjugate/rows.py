"""Preprocessing rows: the work that does not depend on the parameters, and so is done once."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.models.conjugate.gaps import Gaps, group_gaps
from mixfa.models.conjugate.plans import LISTED_STATES_PER_LEVEL, ROW_BUDGET, choose_plan
from mixfa.models.factor.layout import Layout
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS
from mixfa.utils.distinct import distinct_rows

# Each chunk costs hundreds of kernel launches, so a GPU takes larger chunks.
_GPU_CHUNK_ELEMENTS = 8 * LARGE_CHUNK_ELEMENTS


@dataclass(frozen=True)
class Rows:
    """A chunk of rows, in the form that `Posterior.given` takes.

    Attributes
    ----------
    standard : Tensor of shape (rows, continuous columns)
        The standardised values, with zeros in missing cells.
    observed : Tensor of shape (rows, continuous columns)
        One where a cell is observed, and zero where it is missing.
    patterns : Tensor of shape (patterns, continuous columns)
        The distinct rows of ``observed``.
    pattern : Tensor of shape (rows,)
        Each row's index into ``patterns``.
    slots : Tensor of shape (rows, discrete columns)
        The index of each cell's level. A missing cell has the neutral slot (see
        `FactorParameters.slots`).
    taken : Tensor of shape (rows, levels + 2), or None
        ``slots`` as indicators. They are stored only if they are not much larger than the table.
    gaps : list of Gaps
        The rows with missing discrete cells, in groups.
    """

    standard: Tensor
    observed: Tensor
    patterns: Tensor
    pattern: Tensor
    slots: Tensor
    taken: Tensor | None
    gaps: list[Gaps]

    @classmethod
    def prepare(
        cls, standard: Tensor, codes: Tensor, layout: Layout, rank: int, copies: int | None = None
    ) -> "Rows":
        """``copies`` is the largest batch of parameters that will be evaluated, if it is known."""
        padding = 0 if codes.is_cpu or copies is None else _GPU_CHUNK_ELEMENTS // copies
        seen = ~standard.isnan()
        examples, pattern = distinct_rows(seen)
        observed = seen.to(standard.dtype)
        slots, size = layout.level_slots(codes), sum(layout.levels) + 2
        return cls(
            standard=standard.nan_to_num(),
            observed=observed,
            patterns=observed[examples],
            pattern=pattern,
            slots=slots,
            taken=indicators(slots, size, codes.dtype) if size < 8 * codes.shape[1] else None,
            gaps=group_gaps(codes.isnan(), pattern, layout, rank, padding),
        )


def indicators(slots: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """Convert slots to (rows, size) indicators. To bound memory, call it only on a chunk."""
    return slots.new_zeros(len(slots), size, dtype=dtype).scatter_(1, slots, 1.0)


def chunk_rows(codes: Tensor, layout: Layout, n_components: int, copies: int) -> Iterator[Tensor]:
    """Yield the row indices of chunks, each of which needs a bounded amount of working memory.

    Rows are sorted by the memory that their missing cells need, so that a chunk holds similar rows.
    ``copies`` is the number of times that each row is evaluated at once.
    """
    sizes = codes.isnan() * codes.new_tensor(layout.levels)
    levels, states = sizes.sum(1), sizes.clamp_min(1).prod(1)
    gaps = torch.where(
        states <= LISTED_STATES_PER_LEVEL * levels,
        states * n_components,
        levels * levels.clamp_max(64),
    )
    gaps, order = (gaps + levels * n_components).sort(stable=True)
    each = layout.n_continuous + n_components**2 + gaps
    used = (sum(layout.levels) + copies * each).double().cumsum(0)
    # A sampled sum keeps its draws for the backward pass, so its chunks are large enough already.
    is_large = not codes.is_cpu and not choose_plan(layout.levels, n_components, ROW_BUDGET).n_draws
    elements = _GPU_CHUNK_ELEMENTS if is_large else LARGE_CHUNK_ELEMENTS
    _, sizes = (used // elements).unique_consecutive(return_counts=True)
    yield from order.split(sizes.tolist()) if len(order) else [order]
