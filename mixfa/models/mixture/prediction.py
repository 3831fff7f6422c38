"""A member's posterior for each row, and its predictions of missing cells, in compiled code."""

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.coding import Cells, Readout
from mixfa.models.mixture.filtering import (
    COVARIANCE,
    FACTOR_MEAN,
    LANES,
    LIKELIHOOD_MARGIN,
    MARGIN,
    MEAN,
    NOISE,
    SCRATCH,
    Batch,
    filter_batch,
    new_batch,
    short_runs,
    unpack_posterior,
)
from mixfa.models.mixture.member import Member, Parameters
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import ndtr, use_widest_vectors
from mixfa_kernels._numba.vectors import combine_rows, dot
from mixfa_kernels.threads import on_threads

_MIN_ROWS_PER_JOB, _MAX_ROWS_PER_JOB = 64, 2048
_MIN_RESPONSIBILITY = 1e-4  # a component with less is left out of a row's predictions
# The trapezoid rule for an expectation under N(0, 1).
_NODES = np.linspace(-4.5, 4.5, 25)
_NODE_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()


def posterior(cells: Cells, member: Member, with_factors: bool) -> tuple[Tensor, Tensor]:
    """Return log p(component, row), of shape (rows, components), and E[z | component, row].

    The factors are (rows, components, rank), and zero for a component that was pruned. Without
    ``with_factors`` their last axis is empty.
    """
    model, candidates, n_rows = member.as_arrays(), member.components_by_size(), len(cells.entries)
    log_joint = np.empty((n_rows, candidates.size))
    factors = np.zeros((*log_joint.shape, model.rank if with_factors else 0))

    def record(rows: Array) -> None:
        batch = new_batch(cells, model, candidates)
        for run in short_runs(rows, model, candidates):
            _record_rows(cells, model, candidates, run, batch, log_joint, factors)

    on_threads(record, _jobs(np.arange(n_rows)))
    return torch.from_numpy(log_joint), torch.from_numpy(factors)


def predict_cells(
    cells: Cells, member: Member, candidates: Array, readout: Readout, wanted: Array
) -> Tensor:
    """Return the means and level probabilities of the ``wanted`` cells, as (rows, outputs).

    ``wanted`` is a (rows, columns) mask over the leading rows of ``cells``, and the other cells get
    zeros. ``candidates`` is (rows, candidates), or (1, candidates) if all rows have the same.
    """
    model, outputs = member.as_arrays(), np.zeros((len(wanted), readout.outputs[-1]))

    def predict(rows: Array) -> None:
        scratch = np.empty((3, 2 * np.diff(readout.outputs).max()))
        batch = new_batch(cells, model, candidates)
        for run in short_runs(rows, model, candidates):
            _predict_rows(cells, model, candidates, run, batch, readout, wanted, scratch, outputs)

    on_threads(predict, _jobs(np.flatnonzero(wanted.any(1))))
    return torch.from_numpy(outputs)


