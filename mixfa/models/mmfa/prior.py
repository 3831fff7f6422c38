"""The prior of the loadings: fixed, or learnt for each view and factor."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

PriorKind = Literal["fixed", "ard", "sparse"]
_CERTAIN = 40.0  # log-odds whose probability rounds to one


class LoadingPrior(nn.Module):
    """A unit's loadings on factor k are N(0, σ²_vk I) with probability θ_vk, and otherwise zero.

    v is the unit's view. The "fixed" prior has σ² = θ = 1, "ard" learns σ², and "sparse" learns
    both. An offset is always N(0, 1). A variance of zero says that the loadings are known: those
    of a factor that was switched off, and those of a size factor.

    Parameters
    ----------
    kind : {"fixed", "ard", "sparse"}
    view : Tensor of shape (units,)
        The view to which each unit belongs.
    n_components, n_sizes : int
        The numbers of factors and of size factors.

    Attributes
    ----------
    variance, log_odds : Tensor of shape (views, n_components)
        σ² and logit θ. They are saved only if they are learnt.
    """

    def __init__(self, kind: PriorKind, view: Tensor, n_components: int, n_sizes: int) -> None:
        super().__init__()
        self.kind, self.n_sizes = kind, n_sizes
        self.view = nn.Buffer(view, persistent=False)
        ones = torch.ones(max(view.tolist(), default=0) + 1, n_components, dtype=torch.float64)
        self.variance: Tensor = nn.Buffer(ones, persistent=kind != "fixed")
        start = 0.0 if kind == "sparse" else _CERTAIN
        self.log_odds: Tensor = nn.Buffer(start * ones, persistent=kind == "sparse")

    @property
    def is_active(self) -> Tensor:
        """Whether each factor is still switched on, of shape (n_components,)."""
        return self.variance.any(0)

    def learnt(self) -> list[Tensor]:
        """The tensors that a fit changes."""
        return list(self.state_dict(keep_vars=True).values())

    def deviations(self) -> Tensor:
        """σ for each unit and each element of s, of shape (units, width)."""
        return pad(pad(self.variance.sqrt(), (0, self.n_sizes)), (0, 1), value=1.0)[self.view]

    def unit_log_odds(self) -> Tensor:
        """logit θ for each unit and each element of s, of shape (units, width)."""
        return pad(self.log_odds, (0, self.n_sizes + 1), value=_CERTAIN)[self.view]

    def units_by_view(self) -> Tensor:
        """D, the number of units in each view, of shape (views, 1)."""
        return self.sum_by_view(self.variance.new_ones(len(self.view), 1))

    def log_hyperprior(self) -> Tensor | float:
        """−Σ log θ, which makes every order of magnitude of θ equally likely.

        Without it the best of a thousand columns of noise would often get a slab of its own, and
        give scores to the rows that lack the factor's real views.
        """
        if self.kind != "sparse":
            return 0.0
        return -logsigmoid(self.log_odds).sum()

    def sum_by_view(self, terms: Tensor) -> Tensor:
        """Sum (units, ...) over each view's units, to (views, ...)."""
        return terms.new_zeros(len(self.variance), *terms.shape[1:]).index_add_(0, self.view, terms)
