"""A head has the fast paths that it declares, and a subclass loses those that it overrides."""

from typing import get_args

import pytest
import torch

from mixfa import heads
from mixfa.heads.capabilities import Capability


def supported(head):
    return {name for name in get_args(Capability) if head.supports(name)}


def overriding(parent, method, **attributes):
    def same(self, *arguments):
        return getattr(parent, method)(self, *arguments)

    return type("Child", (parent,), {method: same, **attributes})


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        (heads.RealHead, "gaussian untransformed points latent_response kernels shortcut mean"),
        (heads.CountHead, "gaussian latent_response kernels shortcut mean"),
        (heads.WarpedHead, "gaussian latent_response kernels mean"),
        (heads.ProbitHead, "latent_response kernels mean"),
        (heads.StudentHead, "points shortcut mean"),
        (heads.BinaryHead, "softmax kernels shortcut log_probabilities"),
        (heads.OrdinalHead, "softmax log_probabilities"),
        (heads.CategoricalHead, "softmax kernels log_probabilities"),
        (heads.GradedProbitHead, "latent_response log_probabilities"),
        (heads.PoissonHead, "mean"),
        (heads.DirectionHead, ""),
    ],
)
def test_a_subclass_that_overrides_nothing_has_its_parents_capabilities(head, expected):
    assert supported(head) == supported(type("Renamed", (head,), {})) == set(expected.split())


@pytest.mark.parametrize(
    ("parent", "method", "lost"),
    [
        (heads.RealHead, "log_prob", "gaussian untransformed latent_response kernels mean"),
        (heads.RealHead, "warp", "untransformed shortcut"),
        (heads.RealHead, "warped_interval", "untransformed points shortcut"),
        (heads.CategoricalHead, "expand", "kernels"),
        (heads.BinaryHead, "log_prob", "softmax kernels log_probabilities"),
        (heads.BinaryHead, "log_probabilities", "softmax kernels shortcut"),
        (heads.GradedHead, "log_probabilities", "latent_response"),
        (heads.PoissonHead, "log_prob", "mean"),
    ],
)
def test_an_override_loses_what_rests_on_the_method(parent, method, lost):
    assert supported(parent) - supported(overriding(parent, method)) == set(lost.split())


def test_an_override_may_declare_a_capability_again():
    assert overriding(heads.RealHead, "log_prob", declares=("gaussian",)).supports("gaussian")
    with pytest.raises(TypeError, match="Child declares 'gausian'"):
        overriding(heads.RealHead, "log_prob", declares=("gausian",))


def test_a_binary_head_with_another_wiring_follows_it():
    class Steeper(heads.BinaryHead):
        def wiring(self, count):
            return [(0, 0.0), (0, 2.0)]

    head, ones = Steeper([0]), torch.ones(1, 1, dtype=torch.float64)
    torch.testing.assert_close(head.log_prob(ones, ones).exp(), (2 * ones).sigmoid())
    torch.testing.assert_close(head.expand(ones, ones).gradient, 2 * (-2 * ones).sigmoid())


def test_a_head_that_only_defines_levels_is_enumerated():
    class CoinHead(heads.Head):
        calibrate = predict = sample = None

        def __init__(self, columns, levels):
            super().__init__(columns)
            self.levels = tuple(levels)

        def log_prob(self, values, predictor):
            return torch.nn.functional.logsigmoid((2 * values - 1) * predictor)

    head, predictor = CoinHead([0], [2]), torch.tensor([[1.0]])
    assert head.has_levels
    expected = torch.tensor([[-1.0, 1.0]]).sigmoid()
    torch.testing.assert_close(head.level_log_probabilities(predictor).exp(), expected)
    assert head.latent_noise(predictor).item() == pytest.approx(1.702**2)
