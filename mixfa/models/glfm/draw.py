"""One draw from the posterior: a latent feature model with a finite number of features."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads import ArgmaxHead, Head
from mixfa.heads.argmax import top_quadrature
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.glfm.cells import read_cells


class FeatureDraw(nn.Module):
    """Features are independent Bernoullis, and the heads' predictor is bias + features @ weights.

    ``matches`` has, for each feature of the reference draw, 1 + the number of the same feature
    here; minus that for its complement; or 0 if there is none.
    """

    shares: Tensor
    matches: Tensor

    def __init__(self, heads: Mapping[str, Head], n_features: int, n_reference: int) -> None:
        super().__init__()
        self.heads = nn.ModuleDict(heads)
        self.widths = [sum(head.widths) for head in heads.values()]
        # The bias is the first row, so that there are weights even without features.
        self.weights = nn.Parameter(
            torch.zeros(1 + n_features, sum(self.widths), dtype=torch.float64)
        )
        self.register_buffer("shares", self.weights.new_zeros(n_features))
        self.register_buffer("matches", torch.zeros(n_reference, dtype=torch.long))

    @property
    def parts(self) -> list[Head]:
        return cast(list[Head], list(self.heads.values()))

    def predictors(self, features: Tensor) -> Iterator[tuple[Head, Tensor]]:
        predictor = self.weights[0] + features.to(self.weights.dtype) @ self.weights[1:]
        return zip(self.parts, predictor.split(self.widths, -1), strict=True)

    def join(self, by_head: list[Tensor]) -> Tensor:
        """Each head's columns, put back in the table's order."""
        return torch.cat(by_head, -1)[..., torch.cat([h.columns for h in self.parts]).argsort()]

    @torch.no_grad()
    def effects(self) -> Tensor:
        """Each feature's weights in noise deviations, and centred within a categorical column."""
        parts = []
        for head, own in zip(self.parts, self.weights[1:].split(self.widths, 1), strict=True):
            if isinstance(head, GaussianHead):
                parts.append(own / head.noise_scale)
            else:
                parts += [part - part.mean(1, keepdim=True) for part in own.split(head.widths, 1)]
        return torch.cat(parts, 1)

    def cell_log_prob(self, values: Tensor, features: Tensor) -> Tensor:
        """``features`` is (particles, rows or 1, features)."""
        return self.join(
            [h.log_prob(values[:, h.columns], own) for h, own in self.predictors(features)]
        )

    def enumerate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Every pattern, as (patterns, 1, features), and log p(pattern, row)."""
        numbers = torch.arange(2 ** len(self.shares), device=values.device)
        features = (
            numbers[:, None, None] >> torch.arange(len(self.shares), device=values.device)
        ) & 1
        log_prior = torch.where(features > 0, self.shares, 1 - self.shares).log().sum(2)
        return features, log_prior + self.cell_log_prob(values, features).sum(2)

    @torch.no_grad()
    def annealer(self, values: Tensor, seeds: np.ndarray) -> Any:
        """A function from a run's number to each row's features and log-weight. It needs no GIL."""
        from mixfa.models.glfm.anneal import Target, anneal_rows
        from mixfa_kernels.vectors import padded

        cells, weights = read_cells(self.parts, values), self.weights[1:]
        scalars = [cast(Any, h) for h in self.parts if not isinstance(h, ArgmaxHead)]
        bias = self.weights[0] + torch.cat([cast(Tensor, h.intercept) for h in self.parts])
        noise = torch.ones_like(bias)
        noise[: cells.starts[0]] = torch.cat([bias[:0], *(h.noise_scale for h in scalars)])
        centre = bias + self.shares @ weights
        spread = (noise**2 + (self.shares * (1 - self.shares)) @ weights**2).sqrt()
        nodes, sums = [], []
        for first, last in zip(cells.starts[:-1], cells.starts[1:], strict=True):
            spread[first:last] = common = spread[first:last].square().mean().sqrt()
            grid, logs = top_quadrature(centre[first:last] / common)
            nodes.append(common * grid.expand_as(logs))
            sums.append(logs.exp().cumsum(1))
        tables = (torch.cat(part) if part else bias.new_zeros(0, 1) for part in (nodes, sums))
        parts = bias, noise, self.shares, centre, spread, *tables
        target = Target(
            padded(weights.numpy(force=True)),
            *(part.contiguous().numpy(force=True) for part in parts),
        )

        def run(number: int) -> tuple[Tensor, Tensor]:
            features, logs = np.empty((len(values), len(weights)), np.uint8), np.empty(len(values))
            anneal_rows(cells, target, seeds, number, features, logs)
            return torch.from_numpy(features).to(values.device), torch.from_numpy(logs).to(values)

        return run
