"""A joint distribution of real and binary variables: 2^q Gaussians with Grassmann-like weights."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from mixfa.distributions.completions import Completions, group_rows
from mixfa.distributions.grassmann import correlation_of
from mixfa.distributions.states import (
    bits,
    energy_table,
    require_listable,
    second_moments,
    with_gaps,
)
from mixfa.utils.chunks import CHUNK_ELEMENTS
from mixfa_kernels import principal_minors


class Regression(NamedTuple):
    """One row for each response."""

    intercept: Tensor
    on_real: Tensor
    on_binary: Tensor | None = None


class MixedGrassmann(Distribution):
    """p(x, y) = π(y) N(x | μ + ΣGᵀy, Σ), with π(y) ∝ det (Λ − I)[y = 0] · exp(½ yᵀGΣGᵀy).

    A value is x and then y, in one vector. NaN marks a missing cell, so ``log_prob`` gives every
    marginal. The parameters take no batch dimensions, and q is at most 22.

    Parameters
    ----------
    loc : Tensor of shape (p,)
        μ, the mean of x when y is all zeros.
    scale_matrix : Tensor of shape (p, p)
        Σ, the covariance of x given y.
    odds_matrix : Tensor of shape (q, q)
        Λ − I, which must have no negative principal minor.
    interaction : Tensor of shape (q, p)
        G.
    """

    arg_constraints: ClassVar[dict] = {
        "loc": constraints.real_vector,
        "scale_matrix": constraints.positive_definite,
        "odds_matrix": constraints.independent(constraints.real, 2),
        "interaction": constraints.independent(constraints.real, 2),
    }

    def __init__(
        self,
        loc: Tensor,
        scale_matrix: Tensor,
        odds_matrix: Tensor,
        interaction: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        shapes = [tuple(part.shape) for part in (loc, scale_matrix, odds_matrix, interaction)]
        q, p = shapes[3] if len(shapes[3]) == 2 else (-1, -1)
        if shapes != [(p,), (p, p), (q, q), (q, p)]:
            raise ValueError(f"The shapes must be (p,), (p, p), (q, q) and (q, p), not {shapes}.")
        require_listable(q)
        self.loc, self.scale_matrix = loc, scale_matrix
        self.odds_matrix, self.interaction = odds_matrix, interaction
        self.n_real, self.n_binary = p, q
        super().__init__(torch.Size(), torch.Size([p + q]), validate_args)
        if (
            self._validate_args
            and self._minors.min() < -(torch.finfo(loc.dtype).eps ** 0.75) * self._minors.max()
        ):
            raise ValueError(
                "odds_matrix has a negative principal minor, which would be a state's weight."
            )

    @property
    def support(self) -> constraints.Constraint:
        return with_gaps(self.n_real)

    @lazy_property
    def _minors(self) -> Tensor:
        return principal_minors(self.odds_matrix)

    @lazy_property
    def shift(self) -> Tensor:
        """GΣ: how far each binary variable moves the mean of x."""
        return self.interaction @ self.scale_matrix

    @lazy_property
    def log_weights(self) -> Tensor:
        """log π(y) for every state. Bit i of a state's number is y_i."""
        # A state's zeros are the ones of its complement, whose number counts from the other end.
        minors = self._minors.flip(0).clamp_min(torch.finfo(self.loc.dtype).tiny)
        coupling = self.shift @ self.interaction.T
        return (
            minors.log() + energy_table(coupling.new_zeros(self.n_binary), coupling)
        ).log_softmax(0)

    @lazy_property
    def _binary_moments(self) -> Tensor:
        return second_moments(self.log_weights.exp(), self.n_binary)

    @property
    def mean(self) -> Tensor:
        shares = self._binary_moments.diagonal()
        return torch.cat([self.loc + shares @ self.shift, shares])

    @property
    def covariance_matrix(self) -> Tensor:
        shares = self._binary_moments.diagonal()
        response = torch.cat([self.shift, torch.eye(self.n_binary).to(shares)], 1)
        between = response.T @ (self._binary_moments - shares.outer(shares)) @ response
        return between + torch.block_diag(self.scale_matrix, torch.zeros_like(self.odds_matrix))

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal()

    @property
    def correlation_matrix(self) -> Tensor:
        return correlation_of(self.covariance_matrix)

    def log_prob(self, value: Tensor) -> Tensor:
        flat = self._rows(value)
        total = flat.new_zeros(len(flat))
        for group in group_rows(flat, self.n_real):
            total[group.rows] = self.log_joint(group)[0].logsumexp(1)
        return total.view(value.shape[:-1])

    def log_joint(self, group: Completions) -> tuple[Tensor, Tensor]:
        """log p(observed reals, each completed state), and each pattern's padded Σ⁻¹ (eq. 5)."""
        both = group.patterns[:, :, None] & group.patterns[:, None, :]
        identity = torch.eye(self.n_real).to(self.loc)
        factor, _ = torch.linalg.cholesky_ex(torch.where(both, self.scale_matrix, identity))
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        precision = root.mT @ root * both
        log_scale = factor.diagonal(dim1=1, dim2=2).log().sum(1) + group.patterns.sum(1).to(
            identity
        ) * (0.5 * math.log(2 * math.pi))

        residual = group.real - self.loc - group.known @ self.shift
        pull = _times(residual, precision, group.pattern)
        table = (-0.5 * (residual * pull).sum(1) - log_scale[group.pattern])[:, None]
        if group.gaps.shape[1]:
            moves = self.shift[group.gaps]
            coupling = -moves @ precision[group.pattern] @ moves.mT
            table = table + energy_table((moves @ pull[..., None])[..., 0], coupling)
        return table + self.log_weights[group.states()], precision

    def expected_value(self, value: Tensor) -> Tensor:
        """``value`` with each NaN replaced by its mean given the rest of its row."""
        flat = self._rows(value)
        filled = flat.clone()
        for group in group_rows(flat, self.n_real):
            table, precision = self.log_joint(group)
            posterior, shares = table.softmax(1), group.known.clone()
            for bit, gap in enumerate(group.gaps.T):
                chance = posterior.unflatten(1, (-1, 2, 2**bit))[:, :, 1].sum((1, 2))
                shares = shares.scatter(1, gap[:, None], chance[:, None])
            real = self._towards_observed(self.loc + shares @ self.shift, group, precision)
            filled[group.rows] = torch.cat([real, shares], 1)
        return torch.where(flat.isnan(), filled, flat).view(value.shape)

    @torch.no_grad()
    def sample_missing(
        self, value: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """``count`` copies of ``value``, with NaNs drawn jointly given the rest of their row."""
        flat, root = self._rows(value), torch.linalg.cholesky(self.scale_matrix)
        draws = flat.repeat(count, 1, 1)
        for group in group_rows(flat, self.n_real):
            table, precision = self.log_joint(group)
            posterior, states = table.softmax(1), group.states()
            for part in draws.split(max(1, CHUNK_ELEMENTS // (len(table) * flat.shape[1] ** 2))):
                chosen = torch.multinomial(posterior, len(part), True, generator=generator)
                binary = bits(states.gather(1, chosen).T, self.n_binary, flat.dtype)
                noise = binary.new_empty(*binary.shape[:2], self.n_real).normal_(
                    generator=generator
                )
                free = self.loc + binary @ self.shift + noise @ root.T
                part[:, group.rows] = torch.cat(
                    [self._towards_observed(free, group, precision), binary], -1
                )
        return torch.where(flat.isnan(), draws, flat).view(count, *value.shape)

    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        empty = self.loc.new_full(self.event_shape, torch.nan)
        draws = self.sample_missing(empty, torch.Size(sample_shape).numel(), generator)
        return draws.view(self._extended_shape(torch.Size(sample_shape)))

    def condition(self, value: Tensor) -> "MixedGrassmann":
        """The distribution of one vector's NaN cells, given the others (eqs. 6 to 11)."""
        if value.shape != self.event_shape:
            raise ValueError(
                f"value must be one vector of {self.event_shape[0]}, not {tuple(value.shape)}."
            )
        real, binary = self._rows(value)[0].split([self.n_real, self.n_binary])
        seen, free, open_, zeros = ~real.isnan(), real.isnan(), binary.isnan(), binary == 0
        sigma, odds = self.scale_matrix, self.odds_matrix
        gain = torch.linalg.solve(sigma[seen][:, seen], sigma[seen])
        left = (sigma - sigma[:, seen] @ gain)[free]
        moved = (real - self.loc)[seen] @ gain
        moved = moved + (binary.nan_to_num() @ self.interaction)[free] @ left
        through = odds[open_][:, zeros] @ torch.linalg.solve(
            odds[zeros][:, zeros], odds[zeros][:, open_]
        )
        odds = (odds[open_][:, open_] - through) * (-self.interaction[open_] @ moved).exp()
        left = (left[:, free] + left[:, free].T) / 2
        new = MixedGrassmann(
            (self.loc + moved)[free], left, odds, self.interaction[open_][:, free], False
        )
        new._validate_args = self._validate_args
        return new

    def partial_correlation(self, value: Tensor) -> Tensor:
        """Each pair's correlation when the other variables take ``value`` (eqs. 28 to 42).

        NaN leaves a variable unconditioned.
        """
        result = torch.eye(len(value)).to(self.loc)
        for pair in torch.triu_indices(len(value), len(value), 1, device=value.device).T:
            freed = value.to(self.loc).index_fill(0, pair, torch.nan)
            first, second = freed.isnan().cumsum(0)[pair] - 1
            result[pair, pair.flip(0)] = self.condition(freed).correlation_matrix[first, second]
        return result

    def linear_regression(self) -> Regression:
        """E[x_j | all else], in which G over x_j's precision is the slope on y (eq. 13)."""
        precision = torch.linalg.inv(self.scale_matrix)
        own = precision.diagonal()[:, None]
        on_real = torch.eye(self.n_real).to(own) - precision / own
        return Regression(self.loc - on_real @ self.loc, on_real, self.interaction.T / own)

    def logistic_regression(self, binary: Tensor) -> Regression:
        """The log-odds of each y_s on x, in which G is the slope (eq. 14).

        The intercept is for the other binary variables at ``binary``, and is not linear in them.
        """
        own, places = binary.long(), torch.arange(self.n_binary, device=binary.device)
        zeros, minors = ((1 - own) << places).sum(), self._minors.log()
        odds = minors[zeros & ~(1 << places)] - minors[zeros | 1 << places]
        return Regression(odds - self.interaction @ self.loc, self.interaction)

    def _towards_observed(self, free: Tensor, group: Completions, precision: Tensor) -> Tensor:
        """Matheron's rule: it turns a mean or a draw of x into one given the observed reals."""
        return free + _times(group.real - free, precision, group.pattern) @ self.scale_matrix

    def _rows(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return value.to(self.loc).reshape(value.shape[:-1].numel(), self.event_shape[0])


def _times(vectors: Tensor, matrices: Tensor, pattern: Tensor) -> Tensor:
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return (vectors[..., None, :] @ matrices[pattern])[..., 0, :]
