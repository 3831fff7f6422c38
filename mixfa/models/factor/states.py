"""Sums over the joint states of discrete columns.

Each level has a logit and a vector, and a state's weight is exp(Σ logits + ½|Σ vectors|²) over
the levels that it takes. ``logits`` is (..., levels of all columns) and ``vectors`` adds an axis
of factors. The normaliser and every row's missing cells are sums of this one form.
"""

import math
from functools import lru_cache
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixfa.heads.discrete import draw_level
from mixfa_kernels import log_partition

MAX_STATES = 2**32
CHUNK_ELEMENTS = 2**22
LISTED_STATES_A_LEVEL = 8

Amount = TypeVar("Amount", float, Tensor)


@lru_cache(maxsize=1024)
@torch.inference_mode(False)  # cached indices may later enter a graph
def _dummy_coding(levels: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's first level, the other levels, and the first level of each of those."""
    counts = torch.tensor(levels, dtype=torch.int64, device=device)
    first = counts.cumsum(0) - counts
    own_first = first.repeat_interleave(counts)
    others = (torch.arange(len(own_first), device=device) != own_first).nonzero().flatten()
    return first, others, own_first[others]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _listed_states(levels: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """(levels, states): one where the state takes the level."""
    digits = torch.unravel_index(torch.arange(math.prod(levels), device=device), levels)
    return torch.cat([one_hot(*column) for column in zip(digits, levels, strict=True)], 1).T.to(
        dtype
    )


def _pairwise(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], kind: Tensor | None = None
) -> tuple[Tensor, ...]:
    """The first state's energy, and the bias and coupling of the others relative to it."""
    first, others, own_first = _dummy_coding(levels, logits.device)
    origin = vectors.index_select(-2, first).sum(-2, keepdim=True)
    steps = vectors.index_select(-2, others) - vectors.index_select(-2, own_first)
    own, pull = 0.5 * origin.square().sum((-2, -1)), (steps @ origin.mT)[..., 0]
    coupling = steps @ steps.mT
    if kind is not None:
        own, pull = own.index_select(-1, kind), pull.index_select(-2, kind)
        coupling = coupling.index_select(-3, kind)
    bias = logits.index_select(-1, others) - logits.index_select(-1, own_first)
    return logits.index_select(-1, first).sum(-1) + own, bias + pull, coupling


def log_pairwise_sum(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], kind: Tensor | None = None
) -> Tensor:
    """The sum on the kernel. With ``kind``, problem i has ``vectors[..., kind[i], :, :]``."""
    constant, bias, coupling = _pairwise(logits, vectors, levels, kind)
    return constant + log_partition(bias, coupling, levels=levels)


def _is_short(levels: tuple[int, ...]) -> bool:
    """A few states, as a row's gaps mostly have, cost less to list than their couplings to form."""
    return math.prod(levels) <= LISTED_STATES_A_LEVEL * sum(levels)


def log_state_sum(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], kind: Tensor | None = None
) -> Tensor:
    """``log_pairwise_sum``, by whichever way is cheaper."""
    if not _is_short(levels):
        return log_pairwise_sum(logits, vectors, levels, kind)
    sums = vectors.mT
    if len(levels) != 1:
        states = _listed_states(levels, logits.dtype, logits.device)
        logits, sums = logits @ states, sums @ states
    own = 0.5 * sums.square().sum(-2)
    return (logits + (own if kind is None else own.index_select(-2, kind))).logsumexp(-1)


def level_marginals(
    logits: Tensor, vectors: Tensor, levels: tuple[int, ...], kind: Tensor | None = None
) -> Tensor:
    """P(level), which is the gradient of the log-sum in the logits."""
    keep_graph = torch.is_grad_enabled() and (logits.requires_grad or vectors.requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        if not keep_graph:  # copies, as tensors made in inference mode cannot enter a graph
            logits, vectors = logits.detach().clone(), vectors.detach().clone()
            kind = None if kind is None else kind.clone()
        probe = torch.zeros_like(logits, requires_grad=True)
        total = log_state_sum(logits + probe, vectors, levels, kind).sum()
        # A first level's probability is one minus the rest, which can round below zero.
        return torch.autograd.grad(total, probe, create_graph=keep_graph)[0].clamp_min(0.0)


@torch.inference_mode(False)
def level_covariance(logits: Tensor, vectors: Tensor, levels: tuple[int, ...]) -> Tensor:
    """The covariance of the level indicators, for one problem and without a graph."""
    _, others, own_first = _dummy_coding(levels, logits.device)
    if not levels:
        return logits.new_zeros(0, 0)
    _, bias, coupling = _pairwise(logits.detach(), vectors.detach(), levels)
    with torch.enable_grad():
        value = log_partition(bias, coupling.requires_grad_(), levels=levels)
        second = 2 * torch.autograd.grad(value, coupling)[0]
    identity = torch.eye(len(logits), dtype=logits.dtype, device=logits.device)
    expand = identity[others] - identity[own_first]
    return expand.T @ (second - second.diagonal().outer(second.diagonal())) @ expand


@torch.no_grad()
def sample_states(
    logits: Tensor,
    vectors: Tensor,
    levels: tuple[int, ...],
    problem: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """Exact draws of each column's level; draw i is from problem ``problem[i]`` of the batch.

    Columns are drawn in turn from their conditional marginals. Draws that agree so far share one
    sum, and each column leaves a smaller sum, so the cost stays near that of a few normalisers.
    """
    states = problem.new_empty(len(problem), len(levels))
    node, source = problem, torch.arange(len(logits), device=logits.device)
    drawn_sum = vectors.new_zeros(len(logits), vectors.shape[-1])
    for column, count in enumerate(levels):
        step = max(1, CHUNK_ELEMENTS // ((logits.shape[-1] + 8) * sum(vectors.shape[-2:])))
        marginals = []
        for sources, sums in zip(source.split(step), drawn_sum.split(step), strict=True):
            tilted = logits[sources] + (vectors[sources] @ sums[..., None])[..., 0]
            marginals.append(level_marginals(tilted, vectors[sources], levels[column:])[:, :count])
        states[:, column] = draw_level(torch.cat(marginals)[node], generator)
        branches, node = (node * count + states[:, column]).unique(return_inverse=True)
        parent = branches // count
        source = source[parent]
        drawn_sum = drawn_sum[parent] + vectors[source, branches % count]
        logits, vectors = logits[:, count:], vectors[:, count:]
    return states


def state_sum_cost(levels: tuple[int, ...]) -> float:
    """Rough nanoseconds for one sum with its gradient, to weigh one plan against another."""
    if _is_short(levels):
        return 60.0 * sum(levels) + 25.0 * math.prod(levels)
    return pairwise_cost(float(sum(levels)), float(math.prod(levels)))


def pairwise_cost(levels: Amount, states: Amount) -> Amount:
    return 150 * levels + 12 * levels**2 + 30 * states ** (2 / 3) + 0.1 * states
