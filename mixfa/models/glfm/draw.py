"""One draw from the posterior: a latent feature model with a finite number of features."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads import Head
from mixfa.heads.argmax import top_quadrature
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.glfm.cells import read_cells, scalar_heads


class FeatureDraw(nn.Module):
    """Independent Bernoulli features, with the predictor bias + features @ weights.

    Parameters
    ----------
    heads : mapping of str to Head
        The observation models, in the order of ``Cells``.
    n_features : int
        The number of features in this draw.
    n_reference : int
        The number of reported features.

    Attributes
    ----------
    weights : Parameter of shape (1 + features, pseudo-observations)
        The bias, and then each feature's weights.
    matches : Tensor of shape (n_reference,)
        For each reported feature, 1 + the index of the same feature in this draw. It is negated for
        the feature's complement, and is 0 if there is no match.
    """

    shares: Tensor  # ``feature_probabilities``, under its key in model files
    matches: Tensor

    def __init__(self, heads: Mapping[str, Head], n_features: int, n_reference: int) -> None:
        super().__init__()
        self.heads = nn.ModuleDict(heads)
        self.widths = [sum(head.widths) for head in heads.values()]
        # The bias is the first row, so that there are weights even without features.
        zeros = torch.zeros(1 + n_features, sum(self.widths), dtype=torch.float64)
        self.weights = nn.Parameter(zeros)
        self.register_buffer("shares", zeros.new_zeros(n_features))
        self.register_buffer("matches", torch.zeros(n_reference, dtype=torch.long))

    @property
    def feature_probabilities(self) -> Tensor:
        """The prior probability that a new row has each feature, of shape (features,)."""
        return self.shares

    @property
    def n_features(self) -> int:
        """The number of features, without the bias."""
        return len(self.shares)

    @property
    def head_list(self) -> list[Head]:
        """The heads, in the order of the weights' columns."""
        return cast(list[Head], list(self.heads.values()))

    def from_reported(self, reported: Tensor, others: Tensor) -> Tensor:
        """Convert values of the reported features to this draw's order and orientation.

        The draw must have all the reported features. ``reported`` is (..., reported features).
        ``others`` is (..., features), and has the values for the features that are not reported.
        Their leading dimensions broadcast.
        """
        reported, slots = reported.to(others.dtype), self.matches.abs() - 1
        placement = torch.eye(self.n_features, dtype=others.dtype, device=others.device)[slots]
        oriented = torch.where(self.matches < 0, 1 - reported, reported)
        return oriented @ placement + others * (1 - placement.sum(0))

    def predictors(self, features: Tensor) -> Iterator[tuple[Head, Tensor]]:
        """Each head with its part of the predictor, for ``features`` of shape (..., features)."""
        predictor = self.weights[0] + features.to(self.weights.dtype) @ self.weights[1:]
        return zip(self.head_list, predictor.split(self.widths, -1), strict=True)

    def map_heads(self, function: Callable[[Head, Tensor], Tensor], features: Tensor) -> Tensor:
        """Join the results of ``function(head, predictor)``, in the table's order of columns."""
        by_head = [function(head, predictor) for head, predictor in self.predictors(features)]
        return torch.cat(by_head, -1)[..., torch.cat([h.columns for h in self.head_list]).argsort()]

    @torch.no_grad()
    def effects(self) -> Tensor:
        """The centred weights in noise standard deviations, (features, pseudo-observations)."""
        by_head = zip(self.head_list, self.weights[1:].split(self.widths, 1), strict=True)
        blocks = [
            weights / cast(GaussianHead, head).noise_scale if head.has_noise else weights
            for head, weights in by_head
        ]
        return self.centred(torch.cat(blocks, 1))

    def centred(self, weights: Tensor) -> Tensor:
        """Centre weights within each categorical column, where only differences matter."""
        blocks = []
        for head, block in zip(self.head_list, weights.split(self.widths, 1), strict=True):
            for part in block.split(head.widths, 1):
                blocks.append(part if head.has_noise else part - part.mean(1, keepdim=True))
        return torch.cat(blocks, 1)

    def cell_log_prob(self, values: Tensor, features: Tensor) -> Tensor:
        """log p(cell | features), of shape (particles, rows, columns), and zero if it is missing.

        ``features`` is (particles, rows or 1, features).
        """
        return self.map_heads(
            lambda head, predictor: head.log_prob(values[:, head.columns], predictor), features
        )

    def enumerate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Every pattern z, as (2^K, 1, K), and log p(z) + log p(row | z), as (2^K, rows)."""
        numbers = torch.arange(2**self.n_features, device=values.device)
        bits = torch.arange(self.n_features, device=values.device)
        features, probabilities = (numbers[:, None, None] >> bits) & 1, self.feature_probabilities
        log_prior = torch.where(features > 0, probabilities, 1 - probabilities).log().sum(2)
        return features, log_prior + self.cell_log_prob(values, features).sum(2)

    @torch.no_grad()
    def anneal(
        self,
        values: Tensor,
        seeds: np.ndarray,
        runs: Sequence[int],
        n_averaged: int = 0,
        by_inversion: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Sample these rows' features by annealed importance sampling, with one seed per row.

        ``runs`` has a number for each run, which selects its random numbers. The results are the
        features, (runs, rows, features), and their log-weights, (runs, rows). With ``n_averaged``,
        the features are replaced by Rao–Blackwellised probabilities, averaged over that many
        further Gibbs sweeps. ``by_inversion`` is as in ``GLFMModel``. The runs release the GIL.

        Annealing starts from the Gaussian with the pseudo-observations' marginal moments: for
        feature probabilities π, the mean is bias + π B and the variance is σ² + π (1 − π) B².
        """
        from mixfa.models.glfm.anneal import Target, anneal_rows

        heads, probabilities = self.head_list, self.feature_probabilities
        cells, weights = read_cells(heads, values), self.weights[1:]
        bias = self.weights[0] + torch.cat([cast(Tensor, head.intercept) for head in heads])
        noise = torch.ones_like(bias)
        noise_scales = [head.noise_scale for head in scalar_heads(heads)]
        noise[: cells.starts[0]] = torch.cat([bias[:0], *noise_scales])
        centre = bias + probabilities @ weights
        std = (noise**2 + (probabilities * (1 - probabilities)) @ weights**2).sqrt()
        nodes, cdfs = [], []
        for first, last in zip(cells.starts[:-1], cells.starts[1:], strict=True):
            # The quadrature needs one standard deviation for all the levels of a column.
            std[first:last] = common_std = std[first:last].square().mean().sqrt()
            grid, log_masses = top_quadrature(centre[first:last] / common_std)
            nodes.append(common_std * grid.expand_as(log_masses))
            cdfs.append(log_masses.exp().cumsum(1))
        tables = (torch.cat(blocks) if blocks else bias.new_zeros(0, 1) for blocks in (nodes, cdfs))
        fields = weights, bias, noise, probabilities, centre, std, *tables
        target = Target._make(field.contiguous().numpy(force=True) for field in fields)
        features, log_weights = anneal_rows(cells, target, seeds, runs, n_averaged, by_inversion)
        return torch.from_numpy(features).to(values.device), values.new_tensor(log_weights)
