import numpy as np
import torch

from mixfa.models.objective import Objective
from mixfa.training.lbfgs import BatchedLBFGS
from mixfa.training.pilot import run_pilot


class Function(Objective):
    """Its batch is the function to minimise."""

    def prepare(self, values, weights):
        raise NotImplementedError

    def forward(self, points, batch):
        yield batch(points)

    def store(self, point):
        raise NotImplementedError


def test_each_distinct_optimum_is_returned_once_and_the_best_first():
    starts = torch.linspace(-2, 2, 20, dtype=torch.float64)[:, None]
    found = run_pilot(Function(), lambda x: ((x**2 - 1) ** 2 - 0.1 * x).sum(1), starts, 100)
    left, _, right = np.sort(np.roots([4, 0, -4, -0.1]))
    np.testing.assert_allclose(found.points[:, 0], [right, left], atol=1e-4)


def test_the_curvature_that_it_hands_on_spares_evaluations_of_a_nearby_loss():
    scales = torch.logspace(0, 3, 12, dtype=torch.float64)
    starts = torch.ones(1, 12, dtype=torch.float64)
    warm = run_pilot(Function(), lambda x: x.square() @ scales, starts, 200)

    def evaluations(pairs):
        points = torch.nn.Parameter(warm.points.clone())
        lbfgs, count = BatchedLBFGS(points, 1e-3, pairs.shape[2]), 0
        lbfgs.pairs.copy_(pairs)

        def closure():
            points.grad = 2 * (points.detach() - 0.01) * scales
            return (points - 0.01).square() @ scales

        while len(lbfgs.running):
            lbfgs.step(closure)
            count += 1
        return count

    assert 2 * evaluations(warm.pairs) < evaluations(torch.zeros_like(warm.pairs))


def test_starts_that_all_fail_leave_one_for_the_fit_to_report():
    starts = torch.ones(3, 2, dtype=torch.float64)
    assert len(run_pilot(Function(), lambda x: (-x).log().sum(1), starts, 50).points) == 1
