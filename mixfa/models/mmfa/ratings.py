"""MMFA with very many Gaussian columns, of which each row has few: ratings, say."""

import torch
from torch import Tensor, nn

from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.scores import with_one
from mixfa.utils.chunks import row_slices


class RatingModel(nn.Module):
    """(value − centre) / scale ~ N(loadings[column] @ (scores[row], 1), noise[column]).

    The last loading is the column's offset. The loadings' prior is learnt, and its mean times a
    row's scores is the row's offset. ``side`` models the rows' other columns from the same scores.
    The cells of the fit are kept, without their values, as ``seen_rows[seen_starts[column]:]``.
    """

    scores: Tensor
    prior_mean: Tensor
    prior_covariance: Tensor
    centre: Tensor
    scale: Tensor
    limits: Tensor
    seen_starts: Tensor
    seen_rows: Tensor

    def __init__(self, side: MMFAModel, n_rows: int, n_columns: int, n_cells: int) -> None:
        super().__init__()
        self.side, width = side, side.n_components + 1
        zeros = torch.zeros(n_columns, width, dtype=torch.float64)
        self.loadings = nn.Parameter(zeros)
        self.log_noise_variance = nn.Parameter(zeros.new_zeros(n_columns))
        self.register_buffer("scores", zeros.new_zeros(n_rows, width - 1))
        self.register_buffer("prior_mean", zeros.new_zeros(width))
        self.register_buffer("prior_covariance", torch.eye(width).to(zeros))
        self.register_buffer("centre", zeros.new_zeros(()))
        self.register_buffer("scale", zeros.new_ones(()))
        self.register_buffer("limits", zeros.new_zeros(2))
        self.register_buffer("seen_starts", torch.zeros(n_columns + 1, dtype=torch.int64))
        self.register_buffer("seen_rows", torch.zeros(n_cells, dtype=torch.int32))

    def loadings_of(self, columns: Tensor) -> Tensor:
        """Column −1, one that the fit never saw, gets the prior's mean."""
        return torch.where(columns[:, None] < 0, self.prior_mean, self.loadings[columns])

    def forward(self, scores: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The mean of each pair's value, kept within the values that the fit saw."""
        padded = with_one(scores)
        means = [
            torch.linalg.vecdot(padded[rows[part]], self.loadings_of(columns[part]))
            for part in row_slices(len(rows), padded.shape[1])
        ]
        return self._in_units(torch.cat(means))

    def _in_units(self, standard: Tensor) -> Tensor:
        return (self.centre + self.scale * standard).clamp(*self.limits)

    @torch.no_grad()
    def best_rows(
        self, scores: Tensor, candidates: Tensor, columns: Tensor, count: int, skip_seen: bool
    ) -> tuple[Tensor, Tensor]:
        """Each column's top candidates and their means, with NaN where too few are left."""
        padded, count = with_one(scores), min(count, len(candidates))
        rows, means = [], []
        for part in row_slices(len(columns), len(scores)):
            table = self.loadings_of(columns[part]) @ padded.T
            if skip_seen:
                table[self._seen(columns[part])] = -torch.inf
            best = table[:, candidates].topk(count)
            rows.append(candidates[best.indices])
            means.append(self._in_units(best.values).masked_fill(best.values.isinf(), torch.nan))
        return torch.cat(rows), torch.cat(means)

    def _seen(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        first = self.seen_starts[columns]
        counts = (self.seen_starts[columns + 1] - first) * (columns >= 0)
        owner = torch.repeat_interleave(counts)
        within = torch.arange(len(owner), device=owner.device) - (counts.cumsum(0) - counts)[owner]
        return owner, self.seen_rows[first[owner] + within].long()
