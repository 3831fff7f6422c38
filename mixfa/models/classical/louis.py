"""The observed information, by Louis's (1982) identity.

With ℓ(u) a row's log-likelihood if its factors were known, and moments over its posterior,

    −∇² log p(row) = −E ∇²ℓ − Cov ∇ℓ.

This costs a few evaluations and one matrix product, where differences of the gradient would cost an
evaluation for each parameter. `louis_rows` has the general form. On a lattice all rows read one
table, and it usually costs less to differentiate that.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from mixfa.models.classical.cell_derivatives import GroupPoint
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.differences import DIFFERENCE, Differences
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import Integrand, shared_table
from mixfa.models.classical.louis_rows import Nodes, RowInformation, gram
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.objective import Chunk, NormalBatch, NormalObjective
from mixfa.models.classical.rules import Rule
from mixfa.utils.chunks import CHUNK_ELEMENTS, row_slices
from mixfa.utils.distinct import distinct_rows
from mixfa.utils.progress import tracked
from mixfa_kernels.quadrature import total_log_marginal

_NEGLIGIBLE = 1e-5  # a node with less of a row's posterior is left out of its covariance
_LATTICE_NODES = 25, 100, 400  # about how many nodes have more than that, by rank
_MAX_PART = 2**24  # the elements that `RowInformation` keeps for the rows that it is given

# Takes some rows' positions in the table, some coordinates, and the rows' scores in those.
ScoreSink = Callable[[Tensor, Tensor, Tensor], None]
_Receiver = Callable[[Chunk, slice | Tensor, Tensor], None]


def louis_hessian(
    objective: NormalObjective, batch: NormalBatch, sink: ScoreSink | None = None
) -> Tensor:
    """Compute the loss's Hessian at the point 0, and give any ``sink`` the rows' scores.

    The scores need a batch whose rows are not merged. Unlike the Hessian, they keep their parts
    along the coordinates' null directions.
    """
    coordinates, model = objective.coordinates, objective.model
    hessian = coordinates.null.new_zeros(coordinates.size, coordinates.size)
    by_table = uses_table(model, batch.rule, sum(len(chunk.cells) for chunk in batch.chunks))
    for number, jacobian in enumerate(tracked(coordinates.jacobian(projected=False))):
        (used,) = jacobian.any(0).nonzero(as_tuple=True)
        if not len(used):
            continue
        chunks = [chunk for chunk in batch.chunks if chunk.group == number]

        def receive(
            chunk: Chunk, rows: slice | Tensor, scores: Tensor, used: Tensor = used
        ) -> None:
            if sink and chunk.rows is not None:
                sink(chunk.rows[rows], used, scores)

        measure = _by_table if by_table else _by_rows
        part = measure(objective, batch.rule, number, chunks, jacobian[:, used], sink and receive)
        hessian[used[:, None], used] += (part + part.T) / 2
    return projected(hessian, coordinates.null)


def projected(matrix: Tensor, null: Tensor) -> Tensor:
    """Multiply a symmetric matrix in place, on both sides, by I − null · nullᵀ."""
    along = matrix @ null
    along -= null @ (null.T @ along) / 2
    return matrix.addmm_(along, null.T, alpha=-1).addmm_(null, along.T, alpha=-1)


def louis_seconds(model: NormalFactorModel, rule: Rule, n_rows: int) -> tuple[float, float]:
    """Estimate the seconds of `louis_hessian` by rows, and by a lattice's table."""
    free, layout, rank = model.free_parameters(), model.layout, rule.nodes.shape[1]
    differences, n_groups = Differences.of(free, model.n_columns), len(model.groups)
    size, n_levels = int((free.source[-1] < free.count).sum()), sum(layout.levels)
    n_nodes = 2 * rank**2 + 1 if rule.is_exact else len(rule.nodes)
    if rule.is_shared:
        n_nodes = min(n_nodes, _LATTICE_NODES[min(rank, len(_LATTICE_NODES)) - 1])
    widest = max((max(head.levels) for head in model.groups[0].tabulated), default=0)
    product = (3e-11 if rule.is_exact else 1.3e-11) * size**2
    of_prior = len(differences.common) * (1e-3 * n_groups + 2e-6 * n_rows * bool(model.covariates))
    per_node = 4e-8 * len(layout.entry_place) + 3e-9 * size + product
    of_heads = 1e-2 + 3e-5 * sum(n for h in model.groups[0].tabulated for n in h.levels) * widest
    by_rows = of_heads * n_groups + of_prior + n_rows * n_nodes * per_node
    if not rule.is_shared:
        return by_rows + model.seconds(rule, n_rows), math.inf
    n_steps, padded = len(differences.steps()), differences.width * len(layout.columns)
    tables = n_groups * (1 + n_steps) * (1e-3 + 4e-8 * n_levels * len(rule))
    return by_rows, tables + n_rows * n_nodes * (3e-9 * padded + 1.3e-11 * padded**2)


