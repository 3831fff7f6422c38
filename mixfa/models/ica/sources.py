"""The parameters of binary ICA, and the moments of the latent responses that they imply."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.heads.link import ProbitLinkHead


class Sources(NamedTuple):
    """The model's parameters. All may have the same leading dimensions, such as one for starts."""

    mixing: Tensor  # (columns, sources): A
    intercept: Tensor  # (columns,): b
    means: Tensor  # (segments, sources): μ_u
    log_variances: Tensor  # (segments, sources): log diag Σ_u

    def of_segments(self, segments: Tensor) -> "Sources":
        """The same parameters, for the segments at these positions only."""
        selected = (part.index_select(-2, segments) for part in (self.means, self.log_variances))
        return Sources(self.mixing, self.intercept, *selected)

    def latent_mean(self, head: ProbitLinkHead) -> Tensor:
        """E[q | u] = c (b + Aμ_u) for the head's scale c (eq. 3): (..., segments, columns)."""
        return head.to_latent(self.intercept[..., None, :] + self.means @ self.mixing.mT)

    def latent_covariance(self, head: ProbitLinkHead) -> Tensor:
        """Cov[q | u] = I + c² A Σ_u Aᵀ (eq. 4): (..., segments, columns, columns)."""
        loadings = head.to_latent(self.mixing)
        scaled = loadings[..., None, :, :] * self.log_variances.exp()[..., None, :]
        signal = (scaled.flatten(-3, -2) @ loadings.mT).unflatten(-2, scaled.shape[-3:-1])
        return signal + torch.eye(loadings.shape[-2], dtype=loadings.dtype, device=loadings.device)
