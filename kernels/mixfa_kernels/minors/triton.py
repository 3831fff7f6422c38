"""The Triton backend: one node of the recursion per lane, without atomics.

cpu.py states the formulas of a step and of its gradient.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.launching import launch

BLOCK = 256


@triton.jit
def step_kernel(children, nodes, pivots, n_size, n_nodes, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    """Program (block, i) writes row i of both children."""
    node = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, i = node < n_nodes, tl.program_id(1).to(tl.int64)
    source = nodes + (i + 1) * n_size * n_nodes + node
    factor = tl.load(source, inside, 0) / tl.load(pivots + node, inside, 1)
    top, target = nodes + node, children + i * (n_size - 1) * 2 * n_nodes + node
    for _ in range(n_size - 1):
        source += n_nodes
        top += n_nodes
        entry = tl.load(source, inside, 0)
        tl.store(target, entry, inside)
        tl.store(target + n_nodes, entry - factor * tl.load(top, inside, 0), inside)
        target += 2 * n_nodes


@triton.jit
def step_backward_kernel(gradient, upstream, nodes, pivots, n_size, n_nodes, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    """Program (block, i) writes row i + 1 of the gradient, and entry i + 1 of its top row."""
    node = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, i = node < n_nodes, tl.program_id(1).to(tl.int64)
    pivot = tl.load(pivots + node, inside, 1)
    gradient_row = gradient + (i + 1) * n_size * n_nodes + node
    upstream_row = upstream + i * (n_size - 1) * 2 * n_nodes + node
    upstream_column = upstream + (2 * i + 1) * n_nodes + node
    target, top, left = gradient_row, nodes + node, nodes + node
    schur_times_row, schur_times_column = tl.zeros_like(pivot), tl.zeros_like(pivot)
    for _ in range(n_size - 1):
        target += n_nodes
        top += n_nodes
        left += n_size * n_nodes
        schur = tl.load(upstream_row + n_nodes, inside, 0)
        tl.store(target, tl.load(upstream_row, inside, 0) + schur, inside)
        schur_times_row += schur * tl.load(top, inside, 0)
        schur_times_column += tl.load(upstream_column, inside, 0) * tl.load(left, inside, 0)
        upstream_row += 2 * n_nodes
        upstream_column += (n_size - 1) * 2 * n_nodes
    tl.store(gradient_row, -schur_times_row / pivot, inside)
    tl.store(gradient + (i + 1) * n_nodes + node, -schur_times_column / pivot, inside)


def _launch(kernel: triton.JITFunction, *tensors: Tensor) -> None:
    size, _, count = tensors[-2].shape
    launch(kernel, (triton.cdiv(count, BLOCK), size - 1), *tensors, size, count, BLOCK=BLOCK)


def step(nodes: Tensor, pivot: Tensor) -> Tensor:
    """Return the children of ``nodes``, in the order that ``recursion.Step`` describes."""
    children = nodes.new_empty(len(nodes) - 1, len(nodes) - 1, 2 * len(pivot))
    _launch(step_kernel, children, nodes, pivot)
    return children


def step_gradient(nodes: Tensor, pivot: Tensor, upstream: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradients in the nodes and in the pivots."""
    gradient = torch.zeros_like(nodes)
    _launch(step_backward_kernel, gradient, upstream.contiguous(), nodes, pivot)
    return gradient, -(gradient[1:, 0] * nodes[1:, 0]).sum(0) / pivot