def uses_table(model: NormalFactorModel, rule: Rule, n_rows: int) -> bool:
    """Say whether the rule is a lattice whose table is the cheaper to differentiate."""
    by_rows, by_table = louis_seconds(model, rule, n_rows)
    return by_table <= by_rows


def _in_coordinates(matrix: Tensor, jacobian: Tensor) -> Tensor:
    """Compute Jᵀ · matrix · J for a symmetric matrix. J has a block for each column."""
    sparse = jacobian.T.to_sparse()
    return torch.sparse.mm(sparse, torch.sparse.mm(sparse, matrix).T.contiguous())


@torch.no_grad()
def _by_rows(
    objective: NormalObjective,
    rule: Rule,
    number: int,
    chunks: list[Chunk],
    jacobian: Tensor,
    receive: _Receiver | None,
) -> Tensor:
    """Each row keeps the nodes and the posterior that it has at the estimate."""
    coordinates = objective.coordinates
    point = GroupPoint(coordinates, number, jacobian.any(1))
    group, moves = point.group, jacobian * point.units[:, None]
    slopes = moves[: group.raw_loadings.numel()].view(len(group.raw_loadings), -1)
    slopes.copy_(group.layout.centred(slopes))
    point.is_wanted = moves.any(1)
    information, moves = RowInformation(point), moves[point.is_wanted]
    row_size = len(moves) * (group.n_components + 1) ** (2 * bool(group.prior.covariates))
    # The moments of each entry's derivatives must fit in an ordinary chunk.
    of_entries = len(group.raw_loadings) * math.perm(group.n_components + 2, 2)
    row_size = max(row_size, len(rule.nodes), of_entries * _MAX_PART // CHUNK_ELEMENTS)
    for chunk in tracked(chunks):
        for rows, cells in _parts(group, chunk.cells, row_size):
            nodes = point(partial(place_nodes, group, cells, rule))
            scores = information.add(cells, chunk.weights[rows], nodes)
            if receive:
                receive(chunk, rows, scores @ moves)
    return _penalty_hessian(objective, number, jacobian) - _in_coordinates(
        information.total(), moves
    )


def _parts(group: GroupModel, cells: Cells, row_size: int) -> Iterator[tuple[slice, Cells]]:
    """Cut a chunk that is too large, unless its rows only stand for moments and have no cells."""
    slices = row_slices(len(cells), row_size, _MAX_PART)
    if len(slices) > 1 and cells.values.shape[1]:
        yield from ((rows, Cells.prepare(group, cells.values[rows])) for rows in tracked(slices))
    elif len(cells):
        yield slice(None), cells


def place_nodes(group: GroupModel, cells: Cells, rule: Rule) -> Nodes:
    """Find each row's nodes and their posterior probabilities.

    Single precision is twice as fast, and centred scores lose nothing to cancellation. Only a
    closed form is precise enough to be worth double precision.
    """
    if rule.is_shared:
        table = pad(shared_table(group, rule), (0, 0, 1, 0))
        posterior = embedding_bag(cells.slots + 1, table, mode="sum").softmax(1)
        posterior, chosen = posterior.topk(int((posterior > _NEGLIGIBLE / 10).sum(1).max()))
        nodes = rule.tensors(table)[0][chosen]
        identity = torch.eye(nodes.shape[2]).to(nodes).expand(len(nodes), -1, -1)
        centre, posterior = nodes[:, 0], posterior / posterior.sum(1, keepdim=True)
        return Nodes(centre, identity, nodes - centre[:, None], _single(posterior))
    if rule.is_exact:
        laplace = Integrand(group, cells).laplace()
        nodes, weights = _quintic_rule(laplace.centre.shape[1])
        return Nodes(laplace.centre, laplace.scale, nodes, weights.expand(len(cells), -1))
    sample = Integrand(group, cells).sample(rule)
    return Nodes(
        sample.laplace.centre, sample.laplace.scale, sample.nodes, _single(sample.weights())
    )


def _single(posterior: Tensor) -> Tensor:
    """Drop the probabilities that would make subnormal products, which are slow."""
    return posterior.float().masked_fill_(posterior < 1e-12, 0.0)


def _quintic_rule(rank: int) -> tuple[Tensor, Tensor]:
    """Make the 2 rank² + 1 nodes that integrate any quintic against a standard normal.

    Gaussian cells have scores that are quadratic in the factors, so their covariance is exact.
    Above rank 4 some weights are negative (McNamee and Stenger, 1967).
    """
    axes = math.sqrt(3) * torch.eye(rank, dtype=torch.float64)
    pairs = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    half = torch.stack([*axes, *pairs])
    weights = axes.new_tensor([(4 - rank) / 18] * rank + [1 / 36] * len(pairs)).repeat(2)
    return torch.cat([half, -half, 0 * half[:1]]), torch.cat([weights, 1 - weights.sum(0, True)])


@torch.enable_grad()
def _penalty_hessian(objective: NormalObjective, number: int, jacobian: Tensor) -> Tensor | float:
    coordinates = objective.coordinates

    def penalty(move: Tensor | float) -> Tensor:
        parameters = coordinates.origin[number] + move
        return coordinates.call(number, parameters, partial(objective.penalty, number))

    if not penalty(0.0):  # it has no weight, and no barrier has been reached
        return 0.0
    differences = Differences.of(coordinates.free, coordinates.model.n_columns)
    ordered = pad(jacobian, (0, 0, 0, 1))[differences.order]
    # A barrier's curvature changes quickly, so the differences are taken to both sides.
    both = differences.hessian_of(lambda move: (penalty(move) + penalty(-move)) / 2)
    return _in_coordinates(both, ordered)


@torch.enable_grad()
def _by_table(
    objective: NormalObjective,
    rule: Rule,
    number: int,
    chunks: list[Chunk],
    jacobian: Tensor,
    receive: _Receiver | None,
) -> Tensor:
    """ℓ is a sum over columns, so the table's derivatives take the few steps of `Differences`."""
    coordinates, model = objective.coordinates, objective.model
    differences = Differences.among(jacobian.any(1), model.table.column, model.n_columns)
    differences = differences.of_columns(model.layout.columns)
    tables, counts = list[Tensor](), list[Tensor]()

    def expected_loss(group: GroupModel) -> Tensor:
        table = shared_table(group, rule)
        if not tables:
            total = sum(total_log_marginal(c.cells.slots, table, c.weights)[0] for c in chunks)
            counts.extend(torch.autograd.grad(total, table))  # type: ignore[arg-type]
        tables.append(table.detach())
        return objective.penalty(number, group) - (counts[0] * table).sum()

    origin, ordered = coordinates.origin[number], pad(jacobian, (0, 0, 0, 1))[differences.order]
    hessian = differences.hessian_of(lambda x: coordinates.call(number, origin + x, expected_loss))
    scores = _TableScores(torch.stack(tables), differences.width)
    for chunk in tracked(chunks):
        for rows, at, means, covariance in scores(chunk):
            if len(at) == len(hessian):
                hessian -= covariance
            else:
                hessian[at[:, None], at] -= covariance
            if receive:
                receive(chunk, rows, means.double() @ ordered[at])
    return _in_coordinates(hessian, ordered)


class _TableScores:
    """Reads the rows' scores from a lattice's table at the estimate, and then at each step."""

    def __init__(self, tables: Tensor, width: int) -> None:
        tables = pad(tables, (0, 0, 1, 0))  # a line of zeros for the gaps
        slopes = ((tables[1:] - tables[0]) / DIFFERENCE).float().flatten(1).T
        self._table, self._width = tables[0].clone(), width
        self._owned, self._common = slopes[:, :width].contiguous(), slopes[:, width:].contiguous()

    def __call__(self, chunk: Chunk) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Yield some rows, the parameters that they have, their E ∇ℓ, and their Σ weight · Cov ∇ℓ.

        Rows that have the same gaps go together, so a booklet pays only for its own columns.
        """
        slots, (width, n_common) = chunk.cells.slots, (self._width, self._common.shape[1])
        n_places, n_nodes = slots.shape[1] - 1, self._table.shape[1]
        order = distinct_rows(slots < 0)[1].argsort(stable=True)
        for rows in tracked([order[x] for x in row_slices(len(order), n_nodes)]):
            lines, size = slots[rows] + 1, n_places * width + n_common
            posterior = embedding_bag(lines, self._table, mode="sum").softmax(1).float()
            row_size = size * int((posterior > _NEGLIGIBLE).sum()) // max(len(rows), 1)
            for part in tracked(row_slices(len(rows), row_size, max(2**19, 1024 * size))):
                (places,) = lines[part, :-1].any(0).nonzero(as_tuple=True)
                if len(places):
                    owned = (places[:, None] * width + torch.arange(width)).flatten()
                    at = torch.cat([owned, n_places * width + torch.arange(n_common)])
                    given = lines[part][:, places], posterior[part], chunk.weights[rows[part]]
                    yield rows[part], at, *self._moments(*given)

    def _moments(self, lines: Tensor, posterior: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        row, node = (posterior > _NEGLIGIBLE).nonzero(as_tuple=True)
        shares, cells = (
            posterior[row, node],
            (lines * posterior.shape[1])[row] + node[:, None].int(),
        )
        scores = self._owned.index_select(0, cells.flatten()).view(len(row), -1)
        if self._common.shape[1]:
            scores = torch.cat([scores, embedding_bag(cells, self._common, mode="sum")], 1)
        starts = torch.searchsorted(row, torch.arange(len(lines)))
        means = embedding_bag(
            torch.arange(len(row)), scores, starts, mode="sum", per_sample_weights=shares
        )
        return means, gram(scores.sub_(means[row]), shares * weights.float()[row])
