"""Weighted moments and quantiles of columns that have gaps, and evenly spread probabilities."""

import torch
from torch import Tensor

_N_QUANTILES = 2048


def column_moments(values: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Compute each column's weighted mean and standard deviation, over its observed cells."""
    total = sample_weight @ (~values.isnan()).to(values.dtype)
    mean = sample_weight @ values.nan_to_num() / total
    # Scaled first, so that huge and tiny units survive being squared.
    residuals = (values - mean).nan_to_num()
    largest = residuals.abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
    return mean, largest * (sample_weight @ (residuals / largest).square() / total).sqrt()


def weighted_quantiles(values: Tensor, sample_weight: Tensor) -> Tensor:
    """Compute 2,048 evenly spaced quantiles of each column, of shape (quantiles, columns).

    A search over transforms that uses them in place of the rows has a fixed cost.
    """
    ordered, order = values.T.sort()
    cumulative = torch.where(ordered.isnan(), 0.0, sample_weight[order]).cumsum(1)
    steps = torch.arange(_N_QUANTILES, dtype=values.dtype, device=values.device) + 0.5
    positions = torch.searchsorted(cumulative.contiguous(), steps / len(steps) * cumulative[:, -1:])
    return ordered.gather(1, positions).T


def golden_sequence(indices: Tensor) -> Tensor:
    """Compute frac(i (√5 − 1) / 2), of which any run of terms is spread evenly over [0, 1)."""
    return ((5**0.5 - 1) / 2 * indices).frac()
