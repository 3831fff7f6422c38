"""Rotating loadings towards a simple structure, by Jennrich's gradient projection.

A rotation is a matrix T with columns of length one. The scores become z T, and the loadings
Λ T⁻ᵀ, so every prediction stays as it was. Everything here takes a batch of loadings.
"""

from collections.abc import Callable

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

_STARTS = 30
_MOST_STEPS = 2000
_FLAT = 1e-6
_PROMAX_POWER = 4
_GEOMIN_FLOOR = 0.01

# The value to minimise, and its gradient.
Criterion = Callable[[Tensor], tuple[Tensor, Tensor]]


def _varimax(loadings: Tensor) -> tuple[Tensor, Tensor]:
    centred = loadings.square() - loadings.square().mean(-2, keepdim=True)
    return -centred.square().sum((-2, -1)) / 4, -loadings * centred


def _quartimin(loadings: Tensor) -> tuple[Tensor, Tensor]:
    others = loadings.square().sum(-1, keepdim=True) - loadings.square()
    return (loadings.square() * others).sum((-2, -1)) / 4, loadings * others


def _geomin(loadings: Tensor) -> tuple[Tensor, Tensor]:
    squares = loadings.square() + _GEOMIN_FLOOR
    means = squares.log().mean(-1, keepdim=True).exp()
    return means.sum((-2, -1)), 2 / loadings.shape[-1] * loadings / squares * means


CRITERIA: dict[str, Criterion] = {
    "varimax": _varimax,
    "promax": _varimax,  # which it starts from
    "oblimin": _quartimin,
    "geomin": _geomin,
}


def rotated(loadings: Tensor, rotation: Tensor) -> Tensor:
    return loadings @ torch.linalg.inv_ex(rotation).inverse.mT


def nearest_orthogonal(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix)
    return left @ right


def _unit_columns(matrix: Tensor) -> Tensor:
    return matrix / matrix.norm(dim=-2, keepdim=True)


def _descend(loadings: Tensor, rotation: Tensor, name: str) -> tuple[Tensor, Tensor]:
    oblique = name in ("oblimin", "geomin")

    def judge(rotation: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.inv_ex(rotation).inverse
        turned = loadings @ inverse.mT
        value, slope = CRITERIA[name](turned)
        gradient = -(turned.mT @ slope @ inverse).mT
        inner = rotation.mT @ gradient
        normal = inner.diagonal(0, -2, -1).diag_embed() if oblique else (inner + inner.mT) / 2
        return value, gradient - rotation @ normal

    value, gradient = judge(rotation)
    step = torch.ones_like(value)
    for _ in range(_MOST_STEPS):
        squares = gradient.square().sum((-2, -1))
        if not ((squares > _FLAT**2) & (step > 1e-12)).any():
            break
        tried = rotation - step[:, None, None] * gradient
        tried = _unit_columns(tried) if oblique else nearest_orthogonal(tried)
        new_value, new_gradient = judge(tried)
        better = new_value < value - 0.3 * step * squares
        rotation = torch.where(better[:, None, None], tried, rotation)
        gradient = torch.where(better[:, None, None], new_gradient, gradient)
        value, step = torch.where(better, new_value, value), step * torch.where(better, 1.5, 0.4)
    return rotation, value


def _rotate_from(loadings: Tensor, starts: Tensor, name: str) -> tuple[Tensor, Tensor]:
    if name in ("oblimin", "geomin"):
        return _descend(loadings, starts, name)
    # Kaiser's normalisation, as in R's varimax and promax.
    normalised = torch.nn.functional.normalize(loadings, dim=-1)
    rotation, value = _descend(normalised, nearest_orthogonal(starts), name)
    if name == "promax":
        turned = loadings @ rotation
        towards = torch.linalg.pinv(turned) @ (turned * turned.abs() ** (_PROMAX_POWER - 1))
        rotation = _unit_columns(rotation @ torch.linalg.pinv(towards).mT)
    return rotation, value


def best_rotation(loadings: Tensor, name: str) -> Tensor:
    """The best from the identity and fixed random starts, as the criteria have local optima."""
    rank = loadings.shape[1]
    starts = torch.randn(_STARTS, rank, rank, generator=torch.Generator().manual_seed(0)).to(
        loadings
    )
    starts[0] = torch.eye(rank)
    rotations, values = _rotate_from(loadings, nearest_orthogonal(starts), name)
    return rotations[values.argmin()]


def aligned(replicates: Tensor, loadings: Tensor, rotation: Tensor, name: str | None) -> Tensor:
    """Bootstrap loadings on the estimate's own axes.

    Procrustes takes out the arbitrary turn. A named rotation is then found again from the
    estimate's, as its own uncertainty belongs in the interval.
    """
    replicates = replicates @ nearest_orthogonal(replicates.mT @ loadings)
    if name is None:
        return replicates
    starts = rotation.expand(len(replicates), -1, -1)
    replicates = rotated(replicates, _rotate_from(replicates, starts, name)[0])
    likeness = _unit_columns(rotated(loadings, rotation)).T @ _unit_columns(replicates)
    matched = []
    for own, cosines in zip(replicates, likeness.nan_to_num(), strict=True):
        factors, order = linear_sum_assignment(cosines.abs().numpy(force=True), maximize=True)
        matched.append(own[:, order] * cosines[factors, order].sign())
    return torch.stack(matched)
