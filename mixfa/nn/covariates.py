"""Embedding the columns that a network is given and does not model."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mixfa.data.schema.encoding import TableEncoding
from mixfa.heads.summaries import column_moments
from mixfa.nn.embedding import TableEmbedding

# The share of training rows that lose all their covariates, and of the rest that lose any one.
_HIDDEN_SHARE = 0.05
_MAX_SCORE = 10.0


class CovariateEmbedding(nn.Module):
    """The sum of the covariates' embeddings, from (rows, cells) to (rows, embedding_dim).

    The cells are those of the ``scalars``, which may be of any type, followed by vectors of the
    given ``lengths``. All parameters start at zero, so a covariate has no effect until it is
    trained.

    A missing covariate adds nothing to the sum. Training hides covariates at random, so the network
    learns to read a missing one as the average over its values. The gaps in the table itself must
    not be confused with those, because they may be informative about the outcomes. `hide` therefore
    marks them with +∞, which has an embedding of its own.
    """

    def __init__(
        self,
        scalars: TableEncoding,
        lengths: Sequence[int],
        embedding_dim: int,
        cells: Tensor | None,
        sample_weight: Tensor | None,
        n_knots: int = 16,
    ) -> None:
        super().__init__()
        self.n_scalars, n_numbers = len(scalars.modelled), sum(lengths)
        sizes = torch.tensor([1] * self.n_scalars + list(lengths))
        self.n_covariates = len(sizes)
        # Each cell's covariate, and each covariate's first cell.
        self.owner = nn.Buffer(torch.repeat_interleave(sizes), persistent=False)
        self.first = nn.Buffer(sizes.cumsum(0) - sizes, persistent=False)
        self.scalars = None
        if self.n_scalars:
            part = None if cells is None else cells[:, : self.n_scalars]
            self.scalars = TableEmbedding(
                scalars, part, embedding_dim, n_knots=n_knots, sample_weight=sample_weight
            )
        centre, deviation = torch.zeros(n_numbers).double(), torch.ones(n_numbers).double()
        if cells is not None and sample_weight is not None and n_numbers:
            centre, deviation = column_moments(cells[:, self.n_scalars :], sample_weight)
        # A vector gets a length of about one, so that a long one learns no faster than a scalar.
        length = sizes[self.owner[self.n_scalars :]].sqrt()
        self.centre = nn.Buffer(centre.nan_to_num())  # (vectors' cells,)
        self.scale = nn.Buffer(torch.where(deviation > 0, deviation, 1.0) * length)
        n_inputs = n_numbers + len(lengths) + len(sizes)
        self.weight = nn.Parameter(torch.empty(n_inputs, embedding_dim))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, cells: Tensor) -> Tensor:
        is_marked = cells.index_select(1, self.first).isinf()
        cells = cells.masked_fill(cells.isinf(), torch.nan)
        scores = (cells[:, self.n_scalars :] - self.centre) / self.scale
        is_present = ~self.gaps(cells)[:, self.n_scalars :]
        inputs = [scores.nan_to_num().clamp(-_MAX_SCORE, _MAX_SCORE), is_present, is_marked]
        total = torch.cat([part.to(self.weight) for part in inputs], 1) @ self.weight
        return total if self.scalars is None else total + self.scalars(cells[:, : self.n_scalars])

    def gaps(self, cells: Tensor) -> Tensor:
        """Whether each covariate is missing, of shape (rows, covariates)."""
        return ~cells.index_select(1, self.first).isfinite()

    def hide(self, values: Tensor) -> Tensor:
        """Hide a few covariates at random, for training. They come last in ``values``."""
        others, cells = values.tensor_split([values.shape[1] - len(self.owner)], 1)
        chances = torch.rand(len(values), 1 + self.n_covariates, device=values.device)
        is_chosen = chances[:, 1:].minimum(chances[:, :1]) < _HIDDEN_SHARE
        is_hidden = is_chosen.index_select(1, self.owner)
        cells = cells.masked_fill(cells.isnan(), torch.inf).masked_fill(is_hidden, torch.nan)
        return torch.cat([others, cells], 1)

    @torch.no_grad()
    def warm_start(self, fitted: "CovariateEmbedding") -> None:
        """Copy the parameters of a fitted embedding of the same covariates, or of fewer levels."""
        for name in ("centre", "scale", "weight"):
            getattr(self, name).copy_(getattr(fitted, name))
        if self.scalars is not None and fitted.scalars is not None:
            self.scalars.warm_start(fitted.scalars)
