"""One row's log joint density at the nodes around its mode, and each line's slope there."""

import math

from mixfa.models.classical.fused.arrays import POINT, PREDICTOR, SCALE, Constants, Inputs, Work
from mixfa.models.classical.fused.modes import chosen_line, piece_of, replace_by_moments
from mixfa_kernels._numba.compiling import Array, inlined
from mixfa_kernels._numba.elementary import exp, exp2, log
from mixfa_kernels._numba.lanes import largest, load, maximum, splat, store, total
from mixfa_kernels._numba.vectors import BLOCK, WIDTH, add_scaled, transpose_block

LOG_WEIGHTS, _SPARE = range(2)  # the rows of ``Work.by_node``
_LOG2_E = 1 / math.log(2)


@inlined
def _place(inputs: Inputs, constants: Constants, row: int, root: Array, work: Work) -> None:
    """Write the moves δ = L⁻ᵀ R z, and start the log-weights with f's quadratic part."""
    scale, point, moves, rank = work.matrices[SCALE], work.vectors[POINT], work.moves, len(root)
    count, precision, level = moves.shape[1] // WIDTH, inputs.precision[row], 0.0
    for a in range(rank - 1, -1, -1):
        for b in range(rank):
            rest = constants.rotations[row, a, b] if len(constants.rotations) else 1.0 * (a == b)
            for c in range(a + 1, rank):
                rest -= root[c, a] * scale[c, b]
            scale[a, b] = rest / root[a, a]
        level -= math.log(root[a, a])
    for at in range(count):
        for a in range(rank):
            move = splat(0.0, WIDTH)
            for b in range(rank):
                move += scale[a, b] * load(constants.nodes, b * count + at, WIDTH)
            store(moves, a * count + at, move)
        logs = load(constants.log_weights, at, WIDTH) + level
        for a in range(rank):
            factor = load(moves, a * count + at, WIDTH) + point[a]
            rest_of_row = inputs.linear[row, a] - 0.5 * precision[a, a] * factor
            for b in range(a):
                rest_of_row -= precision[a, b] * (load(moves, b * count + at, WIDTH) + point[b])
            logs += factor * rest_of_row
        store(work.by_node, at, logs)


@inlined
def _predict(lines: Array, line: int, work: Work) -> None:
    """Write a line's predictor at each node to its row of ``saved``."""
    count, centre = work.moves.shape[1] // WIDTH, work.by_line[PREDICTOR, line]
    for at in range(count):
        store(work.saved, line * count + at, splat(centre, WIDTH))
    for axis in range(len(lines) - 1):
        add_scaled(work.saved, line, lines[axis, line], work.moves, axis)


@inlined
def _add_interval(lower: float, upper: float, inverse: float, line: int, work: Work) -> None:
    """With m and v the moments of the standardised residual, ∂ℓ/∂ log σ = m² + v − 1."""
    moments, count = work.cell, work.moves.shape[1] // WIDTH
    stride = moments.shape[1] // WIDTH
    for at in range(count):
        predictor = load(work.saved, line * count + at, WIDTH)
        store(moments, at, (lower - predictor) * inverse)
        store(moments, stride + at, (upper - predictor) * inverse)
    replace_by_moments(moments, count * WIDTH)
    for at in range(count):
        mean, variance = load(moments, stride + at, WIDTH), load(moments, 2 * stride + at, WIDTH)
        store(work.by_node, at, load(work.by_node, at, WIDTH) + load(moments, at, WIDTH))
        store(work.slopes, line * count + at, mean * inverse)
        store(work.saved, line * count + at, mean * mean + variance - 1.0)


