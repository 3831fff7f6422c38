"""One safeguarded Newton step in the scores of a chunk of training rows."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.integration.laplace import decreased
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.scores import backtrack, backtrack_at_once, batched_matvec, with_one
from mixfa.models.steps import Sums

_MAX_BACKTRACKS = 4
_PENALTY_SWEEPS = 4
# After a larger drop in a row's objective, subtracting its sums again would lose too many digits.
_MAX_CORRECTED_DROP = 1e3


class RowObjective:
    """The terms of the variational objective that depend on a row's mean scores s = (c, 1).

    ::

        f(s) = log p(cells | E[Φ] s) + bᵀ s − ½ sᵀ Q s − lasso · ‖c‖₁

    Parameters
    ----------
    model : MMFAModel
    cells : list of Tensor
        The chunk, as each head's ``read`` gives it.
    quadratic : Tensor of shape (rows or 1, width, width)
        Q: the ridge, the curvature due to the loadings' variance, and that of any ratings.
    linear : Tensor of shape (rows, width), or None
        b, which only ratings contribute.
    """

    def __init__(
        self, model: MMFAModel, cells: list[Tensor], quadratic: Tensor, linear: Tensor | None
    ) -> None:
        self.model, self.cells, self.quadratic, self.linear = model, cells, quadratic, linear

    def _without_heads(self, rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor]:
        """f without the log-likelihood, and the gradient b − Q s of its smooth part."""
        quadratic = self.quadratic if len(self.quadratic) == 1 else self.quadratic[rows]
        gradient = batched_matvec(-quadratic, scores)
        value = (gradient * scores) @ torch.full_like(scores[0], 0.5)
        value = value - self.model.penalty.cost(scores[:, :-1])
        if self.linear is not None:
            value += torch.linalg.vecdot(self.linear[rows], scores)
            gradient += self.linear[rows]
        return value, gradient

    def value_and_gradient(self, rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor]:
        """f, of shape (rows,), and the gradient of its smooth part, (rows, width)."""
        value, gradient = self._without_heads(rows, scores)
        for cells, (head, entries) in zip(self.cells, self.model.parts(), strict=True):
            regression = head.regress(cells[rows], scores, self.model.loadings[entries])
            value += regression.log_prob
            gradient += regression.gradient
        return value, gradient

    def value_and_sums(
        self, rows: Tensor | slice, scores: Tensor, sample_weight: Tensor
    ) -> tuple[Tensor, Sums]:
        """f, and the weighted sums over the rows that the M-step needs from the heads.

        "gradient" is that of the log-likelihood in the loadings, and "leverage" is the sum of s
        times each entry's curvature; both are (entries, width). "squares", of shape (entries,),
        is the sum of squared residuals. "spread", (2, entries), has the first two sums again, with
        ‖c‖² in place of s. "information" is as in ``Regression``.
        """
        model = self.model
        value, _ = self._without_heads(rows, scores)
        # As a further regressor with no loading, ‖c‖² gets its sums from the same call.
        regressors = torch.cat([scores, torch.linalg.vecdot(*[scores[:, :-1]] * 2)[:, None]], 1)
        loadings = pad(model.loadings, (0, 1))
        gradient, leverage = torch.empty_like(loadings), torch.empty_like(loadings)
        squares, information = torch.empty_like(model.diagonal), torch.empty_like(model.diagonal)
        for cells, (head, entries) in zip(self.cells, model.parts(), strict=True):
            regression = head.regress(cells[rows], regressors, loadings[entries], sample_weight)
            value += regression.log_prob
            gradient[entries], leverage[entries] = regression.gradient, regression.leverage
            squares[entries], information[entries] = regression.squares, regression.information
        return value, {
            "gradient": gradient[:, :-1].contiguous(),
            "leverage": leverage[:, :-1].contiguous(),
            "squares": squares,
            "information": information,
            "spread": torch.stack([gradient[:, -1], leverage[:, -1]]),
        }

    def newton_step(
        self, start: Tensor, precision: Tensor, covariance: Tensor, sample_weight: Tensor
    ) -> tuple[Tensor, Tensor, Sums]:
        """Step to s + H⁻¹ ∇f, and backtrack in the rows where that lowers f.

        ``start`` is (rows, width). ``precision`` is H, of shape (rows or 1, K, K), and
        ``covariance`` is H⁻¹ padded with zeros to the width. Returns the new s, f there, and the
        sums there. It synchronises a device once, to find the rows that must backtrack.
        """
        all_rows, penalty = slice(None), self.model.penalty
        start_value, gradient = self.value_and_gradient(all_rows, start)
        if penalty:
            quadratic = start[:, :-1], gradient[:, :-1], precision
            scores = with_one(penalty.coordinate_ascent(*quadratic, _PENALTY_SWEEPS, start.is_cpu))
        else:
            scores = batched_matvec(covariance, gradient).add_(start)
        value, sums = self.value_and_sums(all_rows, scores, sample_weight)
        rows = (decreased(value, start_value) & start_value.isfinite()).nonzero()[:, 0]
        if not len(rows):
            return scores, value, sums
        rejected, largest_drop = scores[rows], (start_value - value)[rows].max()
        shorten_steps = backtrack if start.is_cpu else backtrack_at_once
        shorten_steps(self._value, rows, start, start_value, scores, value, _MAX_BACKTRACKS)
        if not (start.is_cpu and largest_drop < _MAX_CORRECTED_DROP and 2 * len(rows) < len(start)):
            return scores, value, self.value_and_sums(all_rows, scores, sample_weight)[1]
        # With few rows, it is cheaper to subtract their rejected terms and add their new ones.
        signed = torch.cat([-sample_weight[rows], sample_weight[rows]])
        _, change = self.value_and_sums(rows.repeat(2), torch.cat([rejected, scores[rows]]), signed)
        return scores, value, {name: sums[name] + change[name] for name in sums}

    def _value(self, rows: Tensor, scores: Tensor) -> Tensor:
        return self.value_and_gradient(rows, scores)[0]
