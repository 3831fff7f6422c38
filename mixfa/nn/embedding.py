"""A table's rows as vectors, for the first layer of a network."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.special import ndtri

from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.heads.levels import level_proportions
from mixfa.heads.precision import tiny
from mixfa.heads.quantile import find_pieces
from mixfa.heads.summaries import weighted_quantiles
from mixfa.nn.inputs import calibration_rows, check_values
from mixfa.nn.part import TablePart
from mixfa.utils.arguments import check_count

_MAX_EXTRAPOLATION = 3.0  # in lengths of the outermost piece, so that no outlier swamps its row


class TableEmbedding(TablePart):
    """Embed each row as the sum of its observed cells' vectors. A gap adds nothing.

    Each level has a vector. So has each of a numeric column's knots, which lie at its quantiles,
    and a number interpolates between the two around it. Units, skew and outliers therefore do not
    matter. Where values have an order, the vector of knot or level k is

        weight[k] + normal score[k] · slope[column],

    so that a trend is learnt from all the rows at once, and ``weight`` only has to bend it.

    Parameters
    ----------
    encoding : TableEncoding
        The columns and their types.
    values : Tensor of shape (rows, modelled columns), or None
        Encoded training rows, from which the knots are placed. The module takes their dtype and
        device. None leaves it uncalibrated, to load a ``state_dict`` into.
    embedding_dim : int
        The length of the vectors.
    n_knots : int, default=16
        The most knots in a numeric column.
    sample_weight : array of shape (rows,), optional
        The weights of the rows in ``values``.

    Attributes
    ----------
    encoding : TableEncoding
        As it was given.
    weight : Parameter of shape (levels and knots, embedding_dim)
        The free part of each vector.
    slope : Parameter of shape (modelled columns, embedding_dim)
        Each column's trend. It has no effect for unordered levels.

    References
    ----------
    Gorishniy, Rubachev and Babenko (2022), "On embeddings for numerical features in tabular deep
    learning".

    Examples
    --------
    >>> import mixfa
    >>> table = mixfa.load_penguins()
    >>> encoding = mixfa.nn.TableEncoding.learn(table)
    >>> values = encoding.encode(table).float()
    >>> TableEmbedding(encoding, values, 64)(values).shape
    torch.Size([344, 64])
    """

    def __init__(
        self,
        encoding: TableEncoding,
        values: Tensor | None,
        embedding_dim: int,
        *,
        n_knots: int = 16,
        sample_weight: Any = None,
    ) -> None:
        super().__init__(encoding, is_calibrated=values is not None)
        check_count("embedding_dim", embedding_dim)
        check_count("n_knots", n_knots, least=2)
        self.embedding_dim, self.n_knots = int(embedding_dim), int(n_knots)
        levels = torch.tensor([len(column.levels) for column in self.encoding.modelled])
        sizes = torch.where(levels > 0, levels, self.n_knots)
        # The positions of the columns of levels, and those of the rest.
        self.discrete = nn.Buffer((levels > 0).nonzero()[:, 0], persistent=False)
        self.numeric = nn.Buffer((levels == 0).nonzero()[:, 0], persistent=False)
        # Each column's first vector, and each vector's column.
        self.first = nn.Buffer(sizes.cumsum(0) - sizes, persistent=False)
        self.owner = nn.Buffer(torch.repeat_interleave(sizes), persistent=False)
        knots = torch.arange(self.n_knots, dtype=torch.float64)
        # The knots, (n_knots, numeric columns), increase and are padded with +∞.
        self.knots = nn.Buffer(knots[:, None].repeat(1, len(self.numeric)))
        self.scores = nn.Buffer(knots.new_zeros(len(self.owner)))  # (levels and knots,)
        self.weight = nn.Parameter(torch.empty(len(self.owner), self.embedding_dim))
        self.slope = nn.Parameter(torch.empty(len(levels), self.embedding_dim))
        self.reset_parameters()
        if values is not None:
            self._calibrate(*calibration_rows(self.encoding, values, sample_weight)[:2])
        self.to(torch.empty(0) if values is None else values)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights afresh, such that a complete row's vector has about unit variance."""
        is_ordered = [column.is_ordered for column in self.encoding.modelled]
        deviation = len(is_ordered) ** -0.5
        self.slope.normal_(std=deviation)
        self.weight.normal_(std=deviation)
        # An ordered column starts as a straight line, offset so that no value looks like a gap.
        line = torch.tensor(is_ordered, device=self.owner.device)[self.owner]
        self.weight[line] = 0.5 * self.weight[self.first[self.owner[line]]]

    def _calibrate(self, values: Tensor, sample_weight: Tensor) -> None:
        by_column = iter(self.knots.T)
        for position, column in enumerate(self.encoding.modelled):
            cells = values[:, position, None]
            if not column.levels:
                knots, ranks = _knots(weighted_quantiles(cells, sample_weight)[:, 0], self.n_knots)
                next(by_column).fill_(torch.inf)[: len(knots)] = knots
            elif column.is_ordered:
                ranks = _mid_ranks(level_proportions(cells, sample_weight, [len(column.levels)]))
            else:
                continue
            self.scores[self.first[position] :][: len(ranks)] = ndtri(ranks)

    def forward(self, values: Tensor) -> Tensor:
        """Embed the rows.

        Parameters
        ----------
        values : Tensor of shape (..., modelled columns)
            Encoded rows. Set a cell to NaN to hide it.

        Returns
        -------
        Tensor of shape (..., embedding_dim)
            Zero for a row of gaps.
        """
        check_values(values, len(self.first))
        self._check_ready(self.knots.dtype)
        rows = values.reshape(-1, len(self.first)).to(self.knots.dtype)
        is_observed, rows = ~rows.isnan(), rows.nan_to_num()
        codes = rows.index_select(1, self.discrete).long()
        piece, fraction = self._locate(rows.index_select(1, self.numeric))

        owners = torch.cat([self.discrete, self.numeric, self.numeric])
        slots = torch.cat([codes, piece, piece + 1], 1) + self.first[owners]
        shares = torch.cat([fraction.new_ones(codes.shape), 1 - fraction, fraction], 1)
        shares = shares * is_observed.index_select(1, owners)
        vectors = self.weight + self.scores[:, None] * self.slope.index_select(0, self.owner)
        sums = nn.functional.embedding_bag(slots, vectors, mode="sum", per_sample_weights=shares)
        return sums.view(*values.shape[:-1], self.embedding_dim)

    @torch.no_grad()
    def warm_start(self, fitted: "TableEmbedding") -> Tensor:
        """Copy the weights of an embedding that has fewer columns or levels, to fine-tune it.

        An added column or unordered level starts at zero, so it has no effect until it is trained.

        Parameters
        ----------
        fitted : TableEmbedding
            Of the same ``embedding_dim`` and ``n_knots``. Its columns are matched by name.

        Returns
        -------
        Tensor of shape (its columns,)
            Their positions among these.
        """
        if fitted._arguments() != self._arguments():
            raise DataError(
                f"The fitted embedding has {fitted._arguments()}, and this one has "
                f"{self._arguments()}. Build it with the same."
            )
        mapping = self._mapping_from(fitted)
        places = self.first.new_tensor(mapping.columns)
        offsets = [x for levels in mapping.levels for x in levels or range(self.n_knots)]
        slots = self.first[places][fitted.owner] + self.first.new_tensor(offsets)
        self.slope.zero_()[places] = fitted.slope
        self.weight.zero_()[slots] = fitted.weight
        self.scores[slots] = fitted.scores
        self.knots[:, torch.searchsorted(self.numeric, places[fitted.numeric])] = fitted.knots
        return places

    def _locate(self, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """Find the knot below each of (rows, numeric columns), and its fraction to the next."""
        piece = find_pieces(numbers, self.knots)
        piece = piece.minimum(self.knots.isfinite().sum(0) - 2)
        left, right = self.knots.gather(0, piece), self.knots.gather(0, piece + 1)
        fraction = (numbers - left) / (right - left).clamp_min(tiny(numbers))
        inside = fraction.clamp(0.0, 1.0)
        beyond = (fraction - inside).asinh().clamp(-_MAX_EXTRAPOLATION, _MAX_EXTRAPOLATION)
        return piece, inside + beyond

    def _arguments(self) -> dict[str, Any]:
        return {"embedding_dim": self.embedding_dim, "n_knots": self.n_knots}

    def extra_repr(self) -> str:
        return f"{len(self.first)} columns, {self.embedding_dim}, n_knots={self.n_knots}"


def _mid_ranks(proportions: Tensor) -> Tensor:
    return proportions.cumsum(0) - proportions / 2


def _knots(quantiles: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Choose between 2 and ``most`` distinct knots among a column's evenly spaced quantiles.

    Returns the knots and their mid-ranks, which lie between 0 and 1.
    """
    distinct, counts = quantiles.unique(return_counts=True)
    proportions = counts.to(quantiles) / len(quantiles)
    if len(distinct) == 1:
        return torch.cat([distinct, distinct + 1 + distinct.abs()]), distinct.new_full((2,), 0.5)
    chosen = np.arange(len(distinct))
    if len(distinct) > most:  # a heap counts for little, so that it does not use up the knots
        spread = _mid_ranks(proportions.clamp_max(1 / most / 4)).numpy()
        places = np.interp(np.linspace(spread[0], spread[-1], most), spread, chosen)
        chosen = np.unique(places.round().astype(int))
    return distinct[chosen], _mid_ranks(proportions)[chosen]
