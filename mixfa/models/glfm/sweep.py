"""The accelerated collapsed Gibbs sweep over the rows' features (Doshi-Velez and Ghahramani).

With P = ZᵀZ + I / σ_B² and M = P⁻¹ZᵀY computed without row n, that row's predictive distribution is

    y | z ~ N(z M, (1 + z P⁻¹ zᵀ) I),

and the prior odds of a feature that m other rows have are m : N − m. P⁻¹ and M are maintained by
rank-one updates, so a flip costs O(slots + D). The term z P⁻¹ zᵀ is called the leverage.
"""

import math

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.collapsed import PriorConstants, first_product, join_row
from mixfa.models.glfm.pseudo import Pseudo, Source, keep_scalars, line_of
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import exp, log
from mixfa_kernels._numba.streams import is_drawn, new_stream, normal, reseed, uniform
from mixfa_kernels._numba.vectors import add_scaled, aligned_zeros, copy_row, squares_change

_NEGLIGIBLE = 36.0  # a probability of exp(−36) is below the resolution of a uniform draw
# Rows of the array ``work``, each with a part for the slots and a part for the pseudo-observations.
_ROW = 0  # (z, y)
_FIT = 1  # (P⁻¹z, z M − y)
_OBSERVED = 2  # (0, whether the cell is observed)
_ZERO = 3


@inlined
def _list_active(features: Array, row: int, active: Array) -> int:
    """Write the row's slots to ``active`` and return their count, without branching."""
    count = 0
    for slot in range(features.shape[1]):
        active[count] = slot
        count += features[row, slot]
    return count


@inlined
def _fit_row(posterior: Array, work: Array, offset: int, active: Array, count: int) -> float:
    """Fill work[_FIT] for the active slots, and return the leverage z P⁻¹ zᵀ."""
    copy_row(work, _FIT, work, _ZERO)
    for index in range(count):
        add_scaled(work, _FIT, 1.0, posterior, active[index])
    for entry in range(np.uint64(offset), np.uint64(work.shape[1])):
        work[_FIT, entry] -= work[_ROW, entry]
    leverage = 0.0
    for index in range(count):
        leverage += work[_FIT, active[index]]
    return leverage


@inlined
def _update_posterior(
    sums: Array, posterior: Array, work: Array, active: Array, count: int, sign: float, gain: float
) -> None:
    """Add the row to the sums and the posterior (sign = 1), or remove it (sign = −1).

    By Sherman–Morrison, (P⁻¹, M) −= gain · P⁻¹zᵀ (z P⁻¹, z M − y), where
    gain = sign / (1 + sign · leverage).
    """
    for slot in range(len(posterior)):
        if work[_FIT, slot] != 0:
            add_scaled(posterior, slot, -gain * work[_FIT, slot], work, _FIT)
    for index in range(count):
        add_scaled(sums, active[index], sign, work, _ROW)


@inlined
def _reset_slot(sums: Array, posterior: Array, slot: int, variance: float) -> None:
    """Set an empty slot exactly to the prior, as the updates leave rounding errors."""
    for entry in range(sums.shape[1]):
        sums[slot, entry] = posterior[slot, entry] = 0.0
    for other in range(len(sums)):
        posterior[other, slot] = variance if other == slot else 0.0


@inlined
def _log_density(squares: float, n_observed: float, variance: float) -> float:
    """The Gaussian log-density of residuals with this sum of squares, up to a constant."""
    return -0.5 * (n_observed * log(variance) + squares / variance)


@inlined
def _draw_births(
    stream: Array,
    logs: Array,
    max_new: int,
    rate: float,
    squares: float,
    n_observed: float,
    base_variance: float,
    added_variance: float,
) -> int:
    """Draw the number k of features that only this row has.

    p(k) ∝ Poisson(k; rate) · N(residuals; 0, base_variance + k · added_variance). The terms stop
    at ``max_new``, or once even the largest possible likelihood leaves them negligible.
    """
    max_log_density = _log_density(
        squares, n_observed, max(base_variance, squares / max(n_observed, 1.0))
    )
    log_prior, best, count = 0.0, -np.inf, 0
    while count <= max_new and (
        log_prior + max_log_density > best - _NEGLIGIBLE or count < 2 * rate
    ):
        variance = base_variance + count * added_variance
        logs[count] = log_prior + _log_density(squares, n_observed, variance)
        best, count = max(best, logs[count]), count + 1
        log_prior += log(rate / count)
    total = 0.0
    for number in range(count):
        total += exp(logs[number] - best)
        logs[number] = total
    target, number = total * uniform(stream), 0
    while number < count - 1 and logs[number] < target:
        number += 1
    return number


