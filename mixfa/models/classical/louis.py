"""The observed information, by Louis's (1982) identity.

With ℓ(u) a row's log-likelihood if its factors were known, and moments over its posterior,

    −∇² log p(row) = −E ∇²ℓ − Cov ∇ℓ.

ℓ is a sum over columns, so its derivatives take only the few steps of `Differences`. This costs an
evaluation for each step and one matrix product, where differences of the gradient would cost an
evaluation for each parameter.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from mixfa.models.classical.cells import Cells
from mixfa.models.classical.differences import DIFFERENCE, Differences
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import Integrand, shared_table
from mixfa.models.classical.objective import Chunk, NormalBatch, NormalObjective
from mixfa.models.classical.rules import Rule
from mixfa.models.classical.terms import cell_log_probabilities
from mixfa.models.integration.sample import WeightedSample
from mixfa.utils.chunks import row_slices
from mixfa_kernels.quadrature import total_log_marginal

_NEGLIGIBLE = 1e-5  # a node with less of a row's posterior is left out of its covariance
_MAX_SCORES = 2**23


class _Expectations(NamedTuple):
    """One group's weighted sums over its rows.

    A score lists each column's parameters, in the order of `Differences`, and then the common ones.
    ``gradients`` is that of minus the expected complete-data log-likelihood, at the estimate and at
    each perturbed point.
    """

    gradients: Tensor  # (1 + steps, parameters)
    covariance: Tensor  # Σ_i w_i Cov(∇ℓ_i)
    outer: Tensor  # Σ_i w_i² E(∇ℓ_i) E(∇ℓ_i)ᵀ


def louis_derivatives(
    objective: NormalObjective, batch: NormalBatch
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the loss's gradient and Hessian at the point 0, and Σ w² s sᵀ of the scores s."""
    coordinates = objective.coordinates
    differences = Differences.of(coordinates.free, coordinates.model.n_columns)
    places = coordinates.model.layout.columns
    # The order in which a row's scores are laid out. The padding has no effect on any point.
    order = torch.cat([differences.owned[places].flatten(), differences.common])
    expect, totals = _on_lattice if batch.rule.is_shared else _on_adapted_nodes, []
    for number, jacobian in enumerate(pad(coordinates.jacobian(), (0, 0, 0, 1))[:, order]):
        chunks = [chunk for chunk in batch.chunks if chunk.group == number]
        gradients, missing, outer = expect(objective, batch.rule, number, chunks, differences)
        gradients = pad(gradients, (0, 1))[:, order]
        hessian = _complete_information(gradients, len(places), differences.width)
        matrices = (jacobian.T @ matrix @ jacobian for matrix in (hessian - missing, outer))
        totals.append((gradients[0] @ jacobian, *matrices))
    gradient, hessian, outer = (torch.stack(part).sum(0) for part in zip(*totals, strict=True))
    return gradient, hessian, outer


@torch.enable_grad()
def _on_lattice(
    objective: NormalObjective,
    rule: Rule,
    number: int,
    chunks: list[Chunk],
    differences: Differences,
) -> _Expectations:
    """All rows read one table of log-probabilities, so only that table needs differences."""

    def evaluate(group: GroupModel) -> tuple[Tensor, Tensor]:
        return shared_table(group, rule), objective.penalty(number, group)

    call, origin = partial(objective.coordinates.call, number), objective.coordinates.origin[number]
    tables, gradients, counts = [], [], None
    for step in pad(differences.steps(), (0, 0, 1, 0)):
        parameters = (origin + step).requires_grad_()
        table, penalty = call(parameters, evaluate)
        if counts is None:
            total = sum(total_log_marginal(c.cells.slots, table, c.weights)[0] for c in chunks)
            (counts,) = torch.autograd.grad(total, table)  # type: ignore[arg-type]
        gradients += torch.autograd.grad(penalty - (counts * table).sum(), parameters)
        tables.append(table.detach())
    moments = _score_moments(torch.stack(tables), chunks, differences.width)
    return _Expectations(torch.stack(gradients), *moments)


