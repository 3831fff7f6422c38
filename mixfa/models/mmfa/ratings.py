"""MMFA for very many Gaussian columns that are sparsely observed, such as ratings."""

from typing import Any

import torch
from torch import Tensor, nn

from mixfa.heads.normal import LOG_2PI
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.scores import with_one
from mixfa.utils.chunks import row_slices


class RatingModel(nn.Module):
    """A low-rank model of a sparse matrix, whose rows may have side information.

    For row i and column j, with s_i = (scores_i, 1)::

        (value_ij − centre) / scale ~ N(φ_jᵀ s_i, σ_j²),    φ_j ~ N(prior_mean, prior_covariance)

    The last element of φ_j is the column's offset. The prior is learnt, so prior_meanᵀ s_i acts as
    the row's offset.

    Parameters
    ----------
    side : MMFAModel
        Models the rows' side columns from the same K scores. It may have no heads.
    n_rows, n_columns : int
        The shape of the matrix.
    n_cells : int
        The number of distinct (row, column) pairs that are observed.

    Attributes
    ----------
    loadings : Parameter of shape (n_columns, K + 1)
        The posterior means of φ.
    log_noise_variance : Parameter of shape (n_columns,)
    scores : Tensor of shape (n_rows, K)
        The posterior means of the rows' scores.
    limits : Tensor of shape (2,)
        The smallest and largest training value.
    seen_starts, seen_rows : Tensor of shape (n_columns + 1,) and (n_cells,)
        The observed pairs in compressed sparse column form, without their values.
    """

    def __init__(self, side: MMFAModel, n_rows: int, n_columns: int, n_cells: int) -> None:
        super().__init__()
        self.side, width = side, side.n_components + 1
        zeros = torch.zeros(n_columns, width, dtype=torch.float64)
        self.loadings = nn.Parameter(zeros)
        self.log_noise_variance = nn.Parameter(zeros.new_zeros(n_columns))
        self.scores: Tensor = nn.Buffer(zeros.new_zeros(n_rows, width - 1))
        self.prior_mean = nn.Buffer(zeros.new_zeros(width))
        self.prior_covariance: Tensor = nn.Buffer(torch.eye(width).to(zeros))
        self.centre = nn.Buffer(zeros.new_zeros(()))
        self.scale = nn.Buffer(zeros.new_ones(()))
        self.limits: Tensor = nn.Buffer(zeros.new_zeros(2))
        self.seen_starts: Tensor = nn.Buffer(torch.zeros(n_columns + 1, dtype=torch.int64))
        self.seen_rows: Tensor = nn.Buffer(torch.zeros(n_cells, dtype=torch.int32))

    def mark_seen(self, pairs: Any) -> None:
        """Record the observed pairs, from a SciPy CSC matrix of shape (rows, columns)."""
        self.seen_starts = torch.from_numpy(pairs.indptr).long()
        self.seen_rows = torch.from_numpy(pairs.indices).int()

    def loadings_of(self, columns: Tensor) -> Tensor:
        """The loadings of these columns. Index −1, an unknown column, gets the prior mean."""
        return torch.where(columns[:, None] < 0, self.prior_mean, self.loadings[columns])

    def forward(self, scores: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """centre + scale · φᵀ s for each pair of indices, clamped to ``limits``: (pairs,)."""
        padded = with_one(scores)
        means = [
            torch.linalg.vecdot(padded[rows[part]], self.loadings_of(columns[part]))
            for part in row_slices(len(rows), padded.shape[1])
        ]
        return self._to_data_units(torch.cat(means))

    def log_prob(self, ratings: Tensor) -> Tensor:
        """The log-density of each (row index, column index, value), in the values' units.

        The scores and loadings are at their posterior means. Index −1 is an unknown row or column,
        which is taken as the average one.
        """
        (rows, columns), values = ratings[:, :2].long().T, ratings[:, 2]
        means = self(torch.cat([self.scores, self.side.score_mean[None]]), rows, columns)
        logs = torch.cat([self.log_noise_variance, self.log_noise_variance.mean()[None]])
        logs = logs[columns] + 2 * self.scale.log()
        return -0.5 * ((values - means).square() * (-logs).exp() + logs + LOG_2PI)

    def _to_data_units(self, standard: Tensor) -> Tensor:
        return (self.centre + self.scale * standard).clamp(*self.limits)

    @torch.no_grad()
    def top_rows(
        self, scores: Tensor, candidates: Tensor, columns: Tensor, count: int, skip_seen: bool
    ) -> tuple[Tensor, Tensor]:
        """For each column, the ``count`` candidate rows with the highest predicted value.

        Returns their indices and predictions, both (columns, count). With ``skip_seen`` the pairs
        of the fit are left out, and the prediction is NaN where too few candidates remain.
        """
        padded, count = with_one(scores), min(count, len(candidates))
        rows, means = [], []
        for part in row_slices(len(columns), len(scores)):
            predicted = self.loadings_of(columns[part]) @ padded.T
            if skip_seen:
                predicted[self._seen_indices(columns[part])] = -torch.inf
            best, places = predicted[:, candidates].topk(count)
            rows.append(candidates[places])
            means.append(self._to_data_units(best).masked_fill(best.isinf(), torch.nan))
        return torch.cat(rows), torch.cat(means)

    def _seen_indices(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The observed pairs of these columns, as (position in ``columns``, row)."""
        first = self.seen_starts[columns]
        counts = (self.seen_starts[columns + 1] - first) * (columns >= 0)
        column, starts = torch.repeat_interleave(counts), counts.cumsum(0) - counts
        within = torch.arange(len(column), device=column.device) - starts[column]
        return column, self.seen_rows[first[column] + within].long()
