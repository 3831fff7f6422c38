"""``log_marginal`` on the CPU.

The table is cut into tiles of nodes. A tile stays in the cache while each row of a block sums its
slots' values in registers. If a tile's log-probabilities are far below the row's maximum, its
exponentials and counts are skipped, so neighbouring nodes should be listed together.
"""

import math

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels._numba.compiling import Array, borrowing
from mixfa_kernels._numba.elementary import exp2, log, use_widest_vectors
from mixfa_kernels._numba.lanes import largest, load, splat, store, total
from mixfa_kernels._numba.vectors import aligned_zeros
from mixfa_kernels.quadrature import MIN_LOG
from mixfa_kernels.quadrature.jobs import row_jobs
from mixfa_kernels.threads import on_threads

_TILE, _BLOCK = 32, 16
_NEGLIGIBLE = 30.0  # nats below the peak
_LOG2_E = 1 / math.log(2)


def marginal(
    slots: Tensor, table: Tensor, sample_weight: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Return the log-marginals and the expected counts, as ``reference.marginal`` does."""
    (n_slots, n_nodes), cells = table.shape, slots.numpy()
    n_tiles = -(-n_nodes // _TILE)
    # A tile's first line is zeros, for missing cells. Its last gives the padding nodes no mass.
    padded = np.zeros((n_slots + 2, n_tiles * _TILE))
    padded[1:-1, :n_nodes], padded[-1, n_nodes:] = table.numpy(), cells.shape[1] * 2 * MIN_LOG
    tiles = aligned_zeros(n_tiles * len(padded), _TILE)
    tiles.reshape(n_tiles, -1, _TILE)[:] = padded.reshape(-1, n_tiles, _TILE).swapaxes(0, 1)
    found = np.empty(len(cells))

    def run(rows: slice) -> Array:
        counts = aligned_zeros(0 if sample_weight is None else len(tiles), _TILE)
        job_weight = np.empty(0) if sample_weight is None else sample_weight.numpy()[rows]
        scratch = (
            aligned_zeros(_BLOCK * n_tiles, _TILE),
            np.empty((_BLOCK, n_tiles)),
            np.empty(_BLOCK),
        )
        _sum_rows(cells[rows], tiles, job_weight, found[rows], counts, *scratch)
        return counts

    counts, *others = on_threads(run, row_jobs(len(cells), cells.shape[1] * n_nodes))
    if sample_weight is None:
        return torch.from_numpy(found), None
    for other in others:
        counts += other
    by_slot = counts.reshape(n_tiles, -1, _TILE).swapaxes(0, 1).reshape(padded.shape)
    return torch.from_numpy(found), torch.from_numpy(by_slot[1:-1, :n_nodes])


@borrowing
def _sum_rows(
    slots: Array,
    tiles: Array,
    sample_weight: Array,
    found: Array,
    counts: Array,
    joint: Array,
    peaks: Array,
    scales: Array,
) -> None:
    """Fill ``found`` with the log-marginals, and add to ``counts`` if there are row weights.

    ``tiles`` and ``counts`` are (tiles × (slots + 2), _TILE). The last three arrays are scratch
    space for a block of rows: their log joint at every node, its maximum in each tile, and their
    weights divided by their total masses.
    """
    use_widest_vectors()
    n_tiles, n_columns = peaks.shape[1], slots.shape[1]
    n_lines = len(tiles) // n_tiles
    for first in range(0, len(slots), _BLOCK):
        size = min(_BLOCK, len(slots) - first)
        for tile in range(n_tiles):
            start = tile * n_lines + 1
            for row in range(size):
                sums = load(tiles, start + n_lines - 2, _TILE)
                for column in range(n_columns):
                    sums += load(tiles, start + max(slots[first + row, column], -1), _TILE)
                store(joint, row * n_tiles + tile, sums)
                peaks[row, tile] = largest(sums)

        for row in range(size):
            peak, masses, check = -np.inf, splat(0.0, _TILE), splat(0.0, _TILE)
            for tile in range(n_tiles):
                peak = max(peak, peaks[row, tile])
            for tile in range(n_tiles):
                peaks[row, tile] -= peak
                if not peaks[row, tile] < -_NEGLIGIBLE:
                    gaps = (load(joint, row * n_tiles + tile, _TILE) - peak) * _LOG2_E
                    shares = exp2(gaps)
                    store(joint, row * n_tiles + tile, shares)
                    masses, check = masses + shares, check + 0.0 * gaps
            # ``check`` passes on any NaN, which exp2 and log would lose.
            found[first + row] = peak + log(total(masses)) + total(check)
            scales[row] = sample_weight[first + row] / total(masses) if len(sample_weight) else 0.0

        for tile in range(n_tiles if len(sample_weight) else 0):
            start = tile * n_lines + 1
            for row in range(size):
                if not peaks[row, tile] < -_NEGLIGIBLE:
                    posterior = load(joint, row * n_tiles + tile, _TILE) * scales[row]
                    for column in range(n_columns):
                        line = start + max(slots[first + row, column], -1)
                        store(counts, line, load(counts, line, _TILE) + posterior)
