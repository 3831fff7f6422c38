"""Tables over all 2^q binary states. Bit i of a state's index is the value of variable i."""

import torch
from torch import Tensor
from torch.distributions import constraints

from mixfa_kernels import principal_minors

MAX_ENUMERATED = 22
_MAX_FULLY_VALIDATED = 12


def bits(indices: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """The states with these (...) indices, as zeros and ones of shape (..., size)."""
    return (indices[..., None] >> torch.arange(size, device=indices.device) & 1).to(dtype)


def all_states(size: int, like: Tensor) -> Tensor:
    """Every state in index order, (2^size, size), with the dtype and device of ``like``."""
    require_enumerable(size)
    return bits(torch.arange(2**size, device=like.device), size, like.dtype)


def require_enumerable(size: int) -> None:
    """Raise ``ValueError`` if a table over 2^size states would be too large."""
    if size > MAX_ENUMERATED:
        raise ValueError(
            f"This sums over all states of {size} binary variables, and the limit is "
            f"{MAX_ENUMERATED}. Take the marginal of fewer variables first."
        )


def state_probabilities(sigma: Tensor) -> Tensor:
    """The probability of every state, (..., 2^q) in float64, from Σ of shape (..., q, q).

    A principal minor is a marginal probability: det Σ[A, A] = P(x_A = 1). Inclusion–exclusion then
    takes one variable at a time: P(x_i = 0, …) = P(…) − P(x_i = 1, …).
    """
    require_enumerable(sigma.shape[-1])
    table = principal_minors(sigma.double())
    for variable in range(sigma.shape[-1]):
        either, one = table.unflatten(-1, (-1, 2, 2**variable)).unbind(-2)
        table = torch.stack([either - one, one], -2).flatten(-3)
    return table


def energy_table(bias: Tensor, coupling: Tensor) -> Tensor:
    """bᵀy + ½ yᵀJy for every state y, (..., 2^q), from b (..., q) and a symmetric J (..., q, q).

    The variables are split into two halves, so that no (2^q, q) matrix of states is formed.
    """
    split = bias.shape[-1] // 2
    halves = slice(split, None), slice(split)
    high, low = (all_states(bias[..., half].shape[-1], bias) for half in halves)
    within = [
        bias[..., half] @ states.T + 0.5 * (states @ coupling[..., half, half] * states).sum(-1)
        for half, states in zip(halves, (high, low), strict=True)
    ]
    cross = high @ coupling[..., halves[0], halves[1]] @ low.T
    return (cross + within[0][..., :, None] + within[1][..., None, :]).flatten(-2)


def second_moments(probabilities: Tensor, size: int) -> Tensor:
    """E[yyᵀ] = Σ_y p(y) yyᵀ, (q, q), from (2^q,) probabilities, in blocks for two halves of y."""
    low, high = all_states(size // 2, probabilities), all_states(size - size // 2, probabilities)
    joint = probabilities.view(len(high), len(low))
    cross = high.T @ joint @ low
    top = torch.cat([low.T * joint.sum(0) @ low, cross.T], 1)
    return torch.cat([top, torch.cat([cross, high.T * joint.sum(1) @ high], 1)])


class _GrassmannMatrix(constraints.Constraint):
    """No state's probability is negative. Beyond 12 variables only pairs are checked."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        value = value.detach()
        lower_bound = -(torch.finfo(value.dtype).eps ** 0.75) * value.shape[-1]  # for rounding
        if value.shape[-1] <= _MAX_FULLY_VALIDATED:
            flat = value.reshape(value.shape[:-2].numel(), *value.shape[-2:])
            valid = [(state_probabilities(part) >= lower_bound).all(-1) for part in flat.split(256)]
            return torch.cat(valid).view(value.shape[:-2])
        # Each pair's 2 × 2 table follows from P(x_i = x_j = 1) = Σ_ii Σ_jj − Σ_ij Σ_ji.
        mean = value.diagonal(dim1=-2, dim2=-1)
        first, second = mean[..., :, None], mean[..., None, :]
        both = first * second - value * value.mT + torch.diag_embed(mean)
        cells = torch.stack([both, first - both, 1 - first - second + both])
        return (cells >= lower_bound).all(0).all((-2, -1))

    def __repr__(self) -> str:
        return "GrassmannMatrix(no state has a negative probability)"


class VectorWithMissing(constraints.Constraint):
    """Vectors of some real entries and then binary ones, any of which may be NaN."""

    event_dim = 1

    def __init__(self, n_real: int) -> None:
        self.n_real, self.is_discrete = n_real, n_real == 0

    def check(self, value: Tensor) -> Tensor:
        binary = value[..., self.n_real :]
        return ((binary == 0) | (binary == 1) | binary.isnan()).all(-1) & ~value.isinf().any(-1)

    def __repr__(self) -> str:
        return f"Vector({self.n_real} reals, then zeros and ones; NaN marks a missing value)"


grassmann_matrix = _GrassmannMatrix()
