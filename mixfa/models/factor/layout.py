"""Index tables that locate each column's parameters when those of all heads are concatenated."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mixfa.heads import Head

# A fit's smallest uniquenesses. A discrete column's likelihood becomes flat at a larger one.
CONTINUOUS_FLOOR, DISCRETE_FLOOR = 1e-4, 4e-3
# The smallest salient loading, as a fraction of its factor's largest (see Layout.factor_signs).
_SALIENT, _SALIENT_IN_PATTERN = 0.35, 0.15


class Layout(nn.Module):
    """Index tables over the columns, the rows of the loadings and the levels.

    Three axes recur in the factor models:

    - A *place* is the position of a column when the continuous columns come first, head by head,
      and the discrete ones follow.
    - An *entry* is a row of the loadings. A categorical column has one entry for each level, and
      any other column has a single entry. Entries are in the order of the places.
    - A *level* is a category of a discrete column. The levels of all such columns are concatenated.

    Attributes
    ----------
    levels : tuple of int
        The number of levels of each discrete column.
    widths : list of int
        The number of entries of each place.
    columns : Tensor of shape (places,)
        Each place's column in the table.
    entry_place : Tensor of shape (entries,)
        The place to which each entry belongs.
    entry_centring : Tensor of shape (entries,)
        1 / L for an entry of a categorical column with L levels, and 0 for any other.
    entry_weight : Tensor of shape (entries,)
        Each entry's multiplier in its column's squared norm. For a categorical column it is
        2 / (L − 1), which turns the centred vectors' sum of squares into their mean squared
        distance from one another. For any other it is 1.
    entry_priority : Tensor of shape (entries,)
        Which entries decide a factor's sign: 2 if continuous or ordinal, 1 if binary, and 0 if
        categorical.
    level_entry, level_slope : Tensor of shape (levels,)
        A level's loading vector is ``level_slope`` times the row ``level_entry`` of the loadings.
    level_place : Tensor of shape (levels,)
        The place to which each level belongs.
    first_level : Tensor of shape (discrete columns,)
        The index of each discrete column's first level.
    """

    columns: Tensor
    entry_place: Tensor
    entry_centring: Tensor
    entry_weight: Tensor
    entry_priority: Tensor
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
        self.has_categorical = max(self.widths, default=0) > 1

        entries, slopes = [torch.zeros(0).long()], [torch.zeros(0).double()]
        used = self.n_continuous
        for head in discrete:
            entry, slope = head.level_wiring()
            entries.append(used + entry)
            slopes.append(slope)
            used += sum(head.widths)
        counts = torch.tensor(self.levels, dtype=torch.int64)
        entry_place = torch.repeat_interleave(torch.tensor(self.widths, dtype=torch.int64))
        width = torch.tensor(self.widths, dtype=torch.float64)[entry_place]
        binary = torch.tensor([False] * self.n_continuous + [n == 2 for n in self.levels])
        tables = {
            "entry_priority": (width == 1) * (2 - binary[entry_place].long()),
            "columns": torch.cat([counts[:0], *(head.columns for head in heads)]),
            "entry_place": entry_place,
            "entry_centring": torch.where(width > 1, 1 / width, 0.0),
            "entry_weight": torch.where(width > 1, 2 / (width - 1), 1.0),
            "level_entry": torch.cat(entries),
            "level_slope": torch.cat(slopes),
            "level_place": self.n_continuous + torch.repeat_interleave(counts),
            "first_level": counts.cumsum(0) - counts,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def codes(self, values: Tensor) -> Tensor:
        """Select the table's discrete columns, in the order of their places."""
        return values[:, self.columns[self.n_continuous :]]

    def level_slots(self, codes: Tensor) -> Tensor:
        """Return each cell's index among all levels. A missing cell's is one past the last."""
        return (codes + self.first_level).nan_to_num(sum(self.levels)).long()

    def factor_signs(
        self, loadings: Tensor, pattern: Sequence[Sequence[int]] | None = None
    ) -> Tensor:
        """Return the sign, ±1 for each factor, that makes most of its salient loadings positive.

        A tie is broken by making the first salient loading positive, as in lavaan. "First" refers
        to the factor's list of columns in ``pattern``, or without one to the table. The sum of the
        loadings would be a poor guide: in a scale with as many reversed items as direct ones it is
        near zero, so its sign would differ between similar tables.

        Only continuous and ordinal columns are counted if any of them is salient, so that renaming
        levels cannot flip a factor. Otherwise the binary columns are counted, and as a last resort
        the levels of categorical columns.

        The threshold for salience is lower with a ``pattern``, which has no small cross-loadings
        that must be ignored.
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
        """Return, for each entry, the index of the first entry of the same column."""
        return torch.searchsorted(self.entry_place, self.entry_place)

    def from_first_level(self, loadings: Tensor) -> Tensor:
        """Make each categorical column's first level the reference, with loadings of zero.

        The likelihood does not change, as it depends only on differences between levels.
        """
        return loadings - loadings[..., self.first_entry(), :] * (self.entry_centring > 0)[:, None]

    def oriented(self, loadings: Tensor) -> Tensor:
        """Flip the factors of (entries, factors) loadings to the signs of `factor_signs`."""
        return loadings * self.factor_signs(loadings)

    def sum_by_place(self, values: Tensor, place: Tensor) -> Tensor:
        """Sum the rows of (..., n, factors) ``values`` by their (n,) ``place``."""
        shape = (*values.shape[:-2], len(self.columns), values.shape[-1])
        return values.new_zeros(shape).index_add(-2, place, values)

    def centred(self, loadings: Tensor) -> Tensor:
        """Subtract each categorical column's mean loading vector. The likelihood is unchanged."""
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
        """Expand (..., places, n) to (..., entries, n), repeating a column's row for each entry."""
        return per_place.index_select(-2, self.entry_place) if self.has_categorical else per_place

    def level_vectors(self, loadings: Tensor, proportions: Tensor) -> Tensor:
        """Return each level's loading vector, of shape (..., levels, factors).

        Within each column the vectors are centred, with the levels' ``proportions`` as weights.
        This only moves the origin of the factors to their mean, and no level is singled out as the
        reference.
        """
        vectors = loadings.index_select(-2, self.level_entry) * self.level_slope[:, None]
        means = self.sum_by_place(vectors * proportions[:, None], self.level_place)
        return vectors - means.index_select(-2, self.level_place)

    def levels_to_entries(self, indicators: Tensor) -> Tensor:
        """Convert (..., levels) indicators or probabilities to (..., discrete entries).

        A binary or ordinal column gives its level's position, or the expected position. A
        categorical column keeps one value for each level.
        """
        shape = (*indicators.shape[:-1], len(self.entry_place) - self.n_continuous)
        entry = self.level_entry - self.n_continuous
        return indicators.new_zeros(shape).index_add(-1, entry, indicators * self.level_slope)
