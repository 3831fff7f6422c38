"""The posterior of the features Z given the pseudo-observations Y, with the weights integrated out.

It depends on them only through ``sums`` = (ZᵀZ, ZᵀY), of shapes (slots, slots) and (slots, D) and
joined by ``vectors.padded``. Throughout, λ = ZᵀY, ``size`` is D, ``variance`` is the weights' prior
variance σ_B², and P = ZᵀZ + I / σ_B². ``prior`` is the first slot after the bias, the number of
free rows, α, and σ_B².
"""

import math

import numpy as np

from mixfa.models.glfm.pseudo import Pseudo, Source, line_of
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.vectors import WIDTH, add_scaled, aligned_zeros, copy_row

PriorConstants = tuple[int, int, float, float]


@inlined
def first_product(n_slots: int) -> int:
    """The column of ``sums`` at which ZᵀY starts."""
    return (n_slots + WIDTH - 1) // WIDTH * WIDTH


def sum_rows(pseudo: Pseudo, features: Array) -> tuple[Array, Array, Array]:
    """Return ``sums``, and views of its ZᵀZ and ZᵀY."""
    n_slots, size = features.shape[1], pseudo.y.shape[1]
    offset = first_product(n_slots)
    sums = aligned_zeros(n_slots, offset + size + -size % WIDTH)
    slots, active = np.arange(n_slots), np.empty(n_slots, int)
    sum_slots(
        pseudo.y, pseudo.source, features, slots, sums, active, aligned_zeros(1, sums.shape[1])
    )
    return sums, sums[:, :n_slots], sums[:, offset : offset + size]


@inlined
def join_row(work: Array, features: Array, row: int, y: Array, line: int) -> None:
    """Write a row's (z, y) to work[0], in the layout of ``sums``. The padding is left as it is."""
    for slot in range(features.shape[1]):
        work[0, slot] = features[row, slot]
    offset = np.uint64(first_product(features.shape[1]))
    for entry in range(np.uint64(y.shape[1])):
        work[0, offset + entry] = y[line, entry]


@borrowing
def sum_slots(
    y: Array,
    source: Source | None,
    features: Array,
    slots: Array,
    sums: Array,
    active: Array,
    work: Array,
) -> None:
    """Compute these slots' rows and columns of ``sums``. The last two arrays are scratch space."""
    for index in range(len(slots)):
        for entry in range(sums.shape[1]):
            sums[slots[index], entry] = 0.0
    for row in range(len(features)):
        count = np.uint64(0)
        for index in range(len(slots)):
            active[count] = slots[index]
            count += features[row, np.uint64(slots[index])]
        if count:
            join_row(work, features, row, y, line_of(y, source, row))
        for index in range(count):
            add_scaled(sums, active[index], 1.0, work, 0)
    for index in range(len(slots)):
        for other in range(len(sums)):
            sums[other, slots[index]] = sums[slots[index], other]


@borrowing
def log_marginal(sums: Array, size: int, variance: float, solved: Array) -> float:
    """log p(Y | Z) = tr(λᵀP⁻¹λ) / 2 − (D / 2) log det(σ_B² P), up to a term that is free of Z.

    By Gauss–Jordan elimination, as LAPACK's overhead would exceed this work. That leaves the
    weights' posterior mean P⁻¹λ in ``solved``, where ``sums`` has λ.
    """
    offset, total = first_product(len(sums)), 0.0
    for slot in range(len(sums)):
        copy_row(solved, slot, sums, slot)
        solved[slot, slot] += 1 / variance
    for slot in range(len(sums)):
        if sums[slot, slot] > 0:  # an empty slot adds nothing
            pivot = solved[slot, slot]
            squares = 0.0
            for entry in range(offset, offset + size):
                squares += solved[slot, entry] * solved[slot, entry]
            total += squares / pivot - size * math.log(variance * pivot)
            for entry in range(solved.shape[1]):
                solved[slot, entry] *= 1 / pivot
            for other in range(len(sums)):
                if other != slot and solved[other, slot] != 0:
                    add_scaled(solved, other, -solved[other, slot], solved, slot)
    return 0.5 * total


@borrowing
def invert(sums: Array, variance: float, posterior: Array) -> None:
    """Write (P⁻¹, P⁻¹λ) to ``posterior``, in the layout of ``sums``, by elimination."""
    for slot in range(len(sums)):
        copy_row(posterior, slot, sums, slot)
        posterior[slot, slot] += 1 / variance
    for slot in range(len(sums)):
        inverse, posterior[slot, slot] = 1 / posterior[slot, slot], 1.0
        for entry in range(posterior.shape[1]):
            posterior[slot, entry] *= inverse
        for other in range(len(sums)):
            if other != slot and posterior[other, slot] != 0:
                factor, posterior[other, slot] = posterior[other, slot], 0.0
                add_scaled(posterior, other, -factor, posterior, slot)


@borrowing
def log_ibp(sums: Array, first_slot: int, n_rows: int, alpha: float) -> float:
    """The features' log prior, up to a constant: Σ log[α (m − 1)! (N − m)! / N!] over counts m."""
    total, constant = 0.0, math.log(alpha) - math.lgamma(n_rows + 1.0)
    for slot in range(first_slot, len(sums)):
        count = sums[slot, slot]
        if count > 0:
            total += constant + math.lgamma(count) + math.lgamma(n_rows - count + 1)
    return total


@borrowing
def log_odds(new: Array, old: Array, size: int, prior: PriorConstants, solved: Array) -> float:
    """log p(Z′ | Y) − log p(Z | Y), from the sums of the two. ``solved`` is scratch space."""
    first_slot, n_free, alpha, variance = prior
    of_new = log_marginal(new, size, variance, solved) + log_ibp(new, first_slot, n_free, alpha)
    of_old = log_marginal(old, size, variance, solved) + log_ibp(old, first_slot, n_free, alpha)
    return of_new - of_old
