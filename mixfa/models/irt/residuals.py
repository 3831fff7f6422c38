"""Statistics of the answers' residuals at each row's estimated factors, which are posterior means.

References: Wright and Masters (1982), Rating Scale Analysis, for infit and outfit; Yen (1984),
Applied Psychological Measurement 8, for Q3; Drasgow, Levine and Williams (1985), British Journal of
Mathematical and Statistical Psychology 38, for lz; Snijders (2001), Psychometrika 66, for lz*.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.group import GroupModel
from mixfa.models.correlations import PairMoments
from mixfa.models.irt.items import (
    Items,
    log_probabilities,
    log_probability_gradients,
    rows_by_group,
)
from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import tracked

# As in mirt. Without it, one very surprising answer could make an outfit as large as it liked.
_MIN_VARIANCE = 1e-5**0.5
_MIN_SHARE_LEFT = 1e-6  # of the log-likelihood's variance, for lz* to be defined


class Residuals(NamedTuple):
    """Both tensors have the shape (rows, items), with NaN for gaps and for nominal items."""

    errors: Tensor  # score − E[score | z]
    variances: Tensor  # Var(score | z)

    @classmethod
    @torch.no_grad()
    def of(cls, model: NormalFactorModel, values: Tensor, factors: Tensor) -> Self:
        items = Items.of(model)

        def moments(group: GroupModel, _: Tensor, points: Tensor) -> Tensor:
            return torch.cat(items.means_and_variances(log_probabilities(group, points).exp()), 1)

        means, variances = _by_row(moments, 2 * len(items), model, values, factors).chunk(2, 1)
        errors = (values[:, items.columns] - means).masked_fill(~items.is_ordered, torch.nan)
        return cls(
            errors, variances.clamp_min(_MIN_VARIANCE).masked_fill(errors.isnan(), torch.nan)
        )

    def mean_squares(self, dim: int, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute infit, Σ e² / Σ v, and outfit, the mean of e² / v, by summing over ``dim``."""
        squares = self.errors.square()
        by_row = 1.0 if weights is None else weights[:, None]
        total, variance, standardised, count = (
            (by_row * part).nansum(dim)
            for part in (squares, self.variances, squares / self.variances, ~squares.isnan())
        )
        return total / variance, standardised / count

    def q3(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Correlate each pair of items' errors, and count the rows that have both."""
        moments = PairMoments.of(self.errors, weights)
        return moments.correlation()[0], moments.total


@torch.no_grad()
def standardised_log_likelihoods(
    model: NormalFactorModel, values: Tensor, factors: Tensor
) -> Tensor:
    """Compute lz and lz*, with shape (rows, 2).

    With ℓ the log-likelihood of a row's answers given z, lz = (ℓ − E ℓ) / √Var ℓ. Estimating z
    makes its variance less than one. lz* is the same statistic for ℓ − cᵀ∇ℓ, where c is the
    coefficient of the regression of ℓ on its gradient ∇ℓ, so that an error in z has no effect to
    first order. That is Snijders's correction, in a form that holds for any estimate of z and any
    number of factors.
    """
    items = Items.of(model)

    def statistics(group: GroupModel, part: Tensor, points: Tensor) -> Tensor:
        logs, gradients = log_probabilities(group, points), log_probability_gradients(group, points)
        masses = logs.exp() * ~part[:, items.columns[items.item]].isnan()
        centred = logs - items.totals(masses * logs)[:, items.item]
        weighted = gradients.mT * masses[:, None]
        inverse = torch.linalg.pinv(weighted @ gradients, rtol=1e-10, hermitian=True)
        adjusted = centred - (gradients @ (inverse @ (weighted @ centred[:, :, None])))[:, :, 0]
        both = torch.stack([centred, adjusted], 2)
        variances = (masses[:, :, None] * both.square()).sum(1)
        variances = variances.where(variances > _MIN_SHARE_LEFT * variances[:, :1], torch.nan)
        return (items.indicators(part)[:, :, None] * both).sum(1) / variances.sqrt()

    return _by_row(statistics, 2, model, values, factors)


def _by_row(
    function: Callable[[GroupModel, Tensor, Tensor], Tensor],
    width: int,
    model: NormalFactorModel,
    values: Tensor,
    factors: Tensor,
) -> Tensor:
    """Apply a function to chunks of each group's rows. A row without a group gets NaN."""
    found = values.new_full((len(values), width), torch.nan)
    for number, rows in rows_by_group(model, values):
        per_row = sum(model.layout.levels) * (model.n_components + 4)
        for chunk in tracked(row_slices(len(rows), per_row)):
            at = rows[chunk]
            found[at] = function(model.groups[number], values[at], factors[at])
    return found
