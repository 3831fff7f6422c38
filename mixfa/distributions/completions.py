"""Rows of a mixed Grassmann distribution, grouped for the sum over their missing binary cells."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mixfa.utils.chunks import rows_per_chunk
from mixfa.utils.distinct import distinct_rows


@dataclass(frozen=True)
class Completions:
    """A chunk of rows that each have m missing binary cells, and so 2^m possible completions."""

    rows: Tensor  # (rows,): their positions in the table
    real: Tensor  # (rows, p), zero where missing
    known: Tensor  # (rows, q): the binary cells, zero where missing
    gaps: Tensor  # (rows, m): the indices of the missing binary variables
    patterns: Tensor  # (patterns, p): the distinct masks of observed real cells
    pattern: Tensor  # (rows,): each row's index into ``patterns``
    width: int  # the most missing reals in any row, or 1 if there are reals and none is missing

    def states(self) -> Tensor:
        """Return the state index of each completion, of shape (rows, 2^m).

        In completion number c, the missing variable ``gaps[:, k]`` takes the value of bit k of c.
        """
        positions = torch.arange(self.known.shape[1], device=self.known.device)
        states = (self.known.long() << positions).sum(1, keepdim=True)
        for gap in self.gaps.T:
            states = torch.cat([states, states + (1 << gap[:, None])], 1)
        return states


class Precision(NamedTuple):
    """The inverse P = Σ⁻¹ = RᵀR of a covariance matrix, or of a batch of them."""

    matrix: Tensor  # P
    root: Tensor  # R
    half_log_det: Tensor  # of Σ

    @classmethod
    def of(cls, covariance: Tensor) -> Self:
        cholesky, _ = torch.linalg.cholesky_ex(covariance)
        identity = torch.eye(covariance.shape[-1]).to(covariance)
        root = torch.linalg.solve_triangular(cholesky, identity, upper=False)
        return cls(root.mT @ root, root, cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1))


class ObservedGaussians:
    """N(0, Σ) on each row's observed reals O, for the rows of a group.

    With P = Σ⁻¹, the missing reals M have the conditional mean −P_MM⁻¹ P_MO x_O, and
    det Σ_OO = det Σ det P_MM. So a pattern costs the cube of its number of gaps, and not of p.

    Attributes
    ----------
    log_normaliser : Tensor of shape (rows,)
        ½ log det(2π Σ_OO).
    """

    def __init__(self, precision: Precision, group: Completions) -> None:
        # A pattern lists its gaps first. Observed reals pad the list, with a unit diagonal.
        matrix, patterns, pattern = precision.matrix, group.patterns, group.pattern
        is_padding, gaps = (part[:, : group.width] for part in patterns.sort(dim=1, stable=True))
        is_pair = ~(is_padding[:, :, None] | is_padding[:, None, :])
        entries = gaps[:, :, None] * len(matrix) + gaps[:, None, :]
        blocks = matrix.flatten().index_select(0, entries.flatten()).view(entries.shape)
        identity = torch.eye(group.width, dtype=matrix.dtype, device=matrix.device)
        of_gaps, n_observed = Precision.of(blocks.where(is_pair, identity)), patterns.sum(1)
        self.inverses = (of_gaps.matrix * is_pair).index_select(0, pattern)
        self.precision, self.gaps, self.observed = precision, gaps[pattern], patterns[pattern]
        half_log_det = (precision.half_log_det + of_gaps.half_log_det) * (n_observed > 0)
        constant = n_observed.to(matrix) * (0.5 * math.log(2 * math.pi))
        self.log_normaliser = (half_log_det + constant).index_select(0, pattern)

    def complete(self, vectors: Tensor) -> Tensor:
        """Put the conditional means in the gaps of (..., rows, p) vectors."""
        vectors, gaps = vectors * self.observed, self.gaps.expand(*vectors.shape[:-1], -1)
        slopes = (vectors @ self.precision.matrix).gather(-1, gaps)
        return vectors.scatter_add(
            -1, gaps, -torch.einsum("rij,...rj->...ri", self.inverses, slopes)
        )

    def whiten(self, vectors: Tensor) -> Tensor:
        """Map (..., rows, p) vectors to ones whose inner products are u_Oᵀ Σ_OO⁻¹ v_O.

        The conditional means minimise vᵀPv, so their rounding errors hardly matter, even where Σ
        is nearly singular.
        """
        return self.complete(vectors) @ self.precision.root.T


def group_rows(values: Tensor, n_real: int) -> list[Completions]:
    """Group (rows, p + q) ``values`` by their number of missing binary cells, in bounded chunks."""
    missing = values[:, n_real:].isnan()
    counts, groups = missing.sum(1), []
    for count in counts.unique().tolist():
        chunk_rows = rows_per_chunk(2**count + values.shape[1] ** 2)
        for rows in (counts == count).nonzero()[:, 0].split(chunk_rows):
            real, known = values[rows, :n_real], values[rows, n_real:].nan_to_num()
            examples, pattern = distinct_rows(real.isnan())
            gaps = missing[rows].nonzero()[:, 1].view(len(rows), count)
            observed = ~real[examples].isnan()
            width = min(max(int((~observed).sum(1).max()), 1), n_real)
            parts = rows, real.nan_to_num(), known, gaps, observed, pattern
            groups.append(Completions(*parts, width))
    return groups
