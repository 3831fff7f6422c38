"""Folding new ratings into a fitted model, with its posterior as their prior.

The model stores which pairs it saw, and that is enough to rebuild the posterior precision of each
row's scores and each column's loadings.
"""

import copy
import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from torch.nn.functional import pad

from mixfa.heads.normal import LOG_2PI
from mixfa.models.mmfa.ratings import RatingModel
from mixfa.models.mmfa.scores import with_one
from mixfa.models.steps import EMSteps, Sums


def seen_cells(model: RatingModel) -> sparse.csc_array:
    """The (rows, columns) indicator matrix of the pairs that the model has seen."""
    rows, starts = model.seen_rows.numpy(), model.seen_starts.numpy()
    shape = len(model.scores), len(model.loadings)
    return sparse.csc_array((np.ones(len(rows)), rows, starts), shape)


@torch.no_grad()
def enlarged(fitted: RatingModel, new_scores: Tensor, n_columns: int) -> RatingModel:
    """A copy with new rows at ``new_scores``, and new columns at the prior mean."""
    scores, known = torch.cat([fitted.scores, new_scores]), len(fitted.loadings)
    model = RatingModel(fitted.side, len(scores), n_columns, 0)
    for name, buffer in fitted.named_buffers(recurse=False):
        setattr(model, name, buffer.clone())
    model.scores = scores
    model.seen_starts = pad(fitted.seen_starts, (0, n_columns - known), value=len(fitted.seen_rows))
    model.loadings.copy_(fitted.prior_mean)
    model.log_noise_variance.copy_(fitted.log_noise_variance.mean())
    model.loadings[:known] = fitted.loadings
    model.log_noise_variance[:known] = fitted.log_noise_variance
    return model


def update_for(
    model: RatingModel,
    cells: tuple[np.ndarray, np.ndarray, np.ndarray],
    n_frozen: tuple[int, int],
    tol: float,
) -> tuple["RatingUpdate", Tensor]:
    """The steps that fold in these ratings, and the table that they are trained on.

    ``cells`` has each rating's row index, column index and value. The first ``n_frozen`` rows and
    columns of the model do not change.
    """
    rows, row_index = torch.tensor(cells[0]).unique(return_inverse=True)
    columns, column_index = torch.tensor(cells[1]).unique(return_inverse=True)
    standardised = (torch.tensor(cells[2]) - model.centre) / model.scale
    steps = RatingUpdate(model, rows, columns, (rows >= n_frozen[0], columns >= n_frozen[1]), tol)
    return steps, torch.stack([row_index, column_index, standardised], 1)


