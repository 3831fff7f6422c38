"""The observed information on a lattice, by Louis's (1982) identity.

With ℓ(u) a row's log-likelihood if its factors were known, and moments over its posterior,

    −∇² log p(row) = −E ∇²ℓ − Cov ∇ℓ.

Both ∇ℓ and ∇²ℓ are sums of one table's derivatives. So this costs a few evaluations and one matrix
product, where differences of the gradient would cost an evaluation for each parameter.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from mixfa.models.normal_factor.differences import DIFFERENCE, Differences
from mixfa.models.normal_factor.group import GroupModel
from mixfa.models.normal_factor.integrals import shared_table
from mixfa.models.normal_factor.objective import Chunk, NormalBatch, NormalObjective
from mixfa.utils.chunks import row_slices
from mixfa_kernels.quadrature import total_log_marginal

_NEGLIGIBLE = 1e-5  # a node with less of a row's posterior is left out of its covariance


def lattice_derivatives(
    objective: NormalObjective, batch: NormalBatch
) -> tuple[Tensor, Tensor, Tensor]:
    """At the point 0: the loss's gradient and Hessian, and Σ w² s sᵀ of the rows' scores s."""
    coordinates = objective.coordinates
    differences = Differences.of(coordinates.index, coordinates.model.n_columns)
    places = coordinates.model.layout.columns
    # The order in which a row's scores are laid out. The padding has no effect on any point.
    order = torch.cat([differences.owned[places].flatten(), differences.common])
    totals = []
    for number, jacobian in enumerate(pad(coordinates.jacobian(), (0, 0, 0, 1))[:, order]):
        chunks = [chunk for chunk in batch.chunks if chunk.group == number]
        tables, gradients = _tables_and_gradients(objective, number, chunks, differences)
        missing, outer = _score_moments(tables, chunks, differences.width)
        hessian = _complete_information(gradients[:, order], len(places), differences.width)
        matrices = (jacobian.T @ matrix @ jacobian for matrix in (hessian - missing, outer))
        totals.append((gradients[0, order] @ jacobian, *matrices))
    gradient, hessian, outer = (torch.stack(part).sum(0) for part in zip(*totals, strict=True))
    return gradient, hessian, outer


@torch.enable_grad()
def _tables_and_gradients(
    objective: NormalObjective, number: int, chunks: list[Chunk], differences: Differences
) -> tuple[Tensor, Tensor]:
    """At no step and at each: the table, and the gradient of EM's loss, with one zero appended."""

    def evaluate(group: GroupModel) -> tuple[Tensor, Tensor]:
        return shared_table(group, objective.rule), objective.penalty(number, group)

    call, origin = partial(objective.coordinates.call, number), objective.coordinates.origin[number]
    tables, gradients, counts = [], [], None
    for step in pad(differences.steps(), (0, 0, 1, 0)):
        weights = (origin + step).requires_grad_()
        table, penalty = call(weights, evaluate)
        if counts is None:
            total = sum(total_log_marginal(c.cells.slots, table, c.weights)[0] for c in chunks)
            (counts,) = torch.autograd.grad(total, table)  # type: ignore[arg-type]
        gradients += torch.autograd.grad(penalty - (counts * table).sum(), weights)
        tables.append(table.detach())
    return torch.stack(tables), pad(torch.stack(gradients), (0, 1))


def _complete_information(gradients: Tensor, n_places: int, width: int) -> Tensor:
    """A block for each column, bordered by the common weights."""
    slopes, size = (gradients[1:] - gradients[0]) / DIFFERENCE, n_places * width
    hessian = slopes.new_zeros(slopes.shape[1], slopes.shape[1])
    hessian[:size, :size] = torch.block_diag(*slopes[:width, :size].split(width, 1))
    hessian[size:], hessian[:, size:] = slopes[width:], slopes[width:].T
    return hessian


def _score_moments(tables: Tensor, chunks: list[Chunk], width: int) -> tuple[Tensor, Tensor]:
    """Σ_i w_i Cov(∇ℓ_i) and Σ_i w_i² E(∇ℓ_i) E(∇ℓ_i)ᵀ."""
    tables = pad(tables, (0, 0, 1, 0))  # a line of zeros for the gaps
    n_nodes = tables.shape[2]
    # Single precision is twice as fast, and centred scores lose nothing to cancellation.
    slopes = ((tables[1:] - tables[0]) / DIFFERENCE).flatten(1).T.float()
    own, common = slopes[:, :width].contiguous(), slopes[:, width:].contiguous()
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
                scores = own.index_select(0, cells.flatten()).view(len(row), -1)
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
