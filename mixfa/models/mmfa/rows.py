"""One safeguarded step in the scores of a chunk of training rows."""

import torch
from torch import Tensor

from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.scores import backtrack, fell, times, with_one
from mixfa.models.steps import Sums

_MOST_CUTS = 4
_PENALTY_SWEEPS = 4
_SAFE_TO_SUBTRACT = 1e3  # the largest fall whose sums can be taken out again without cancelling


class RowObjective:
    """The heads' log-likelihood + slope · s − ½ sᵀ spread s − the penalty, for s = (scores, 1)."""

    def __init__(
        self, model: MMFAModel, cells: list[Tensor], spread: Tensor, slope: Tensor | None
    ) -> None:
        self.model, self.cells, self.spread, self.slope = model, cells, spread, slope

    def _from_prior(self, rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The value and gradient of all but the heads."""
        gradient = times(-self.spread if len(self.spread) == 1 else -self.spread[rows], scores)
        value = (gradient * scores) @ torch.full_like(scores[0], 0.5) - self.model.penalty.cost(
            scores[:, :-1]
        )
        if self.slope is not None:
            value += torch.linalg.vecdot(self.slope[rows], scores)
            gradient += self.slope[rows]
        return value, gradient

    def slopes(self, rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's value, and its gradient in the scores."""
        value, gradient = self._from_prior(rows, scores)
        for cells, (head, entries) in zip(self.cells, self.model.parts(), strict=True):
            own = head.regress(cells[rows], scores, self.model.loadings[entries])
            value += own.log_prob
            gradient += own.gradient
        return value, gradient

    def sums(self, rows: Tensor | slice, scores: Tensor, weights: Tensor) -> tuple[Tensor, Sums]:
        """Each row's value, and the weighted sums for the loadings and the noise."""
        model = self.model
        value, _ = self._from_prior(rows, scores)
        gradient, leverage = torch.empty_like(model.loadings), torch.empty_like(model.loadings)
        squares = torch.empty_like(model.diagonal)
        for cells, (head, entries) in zip(self.cells, model.parts(), strict=True):
            own = head.regress(cells[rows], scores, model.loadings[entries], weights)
            value += own.log_prob
            gradient[entries], leverage[entries], squares[entries] = own[1:]
        return value, {"gradient": gradient, "leverage": leverage, "squares": squares}

    def climb(
        self, start: Tensor, curvature: Tensor, covariance: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Sums]:
        """Scores that are no worse in any row, their values, and the sums there."""
        every, penalty = slice(None), self.model.penalty
        before, gradient = self.slopes(every, start)
        if penalty:
            free = start[:, :-1], gradient[:, :-1]
            scores = with_one(penalty.climb(*free, curvature, _PENALTY_SWEEPS))
        else:
            scores = times(covariance, gradient).add_(start)
        reached, sums = self.sums(every, scores, weights)
        rows = (fell(reached, before) & before.isfinite()).nonzero()[:, 0]
        if not len(rows):
            return scores, reached, sums
        overshot, fall = scores[rows], (before - reached)[rows].max()
        backtrack(lambda *at: self.slopes(*at)[0], rows, start, before, scores, reached, _MOST_CUTS)
        if not (fall < _SAFE_TO_SUBTRACT and 2 * len(rows) < len(start)):
            return scores, reached, self.sums(every, scores, weights)[1]
        signed = torch.cat([-weights[rows], weights[rows]])
        _, mends = self.sums(rows.repeat(2), torch.cat([overshot, scores[rows]]), signed)
        return scores, reached, {name: sums[name] + mends[name] for name in sums}
