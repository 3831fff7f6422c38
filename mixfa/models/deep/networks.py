"""The encoder and the decoder, around their hidden layers, which may be a user's."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import solve_triangular

from mixfa.errors import DataError
from mixfa.heads.normal import LOG_2PI
from mixfa.heads.precision import soft_clamp
from mixfa.models.deep.prior import MAX_LOG_SCALE
from mixfa.models.linalg import identity
from mixfa.nn.covariates import CovariateEmbedding
from mixfa.nn.distribution import TableDistribution
from mixfa.nn.embedding import TableEmbedding
from mixfa.nn.layers import Readout, zero_linear
from mixfa.nn.likelihood import TableLikelihood


class Proposal(NamedTuple):
    """For each row, the Gaussian of z = mean + exp(log_scale) ⊙ (shear · standard normal noise)."""

    mean: Tensor  # (rows, factors)
    log_scale: Tensor  # (rows, factors)
    shear: Tensor | None  # (rows, factors, factors), unit lower triangular; None for the identity

    def draw(self, noise: Tensor) -> Tensor:
        """Map standard normal noise, (draws, rows or 1, factors), to (draws, rows, factors)."""
        if self.shear is not None:
            noise = (self.shear * noise[..., None, :]).sum(-1)
        return self.mean + self.log_scale.exp() * noise

    def log_prob_of_noise(self, noise: Tensor) -> Tensor:
        """The log-density at ``draw(noise)``, of shape (draws, rows)."""
        return -0.5 * (noise.square() + LOG_2PI).sum(-1) - self.log_scale.sum(-1)

    def log_prob(self, factors: Tensor) -> Tensor:
        """Compute the log-density of (draws, rows, factors), of shape (draws, rows)."""
        noise = (factors - self.mean) * (-self.log_scale).exp()
        if self.shear is not None:
            columns = noise.permute(1, 2, 0)
            solved = solve_triangular(self.shear, columns, upper=False, unitriangular=True)
            noise = solved.permute(2, 0, 1)
        return self.log_prob_of_noise(noise)


class Encoder(nn.Module):
    """The network from (rows, cells) to a Gaussian over each row's factors.

    The last layer reads both the row's embedding and the output of ``body``, so that the linear
    part of the posterior mean needs no hidden unit.

    With a diagonal covariance, the bound prefers factors whose effects on the row are orthogonal.
    That would bias the loadings of a linear decoder, and override the axes that segments identify.
    A model with either of those sets ``is_correlated``, for a full covariance.
    """

    def __init__(
        self,
        embedding: TableEmbedding,
        covariates: CovariateEmbedding | None,
        body: nn.Module,
        n_factors: int,
        is_correlated: bool,
    ) -> None:
        super().__init__()
        self.sizes = [n_factors, n_factors, n_factors**2 * is_correlated]
        self.embedding, self.covariates, self.body = embedding, covariates, body
        width = embedding.embedding_dim
        self.linear = zero_linear(width + _n_outputs(body, width, "encoder"), sum(self.sizes))

    def forward(self, values: Tensor) -> Proposal:
        n_embedded = len(self.embedding.slope)
        hidden = self.embedding(values[:, :n_embedded])
        if self.covariates is not None:
            hidden = hidden + self.covariates(values[:, n_embedded:])
        output = self.linear(torch.cat([hidden, self.body(hidden)], -1)).to(self.linear.weight)
        (mean, log_scale, entries), shear = output.split(self.sizes, -1), None
        if self.sizes[2]:
            shear = entries.unflatten(-1, self.sizes[:2]).tril(-1) + identity(self.sizes[0], mean)
        return Proposal(mean, soft_clamp(log_scale, MAX_LOG_SCALE), shear)

    def warm_start(self, fitted: "Encoder") -> None:
        self.embedding.warm_start(fitted.embedding)
        self.body.load_state_dict(fitted.body.state_dict())
        self.linear.load_state_dict(fitted.linear.state_dict())
        if self.covariates is not None and fitted.covariates is not None:
            self.covariates.warm_start(fitted.covariates)


class Decoder(nn.Module):
    """From (..., rows, factors) to the rows' distribution: predictor = Λ z + W body(z).

    Without a ``body`` it is linear. The covariates' embedding is added to what ``stem`` gives
    the body. A user's body has no stem, so there it is added to the body's output.
    """

    def __init__(
        self,
        n_factors: int,
        likelihood: TableLikelihood,
        body: nn.Module | None = None,
        stem: nn.Linear | None = None,
    ) -> None:
        super().__init__()
        self.stem, self.body = stem, body
        n_inputs = n_factors if stem is None else stem.out_features
        self.width = 0 if body is None else _n_outputs(body, n_inputs, "decoder")
        self.readout = Readout(n_factors + self.width, likelihood, has_loadings=body is None)
        self.covariates: CovariateEmbedding | None = None

    def features(self, factors: Tensor, covariates: Tensor) -> Tensor:
        """What the readout takes. ``covariates`` is (rows, their cells)."""
        if self.body is None:
            return factors
        shift = 0.0 if self.covariates is None else self.covariates(covariates)
        hidden = factors if self.stem is None else self.stem(factors) + shift
        # A user's module may expect one batch axis, as batch normalisation does.
        hidden = self.body(hidden.flatten(0, -2)).view(*factors.shape[:-1], self.width)
        hidden = hidden + shift if self.stem is None else hidden
        return torch.cat([factors, hidden.to(factors)], -1)

    def forward(self, factors: Tensor, covariates: Tensor) -> TableDistribution:
        return self.readout(self.features(factors, covariates))

    def warm_start(self, fitted: "Decoder") -> None:
        self.readout.warm_start(fitted.readout)
        for new, old in ((self.stem, fitted.stem), (self.body, fitted.body)):
            if new is not None and old is not None:
                new.load_state_dict(old.state_dict())
        if self.covariates is not None and fitted.covariates is not None:
            self.covariates.warm_start(fitted.covariates)


def _n_outputs(body: nn.Module, n_inputs: int, role: str) -> int:
    """Find a module's number of outputs by calling it once, which also builds any lazy layers."""
    expected = f"The {role} must map a tensor of shape (rows, {n_inputs}) to one of (rows, any)"
    call: Callable[[Tensor], Tensor] = body.double().eval()
    try:
        with torch.no_grad():
            output = call(torch.zeros(2, n_inputs, dtype=torch.float64))
    except (RuntimeError, TypeError, ValueError) as error:
        raise DataError(f"{expected}, and it failed: {error}") from error
    if not isinstance(output, Tensor) or output.ndim != 2 or len(output) != 2:
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise DataError(f"{expected}. For two rows it gave {found}.")
    return output.shape[1]
