"""One mixture of factor analysers over a coding's entries."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads.normal import LOG_2PI, interval_moments


class Parameters(NamedTuple):
    """One member's parameters, as the compiled code takes them."""

    log_proportions: np.ndarray  # (components,)
    entries: np.ndarray  # (components × entries, 4): μ, ψ, a point's largest term −½ log 2πψ, and 0
    loadings: np.ndarray  # (components × entries, padded rank): w
    n_entries: int
    rank: int


class Member(nn.Module):
    """A mixture of factor analysers: p(x) = Σ_k π_k N(x; μ_k, W_k W_kᵀ + Ψ_k), with Ψ_k diagonal.

    Parameters
    ----------
    n_components : int
        The number of mixture components.
    n_entries : int
        The length of x.
    rank : int
        The number of factors in each component.

    Attributes
    ----------
    logits : Parameter of shape (components,)
        log π, up to a constant.
    means, log_noise_variance : Parameter of shape (components, entries)
        μ and log diag Ψ.
    loadings : Parameter of shape (components, entries, rank)
        W.
    evidence : Tensor of shape (components, entries)
        One plus the effective number of observations of each entry in each component.
    """

    evidence: Tensor

    def __init__(self, n_components: int, n_entries: int, rank: int) -> None:
        super().__init__()
        zeros = torch.zeros(n_components, n_entries, dtype=torch.float64)
        self.logits = nn.Parameter(zeros.new_zeros(n_components), requires_grad=n_components > 1)
        self.means = nn.Parameter(zeros)
        self.log_noise_variance = nn.Parameter(zeros.clone())
        self.loadings = nn.Parameter(zeros.new_zeros(n_components, n_entries, rank))
        self.register_buffer("evidence", zeros + 1)

    @property
    def shape(self) -> list[int]:
        """The numbers of components, entries and factors."""
        return list(self.loadings.shape)

    def components_by_size(self) -> np.ndarray:
        """All components as (1, components) candidates. With the largest first, more are pruned."""
        return self.logits.argsort(descending=True, stable=True).int().numpy(force=True)[None]

    def n_free_parameters(self) -> int:
        """K (1 + p + c) − 1, for K components, p entries and r factors.

        A covariance has c = p (r + 1) − r (r − 1) / 2 parameters, and at most p (p + 1) / 2.
        """
        n_components, n_entries, rank = self.shape
        low_rank = n_entries * (rank + 1) - rank * (rank - 1) // 2
        covariance = min(low_rank, n_entries * (n_entries + 1) // 2)
        return n_components * (1 + n_entries + covariance) - 1

    @torch.no_grad()
    def sample(self, n_rows: int, rng: np.random.Generator) -> Tensor:
        """Draw (rows, entries) vectors x = μ_k + W_k z + e, with k ~ π."""
        proportions = self.logits.softmax(0).numpy(force=True)
        components = torch.from_numpy(rng.choice(len(proportions), n_rows, p=proportions))
        latent = self.means[components]
        noise_std = (0.5 * self.log_noise_variance).exp()[components]
        latent += noise_std * latent.new_tensor(rng.normal(size=latent.shape))
        for loadings in self.loadings.unbind(2):  # by factor, to avoid (rows, entries, rank)
            latent += loadings[components] * latent.new_tensor(rng.normal(size=(n_rows, 1)))
        return latent

    @torch.no_grad()
    def perturbed(self, rng: np.random.Generator) -> "Member":
        """A copy whose parameters are drawn from a rough Gaussian approximation of their posterior.

        Each entry is treated as a regression on the others, with n = ``evidence`` rows and the
        residual variance σ² = 1 / (W Wᵀ + Ψ)⁻¹_jj. With r factors, the added noise has the variance
        σ² / n in the mean, σ² / (n + r) in each loading, and 2 / (n + r) in log ψ.
        """
        rank, noise_variance = self.shape[2], self.log_noise_variance.exp()
        # Woodbury: (W Wᵀ + Ψ)⁻¹ = Ψ⁻¹ − Ψ⁻¹ W (I + Wᵀ Ψ⁻¹ W)⁻¹ Wᵀ Ψ⁻¹.
        scaled = self.loadings / noise_variance[..., None]
        capacitance = torch.eye(rank).to(noise_variance) + self.loadings.mT @ scaled
        correction = (torch.linalg.solve(capacitance, scaled, left=False) * scaled).sum(2)
        residual_variance = 1 / (1 / noise_variance - correction).clamp_min(1e-12)
        standard_error = (residual_variance / self.evidence).sqrt()
        damping = (self.evidence / (self.evidence + rank)).sqrt()

        def normal(like: Tensor) -> Tensor:
            return like.new_tensor(rng.normal(size=like.shape))

        drawn = copy.deepcopy(self)
        drawn.means.add_(standard_error * normal(standard_error))
        drawn.loadings.add_(standard_error[..., None] * normal(scaled) * damping[..., None])
        drawn.log_noise_variance.add_((2 / (self.evidence + rank)).sqrt() * normal(noise_variance))
        return drawn

    @torch.no_grad()
    def as_arrays(self) -> Parameters:
        """The parameters as the compiled code takes them."""
        # Imported here, so that importing mixfa does not load numba.
        from mixfa_kernels._numba.vectors import WIDTH, aligned_zeros

        n_components, n_entries, rank = self.shape
        entries = np.zeros((n_components * n_entries, 4))
        log_noise_variance = self.log_noise_variance.numpy(force=True).ravel()
        entries[:, 0] = self.means.numpy(force=True).ravel()
        entries[:, 1] = np.exp(log_noise_variance)
        entries[:, 2] = -0.5 * (log_noise_variance + LOG_2PI)
        loadings = aligned_zeros(len(entries), rank + -rank % WIDTH)
        loadings[:, :rank] = self.loadings.numpy(force=True).reshape(-1, rank)
        log_proportions = self.logits.log_softmax(0).numpy(force=True)
        return Parameters(log_proportions, entries, loadings, n_entries, rank)

    def forward(self, entries: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """log p(component, row) as (rows, components), from (rows, slots) constraints.

        This is the recursion of ``filtering`` in differentiable torch, without pruning.
        """
        n_components, _, rank = self.shape
        log_joint = self.logits.log_softmax(0).expand(len(entries), -1)
        mean = lower.new_zeros(len(entries), n_components, rank)
        covariance = torch.eye(rank).to(lower).expand(len(entries), n_components, -1, -1)
        for entry, low, high in zip(entries.T, lower.T[..., None], upper.T[..., None], strict=True):
            observed, is_point = ~low.isnan(), low == high
            loadings = self.loadings[:, entry].transpose(0, 1)
            cov_w = (covariance * loadings[:, :, None]).sum(3)
            std = ((cov_w * loadings).sum(2) + self.log_noise_variance[:, entry].T.exp()).sqrt()
            centre = (mean * loadings).sum(2) + self.means[:, entry].T

            # Finite stand-ins, since a NaN in an unselected branch would still reach the gradient.
            low = low.nan_to_num(0.0, 1e5, -1e5)
            high = torch.where(is_point | ~observed, low + 1, high.nan_to_num(0.0, 1e5, -1e5))
            residual = (low - centre) / std
            log_mass, truncated_mean, truncated_variance = interval_moments(
                residual, (high - centre) / std
            )
            log_density = -0.5 * (residual**2 + LOG_2PI) - std.log()
            log_joint = log_joint + observed * torch.where(is_point, log_density, log_mass)

            gradient = observed * torch.where(is_point, residual, truncated_mean) / std
            curvature = observed * torch.where(is_point, 1.0, 1 - truncated_variance) / std**2
            mean = mean + cov_w * gradient[..., None]
            reduction = curvature[..., None, None] * cov_w[..., None] * cov_w[:, :, None]
            covariance = covariance - reduction
        return log_joint
