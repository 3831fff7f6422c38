"""The loop over the rows, and the gradient of each one's quadrature.

The nodes are u = m + δ with δ = L⁻ᵀ R z, for the mode m and the curvature H = L Lᵀ there. The
logarithm Q of their sum depends on the parameters θ in three ways, with E over the weighted nodes:

1. At fixed nodes, by E ∂f/∂θ.
2. Through H, by ⟨H̄, ∂H/∂θ⟩, where H̄ is the symmetric part of −L⁻ᵀ Φ(I + Lᵀ E[δ ∇fᵀ] L⁻ᵀ) L⁻¹,
   and Φ takes the lower triangle with its diagonal halved (Murray, 2016, arXiv:1602.07527).
3. Through m, by v · ∂∇f/∂θ, where v = H⁻¹ (E ∇f + ⟨H̄, ∂H/∂m⟩), as ∇f(m) = 0 for all θ.

The last two vanish for an exact rule. With them the gradient is that of the approximation itself,
which a line search needs.
"""

import math

import numpy as np

from mixfa.models.classical.fused.arrays import (
    ALONG,
    CONCAVITY,
    CROSS,
    CURVATURE,
    POINT,
    PREDICTOR,
    PRODUCT,
    SCALE,
    SLOPE,
    SPARE,
    SQUARE,
    STEP,
    THIRD,
    TO_CENTRE,
    TO_HESSIAN,
    TO_PREDICTOR,
    Constants,
    Inputs,
    Outputs,
    Work,
)
from mixfa.models.classical.fused.modes import (
    chosen_line,
    find_mode,
    multiply,
    piece_of,
    solve,
    standardised_moments,
)
from mixfa.models.classical.fused.nodes import LOG_WEIGHTS, sum_nodes
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import exp, use_widest_vectors
from mixfa_kernels._numba.lanes import load, splat, store
from mixfa_kernels._numba.vectors import WIDTH, add_scaled, dot

# An interval's third derivatives come from differences, as they only correct for the rule's error.
_DIFFERENCE = 1e-5
_POWERS = np.eye(4)


@borrowing
def integrate_rows(
    inputs: Inputs,
    constants: Constants,
    sample_weight: Array,
    span: tuple[int, int],
    outputs: Outputs,
    gradients: Inputs,
    work: Work,
) -> None:
    """Integrate a span of rows. If they have weights, add up the weighted sum's gradients too.

    The steps are inlined, since passing these tuples in a call costs as much as a short row.
    """
    use_widest_vectors()
    for row in range(span[0], span[1]):
        root = outputs.cholesky[row]
        find_mode(inputs, constants, row, work, root)
        outputs.log_total[row] = sum_nodes(inputs, constants, row, root, work)
        for axis in range(len(root)):
            outputs.centre[row, axis] = work.vectors[POINT, axis]
        for node in range(constants.n_nodes if len(outputs.log_weights) else 0):
            outputs.log_weights[row, node] = work.by_node[LOG_WEIGHTS, node]
        if len(sample_weight):
            _at_fixed_nodes(inputs, constants, row, sample_weight[row], gradients, work)
            _through_curvature(root, work)
            _through_mode(inputs, constants, row, root, sample_weight[row], gradients, work)


@inlined
def _project(line: int, work: Work) -> None:
    """Write E[∂ℓ/∂η · (δ, 1)] for one line."""
    for axis in range(len(work.weighted)):
        work.to_lines[axis, line] = dot(work.slopes, line, work.weighted, axis)


@inlined
def _add_powers(to_splines: Array, line: int, weight: float, work: Work) -> None:
    """Add each node's weight times (1, t, t², t³) to the gradient of its piece.

    Neighbouring nodes often share a piece, and would wait for each other, so far ones take turns.
    """
    distances, pieces, posterior = work.saved[line], work.pieces[line], work.weighted[-1]
    one, linear = weight * load(_POWERS, 0, 4), weight * load(_POWERS, 1, 4)
    square, cube = weight * load(_POWERS, 2, 4), weight * load(_POWERS, 3, 4)
    count = len(pieces) // WIDTH
    for first in range(count):
        for turn in range(WIDTH):
            node = np.uint64(first + turn * count)
            t, at = distances[node], pieces[node]
            powers = one + t * (linear + t * (square + t * cube))
            store(to_splines, at, load(to_splines, at, 4) + posterior[node] * powers)