@torch.enable_grad()
def _on_adapted_nodes(
    objective: NormalObjective,
    rule: Rule,
    number: int,
    chunks: list[Chunk],
    differences: Differences,
) -> _Expectations:
    """Each row keeps the nodes and the posterior that it has at the estimate."""
    coordinates, width = objective.coordinates, differences.width
    call, group = partial(coordinates.call, number), coordinates.model.groups[number]
    origin, n_places = coordinates.origin[number], len(group.layout.columns)
    moved = (origin + pad(differences.steps(), (0, 0, 1, 0))).requires_grad_()
    for parameters in moved:
        call(parameters, partial(objective.penalty, number)).backward()
    size = n_places * width + len(differences.common)
    covariance, outer = origin.new_zeros(2, size, size)
    for chunk in chunks:
        for rows in row_slices(len(chunk.cells), size * len(rule), _MAX_SCORES):
            values, row_weights = chunk.cells.values[rows], chunk.weights[rows, None]
            with torch.no_grad():  # a head may have parameters that are not fitted
                cells = Cells.prepare(group, values)
                sample = call(origin, partial(_place_nodes, cells, rule))
            centre, scale, posterior = sample.laplace.centre, sample.laplace.scale, sample.weights()
            masses = row_weights * posterior
            evaluate = partial(
                cell_log_probabilities, cells=cells, centre=centre, scale=scale, nodes=sample.nodes
            )
            changes = torch.empty(size, *posterior.shape, dtype=torch.float32)
            for step, parameters in enumerate(moved, -1):
                logs = call(parameters, evaluate)
                logs.backward((-masses).expand_as(logs))
                if step < 0:
                    base = logs.detach()
                elif step < width:
                    changes[step : n_places * width : width] = (logs.detach() - base)[:n_places]
                else:
                    changes[(n_places - 1) * width + step] = (logs.detach() - base).sum(0)
            means = (changes * posterior.float()).sum(2, keepdim=True)
            scores = changes.sub_(means).mul_(masses.sqrt().float() / DIFFERENCE).flatten(1)
            means = (means * row_weights / DIFFERENCE).flatten(1)
            covariance += scores @ scores.T
            outer += means @ means.T
    assert moved.grad is not None
    return _Expectations(moved.grad, covariance, outer)


def _place_nodes(cells: Cells, rule: Rule, group: GroupModel) -> WeightedSample:
    return Integrand(group, cells).sample(rule)


def _complete_information(gradients: Tensor, n_places: int, width: int) -> Tensor:
    """Assemble −E ∇²ℓ, which has a block for each column, bordered by the common parameters."""
    slopes, size = (gradients[1:] - gradients[0]) / DIFFERENCE, n_places * width
    hessian = slopes.new_zeros(slopes.shape[1], slopes.shape[1])
    hessian[:size, :size] = torch.block_diag(*slopes[:width, :size].split(width, 1))
    hessian[size:], hessian[:, size:] = slopes[width:], slopes[width:].T
    return hessian


def _score_moments(tables: Tensor, chunks: list[Chunk], width: int) -> tuple[Tensor, Tensor]:
    """Compute the last two `_Expectations` from the lattice's tables at each perturbed point."""
    tables = pad(tables, (0, 0, 1, 0))  # a line of zeros for the gaps
    n_nodes = tables.shape[2]
    # Single precision is twice as fast, and centred scores lose nothing to cancellation.
    slopes = ((tables[1:] - tables[0]) / DIFFERENCE).flatten(1).T.float()
    by_cell, common = slopes[:, :width].contiguous(), slopes[:, width:].contiguous()
    size = (chunks[0].cells.slots.shape[1] - 1) * width + common.shape[1]
    covariance, outer = tables.new_zeros(2, size, size)
    for chunk in chunks:
        for rows in row_slices(len(chunk.cells), n_nodes):
            lines, weights = chunk.cells.slots[rows] + 1, chunk.weights[rows].float()
            posterior = embedding_bag(lines, tables[0], mode="sum").softmax(1).float()
            n_pairs = int((posterior > _NEGLIGIBLE).sum())
            for part in row_slices(len(lines), size * n_pairs // max(len(lines), 1), 2**19):
                row, node = (posterior[part] > _NEGLIGIBLE).nonzero(as_tuple=True)
                shares = posterior[part][row, node]
                cells = (lines[part, :-1] * n_nodes)[row] + node[:, None].int()
                scores = by_cell.index_select(0, cells.flatten()).view(len(row), -1)
                if common.shape[1]:
                    scores = torch.cat([scores, embedding_bag(cells, common, mode="sum")], 1)
                starts = torch.searchsorted(row, torch.arange(len(lines[part])))
                means = embedding_bag(
                    torch.arange(len(row)), scores, starts, mode="sum", per_sample_weights=shares
                )
                scores.sub_(means[row]).mul_((shares * weights[part][row]).sqrt()[:, None])
                means *= weights[part, None]
                covariance += scores.T @ scores
                outer += means.T @ means
    return covariance, outer