class RatingUpdate(EMSteps):
    """Mean-field updates that alternate between the columns' loadings and the rows' scores.

    Its training table has one line per new rating: (position in ``rows``, position in ``columns``,
    standardised value). With τ_j the noise precision, the priors have the fitted means, and these
    precisions, summed over the pairs of the earlier fit::

        row i:     score_covariance⁻¹ + Σ_j τ_j w_j w_jᵀ      (K, K), for the slopes w_j
        column j:  prior_covariance⁻¹ + τ_j Σ_i s_i s_iᵀ      (K + 1, K + 1)

    Parameters
    ----------
    model : RatingModel
        Already enlarged by any new rows and columns.
    rows, columns : Tensor
        The distinct indices that the new ratings touch.
    free : tuple of two Tensors
        Masks of the ``rows`` and ``columns`` that may change.
    tol : float
        Stop when two passes change the objective per rating by less than this.
    """

    is_monotone = False
    scoring_cost = 0.2
    model: RatingModel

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
        vars(self)["model"] = model  # not a submodule, which the trainer would move and checkpoint
        seen, precision = seen_cells(model), (-model.log_noise_variance).exp()
        scores, loadings = with_one(model.scores), model.loadings
        scaled_loadings = loadings * precision.sqrt()[:, None]
        by_row = _summed_outer_products(seen.tocsr()[rows.numpy()], scaled_loadings)
        by_row = by_row[:, :-1, :-1] + torch.linalg.inv(model.side.score_covariance)
        by_column = _summed_outer_products(seen[:, columns.numpy()].T, scores)
        by_column *= precision[columns, None, None]
        by_column += torch.linalg.inv(model.prior_covariance)
        self.scores = _GaussianBlock(scores[rows], by_row, free[0])
        self.loadings = _GaussianBlock(loadings[columns], by_column, free[1])
        self.blocks = self.scores, self.loadings
        self.precision = nn.Buffer(precision[columns])
        self.history: list[float] = []
        self.sums: Sums = {}

    @property
    def is_finished(self) -> bool:
        return len(self.history) > 3 and abs(self.history[-1] - self.history[-3]) < self.tol

    def checkpoint_state(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_checkpoint_state(self, state: dict[str, Any]) -> None:
        self.history = state["history"]

    def begin_pass(self) -> None:
        self.active = 1 - len(self.history) % 2  # the loadings go first

    def e_step(self, values: Tensor, sample_weight: Tensor, first_row: int) -> Sums:
        """For each vector of the active block, sum τ y E[z] and τ E[z zᵀ] over its ratings y.

        z is the rating's vector in the other block. The sums are (vectors, width) and (vectors,
        width, width).
        """
        places, value = values[:, :2].long().T, values[:, 2]
        active, other = self.blocks[self.active], self.blocks[1 - self.active]
        active_index, other_index = places[self.active], places[1 - self.active]
        precision = self.precision[places[1]]
        linear = (precision * value)[:, None] * other.mean[other_index]
        moments = precision[:, None, None] * other.second_moments(other_index)
        squares = (
            precision @ value**2
            - 2 * (linear * active.mean[active_index]).sum()
            + (moments * active.second_moments(active_index)).sum()
        )
        return {
            "linear": torch.zeros_like(active.mean).index_add_(0, active_index, linear),
            "moments": torch.zeros_like(active.covariance).index_add_(0, active_index, moments),
            "log_likelihood": -0.5 * (squares + (LOG_2PI - precision.log()).sum()),
            "count": sample_weight.sum(),
        }

    def objective(self, sums: Sums) -> float:
        """The bound on the new ratings' log-density, per rating and in the values' units."""
        kl_divergence = sum(block.kl_divergence() for block in self.blocks)
        standardised = float((sums["log_likelihood"] - kl_divergence) / sums["count"])
        return standardised - math.log(self.model.scale)

    def accept(self, sums: Sums) -> None:
        self.sums = sums
        self.history.append(self.objective(sums))

    def restore(self) -> None:
        """Do nothing, since no pass is ever rejected."""

    def m_step(self, damping: float) -> None:
        self.blocks[self.active].condition(self.sums["moments"], self.sums["linear"])

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        return []

    def snapshot(self) -> RatingModel:
        return self._with_means(copy.deepcopy(self.model))

    @torch.no_grad()
    def _with_means(self, model: RatingModel) -> RatingModel:
        model.scores[self.rows] = self.scores.mean[:, :-1].cpu()
        model.loadings[self.columns] = self.loadings.mean.cpu()
        return model

    def store(self, ratings: Tensor) -> None:
        """Write the posterior means to the model, and mark the new pairs as seen."""
        model = self._with_means(self.model)
        cells = self.rows[ratings[:, 0].long()].numpy(), self.columns[ratings[:, 1].long()].numpy()
        seen = seen_cells(model)
        model.mark_seen(seen + sparse.csc_array((np.ones(len(ratings)), cells), seen.shape))


class _GaussianBlock(nn.Module):
    """Independent Gaussian vectors: the rows' scores, or the columns' loadings.

    ``mean`` is (vectors, width), and ``prior`` is their prior precision, (vectors, rank, rank).
    Coordinates past ``rank``, such as the one that follows the scores, are constant.
    """

    def __init__(self, mean: Tensor, prior: Tensor, free: Tensor) -> None:
        super().__init__()
        self.rank = prior.shape[1]
        covariance = pad(torch.linalg.inv(prior), [0, mean.shape[1] - self.rank] * 2)
        self.mean = nn.Buffer(mean.clone())
        self.covariance = nn.Buffer(covariance)
        self.prior_mean = nn.Buffer(mean)
        self.prior = nn.Buffer(prior)
        self.free = nn.Buffer(free)

    def second_moments(self, places: Tensor) -> Tensor:
        """E[x xᵀ] for the vectors at these positions."""
        mean = self.mean[places]
        return self.covariance[places] + mean[:, :, None] * mean[:, None]

    def condition(self, moments: Tensor, linear: Tensor) -> None:
        """Σ = (P + M)⁻¹ and mean = m + Σ (b − M m), for the prior N(m, P⁻¹) and sums M and b."""
        rank = self.rank
        covariance = torch.linalg.inv(self.prior + moments[:, :rank, :rank])
        gradient = (linear - (moments @ self.prior_mean[..., None])[..., 0])[:, :rank]
        mean = self.prior_mean[:, :rank] + (covariance @ gradient[..., None])[..., 0]
        # Indexing by the mask would synchronise a device.
        free, old_covariance = self.free[:, None], self.covariance[:, :rank, :rank]
        self.mean[:, :rank] = torch.where(free, mean, self.mean[:, :rank])
        old_covariance.copy_(torch.where(free[..., None], covariance, old_covariance))

    def kl_divergence(self) -> Tensor:
        """From the prior: ½ ((mean − m)ᵀ P (mean − m) + tr(P Σ) − rank − log det(P Σ)), summed."""
        centred = (self.mean - self.prior_mean)[:, : self.rank]
        ratio = self.prior @ self.covariance[:, : self.rank, : self.rank]
        distance = (centred[:, None] @ self.prior @ centred[..., None]).sum()
        return 0.5 * (distance + (ratio.diagonal(0, 1, 2) - 1).sum() - ratio.logdet().sum())


def _summed_outer_products(cells: sparse.sparray, vectors: Tensor) -> Tensor:
    """Σ_j cells_ij v_j v_jᵀ, of shape (i, width, width), for vectors of shape (j, width)."""
    parts = [cells @ (vectors * coordinate[:, None]).numpy() for coordinate in vectors.T]
    return torch.from_numpy(np.stack(parts, 1))