@inlined
def _at_fixed_nodes(
    inputs: Inputs, constants: Constants, row: int, weight: float, gradients: Inputs, work: Work
) -> None:
    """Add E ∂f/∂θ, but keep the lines' part in ``work``. Write E ∇f, and E[δ ∇fᵀ] as CROSS."""
    lines, starts, to_lines = (
        inputs.lines[row % len(inputs.lines)],
        constants.softmax_starts,
        work.to_lines,
    )
    first, rank = len(inputs.log_noise), len(work.centred)
    for axis in range(rank + 1):
        for line in range(to_lines.shape[1]):
            to_lines[axis, line] = 0.0
    for line in range(first):
        if not math.isnan(constants.limits[row, line, 0]):
            _project(line, work)
            gradients.log_noise[line] += weight * dot(work.saved, line, work.weighted, rank)
    for line in range(first, starts[0]):
        if constants.slots[row, line - first] >= 0:
            _project(line, work)
            _add_powers(gradients.splines, line, weight, work)
    for column in range(len(starts) - 1):
        if chosen_line(inputs, constants, row, column) >= 0:
            for line in range(starts[column], starts[column + 1]):
                _project(line, work)

    point, mean, second = work.vectors[POINT], work.vectors[STEP], work.matrices[PRODUCT]
    for a in range(rank):
        mean[a] = dot(work.weighted, a, work.moves, rank)
        for b in range(a + 1):
            second[a, b] = second[b, a] = dot(work.weighted, a, work.moves, b)
    precision = inputs.precision[row]
    for b in range(rank):
        slope, drift = inputs.linear[row, b], 0.0
        for c in range(rank):
            slope -= precision[b, c] * point[c]
            drift += precision[b, c] * mean[c]
        work.vectors[TO_CENTRE, b] = slope - drift + dot(to_lines, rank, lines, b)
        gradients.linear[row, b] = weight * (point[b] + mean[b])
        for a in range(rank):
            cross = mean[a] * slope + dot(to_lines, a, lines, b)
            for c in range(rank):
                cross -= second[a, c] * precision[b, c]
            work.matrices[CROSS, a, b] = cross
            square = second[a, b] + point[a] * (point[b] + mean[b]) + mean[a] * point[b]
            gradients.precision[row, a, b] = -0.5 * weight * square


@inlined
def _solve_transposed(root: Array, matrix: Array, out: Array) -> None:
    """Set out = L⁻ᵀ matrixᵀ."""
    for a in range(len(root) - 1, -1, -1):
        for b in range(len(root)):
            rest = matrix[b, a]
            for c in range(a + 1, len(root)):
                rest -= root[c, a] * out[c, b]
            out[a, b] = rest / root[a, a]


@inlined
def _through_curvature(root: Array, work: Work) -> None:
    """Write H̄ as TO_HESSIAN."""
    cross, product, lower = work.matrices[CROSS], work.matrices[PRODUCT], work.matrices[SCALE]
    rank = len(root)
    for a in range(rank):  # E[δ ∇fᵀ] L⁻ᵀ, in place
        for b in range(rank):
            for c in range(b):
                cross[a, b] -= cross[a, c] * root[b, c]
            cross[a, b] /= root[b, b]
    for a in range(rank):  # minus the symmetric part of Φ(·)
        for b in range(a + 1):
            entry = 1.0 * (a == b)
            for c in range(a, rank):
                entry += root[c, a] * cross[c, b]
            lower[a, b] = lower[b, a] = -0.5 * entry
    _solve_transposed(root, lower, product)
    _solve_transposed(root, product, work.matrices[TO_HESSIAN])


@inlined
def _combine(direction: Array, target: int, work: Work) -> None:
    """Write direction · d for each line's ``centred`` vector d, to a row of ``by_line``."""
    count = work.centred.shape[1] // WIDTH
    for at in range(count):
        products = splat(0.0, WIDTH)
        for axis in range(len(direction)):
            products += direction[axis] * load(work.centred, axis * count + at, WIDTH)
        store(work.by_line, target * count + at, products)


@inlined
def _intervals_at_mode(
    limits: Array, log_noise: Array, weight: float, to_log_noise: Array, work: Work
) -> None:
    """Add the part of the noise's gradient that comes through the slope and the curvature."""
    by_line, stretch = work.by_line, 1 - _DIFFERENCE
    standardised_moments(limits, log_noise, work, 0.0, stretch)
    for line in range(len(limits)):
        if not math.isnan(limits[line, 0]):
            inverse = stretch * exp(-log_noise[line])
            slope = inverse * work.cell[1, line] - by_line[SLOPE, line]
            curvature = inverse**2 * (1 - work.cell[2, line]) - by_line[CURVATURE, line]
            change = slope * by_line[ALONG, line] + curvature * by_line[SQUARE, line]
            to_log_noise[line] += weight * change / _DIFFERENCE


