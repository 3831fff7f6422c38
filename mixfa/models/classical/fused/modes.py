"""One row's mode, and the curvature there."""

import math

import numpy as np

from mixfa.models.classical.fused.arrays import (
    CONCAVITY,
    CURVATURE,
    GRADIENT,
    HESSIAN,
    POINT,
    PREDICTOR,
    SLOPE,
    SPARE,
    STEP,
    THIRD,
    TRIAL,
    Constants,
    Inputs,
    Work,
)
from mixfa.models.integration.laplace import STEP_REDUCTION
from mixfa_kernels._numba import loops
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import exp, interval_moments, use_widest_vectors
from mixfa_kernels._numba.lanes import load, store
from mixfa_kernels._numba.vectors import WIDTH, add_scaled, copy_row, dot

_MAX_EVALUATIONS = 100
# On the squared Newton decrement. A looser one would leave jumps in the loss for a line search.
_TOLERANCE = 1e-16
_SLACK = 1e-7  # a step may lower f by this much, as a narrow interval's mass has rounding error


@inlined
def piece_of(argument: float, n_pieces: int) -> np.int32:
    """Find the piece of a spline that serves an argument. A NaN gets the first."""
    return np.int32(min(max(0.0, argument), n_pieces - 1.0))


@inlined
def multiply(target: Array, row: int, left: Array, first: int, right: Array, second: int) -> None:
    """Set target[row] = left[first] · right[second], element by element."""
    count = target.shape[1] // WIDTH
    for at in range(count):
        product = load(left, first * count + at, WIDTH) * load(right, second * count + at, WIDTH)
        store(target, row * count + at, product)


@borrowing
def factorise(matrix: Array, root: Array) -> None:
    """Write the Cholesky factor of a matrix, whose lower triangle alone is read."""
    for a in range(len(root)):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(rest) if a == b else rest / root[b, b]


@borrowing
def solve(root: Array, right: Array, out: Array) -> float:
    """Set out = H⁻¹ right for H = root rootᵀ, and return rightᵀ H⁻¹ right."""
    square = 0.0
    for a in range(len(out)):
        rest = right[a]
        for b in range(a):
            rest -= root[a, b] * out[b]
        out[a] = rest / root[a, a]
        square += out[a] * out[a]
    for a in range(len(out) - 1, -1, -1):
        for b in range(a + 1, len(out)):
            out[a] -= root[b, a] * out[b]
        out[a] /= root[a, a]
    return square


