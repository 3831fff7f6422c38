"""Folding further ratings into a fitted model, whose posterior is their prior.

The model keeps which cells it saw, and that is enough to say how sure it is of each row and column.
"""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mixfa.heads.normal import LOG_2PI
from mixfa.models.mmfa.ratings import RatingModel
from mixfa.models.mmfa.scores import with_one
from mixfa.models.steps import EMSteps, Sums


def seen_cells(model: RatingModel) -> sparse.csc_array:
    rows, starts = model.seen_rows.numpy(), model.seen_starts.numpy()
    shape = len(model.scores), len(model.loadings)
    return sparse.csc_array((np.ones(len(rows)), rows, starts), shape)


@torch.no_grad()
def enlarged(fitted: RatingModel, new_scores: Tensor, n_columns: int) -> RatingModel:
    """With further rows at these scores, and further columns at the prior's mean."""
    scores, known = torch.cat([fitted.scores, new_scores]), len(fitted.loadings)
    model = RatingModel(fitted.side, len(scores), n_columns, 0)
    for name, buffer in fitted.named_buffers(recurse=False):
        setattr(model, name, buffer.clone())
    model.scores = scores
    model.seen_starts = torch.cat(
        [fitted.seen_starts, fitted.seen_starts[-1].expand(n_columns - known)]
    )
    model.loadings.copy_(fitted.prior_mean)
    model.log_noise_variance.copy_(fitted.log_noise_variance.mean())
    model.loadings[:known], model.log_noise_variance[:known] = (
        fitted.loadings,
        fitted.log_noise_variance,
    )
    return model


class RatingUpdate(EMSteps):
    """Mean-field steps in the columns' loadings and the rows' scores, by turns.

    Its rows are lines of (place in ``rows``, place in ``columns``, standardised value). Side 0 is
    the scores, which have a one after them that does not move, and side 1 is the loadings.
    """

    is_monotone = False

    @torch.no_grad()
    def __init__(
        self,
        model: RatingModel,
        rows: Tensor,
        columns: Tensor,
        free: tuple[Tensor, Tensor],
        tol: float,
    ) -> None:
        super().__init__()
        self.rows, self.columns, self.tol = rows, columns, tol
        seen, precision = seen_cells(model), (-model.log_noise_variance).exp()
        scores, loadings = with_one(model.scores), model.loadings
        by_row = _summed_squares(seen.tocsr()[rows.numpy()], loadings * precision.sqrt()[:, None])
        by_row = by_row[:, :-1, :-1] + torch.linalg.inv(model.side.score_covariance)
        by_column = (
            _summed_squares(seen[:, columns.numpy()].T, scores) * precision[columns, None, None]
        )
        by_column += torch.linalg.inv(model.prior_covariance)
        self.scores = _Side(scores[rows], by_row, free[0])
        self.loadings = _Side(loadings[columns], by_column, free[1])
        self.sides = self.scores, self.loadings
        self.register_buffer("precision", precision[columns])
        self.history: list[float] = []
        self.sums: Sums = {}

    @property
    def is_finished(self) -> bool:
        return len(self.history) > 3 and abs(self.history[-1] - self.history[-3]) < self.tol

    def checkpoint_state(self) -> dict:
        return {"history": self.history}

    def load_checkpoint_state(self, progress: dict) -> None:
        self.history = progress["history"]

    def begin_pass(self) -> None:
        self.turn = 1 - len(self.history) % 2

    def e_step(self, values: Tensor, weights: Tensor, first_row: int) -> Sums:
        places, value = values[:, :2].long().T, values[:, 2]
        own, other = self.sides[self.turn], self.sides[1 - self.turn]
        at, across = places[self.turn], places[1 - self.turn]
        precision = self.get_buffer("precision")[places[1]]
        pulls = (precision * value)[:, None] * other.mean[across]
        moments = precision[:, None, None] * other.second(across)
        squares = (
            precision @ value**2
            - 2 * (pulls * own.mean[at]).sum()
            + (moments * own.second(at)).sum()
        )
        return {
            "pulls": torch.zeros_like(own.mean).index_add_(0, at, pulls),
            "moments": torch.zeros_like(own.covariance).index_add_(0, at, moments),
            "log_likelihood": -0.5 * (squares + (LOG_2PI - precision.log()).sum()),
            "lines": weights.sum(),
        }

    def objective(self, sums: Sums) -> float:
        divergence = sum(side.divergence() for side in self.sides)
        return float((sums["log_likelihood"] - divergence) / sums["lines"])

    def accept(self, sums: Sums) -> None:
        self.sums = sums
        self.history.append(self.objective(sums))

    def restore(self) -> None:
        """No pass is ever thrown away."""

    def m_step(self, damping: float) -> None:
        self.sides[self.turn].condition(self.sums["moments"], self.sums["pulls"])

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        return []

    @torch.no_grad()
    def store(self, model: RatingModel, lines: Tensor) -> None:
        model.scores[self.rows], model.loadings[self.columns] = (
            self.sides[0].mean[:, :-1],
            self.sides[1].mean,
        )
        cells = self.rows[lines[:, 0].long()].numpy(), self.columns[lines[:, 1].long()].numpy()
        seen = seen_cells(model)
        seen = (seen + sparse.csc_array((np.ones(len(lines)), cells), seen.shape)).tocsc()
        model.seen_starts = torch.from_numpy(seen.indptr).long()
        model.seen_rows = torch.from_numpy(seen.indices).int()


class _Side(torch.nn.Module):
    """Gaussian vectors, of which the prior's precision covers the first ``rank`` coordinates."""

    mean: Tensor
    covariance: Tensor
    prior_mean: Tensor
    prior: Tensor
    free: Tensor

    def __init__(self, mean: Tensor, prior: Tensor, free: Tensor) -> None:
        super().__init__()
        self.rank = prior.shape[1]
        covariance = torch.nn.functional.pad(
            torch.linalg.inv(prior), [0, mean.shape[1] - self.rank] * 2
        )
        own = {
            "mean": mean,
            "covariance": covariance,
            "prior_mean": mean,
            "prior": prior,
            "free": free,
        }
        for name, tensor in own.items():
            self.register_buffer(name, tensor.clone())

    def second(self, places: Tensor) -> Tensor:
        mean = self.mean[places]
        return self.covariance[places] + mean[:, :, None] * mean[:, None]

    def condition(self, moments: Tensor, pulls: Tensor) -> None:
        rank = self.rank
        covariance = torch.linalg.inv(self.prior + moments[:, :rank, :rank])
        slope = (pulls - (moments @ self.prior_mean[..., None])[..., 0])[:, :rank]
        mean = self.prior_mean[:, :rank] + (covariance @ slope[..., None])[..., 0]
        self.mean[self.free, :rank] = mean[self.free]
        self.covariance[self.free, :rank, :rank] = covariance[self.free]

    def divergence(self) -> Tensor:
        rank = self.rank
        away, ratio = (
            (self.mean - self.prior_mean)[:, :rank],
            self.prior @ self.covariance[:, :rank, :rank],
        )
        distance = (away[:, None] @ self.prior @ away[..., None]).sum()
        return 0.5 * (distance + (ratio.diagonal(0, 1, 2) - 1).sum() - ratio.logdet().sum())


def _summed_squares(cells: sparse.sparray, vectors: Tensor) -> Tensor:
    """For each line of ``cells``, the sum of v vᵀ over the vectors that it marks."""
    parts = [torch.from_numpy(cells @ (vectors * own[:, None]).numpy()) for own in vectors.T]
    return torch.stack(parts, 1)
