"""What the compiled loops read and write.

A row's log joint density is f(u) = linear · u − ½ uᵀ precision u + Σ log p(cell | predictors). Each
predictor η = a · u + b is a *line*. The lines of the Gaussian columns that have intervals come
first, then one for each tabulated column, and then one for each level of a softmax. The axes of
lines and of nodes are padded to a whole number of SIMD vectors.
"""

from typing import NamedTuple

import numpy as np

from mixfa_kernels._numba.compiling import Array
from mixfa_kernels._numba.vectors import aligned_zeros


class Inputs(NamedTuple):
    """All that has a gradient. The gradients themselves come in this form too."""

    linear: Array  # (rows, K)
    precision: Array  # (rows, K, K)
    lines: Array  # (rows, K + 1, lines) with b last, or (1, K + 1, lines) if the rows share them
    log_noise: Array  # (interval columns,): the logarithms of their standard deviations
    splines: Array  # (tabulated levels × pieces, 4), as ``spline_sums`` has them


class Constants(NamedTuple):
    limits: Array  # (rows, interval columns, 2), or NaN where the cell is no interval
    slots: Array  # (rows, discrete columns + 1), as in `Cells`
    rotations: Array  # (rows, K, K), or (0, K, K) if the nodes are not rotated
    softmax_starts: Array  # (softmax columns + 1,): each one's first line, and the end of the last
    n_pieces: int
    nodes: Array  # (K, nodes)
    log_weights: Array  # (nodes,): the rule's, plus ½‖z‖²
    n_nodes: int  # without the padding


class Outputs(NamedTuple):
    log_total: Array  # (rows,)
    centre: Array  # (rows, K)
    cholesky: Array  # (rows, K, K)
    log_weights: Array  # (rows, nodes), as in `WeightedSample`, or (0, nodes) if they are unwanted


# The rows of ``Work.by_line``. With ℓ a cell's log-probability, SLOPE is ∂ℓ/∂η and CONCAVITY is
# −∂²ℓ/∂η². CURVATURE is that or zero, whichever is larger, and THIRD is its derivative. For the
# level of a softmax, the last three are all its probability. The rest are for intermediate results.
PREDICTOR, SLOPE, CONCAVITY, CURVATURE, THIRD, TO_PREDICTOR, SQUARE, ALONG, SPARE = range(9)
# The rows of ``Work.vectors``.
POINT, TRIAL, STEP, GRADIENT, TO_CENTRE = range(5)
# The first axis of ``Work.matrices``.
HESSIAN, SCALE, CROSS, TO_HESSIAN, PRODUCT = range(5)


class Work(NamedTuple):
    """One job's scratch space."""

    vectors: Array
    matrices: Array
    by_line: Array
    centred: Array  # (K, lines): a, less its expectation over the levels if it is in a softmax
    to_lines: Array  # (K + 1, lines)
    cell: Array  # (4, lines or nodes): intervals' moments, or a spline's coefficients
    moves: Array  # (K + 1, nodes): each point less the centre, and a row of ones
    weighted: Array  # (K + 1, nodes): ``moves`` times the posterior weights
    by_node: Array  # (2, nodes): the log-weights, and a row for intermediate results
    slopes: Array  # (lines, nodes): ∂ℓ/∂η
    saved: Array  # (lines, nodes): an interval's ∂ℓ/∂ log σ, a spline's t, or a level's logit
    pieces: Array  # (lines, nodes): a spline's row of ``Inputs.splines``

    @classmethod
    def of(cls, rank: int, n_lines: int, n_nodes: int) -> "Work":
        moves = aligned_zeros(rank + 1, n_nodes)
        moves[rank] = 1.0
        return cls(
            vectors=np.zeros((TO_CENTRE + 1, rank)),
            matrices=np.zeros((PRODUCT + 1, rank, rank)),
            by_line=aligned_zeros(SPARE + 1, n_lines),
            centred=aligned_zeros(rank, n_lines),
            to_lines=aligned_zeros(rank + 1, n_lines),
            cell=aligned_zeros(4, max(n_lines, n_nodes)),
            moves=moves,
            weighted=aligned_zeros(rank + 1, n_nodes),
            by_node=aligned_zeros(2, n_nodes),
            slopes=aligned_zeros(n_lines, n_nodes),
            saved=aligned_zeros(n_lines, n_nodes),
            pieces=np.zeros((n_lines, n_nodes), np.int32),
        )
