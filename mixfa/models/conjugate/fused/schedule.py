"""Laying out the rows with gaps for the compiled loops: which sums to split, and the blocks.

Costs are rough seconds for one start. They are computed and not timed, so that a fit is repeatable.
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

# A longer sum is left to the kernels, which cost more to call and less for each state.
MAX_STATES = 2**18
_BLOCK_SECONDS, _MAX_BLOCKS = 5e-4, 64
_MIN_SPLIT_STATES = 256


@dataclass(frozen=True)
class Job:
    block: RowBlock
    row_weights: np.ndarray  # (1 or starts, rows)
    most_states: int  # of one group
    most_pairs: int  # of the padded states of two groups, or zero if no sum is split
    most_joint_states: int

    def unsplit(self) -> "Job":
        """The same rows with every state listed, which is slower and cannot underflow."""
        block = self.block._replace(levels=np.maximum(self.block.levels, MISSING))
        return replace(self, block=block, most_states=self.most_joint_states, most_pairs=0)

    def of_starts(self, starts: np.ndarray) -> "Job":
        return replace(self, row_weights=self.row_weights[starts % len(self.row_weights)])


def _state_counts(codes: Tensor, layout: Layout) -> Tensor:
    """The number of joint states of each row's missing discrete cells, as floats."""
    return torch.where(codes.isnan(), codes.new_tensor(layout.levels), 1.0).prod(1)


def is_listed(codes: Tensor, layout: Layout) -> Tensor:
    """Which rows the compiled loops take."""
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
        """Split the sums that are cheaper so. The rows must pass ``is_listed``."""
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
    standard: Tensor, codes: Tensor, row_weights: Tensor, layout: Layout, rank: int
) -> tuple[list[Job], float]:
    """Blocks of like cost, as many as a power of two, and the cost of them all."""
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
                np.ascontiguousarray(row_weights.numpy()[:, rows]),
                most_states=int(sums.counts[rows].max()),
                most_pairs=int(sums.pairs[rows].max()),
                most_joint_states=int(sums.counts[rows].prod(1).max()),
            )
        )
    return jobs, seconds
