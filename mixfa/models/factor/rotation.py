"""Rotating loadings towards a simple structure, by Jennrich's gradient projection.

A rotation is a matrix T of shape (factors, factors) with columns of unit length. Uncorrelated
factors z of unit variance become z T, with correlations TᵀT, and the loadings Λ become Λ T⁻ᵀ, so
every prediction stays as it was. Loadings are (..., entries, factors).

References: Jennrich (2001, 2002), Psychometrika 66 and 67, for the algorithm; Browne (2001),
Multivariate Behavioral Research 36, for the criteria; Jennrich and Bentler (2011), Psychometrika
76, for the bifactor criterion.
"""

from collections.abc import Callable
from functools import partial

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize, pad

from mixfa.utils.progress import phase

ROTATIONS = ("varimax", "promax", "oblimin", "geomin", "bifactor", "target")

_N_STARTS = 30
_MAX_STEPS = 2000
_GRADIENT_TOL = 1e-6
_PROMAX_POWER = 4
_GEOMIN_EPSILON = 0.01

# Maps rotated loadings to the value to minimise, and its gradient.
Criterion = Callable[[Tensor], tuple[Tensor, Tensor]]


def _varimax(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """−¼ Σ_jf (λ²_jf − mean_j λ²_jf)²."""
    centred = loadings.square() - loadings.square().mean(-2, keepdim=True)
    return -centred.square().sum((-2, -1)) / 4, -loadings * centred


def _quartimin(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """¼ Σ_j Σ_{f≠g} λ²_jf λ²_jg."""
    others = loadings.square().sum(-1, keepdim=True) - loadings.square()
    return (loadings.square() * others).sum((-2, -1)) / 4, loadings * others


def _geomin(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Σ_j (Π_f (λ²_jf + ε))^(1/factors)."""
    squares = loadings.square() + _GEOMIN_EPSILON
    means = squares.log().mean(-1, keepdim=True).exp()
    return means.sum((-2, -1)), 2 / loadings.shape[-1] * loadings / squares * means


def _biquartimin(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Quartimin of all factors but the first, which is left free to be the general one."""
    value, gradient = _quartimin(loadings[..., 1:])
    return value, pad(gradient, (1, 0))


def _distance_to(target: Tensor | None, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """½ Σ (λ_jf − target_jf)², over the cells of the target that are not NaN."""
    assert target is not None
    difference = torch.where(target.isnan(), 0.0, loadings - target)
    return difference.square().sum((-2, -1)) / 2, difference


def rotated(loadings: Tensor, rotation: Tensor) -> Tensor:
    """Λ T⁻ᵀ: the loadings on the factors z T."""
    return loadings @ torch.linalg.inv_ex(rotation).inverse.mT


def nearest_orthogonal(matrix: Tensor) -> Tensor:
    """The orthogonal factor of the polar decomposition."""
    left, _, right = torch.linalg.svd(matrix)
    return left @ right


def _unit_columns(matrix: Tensor) -> Tensor:
    return matrix / matrix.norm(dim=-2, keepdim=True)


def _gradient_projection(
    loadings: Tensor, rotation: Tensor, criterion: Criterion, oblique: bool
) -> tuple[Tensor, Tensor]:
    """Minimise the criterion from a batch of starts, and return the rotations and their values.

    ``rotation`` is (starts, factors, factors). Each step follows the gradient, projected on the
    tangent space of the constraint, and then restores the constraint: columns of unit length if
    ``oblique``, and otherwise an orthogonal matrix. Each start has a step size of its own, which
    grows after a sufficient decrease (Armijo's condition) and shrinks otherwise.
    """

    def evaluate(rotation: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.inv_ex(rotation).inverse
        pattern = loadings @ inverse.mT
        value, pattern_gradient = criterion(pattern)
        gradient = -(pattern.mT @ pattern_gradient @ inverse).mT
        inner = rotation.mT @ gradient
        normal = inner.diagonal(0, -2, -1).diag_embed() if oblique else (inner + inner.mT) / 2
        return value, gradient - rotation @ normal

    value, gradient = evaluate(rotation)
    step = torch.ones_like(value)
    for _ in range(_MAX_STEPS):
        squares = gradient.square().sum((-2, -1))
        if not ((squares > _GRADIENT_TOL**2) & (step > 1e-12)).any():
            break
        trial = rotation - step[:, None, None] * gradient
        trial = _unit_columns(trial) if oblique else nearest_orthogonal(trial)
        new_value, new_gradient = evaluate(trial)
        better = new_value < value - 0.3 * step * squares
        rotation = torch.where(better[:, None, None], trial, rotation)
        gradient = torch.where(better[:, None, None], new_gradient, gradient)
        value, step = torch.where(better, new_value, value), step * torch.where(better, 1.5, 0.4)
    return rotation, value


@phase("rotating")
def _rotate_from(
    loadings: Tensor, starts: Tensor, name: str, target: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Run the rotation called ``name`` from each start. Return the rotations and their criteria."""
    oblique: dict[str, Criterion] = {
        "oblimin": _quartimin,
        "geomin": _geomin,
        "target": partial(_distance_to, target),
    }
    if name in oblique:
        return _gradient_projection(loadings, _unit_columns(starts), oblique[name], oblique=True)
    starts = nearest_orthogonal(starts)
    if name == "bifactor":
        return _gradient_projection(loadings, starts, _biquartimin, oblique=False)
    # Kaiser's normalisation, as in R's varimax and promax.
    normalised = normalize(loadings, dim=-1)
    rotation, value = _gradient_projection(normalised, starts, _varimax, oblique=False)
    if name == "promax":
        varimax = loadings @ rotation
        regression = torch.linalg.pinv(varimax) @ (varimax * varimax.abs() ** (_PROMAX_POWER - 1))
        rotation = _unit_columns(rotation @ torch.linalg.pinv(regression).mT)
    return rotation, value


def best_rotation(loadings: Tensor, name: str, target: Tensor | None = None) -> Tensor:
    """Return the best rotation of (entries, factors) loadings under the criterion ``name``.

    The criteria have local optima, so the search starts from the identity and from a fixed set of
    random rotations.
    """
    rank = loadings.shape[1]
    generator = torch.Generator().manual_seed(0)
    starts = torch.randn(_N_STARTS, rank, rank, generator=generator).to(loadings)
    starts[0] = torch.eye(rank)
    rotations, values = _rotate_from(loadings, nearest_orthogonal(starts), name, target)
    return rotations[values.argmin()]


def aligned_rotations(
    replicates: Tensor, loadings: Tensor, rotation: Tensor, name: str | None, target: Tensor | None
) -> Tensor:
    """Find, for each bootstrap replicate of ``loadings``, the counterpart of ``rotation``.

    A Procrustes rotation first removes the replicate's arbitrary orientation. If the rotation has a
    criterion (``name``), it is then optimised again, starting from the estimate's solution, because
    the uncertainty of the rotation belongs in the confidence interval. Finally the factors are
    matched to the estimate's in order and sign. The result is (replicates, factors, factors).
    """
    procrustes = nearest_orthogonal(replicates.mT @ loadings)
    if name is None:
        return procrustes @ rotation
    rotations = _rotate_from(replicates, procrustes @ rotation, name, target)[0]
    estimate = _unit_columns(rotated(loadings, rotation))
    congruences = estimate.T @ _unit_columns(rotated(replicates, rotations))
    matched = []
    for replicate, cosines in zip(rotations, congruences.nan_to_num(), strict=True):
        factors, order = linear_sum_assignment(cosines.abs().numpy(force=True), maximize=True)
        matched.append(replicate[:, order] * torch.where(cosines[factors, order] < 0, -1.0, 1.0))
    return torch.stack(matched)
