"""The shared mode search, Laplace approximation and weighted sample, against known answers."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize

from mixfa.models.integration.laplace import Laplace, Search, find_modes
from mixfa.models.integration.sample import WeightedSample

COUNTS = torch.tensor([0.0, 3.0, 40.0, 5000.0], dtype=torch.float64)[:, None]


def poisson_log_joint(counts, points):
    return counts * points - points.exp() - 0.5 * points**2


def expand_poisson(rows, points):
    value, rate = poisson_log_joint(COUNTS[rows], points)[:, 0], points.exp()
    return value, COUNTS[rows] - rate - points, (rate + 1)[:, :, None]


@pytest.mark.parametrize("drops_converged", [False, True])
def test_the_search_recovers_from_a_step_that_overflows(drops_converged):
    sizes = []

    def expand(rows, points):
        sizes.append(len(rows))
        return expand_poisson(rows, points)

    search = Search(1e-14, 100, drops_converged=drops_converged)
    modes, curvature = find_modes(expand, torch.zeros_like(COUNTS), search)
    expected = [optimize.brentq(lambda u, x=x: x - math.exp(u) - u, -9, 9) for x in COUNTS[:, 0]]
    np.testing.assert_allclose(modes[:, 0], expected, atol=1e-10)
    torch.testing.assert_close(curvature[:, 0], modes.exp() + 1, rtol=1e-6, atol=0)
    assert (sizes[-1] < len(COUNTS)) == drops_converged


def test_adapted_hermite_nodes_give_the_integral():
    laplace = Laplace.of(*find_modes(expand_poisson, torch.zeros_like(COUNTS), Search(1e-14, 100)))
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(40))
    log_joint = poisson_log_joint(COUNTS, laplace.points(nodes[:, None])[..., 0].T)
    log_weights = (weights / weights.sum()).log()
    sample = WeightedSample.of(COUNTS, laplace, nodes[:, None], log_weights, log_joint)
    for count, mode, log_total in zip(COUNTS[:, 0], laplace.centre, sample.log_total, strict=True):

        def posterior(point, count=count, log_total=log_total):
            log_density = poisson_log_joint(count, count.new_tensor(point)) - log_total
            return math.exp(log_density) / math.sqrt(2 * math.pi)

        assert integrate.quad(posterior, -9, 12, points=mode.tolist())[0] == pytest.approx(1)


def test_a_gaussians_weights_are_equal_at_any_nodes_and_rotation():
    generator = torch.Generator().manual_seed(0)
    root, turn, nodes = torch.randn(3, 5, 3, 3, generator=generator, dtype=torch.float64)
    precision, linear = root @ root.mT + torch.eye(3), root[:, 0]
    exact = Laplace.of_quadratic(linear, precision)
    laplace = Laplace(exact.centre, exact.cholesky, torch.linalg.qr(turn).Q)
    points = laplace.points(nodes).transpose(0, 1)
    log_joint = (points * (linear[:, None] - 0.5 * points @ precision)).sum(2)
    sample = WeightedSample.of(linear, laplace, nodes, -math.log(3), log_joint).subset(slice(1, 4))
    peak = (linear * torch.linalg.solve(precision, linear)).sum(1)
    torch.testing.assert_close(sample.log_total, 0.5 * (peak - precision.logdet())[1:4])
    torch.testing.assert_close(sample.weights(), torch.full((3, 3), 1 / 3).double())
    torch.testing.assert_close(sample.points(), points[1:4].transpose(0, 1))
