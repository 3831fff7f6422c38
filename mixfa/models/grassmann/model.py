"""The binary or the mixed Grassmann distribution, as an nn.Module."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mixfa.distributions import Grassmann, MixedGrassmann
from mixfa.distributions.transforms import dominant_pair
from mixfa.heads.summaries import column_moments
from mixfa.utils.chunks import map_rows
from mixfa_kernels import principal_minors

_MAX_HALVINGS = 40
_MIN_DEVIATION = 1e-4  # keeps the likelihood bounded when real columns are collinear


class GrassmannParameters(NamedTuple):
    """The unconstrained parameters, for p real and q binary columns in the internal coding."""

    # (2, q, q) for B and C, or (1, q, q) for Λ − I itself. Diagonals hold the log row scales.
    odds: Tensor
    location: Tensor  # (p,): the mean of x when y is at its sample mean
    cholesky: Tensor  # (p, p): the Cholesky factor of Σ, with logarithms on the diagonal
    shift: Tensor  # (q, p): GΣ, per standard deviation of y


class GrassmannModule(nn.Module):
    """The Grassmann distribution of a table with q binary columns and p ≥ 0 real ones.

    Methods take the encoded table: (rows, columns), with NaN in missing cells. The parameters refer
    to an internal coding, in which the real columns come first and are standardised, and each
    binary column's more frequent level is 1.

    Parameters
    ----------
    is_binary : sequence of bool
        Whether each column is binary. The others are real.
    dominant : bool
        Whether to parametrise Λ − I as BC⁻¹ with diagonally dominant B and C, which gives a valid
        distribution for any parameters. Otherwise Λ − I is unconstrained. That form covers the
        whole family, but the optimiser must keep its principal minors positive.
    appended : sequence of int, default=()
        For the unconstrained form: the binary columns that fine-tuning has added, by their index
        among the binary columns and in the order of their addition. The ``odds`` of the earlier
        columns then parametrise those columns' marginal distribution, so the added rows and columns
        of ``odds`` cannot change it. A plain block of Λ − I would not have this property, as it
        describes the conditional distribution given that all other columns are 1.
    """

    # The buffers' names are keys in model files, so they never change.
    order: Tensor  # (p + q,): the positions of the real columns, then of the binary ones
    centre: Tensor  # (p,): the real columns' means
    scale: Tensor  # (p,): their standard deviations
    flipped: Tensor  # (q,): 1 where a column's more frequent level is 0
    shares: Tensor  # (q,): the proportion of the more frequent level

    def __init__(
        self, is_binary: Sequence[bool], dominant: bool, appended: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.dominant, self.appended = dominant, tuple(appended)
        q = self.n_binary = sum(is_binary)
        p = self.n_real = len(is_binary) - q
        order = torch.tensor(is_binary).argsort(stable=True)
        self.register_buffer("order", order, persistent=False)
        self.odds = nn.Parameter(torch.zeros(1 + dominant, q, q, dtype=torch.float64))
        zeros = self.odds.new_zeros
        self.register_buffer("centre", zeros(p))
        self.register_buffer("scale", zeros(p) + 1)
        self.register_buffer("flipped", zeros(q))
        self.register_buffer("shares", zeros(q) + 0.5)
        for name, shape in {"location": (p,), "cholesky": (p, p), "shift": (q, p)}.items():
            if p:
                self.register_parameter(name, nn.Parameter(zeros(shape)))
            else:
                self.register_buffer(name, zeros(shape), persistent=False)

    def weights(self) -> GrassmannParameters:
        """The current parameters. Those of the real columns are empty if there are none."""
        return GrassmannParameters(*(getattr(self, name) for name in GrassmannParameters._fields))

    def calibrate(self, values: Tensor, sample_weight: Tensor) -> None:
        """Set the internal coding from the columns' weighted means and standard deviations.

        A column with equally frequent levels is coded to agree with the other columns, so that the
        names of its levels do not matter.
        """
        mean, deviation = column_moments(values[:, self.order], sample_weight)
        self.centre, self.scale = mean[: self.n_real].clone(), deviation[: self.n_real].clone()
        binary, excess = values[:, self.order[self.n_real :]], mean[self.n_real :] - 0.5
        is_tied = excess.abs() < 1e-12
        signs = (2 * binary - 1).nan_to_num()
        agreement = (sample_weight * (signs @ excess.masked_fill(is_tied, 0.0))) @ signs
        self.flipped = (torch.where(is_tied, agreement, excess) < 0).to(mean)
        internal_mean, _ = column_moments(self.to_internal(values), sample_weight)
        self.shares = internal_mean[self.n_real :].clone()

    @torch.no_grad()
    def warm_start(
        self, fitted: "GrassmannModule", columns: list[int], generator: torch.Generator
    ) -> dict[str, Tensor]:
        """Copy the parameters of a fitted model, whose columns are now at positions ``columns``.

        Added columns start near independence but not at it, where the gradient is zero. Returns a
        boolean mask of the copied entries for each parameter and buffer, by name.
        """
        positions = self.order.argsort()[self.order.new_tensor(columns)[fitted.order]]
        real, binary = positions[: fitted.n_real], positions[fitted.n_real :] - self.n_real
        log_proportions = torch.stack([1 - self.shares, self.shares]).log()
        noise = torch.empty_like(self.odds).normal_(0, 0.1 / self.n_binary, generator=generator)
        self.odds.copy_(noise)
        log_odds = log_proportions[0] - log_proportions[1]
        self.odds.diagonal(0, 1, 2).copy_(log_proportions if self.dominant else log_odds)
        old_indices: dict[str, tuple] = {
            "odds": (slice(None), binary[:, None], binary),
            "cholesky": (real[:, None], real),
            "shift": (binary[:, None], real),
            **dict.fromkeys(("location", "centre", "scale"), (real,)),
            **dict.fromkeys(("flipped", "shares"), (binary,)),
        }
        is_old = {}
        for name, index in old_indices.items():
            is_old[name] = torch.zeros_like(getattr(self, name), dtype=torch.bool)
            getattr(self, name)[index], is_old[name][index] = getattr(fitted, name), True
        if not self.dominant:
            self._shrink_until_valid(~is_old["odds"] & ~torch.eye(self.n_binary, dtype=torch.bool))
        return is_old

    def _shrink_until_valid(self, couplings: Tensor) -> None:
        """Halve the masked ``odds`` until every state has a positive probability.

        A fitted model is often so near the boundary that even weak added couplings cross it.
        """
        for _ in range(_MAX_HALVINGS):
            if (principal_minors(self.odds_factors(self.odds)[0]) > 0).all():
                return
            self.odds[couplings] /= 2

    def to_internal(self, values: Tensor) -> Tensor:
        """Convert (rows, columns) from the table's coding to the internal one."""
        real, binary = values[:, self.order].split([self.n_real, self.n_binary], 1)
        return torch.cat([(real - self.centre) / self.scale, (binary - self.flipped).abs()], 1)

    def standardise(self, values: Tensor) -> Tensor:
        """Convert (rows, columns) to values of ``distribution(standardised=True)``."""
        binary = values[:, self.order[self.n_real :]]
        return torch.cat([self.to_internal(values)[:, : self.n_real], binary], 1)

    def from_internal(self, internal: Tensor) -> Tensor:
        """Convert (..., columns) from the internal coding to the table's."""
        real, binary = internal.split([self.n_real, self.n_binary], -1)
        joined = torch.cat([self.centre + self.scale * real, (binary - self.flipped).abs()], -1)
        return joined[..., self.order.argsort()]

    def odds_factors(self, odds: Tensor) -> tuple[Tensor, Tensor]:
        """B and C, each (..., q, q), from ``odds`` of shape (..., 2 or 1, q, q).

        Each row is normalised to a unit diagonal and multiplied by exp(odds_ii), so that the
        off-diagonal entries can strengthen the correlations without rescaling the row. In the
        unconstrained form, C = I.
        """
        if self.dominant:
            return dominant_factors(odds)
        log_scales = odds.diagonal(dim1=-2, dim2=-1)
        off_diagonal = odds - torch.diag_embed(log_scales)
        identity = torch.eye(self.n_binary).to(odds)
        b = ((off_diagonal + identity) * log_scales.exp()[..., None])[..., 0, :, :]
        for step in range(len(self.appended)):
            b = b + _schur_term(b, self.appended[step:])
        return b, identity.expand_as(b)

    def unconstrained_odds(self, matrix: Tensor) -> Tensor:
        """Invert the unconstrained ``odds_factors``: Λ − I, (..., q, q), to (..., 1, q, q)."""
        for step in reversed(range(len(self.appended))):
            matrix = matrix - _schur_term(matrix, self.appended[step:])
        scales = matrix.diagonal(dim1=-2, dim2=-1)
        return (matrix / scales[..., None] + torch.diag_embed(scales.log() - 1))[..., None, :, :]

    def internal_distribution(
        self, parameters: GrassmannParameters, flipped: Tensor | None = None
    ) -> Grassmann | MixedGrassmann:
        """Build the distribution of rows in the internal coding.

        If the (q,) mask ``flipped`` is given, those binary columns are returned to the table's
        coding.
        """
        b, c = self.odds_factors(parameters.odds)
        means = self.shares
        shift = parameters.shift / (means * (1 - means)).sqrt()[:, None]
        if flipped is not None:  # recoding a variable exchanges its rows of B and C
            swap = flipped[:, None] > 0
            b, c = torch.where(swap, c, b), torch.where(swap, b, c)
            means, shift = (means - flipped).abs(), torch.where(swap, -shift, shift)
        if not self.n_real:
            sigma = torch.linalg.solve_ex(b + c, c, left=False)[0]  # C (B + C)⁻¹
            return Grassmann(sigma, validate_args=False)
        return _mixed_distribution(parameters, b, c, shift, means)

    def distribution(self, standardised: bool = False) -> Grassmann | MixedGrassmann:
        """The distribution in the table's coding, with the real columns first.

        They are in the table's units, unless ``standardised``.
        """
        standard = self.internal_distribution(self.weights(), self.flipped)
        if standardised or isinstance(standard, Grassmann):
            return standard
        return MixedGrassmann(
            self.centre + self.scale * standard.loc,
            standard.scale_matrix * self.scale.outer(self.scale),
            standard.odds_matrix,
            standard.interaction / self.scale,
            validate_args=False,
        )

    def forward(self, values: Tensor) -> Tensor:
        """The same as ``log_prob``."""
        return self.log_prob(values)

    def log_jacobian(self, values: Tensor) -> Tensor:
        """−Σ_j log scale_j over each row's observed real columns, of shape (rows,)."""
        return -(~values[:, self.order[: self.n_real]].isnan()).to(values) @ self.scale.log()

    def log_prob(self, values: Tensor) -> Tensor:
        """log p(each row's observed cells) in the table's units, of shape (rows,)."""
        joint = self.internal_distribution(self.weights())
        return self._map_internal_rows(joint.log_prob, values) + self.log_jacobian(values)

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill missing real cells by their conditional mean, and binary ones by their mode."""
        joint = self.internal_distribution(self.weights())
        if isinstance(joint, Grassmann):
            means = self._map_internal_rows(lambda rows: joint.given(rows).mean, values)
        else:
            means = self._map_internal_rows(joint.expected_value, values)
        means[:, self.n_real :] = means[:, self.n_real :] >= 0.5
        return torch.where(values.isnan(), self.from_internal(means), values)

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Exact joint draws of each row's missing cells, of shape (count, rows, columns)."""
        joint = self.internal_distribution(self.weights())

        def draw(rows: Tensor) -> Tensor:
            if isinstance(joint, Grassmann):
                return joint.given(rows).sample((count,), generator)
            return joint.sample_missing(rows, count, generator)

        draws = self._map_internal_rows(draw, values, dim=1)
        return torch.where(values.isnan(), self.from_internal(draws), values)

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Synthetic rows, of shape (count, columns)."""
        joint = self.internal_distribution(self.weights())
        return self.from_internal(joint.sample((count,), generator))

    def _map_internal_rows(
        self, function: Callable[[Tensor], Tensor], values: Tensor, dim: int = 0
    ) -> Tensor:
        """Apply ``function`` in chunks, as each row needs a (columns, columns) matrix."""
        return map_rows(function, self.to_internal(values), values.shape[1] ** 2, dim=dim)


def _schur_term(matrix: Tensor, columns: Sequence[int]) -> Tensor:
    """Return the amount by which marginalising a = ``columns[0]`` reduces M = Λ − I, (..., q, q).

    The marginal distribution's Λ is a Schur complement, so the amount is M_ia M_aj / (1 + M_aa). It
    is zero wherever i or j is in ``columns``, whose later members have been marginalised already.
    """
    a, is_kept = columns[0], matrix.new_ones(matrix.shape[-1])
    is_kept[list(columns)] = 0.0
    column, row = matrix[..., :, a] * is_kept, matrix[..., a, :] * is_kept
    return column[..., :, None] * row[..., None, :] / (1 + matrix[..., a, a, None, None])


def dominant_factors(odds: Tensor) -> tuple[Tensor, Tensor]:
    """``odds_factors`` in the dominant form: B and C, (..., q, q), from (..., 2, q, q)."""
    log_scales = odds.diagonal(dim1=-2, dim2=-1)
    factors = torch.stack(dominant_pair(odds - torch.diag_embed(log_scales)), -3)
    factors = factors * (log_scales.exp() / factors.diagonal(dim1=-2, dim2=-1))[..., None]
    return factors[..., 0, :, :], factors[..., 1, :, :]


def dominant_odds(factors: Tensor) -> Tensor:
    """Invert `dominant_factors`, for strictly dominant B and C stacked as (..., 2, q, q).

    Let t be a row's off-diagonal entries divided by its diagonal. The row's off-diagonal parameters
    are s t, where s solves Σ_j √((s t_j)² + 1/q²) = s. The left side is convex in s, so Newton's
    method converges monotonically from below.
    """
    size, diagonal = factors.shape[-1], factors.diagonal(dim1=-2, dim2=-1)
    ratios = factors / diagonal[..., None] - torch.eye(size).to(factors)
    scale = torch.ones_like(diagonal)[..., None]
    for _ in range(30):
        terms = torch.hypot(scale * ratios, ratios.new_tensor(1 / size))
        slope = (scale * ratios.square() / terms).sum(-1, keepdim=True)
        scale = scale + (terms.sum(-1, keepdim=True) - scale) / (1 - slope)
    return scale * ratios + torch.diag_embed(diagonal.log())


def _mixed_distribution(
    parameters: GrassmannParameters, b: Tensor, c: Tensor, shift: Tensor, means: Tensor
) -> MixedGrassmann:
    """The paper's parameters, from B and C (q, q), ``shift`` = GΣ (q, p) and y's ``means`` m (q,).

    With J = GΣGᵀ and t = Jm + diag(J) ∘ (½ − m),

        μ = location − ΣGᵀm,    Λ − I = diag(exp t) BC⁻¹.

    The factor exp(t) cancels the part of ½ yᵀJy that is linear about m, so a change in G hardly
    moves the means, which makes the optimisation better conditioned.
    """
    diagonal = parameters.cholesky.diagonal().exp() + _MIN_DEVIATION
    cholesky = parameters.cholesky.tril(-1) + diagonal.diag()
    interaction = torch.cholesky_solve(shift.T, cholesky).T
    coupling = shift @ interaction.T
    tilt = coupling @ means + coupling.diagonal() * (0.5 - means)
    odds = torch.linalg.solve_ex(c, b * tilt.exp()[:, None], left=False)[0]
    loc = parameters.location - means @ shift
    return MixedGrassmann(loc, cholesky @ cholesky.T, odds, interaction, validate_args=False)