@borrowing
def replace_by_moments(moments: Array, count: int) -> None:
    """Replace limits in the first two rows by the log-masses, the means and the variances."""
    use_widest_vectors()
    first, second, third = moments[0], moments[1], moments[2]
    for at in range(-(-count // WIDTH) * WIDTH):
        first[at], second[at], third[at] = interval_moments(first[at], second[at])


@inlined
def standardised_moments(
    limits: Array, log_noise: Array, work: Work, shift: float, stretch: float
) -> None:
    """Fill ``work.cell`` for a row's intervals, with stretch · x − shift for each limit x."""
    for line in range(len(limits)):
        inverse, predictor = stretch * exp(-log_noise[line]), work.by_line[PREDICTOR, line]
        for side in range(2):
            work.cell[side, line] = (limits[line, side] - predictor) * inverse - shift
    replace_by_moments(work.cell, len(limits))


@inlined
def _expand_intervals(limits: Array, log_noise: Array, work: Work) -> float:
    value, by_line, moments = 0.0, work.by_line, work.cell
    standardised_moments(limits, log_noise, work, 0.0, 1.0)
    for line in range(len(limits)):
        if not math.isnan(limits[line, 0]):
            inverse = exp(-log_noise[line])
            value += moments[0, line] + 0.0 * by_line[PREDICTOR, line]  # which passes on a NaN
            by_line[SLOPE, line] = inverse * moments[1, line]
            curvature = inverse * inverse * (1 - moments[2, line])
            by_line[CONCAVITY, line] = by_line[CURVATURE, line] = curvature
    return value


@inlined
def _expand_splines(inputs: Inputs, constants: Constants, row: int, by_line: Array) -> float:
    value, first, splines = 0.0, len(inputs.log_noise), inputs.splines
    for line in range(first, constants.softmax_starts[0]):
        slot = constants.slots[row, line - first]
        if slot >= 0:
            piece = piece_of(by_line[PREDICTOR, line], constants.n_pieces)
            at, t = slot * constants.n_pieces + piece, by_line[PREDICTOR, line] - piece
            linear, square, cube = splines[at, 1], splines[at, 2], splines[at, 3]
            value += splines[at, 0] + t * (linear + t * (square + t * cube))
            by_line[SLOPE, line] = linear + t * (2 * square + 3 * t * cube)
            by_line[CONCAVITY, line] = concavity = -2 * square - 6 * t * cube
            by_line[CURVATURE, line] = max(concavity, 0.0)
            by_line[THIRD, line] = -6 * cube if concavity > 0 else 0.0
    return value


@inlined
def chosen_line(inputs: Inputs, constants: Constants, row: int, column: int) -> int:
    """Find the line of the level in a row's cell of a softmax column, or −1 in a gap."""
    first = constants.softmax_starts[0]
    slot = constants.slots[row, first - len(inputs.log_noise) + column]
    return -1 if slot < 0 else first + slot - len(inputs.splines) // constants.n_pieces


@inlined
def _expand_softmax(start: int, end: int, chosen: int, work: Work) -> float:
    by_line = work.by_line
    logits, shares = by_line[PREDICTOR, start:end], by_line[CURVATURE, start:end]
    peak, mass = logits[0], 0.0
    for level in range(len(logits)):
        peak = max(peak, logits[level])
    for level in range(len(logits)):
        shares[level] = exp(logits[level] - peak)
    for level in range(len(logits)):
        mass += shares[level]
    inverse = 1 / mass
    for line in range(start, end):
        share = by_line[CURVATURE, line] * inverse
        by_line[CURVATURE, line] = by_line[CONCAVITY, line] = by_line[THIRD, line] = share
        by_line[SLOPE, line] = (line == chosen) - share
    for axis in range(len(work.centred)):
        vectors = work.centred[axis, start:end]
        mean = loops.dot(shares, vectors)
        for level in range(len(vectors)):
            vectors[level] -= mean
    return by_line[PREDICTOR, chosen] - peak - math.log(mass)


@inlined
def _expand(inputs: Inputs, constants: Constants, row: int, work: Work) -> float:
    """Return f at the TRIAL point, and write its GRADIENT and the HESSIAN's lower triangle.

    That is the curvature, precision + Σ CURVATURE · d dᵀ over the ``centred`` vectors d.
    """
    lines, by_line, centred = inputs.lines[row % len(inputs.lines)], work.by_line, work.centred
    vectors, starts, rank = work.vectors, constants.softmax_starts, len(centred)
    copy_row(by_line, PREDICTOR, lines, rank)
    for axis in range(rank):
        add_scaled(by_line, PREDICTOR, vectors[TRIAL, axis], lines, axis)
        copy_row(centred, axis, lines, axis)
    value = _expand_intervals(constants.limits[row], inputs.log_noise, work)
    value += _expand_splines(inputs, constants, row, by_line)
    for column in range(len(starts) - 1):
        chosen = chosen_line(inputs, constants, row, column)
        if chosen >= 0:
            value += _expand_softmax(starts[column], starts[column + 1], chosen, work)
    for a in range(rank):
        slope = inputs.linear[row, a]
        for b in range(rank):
            slope -= inputs.precision[row, a, b] * vectors[TRIAL, b]
        value += 0.5 * (inputs.linear[row, a] + slope) * vectors[TRIAL, a]
        vectors[GRADIENT, a] = slope + dot(by_line, SLOPE, centred, a)
        multiply(by_line, SPARE, by_line, CURVATURE, centred, a)
        for b in range(a + 1):
            of_cells = dot(by_line, SPARE, centred, b)
            work.matrices[HESSIAN, a, b] = inputs.precision[row, a, b] + of_cells
    return value


@inlined
def find_mode(inputs: Inputs, constants: Constants, row: int, work: Work, root: Array) -> None:
    """Run Newton's method from the mode of the quadratic part, quartering a step that lowers f.

    It leaves the mode in POINT, its expansion in ``work``, and the curvature's factor in ``root``.
    """
    point, trial, step = work.vectors[POINT], work.vectors[TRIAL], work.vectors[STEP]
    for derivative in range(SLOPE, THIRD + 1):  # a gap's lines are never written
        for line in range(work.by_line.shape[1]):
            work.by_line[derivative, line] = 0.0
    factorise(inputs.precision[row], root)
    solve(root, inputs.linear[row], point)
    best, decrement, fraction = -math.inf, 0.0, 0.0
    for evaluation in range(_MAX_EVALUATIONS):
        # The last evaluation must be at the point that is kept.
        is_last = fraction * fraction * decrement <= _TOLERANCE and evaluation > 0
        is_last |= evaluation == _MAX_EVALUATIONS - 1
        for axis in range(len(point)):
            trial[axis] = point[axis]
            if evaluation and not is_last:
                trial[axis] += fraction * step[axis]
        value = _expand(inputs, constants, row, work)
        if evaluation and not (is_last or value >= best - _SLACK * (1 + abs(best))):
            fraction *= STEP_REDUCTION
            continue
        for axis in range(len(point)):
            point[axis] = trial[axis]
        factorise(work.matrices[HESSIAN], root)
        best, decrement, fraction = value, solve(root, work.vectors[GRADIENT], step), 1.0
        if is_last or not decrement > _TOLERANCE:
            return
