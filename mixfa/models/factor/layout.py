"""Where each column's numbers stand once all the heads are laid end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mixfa.heads import Head
from mixfa.heads.levels import LevelHead

# A fit's smallest uniquenesses. A discrete column's likelihood becomes flat at a larger one.
CONTINUOUS_FLOOR, DISCRETE_FLOOR = 1e-4, 4e-3
_IMPOSSIBLE = -1e30
# As shares of a factor's largest loading. A pattern has no cross-loadings to keep from voting.
_SALIENT, _SALIENT_IN_PATTERN = 0.35, 0.15


class FactorWeights(NamedTuple):
    """The model's numbers. All may share leading dimensions, one entry for each start."""

    loadings: Tensor  # (entries, factors), dimensionless: Ψ^(-1/2) W above G
    location: Tensor  # (continuous columns,), μ
    log_noise_variance: Tensor  # (continuous columns,), log Ψ
    logits: Tensor  # (levels,), b
    vectors: Tensor  # (levels, factors), each level's g, centred within its column

    @property
    def noise_scale(self) -> Tensor:
        return (0.5 * self.log_noise_variance).exp()

    @property
    def continuous_loadings(self) -> Tensor:
        return self.loadings[..., : self.location.shape[-1], :]

    def slots(self) -> tuple[Tensor, Tensor]:
        """Logits and vectors with two more slots: a level that does nothing, and a barred one."""
        logits = pad(pad(self.logits, (0, 1)), (0, 1), value=_IMPOSSIBLE)
        return logits, pad(self.vectors, (0, 0, 0, 2))


def wiring(head: Head) -> tuple[Tensor, Tensor]:
    """Each level's entry and its slope there. Unless the head says, that is its position."""
    if isinstance(head, LevelHead):
        return head.entry, head.slope
    positions = [torch.arange(count, dtype=torch.float64) for count in head.levels]
    return torch.repeat_interleave(torch.tensor(head.levels)), torch.cat(positions)


