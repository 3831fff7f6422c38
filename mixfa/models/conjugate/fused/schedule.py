"""Planning the compiled loops' work on incomplete rows: which sums to split, and the blocks.

Costs are in approximate seconds for one start. They come from a formula rather than a timer, so
that a fit is reproducible.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from mixfa.models.conjugate.fused.arrays import LANES, MISSING, RowBlock
from mixfa.models.factor.layout import Layout
from mixfa.utils.distinct import distinct_rows

# Sums with more states go to the kernels, which have more overhead but a lower cost per state.
MAX_STATES = 2**18
_BLOCK_SECONDS, _MAX_BLOCKS = 5e-4, 64
_MIN_SPLIT_STATES = 256


@dataclass(frozen=True)
class Job:
    """One block of rows, with the sizes of the scratch space that it needs."""

    block: RowBlock
    sample_weight: np.ndarray  # (1 or starts, rows)
    most_states: int  # the largest number of states in one group
    most_pairs: int  # the size of the largest padded matrix, or zero if no sum is split
    most_joint_states: int

    def unsplit(self) -> "Job":
        """The same rows with every state listed, which is slower and cannot underflow."""
        block = self.block._replace(levels=np.maximum(self.block.levels, MISSING))
        return replace(self, block=block, most_states=self.most_joint_states, most_pairs=0)

    def of_starts(self, starts: np.ndarray) -> "Job":
        return replace(self, sample_weight=self.sample_weight[starts % len(self.sample_weight)])


def _state_counts(codes: Tensor, layout: Layout) -> Tensor:
    """The number of joint states of each row's missing discrete cells, as floats."""
    return torch.where(codes.isnan(), codes.new_tensor(layout.levels), 1.0).prod(1)


def is_listed(codes: Tensor, layout: Layout) -> Tensor:
    """Return a mask of the rows whose missing cells have few enough states to enumerate."""
    return _state_counts(codes, layout) <= MAX_STATES


@dataclass(frozen=True)
class RowSums:
    """How each row's sum over states is done."""

    groups: np.ndarray  # (rows, discrete columns): a missing cell's group, 0, 1 or 2
    counts: np.ndarray  # (rows, 3): each group's number of states
    pairs: np.ndarray  # (rows,): the size of the largest matrix, or zero if the sum is not split
    seconds: np.ndarray  # (rows,)

    @classmethod
    def plan(cls, codes: Tensor, layout: Layout, rank: int) -> "RowSums":
        """Split each sum for which that is cheaper. The rows must pass ``is_listed``."""
        missing, levels = codes.isnan().numpy(), np.array(layout.levels, dtype=np.int64)
        states = _state_counts(codes, layout).numpy()
        long = np.flatnonzero(states >= _MIN_SPLIT_STATES)
        groups, counts = np.zeros(missing.shape, np.int8), np.ones((len(missing), 3), np.int64)
        for column in np.argsort(-levels, kind="stable") if len(long) else []:
            rows = long[missing[long, column]]
            groups[rows, column] = smallest = counts[rows].argmin(1)
            counts[rows, smallest] *= levels[column]

        padded = -(-counts // LANES) * LANES
        pairs = padded * np.roll(padded, 1, axis=1)
        listing = (1.2 + 0.6 * rank) * states
        splitting = (2.0 + 0.4 * rank) * pairs.sum(1) + 0.25 * padded.prod(1)
        whole = (counts.min(1) == 1) | (listing <= splitting)
        groups[whole], counts[whole], pairs[whole] = 0, 1, 0
        counts[whole, 0] = states[whole]
        overhead = (rank + 1) * (40 + len(layout.columns) + 8 * (missing @ levels))
        seconds = 1e-9 * (overhead + np.where(whole, listing, splitting))
        return cls(groups, counts, pairs.max(1), seconds)


def schedule(
    standard: Tensor, codes: Tensor, sample_weight: Tensor, layout: Layout, rank: int
) -> tuple[list[Job], float]:
    """Cut the rows into 2ⁿ blocks of similar cost, and return them with their total cost."""
    if not len(codes):
        return [], 0.0
    sums, seen = RowSums.plan(codes, layout, rank), ~standard.isnan()
    pattern, order = distinct_rows(seen)[1].sort(stable=True)
    spent = sums.seconds[order.numpy()].cumsum()
    seconds = float(spent[-1])
    count = min(2 ** max(math.ceil(math.log2(2 * seconds / _BLOCK_SECONDS)), 0), _MAX_BLOCKS)
    ends = np.searchsorted(spent, seconds * np.arange(1, count) / count)
    levels = (codes + layout.first_level).nan_to_num(MISSING).int().numpy() - sums.groups
    jobs = []
    for first, last in pairwise(np.unique([0, *ends, len(order)])):
        rows = order[first:last].numpy()
        lengths = pattern[first:last].unique_consecutive(return_counts=True)[1]
        run_bounds = np.cumsum([0, *lengths.tolist()])
        observed = seen.numpy()[rows[run_bounds[:-1]]].astype(np.float64)
        parts = np.nan_to_num(standard.numpy()[rows]), levels[rows], observed, run_bounds
        jobs.append(
            Job(
                RowBlock._make(map(np.ascontiguousarray, parts)),
                np.ascontiguousarray(sample_weight.numpy()[:, rows]),
                most_states=int(sums.counts[rows].max()),
                most_pairs=int(sums.pairs[rows].max()),
                most_joint_states=int(sums.counts[rows].prod(1).max()),
            )
        )
    return jobs, seconds
