"""The binary or the mixed Grassmann distribution, as an nn.Module."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mixfa.distributions import Grassmann, MixedGrassmann
from mixfa.distributions.transforms import dominant_pair
from mixfa.heads.gaussian import column_moments
from mixfa.utils.chunks import CHUNK_ELEMENTS

_LEAST_DEVIATION = 1e-4  # keeps the likelihood bounded when a real column repeats others


class GrassmannWeights(NamedTuple):
    """All are for standardised reals, and for binary columns whose commoner level is 1."""

    # (2, q, q) for B and C, or (1, q, q) for Λ − I itself. Diagonals are the rows' log-scales.
    odds: Tensor
    location: Tensor  # (p,): the mean of x where y is at its shares
    cholesky: Tensor  # (p, p): the lower triangle of Σ's factor, with logarithms on the diagonal
    shift: Tensor  # (q, p): GΣ, for each deviation of y


class GrassmannModule(nn.Module):
    """Methods take the encoded table, (rows, columns) with NaN in gaps.

    Parameters
    ----------
    is_binary : sequence of bool
        For each column. The others are real.
    dominant : bool
        Write Λ − I as BC⁻¹, which is valid whatever the weights. Otherwise it is free, which
        reaches the whole family, and whoever changes it must keep its minors positive.
    """

    order: Tensor  # the real columns, then the binary ones
    centre: Tensor
    scale: Tensor
    flipped: Tensor  # 1 where a column's 0 is the commoner level
    shares: Tensor  # of the commoner level

    def __init__(self, is_binary: Sequence[bool], dominant: bool) -> None:
        super().__init__()
        self.dominant = dominant
        q = self.n_binary = sum(is_binary)
        p = self.n_real = len(is_binary) - q
        self.register_buffer("order", torch.tensor(is_binary).argsort(stable=True), False)
        self.odds = nn.Parameter(torch.zeros(1 + dominant, q, q, dtype=torch.float64))
        zeros = self.odds.new_zeros
        for name, value in {
            "centre": zeros(p),
            "scale": zeros(p) + 1,
            "flipped": zeros(q),
            "shares": zeros(q) + 0.5,
        }.items():
            self.register_buffer(name, value)
        for name, shape in {"location": (p,), "cholesky": (p, p), "shift": (q, p)}.items():
            if p:
                self.register_parameter(name, nn.Parameter(zeros(shape)))
            else:
                self.register_buffer(name, zeros(shape), persistent=False)

    def weights(self) -> GrassmannWeights:
        return GrassmannWeights(*(getattr(self, name) for name in GrassmannWeights._fields))

    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        mean, spread = column_moments(values[:, self.order], weights)
        self.centre, self.scale = mean[: self.n_real].clone(), spread[: self.n_real].clone()
        self.flipped = (mean[self.n_real :] < 0.5).to(mean)
        self.shares = column_moments(self.inward(values), weights)[0][self.n_real :].clone()

    @torch.no_grad()
    def warm_start(
        self, fitted: "GrassmannModule", columns: list[int], generator: torch.Generator
    ) -> dict[str, Tensor]:
        """Take the weights of a model whose columns stand at ``columns``, and mark them by name.

        Added columns start near independence, though not at it, where their gradient is zero.
        """
        places = self.order.argsort()[self.order.new_tensor(columns)[fitted.order]]
        real, binary = places[: fitted.n_real], places[fitted.n_real :] - self.n_real
        margins = torch.stack([1 - self.shares, self.shares]).log()
        noise = torch.empty_like(self.odds).normal_(0, 0.1 / self.n_binary, generator=generator)
        self.odds.copy_(noise)
        self.odds.diagonal(0, 1, 2).copy_(margins if self.dominant else margins[0] - margins[1])
        where: dict[str, tuple] = {
            "odds": (slice(None), binary[:, None], binary),
            "cholesky": (real[:, None], real),
            "shift": (binary[:, None], real),
            **dict.fromkeys(("location", "centre", "scale"), (real,)),
            **dict.fromkeys(("flipped", "shares"), (binary,)),
        }
        is_old = {name: torch.zeros_like(getattr(self, name), dtype=torch.bool) for name in where}
        for name, index in where.items():
            getattr(self, name)[index], is_old[name][index] = getattr(fitted, name), True
        return is_old

    def inward(self, values: Tensor) -> Tensor:
        """The table in the units and order of ``GrassmannWeights``."""
        real, binary = values[:, self.order].split([self.n_real, self.n_binary], 1)
        return torch.cat([(real - self.centre) / self.scale, (binary - self.flipped).abs()], 1)

    def outward(self, inner: Tensor) -> Tensor:
        real, binary = inner.split([self.n_real, self.n_binary], -1)
        joined = torch.cat([self.centre + self.scale * real, (binary - self.flipped).abs()], -1)
        return joined[..., self.order.argsort()]

    def pair(self, odds: Tensor) -> tuple[Tensor, Tensor]:
        """B and C. A row's scale is apart from its shape, so correlations grow and means stay."""
        log_scales = odds.diagonal(dim1=-2, dim2=-1)
        off = odds - torch.diag_embed(log_scales)
        if not self.dominant:
            identity = torch.eye(self.n_binary).to(odds)
            zeros = ((off + identity) * log_scales.exp()[..., None])[..., 0, :, :]
            return zeros, identity.expand_as(zeros)
        pair = torch.stack(dominant_pair(off), -3)
        pair = pair * (log_scales.exp() / pair.diagonal(dim1=-2, dim2=-1))[..., None]
        return pair[..., 0, :, :], pair[..., 1, :, :]

    def inner(
        self, weights: GrassmannWeights, flipped: Tensor | None = None
    ) -> Grassmann | MixedGrassmann:
        """The distribution of ``inward`` rows, with any ``flipped`` columns flipped back."""
        zeros, ones = self.pair(weights.odds)
        shares, shift = (
            self.shares,
            weights.shift / (self.shares * (1 - self.shares)).sqrt()[:, None],
        )
        if flipped is not None:  # recoding a variable exchanges its rows of B and C
            swap = flipped[:, None] > 0
            zeros, ones = torch.where(swap, ones, zeros), torch.where(swap, zeros, ones)
            shares, shift = (shares - flipped).abs(), torch.where(swap, -shift, shift)
        if not self.n_real:
            return Grassmann(torch.linalg.solve_ex(zeros + ones, ones, left=False)[0], False)

        diagonal = weights.cholesky.diagonal().exp() + _LEAST_DEVIATION
        root = weights.cholesky.tril(-1) + diagonal.diag()
        interaction = torch.cholesky_solve(shift.T, root).T
        # The rows of B take up the part of the coupling that is linear about the shares.
        coupling = shift @ interaction.T
        tilt = coupling @ shares + coupling.diagonal() * (0.5 - shares)
        odds = torch.linalg.solve_ex(ones, zeros * tilt.exp()[:, None], left=False)[0]
        return MixedGrassmann(
            weights.location - shares @ shift, root @ root.T, odds, interaction, False
        )

    def distribution(self, standardised: bool = False) -> Grassmann | MixedGrassmann:
        """In the table's own coding and units, with the real columns first."""
        found = self.inner(self.weights(), self.flipped)
        if standardised or isinstance(found, Grassmann):
            return found
        loc, matrix = (
            self.centre + self.scale * found.loc,
            found.scale_matrix * self.scale.outer(self.scale),
        )
        return MixedGrassmann(loc, matrix, found.odds_matrix, found.interaction / self.scale, False)

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_jacobian(self, values: Tensor) -> Tensor:
        return -(~values[:, self.order[: self.n_real]].isnan()).to(values) @ self.scale.log()

    def log_prob(self, values: Tensor) -> Tensor:
        inner = self.inner(self.weights())
        parts = [inner.log_prob(part) for part in self._chunks(values)]
        return torch.cat(parts) + self.log_jacobian(values)

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """The posterior mean of a real cell, and the mode of a binary one."""
        inner = self.inner(self.weights())
        means = torch.cat(
            [
                inner.given(part).mean
                if isinstance(inner, Grassmann)
                else inner.expected_value(part)
                for part in self._chunks(values)
            ]
        )
        means[:, self.n_real :] = means[:, self.n_real :] >= 0.5
        return torch.where(values.isnan(), self.outward(means), values)

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        inner = self.inner(self.weights())
        draws = [
            inner.given(part).sample((count,), generator)
            if isinstance(inner, Grassmann)
            else inner.sample_missing(part, count, generator)
            for part in self._chunks(values)
        ]
        return torch.where(values.isnan(), self.outward(torch.cat(draws, 1)), values)

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.outward(self.inner(self.weights()).sample((count,), generator))

    def _chunks(self, values: Tensor) -> Sequence[Tensor]:
        return self.inward(values).split(max(1, CHUNK_ELEMENTS // values.shape[1] ** 2))
