"""One step of ``BatchedLBFGS`` as a compiled loop, in place of a hundred tensor operations.

It follows the same rules and keeps the same state as the batched form, which serves other devices.
"""

import math

from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.loops import add_scaled, dot

ARMIJO = 1e-4
CURVATURE = 0.9
APPROXIMATE_WOLFE = 0.8
ROUNDING = 1e-13
MAX_TRIALS = 25
FIRST_SCALE = 0.3  # the inverse Hessian is this times I until a curvature pair is known


@inlined
def _largest(vector: Array) -> float:
    largest = 0.0
    for value in vector:
        largest = max(largest, abs(value))
    return largest


@inlined
def _set_direction(gradient: Array, pairs: Array, direction: Array, room: Array) -> None:
    """Set direction = −H·gradient by the two-loop recursion. Unused pairs are leading zeros."""
    moves, changes, curvatures, shares = pairs[0], pairs[1], room[0], room[1]
    for index in range(len(direction)):
        direction[index] = -gradient[index]
    oldest = len(moves)
    for pair in range(len(moves) - 1, -1, -1):
        curvatures[pair] = dot(moves[pair], changes[pair])
        if curvatures[pair] == 0:
            break
        oldest = pair
        shares[pair] = share = dot(moves[pair], direction) / curvatures[pair]
        add_scaled(direction, -share, changes[pair])
    scale = FIRST_SCALE
    if oldest < len(moves):
        scale = curvatures[-1] / dot(changes[-1], changes[-1])
    for index in range(len(direction)):
        direction[index] *= scale
    for pair in range(oldest, len(moves)):
        share = shares[pair] - dot(changes[pair], direction) / curvatures[pair]
        add_scaled(direction, share, moves[pair])


@inlined
def _push(pairs: Array, step: float, direction: Array, old: Array, new: Array) -> None:
    """Forget the oldest move and change of gradient, and append these."""
    last = pairs.shape[1] - 1
    for kind in range(2):
        for pair in range(last):
            target, source = pairs[kind, pair], pairs[kind, pair + 1]
            for index in range(len(direction)):
                target[index] = source[index]
    for index in range(len(direction)):
        pairs[0, last, index] = step * direction[index]
        pairs[1, last, index] = new[index] - old[index]


@borrowing
def advance(
    new_losses: Array,
    new_gradients: Array,
    points: Array,
    running: Array,
    accepted: Array,
    losses: Array,
    gradient_norms: Array,
    gradients: Array,
    directions: Array,
    pairs: Array,
    steps: Array,
    shortest: Array,
    longest: Array,
    trials: Array,
    room: Array,
) -> None:
    """Accept or reject each running start's trial point, and write its next one to ``points``.

    A step is accepted if it meets the Armijo or the approximate Wolfe condition, and also the
    curvature condition, which is waived after ``MAX_TRIALS // 2`` trials. Otherwise ``shortest``
    and ``longest`` bracket the step, and the next trial minimises a quadratic interpolant inside
    the bracket, or triples the step if there is no upper bound yet.

    ``new_losses`` and the arrays from ``gradients`` on have rows only for the running starts.
    ``room`` is scratch space of shape (2, history).
    """
    for search in range(len(running)):
        row, step, loss = running[search], steps[search], new_losses[search]
        gradient, direction, before = gradients[search], directions[search], losses[row]
        derivative = dot(gradient, direction)
        new_derivative = dot(new_gradients[row], direction)
        approximate_wolfe = (
            loss <= before + ROUNDING * abs(before)
            and new_derivative <= -APPROXIMATE_WOLFE * derivative
        )
        descends = approximate_wolfe or loss <= before + ARMIJO * step * derivative
        descends = descends and math.isfinite(loss + new_derivative)
        flattens = new_derivative >= CURVATURE * derivative
        trials[search] += 1

        if descends and (flattens or trials[search] >= MAX_TRIALS // 2):
            if flattens and new_derivative > derivative:
                _push(pairs[search], step, direction, gradient, new_gradients[row])
            for index in range(len(gradient)):
                gradient[index] = new_gradients[row, index]
                accepted[row, index] = points[row, index]
            losses[row], gradient_norms[row] = loss, _largest(gradient)
            _set_direction(gradient, pairs[search], direction, room)
            step = 1 / max(_largest(direction), 1.0)
            shortest[search], longest[search], trials[search] = 0.0, math.inf, 0.0
        else:
            low, high = (step, longest[search]) if descends else (shortest[search], step)
            shortest[search], longest[search] = low, high
            fitted = -derivative * step**2 / (2 * (loss - before - derivative * step))
            fitted = 0.0 if math.isnan(fitted) else fitted
            inside = min(max(fitted, 0.9 * low + 0.1 * high), 0.5 * (low + high))
            step = inside if math.isfinite(high) else 3 * step
        steps[search] = step
        for index in range(len(direction)):
            points[row, index] = accepted[row, index] + step * direction[index]
