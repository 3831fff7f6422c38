import numpy as np
import pytest
import torch
from scipy.optimize import rosen_der

from mixfa.training.lbfgs import BatchedLBFGS, _quasi_newton_direction
from mixfa.training.lbfgs_cpu import _set_direction
from other_device import DEVICE, OtherDevice


def minimise(function, starts, steps=400, device="cpu"):
    points = torch.nn.Parameter(torch.tensor(starts, dtype=torch.float64).to(device))
    optimizer = BatchedLBFGS(points, tol=1e-8)

    def closure():
        points.grad = None
        losses = function(points[optimizer.running])
        losses.sum().backward()
        return losses

    for _ in range(steps):
        if len(optimizer.running):
            optimizer.step(closure)
    return optimizer


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def barrier(x):
    return (100 * x - x.log()).sum(1)


def test_each_start_reaches_a_minimum_as_it_would_alone():
    starts = np.random.default_rng(0).uniform(-2, 2, (12, 6))
    together = minimise(rosenbrock, starts)
    assert not len(together.running)
    assert max(np.abs(rosen_der(x)).max() for x in together.accepted.numpy()) < 1e-5
    torch.testing.assert_close(minimise(rosenbrock, starts[3:4]).accepted[0], together.accepted[3])


def test_a_step_into_nan_is_taken_back_and_a_nan_start_harms_no_other():
    optimizer = minimise(barrier, [[0.5, 3.0], [-1.0, 1.0]])
    np.testing.assert_allclose(optimizer.accepted[0], 0.01, atol=1e-8)
    assert optimizer.losses[1] == torch.inf
    assert not len(optimizer.running)


def test_direction_is_that_of_the_dense_bfgs_updates():
    rng = np.random.default_rng(0)
    moves, root, gradient = rng.normal(size=(3, 5)), rng.normal(size=(5, 5)), rng.normal(size=5)
    changes = moves @ (root @ root.T + np.eye(5))
    inverse = np.eye(5) * (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for move, change in zip(moves, changes, strict=True):
        left = np.eye(5) - np.outer(move, change) / (move @ change)
        inverse = left @ inverse @ left.T + np.outer(move, move) / (move @ change)
    pairs = np.pad(np.stack([moves, changes]), ((0, 0), (2, 0), (0, 0)))
    found = _quasi_newton_direction(torch.tensor(gradient)[None], torch.tensor(pairs)[None])
    np.testing.assert_allclose(found[0], -inverse @ gradient, atol=1e-12)
    compiled = np.empty(5)
    _set_direction(gradient, pairs, compiled, np.empty((2, 5)))
    np.testing.assert_allclose(compiled, -inverse @ gradient, atol=1e-12)


@pytest.mark.parametrize("steps", [1, 7, 40])
@pytest.mark.parametrize("function", [rosenbrock, barrier])
def test_the_compiled_step_and_the_batched_one_keep_the_same_state(function, steps):
    starts = np.random.default_rng(0).uniform(-0.2, 2, (12, 4))
    compiled = minimise(function, starts, steps)
    with OtherDevice():
        batched = minimise(function, starts, steps, DEVICE)
    torch.testing.assert_close(
        *(optimizer.state[optimizer.points] for optimizer in (compiled, batched)),
        atol=1e-6,
        rtol=1e-6,
    )
