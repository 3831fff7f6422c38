"""Weighing the members by how well they predict cells that were hidden from them."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from mixfa.models.mixture.coding import LatentCoding

_RIDGE_CELLS = 20.0  # the pull towards even weights, in hidden cells
_LEAST_RIDGE = 0.005
_LEAST_WEIGHT = 0.01


def prediction_errors(coding: LatentCoding, outputs: Tensor, truth: Tensor) -> list[Tensor]:
    """For each column, in the coding's order, the errors whose squares are its loss.

    ``truth`` has the hidden cells, and NaN elsewhere. The losses are the squared error, the ranked
    probability score and the Brier score, which are all proper.
    """
    errors = []
    for place, (column, own) in enumerate(
        zip(coding.columns, outputs.split(coding.output_sizes, 1), strict=True)
    ):
        cells = truth[:, column]
        own, cells = own[~cells.isnan()], cells[~cells.isnan(), None]
        if place < coding.n_numeric:
            errors.append(((own - cells) / float(coding.units[place])).flatten())
        else:
            miss = own.scatter_add(1, cells.long(), -torch.ones_like(cells))
            errors.append((miss.cumsum(1) if place < coding.n_scalars else miss).flatten())
    return errors


def relative_losses(products: Tensor, baseline: Tensor, cells: Tensor) -> Tensor:
    """The mean over the columns (the first axis) of their losses, each relative to a baseline."""
    shares = cells / cells.sum().clamp_min(1.0) / baseline.clamp_min(1e-9 * cells + 1e-300)
    return torch.tensordot(shares, products, 1)


def stack(products: Tensor, cells: float) -> Tensor:
    """The weights on the simplex that minimise wᵀ products w, with a ridge."""
    count = len(products)
    gram = products.numpy(force=True)
    gram = gram / max(gram.diagonal().min(), 1e-6)
    gram += (_LEAST_RIDGE + _RIDGE_CELLS / max(cells, 1.0)) * np.eye(count)
    # The loss is homogeneous, so a soft constraint on the sum gives the same direction.
    weights, _ = nnls(
        np.vstack([np.linalg.cholesky(gram).T, np.ones(count)]), np.r_[np.zeros(count), 1.0]
    )
    weights[weights < min(_LEAST_WEIGHT * weights.sum(), weights.max())] = 0.0
    return products.new_tensor(weights / weights.sum())
