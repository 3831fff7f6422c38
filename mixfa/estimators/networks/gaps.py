"""Gaps that depend on other cells, which would bias a network that masks cells as it trains.

Such a network learns p(y | some cells) from the rows in which y is observed. If y's gaps depend on
a cell that is masked, those rows are a biased sample. Conditional on all of a row's observed cells
they are unbiased. So the gaps are filled with draws from a first fit, which gives a table on which
every conditional can be learnt.
"""

import math

import pandas as pd
import torch
from torch import Tensor

from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.protocols import TableModule

_MAX_CELLS, _FREQUENT_LEVELS = 2**20, 5
_MIN_SCORE, _MIN_CORRELATION = 5.0, 0.05


def dependent_gaps(rows: TrainingRows) -> Tensor:
    """Mark the outcome columns whose gaps depend on some other cell, as (columns,).

    Each column's indicator of a gap is correlated with every column's rank, its distance from the
    median rank, and its most frequent levels. A correlation counts if it is over 0.05 and over five
    standard errors.
    """
    step = math.ceil(rows.values.numel() / _MAX_CELLS)
    values, weights = rows.values[::step], rows.weights[::step] / rows.weights[::step].sum()
    is_gap = values.isnan()
    is_gap[:, len(rows.encoding.standalone) :] = False
    if not is_gap.any():
        return is_gap.any(0)
    ranks, features = torch.tensor(pd.DataFrame(values.numpy()).rank(pct=True).to_numpy()), []
    for column, cells, rank in zip(rows.encoding.modelled, values.T, ranks.T, strict=True):
        features += [rank, (rank - 0.5).abs()]
        if len(column.levels) > 2:
            counts = cells[~cells.isnan()].long().bincount()
            frequent = counts.argsort(descending=True, stable=True)[:_FREQUENT_LEVELS]
            features += [torch.where(cells.isnan(), cells, cells == level) for level in frequent]
    gaps, others = (_centred(x, weights) for x in (is_gap.to(values), torch.stack(features, 1)))
    covariance = gaps.T * weights @ others
    error = (gaps.square().T * weights.square() @ others.square()).sqrt()
    scale = (weights @ gaps.square()).outer(weights @ others.square()).sqrt()
    threshold = torch.maximum(_MIN_SCORE * error, _MIN_CORRELATION * scale).clamp_min(1e-12)
    return (covariance.abs() > threshold).any(1)


def _centred(matrix: Tensor, weights: Tensor) -> Tensor:
    """Subtract each column's weighted mean, and put zeros in the gaps."""
    means = weights @ matrix.nan_to_num() / (weights @ (~matrix.isnan()).to(weights))
    return (matrix - means).nan_to_num()


def filled(module: TableModule, columns: Tensor, seed: int, values: Tensor) -> Tensor:
    """Fill the gaps of the columns in the mask ``columns`` with one joint draw."""
    drawn = module.impute_draws(values, 1, torch.Generator().manual_seed(seed))[0]
    return torch.where(columns, drawn, values)
