"""Numeric columns that are Gaussian after a monotone transform."""

from typing import ClassVar

import torch
from torch import Tensor

from mixfa.heads.capabilities import Capability
from mixfa.heads.cells import Cells
from mixfa.heads.gaussian import GaussianHead


class ContinuousHead(GaussianHead):
    """Numbers that are Gaussian after an increasing transform.

    The model is (warp(x) − centre) / scale ~ N(intercept + predictor, noise variance). A subclass
    gives `warp`, `unwarp` and `log_slope`. If some values stand for a whole interval of the
    Gaussian, as counts do, it also gives `warped_interval`.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.

    Examples
    --------
    >>> class LogitHead(ContinuousHead):
    ...     def warp(self, values):
    ...         return values.logit()
    ...
    ...     def unwarp(self, warped):
    ...         return warped.sigmoid()
    ...
    ...     def log_slope(self, values):
    ...         return -(values * (1 - values)).log()
    >>> round(LogitHead([0]).predict(torch.zeros(1, 1, dtype=torch.float64)).item(), 3)
    0.5
    """

    declares: ClassVar[tuple[Capability, ...]] = ("gaussian",)


class RealHead(ContinuousHead):
    """Real numbers: a Gaussian, with no transform.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    declares = "untransformed", "shortcut"
    linear = True

    def warp(self, values: Tensor) -> Tensor:
        return values

    def unwarp(self, warped: Tensor) -> Tensor:
        return warped

    def log_slope(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values)

    def _shortcut_cells(self, values: Tensor) -> Cells:
        point = (values - self.centre).nan_to_num() / self.scale
        return Cells(point, point, -self.scale.log())

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        return self.warped_normal(predictor)[0]