@inlined
def _splines_at_mode(
    inputs: Inputs, constants: Constants, row: int, weight: float, to_splines: Array, by_line: Array
) -> None:
    """Add the part of the coefficients' gradient that comes through the slope and the curvature."""
    first = len(inputs.log_noise)
    for line in range(first, constants.softmax_starts[0]):
        slot = constants.slots[row, line - first]
        if slot >= 0:
            piece = piece_of(by_line[PREDICTOR, line], constants.n_pieces)
            at, t = slot * constants.n_pieces + piece, by_line[PREDICTOR, line] - piece
            along = weight * by_line[ALONG, line]
            square = weight * by_line[SQUARE, line] if by_line[CURVATURE, line] > 0 else 0.0
            to_splines[at, 1] += along
            to_splines[at, 2] += 2 * (t * along - square)
            to_splines[at, 3] += 3 * t * (t * along - 2 * square)


@inlined
def _curvature_to_predictors(inputs: Inputs, constants: Constants, row: int, work: Work) -> None:
    """Write ⟨H̄, ∂H/∂η⟩ as TO_PREDICTOR and dᵀH̄d as SQUARE, and add 2 · CURVATURE · H̄d."""
    by_line, centred, starts = work.by_line, work.centred, constants.softmax_starts
    square, spare, limits = by_line[SQUARE], by_line[SPARE], constants.limits[row]
    standardised_moments(limits, inputs.log_noise, work, _DIFFERENCE, 1.0)
    for line in range(len(limits)):
        if not math.isnan(limits[line, 0]):
            inverse = exp(-inputs.log_noise[line])
            change = inverse**2 * (1 - work.cell[2, line]) - by_line[CURVATURE, line]
            by_line[THIRD, line] = change * inverse / _DIFFERENCE
    for line in range(len(square)):
        square[line] = 0.0
    for a in range(len(centred)):
        _combine(work.matrices[TO_HESSIAN, a], SPARE, work)
        for line in range(len(square)):
            square[line] += spare[line] * centred[a, line]
            work.to_lines[a, line] += 2 * by_line[CURVATURE, line] * spare[line]
    for column in range(len(starts) - 1):  # a softmax's probabilities sum to one
        mean = 0.0
        for line in range(starts[column], starts[column + 1]):
            mean += by_line[CURVATURE, line] * square[line]
        for line in range(starts[column], starts[column + 1]):
            square[line] -= mean
    multiply(by_line, TO_PREDICTOR, by_line, THIRD, by_line, SQUARE)


@inlined
def _through_mode(
    inputs: Inputs,
    constants: Constants,
    row: int,
    root: Array,
    weight: float,
    gradients: Inputs,
    work: Work,
) -> None:
    """Add the terms of H̄ and of v to the gradients, and the lines' terms at fixed nodes."""
    lines, to_lines = (
        inputs.lines[row % len(inputs.lines)],
        gradients.lines[row % len(gradients.lines)],
    )
    by_line, point, v, rank = work.by_line, work.vectors[POINT], work.vectors[STEP], len(root)
    _curvature_to_predictors(inputs, constants, row, work)
    for axis in range(rank):
        work.vectors[TO_CENTRE, axis] += dot(by_line, TO_PREDICTOR, lines, axis)
    solve(root, work.vectors[TO_CENTRE], v)
    _combine(v, ALONG, work)
    _intervals_at_mode(constants.limits[row], inputs.log_noise, weight, gradients.log_noise, work)
    _splines_at_mode(inputs, constants, row, weight, gradients.splines, by_line)
    multiply(by_line, SPARE, by_line, CONCAVITY, by_line, ALONG)
    add_scaled(by_line, TO_PREDICTOR, -1.0, by_line, SPARE)
    add_scaled(by_line, TO_PREDICTOR, 1.0, work.to_lines, rank)
    add_scaled(to_lines, rank, weight, by_line, TO_PREDICTOR)
    for a in range(rank):
        add_scaled(to_lines, a, weight, work.to_lines, a)
        add_scaled(to_lines, a, weight * v[a], by_line, SLOPE)
        add_scaled(to_lines, a, weight * point[a], by_line, TO_PREDICTOR)
        gradients.linear[row, a] += weight * v[a]
        for b in range(rank):
            moved = work.matrices[TO_HESSIAN, a, b] - 0.5 * (v[a] * point[b] + point[a] * v[b])
            gradients.precision[row, a, b] += weight * moved
