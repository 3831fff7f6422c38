"""The same integral by adaptive importance sampling, for ranks at which a lattice is too large.

The proposal is an equally weighted mixture of Gaussians. They start at the modes found from many
directions, and are refitted to the weighted draws. The underlying random numbers are fixed, so the
estimate is smooth in the parameters, as an optimiser needs, while the modes keep their order.
"""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from mixfa_kernels.dispatch import MIN_BIAS, common_float_dtype
from mixfa_kernels.lattice import checked_problems
from mixfa_kernels.lattice.reference import log_integrand, probabilities

_COMPONENTS = 16
_REPLICATES = 16
_MODE_STEPS = 25
_ROUNDS = 3
_VARIANCE_INFLATION = 1.2  # makes the proposal's tails heavier than the target's
_DEFENSIVE_SCALES = (0.7, 0.7, 1.0, 1.5)  # multiples of the overall covariance
_NEGLIGIBLE = 14.0  # a mode this far below the best gets no component
_BATCH_ELEMENTS = 2**23
_GPU_BATCH_ELEMENTS = 2**25  # larger, since each batch costs hundreds of kernel launches


@cache
def _normals(device: torch.device, *shape: int) -> Tensor:
    """Return standard normal draws that depend only on their shape (common random numbers)."""
    generator = torch.Generator().manual_seed(math.prod(shape))
    with torch.inference_mode(False):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)


