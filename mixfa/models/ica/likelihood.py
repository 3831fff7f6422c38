"""The likelihood of the binary cells: of every pair of columns, or of whole rows (eq. 7)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mixfa.models.ica.objective import Cost, SegmentObjective, SourceObjective
from mixfa.models.ica.orthant import PatternTree, draw_responses, missing_cell_signs, sobol_uniforms
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices
from mixfa.utils.distinct import merge_equal_rows

N_FIT_PARTICLES = 128
MAX_MLE_COLUMNS = 20


class PairwiseObjective(SegmentObjective[tuple[Tensor, Tensor]]):
    """The negative pairwise composite log-likelihood per row, plus the prior.

    For N rows of n columns, and the counts n_uijab of ``pair_counts`` as ``statistics``:

        −Σ_u Σ_{i<j} Σ_{a,b} n_uijab log P(x_i = a, x_j = b | u) / (N (n − 1)).

    Each cell is in n − 1 pairs, so the division makes it count once.
    """

    def _pairs(self) -> Tensor:
        """The columns i < j of each pair, of shape (2, pairs)."""
        columns = len(self.model.mixing)
        return torch.triu_indices(columns, columns, 1, device=self.proportions.device)

    def cost(self, n_rows: int) -> Cost:
        n_tables = n_rows * math.comb(len(self.model.mixing), 2)
        work = f"computes the probabilities of {n_tables:,} tables of 2 × 2 cells"
        return Cost(4e-7 * n_tables, work, "Use method='blica'.")

    def prepare(self, values: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        (first, second), counts = self._pairs(), self.statistics[values]
        normaliser = self.total_weight * self.proportions[values].sum() * (counts.shape[1] - 1)
        return values, counts[:, first, second].flatten(-2) / normaliser

    def forward(self, points: Tensor, batch: tuple[Tensor, Tensor]) -> Iterator[Tensor]:
        (segments, frequencies), (parameters, _) = batch, self.unpack(points)
        head, in_batch = self.model.head, parameters.of_segments(segments)
        covariance = in_batch.latent_covariance(head)
        std = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        standardised_mean = in_batch.latent_mean(head) / std
        first, second = self._pairs()
        correlation = covariance[..., first, second] / (std[..., first] * std[..., second])
        probabilities = head.pair_probabilities(  # (starts, segments, pairs, 4)
            standardised_mean[..., first], standardised_mean[..., second], correlation
        )
        penalty = self.penalty(parameters)
        yield penalty - (frequencies * (probabilities + 1e-290).log()).sum((-3, -2, -1))


class FullLikelihoodObjective(SourceObjective[list[tuple[PatternTree, Tensor]]]):
    """The negative log-likelihood per row, −Σ_i w_i log P(x_i | u_i) / Σ_i w_i, plus the prior.

    A batch holds the distinct rows in chunks, each as a prefix tree and its normalised weights.
    """

    def cost(self, n_rows: int) -> Cost:
        columns, n_segments = len(self.model.mixing), len(self.proportions)
        n_nodes = sum(min(n_rows, n_segments * 2**column) for column in range(1, columns + 1))
        work = f"integrates over {columns} columns for each distinct one of {n_rows:,} rows"
        return Cost(6e-8 * N_FIT_PARTICLES * n_nodes, work, "Use method='pairwise'.")

    def prepare(self, values: Tensor, sample_weight: Tensor) -> list[tuple[PatternTree, Tensor]]:
        # With the segment first, the rows are sorted so that those in a chunk share prefixes.
        rows, totals = merge_equal_rows(values.roll(1, 1), sample_weight / sample_weight.sum())
        return [
            (PatternTree.build(rows[chunk, 1:], rows[chunk, 0].long()), totals[chunk])
            for chunk in row_slices(len(rows), 8 * N_FIT_PARTICLES, LARGE_CHUNK_ELEMENTS)
        ]

    def forward(self, points: Tensor, batch: list[tuple[PatternTree, Tensor]]) -> Iterator[Tensor]:
        head = self.model.head
        uniforms = sobol_uniforms(N_FIT_PARTICLES, len(self.model.mixing), points)[:-1]
        # The model holds the starting values, so the signs are fixed and the loss is smooth.
        signs = missing_cell_signs(self.model.mixing.detach())
        yield self.penalty(self.unpack(points)[0])
        for tree, totals in batch:
            parameters, _ = self.unpack(points)  # again, as terms must not share a graph
            factors, _ = torch.linalg.cholesky_ex(parameters.latent_covariance(head))
            by_start = []
            for mean, factor in zip(parameters.latent_mean(head)[..., None], factors, strict=True):
                log_weight, _ = draw_responses(head, tree.layers, mean, factor, uniforms, signs)
                log_prob = log_weight.logsumexp(1) - math.log(log_weight.shape[1])
                by_start.append(log_prob[tree.leaf] @ totals)
            yield -torch.stack(by_start)
