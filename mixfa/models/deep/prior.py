"""The distribution of the factors."""

import torch
from torch import Tensor, nn

from mixfa.heads.normal import LOG_2PI
from mixfa.heads.precision import soft_clamp
from mixfa.models.linalg import weighted_covariance
from mixfa.nn.covariates import CovariateEmbedding

MAX_LOG_SCALE = 8.0


class MixturePrior(nn.Module):
    """A mixture of Gaussians with diagonal covariances, in which a row's component may be known.

    With one component it is the standard normal, and has nothing to learn. With one for each
    segment it is the iVAE's prior: a row's ``segment`` is its component, or NaN if that is unknown.

    Attributes
    ----------
    mean, raw_log_scale : Parameter of shape (components, factors)
    logits : Parameter of shape (components,)
    """

    def __init__(self, size: int, n_factors: int, is_segmented: bool = False) -> None:
        super().__init__()
        spread = 0.0 if is_segmented or size == 1 else 0.7
        self.mean = nn.Parameter(spread * torch.randn(size, n_factors))
        self.raw_log_scale = nn.Parameter(torch.full((size, n_factors), -spread / 2))
        self.logits = nn.Parameter(torch.zeros(size))
        self.requires_grad_(size > 1)
        self.logits.requires_grad_(size > 1 and not is_segmented)  # segments' shares are counted

    @property
    def log_scale(self) -> Tensor:
        return soft_clamp(self.raw_log_scale, MAX_LOG_SCALE)

    def _log_weights(self, segment: Tensor | None) -> Tensor:
        """log P(component | segment), of shape (components,) or (rows, components)."""
        log_weights = self.logits.log_softmax(0)
        if segment is None:
            return log_weights
        is_other = segment[:, None] != torch.arange(len(log_weights), device=segment.device)
        known = torch.zeros_like(log_weights).masked_fill(is_other, -torch.inf)
        return torch.where(segment[:, None].isnan(), log_weights, known)

    def log_joint(self, factors: Tensor, segment: Tensor | None) -> Tensor:
        """log p(z, component | segment), from (..., rows, factors) to (..., rows, components)."""
        log_scale = self.log_scale
        precision = (-2 * log_scale).exp()
        # The square is expanded, so that two matrix products serve all the components.
        constant = -(0.5 * (precision * self.mean.square() + LOG_2PI) + log_scale).sum(-1)
        terms = factors @ (precision * self.mean).T - 0.5 * factors.square() @ precision.T
        return terms + constant + self._log_weights(segment)

    def log_prob(self, factors: Tensor, segment: Tensor | None) -> Tensor:
        """log p(z | segment), of shape (..., rows)."""
        with torch.autocast(factors.device.type, enabled=False):  # large terms cancel
            return self.log_joint(factors, segment).logsumexp(-1)

    def expectation(self, segment: Tensor | None) -> Tensor:
        """E[z | segment], of shape (factors,) or (rows, factors)."""
        return self._log_weights(segment).exp() @ self.mean

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[z] and Cov(z), over all the components."""
        shares = self.logits.softmax(0)
        within = shares @ (2 * self.log_scale).exp()
        return self.expectation(None), within.diag() + weighted_covariance(self.mean, shares)

    def draw(self, noise: Tensor, uniform: Tensor, segment: Tensor | None) -> Tensor:
        """Turn standard normal (..., rows, factors) and uniform (..., rows) numbers into draws."""
        cumulative = self.logits.softmax(0).cumsum(0)[:-1]
        component = torch.bucketize(uniform.contiguous(), cumulative)
        if segment is not None:
            component = torch.where(segment.isnan(), component, segment.nan_to_num().long())
        return self.mean[component] + self.log_scale[component].exp() * noise

    @torch.no_grad()
    def warm_start(self, fitted: "MixturePrior") -> None:
        """Copy a fitted prior's components. Added segments come after them, at their average."""
        size = len(fitted.logits)
        for name in ("mean", "raw_log_scale"):
            new, old = getattr(self, name), getattr(fitted, name)
            new[size:] += fitted.logits.softmax(0) @ old
            new[:size] = old
        self.logits[size:] += fitted.logits.logsumexp(0) - self.logits[:size].logsumexp(0)
        self.logits[:size] = fitted.logits


class LatentRegression(nn.Module):
    """How covariates move the factors: z = shift + scale ⊙ a draw of the prior.

    The shift is additive in the covariates. Each one that is missing adds to the variance instead.
    """

    def __init__(self, embedding: CovariateEmbedding, n_factors: int) -> None:
        super().__init__()
        self.embedding = embedding
        self.log_variance = nn.Parameter(torch.zeros(n_factors))
        self.gap_deviation = nn.Parameter(torch.full((embedding.n_covariates, n_factors), 0.3))

    def forward(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the log-scale, each of shape (rows, factors)."""
        gaps = self.embedding.gaps(cells).to(self.log_variance)[..., None]
        variance = self.log_variance.exp() + (gaps * self.gap_deviation.square()).sum(1)
        return self.embedding(cells).to(variance), 0.5 * variance.log()

    @torch.no_grad()
    def warm_start(self, fitted: "LatentRegression") -> None:
        self.embedding.warm_start(fitted.embedding)
        self.log_variance.copy_(fitted.log_variance)
        self.gap_deviation.copy_(fitted.gap_deviation)
