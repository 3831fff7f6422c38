"""The same integral by adaptive importance sampling, for ranks at which a lattice is too large.

The proposal is an even mixture of Gaussians. They start at the modes found from many directions,
and are refitted to weighted draws. The draws are fixed, so the estimate changes smoothly with the
weights, as an optimiser needs, for as long as the modes keep their order.
"""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from mixfa_kernels.dispatch import FORBIDDEN, common_float_dtype
from mixfa_kernels.lattice import flattened
from mixfa_kernels.lattice.reference import log_integrand, probabilities

_COMPONENTS = 16
_REPLICATES = 16
_MODE_STEPS = 25
_ROUNDS = 3
_WIDENING = 1.2  # of the variances, so that the proposal's tails are the heavier
_GUARDS = (0.7, 0.7, 1.0, 1.5)  # multiples of the whole covariance
_NEGLIGIBLE = 14.0  # a mode this far below the best gets no component
_BATCH_ELEMENTS = 2**23


@cache
def _normals(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(math.prod(shape))
    with torch.inference_mode(False):
        return torch.randn(shape, generator=generator, dtype=torch.float64)


def sampled_log_partition(
    bias: Tensor, loadings: Tensor, *, levels: Sequence[int] | None = None, n_draws: int = 8192
) -> tuple[Tensor, Tensor]:
    """An estimate of ``low_rank_log_partition`` for any rank, and its standard error.

    The same arguments always give the same result. No sampler can be sure to find every mode.

    Examples
    --------
    >>> value, error = sampled_log_partition(torch.zeros(100), torch.zeros(100, 12))
    >>> round(float(value) / 0.693147, 1), float(error) < 0.01
    (100.0, True)
    """
    dtype = common_float_dtype(bias, loadings)
    bias, loadings, levels, batch = flattened(bias, loadings, levels)
    size = max(1, _BATCH_ELEMENTS // (n_draws * _COMPONENTS * max(1, loadings.shape[2])))
    values, errors = [], []
    for problems in zip(bias.split(size), loadings.split(size), strict=True):
        points, log_proposal = _draw_adapted(*problems, levels, n_draws)
        logs = log_integrand(*problems, levels, points) - log_proposal
        values.append(logs.logsumexp(1) - math.log(logs.shape[1]))
        replicates = logs.detach().softmax(1).unflatten(1, (_REPLICATES, -1)).sum(2)
        errors.append(replicates.std(1) * math.sqrt(_REPLICATES))
    return torch.cat(values).reshape(batch).to(dtype), torch.cat(errors).reshape(batch).to(dtype)


@torch.no_grad()
def sampled_points(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], n_draws: int
) -> tuple[Tensor, Tensor]:
    """As ``lattice_points``."""
    problem = bias[None].clamp_min(FORBIDDEN), loadings[None], levels
    points, log_proposal = _draw_adapted(*problem, n_draws)
    return points[0], (log_integrand(*problem, points) - log_proposal)[0].softmax(0)


@torch.no_grad()
def _draw_adapted(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], n_draws: int
) -> tuple[Tensor, Tensor]:
    """(problems, draws, rank), and the proposal's log-density there without its 2π."""
    rank = loadings.shape[2]
    identity = torch.eye(rank).to(bias)
    means = _modes(bias, loadings, levels)
    covariances = 3 * identity.expand(*means.shape, rank)
    for _ in range(_ROUNDS):
        points, by_component = _draw(means, covariances, n_draws // 4)
        logs = log_integrand(bias, loadings, levels, points) - by_component.logsumexp(1)
        weights = (logs[:, None] + by_component.log_softmax(1)).softmax(2)
        # A component with few effective draws stays nearer to where it was.
        trust = (1 / (1 + 2 * rank * weights.square().sum(2)))[..., None]
        means = torch.lerp(means, weights @ points, trust)
        away = points[:, None] - means[:, :, None]
        covariances = torch.lerp(
            covariances, (away * weights[..., None]).mT @ away, trust[..., None]
        )
    # The last components span the whole instead, which guards the gaps between the modes.
    shares = logs.softmax(1)[:, None]
    away = points - shares @ points
    whole = (away.mT * shares) @ away + identity
    means[:, -len(_GUARDS) :] = shares @ points
    covariances[:, -len(_GUARDS) :] = whole[:, None] * bias.new_tensor(_GUARDS)[:, None, None]
    points, by_component = _draw(means, covariances, n_draws)
    return points, by_component.logsumexp(1) - math.log(_COMPONENTS)


def _modes(bias: Tensor, loadings: Tensor, levels: tuple[int, ...]) -> Tensor:
    """The best of the modes that z ← Gᵀ E[y | z] climbs to, from the middle and from far off."""
    rank = loadings.shape[2]
    directions = torch.cat([torch.eye(rank).double(), _normals(4 * _COMPONENTS, rank)]).to(bias)
    reach = torch.cat([directions, -directions]) @ loadings.mT @ loadings
    middle = probabilities(bias, loadings, levels, loadings[:, :1] * 0).mT @ loadings
    points = torch.cat([middle, middle + 3 * reach], 1)
    for _ in range(_MODE_STEPS):
        points = probabilities(bias, loadings, levels, points).mT @ loadings
    heights, means = log_integrand(bias, loadings, levels, points), []
    visits = torch.zeros_like(heights)
    for _ in range(_COMPONENTS):
        # Every mode that matters gets a component, and the rest go mostly to the highest.
        merit = heights + _NEGLIGIBLE * (1 - visits).clamp_min(0.0) - 2 * visits.log1p()
        means.append(points.gather(1, merit.argmax(1)[:, None, None].expand(-1, 1, rank)))
        visits += (-(points - means[-1]).square().sum(2) / 16).exp()
    return torch.cat(means, 1)


def _draw(means: Tensor, covariances: Tensor, n_draws: int) -> tuple[Tensor, Tensor]:
    """Opposite pairs from every component in each replicate, and each component's log-density."""
    rank = means.shape[2]
    pairs = max(1, n_draws // (2 * _REPLICATES * _COMPONENTS))
    half = _normals(_REPLICATES, _COMPONENTS, pairs, rank).to(means)
    root = torch.linalg.cholesky_ex(_WIDENING * covariances).L
    moves = torch.einsum("pcij,rcnj->prcni", root, torch.cat([half, -half], 2))
    points = (means[:, None, :, None] + moves).flatten(1, 3)
    whitened = torch.linalg.solve_triangular(
        root, (points[:, None] - means[:, :, None]).mT, upper=False
    )
    return points, -0.5 * whitened.square().sum(2) - root.diagonal(0, 2, 3).log().sum(
        2, keepdim=True
    )
