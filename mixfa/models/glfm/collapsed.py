"""The posterior of the features Z given the pseudo-observations Y, with the weights integrated out.

It depends on them only through the padded ``sums`` = (ZᵀZ, ZᵀY). Throughout, ``gram`` is ZᵀZ,
(slots, slots), ``products`` is λ = ZᵀY, (slots, D), ``variance`` is the weights' prior variance
σ_B², and P = ZᵀZ + I / σ_B².
"""

import math

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.pseudo import Pseudo, split_sums, sum_rows
from mixfa_kernels.compiling import compiled
from mixfa_kernels.streams import Array


@compiled
def _whiten(gram: Array, products: Array, variance: float) -> tuple[Array, Array, Array]:
    """Return the slots in use, and over them the Cholesky factor L of P, and L⁻¹λ."""
    used, n_used = np.empty(len(gram), np.int64), 0
    for slot in range(len(gram)):
        used[n_used] = slot
        n_used += gram[slot, slot] > 0
    cholesky, whitened = np.zeros((n_used, n_used)), np.empty((n_used, products.shape[1]))
    # Row by row, as LAPACK's overhead would exceed this work.
    for i in range(n_used):
        for j in range(i + 1):
            rest = gram[used[i], used[j]] + (i == j) / variance
            for k in range(j):
                rest -= cholesky[i, k] * cholesky[j, k]
            cholesky[i, j] = np.sqrt(rest) if i == j else rest / cholesky[j, j]
        for entry in range(products.shape[1]):
            rest = products[used[i], entry]
            for k in range(i):
                rest -= cholesky[i, k] * whitened[k, entry]
            whitened[i, entry] = rest / cholesky[i, i]
    return used[:n_used], cholesky, whitened


@compiled
def log_marginal(gram: Array, products: Array, variance: float) -> float:
    """log p(Y | Z) = tr(λᵀP⁻¹λ) / 2 − (D / 2) log det(σ_B² P), up to a term that is free of Z."""
    used, cholesky, whitened = _whiten(gram, products, variance)
    total = 0.0
    for i in range(len(used)):  # an empty slot adds nothing
        for entry in range(products.shape[1]):
            total += whitened[i, entry] ** 2
        total -= products.shape[1] * np.log(variance * cholesky[i, i] ** 2)
    return 0.5 * total


@compiled
def posterior_mean(gram: Array, products: Array, variance: float) -> Array:
    """The weights' posterior mean P⁻¹λ, of shape (slots, D)."""
    used, cholesky, whitened = _whiten(gram, products, variance)
    mean = np.zeros(products.shape)
    for i in range(len(used) - 1, -1, -1):
        for entry in range(products.shape[1]):
            rest = whitened[i, entry]
            for k in range(i + 1, len(used)):
                rest -= cholesky[k, i] * mean[used[k], entry]
            mean[used[i], entry] = rest / cholesky[i, i]
    return mean


@compiled
def log_ibp(sums: Array, first_slot: int, n_rows: int, alpha: float) -> float:
    """The features' log prior, up to a constant: Σ log[α (m − 1)! (N − m)! / N!] over counts m."""
    total, constant = 0.0, math.log(alpha) - math.lgamma(n_rows + 1)
    for slot in range(first_slot, len(sums)):
        count = sums[slot, slot]
        if count > 0:
            total += constant + math.lgamma(count) + math.lgamma(n_rows - count + 1)
    return total


@compiled
def log_posterior(cells: Cells, sums: Array, prior: tuple[int, int, float, float]) -> float:
    """log p(Z | Y), up to a constant."""
    first_slot, n_free, alpha, variance = prior
    gram, products = split_sums(sums, cells)
    return log_marginal(gram, products, variance) + log_ibp(sums, first_slot, n_free, alpha)


@compiled
def sums_with(
    cells: Cells, pseudo: Pseudo, features: Array, sums: Array, columns: Array, slots: Array
) -> Array:
    """The sums if ``columns``, of shape (rows, len(slots)), were the features in these slots."""
    new_sums, changed = sums.copy(), np.zeros((len(slots), sums.shape[1]))
    sum_rows(cells, pseudo, columns, features, changed, False)
    for i, slot in enumerate(slots):
        for entry in range(sums.shape[1]):
            new_sums[slot, entry] = changed[i, entry]
        for other in range(len(sums)):
            new_sums[other, slot] = changed[i, other]
    for i, slot in enumerate(slots):
        for j, other in enumerate(slots):
            count = 0
            for row in range(len(columns)):
                count += columns[row, i] & columns[row, j]
            new_sums[slot, other] = count
    return new_sums


@compiled
def set_features(
    features: Array, sums: Array, columns: Array, slots: Array, new_sums: Array
) -> None:
    """Accept a move: put ``columns`` in these slots of ``features``, and ``new_sums`` in place."""
    # Loops, as numba is slow to compile an assignment of arrays.
    for row in range(len(features)):
        for i, slot in enumerate(slots):
            features[row, slot] = columns[row, i]
    for slot in range(len(sums)):
        for entry in range(sums.shape[1]):
            sums[slot, entry] = new_sums[slot, entry]
