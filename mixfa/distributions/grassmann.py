"""A joint distribution of binary variables with closed forms like the Gaussian's."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from mixfa.distributions.sampling import draw_states
from mixfa.distributions.states import all_states, grassmann_matrix, state_probabilities, with_gaps

Index = Sequence[int] | Tensor


def correlation_of(covariance: Tensor) -> Tensor:
    spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    return covariance / (spread[..., :, None] * spread[..., None, :])


def _exchanged(sigma: Tensor, value: Tensor) -> Tensor:
    """The principal pivot transform of Σ − diag(1 − x) on the observed variables.

    Its block of unobserved variables is their conditional Σ.
    """
    seen = ~value.isnan()
    shifted = sigma - torch.diag_embed((1 - value).nan_to_num())
    identity = torch.eye(sigma.shape[-1], dtype=sigma.dtype, device=sigma.device)
    given, rest = (torch.where(rows[..., None], shifted, identity) for rows in (seen, ~seen))
    solution, singular = torch.linalg.solve_ex(given, rest, left=False)
    if singular.any():
        raise ValueError("Cannot condition on values of probability zero.")
    return solution


class Grassmann(Distribution):
    """p(x) = |det(Σ − diag(1 − x))|, for x in {0, 1}^q.

    The mean of x_i is Σ_ii, and the covariance of x_i and x_j is −Σ_ij Σ_ji. Σ is identified only
    up to D⁻¹ΣD and transposition, so compare probabilities or moments, or ``canonical`` forms.

    Parameters
    ----------
    sigma : Tensor of shape (..., q, q)
        Σ⁻¹ − I must have no negative principal minor.
        ``DiagonallyDominantTransform`` ensures that.

    Examples
    --------
    >>> pair = Grassmann(torch.tensor([[0.5, 0.3], [-0.3, 0.5]]))
    >>> pair.log_prob(torch.tensor([[1.0, 1.0], [1.0, torch.nan]])).exp()
    tensor([0.3400, 0.5000])
    """

    arg_constraints: ClassVar[dict] = {"sigma": grassmann_matrix}
    support = with_gaps(0)
    has_enumerate_support = True

    def __init__(self, sigma: Tensor, validate_args: bool | None = None) -> None:
        if sigma.ndim < 2 or sigma.shape[-1] != sigma.shape[-2] or not sigma.is_floating_point():
            raise ValueError(
                f"sigma must be floats of shape (..., q, q), not {sigma.dtype} {[*sigma.shape]}."
            )
        self.sigma = sigma
        super().__init__(sigma.shape[:-2], sigma.shape[-1:], validate_args)

    @classmethod
    def from_moments(cls, mean: Any, correlation: Any) -> "Grassmann":
        """The distribution of highest entropy with these means and Pearson correlations.

        It is found by a search from several starts. Beyond 12 variables the entropy is out of
        reach, and each pair gets |Σ_ij| = |Σ_ji|. Moments that cannot be reached raise
        ``DataError``. The result is float64.
        """
        from mixfa.distributions.maximum_entropy import matrix_from_moments

        device = mean.device if isinstance(mean, Tensor) else None
        given = (
            x.detach().cpu().double() if isinstance(x, Tensor) else torch.tensor(np.array(x, float))
            for x in (mean, correlation)
        )
        return cls(matrix_from_moments(*given).to(device))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Grassmann":
        new = self._get_checked_instance(Grassmann, _instance)
        new.sigma = self.sigma.expand(*batch_shape, *self.sigma.shape[-2:])
        super(Grassmann, new).__init__(torch.Size(batch_shape), self.event_shape, False)
        new._validate_args = self._validate_args
        return new

    @property
    def mean(self) -> Tensor:
        return self.sigma.diagonal(dim1=-2, dim2=-1)

    @property
    def variance(self) -> Tensor:
        return self.mean * (1 - self.mean)

    @property
    def covariance_matrix(self) -> Tensor:
        return torch.diag_embed(self.mean) - self.sigma * self.sigma.mT

    @property
    def correlation_matrix(self) -> Tensor:
        return correlation_of(self.covariance_matrix)

    def log_prob(self, value: Tensor) -> Tensor:
        """NaN marks a missing cell, which is marginalised."""
        value = self._checked(value)
        seen = ~value.isnan()
        matrix = self.sigma * (seen[..., :, None] & seen[..., None, :])
        return torch.linalg.slogdet(matrix - torch.diag_embed(1 - value.nan_to_num())).logabsdet

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        flat = self.sigma.reshape(self.batch_shape.numel(), *self.sigma.shape[-2:])
        draws = draw_states(flat, torch.Size(sample_shape).numel(), generator)
        return draws.view(self._extended_shape(torch.Size(sample_shape)))

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """In the order of ``probabilities``: bit i of a state's number is variable i."""
        states = all_states(self.event_shape[0], self.sigma)
        states = states.view(len(states), *(1,) * len(self.batch_shape), *self.event_shape)
        return states.expand(-1, *self.batch_shape, -1) if expand else states

    def probabilities(self) -> Tensor:
        """Of all 2^q states, along the last axis, to an absolute accuracy near rounding."""
        return state_probabilities(self.sigma).clamp_min(0).to(self.sigma)

    def entropy(self) -> Tensor:
        table = self.probabilities()
        return -(table * table.clamp_min(torch.finfo(table.dtype).tiny).log()).sum(-1)

    def central_moment(self, index: Index) -> Tensor:
        """E[Π (x_i − μ_i)] over these distinct variables."""
        part = self.marginal(index)
        return (part.sigma - torch.diag_embed(part.mean)).det()

    def marginal(self, index: Index) -> "Grassmann":
        """The distribution of these variables, in this order."""
        index = self._checked_index(index)
        return self._derived(self.sigma[..., index[:, None], index])

    def condition(self, index: Index, value: Any) -> "Grassmann":
        """The distribution of the other variables when these take ``value[..., len(index)]``."""
        index, value = self._checked_index(index), torch.as_tensor(value).to(self.sigma)
        whole = value.new_full((*value.shape[:-1], *self.event_shape), torch.nan)
        whole[..., index] = value
        variables = torch.arange(self.event_shape[0], device=index.device)
        return self.given(whole).marginal(variables[~torch.isin(variables, index)])

    def given(self, value: Tensor) -> "Grassmann":
        """Condition on the cells that are not NaN, which may differ from row to row.

        All q variables stay, with the observed ones held at their values.
        """
        value = self._checked(value)
        free = value.isnan()
        sigma = _exchanged(self.sigma, value) * (free[..., :, None] & free[..., None, :])
        return self._derived(sigma + torch.diag_embed(value.nan_to_num()))

    def partial_correlation(self, value: Tensor | None = None) -> Tensor:
        """Each pair's correlation when the other variables take ``value``; by default all ones.

        Unlike the Gaussian's, it depends on those values. NaN leaves a variable unconditioned.
        """
        value = self._checked(torch.ones_like(self.mean) if value is None else value)
        exchanged = _exchanged(self.sigma, value)
        # The transform undoes itself, so pivoting on i and on j again frees just that pair.
        own = exchanged.diagonal(dim1=-2, dim2=-1)
        first, second, cross = own[..., :, None], own[..., None, :], exchanged * exchanged.mT
        cross = cross * (1 - torch.eye(own.shape[-1]).to(own))
        seen, offset = ~value.isnan(), (1 - value).nan_to_num()
        for pivots in (seen[..., :, None], seen[..., None, :]):
            pivot = torch.where(pivots, first, 1.0)
            first, second, cross = (
                torch.where(pivots, second - cross / pivot, second),
                torch.where(pivots, 1 / pivot, first),
                torch.where(pivots, -cross / pivot**2, cross),
            )
        first, second = first + offset[..., :, None], second + offset[..., None, :]
        correlation = -cross / (first * (1 - first) * second * (1 - second)).sqrt()
        return torch.where(torch.eye(own.shape[-1], device=own.device).bool(), 1.0, correlation)

    def recode(self, index: Index) -> "Grassmann":
        """The distribution with 1 − x in place of x for these variables."""
        flipped = self.sigma.new_zeros(self.event_shape).index_fill(
            0, self._checked_index(index), 1
        )
        return self._derived(self.sigma * (1 - 2 * flipped) + flipped.diag())

    def canonical(self) -> "Grassmann":
        """The same distribution with Σ_i1 = −1, so that the first row holds covariances.

        Of that matrix and its transpose's, it takes the one whose entries above the diagonal have
        the smaller sum. The paper leaves that choice open.
        """
        forms = torch.stack([self.sigma, self.sigma.mT])
        scale = torch.cat([torch.ones_like(forms[..., :1, 0]), -forms[..., 1:, 0]], -1)
        usable = (scale != 0).all(-1)
        if not usable.any(0).all():
            raise ValueError(
                "The canonical form needs the first variable to be coupled to every other. "
                "Put another one first, with marginal."
            )
        scale = torch.where(scale == 0, 1.0, scale)
        forms = forms * scale[..., None, :] / scale[..., :, None]
        sums = forms.triu(1).sum((-2, -1)).masked_fill(~usable, torch.inf)
        return self._derived(torch.where((sums[0] <= sums[1])[..., None, None], forms[0], forms[1]))

    def _derived(self, sigma: Tensor) -> "Grassmann":
        """Valid by construction, so only the values that it is later given are checked."""
        new = Grassmann(sigma, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def _checked(self, value: Any) -> Tensor:
        value = torch.as_tensor(value).to(self.sigma)
        if self._validate_args:
            self._validate_sample(value)
        return value

    def _checked_index(self, index: Index) -> Tensor:
        index, size = torch.as_tensor(index, device=self.sigma.device), self.event_shape[0]
        whole = not (index.is_floating_point() or index.dtype == torch.bool) or not index.numel()
        inside = whole and index.ndim == 1 and ((index >= -size) & (index < size)).all()
        if not inside or len((index % size).unique()) < len(index):
            raise ValueError(
                f"index must list distinct variables under {size}, not {index.tolist()}."
            )
        return index.long() % size
