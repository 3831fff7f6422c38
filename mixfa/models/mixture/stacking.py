"""Stacking: weighting the members by how well their average predicts held-out cells."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from mixfa.models.mixture.coding import LatentCoding

# The ridge, which shrinks towards equal weights, is _MIN_RIDGE + _RIDGE_CELLS / held-out cells.
_RIDGE_CELLS = 20.0
_MIN_RIDGE = 0.005
_MIN_WEIGHT = 0.01  # a member with less is not worth its prediction time


def prediction_errors(coding: LatentCoding, outputs: Tensor, truth: Tensor) -> list[Tensor]:
    """For each column, in the coding's order, a vector of errors whose squared norm is its loss.

    ``outputs`` is (rows, outputs). ``truth`` is (rows, columns), with NaN where a cell is not held
    out. With p the predicted probabilities and y the one-hot level, the errors are

    - numeric: (mean − value) / the column's standard deviation, for the squared error;
    - ordinal: cumsum(p − y), for the ranked probability score;
    - unordered: p − y, for the Brier score.

    All three are proper scores, and quadratic in the members' weights.
    """
    errors, blocks = [], outputs.split(coding.output_sizes, 1)
    for position, (column, block) in enumerate(zip(coding.columns, blocks, strict=True)):
        is_held_out = ~truth[:, column].isnan()
        predicted, cells = block[is_held_out], truth[is_held_out, column, None]
        if position < coding.n_numeric:
            error = (predicted - cells) / float(coding.units[position])
        else:
            error = predicted.scatter_add(1, cells.long(), -torch.ones_like(cells))
            if position < coding.n_scalars:
                error = error.cumsum(1)
        errors.append(error.flatten())
    return errors


def relative_losses(products: Tensor, baseline: Tensor, n_cells: Tensor) -> Tensor:
    """G = Σ_j (n_j / Σ n) products_j / baseline_j, of shape (members, members).

    ``products``, (columns, members, members), has the inner products of the members' errors.
    ``baseline`` and ``n_cells``, (columns,), have a reference loss and the held-out counts n.
    """
    scale = n_cells / n_cells.sum().clamp_min(1.0) / baseline.clamp_min(1e-9 * n_cells + 1e-300)
    return torch.tensordot(scale, products, 1)


def stack(products: Tensor, n_cells: float) -> Tensor:
    """The (members,) weights w on the simplex that minimise wᵀ (G + ridge · I) w.

    G is the (members, members) ``products``, scaled so that the best member's loss is 1.
    """
    n_members = len(products)
    gram = products.numpy(force=True)
    gram = gram / max(gram.diagonal().min(), 1e-6)
    gram += (_MIN_RIDGE + _RIDGE_CELLS / max(n_cells, 1.0)) * np.eye(n_members)
    # The loss is homogeneous in w, so the penalty (Σw − 1)² gives the constrained optimum up to
    # scale. That makes it a non-negative least-squares problem.
    design = np.vstack([np.linalg.cholesky(gram).T, np.ones(n_members)])
    weights, _ = nnls(design, np.r_[np.zeros(n_members), 1.0])
    weights[weights < min(_MIN_WEIGHT * weights.sum(), weights.max())] = 0.0
    return products.new_tensor(weights / weights.sum())
