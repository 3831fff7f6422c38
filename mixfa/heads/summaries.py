"""Weighted moments and quantiles of columns that have gaps, and evenly spread probabilities."""

import torch
from torch import Tensor
from torch.nn.functional import pad

N_QUANTILES = 2048


def column_moments(values: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Compute each column's weighted mean and standard deviation, over its observed cells.

    There is a weight for each row, or for each cell.
    """

    def summed(cells: Tensor) -> Tensor:
        return sample_weight @ cells if sample_weight.ndim == 1 else (sample_weight * cells).sum(0)

    total = summed((~values.isnan()).to(values.dtype))
    mean = summed(values.nan_to_num()) / total
    # Scaled first, so that huge and tiny units survive being squared.
    residuals = (values - mean).nan_to_num()
    largest = residuals.abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
    return mean, largest * (summed((residuals / largest).square()) / total).sqrt()


def weighted_quantiles(values: Tensor, sample_weight: Tensor) -> Tensor:
    """Compute 2,048 evenly spaced quantiles of each column, of shape (quantiles, columns).

    A search over transforms that uses them in place of the rows has a fixed cost.
    """
    ordered, order = values.T.sort()
    cumulative = torch.where(ordered.isnan(), 0.0, sample_weight[order]).cumsum(1)
    steps = torch.arange(N_QUANTILES, dtype=values.dtype, device=values.device) + 0.5
    positions = torch.searchsorted(cumulative.contiguous(), steps / len(steps) * cumulative[:, -1:])
    return ordered.gather(1, positions).T


def distinct_quantiles(values: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Give the distinct `weighted_quantiles` of each column in order, and how often each occurs.

    Both have the shape (points, columns). A column with fewer points ends in NaN, with counts of
    zero. A short table or a column of small counts has far fewer points than quantiles.
    """
    ordered, order = values.T.sort()
    cumulative = torch.where(ordered.isnan(), 0.0, sample_weight[order]).cumsum(1)
    n_up_to = (N_QUANTILES * cumulative / cumulative[:, -1:] + 0.5).floor().nan_to_num()
    ends_run = ordered != pad(ordered[:, 1:], (0, 1), value=torch.nan)
    n_up_to = (n_up_to * ends_run).cummax(1).values
    counts = n_up_to.diff(prepend=torch.zeros_like(n_up_to[:, :1]))
    n_points = int(counts.count_nonzero(1).max().clamp_min(1))
    kept = (counts == 0).to(torch.uint8).argsort(stable=True)[:, :n_points]
    points, counts = ordered.gather(1, kept).T, counts.gather(1, kept).T
    return points.where(counts > 0, torch.nan).contiguous(), counts.contiguous()


def golden_sequence(indices: Tensor) -> Tensor:
    """Compute frac(i (√5 − 1) / 2), of which any run of terms is spread evenly over [0, 1)."""
    return ((5**0.5 - 1) / 2 * indices).frac()