def sampled_log_partition(
    bias: Tensor, loadings: Tensor, *, levels: Sequence[int] | None = None, n_draws: int = 8192
) -> tuple[Tensor, Tensor]:
    """Estimate log Σ exp(b·y + ½|Gᵀy|²) over y in {0, 1}^q by importance sampling, at any rank.

    The random numbers are fixed, so the same arguments always give the same result. Unlike
    ``low_rank_log_partition``, the sampler can miss a distant mode, and the standard error does not
    account for that.

    Parameters
    ----------
    bias : Tensor of shape (..., q)
        The linear term b. An entry of -inf fixes that entry of y at 0.
    loadings : Tensor of shape (..., q, rank)
        The factor G of the coupling J = GGᵀ.
    levels : sequence of int, default=None
        The number of levels of each variable; None means that all are binary. A variable with
        L levels is dummy coded in L − 1 consecutive entries of y, of which at most one is 1.
    n_draws : int, default=8192
        The number of draws per problem. It is rounded down to a multiple of 512, and is at
        least 512.

    Returns
    -------
    estimate : Tensor of shape (...)
        One differentiable value per problem. The leading dimensions of the inputs broadcast.
    standard_error : Tensor of shape (...)
        The Monte Carlo standard error, from 16 replicates.

    Examples
    --------
    >>> value, error = sampled_log_partition(torch.zeros(100), torch.zeros(100, 12))
    >>> round(float(value) / 0.693147, 1), float(error) < 0.01
    (100.0, True)
    """
    dtype = common_float_dtype(bias, loadings)
    bias, loadings, levels, batch = checked_problems(bias, loadings, levels)
    elements = _BATCH_ELEMENTS if bias.is_cpu else _GPU_BATCH_ELEMENTS
    size = max(1, elements // (n_draws * _COMPONENTS * max(1, loadings.shape[2])))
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
    """Return one problem's draws of z, (draws, rank), and their normalised weights, (draws,)."""
    problem = bias[None].clamp_min(MIN_BIAS), loadings[None], levels
    points, log_proposal = _draw_adapted(*problem, n_draws)
    return points[0], (log_integrand(*problem, points) - log_proposal)[0].softmax(0)


@torch.no_grad()
def _draw_adapted(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], n_draws: int
) -> tuple[Tensor, Tensor]:
    """Adapt the proposal, and return draws, (problems, draws, rank), and their log-density.

    Each round moves every component towards the mean and covariance of the draws, weighted by
    importance weight times responsibility, by the fraction ESS / (ESS + 2 · rank). The log-density,
    (problems, draws), omits the normal constant, as f does.
    """
    rank = loadings.shape[2]
    identity = torch.eye(rank, dtype=bias.dtype, device=bias.device)
    means = _modes(bias, loadings, levels)
    covariances = 3 * identity.expand(*means.shape, rank)
    for _ in range(_ROUNDS):
        points, by_component = _draw(means, covariances, n_draws // 4)
        logs = log_integrand(bias, loadings, levels, points) - by_component.logsumexp(1)
        weights = (logs[:, None] + by_component.log_softmax(1)).softmax(2)
        # A component with a small effective sample size takes a smaller step.
        step_size = (1 / (1 + 2 * rank * weights.square().sum(2)))[..., None]
        means = torch.lerp(means, weights @ points, step_size)
        centred = points[:, None] - means[:, :, None]
        covariances = torch.lerp(
            covariances, (centred * weights[..., None]).mT @ centred, step_size[..., None]
        )
    # The last components become broad defensive ones, which cover the regions between the modes.
    overall_weights = logs.softmax(1)[:, None]
    centred = points - overall_weights @ points
    overall_covariance = (centred.mT * overall_weights) @ centred + identity
    means[:, -len(_DEFENSIVE_SCALES) :] = overall_weights @ points
    covariances[:, -len(_DEFENSIVE_SCALES) :] = (
        overall_covariance[:, None] * bias.new_tensor(_DEFENSIVE_SCALES)[:, None, None]
    )
    points, by_component = _draw(means, covariances, n_draws)
    return points, by_component.logsumexp(1) - math.log(_COMPONENTS)


def _modes(bias: Tensor, loadings: Tensor, levels: tuple[int, ...]) -> Tensor:
    """Return a mode of f for each component, as (problems, components, rank).

    The fixed-point iteration z ← Gᵀ E[y | z] runs from the centre and from many distant starts.
    """
    rank = loadings.shape[2]
    axes = torch.eye(rank, dtype=bias.dtype, device=bias.device)
    directions = torch.cat([axes, _normals(bias.device, 4 * _COMPONENTS, rank).to(bias)])
    displacements = torch.cat([directions, -directions]) @ loadings.mT @ loadings
    centre = probabilities(bias, loadings, levels, loadings[:, :1] * 0).mT @ loadings
    points = torch.cat([centre, centre + 3 * displacements], 1)
    for _ in range(_MODE_STEPS):
        points = probabilities(bias, loadings, levels, points).mT @ loadings
    log_densities, means = log_integrand(bias, loadings, levels, points), []
    coverage = torch.zeros_like(log_densities)
    for _ in range(_COMPONENTS):
        # Every mode that matters gets a component, and the rest go mostly to the highest.
        priority = (
            log_densities + _NEGLIGIBLE * (1 - coverage).clamp_min(0.0) - 2 * coverage.log1p()
        )
        means.append(points.gather(1, priority.argmax(1)[:, None, None].expand(-1, 1, rank)))
        coverage += (-(points - means[-1]).square().sum(2) / 16).exp()
    return torch.cat(means, 1)


def _draw(means: Tensor, covariances: Tensor, n_draws: int) -> tuple[Tensor, Tensor]:
    """Draw antithetic pairs from every component, in each replicate.

    ``means`` is (problems, components, rank). Returns the draws, (problems, draws, rank), and each
    component's log-density without the normal constant, (problems, components, draws).
    """
    rank = means.shape[2]
    pairs = max(1, n_draws // (2 * _REPLICATES * _COMPONENTS))
    half = _normals(means.device, _REPLICATES, _COMPONENTS, pairs, rank).to(means)
    cholesky = torch.linalg.cholesky_ex(_VARIANCE_INFLATION * covariances).L
    deviations = torch.einsum("pcij,rcnj->prcni", cholesky, torch.cat([half, -half], 2))
    points = (means[:, None, :, None] + deviations).flatten(1, 3)
    whitened = torch.linalg.solve_triangular(
        cholesky, (points[:, None] - means[:, :, None]).mT, upper=False
    )
    half_log_det = cholesky.diagonal(0, 2, 3).log().sum(2, keepdim=True)
    return points, -0.5 * whitened.square().sum(2) - half_log_det
