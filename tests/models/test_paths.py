"""The derivatives of a path model's moments, against automatic differentiation."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from mixfa.models.factor.paths import (
    COVARIANCE,
    INTERCEPT,
    PATH,
    PathMoments,
    Paths,
    PathStructure,
    expected_information,
)

SIZE, OBSERVED = 6, torch.tensor([4, 2, 5, 3])


def random_model(seed):
    """Every path, also in both directions, with random values and random ties."""
    generator, pairs = torch.Generator().manual_seed(seed), torch.ones(SIZE, SIZE)
    lines = [(PATH, *ends) for ends in pairs.clone().fill_diagonal_(0).nonzero().tolist()]
    lines += [(COVARIANCE, *ends) for ends in pairs.tril().nonzero().tolist()]
    paths = Paths(*torch.tensor(lines + [(INTERCEPT, i, 0) for i in range(SIZE)]).T)
    values = 0.15 * torch.randn(len(paths.lhs), generator=generator).double()
    values += (paths.matrix == COVARIANCE) & (paths.lhs == paths.rhs)
    return paths, values, torch.randn(len(values), 9, generator=generator).double()


def gaussian(paths, values):
    return PathMoments.of(*paths.scatter(values, SIZE)).among(OBSERVED)


@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_and_the_curvature_are_those_of_autograd(seed):
    (paths, values, selection), (first, second) = random_model(seed), torch.triu_indices(4, 4)

    def moments(point):
        mean, covariance = gaussian(paths, values + selection @ point)
        return torch.cat([mean, covariance[first, second]])

    structure = PathStructure(
        PathMoments.of(*paths.scatter(values, SIZE)), OBSERVED, paths, selection
    )
    origin, gradient = torch.zeros(9).double(), torch.linspace(-1, 2, 14).double().cos()
    torch.testing.assert_close(structure.jacobian(), jacobian(moments, origin))
    expected = hessian(lambda point: gradient @ moments(point), origin)
    torch.testing.assert_close(structure.curvature(gradient), expected)


def test_the_expected_information_is_the_hessian_of_the_divergence():
    paths, values, _ = random_model(0)
    normal = torch.distributions.MultivariateNormal

    def divergence(moved):
        pair = (normal(*gaussian(paths, x), validate_args=False) for x in (values, moved))
        return torch.distributions.kl_divergence(*pair)

    tangents = PathMoments.of(*paths.scatter(values, SIZE)).tangents(paths, OBSERVED)
    found = expected_information(tangents, gaussian(paths, values).covariance.inverse())
    torch.testing.assert_close(found, hessian(divergence, values))
