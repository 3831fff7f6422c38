"""The log-likelihood of cells that stand for a point or an interval of a Gaussian."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.heads.normal import LOG_2PI, log_mass_of_width
from mixfa.heads.precision import may_inspect

# A difference of two limits is not trusted if it is less than this many of their rounding errors.
_MIN_ROUNDINGS = 1e4


class Cells(NamedTuple):
    """Cells in the Gaussian's standardised units. All are finite, as a gap holds some valid cell.

    Attributes
    ----------
    lower, upper : Tensor
        The limits of each cell's interval, which are equal for a point.
    log_scale : Tensor
        What converts the result to the data's units: a point's log-Jacobian, or minus an
        interval's ``log_bin_width``.
    width : Tensor or None
        upper − lower, computed without cancellation. None if all cells are points.
    is_interval : Tensor or None
        A mask of the intervals. None if all cells are of one kind.
    """

    lower: Tensor
    upper: Tensor
    log_scale: Tensor
    width: Tensor | None = None
    is_interval: Tensor | None = None


def gaussian_log_prob(cells: Cells, location: Tensor, noise: Tensor) -> Tensor:
    """Compute each point's log-density, or each interval's log-probability, in the data's units.

    The Gaussian is N(location, noise²). All the tensors broadcast.
    """
    lower, is_interval, width = (cells.lower - location) / noise, cells.is_interval, cells.width

    def density() -> Tensor:
        return cells.log_scale - (noise.log() + 0.5 * LOG_2PI) - 0.5 * lower**2

    def mass() -> Tensor:
        assert width is not None
        upper = (cells.upper - location) / noise
        return cells.log_scale + log_mass_of_width(lower, upper, width / noise)

    if width is None:
        return density()
    if is_interval is None:
        return mass()
    if not may_inspect(is_interval):
        return torch.where(is_interval, mass(), density())
    if is_interval.all():
        return mass()
    log_prob = density()
    if is_interval.any():  # a mass costs several densities, so it is found only where it is needed
        at = is_interval.expand_as(log_prob).nonzero(as_tuple=True)
        parts = cells.upper, width, location, noise, cells.log_scale
        upper, width, location, noise, log_scale = (x.expand_as(log_prob)[at] for x in parts)
        log_mass = log_mass_of_width(lower[at], (upper - location) / noise, width / noise)
        log_prob = log_prob.index_put(at, log_scale + log_mass)
    return log_prob


def interval_width(lower: Tensor, upper: Tensor, size: Tensor, by_slope: Tensor) -> Tensor:
    """Give upper − lower, or the estimate ``by_slope`` where the difference is lost to rounding.

    ``size`` is the magnitude of the numbers from which the limits were computed.
    """
    is_lost = upper - lower < _MIN_ROUNDINGS * torch.finfo(upper.dtype).eps * size
    return torch.where(is_lost, by_slope, upper - lower)
