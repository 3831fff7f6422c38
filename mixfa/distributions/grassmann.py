"""A joint distribution of binary variables with closed forms like the Gaussian's."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from mixfa.distributions.sampling import draw_states
from mixfa.distributions.states import (
    VectorWithMissing,
    all_states,
    grassmann_matrix,
    state_probabilities,
)

Index = Sequence[int] | Tensor


def correlation_of(covariance: Tensor) -> Tensor:
    """C_ij / √(C_ii C_jj), for covariance matrices of shape (..., q, q)."""
    deviations = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    return covariance / (deviations[..., :, None] * deviations[..., None, :])


def _pivot_transform(sigma: Tensor, value: Tensor) -> Tensor:
    """The principal pivot transform of M = Σ − diag(1 − x) on the observed variables O.

    Its block for the missing variables R is their conditional Σ (the paper's eq. 9), the Schur
    complement Σ_RR − Σ_RO M_OO⁻¹ Σ_OR. One batched solve serves every pattern of missing values.
    ``sigma`` and the result are (..., q, q), and ``value`` is (..., q).
    """
    observed = ~value.isnan()
    shifted = sigma - torch.diag_embed((1 - value).nan_to_num())
    identity = torch.eye(sigma.shape[-1], dtype=sigma.dtype, device=sigma.device)
    observed_rows = torch.where(observed[..., None], shifted, identity)
    missing_rows = torch.where(~observed[..., None], shifted, identity)
    solution, singular = torch.linalg.solve_ex(observed_rows, missing_rows, left=False)
    if singular.any():
        raise ValueError("Cannot condition on values of probability zero.")
    return solution


class Grassmann(Distribution):
    """The Grassmann distribution of q correlated binary variables.

    ``p(x) = |det(Σ − diag(1 − x))|``, for x in {0, 1}^q. As for a Gaussian, the moments, marginals
    and conditionals have closed forms: the mean of x_i is Σ_ii, and the covariance of x_i and x_j
    is −Σ_ij Σ_ji. Σ is identified only up to transposition and D⁻¹ΣD for a diagonal D, so compare
    probabilities, moments or ``canonical`` forms.

    Parameters
    ----------
    sigma : Tensor of shape (..., q, q)
        Σ, such that Σ⁻¹ − I has no negative principal minor. ``DiagonallyDominantTransform``
        ensures that.
    validate_args : bool, optional
        Whether to check ``sigma`` and the values passed to methods; by default, torch's setting.
        Every state's probability is checked for up to 12 variables, and only pairs beyond that.

    References
    ----------
    Takashi Arai (2021), "Multivariate binary probability distribution in the Grassmann formalism",
    Physical Review E 103, 062104. Equation numbers refer to this paper.

    Examples
    --------
    >>> pair = Grassmann(torch.tensor([[0.5, 0.3], [-0.3, 0.5]]))
    >>> pair.log_prob(torch.tensor([[1.0, 1.0], [1.0, torch.nan]])).exp()
    tensor([0.3400, 0.5000])
    """

    arg_constraints: ClassVar[dict] = {"sigma": grassmann_matrix}
    support = VectorWithMissing(0)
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
        """Find the distribution of highest entropy with these means and Pearson correlations.

        The search is local, from several starts. Beyond 12 variables the entropy is too expensive
        to maximise, and each pair gets ``|Σ_ij| = |Σ_ji|``.

        Parameters
        ----------
        mean : array-like of shape (q,)
            P(x_i = 1), strictly between 0 and 1.
        correlation : array-like of shape (q, q)
            The Pearson correlations of the binary variables.

        Returns
        -------
        Grassmann
            In float64, on the device of ``mean``.

        Raises
        ------
        DataError
            If no valid distribution with these moments is found.
        """
        from mixfa.distributions.maximum_entropy import matrix_from_moments

        device = mean.device if isinstance(mean, Tensor) else None
        moments = (
            x.detach().cpu().double() if isinstance(x, Tensor) else torch.tensor(np.array(x, float))
            for x in (mean, correlation)
        )
        return cls(matrix_from_moments(*moments).to(device))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Grassmann":
        """Broadcast the distribution to a larger batch shape, without copying Σ.

        Parameters
        ----------
        batch_shape : tuple of int
            The new batch shape.
        _instance : Grassmann, optional
            The instance to fill, for subclasses that override this method.

        Returns
        -------
        Grassmann
            The expanded distribution.
        """
        new = self._get_checked_instance(Grassmann, _instance)
        new.sigma = self.sigma.expand(*batch_shape, *self.sigma.shape[-2:])
        super(Grassmann, new).__init__(torch.Size(batch_shape), self.event_shape, False)
        new._validate_args = self._validate_args
        return new

    @property
    def mean(self) -> Tensor:
        """E[x_i] = Σ_ii, of shape (..., q)."""
        return self.sigma.diagonal(dim1=-2, dim2=-1)

    @property
    def variance(self) -> Tensor:
        """Σ_ii (1 − Σ_ii), of shape (..., q)."""
        return self.mean * (1 - self.mean)

    @property
    def covariance_matrix(self) -> Tensor:
        """Cov(x_i, x_j) = δ_ij Σ_ii − Σ_ij Σ_ji, of shape (..., q, q)."""
        return torch.diag_embed(self.mean) - self.sigma * self.sigma.mT

    @property
    def correlation_matrix(self) -> Tensor:
        """The Pearson correlations, of shape (..., q, q)."""
        return correlation_of(self.covariance_matrix)

    def log_prob(self, value: Tensor) -> Tensor:
        """Compute ``log |det(Σ_OO − diag(1 − x_O))|`` for the observed set O (eqs. 2 and 5).

        Parameters
        ----------
        value : Tensor of shape (..., q)
            Zeros and ones. NaN marks a missing value, which is marginalised.

        Returns
        -------
        Tensor of shape (...)
            The log-probabilities.
        """
        value = self._checked(value)
        observed = ~value.isnan()
        matrix = self.sigma * (observed[..., :, None] & observed[..., None, :])
        return torch.linalg.slogdet(matrix - torch.diag_embed(1 - value.nan_to_num())).logabsdet

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw exact samples, one variable at a time given those before it.

        Parameters
        ----------
        sample_shape : tuple of int, default=()
            The leading shape of the draws.
        generator : torch.Generator, optional
            By default, torch's global generator.

        Returns
        -------
        Tensor of shape sample_shape + batch_shape + (q,)
            Zeros and ones, in the dtype of ``sigma``.
        """
        flat = self.sigma.reshape(self.batch_shape.numel(), *self.sigma.shape[-2:])
        draws = draw_states(flat, torch.Size(sample_shape).numel(), generator)
        return draws.view(self._extended_shape(torch.Size(sample_shape)))

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """List all states, for up to 22 variables.

        Parameters
        ----------
        expand : bool, default=True
            Whether to expand the batch dimensions, or leave them with size 1.

        Returns
        -------
        Tensor of shape (2^q,) + batch_shape + (q,)
            In the order of ``probabilities``: bit i of a state's index is variable i.
        """
        states = all_states(self.event_shape[0], self.sigma)
        states = states.view(len(states), *(1,) * len(self.batch_shape), *self.event_shape)
        return states.expand(-1, *self.batch_shape, -1) if expand else states

    def probabilities(self) -> Tensor:
        """Compute the probability of every state, for up to 22 variables.

        Returns
        -------
        Tensor of shape (..., 2^q)
            In the order of ``enumerate_support``. The absolute error is near rounding, so use
            ``log_prob`` for very small probabilities.
        """
        return state_probabilities(self.sigma).clamp_min(0).to(self.sigma)

    def entropy(self) -> Tensor:
        """Compute −Σ_x p(x) log p(x) by enumeration, for up to 22 variables.

        Returns
        -------
        Tensor of shape (...)
            The entropy in nats.
        """
        table = self.probabilities()
        return -(table * table.clamp_min(torch.finfo(table.dtype).tiny).log()).sum(-1)

    def central_moment(self, index: Index) -> Tensor:
        """Compute E[Π_{i∈R} (x_i − μ_i)] = det(Σ_RR − diag(μ_R)) (eq. 11).

        Parameters
        ----------
        index : sequence of int or Tensor
            The distinct variables R.

        Returns
        -------
        Tensor of shape (...)
            The central moment.
        """
        marginal = self.marginal(index)
        return (marginal.sigma - torch.diag_embed(marginal.mean)).det()

    def marginal(self, index: Index) -> "Grassmann":
        """Take the marginal distribution of some variables, whose matrix is Σ_RR (eq. 5).

        Parameters
        ----------
        index : sequence of int or Tensor
            The distinct variables R to keep.

        Returns
        -------
        Grassmann
            Over those variables, in the order of ``index``.
        """
        index = self._checked_index(index)
        return self._derived(self.sigma[..., index[:, None], index])

    def condition(self, index: Index, value: Any) -> "Grassmann":
        """Condition on the variables C: Σ_RR − Σ_RC (Σ_CC − diag(1 − x_C))⁻¹ Σ_CR (eq. 9).

        Parameters
        ----------
        index : sequence of int or Tensor
            The distinct variables C.
        value : array-like of shape (..., len(index))
            Their values x_C, which must have a positive probability.

        Returns
        -------
        Grassmann
            Over the remaining variables R, in their original order.
        """
        index, value = self._checked_index(index), torch.as_tensor(value).to(self.sigma)
        padded = value.new_full((*value.shape[:-1], *self.event_shape), torch.nan)
        padded[..., index] = value
        variables = torch.arange(self.event_shape[0], device=index.device)
        return self.given(padded).marginal(variables[~torch.isin(variables, index)])

    def given(self, value: Tensor) -> "Grassmann":
        """Condition on the entries that are not NaN, which may differ from row to row.

        Parameters
        ----------
        value : Tensor of shape (..., q)
            Zeros and ones, with NaN for the variables that stay random.

        Returns
        -------
        Grassmann
            Over all q variables, batched over the rows. The observed variables are constants.
        """
        value = self._checked(value)
        missing = value.isnan()
        both_missing = missing[..., :, None] & missing[..., None, :]
        sigma = _pivot_transform(self.sigma, value) * both_missing
        return self._derived(sigma + torch.diag_embed(value.nan_to_num()))

    def partial_correlation(self, value: Tensor | None = None) -> Tensor:
        """Compute each pair's correlation conditional on the other variables.

        Unlike a Gaussian's partial correlation, it depends on the values of those variables.

        Parameters
        ----------
        value : Tensor of shape (..., q), optional
            The values to condition on, by default all ones. NaN marginalises a variable.

        Returns
        -------
        Tensor of shape (..., q, q)
            Entry (i, j) ignores the values given for i and j.
        """
        value = self._checked(torch.ones_like(self.mean) if value is None else value)
        pivoted = _pivot_transform(self.sigma, value)
        # Pivoting is its own inverse, so a second pivot on i and on j undoes the conditioning on
        # that pair alone. A pair's 2 × 2 block is held as its two diagonal entries and the product
        # of the other two. Each pass pivots on the first variable, then swaps the two.
        diagonal = pivoted.diagonal(dim1=-2, dim2=-1)
        first, second, cross = diagonal[..., :, None], diagonal[..., None, :], pivoted * pivoted.mT
        identity = torch.eye(diagonal.shape[-1]).to(diagonal)
        cross = cross * (1 - identity)
        observed, offset = ~value.isnan(), (1 - value).nan_to_num()
        for pivots in (observed[..., :, None], observed[..., None, :]):
            pivot = torch.where(pivots, first, 1.0)
            first, second, cross = (
                torch.where(pivots, second - cross / pivot, second),
                torch.where(pivots, 1 / pivot, first),
                torch.where(pivots, -cross / pivot**2, cross),
            )
        first, second = first + offset[..., :, None], second + offset[..., None, :]
        correlation = -cross / (first * (1 - first) * second * (1 - second)).sqrt()
        return torch.where(identity.bool(), 1.0, correlation)

    def recode(self, index: Index) -> "Grassmann":
        """Exchange 0 and 1 in some variables, which turns their columns of Σ into those of I − Σ.

        Parameters
        ----------
        index : sequence of int or Tensor
            The distinct variables to recode.

        Returns
        -------
        Grassmann
            The distribution with 1 − x_i in place of x_i for those variables.
        """
        index = self._checked_index(index)
        flipped = self.sigma.new_zeros(self.event_shape).index_fill(0, index, 1)
        return self._derived(self.sigma * (1 - 2 * flipped) + flipped.diag())

    def canonical(self) -> "Grassmann":
        """Remove the non-identifiability of Σ, by scaling it so that Σ_i1 = −1 for i > 1.

        The first row then holds the covariances with the first variable. Both Σ and Σᵀ have such a
        form, and the paper leaves the choice open. This takes the one whose entries above the
        diagonal have the smaller sum.

        Returns
        -------
        Grassmann
            The same distribution, with the canonical ``sigma``.

        Raises
        ------
        ValueError
            If the first variable is not coupled to every other.
        """
        forms = torch.stack([self.sigma, self.sigma.mT])
        scale = torch.cat([torch.ones_like(forms[..., :1, 0]), -forms[..., 1:, 0]], -1)
        usable = (scale != 0).all(-1)
        if not usable.any(0).all():
            raise ValueError(
                "The canonical form needs the first variable to be coupled to every other. "
                "Reorder the variables with marginal, so that another comes first."
            )
        scale = torch.where(scale == 0, 1.0, scale)
        forms = forms * scale[..., None, :] / scale[..., :, None]
        sums = forms.triu(1).sum((-2, -1)).masked_fill(~usable, torch.inf)
        return self._derived(torch.where((sums[0] <= sums[1])[..., None, None], forms[0], forms[1]))

    def _derived(self, sigma: Tensor) -> "Grassmann":
        """Wrap a Σ that is valid by construction: only the values passed to it are checked."""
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
        has_wrong_dtype = index.is_floating_point() or index.dtype == torch.bool
        is_integer = not has_wrong_dtype or not index.numel()  # an empty list becomes float
        in_range = is_integer and index.ndim == 1 and ((index >= -size) & (index < size)).all()
        if not in_range or len((index % size).unique()) < len(index):
            raise ValueError(
                f"index must list distinct variables below {size}, not {index.tolist()}."
            )
        return index.long() % size