def _jobs(rows: Array) -> list[Array]:
    """Share the rows' indices among about four jobs, or more if there are many rows."""
    size = max(_MIN_ROWS_PER_JOB, min(_MAX_ROWS_PER_JOB, -(-len(rows) // 4)))
    return [rows[start : start + size] for start in range(0, len(rows), size)]


@borrowing
def _record_rows(
    cells: Cells,
    model: Parameters,
    candidates: Array,
    rows: Array,
    batch: Batch,
    log_joint: Array,
    factors: Array,
) -> None:
    for first in range(0, len(rows), LANES):
        chosen = rows[first : first + LANES]
        filter_batch(cells, model, candidates, chosen, LIKELIHOOD_MARGIN, batch)
        for lane, row in enumerate(chosen):
            for candidate, component in enumerate(candidates[0]):
                log_joint[row, component] = batch.log_joint[candidate, lane]
                for axis in range(factors.shape[2] if log_joint[row, component] != -np.inf else 0):
                    factors[row, component, axis] = batch.states[candidate, axis, lane]


@borrowing
def _predict_rows(
    cells: Cells,
    model: Parameters,
    candidates: Array,
    rows: Array,
    batch: Batch,
    readout: Readout,
    wanted: Array,
    scratch: Array,
    outputs: Array,
) -> None:
    use_widest_vectors()
    for first in range(0, len(rows), LANES):
        chosen = rows[first : first + LANES]
        filter_batch(cells, model, candidates, chosen, MARGIN, batch)
        for lane, row in enumerate(chosen):
            work, shares, total = batch.posterior, batch.responsibilities[:, lane], 0.0
            for share in shares:
                total += share * (share > _MIN_RESPONSIBILITY)
            for candidate, share in enumerate(shares):
                if not share > _MIN_RESPONSIBILITY:
                    continue
                unpack_posterior(batch, candidate, lane, model.rank)
                component, out = batch.components[candidate, lane], outputs[row]
                for column in range(wanted.shape[1]):
                    if wanted[row, column]:
                        weight = share / total
                        _add_prediction(
                            model, component, weight, work, readout, column, scratch, out
                        )


@inlined
def _predictive_normal(
    model: Parameters, component: int, entry: int, work: Array
) -> tuple[float, float]:
    """An entry's mean μ + wᵀm and variance wᵀSw + ψ, given the filtered row."""
    w_row = component * model.n_entries + entry
    combine_rows(work, SCRATCH, COVARIANCE, model.rank, model.loadings, w_row)
    variance = dot(work, SCRATCH, model.loadings, w_row) + model.entries[w_row, NOISE]
    centre = dot(work, FACTOR_MEAN, model.loadings, w_row) + model.entries[w_row, MEAN]
    return centre, variance


@inlined
def _add_prediction(
    model: Parameters,
    component: int,
    responsibility: float,
    work: Array,
    readout: Readout,
    column: int,
    scratch: Array,
    out: Array,
) -> None:
    """Add responsibility × one component's prediction of a column to the (outputs,) ``out``.

    ``work`` is ``Batch.posterior``. With c and s an entry's predictive mean and standard
    deviation:

    - Unordered: a level's probability is the product of Φ(±c / s) along its path, which treats
      the nodes as independent.
    - Ordinal: Φ((upper threshold − c) / s) − Φ((lower threshold − c) / s).
    - Numeric: the mean of the inverse transform of N(c, s²), by quadrature. The transform is
      interpolated on the readout's grid, and extrapolated linearly beyond it.
    """
    entry = readout.entries[column]
    first, last = readout.outputs[column], readout.outputs[column + 1]
    ordinal, last_interval = column - len(readout.values), readout.values.shape[1] - 2
    if ordinal >= len(readout.edges):
        n_inner = last - first - 1
        nodes, branches, variances = scratch[0], scratch[1, :n_inner], scratch[2]
        for node in range(n_inner):
            branches[node], variances[node] = _predictive_normal(
                model, component, entry + node, work
            )
        for node in range(len(branches)):  # in a loop of its own, Φ is vectorised
            branches[node] = ndtr(branches[node] / np.sqrt(variances[node]))
        nodes[0] = responsibility
        for node in range(n_inner):
            nodes[2 * node + 2] = nodes[node] * branches[node]
            nodes[2 * node + 1] = nodes[node] - nodes[2 * node + 2]
        for output in range(first, last):
            out[output] += nodes[readout.leaves[output]]
        return
    centre, variance = _predictive_normal(model, component, entry, work)
    std = np.sqrt(variance)
    if ordinal >= 0:
        cdfs, edges, levels = scratch[0], readout.edges[ordinal, 1:], out[first:last]
        cdfs[0] = 0.0
        for level in range(len(levels)):
            cdfs[level + 1] = ndtr(min((edges[level] - centre) / std, 40.0))
        for level in range(len(levels)):
            levels[level] += responsibility * (cdfs[level + 1] - cdfs[level])
        return
    start, inverse_spacing = readout.grids[column, 0], 1 / readout.grids[column, 1]
    values, tail = readout.values[column], last_interval // 16
    left_slope = (values[tail] - values[0]) / tail
    right_slope = (values[-1] - values[-1 - tail]) / tail
    for node in range(len(_NODES)):
        position = (centre + std * _NODES[node] - start) * inverse_spacing
        clamped = min(max(position, 0.0), last_interval + 1.0)
        index = min(np.int64(clamped), last_interval)
        value = values[index] + (clamped - index) * (values[index + 1] - values[index])
        value += (position - clamped) * (right_slope if position > clamped else left_slope)
        out[first] += responsibility * _NODE_WEIGHTS[node] * value
