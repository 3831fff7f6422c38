"""Numeric columns that are Gaussian after a monotone transform."""

import torch
from torch import Tensor

from mixfa.heads.base import Head
from mixfa.heads.gaussian import GaussianHead


class ContinuousHead(GaussianHead):
    """Numbers that are Gaussian after an increasing transform."""


def is_transformed_gaussian(head: type[Head]) -> bool:
    """Whether it sets only the transform, so that a model can integrate its Gaussian itself."""
    return issubclass(head, ContinuousHead) and head.log_prob is GaussianHead.log_prob


class RealHead(ContinuousHead):
    """A Gaussian."""

    linear = True

    def warp(self, values: Tensor) -> Tensor:
        return values

    def unwarp(self, warped: Tensor) -> Tensor:
        return warped

    def log_slope(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values)

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        return self.warped_normal(predictor)[0]