@inlined
def _add_spline(splines: Array, slot: int, n_pieces: int, line: int, work: Work) -> None:
    arguments, pieces, count = work.saved[line], work.pieces[line], work.moves.shape[1] // WIDTH
    for node in range(len(pieces)):
        piece = piece_of(arguments[node], n_pieces)
        pieces[node] = slot * n_pieces + piece
        arguments[node] -= piece
    for block in range(len(pieces) // BLOCK):
        node = BLOCK * block
        rows = pieces[node], pieces[node + 1], pieces[node + 2], pieces[node + 3]
        transpose_block(work.cell, 0, node, splines, rows, 0)
    stride = work.cell.shape[1] // WIDTH
    for at in range(count):
        t = load(work.saved, line * count + at, WIDTH)
        cubic = t * load(work.cell, 3 * stride + at, WIDTH)
        quadratic = t * (load(work.cell, 2 * stride + at, WIDTH) + cubic)
        linear = load(work.cell, stride + at, WIDTH) + quadratic
        value = load(work.cell, at, WIDTH) + t * linear
        store(work.by_node, at, load(work.by_node, at, WIDTH) + value)
        store(work.slopes, line * count + at, linear + quadratic + t * cubic)


@inlined
def _add_softmax(start: int, end: int, chosen: int, work: Work) -> None:
    logits, slopes, count = work.saved, work.slopes, work.moves.shape[1] // WIDTH
    for at in range(count):
        own = peak = load(logits, chosen * count + at, WIDTH)
        for line in range(start, end):
            peak = maximum(peak, load(logits, line * count + at, WIDTH))
        mass = splat(0.0, WIDTH)
        for line in range(start, end):
            share = exp2((load(logits, line * count + at, WIDTH) - peak) * _LOG2_E)
            store(slopes, line * count + at, share)
            mass += share
        inverse = -1.0 / mass
        for line in range(start, end):
            store(slopes, line * count + at, load(slopes, line * count + at, WIDTH) * inverse)
        store(slopes, chosen * count + at, load(slopes, chosen * count + at, WIDTH) + 1.0)
        store(work.by_node, at, load(work.by_node, at, WIDTH) + own - peak + 0.0 * mass)
        store(work.by_node, _SPARE * count + at, mass)
    logs, masses = work.by_node[LOG_WEIGHTS], work.by_node[_SPARE]
    for node in range(len(logs)):
        logs[node] -= log(masses[node])


@inlined
def sum_nodes(inputs: Inputs, constants: Constants, row: int, root: Array, work: Work) -> float:
    """Return the logarithm of the weights' sum, and write the moves times the posterior."""
    lines, limits, starts = (
        inputs.lines[row % len(inputs.lines)],
        constants.limits,
        constants.softmax_starts,
    )
    first, n_pieces = len(inputs.log_noise), constants.n_pieces
    _place(inputs, constants, row, root, work)
    for line in range(first):
        if not math.isnan(limits[row, line, 0]):
            _predict(lines, line, work)
            inverse = exp(-inputs.log_noise[line])
            _add_interval(limits[row, line, 0], limits[row, line, 1], inverse, line, work)
    for line in range(first, starts[0]):
        slot = constants.slots[row, line - first]
        if slot >= 0:
            _predict(lines, line, work)
            _add_spline(inputs.splines, slot, n_pieces, line, work)
    for column in range(len(starts) - 1):
        chosen = chosen_line(inputs, constants, row, column)
        if chosen >= 0:
            for line in range(starts[column], starts[column + 1]):
                _predict(lines, line, work)
            _add_softmax(starts[column], starts[column + 1], chosen, work)

    count, peaks = work.moves.shape[1] // WIDTH, load(work.by_node, 0, WIDTH)
    for at in range(count):
        peaks = maximum(peaks, load(work.by_node, at, WIDTH))
    peak, masses = largest(peaks), splat(0.0, WIDTH)
    for at in range(count):
        shares = exp2((load(work.by_node, at, WIDTH) - peak) * _LOG2_E)
        store(work.by_node, _SPARE * count + at, shares)
        masses += shares
    inverse = 1 / total(masses)
    for at in range(count):
        posterior = load(work.by_node, _SPARE * count + at, WIDTH) * inverse
        for axis in range(len(work.moves)):
            store(
                work.weighted,
                axis * count + at,
                load(work.moves, axis * count + at, WIDTH) * posterior,
            )
    return peak - math.log(inverse)