def sweep_rows(
    cells: Cells,
    pseudo: Pseudo,
    features: Array,
    rows: Array,
    sums: Array,
    posterior: Array,
    prior: PriorConstants,
    seed: int,
) -> None:
    """Draw these rows' features, with the weights integrated out.

    ``sums`` is (ZᵀZ, ZᵀY) and ``posterior`` is (P⁻¹, P⁻¹ZᵀY), for P = ZᵀZ + I / variance, both
    padded. A slot without a feature has the prior, so the shapes never change.
    """
    lists = np.empty(len(sums), int), np.empty(len(sums), int)
    scratch = aligned_zeros(_ZERO + 1, sums.shape[1]), *lists, np.empty(len(sums) + 1), new_stream()
    table = cells.lower, cells.codes, cells.starts, *pseudo[:2]
    _sweep(*table, features, rows, sums, posterior, prior, seed, *scratch)


@borrowing
def _sweep(
    lower: Array,
    codes: Array,
    starts: Array,
    y: Array,
    source: Source | None,
    features: Array,
    rows: Array,
    sums: Array,
    posterior: Array,
    prior: PriorConstants,
    seed: int,
    work: Array,
    active: Array,
    order: Array,
    logs: Array,
    stream: Array,
) -> None:
    first_slot, n_free, alpha, variance = prior
    offset = first_product(len(sums))
    reseed(stream, seed, rows[0])
    for row in rows:
        # 1. Remove the row from the posterior.
        line = line_of(y, source, row)
        join_row(work, features, row, y, line)
        count = _list_active(features, row, active)
        leverage = _fit_row(posterior, work, offset, active, count)
        _update_posterior(sums, posterior, work, active, count, -1.0, -1 / (1 - leverage))

        # 2. Drop the features that only this row has, and shuffle the rest. Slots fill in order of
        # birth, so their order depends on the state, and scanning in it would bias the chain.
        n_shared, n_singletons = 0, 0
        for slot in range(first_slot, len(sums)):
            if sums[slot, slot] > 0:
                place = np.int64(uniform(stream) * (n_shared + 1))
                order[n_shared] = order[place]
                order[place], n_shared = slot, n_shared + 1
            elif features[row, slot]:
                features[row, slot], n_singletons = 0, n_singletons + 1
                _reset_slot(sums, posterior, slot, variance)
        if n_singletons:
            count = _list_active(features, row, active)
        leverage = _fit_row(posterior, work, offset, active, count)

        # 3. Sum the squared residuals of the observed cells. The missing ones are integrated out,
        # as conditioning on their pseudo-observations would slow the mixing.
        for entry in range(starts[0]):
            work[_OBSERVED, offset + entry] = not math.isnan(lower[row, entry])
        for column in range(len(starts) - 1):
            for entry in range(starts[column], starts[column + 1]):
                work[_OBSERVED, offset + entry] = codes[row, column] >= 0
        n_observed = squares = 0.0
        for entry in range(offset, offset + starts[-1]):
            n_observed += work[_OBSERVED, entry]
            squares += work[_OBSERVED, entry] * work[_FIT, entry] * work[_FIT, entry]

        # 4. Draw each shared feature. The dropped ones still add their weights' prior variance.
        base_variance = 1 + n_singletons * variance
        for index in range(n_shared):
            slot = order[index]
            sign, probability = 1.0 - 2 * features[row, slot], sums[slot, slot] / n_free
            new_leverage = leverage + 2 * sign * work[_FIT, slot] + posterior[slot, slot]
            new_squares = squares + squares_change(
                posterior, slot, sign, work, _FIT, _OBSERVED, offset
            )
            old_variance = base_variance + leverage
            new_precision = 1 / (base_variance + new_leverage)
            change = 0.5 * (squares / old_variance - new_squares * new_precision)
            u, flip_prior = uniform(stream), 0.5 + sign * (probability - 0.5)
            # log(x) ≤ x − 1 rejects most flips before the logarithm is needed.
            upper_bound = change + 0.5 * n_observed * (old_variance * new_precision - 1)
            if is_drawn(u, flip_prior, upper_bound) and is_drawn(
                u, flip_prior, change + 0.5 * n_observed * log(old_variance * new_precision)
            ):
                features[row, slot] ^= 1
                leverage, squares = new_leverage, new_squares
                add_scaled(work, _FIT, sign, posterior, slot)

        # 5. Draw the features that only this row has, and put them in empty slots.
        n_empty, rate = len(sums) - first_slot - n_shared, alpha / n_free
        n_new = _draw_births(
            stream, logs, n_empty, rate, squares, n_observed, 1 + leverage, variance
        )
        leverage, slot = leverage + n_new * variance, first_slot
        while n_new:
            if sums[slot, slot] == 0:
                features[row, slot], work[_FIT, slot], n_new = 1, variance, n_new - 1
            slot += 1

        # 6. Redraw the missing cells' pseudo-observations, and add the row back.
        for entry in range(starts[-1]):
            if not work[_OBSERVED, offset + entry]:
                error = math.sqrt(1 + leverage) * normal(stream)
                y[line, entry] += work[_FIT, offset + entry] - error
                work[_FIT, offset + entry] = error
        keep_scalars(y, source, row)
        join_row(work, features, row, y, line)
        count = _list_active(features, row, active)
        _update_posterior(sums, posterior, work, active, count, 1.0, 1 / (1 + leverage))