class Layout(nn.Module):
    """Index tables for three axes, each with the continuous heads first.

    A *place* is a column in this order. An *entry* is a row of the loadings: one for each level
    of a categorical column, and one for any other column. A *level* belongs to a discrete column.
    """

    columns: Tensor  # place -> column of the table
    entry_place: Tensor
    entry_centring: Tensor  # 1 / levels for an entry of a categorical column, else 0
    entry_weight: Tensor  # an entry's weight in its column's squared norm
    entry_priority: Tensor  # in deciding a factor's sign
    level_entry: Tensor
    level_slope: Tensor
    level_place: Tensor
    first_level: Tensor

    def __init__(self, continuous: Sequence[Head], discrete: Sequence[Head]) -> None:
        super().__init__()
        heads = [*continuous, *discrete]
        self.n_continuous = sum(len(head.columns) for head in continuous)
        self.levels = tuple(count for head in discrete for count in head.levels)
        self.widths = [width for head in heads for width in head.widths]
        self.has_categorical = max(self.widths) > 1

        entries, slopes, used = (
            [torch.zeros(0).long()],
            [torch.zeros(0).double()],
            self.n_continuous,
        )
        for head in discrete:
            entry, slope = wiring(head)
            entries.append(used + entry)
            slopes.append(slope)
            used += sum(head.widths)
        counts = torch.tensor(self.levels, dtype=torch.int64)
        entry_place = torch.repeat_interleave(torch.tensor(self.widths))
        width = torch.tensor(self.widths, dtype=torch.float64)[entry_place]
        binary = torch.tensor([False] * self.n_continuous + [n == 2 for n in self.levels])
        tables = {
            "entry_priority": (width == 1) * (2 - binary[entry_place].long()),
            "columns": torch.cat([head.columns for head in heads]),
            "entry_place": entry_place,
            "entry_centring": torch.where(width > 1, 1 / width, 0.0),
            # The mean squared distance between L vectors is 2 / (L - 1) times their scatter.
            "entry_weight": torch.where(width > 1, 2 / (width - 1), 1.0),
            "level_entry": torch.cat(entries),
            "level_slope": torch.cat(slopes),
            "level_place": self.n_continuous + torch.repeat_interleave(counts),
            "first_level": counts.cumsum(0) - counts,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def codes(self, values: Tensor) -> Tensor:
        """The table's discrete columns, in place order."""
        return values[:, self.columns[self.n_continuous :]]

    def level_slots(self, codes: Tensor) -> Tensor:
        """Return each cell's index among all levels. A missing cell's is one past the last."""
        return (codes + self.first_level).nan_to_num(sum(self.levels)).long()

    def factor_signs(
        self, loadings: Tensor, pattern: Sequence[Sequence[int]] | None = None
    ) -> Tensor:
        """For each factor, the sign under which most of its salient loadings are positive.

        In a tie the first of them is positive, as in lavaan: first in the factor's list in
        ``pattern``, or else in the table. Their sum would not do, as in a balanced scale it is near
        zero, and its sign would differ between like tables. Numbers and ordinal columns decide if
        any is salient, so that renaming levels flips nothing. Failing those it is the binary
        columns, and then the levels of categorical ones.
        """
        sizes = loadings.abs()
        threshold = _SALIENT if pattern is None else _SALIENT_IN_PATTERN
        is_salient = sizes >= threshold * sizes.amax(0)
        priority = torch.where(is_salient, self.entry_priority[:, None], -1)
        votes = loadings.sign() * (priority == priority.amax(0))
        columns = self.columns[self.entry_place]
        positions = columns[:, None].repeat(1, votes.shape[1])
        for factor, listed in enumerate(pattern or ()):
            positions[:, factor] = (columns[:, None] == columns.new_tensor(listed)).int().argmax(1)
        votes = votes.gather(0, positions.argsort(dim=0, stable=True))
        first = votes.gather(0, votes.abs().argmax(0, keepdim=True))[0]
        return torch.where(votes.sum(0) + 0.5 * first < 0, -1.0, 1.0)

    def first_entry(self) -> Tensor:
        """For each entry, the first of its column."""
        return torch.searchsorted(self.entry_place, self.entry_place)

    def from_first_level(self, loadings: Tensor) -> Tensor:
        """Subtract from a categorical column's rows the first of them, which has no effect."""
        return loadings - loadings[..., self.first_entry(), :] * (self.entry_centring > 0)[:, None]

    def oriented(self, loadings: Tensor) -> Tensor:
        return loadings * self.factor_signs(loadings)

    def sum_by_place(self, values: Tensor, place: Tensor) -> Tensor:
        """Sum (..., len(place), factors) into (..., places, factors)."""
        shape = (*values.shape[:-2], len(self.columns), values.shape[-1])
        return values.new_zeros(shape).index_add(-2, place, values)

    def centred(self, loadings: Tensor) -> Tensor:
        """Remove each categorical column's mean vector, which has no effect on the model."""
        if not self.has_categorical:
            return loadings
        means = self.sum_by_place(loadings * self.entry_centring[:, None], self.entry_place)
        return loadings - means.index_select(-2, self.entry_place)

    def squared_norms(self, centred: Tensor) -> Tensor:
        """Each column's squared norm, the paper's c, of shape (..., places, 1)."""
        squares = centred.square().sum(-1, keepdim=True)
        if not self.has_categorical:
            return squares
        return self.sum_by_place(squares * self.entry_weight[:, None], self.entry_place)

    def per_entry(self, per_place: Tensor) -> Tensor:
        return per_place.index_select(-2, self.entry_place) if self.has_categorical else per_place

    def level_vectors(self, loadings: Tensor, proportions: Tensor) -> Tensor:
        """Each level's vector, less its column's mean under ``proportions``.

        That only moves the origin of the factors, to their mean, so no level is a reference.
        """
        vectors = loadings.index_select(-2, self.level_entry) * self.level_slope[:, None]
        means = self.sum_by_place(vectors * proportions[:, None], self.level_place)
        return vectors - means.index_select(-2, self.level_place)

    def levels_to_entries(self, indicators: Tensor) -> Tensor:
        """(..., levels) to (..., discrete entries): a position, or one indicator per level."""
        shape = (*indicators.shape[:-1], len(self.entry_place) - self.n_continuous)
        entry = self.level_entry - self.n_continuous
        return indicators.new_zeros(shape).index_add(-1, entry, indicators * self.level_slope)
