"""What the heads of binary, ordinal and categorical columns share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Head, Support, average
from mixfa.heads.blocks import LevelBlocks
from mixfa.heads.precision import calibration
from mixfa.utils.chunks import CACHED_ELEMENTS, row_slices, rows_per_chunk

_MARGIN_STEPS = 20
_MAX_MARGIN_SHIFT = 1.0


class LevelHead(Head):
    """Columns of levels, with an intercept for each level, of which only the differences matter.

    The levels of all the columns lie end to end along one axis. At a predictor of zero their
    probabilities are the softmax of the intercepts.
    """

    parameter_axes: ClassVar[Mapping[str, Axis]] = {"intercept": "level", "shares": "level"}
    cell_support: ClassVar[Support] = "unordered levels"

    shares: Tensor  # each level's proportion; the name is a key in model files
    entry: Tensor
    slope: Tensor

    def __init__(self, columns: Sequence[int], levels: Sequence[int]) -> None:
        super().__init__(columns)
        self.levels = tuple(levels)
        self._blocks = LevelBlocks(self.levels)
        wirings = [self.wiring(count) for count in self.levels]
        self._widths = [max(entry for entry, _ in wiring) + 1 for wiring in wirings]
        starts = zip(wirings, accumulate(self._widths, initial=0), strict=False)
        entries = [start + entry for wiring, start in starts for entry, _ in wiring]
        slopes = [slope for wiring in wirings for _, slope in wiring]
        self.register_buffer("entry", torch.tensor(entries), persistent=False)
        self.register_buffer("slope", torch.tensor(slopes, dtype=torch.float64), persistent=False)
        self.register_buffer("shares", 1 / self._blocks.counts.double()[self.owner])
        self.intercept = nn.Parameter(torch.zeros_like(self.shares))

    @abstractmethod
    def wiring(self, count: int) -> list[tuple[int, float]]:
        """Say how a column's levels read the predictor.

        Parameters
        ----------
        count : int
            The column's number of levels.

        Returns
        -------
        list of (int, float)
            For each level: which of the column's entries it reads, and with what slope.
        """

    def choose(self, probabilities: Tensor) -> Tensor:
        """Pick one column's best single guess: by default the mode.

        Parameters
        ----------
        probabilities : Tensor of shape (..., levels)
            Of that column.

        Returns
        -------
        Tensor of shape (...)
            The level's position.
        """
        return probabilities.argmax(-1)

    @property
    def widths(self) -> list[int]:
        return list(self._widths)

    @property
    def owner(self) -> Tensor:
        """Each level's column, of shape (levels,)."""
        return self._blocks.owner

    @property
    def first(self) -> Tensor:
        """The position of each column's first level, of shape (columns,)."""
        return self._blocks.first

    def level_wiring(self) -> tuple[Tensor, Tensor]:
        return self.entry, self.slope

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self.shares = level_proportions(values, weights, self.levels)
        self.intercept.copy_(self.shares.log())
        if self._replaced:  # under an overridden likelihood, these intercepts miss the margin
            self.match_margin(values, weights, values.new_zeros(1, sum(self.widths)))

    @torch.no_grad()
    def match_margin(self, values: Tensor, weights: Tensor, predictors: Tensor) -> None:
        proportions = level_proportions(values, weights, self.levels)
        start = self.intercept.clone()
        chunks = predictors.split(rows_per_chunk(predictors.shape[1], CACHED_ELEMENTS))
        for _ in range(_MARGIN_STEPS):
            sums = (self.level_log_probabilities(chunk).exp().sum(0) for chunk in chunks)
            implied = sum(sums) / len(predictors)
            self.intercept.data += (proportions / implied).log()
        if self._replaced:  # the margin may be unreachable, for example below a rate of guessing
            self.intercept.clamp_(start - _MAX_MARGIN_SHIFT, start + _MAX_MARGIN_SHIFT)

    @abstractmethod
    def log_probabilities(self, predictor: Tensor) -> Tensor:
        """Compute log P(level).

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, levels)
            All columns' levels, end to end.
        """

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        return at_levels(self.log_probabilities(predictor), values, self.first)

    def decide(self, probabilities: Tensor) -> Tensor:
        """Apply `choose` to every column.

        Parameters
        ----------
        probabilities : Tensor of shape (..., levels)
            Those of all columns' levels, end to end.

        Returns
        -------
        Tensor of shape (..., columns)
            The levels' positions.
        """
        return self._blocks.reduce(self.choose, probabilities).to(probabilities.dtype)

    def predict(self, predictor: Tensor) -> Tensor:
        return self.decide(self.log_probabilities(predictor).exp())

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        return self.decide(average(self.log_probabilities(predictors).exp(), weights))

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._blocks.draw(self.log_probabilities(predictor).exp(), generator)

    def _finish_warm_start(
        self,
        fitted: Self,
        calibrated: Mapping[str, Tensor],
        columns: Sequence[int],
        levels: Sequence[Sequence[int]],
    ) -> None:
        """Start each added level at its proportion in the new rows."""
        margin = calibrated["shares"]
        for column, positions in zip(columns, levels, strict=True):
            if column < 0 or len(positions) == self.levels[column]:
                continue
            kept = torch.zeros_like(margin, dtype=torch.bool)
            kept[self.first[column] + self.first.new_tensor(positions)] = True
            added, kept_mass = (self.owner == column) & ~kept, margin[kept].sum()
            self.shares[kept] *= kept_mass
            log_scale = self.intercept[kept].logsumexp(0) - kept_mass.log()
            self.intercept[added] = log_scale + margin[added].log()


def at_levels(by_level: Tensor, values: Tensor, first: Tensor) -> Tensor:
    """Select each cell's level from ``by_level``, (..., levels), which gives (..., columns).

    A gap gets 0. ``first`` has the position of each column's first level. The leading axes
    broadcast.
    """
    slots = values.nan_to_num().long() + first
    if by_level.shape[:-1] != slots.shape[:-1]:
        rows = torch.broadcast_shapes(by_level.shape[:-1], slots.shape[:-1])
        by_level, slots = by_level.expand(*rows, -1), slots.expand(*rows, -1)
    return torch.where(values.isnan(), 0.0, by_level.gather(-1, slots))


def level_proportions(values: Tensor, sample_weight: Tensor, levels: Sequence[int]) -> Tensor:
    """Compute each level's weighted proportion of its column, with the columns end to end.

    A level that never occurs counts as half of the lightest row.
    """
    sizes = torch.tensor(levels, device=values.device)
    first, owner = sizes.cumsum(0) - sizes, torch.repeat_interleave(sizes)
    counts = sample_weight.new_zeros(len(owner))
    for rows in row_slices(*values.shape):
        slots = values[rows].nan_to_num().long() + first
        weights = sample_weight[rows, None] * ~values[rows].isnan()
        counts += torch.bincount(slots.flatten(), weights.flatten(), len(owner))
    counts = torch.where(counts > 0, counts, 0.5 * sample_weight.min())
    return counts / torch.bincount(owner, counts)[owner]


def median_level(probabilities: Tensor) -> Tensor:
    """Find the position of the median of each distribution along the last axis."""
    return (probabilities[..., :-1].cumsum(-1) < 0.5).sum(-1)
