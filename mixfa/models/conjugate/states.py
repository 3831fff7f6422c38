"""Sums over the joint states of discrete columns.

Each level has a logit and a vector, and a state's weight is exp(Σ logits + ½|Σ vectors|²) over
the levels that it takes. ``logits`` is (..., levels of all columns) and ``vectors`` adds an axis
of factors. The normaliser and every row's missing cells are sums of this one form, which a
``Plan`` says how to do.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixfa.heads.levels import draw_level
from mixfa.models.conjugate.plans import EXACT, Plan, is_short
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices, rows_per_chunk
from mixfa_kernels import log_partition, low_rank_log_partition, sampled_log_partition
from mixfa_kernels.lattice import lattice_points
from mixfa_kernels.lattice.grid import TooManyPoints
from mixfa_kernels.lattice.sampling import sampled_points

_FALLBACK_DRAWS = 65536  # for a lattice that turns out far larger than its plan foresaw


@lru_cache(maxsize=1024)
@torch.inference_mode(False)  # cached indices may later enter a graph
def _dummy_coding(levels: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's first level, the other levels, and the first level of each of those."""
    counts = torch.tensor(levels, dtype=torch.int64, device=device)
    first = counts.cumsum(0) - counts
    first_of_other = first.repeat_interleave(counts)
    others = (
        (torch.arange(len(first_of_other), device=device) != first_of_other).nonzero().flatten()
    )
    return first, others, first_of_other[others]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _listed_states(levels: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """(levels, states): one where the state takes the level."""
    # torch.unravel_index would import SymPy, which takes up to a second.
    digits = torch.tensor(np.indices(levels).reshape(len(levels), -1), device=device)
    columns = [one_hot(*column) for column in zip(digits, levels, strict=True)]
    return torch.cat(columns, 1).T.to(dtype)


def _from_first_state(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], kind: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The first state's energy, the other levels' bias relative to it, and each kind's steps."""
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
    """The sum on a kernel, and its error bound or standard error.

    With ``kind``, problem i has ``vectors[..., kind[i], :, :]``.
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
    value, error = sampled_log_partition(
        bias, matrix, levels=levels, n_draws=plan.n_draws or _FALLBACK_DRAWS
    )
    return constant + value, error


def log_state_sum(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan, kind: Tensor | None = None
) -> Tensor:
    if not is_short(levels):
        return log_sum_with_error(logits, vectors, levels, plan, kind)[0]
    sums = vectors.mT
    if len(levels) != 1:
        states = _listed_states(levels, logits.dtype, logits.device)
        logits, sums = logits @ states, sums @ states
    quadratic = 0.5 * sums.square().sum(-2)
    return (logits + (quadratic if kind is None else quadratic.index_select(-2, kind))).logsumexp(
        -1
    )


def level_marginals(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan, kind: Tensor | None = None
) -> Tensor:
    """P(level), which is the gradient of the log-sum in the logits."""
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
    """One problem's quadrature points and weights. Given a point, columns are independent."""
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
) -> list[Tensor]:
    """Each column's level probabilities, as (levels, points)."""
    return [
        column.softmax(0)
        for column in torch.addmm(logits[:, None], vectors, points.T).split(list(levels))
    ]


@torch.no_grad()
def _covariance_from_points(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan
) -> Tensor:
    points, probabilities = _weighted_points(logits, vectors, levels, plan)
    mean, second = torch.zeros_like(logits), logits.new_zeros(len(logits), len(logits))
    for rows in row_slices(len(points), len(logits)):
        conditional = torch.cat(_given_points(logits, vectors, levels, points[rows]))
        mean += conditional @ probabilities[rows]
        second.addmm_(conditional * probabilities[rows], conditional.T)
    owner = torch.repeat_interleave(torch.tensor(levels, device=logits.device))
    return torch.where(owner[:, None] == owner, mean.diag(), second) - mean.outer(mean)


@torch.inference_mode(False)
def level_covariance(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], plan: Plan
) -> Tensor:
    """The covariance of the level indicators, for one problem and without a graph."""
    _, others, first_of_other = _dummy_coding(levels, logits.device)
    if not levels:
        return logits.new_zeros(0, 0)
    if plan != EXACT:
        return _covariance_from_points(logits, vectors, levels, plan)
    _, bias, steps = _from_first_state(logits.detach(), vectors.detach(), levels)
    coupling = steps @ steps.T
    with torch.enable_grad():
        value = log_partition(bias, coupling.requires_grad_(), levels=levels)
        second = 2 * torch.autograd.grad(value, coupling)[0]
    identity = torch.eye(len(logits), dtype=logits.dtype, device=logits.device)
    expand = identity[others] - identity[first_of_other]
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
    """Draws of each column's level; draw i is from problem ``problem[i]`` of the batch.

    Without enumeration, a point is drawn and then the columns given it. With it, columns are drawn
    in turn from their conditional marginals. Draws that agree so far share one sum, and each column
    leaves a smaller sum, so the cost stays near that of a few normalisers.
    """
    states = problem.new_empty(len(problem), len(levels))
    if plan != EXACT:
        for number in problem.unique().tolist():
            terms, draws = (
                (logits[number], vectors[number], levels),
                (problem == number).nonzero()[:, 0],
            )
            points, probabilities = _weighted_points(*terms, plan)
            uniforms = probabilities.new_empty(len(draws)).uniform_(generator=generator)
            chosen = points[torch.searchsorted(probabilities.cumsum(0)[:-1], uniforms)]
            for rows in row_slices(len(draws), sum(levels)):
                states[draws[rows]] = torch.stack(
                    [draw_level(p.T, generator) for p in _given_points(*terms, chosen[rows])], 1
                )
        return states
    node, source = problem, torch.arange(len(logits), device=logits.device)
    drawn_sum = vectors.new_zeros(len(logits), vectors.shape[-1])
    for column, count in enumerate(levels):
        step = rows_per_chunk(
            (logits.shape[-1] + 8) * sum(vectors.shape[-2:]), LARGE_CHUNK_ELEMENTS
        )
        marginals = []
        for sources, sums in zip(source.split(step), drawn_sum.split(step), strict=True):
            tilted = logits[sources] + (vectors[sources] @ sums[..., None])[..., 0]
            marginals.append(
                level_marginals(tilted, vectors[sources], levels[column:], plan)[:, :count]
            )
        states[:, column] = draw_level(torch.cat(marginals)[node], generator)
        branches, node = (node * count + states[:, column]).unique(return_inverse=True)
        parent = branches // count
        source = source[parent]
        drawn_sum = drawn_sum[parent] + vectors[source, branches % count]
        logits, vectors = logits[:, count:], vectors[:, count:]
    return states
