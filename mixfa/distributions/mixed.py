"""A joint distribution of real and binary variables: 2^q Gaussians with Grassmann-like weights."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from mixfa.distributions.completions import Completions, ObservedGaussians, Precision, group_rows
from mixfa.distributions.grassmann import correlation_of
from mixfa.distributions.states import (
    VectorWithMissing,
    bits,
    energy_table,
    require_enumerable,
    second_moments,
)
from mixfa.utils.chunks import rows_per_chunk
from mixfa_kernels import principal_minors


class Regression(NamedTuple):
    """Regression coefficients, with one row for each response.

    Attributes
    ----------
    intercept : Tensor of shape (responses,)
        The intercepts.
    on_real : Tensor of shape (responses, p)
        The coefficients of the real variables.
    on_binary : Tensor of shape (responses, q) or None
        The coefficients of the binary variables, if the regression is linear in them.
    """

    intercept: Tensor
    on_real: Tensor
    on_binary: Tensor | None = None


class MixedGrassmann(Distribution):
    """The joint distribution of p real variables x and q binary variables y.

        p(x, y) = π(y) N(x | μ + ΣGᵀy, Σ),    π(y) ∝ det (Λ − I)[y = 0] · exp(½ yᵀGΣGᵀy),

    where [y = 0] selects the rows and columns at which y is 0. A value is one vector, x followed by
    y. NaN marks a missing entry, so ``log_prob`` gives every marginal. The parameters take no batch
    dimensions, and q is at most 22, because the normaliser sums over all states.

    Parameters
    ----------
    loc : Tensor of shape (p,)
        μ, the mean of x when y is all zeros.
    scale_matrix : Tensor of shape (p, p)
        Σ, the covariance of x given y.
    odds_matrix : Tensor of shape (q, q)
        Λ − I, which must have no negative principal minor.
    interaction : Tensor of shape (q, p)
        G, which couples the binary variables to the real ones.
    validate_args : bool, optional
        Whether to check the parameters and the values passed to methods; by default, torch's
        setting.

    References
    ----------
    Takashi Arai, "Factor analysis for a mixture of continuous and binary random variables",
    section II. Equation numbers refer to this paper.

    Examples
    --------
    >>> odds, interaction = torch.ones(1, 1), torch.ones(1, 1)
    >>> joint = MixedGrassmann(torch.zeros(1), torch.eye(1), odds, interaction)
    >>> joint.expected_value(torch.tensor([[torch.nan, 1.0], [0.0, torch.nan]]))
    tensor([[1.0000, 1.0000],
            [0.0000, 0.5000]])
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
        require_enumerable(q)
        self.loc, self.scale_matrix = loc, scale_matrix
        self.odds_matrix, self.interaction = odds_matrix, interaction
        self.n_real, self.n_binary = p, q
        super().__init__(torch.Size(), torch.Size([p + q]), validate_args)
        tolerance = torch.finfo(loc.dtype).eps ** 0.75
        if self._validate_args and self._minors.min() < -tolerance * self._minors.max():
            raise ValueError(
                "odds_matrix has a negative principal minor, so a state's probability is negative."
            )

    @property
    def support(self) -> constraints.Constraint:
        """Vectors of p reals and then q zeros or ones, any of which may be NaN."""
        return VectorWithMissing(self.n_real)

    @lazy_property
    def _minors(self) -> Tensor:
        return principal_minors(self.odds_matrix)

    @lazy_property
    def _precision(self) -> Precision:
        return Precision.of(self.scale_matrix)

    @lazy_property
    def shift(self) -> Tensor:
        """GΣ, of shape (q, p). Row s is the change in the mean of x when y_s goes from 0 to 1."""
        return self.interaction @ self.scale_matrix

    @lazy_property
    def log_weights(self) -> Tensor:
        """log π(y) for every state, of shape (2^q,). Bit i of a state's index is y_i."""
        # A state needs the minor on its zeros. Complementing every bit reverses the index order.
        minors = self._minors.flip(0).clamp_min(torch.finfo(self.loc.dtype).tiny)
        coupling = self.shift @ self.interaction.T
        energy = energy_table(coupling.new_zeros(self.n_binary), coupling)
        return (minors.log() + energy).log_softmax(0)

    @lazy_property
    def _binary_moments(self) -> Tensor:
        """E[yyᵀ], of shape (q, q)."""
        return second_moments(self.log_weights.exp(), self.n_binary)

    @property
    def mean(self) -> Tensor:
        """E[x] = μ + ΣGᵀE[y], followed by E[y], of shape (p + q,)."""
        binary_means = self._binary_moments.diagonal()
        return torch.cat([self.loc + binary_means @ self.shift, binary_means])

    @property
    def covariance_matrix(self) -> Tensor:
        """Aᵀ Cov(y) A + diag(Σ, 0) with A = [GΣ, I], of shape (p + q, p + q)."""
        binary_means = self._binary_moments.diagonal()
        effects = torch.cat([self.shift, torch.eye(self.n_binary).to(binary_means)], 1)
        between = effects.T @ (self._binary_moments - binary_means.outer(binary_means)) @ effects
        return between + torch.block_diag(self.scale_matrix, torch.zeros_like(self.odds_matrix))

    @property
    def variance(self) -> Tensor:
        """The marginal variances, of shape (p + q,)."""
        return self.covariance_matrix.diagonal()

    @property
    def correlation_matrix(self) -> Tensor:
        """The Pearson correlations, of shape (p + q, p + q)."""
        return correlation_of(self.covariance_matrix)

    def log_prob(self, value: Tensor) -> Tensor:
        """Compute the log-density of the observed entries, summing over the missing binary ones.

        Parameters
        ----------
        value : Tensor of shape (..., p + q)
            NaN marks a missing entry, which is marginalised.

        Returns
        -------
        Tensor of shape (...)
            The log-densities.
        """
        flat = self._rows(value)
        total = flat.new_zeros(len(flat))
        for group in group_rows(flat, self.n_real):
            total[group.rows] = self.log_marginal(group)
        return total.view(value.shape[:-1])

    def log_joint(self, group: Completions) -> tuple[Tensor, Tensor]:
        """Compute log π(y) + log N(x_O | (μ + ΣGᵀy)_O, Σ_OO) for each completion of y (eq. 5).

        O is a row's observed reals. The Gaussian term is quadratic in the m missing binary entries,
        so it is tabulated without forming a residual for each completion.

        Parameters
        ----------
        group : Completions
            Rows that each have m missing binary entries.

        Returns
        -------
        log_joint : Tensor of shape (rows, 2^m)
            In the order of ``group.states()``.
        precision : Tensor of shape (patterns, p, p)
            Σ_OO⁻¹ for each pattern of observed reals, padded with zeros.
        """
        each = torch.arange(len(group.patterns), device=self.loc.device)
        units = torch.eye(self.n_real).to(self.loc)[:, None].expand(-1, len(each), -1)
        roots = (
            ObservedGaussians(self._precision, replace(group, pattern=each))
            .whiten(units)
            .transpose(0, 1)
        )
        return self._log_joint(group)[0], roots @ roots.mT

    def log_marginal(self, group: Completions) -> Tensor:
        """Sum `log_joint` over the completions, which gives `log_prob` for rows already grouped.

        Parameters
        ----------
        group : Completions
            Rows that each have the same number of missing binary entries.

        Returns
        -------
        Tensor of shape (rows,)
            The log-densities.
        """
        return self._log_joint(group)[0].logsumexp(1)

    def expected_value(self, value: Tensor) -> Tensor:
        """Replace each missing entry by its conditional mean, given the rest of its row.

        Parameters
        ----------
        value : Tensor of shape (..., p + q)
            NaN marks a missing entry.

        Returns
        -------
        Tensor of shape (..., p + q)
            The filled rows. A missing binary entry becomes the probability that it is 1.
        """
        flat = self._rows(value)
        filled = flat.clone()
        for group in group_rows(flat, self.n_real):
            log_joint, gaussians = self._log_joint(group)
            posterior, binary_means = log_joint.softmax(1), group.known.clone()
            for bit, gap in enumerate(group.gaps.T):
                probability = posterior.unflatten(1, (-1, 2, 2**bit))[:, :, 1].sum((1, 2))
                binary_means = binary_means.scatter(1, gap[:, None], probability[:, None])
            real = self._condition_on_reals(self.loc + binary_means @ self.shift, group, gaussians)
            filled[group.rows] = torch.cat([real, binary_means], 1)
        return torch.where(flat.isnan(), filled, flat).view(value.shape)

    @torch.no_grad()
    def sample_missing(
        self, value: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw each row's missing entries jointly, given its observed ones.

        Parameters
        ----------
        value : Tensor of shape (..., p + q)
            NaN marks a missing entry.
        count : int
            The number of draws.
        generator : torch.Generator, optional
            By default, torch's global generator.

        Returns
        -------
        Tensor of shape (count, ..., p + q)
            Completed copies of ``value``.
        """
        flat, cholesky = self._rows(value), torch.linalg.cholesky(self.scale_matrix)
        draws = flat.repeat(count, 1, 1)
        for group in group_rows(flat, self.n_real):
            log_joint, gaussians = self._log_joint(group)
            posterior, states = log_joint.softmax(1), group.states()
            for chunk in draws.split(rows_per_chunk(len(log_joint) * flat.shape[1] ** 2)):
                chosen = torch.multinomial(posterior, len(chunk), True, generator=generator)
                binary = bits(states.gather(1, chosen).T, self.n_binary, flat.dtype)
                noise = binary.new_empty(*binary.shape[:2], self.n_real)
                noise.normal_(generator=generator)
                real = self.loc + binary @ self.shift + noise @ cholesky.T
                real = self._condition_on_reals(real, group, gaussians)
                chunk[:, group.rows] = torch.cat([real, binary], -1)
        return torch.where(flat.isnan(), draws, flat).view(count, *value.shape)

    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw exact samples: y from π, and then x given y.

        Parameters
        ----------
        sample_shape : tuple of int, default=()
            The leading shape of the draws.
        generator : torch.Generator, optional
            By default, torch's global generator.

        Returns
        -------
        Tensor of shape sample_shape + (p + q,)
            The draws.
        """
        empty = self.loc.new_full(self.event_shape, torch.nan)
        draws = self.sample_missing(empty, torch.Size(sample_shape).numel(), generator)
        return draws.view(self._extended_shape(torch.Size(sample_shape)))

    def condition(self, value: Tensor) -> "MixedGrassmann":
        """Condition on the observed entries of one vector (eqs. 6 to 11).

        The reals follow the Gaussian's rule, which moves μ by an offset d. Λ − I becomes its Schur
        complement on the observed zeros, with column s multiplied by exp(−(Gd)_s).

        Parameters
        ----------
        value : Tensor of shape (p + q,)
            NaN marks the variables that stay random.

        Returns
        -------
        MixedGrassmann
            Over those variables, in their original order.
        """
        if value.shape != self.event_shape:
            raise ValueError(
                f"value must be one vector of {self.event_shape[0]}, not {tuple(value.shape)}."
            )
        real, binary = self._rows(value)[0].split([self.n_real, self.n_binary])
        missing_real, missing_binary = real.isnan(), binary.isnan()
        offset, covariance = self._conditional_gaussian(real, binary)
        odds = _schur_complement(self.odds_matrix, missing_binary, binary == 0)
        odds = odds * (-self.interaction[missing_binary] @ offset).exp()
        interaction = self.interaction[missing_binary][:, missing_real]
        loc = (self.loc + offset)[missing_real]
        new = MixedGrassmann(loc, covariance, odds, interaction, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def partial_correlation(self, value: Tensor) -> Tensor:
        """Compute each pair's correlation conditional on the other variables (eqs. 28 to 42).

        Parameters
        ----------
        value : Tensor of shape (p + q,)
            The values to condition on. NaN marginalises a variable.

        Returns
        -------
        Tensor of shape (p + q, p + q)
            Entry (i, j) ignores the values given for i and j.
        """
        result = torch.eye(len(value)).to(self.loc)
        for pair in torch.triu_indices(len(value), len(value), 1, device=value.device).T:
            others = value.to(self.loc).index_fill(0, pair, torch.nan)
            first, second = others.isnan().cumsum(0)[pair] - 1
            result[pair, pair.flip(0)] = self.condition(others).correlation_matrix[first, second]
        return result

    def linear_regression(self) -> Regression:
        """Regress each real variable on all other variables (eq. 13).

        With P = Σ⁻¹, E[x_j | rest] = μ_j − Σ_{k≠j} P_jk (x_k − μ_k) / P_jj + (Gᵀy)_j / P_jj.

        Returns
        -------
        Regression
            ``intercept`` is (p,), ``on_real`` is (p, p) with a zero diagonal, and ``on_binary`` is
            (p, q).
        """
        precision = torch.linalg.inv(self.scale_matrix)
        diagonal = precision.diagonal()[:, None]
        on_real = torch.eye(self.n_real).to(diagonal) - precision / diagonal
        return Regression(self.loc - on_real @ self.loc, on_real, self.interaction.T / diagonal)

    def logistic_regression(self, binary: Tensor) -> Regression:
        """Regress the log-odds of each binary variable on the real variables (eq. 14).

        logit P(y_s = 1 | rest) = log(m₁ / m₀) + (G(x − μ))_s, where m₁ and m₀ are the minors
        det (Λ − I)[y = 0] with y_s set to 1 and to 0.

        Parameters
        ----------
        binary : Tensor of shape (q,)
            The values of the other binary variables. They enter the intercept, and not linearly.

        Returns
        -------
        Regression
            ``intercept`` is (q,), ``on_real`` is G, and ``on_binary`` is None.
        """
        positions = torch.arange(self.n_binary, device=binary.device)
        zeros, log_minors = ((1 - binary.long()) << positions).sum(), self._minors.log()
        log_odds = log_minors[zeros & ~(1 << positions)] - log_minors[zeros | 1 << positions]
        return Regression(log_odds - self.interaction @ self.loc, self.interaction)

    def _log_joint(self, group: Completions) -> tuple[Tensor, ObservedGaussians]:
        """`log_joint`, without forming a precision matrix for each pattern."""
        gaussians = ObservedGaussians(self._precision, group)
        residual = group.real - self.loc - group.known @ self.shift
        whitened = gaussians.whiten(torch.cat([residual[None], self.shift[group.gaps.T]]))
        table = (-0.5 * whitened[0].square().sum(1) - gaussians.log_normaliser)[:, None]
        if group.gaps.shape[1]:
            products = whitened[1:].transpose(0, 1) @ whitened.permute(1, 2, 0)
            table = table + energy_table(products[..., 0], -products[..., 1:])
        return table + self.log_weights[group.states()], gaussians

    def _conditional_gaussian(self, real: Tensor, binary: Tensor) -> tuple[Tensor, Tensor]:
        """The offset d of μ, (p,), and the covariance of the missing reals, given one vector.

        For the observed reals O, let S = Σ − Σ_·O Σ_OO⁻¹ Σ_O·. The covariance is the block of S for
        the missing reals, and d = Σ_·O Σ_OO⁻¹ (x_O − μ_O) + SGᵀy, with the missing y set to 0.
        """
        observed, missing, sigma = ~real.isnan(), real.isnan(), self.scale_matrix
        gain = torch.linalg.solve(sigma[observed][:, observed], sigma[observed])
        schur = (sigma - sigma[:, observed] @ gain)[missing]
        offset = (real - self.loc)[observed] @ gain
        offset = offset + (binary.nan_to_num() @ self.interaction)[missing] @ schur
        return offset, (schur[:, missing] + schur[:, missing].T) / 2

    def _condition_on_reals(
        self, real: Tensor, group: Completions, gaussians: ObservedGaussians
    ) -> Tensor:
        """Matheron's rule, z + Σ_·O Σ_OO⁻¹ (x_O − z_O), for z = ``real`` of shape (..., rows, p).

        It turns a mean or a draw of x given y into one given both y and the observed reals x_O.
        """
        return real + gaussians.complete(group.real - real)

    def _rows(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return value.to(self.loc).reshape(value.shape[:-1].numel(), self.event_shape[0])


def _schur_complement(matrix: Tensor, kept: Tensor, removed: Tensor) -> Tensor:
    """M_KK − M_KR M_RR⁻¹ M_RK, for boolean masks of the ``kept`` and ``removed`` indices."""
    solved = torch.linalg.solve(matrix[removed][:, removed], matrix[removed][:, kept])
    return matrix[kept][:, kept] - matrix[kept][:, removed] @ solved
