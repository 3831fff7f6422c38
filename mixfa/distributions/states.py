"""Tables over all binary states. Bit i of a state's number is variable i."""

import torch
from torch import Tensor
from torch.distributions import constraints

from mixfa_kernels import principal_minors

MOST_LISTED = 22
_CHECKED_WHOLE = 12


def bits(numbers: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    return (numbers[..., None] >> torch.arange(size, device=numbers.device) & 1).to(dtype)


def all_states(size: int, like: Tensor) -> Tensor:
    require_listable(size)
    return bits(torch.arange(2**size, device=like.device), size, like.dtype)


def require_listable(size: int) -> None:
    if size > MOST_LISTED:
        raise ValueError(
            f"This sums over the states of {size} binary variables, and the limit is "
            f"{MOST_LISTED}. Take a marginal of fewer."
        )


def state_probabilities(sigma: Tensor) -> Tensor:
    """A minor of Σ is the chance that its variables are 1; inclusion–exclusion does the rest."""
    require_listable(sigma.shape[-1])
    table = principal_minors(sigma.double())
    for variable in range(sigma.shape[-1]):
        either, one = table.unflatten(-1, (-1, 2, 2**variable)).unbind(-2)
        table = torch.stack([either - one, one], -2).flatten(-3)
    return table


def energy_table(bias: Tensor, coupling: Tensor) -> Tensor:
    """b·y + ½ yᵀJy for every state, for a symmetric J, from the tables of two halves."""
    split = bias.shape[-1] // 2
    halves = slice(split, None), slice(split)
    high, low = (all_states(bias[..., half].shape[-1], bias) for half in halves)
    own = [
        bias[..., half] @ states.T + 0.5 * (states @ coupling[..., half, half] * states).sum(-1)
        for half, states in zip(halves, (high, low), strict=True)
    ]
    cross = high @ coupling[..., halves[0], halves[1]] @ low.T
    return (cross + own[0][..., :, None] + own[1][..., None, :]).flatten(-2)


def second_moments(probabilities: Tensor, size: int) -> Tensor:
    """E[yyᵀ] under one table of probabilities."""
    low, high = all_states(size // 2, probabilities), all_states(size - size // 2, probabilities)
    joint = probabilities.view(len(high), len(low))
    cross = high.T @ joint @ low
    top = torch.cat([low.T * joint.sum(0) @ low, cross.T], 1)
    return torch.cat([top, torch.cat([cross, high.T * joint.sum(1) @ high], 1)])


class _GrassmannMatrix(constraints.Constraint):
    """No state's probability is negative. Beyond 12 variables only pairs are checked."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        value, slack = value.detach(), -(torch.finfo(value.dtype).eps ** 0.75) * value.shape[-1]
        if value.shape[-1] <= _CHECKED_WHOLE:
            flat = value.reshape(value.shape[:-2].numel(), *value.shape[-2:])
            sound = [(state_probabilities(part) >= slack).all(-1) for part in flat.split(256)]
            return torch.cat(sound).view(value.shape[:-2])
        mean = value.diagonal(dim1=-2, dim2=-1)
        first, second = mean[..., :, None], mean[..., None, :]
        both = first * second - value * value.mT + torch.diag_embed(mean)
        cells = torch.stack([both, first - both, 1 - first - second + both])
        return (cells >= slack).all(0).all((-2, -1))

    def __repr__(self) -> str:
        return "GrassmannMatrix(no state has a negative probability)"


class _WithGaps(constraints.Constraint):
    """Vectors of some real entries and then binary ones, any of which may be NaN."""

    event_dim = 1

    def __init__(self, n_real: int) -> None:
        self.n_real, self.is_discrete = n_real, n_real == 0

    def check(self, value: Tensor) -> Tensor:
        binary = value[..., self.n_real :]
        return ((binary == 0) | (binary == 1) | binary.isnan()).all(-1) & ~value.isinf().any(-1)

    def __repr__(self) -> str:
        return f"Vector({self.n_real} reals, then zeros and ones; NaN marks a gap)"


grassmann_matrix = _GrassmannMatrix()
with_gaps = _WithGaps
