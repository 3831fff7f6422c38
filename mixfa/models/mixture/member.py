"""One mixture of factor analysers over a coding's entries."""

import copy
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mixfa.heads.normal import LOG_2PI, interval_moments

if TYPE_CHECKING:
    from mixfa.models.mixture.filtering import Cells, Parameters


def as_cells(entries: Tensor, lower: Tensor, upper: Tensor) -> "Cells":
    from mixfa.models.mixture.filtering import Cells

    return Cells(
        *(np.array(part.numpy(force=True), order="C") for part in (entries.int(), lower, upper))
    )


class Member(nn.Module):
    """In component k, entries = means[k] + loadings[k] z + noise, with z ~ N(0, I).

    ``evidence`` is how many rows' worth of each entry each component saw.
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
        return list(self.loadings.shape)

    def by_size(self) -> np.ndarray:
        """One list of candidates for all rows: the largest first, so more are given up early."""
        return self.logits.argsort(descending=True, stable=True).int().numpy(force=True)[None]

    def n_free_parameters(self) -> int:
        count, size, rank = self.shape
        covariance = min(size * (rank + 1) - rank * (rank - 1) // 2, size * (size + 1) // 2)
        return count * (1 + size + covariance) - 1

    @torch.no_grad()
    def sample(self, n_rows: int, rng: np.random.Generator) -> Tensor:
        shares = self.logits.softmax(0).numpy(force=True)
        owners = torch.from_numpy(rng.choice(len(shares), n_rows, p=shares))
        latent = self.means[owners]
        latent += (0.5 * self.log_noise_variance).exp()[owners] * latent.new_tensor(
            rng.normal(size=latent.shape)
        )
        for loadings in self.loadings.unbind(2):
            latent += loadings[owners] * latent.new_tensor(rng.normal(size=(n_rows, 1)))
        return latent

    @torch.no_grad()
    def perturbed(self, rng: np.random.Generator) -> "Member":
        """A copy with each entry's regression on the others drawn from its rough posterior."""
        drawn, noise = copy.deepcopy(self), self.log_noise_variance.exp()
        scaled = self.loadings / noise[..., None]
        precision = torch.eye(self.shape[2]).to(noise) + self.loadings.mT @ scaled
        explained = (torch.linalg.solve(precision, scaled, left=False) * scaled).sum(2)
        unexplained = 1 / (1 / noise - explained).clamp_min(1e-12)  # given all the other entries
        error = (unexplained / self.evidence).sqrt()

        def normal(like: Tensor) -> Tensor:
            return like.new_tensor(rng.normal(size=like.shape))

        drawn.means.add_(error * normal(error))
        drawn.loadings.add_(
            error[..., None]
            * normal(scaled)
            * (self.evidence / (self.evidence + self.shape[2])).sqrt()[..., None]
        )
        drawn.log_noise_variance.add_((2 / (self.evidence + self.shape[2])).sqrt() * normal(noise))
        return drawn

    @torch.no_grad()
    def compiled(self) -> "Parameters":
        from mixfa.models.mixture.filtering import Parameters
        from mixfa_kernels.vectors import WIDTH

        rank, logs = self.shape[2], self.log_noise_variance
        loadings = pad(self.loadings.flatten(0, 1), (0, -rank % WIDTH))
        prior = pad(torch.eye(rank).to(logs), (0, -rank % WIDTH, 0, 1))
        parts = (
            self.logits.log_softmax(0),
            self.means,
            logs.exp(),
            -0.5 * (logs + LOG_2PI),
            loadings,
            prior,
        )
        return Parameters._make([*(part.contiguous().numpy(force=True) for part in parts), rank])

    def forward(self, entries: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """log p(component, row) as (rows, components): ``filtering`` in differentiable torch."""
        count, _, rank = self.shape
        total = self.logits.log_softmax(0).expand(len(entries), -1)
        mean = lower.new_zeros(len(entries), count, rank)
        covariance = torch.eye(rank).to(lower).expand(len(entries), count, -1, -1)
        for entry, low, high in zip(entries.T, lower.T[..., None], upper.T[..., None], strict=True):
            seen, point = ~low.isnan(), low == high
            loadings = self.loadings[:, entry].transpose(0, 1)
            lever = (covariance * loadings[:, :, None]).sum(3)
            spread = ((lever * loadings).sum(2) + self.log_noise_variance[:, entry].T.exp()).sqrt()
            centre = (mean * loadings).sum(2) + self.means[:, entry].T
            low = low.nan_to_num(0.0, 1e5, -1e5)
            high = torch.where(point | ~seen, low + 1, high.nan_to_num(0.0, 1e5, -1e5))
            away = (low - centre) / spread
            log_mass, moved, left = interval_moments(away, (high - centre) / spread)
            total = total + seen * torch.where(
                point, -0.5 * (away**2 + LOG_2PI) - spread.log(), log_mass
            )
            mean = mean + lever * (seen * torch.where(point, away, moved) / spread)[..., None]
            firmness = seen * torch.where(point, 1.0, 1 - left) / spread**2
            covariance = (
                covariance - firmness[..., None, None] * lever[..., None] * lever[:, :, None]
            )
        return total
