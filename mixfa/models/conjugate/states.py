"""Sums over the joint states of discrete columns.

A *state* assigns one level to each column. Each level has a logit and a vector, and a state's
unnormalised probability is exp(E), with the energy

    E = Σ logits + ½ ‖Σ vectors‖²,

summed over the levels that it takes. The model's normaliser is a sum of exp(E) over all states, and
so is the marginalisation of a row's missing cells. One such sum is called a *problem*.

The functions here share these arguments:

- ``logits`` is (..., levels of all columns), and ``vectors`` has a further axis of factors.
- ``levels`` gives each column's number of levels.
- ``plan`` says whether to enumerate the states, integrate on a lattice, or sample.
- ``kind``, if given, lets problems share vectors: problem i has ``vectors[..., kind[i], :, :]``.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixfa.heads.blocks import draw_level
from mixfa.models.conjugate.plans import EXACT, Plan, is_short
from mixfa.models.factor.layout import Layout
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices
from mixfa.utils.progress import tracked
from mixfa_kernels import log_partition, low_rank_log_partition, sampled_log_partition
from mixfa_kernels.lattice import lattice_points
from mixfa_kernels.lattice.grid import TooManyPoints
from mixfa_kernels.lattice.sampling import at_points, sampled_points

_FALLBACK_DRAWS = 65536  # used if a lattice proves far larger than its plan estimated


@lru_cache(maxsize=1024)
@torch.inference_mode(False)  # cached indices may later enter a graph
def _dummy_coding(levels: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Index the levels for reference coding.

    Returns each column's first level, all the other levels, and the reference of each of those.
    """
    counts = torch.tensor(levels, dtype=torch.int64, device=device)
    first = counts.cumsum(0) - counts
    first_of_other = first.repeat_interleave(counts)
    others = (torch.arange(sum(levels), device=device) != first_of_other).nonzero().flatten()
    return first, others, first_of_other[others]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _listed_states(levels: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the (levels, states) indicators of the levels that each state takes."""
    # torch.unravel_index would import SymPy, which takes up to a second.
    digits = torch.tensor(np.indices(levels).reshape(len(levels), -1), device=device)
    columns = [one_hot(*column) for column in zip(digits, levels, strict=True)]
    return torch.cat(columns, 1).T.to(dtype)


def _from_first_state(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], kind: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Rewrite the energy in reference coding, which is the form that the kernels take.

    The reference state has every column at its first level. With u the indicators of the other
    levels, E = constant + bias·u + ½ ‖stepsᵀ u‖². Returns ``constant`` and ``bias`` for each
    problem, and ``steps`` for each kind.
    """
    first, others, first_of_other = _dummy_coding(levels, logits.device)
    origin = vectors.index_select(-2, first).sum(-2, keepdim=True)
    steps = vectors.index_select(-2, others) - vectors.index_select(-2, first_of_other)
    quadratic, cross_term = 0.5 * origin.square().sum((-2, -1)), (steps @ origin.mT)[..., 0]
    if kind is not None:
        quadratic, cross_term = quadratic.index_select(-1, kind), cross_term.index_select(-2, kind)
    bias = logits.index_select(-1, others) - logits.index_select(-1, first_of_other)
    return logits.index_select(-1, first).sum(-1) + quadratic, bias + cross_term, steps


def log_sum_with_error(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan, kind: Tensor | None = None
) -> tuple[Tensor, Tensor | float]:
    """Return log Σ exp(E) from the plan's kernel, with its error.

    The error is zero for enumeration, the tolerance for a lattice, and a tensor of standard errors
    for sampling.
    """
    constant, bias, steps = _from_first_state(logits, vectors, levels, kind)
    matrix = steps @ steps.mT if plan == EXACT else steps
    matrix = matrix if kind is None else matrix.index_select(-3, kind)
    if plan == EXACT:
        return constant + log_partition(bias, matrix, levels=levels), 0.0
    if plan.method == "lattice":
        with suppress(TooManyPoints):
            value = low_rank_log_partition(bias, matrix, levels=levels, tolerance=plan.tolerance)
            return constant + value, plan.tolerance
    n_draws = plan.n_draws or _FALLBACK_DRAWS
    value, error = sampled_log_partition(bias, matrix, levels=levels, n_draws=n_draws)
    return constant + value, error


def log_state_sum(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan, kind: Tensor | None = None
) -> Tensor:
    """Return log Σ exp(E). A few states are summed directly, without a kernel."""
    if not is_short(levels):
        return log_sum_with_error(logits, vectors, levels, plan, kind)[0]
    sums = vectors.mT
    if len(levels) != 1:
        states = _listed_states(levels, logits.dtype, logits.device)
        logits, sums = logits @ states, sums @ states
    quadratic = 0.5 * sums.square().sum(-2)
    quadratic = quadratic if kind is None else quadratic.index_select(-2, kind)
    return (logits + quadratic).logsumexp(-1)


def level_marginals(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan, kind: Tensor | None = None
) -> Tensor:
    """Return each level's marginal probability: the gradient of log Σ exp(E) in its logit."""
    keep_graph = torch.is_grad_enabled() and (logits.requires_grad or vectors.requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        if not keep_graph:  # copies, as tensors made in inference mode cannot enter a graph
            logits, vectors = logits.detach().clone(), vectors.detach().clone()
            kind = None if kind is None else kind.clone()
        probe = torch.zeros_like(logits, requires_grad=True)
        total = log_state_sum(logits + probe, vectors, levels, plan, kind).sum()
        # A first level's probability is one minus the rest, which can round below zero.
        return torch.autograd.grad(total, probe, create_graph=keep_graph)[0].clamp_min(0.0)


@torch.no_grad()
def _weighted_points(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan
) -> tuple[Tensor, Tensor]:
    """Approximate one problem's distribution of z by (points, factors) and their probabilities.

    As exp(½ ‖v‖²) = E exp(v·z) for a standard normal z, the columns are independent given z.
    """
    _, bias, steps = _from_first_state(logits, vectors, levels)
    origin = vectors[_dummy_coding(levels, logits.device)[0]].sum(0)
    if plan.method == "lattice":
        with suppress(TooManyPoints):
            points, probabilities = lattice_points(bias, steps, levels, plan.tolerance)
            return points + origin, probabilities
    points, probabilities = sampled_points(bias, steps, levels, plan.n_draws or _FALLBACK_DRAWS)
    return points + origin, probabilities


def _given_points(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], points: Tensor
) -> Tensor:
    """Return each level's probability given z, of shape (levels of all columns, points)."""
    _, others, first_of_other = _dummy_coding(levels, logits.device)
    bias, steps = (part[others] - part[first_of_other] for part in (logits, vectors))
    return at_points("level_probabilities", bias[None], steps[None], levels, points[None])[0]


def _to_entries(by_level: Tensor, layout: Layout) -> Tensor:
    """`Layout.levels_to_entries` along the first of two axes, which is faster than the last."""
    count = layout.n_continuous
    entries = by_level.new_zeros(len(layout.entry_place) - count, by_level.shape[1])
    return entries.index_add_(0, layout.level_entry - count, by_level * layout.level_slope[:, None])


@torch.no_grad()
def _covariance_from_points(logits: Tensor, vectors: Tensor, layout: Layout, plan: Plan) -> Tensor:
    """Compute `entry_covariance` by averaging over z, given which columns are independent."""
    points, probabilities = _weighted_points(logits, vectors, layout.levels, plan)
    column = layout.entry_place[layout.n_continuous :]
    marginals, second = torch.zeros_like(logits), logits.new_zeros(len(column), len(column))
    for rows in tracked(list(row_slices(len(points), len(logits))), "implied covariances"):
        conditional = _given_points(logits, vectors, layout.levels, points[rows])
        marginals += conditional @ probabilities[rows]
        means = _to_entries(conditional, layout)
        second.addmm_(means * probabilities[rows], means.T)
    # A level sets only one entry, so the second moments within a column are diagonal.
    second.masked_fill_(column[:, None] == column, 0.0)
    second.diagonal().copy_(layout.levels_to_entries(marginals * layout.level_slope))
    mean = layout.levels_to_entries(marginals)
    return second.addr_(mean, mean, alpha=-1)


@torch.inference_mode(False)
def entry_covariance(logits: Tensor, vectors: Tensor, layout: Layout, plan: Plan) -> Tensor:
    """Return the covariance of the discrete columns' entries, for the problem of all columns.

    Under enumeration, the second moments are the gradient of the log-partition function in the
    couplings. The result is not differentiable.
    """
    levels = layout.levels
    _, others, first_of_other = _dummy_coding(levels, logits.device)
    if not levels:
        return logits.new_zeros(0, 0)
    if plan != EXACT:
        return _covariance_from_points(logits, vectors, layout, plan)
    _, bias, steps = _from_first_state(logits.detach(), vectors.detach(), levels)
    coupling = steps @ steps.T
    with torch.enable_grad():
        value = log_partition(bias, coupling.requires_grad_(), levels=levels)
        second = 2 * torch.autograd.grad(value, coupling)[0]
    identity = torch.eye(len(logits), dtype=logits.dtype, device=logits.device)
    expand = layout.levels_to_entries(identity[others] - identity[first_of_other])
    return expand.T @ (second - second.diagonal().outer(second.diagonal())) @ expand


@torch.no_grad()
def sample_states(
    logits: Tensor,
    vectors: Tensor,
    levels: tuple[int, ...],
    plan: Plan,
    problem: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """Draw states, of shape (draws, columns). Draw i is from problem ``problem[i]`` of the batch.

    Under a lattice or a sampling plan, a point z is drawn first, and then the columns given z.

    Under enumeration, each column is drawn in turn, given the earlier ones. Draws that agree on
    the earlier columns form a node of a tree, and share one sum over the remaining columns. These
    sums shrink at each step, so the total cost stays near that of a few normalisers.
    """
    states = problem.new_empty(len(problem), len(levels))
    if plan != EXACT:
        for number in problem.unique().tolist():
            terms = logits[number], vectors[number], levels
            draws = (problem == number).nonzero()[:, 0]
            points, probabilities = _weighted_points(*terms, plan)
            uniforms = probabilities.new_empty(len(draws)).uniform_(generator=generator)
            chosen = points[torch.searchsorted(probabilities.cumsum(0)[:-1], uniforms)]
            for rows in row_slices(len(draws), sum(levels)):
                columns = _given_points(*terms, chosen[rows]).split(list(levels))
                drawn = [draw_level(column.T, generator) for column in columns]
                states[draws[rows]] = torch.stack(drawn, 1)
        return states
    # Each draw has a node. Each node has a source problem, and the sum of its drawn vectors.
    node, source = problem, torch.arange(len(logits), device=logits.device)
    drawn_sum = vectors.new_zeros(len(logits), vectors.shape[-1])
    for column, count in enumerate(levels):
        elements, marginals = (logits.shape[-1] + 8) * sum(vectors.shape[-2:]), []
        for nodes in row_slices(len(source), elements, LARGE_CHUNK_ELEMENTS):
            remaining = vectors[source[nodes]]
            tilted = logits[source[nodes]] + (remaining @ drawn_sum[nodes, :, None])[..., 0]
            marginals.append(level_marginals(tilted, remaining, levels[column:], plan)[:, :count])
        states[:, column] = draw_level(torch.cat(marginals)[node], generator)
        branches, node = (node * count + states[:, column]).unique(return_inverse=True)
        parent = branches // count
        source = source[parent]
        drawn_sum = drawn_sum[parent] + vectors[source, branches % count]
        logits, vectors = logits[:, count:], vectors[:, count:]
    return states
