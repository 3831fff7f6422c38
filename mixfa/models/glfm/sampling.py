"""From a table to chains, and from the chains' draws to the module."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.models.glfm.agreement import Consensus, find_consensus
from mixfa.models.glfm.cells import Cells, ordinal_heads, read_cells, scalar_heads
from mixfa.models.glfm.chain import FeatureChain, Prior, harmonic_number
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import GLFMModel


class Sampling:
    """Builds chains on a canonical form of the table, and converts their draws back.

    Rows are sorted, and the levels of binary and categorical columns are ranked by frequency, so a
    chain's path does not depend on the order of the rows or on the levels' labels.

    Parameters
    ----------
    heads : mapping of str to Head
        The calibrated observation models, in the order of ``Cells``.
    values : Tensor of shape (rows, columns)
        The encoded table.
    free : boolean Tensor of shape (rows,)
        False for the pinned rows, which have the bias alone.
    prior : Prior
        The hyperparameters.
    """

    def __init__(
        self, heads: Mapping[str, Head], values: Tensor, free: Tensor, prior: Prior
    ) -> None:
        self.heads, self.prior = heads, prior
        cells = read_cells(heads.values(), values)
        # A binary column is flipped if its second level is the more frequent.
        levels = np.array([size for head in ordinal_heads(heads.values()) for size in head.levels])
        self.flipped = (levels == 2) & ((cells.ranks == 1).sum(0) > (cells.ranks == 0).sum(0))
        ranks = np.where(self.flipped & (cells.ranks >= 0), 1 - cells.ranks, cells.ranks)
        # For each entry of the heads' predictor, its canonical position and sign.
        self.entries, self.signs = np.arange(cells.starts[-1]), np.ones(cells.starts[-1])
        n_numeric = cells.starts[0] - len(levels)
        self.signs[n_numeric : cells.starts[0]] = 1 - 2 * self.flipped
        codes = cells.codes.copy()
        for column, first, last in zip(codes.T, cells.starts[:-1], cells.starts[1:], strict=True):
            counts = np.bincount(column[column >= 0], minlength=last - first)
            rank = np.argsort(np.argsort(-counts, kind="stable"))
            column[column >= 0] = rank[column[column >= 0]]
            self.entries[first:last] = first + rank
        keys = [*cells.upper.T[:n_numeric], *ranks.T, *codes.T, free.numpy()]
        self.order = order = np.lexsort(keys)
        sorted_rows = (part[order] for part in (cells.lower, cells.upper, ranks, codes))
        self.cells = Cells._make([*sorted_rows, cells.starts, cells.log_jacobian[order]])
        self.free, self.values = free.numpy()[order], values[order]

    def _edges(self, heads: Iterable[Head]) -> Tensor:
        """The heads' thresholds in canonical form, as (ordinal columns, most levels + 1)."""
        edges = [row for head in ordinal_heads(heads) for row in head.edges]
        if not edges:
            return torch.zeros(0, 3, dtype=torch.float64)
        padded = torch.nn.utils.rnn.pad_sequence(edges, batch_first=True, padding_value=torch.inf)
        padded[self.flipped, 1] *= -1
        return padded

    def chain(self, seed: int, n_tempered: int = 0) -> FeatureChain:
        """Start a chain with as many random features as the prior expects.

        A chain that starts without features mixes badly in a wide table: a new feature begins in
        one row, where it is rejected even if many rows would gain from it. A useless feature soon
        disappears.
        """
        edges = self._edges(self.heads.values())
        chain = FeatureChain(self.cells, self.free, edges, self.prior, seed, n_tempered)
        count = math.ceil(self.prior.alpha * harmonic_number(chain.n_free))
        start = chain.features.numpy()[:, chain.first_slot :][:, :count]
        start[:] = (np.random.default_rng(seed).random(start.shape) < 0.3) & self.free[:, None]
        return chain

    @torch.no_grad()
    def chain_from(self, draw: FeatureDraw, values: Tensor, seed: int) -> FeatureChain:
        """Start a chain from a fitted draw, with each row's features from one annealing run."""
        chain = FeatureChain(self.cells, self.free, self._edges(draw.head_list), self.prior, seed)
        count, first = min(draw.n_features, self.prior.max_features), chain.first_slot
        features, _ = draw.anneal(values[self.order], np.arange(len(values)), [seed])
        chain.features[self.free, first : first + count] = features[0, self.free, :count]
        weights = draw.weights[1 - first : 1 + count] * torch.from_numpy(self.signs)
        chain.weights[: first + count, self.entries] = weights
        noises = [head.noise_scale for head in scalar_heads(draw.head_list)]
        if self.prior.noise_variance is None:
            chain.noise.copy_(torch.cat([chain.noise[:0], *noises]))
        return chain

    @torch.no_grad()
    def model(
        self, draws: Sequence[Mapping[str, Tensor]], min_stability: float
    ) -> tuple[GLFMModel, Consensus]:
        """Build the module from the chains' draws, in the order that their consensus gives."""
        converted = [self._canonical_module(draw) for draw in draws]
        rows, n_pinned = self._canonical_values()[self.free], int((~self.free).sum())
        # Without a bias, or with pinned rows, a feature and its complement are different models.
        orient = self.prior.bias and not n_pinned
        consensus = find_consensus(converted, rows, n_pinned, min_stability, orient)
        for index, draw in enumerate(converted):
            draw.matches = draw.matches.new_tensor([f.matches[index] for f in consensus.features])
            self._restore_levels(draw)
        ordered = [converted[index] for index in consensus.order]
        return GLFMModel.from_draws(ordered, consensus.n_complete), consensus

    @torch.no_grad()
    def predictive(self, draws: Sequence[Mapping[str, Tensor]]) -> GLFMModel:
        """A module for ``log_prob`` alone, which needs no consensus on the features."""
        converted = [self._canonical_module(draw) for draw in draws]
        for draw in converted:
            self._restore_levels(draw)
        return GLFMModel.from_draws(converted, 1)

    def _canonical_values(self) -> Tensor:
        """The sorted table with canonical levels, so that no label affects the consensus."""
        values, heads = self.values.clone(), self.heads.values()
        by_support = {"ordered levels": self.cells.ranks, "unordered levels": self.cells.codes}
        for support, codes in by_support.items():
            columns = [c for h in heads if h.cell_support == support for c in h.columns.tolist()]
            values[:, columns] = torch.from_numpy(np.where(codes < 0, np.nan, codes))
        return values

    def _restore_levels(self, module: FeatureDraw) -> None:
        """Convert a draw from the canonical levels to the table's levels, in place."""
        module.weights.copy_(module.weights[:, self.entries] * torch.from_numpy(self.signs))
        flipped = torch.from_numpy(self.flipped)
        for head in ordinal_heads(module.head_list):
            head.edges[flipped[: len(head.columns)], 1] *= -1
            flipped = flipped[len(head.columns) :]

    def _canonical_module(self, draw: Mapping[str, Tensor]) -> FeatureDraw:
        """A chain's draw as a module. A feature of m rows gets the probability m / (N + 1)."""
        counts = draw["counts"][self.prior.bias :]
        by_frequency = counts.argsort(descending=True, stable=True)
        slots = self.prior.bias + by_frequency[: int((counts > 0).sum())]
        module = FeatureDraw(copy.deepcopy(self.heads), len(slots), 0)
        weights = draw["weights"]
        module.weights[0], module.weights[1:] = weights[0] * self.prior.bias, weights[slots]
        module.feature_probabilities.copy_(draw["counts"][slots] / (len(self.free) + 1))
        noise, edges = draw["noise"], draw["edges"]
        for head in scalar_heads(module.head_list):
            count = len(head.columns)
            head.log_noise_variance.copy_(2 * noise[:count].log())
            noise = noise[count:]
        for head in ordinal_heads(module.head_list):
            count = len(head.columns)
            head.edges, edges = edges[:count, : head.edges.shape[1]].clone(), edges[count:]
        return module
