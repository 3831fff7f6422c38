"""Weighted moments and quantiles of columns that have gaps."""

import torch
from torch import Tensor

_N_QUANTILES = 2048


def column_moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's weighted mean and standard deviation, over the cells that are there."""
    total = weights @ (~values.isnan()).to(values.dtype)
    mean = weights @ values.nan_to_num() / total
    # Scaled first, so that huge and tiny units survive being squared.
    residuals = (values - mean).nan_to_num()
    largest = residuals.abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
    return mean, largest * (weights @ (residuals / largest).square() / total).sqrt()


def weighted_quantiles(values: Tensor, weights: Tensor) -> Tensor:
    """Evenly spaced quantiles of each column, so that a search over transforms has a fixed cost."""
    ordered, order = values.T.sort()
    cumulative = torch.where(ordered.isnan(), 0.0, weights[order]).cumsum(1)
    steps = torch.arange(_N_QUANTILES, dtype=values.dtype, device=values.device) + 0.5
    positions = torch.searchsorted(cumulative.contiguous(), steps / len(steps) * cumulative[:, -1:])
    return ordered.gather(1, positions).T
