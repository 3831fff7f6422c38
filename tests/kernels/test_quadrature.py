"""The sums over nodes, against the dense matrix that they avoid and SciPy's piecewise cubics."""

import importlib.util

import numpy as np
import pytest
import torch
from scipy.interpolate import PPoly

from mixfa_kernels.quadrature import log_marginal, spline_sums, total_log_marginal

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Linux only")
pytestmark = pytest.mark.parametrize(
    "backend", ["reference", "cpu", pytest.param("triton", marks=needs_triton)]
)
SHAPES = [(1, 1, 1), (37, 5, 70), (18, 2, 129)]  # rows, columns and nodes


def problem(rows, columns, nodes, spread=1.0):
    torch.manual_seed(0)
    slots = torch.randint(-1, 7, (rows, columns))
    table = (spread * torch.randn(7, nodes).double()).requires_grad_()
    return slots, table, torch.randn(rows).double()


def dense(slots, table):
    return (table[slots] * (slots >= 0)[:, :, None]).sum(1).logsumexp(1)


@pytest.mark.parametrize("spread", [1.0, 300.0])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_marginals_and_their_gradient_are_those_of_the_dense_matrix(backend, shape, spread):
    slots, table, weights = problem(*shape, spread)
    expected = dense(slots, table)
    (gradient,) = torch.autograd.grad(weights @ expected, table)
    rows = log_marginal(slots, table, backend=backend)
    total, same_rows = total_log_marginal(slots, table, weights, backend=backend)
    torch.testing.assert_close([rows, same_rows], [expected] * 2, rtol=1e-11, atol=1e-11)
    for found in (weights @ rows, total):
        torch.testing.assert_close(
            torch.autograd.grad(found, table)[0], gradient, rtol=0, atol=1e-9
        )


def test_impossible_nodes_add_nothing_and_nan_is_passed_on(backend):
    slots, table, _ = problem(5, 3, 40)
    slots, table = slots.clamp_min(1), table.detach()
    table[:, :35] = -torch.inf
    expected = dense(slots, table[:, 35:])
    torch.testing.assert_close(log_marginal(slots, table, backend=backend), expected)
    slots[2, 0], table[0, 37] = 0, torch.nan
    assert log_marginal(slots, table, backend=backend).isnan().nonzero().tolist() == [[2]]


def test_no_rows_single_precision_and_bad_slots(backend):
    slots, table, _ = problem(4, 2, 9)
    assert log_marginal(slots[:0], table, backend=backend).shape == (0,)
    assert log_marginal(slots, table.float(), backend=backend).dtype == torch.float32
    with pytest.raises(ValueError, match="only 7"):
        log_marginal(slots + 9, table, backend=backend)
    with pytest.raises(TypeError, match="integers"):
        log_marginal(slots.double(), table, backend=backend)


def splines(rows, columns, nodes):
    slots = problem(rows, columns, nodes)[0]
    coefficients, affine = torch.randn(7, 5, 4).double(), torch.randn(rows, columns, 3).double()
    affine[:, :, -1] += 2.5  # so that the arguments pass both ends
    return slots, coefficients, affine, 2 * torch.randn(nodes, 2).double()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_spline_sums_are_scipys(backend, shape):
    slots, coefficients, affine, nodes = splines(*shape)
    curves = [PPoly(own.flip(1).T.numpy(), np.arange(6)) for own in coefficients]
    arguments = affine[:, :, :2] @ nodes.T + affine[:, :, 2:]
    expected = np.zeros((len(slots), len(nodes)))
    for row, column in (slots >= 0).nonzero().tolist():
        expected[row] += curves[slots[row, column]](arguments[row, column])
    found = spline_sums(slots, coefficients, affine, nodes, backend=backend)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_spline_gradients_match_differences(backend):
    slots, coefficients, affine, nodes = splines(4, 3, 70)
    assert torch.autograd.gradcheck(
        lambda *both: spline_sums(slots, *both, nodes, backend=backend),
        (coefficients.requires_grad_(), affine.requires_grad_()),
        fast_mode=True,
    )
