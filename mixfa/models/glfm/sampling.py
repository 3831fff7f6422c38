"""From a table to chains, and from the chains' draws to the module."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mixfa.heads import Head, ProbitHead
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.glfm.cells import Cells, read_cells
from mixfa.models.glfm.chain import FeatureChain, Prior, harmonic_number
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import GLFMModel

_SAME_FEATURE = 0.5  # the largest distance between two features' weights, over their length


class Sampling:
    """The table in a canonical form, so that a chain's path depends on nothing but its content.

    Rows are sorted, and levels without an order are ranked by frequency.
    """

    def __init__(
        self, heads: Mapping[str, Head], values: Tensor, free: Tensor, prior: Prior
    ) -> None:
        self.heads, self.prior = heads, prior
        cells = read_cells(heads.values(), values)
        self.probits = [head for head in heads.values() if isinstance(head, ProbitHead)]
        levels = np.array([count for head in self.probits for count in head.levels], int)
        self.flipped = (levels == 2) & ((cells.ranks == 1).sum(0) > (cells.ranks == 0).sum(0))
        ranks = np.where(self.flipped & (cells.ranks >= 0), 1 - cells.ranks, cells.ranks)
        # The canonical entry behind each of the heads' own, and its sign.
        self.entries, self.signs = np.arange(cells.starts[-1]), np.ones(cells.starts[-1])
        continuous = cells.starts[0] - len(levels)
        self.signs[continuous : cells.starts[0]] = 1 - 2 * self.flipped
        codes = cells.codes.copy()
        for own, first, last in zip(codes.T, cells.starts[:-1], cells.starts[1:], strict=True):
            counts = np.bincount(own[own >= 0], minlength=last - first)
            rank = np.argsort(np.argsort(-counts, kind="stable"))
            own[own >= 0], self.entries[first:last] = rank[own[own >= 0]], first + rank
        keys = [*cells.upper.T[:continuous], *ranks.T, *codes.T, free.numpy()]
        self.order = order = np.lexsort(keys)
        sorted_rows = (part[order] for part in (cells.lower, cells.upper, ranks, codes))
        self.cells = Cells._make([*sorted_rows, cells.starts, cells.log_jacobian[order]])
        self.free = free.numpy()[order]

    def _flip(self, edges: Tensor) -> Tensor:
        edges = edges.clone()
        edges[self.flipped, 1] *= -1
        return edges

    def _edges(self, heads: Sequence[Head]) -> Tensor:
        own = [row for head in heads if isinstance(head, ProbitHead) for row in head.edges]
        if not own:
            return torch.zeros(0, 3, dtype=torch.float64)
        return self._flip(
            torch.nn.utils.rnn.pad_sequence(own, batch_first=True, padding_value=torch.inf)
        )

    def chain(self, seed: int) -> FeatureChain:
        """One that starts with as many features as the prior expects, spread at random.

        In a wide table a feature of one row is too costly to be born, even where one of many rows
        would pay, while a useless one dies soon enough.
        """
        chain = FeatureChain(self.cells, self.free, self._edges(self.probits), self.prior, seed)
        count = math.ceil(self.prior.alpha * harmonic_number(int(self.free.sum())))
        start = chain.features.numpy()[:, chain.first :][:, :count]
        start[:] = (np.random.default_rng(seed).random(start.shape) < 0.3) & self.free[:, None]
        return chain

    @torch.no_grad()
    def chain_from(self, draw: FeatureDraw, values: Tensor, seed: int) -> FeatureChain:
        """One that starts from a fitted draw."""
        chain = FeatureChain(self.cells, self.free, self._edges(draw.parts), self.prior, seed)
        count, first = min(len(draw.shares), self.prior.max_features), chain.first
        features, _ = draw.annealer(values[self.order], np.arange(len(values)))(seed)
        chain.features[:, first : first + count] = (
            features[:, :count] * torch.from_numpy(self.free)[:, None]
        )
        weights = draw.weights[1 - first : 1 + count] * torch.from_numpy(self.signs)
        chain.weights[: first + count, self.entries] = weights
        noises = [head.noise_scale for head in draw.parts if isinstance(head, GaussianHead)]
        chain.noise.copy_(torch.cat([chain.noise[:0], *noises]))
        return chain

    def slots(self, draw: Mapping[str, Tensor]) -> Tensor:
        """Those that hold features, the commonest first."""
        counts = draw["counts"][self.prior.bias :]
        return (
            self.prior.bias
            + counts.argsort(descending=True, stable=True)[: int((counts > 0).sum())]
        )

    @torch.no_grad()
    def model(self, draws: Sequence[Mapping[str, Tensor]]) -> GLFMModel:
        """The first draw becomes the reference."""
        model = GLFMModel(self.heads, [len(self.slots(draw)) for draw in draws])
        for module, draw in zip(model.draws, draws, strict=True):
            slots, weights = (
                self.slots(draw),
                draw["weights"][:, self.entries] * torch.from_numpy(self.signs),
            )
            module.weights[0], module.weights[1:] = weights[0] * self.prior.bias, weights[slots]
            module.shares = draw["counts"][slots] / (len(self.free) + 1)
            noise, edges = draw["noise"], self._flip(draw["edges"])
            for head in module.parts:
                count = len(head.columns)
                if isinstance(head, GaussianHead):
                    head.log_noise_variance.copy_(2 * noise[:count].log())
                    noise = noise[count:]
                if isinstance(head, ProbitHead):
                    head.edges, edges = edges[:count, : head.edges.shape[1]].clone(), edges[count:]
            module.matches = _match(model.draws[0].effects(), module.effects())
        return model


def _match(reference: Tensor, own: Tensor) -> Tensor:
    same, opposite = (
        torch.cdist(reference, sign * own) / reference.norm(dim=1)[:, None] for sign in (1, -1)
    )
    distance = torch.minimum(same, opposite).clamp_max(_SAME_FEATURE)
    matches = torch.zeros(len(reference), dtype=torch.long)
    for row, column in zip(*linear_sum_assignment(distance.numpy()), strict=True):
        if distance[row, column] < _SAME_FEATURE:
            matches[row] = (1 + column) * (1 if same[row, column] <= opposite[row, column] else -1)
    return matches
