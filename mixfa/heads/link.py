"""Bernoulli observation models that are a link function and nothing else, for binary ICA.

They have no parameters. Binary ICA trades its intercepts against the sources' means, so the model
holds them, and the predictor that it passes includes them. For a binary column with an intercept
of its own, see ``BinaryHead``.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.special import ndtr

from mixfa.heads.base import Head, average
from mixfa.heads.normal import log_normal_cdf

_MAX_STANDARD_SCORE = 35.0  # beyond this, Φ(−score) times a small uniform would underflow

# A scale mixture of normals that approximates the logistic distribution, fitted by least squares.
_MIXTURE_STDS = (1.02190903, 1.51952014, 2.2475444, 3.29996754)
_MIXTURE_WEIGHTS = (0.14974786, 0.50138461, 0.31230019, 0.03656734)


def to_signs(values: Tensor) -> Tensor:
    """Recode binary cells as s = 2x − 1, with 0 for a missing cell. The shape is kept."""
    return (2 * values - 1).nan_to_num()


class BernoulliLinkHead(Head):
    """P(x = 1) = F(η) for a predictor η, where F is the CDF of a symmetric distribution.

    By symmetry, a cell with sign s = 2x − 1 has the probability F(sη). Predictors have the shape
    (..., rows, columns) and values (rows, columns).

    Parameters
    ----------
    columns : sequence of int
        Where this head's columns stand in the encoded table.
    """

    cell_support = "ordered levels"

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        self.levels = (2,) * len(columns)

    @abstractmethod
    def probability(self, predictor: Tensor) -> Tensor:
        """P(x = 1) = F(η)."""

    @abstractmethod
    def _log_cdf(self, predictor: Tensor) -> Tensor:
        """log F(η), accurate in the lower tail."""

    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """Do nothing: the model that holds this head fits the intercepts."""

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        return torch.where(values.isnan(), 0.0, self._log_cdf(to_signs(values) * predictor))

    def predict(self, predictor: Tensor) -> Tensor:
        return (predictor > 0).to(predictor)

    def decide(self, probability: Tensor) -> Tensor:
        """The mode of each cell, given its P(x = 1)."""
        return (probability > 0.5).to(probability)

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        return self.decide(average(self.probability(predictors), weights))


class ProbitLinkHead(BernoulliLinkHead):
    """The scaled probit link of binary ICA: P(x = 1) = Φ(cη), with c = √(π/8).

    Equivalently, x = 1 when the *latent response* q = cη + ε is positive, with ε ~ N(0, 1). If η is
    Gaussian then so is q, which lets a model integrate η out. The scale c gives the link the same
    derivative at zero as the logistic function, so η is close to the log-odds.

    Parameters
    ----------
    columns : sequence of int
        Where this head's columns stand in the encoded table.

    Examples
    --------
    >>> ProbitLinkHead([0, 1]).probability(torch.tensor([[0.0, 1.0]]))
    tensor([[0.5000, 0.7346]])
    """

    scale: ClassVar[float] = math.sqrt(math.pi / 8)

    def to_latent(self, predictor: Tensor) -> Tensor:
        """Convert a predictor, or weights that it is linear in, to the units of q: cη."""
        return self.scale * predictor

    def from_latent(self, latent: Tensor) -> Tensor:
        """The inverse of ``to_latent``."""
        return latent / self.scale

    def probability(self, predictor: Tensor) -> Tensor:
        return self.marginal_probability(self.to_latent(predictor), 1.0)

    def _log_cdf(self, predictor: Tensor) -> Tensor:
        return log_normal_cdf(self.to_latent(predictor))

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = self.to_latent(predictor)
        return (mean > torch.empty_like(mean).normal_(generator=generator)).to(mean)

    def marginal_probability(self, mean: Tensor, std: Tensor | float) -> Tensor:
        """P(x = 1) = Φ(mean / std) when q ~ N(mean, std²). The arguments broadcast."""
        return ndtr(mean / std)

    def marginal_likelihood(self, signs: Tensor, standardised_mean: Tensor) -> Tensor:
        """Φ(s · mean / std): the probability of each cell's sign s when q ~ N(mean, std²).

        It is 1 for a missing cell, whose sign is 0, and never underflows to 0. The arguments
        broadcast.
        """
        score = torch.addcmul(_MAX_STANDARD_SCORE * (signs == 0), standardised_mean, signs)
        return 0.5 * torch.erfc(score.clamp_min(-_MAX_STANDARD_SCORE) * -math.sqrt(0.5))

    def pair_probabilities(self, first: Tensor, second: Tensor, correlation: Tensor) -> Tensor:
        """The joint distribution of two cells whose latent responses are bivariate normal.

        With signs s and t, it is Φ₂(s · first, t · second; s t · correlation).

        Parameters
        ----------
        first, second : Tensor of shape (...)
            The mean of each latent response, divided by its standard deviation.
        correlation : Tensor of shape (...)
            The correlation of the two.

        Returns
        -------
        Tensor of shape (..., 4)
            The probabilities of (0, 0), (0, 1), (1, 0) and (1, 1).
        """
        from mixfa_kernels import bivariate_normal_cdf

        # All four are integrated, as one that is found by subtraction would lose its precision.
        signs = correlation.new_tensor([[-1, -1, 1, 1], [-1, 1, -1, 1]])
        return bivariate_normal_cdf(
            first[..., None] * signs[0],
            second[..., None] * signs[1],
            correlation.clamp(-1, 1)[..., None] * (signs[0] * signs[1]),
        )


class LogisticLinkHead(BernoulliLinkHead):
    """The logistic link of the linear iVAE's decoder: P(x = 1) = 1 / (1 + exp(−η)).

    Parameters
    ----------
    columns : sequence of int
        Where this head's columns stand in the encoded table.

    Examples
    --------
    >>> LogisticLinkHead([0, 1]).probability(torch.tensor([[0.0, 1.0]]))
    tensor([[0.5000, 0.7311]])
    """

    def probability(self, predictor: Tensor) -> Tensor:
        return predictor.sigmoid()

    def _log_cdf(self, predictor: Tensor) -> Tensor:
        return nn.functional.logsigmoid(predictor)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        uniform = torch.empty_like(predictor).uniform_(generator=generator)
        return (uniform < self.probability(predictor)).to(predictor)

    def expected_log_prob(self, signs: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """E[log P(x | η)] = −E[softplus(−sη)] for η ~ N(mean, variance).

        Parameters
        ----------
        signs : Tensor of shape (rows, columns)
            The cells, as ``to_signs`` gives them.
        mean, variance : Tensor of shape (..., rows, columns)
            The moments of the predictor.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            Zero for a missing cell.
        """
        return expected_softplus(-signs * mean, variance) * -signs.abs()


def expected_softplus(mean: Tensor, variance: Tensor) -> Tensor:
    """E[log(1 + exp(η))] for η ~ N(mean, variance), elementwise, to 1e-5 for any variance.

    softplus(η) = E[max(η + e, 0)] for logistic noise e. Replacing e by a mixture of normals with
    weights w_k and standard deviations σ_k gives

        Σ_k w_k [m Φ(m / s_k) + s_k φ(m / s_k)],   with m = mean and s_k² = variance + σ_k².

    Gauss–Hermite quadrature, in contrast, loses accuracy as the variance grows.
    """
    return _ExpectedSoftplus.apply(mean, variance)


class _ExpectedSoftplus(torch.autograd.Function):
    """Its derivatives are Σ_k w_k Φ(m / s_k) in the mean, and Σ_k w_k φ(m / s_k) / 2s_k in the
    variance. They come with the value, where autograd would retrace every step of every term.
    """

    @staticmethod
    def forward(ctx: Any, mean: Tensor, variance: Tensor) -> Tensor:
        by_mean, by_variance, spread = mean.new_zeros(3, *mean.shape)
        for std, weight in zip(_MIXTURE_STDS, _MIXTURE_WEIGHTS, strict=True):
            width = (variance + std**2).mul_(2).sqrt_()  # √2 s_k, the unit of erfc
            ratio = (mean / width).neg_()
            by_mean.add_(ratio.erfc(), alpha=weight / 2)
            density, factor = ratio.square_().neg_().exp_(), weight / math.sqrt(4 * math.pi)
            by_variance.addcdiv_(density, width, value=factor)
            spread.addcmul_(density, width, value=factor)
        ctx.save_for_backward(by_mean, by_variance)
        return spread.addcmul(mean, by_mean)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        return tuple(upstream * derivative for derivative in ctx.saved_tensors)
