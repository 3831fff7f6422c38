"""The same integral by adaptive importance sampling, for ranks at which a lattice is too large.

The proposal is an equally weighted mixture of Gaussians. They are fitted around the modes found
from many directions, and then refitted to the weighted draws. The underlying random numbers are
fixed, so the estimate is smooth in the parameters while the modes keep their order.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.dispatch import MIN_BIAS, call_backend, common_float_dtype
from mixfa_kernels.lattice import checked_problems, reference

_COMPONENTS = 16
_REPLICATES = 16
_MIN_DRAWS = 2 * _REPLICATES * _COMPONENTS
_MODE_STEPS = 25
_SAME_POINT = 1e-3
_VARIATIONAL_STEPS = 3
# A step's limits, relative to the current Gaussian. Undamped steps oscillate on a flat top.
_MIN_CURVATURE, _MAX_MOVE, _DAMPING = 0.15, 1.5, 0.75
_ROUNDS = 2
_VARIANCE_INFLATION = 1.1  # makes the proposal's tails heavier than the target's
_DEFENSIVE_SCALES = (0.7, 0.7, 0.8, 0.9, 1.0, 1.5)  # multiples of the overall covariance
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
        if torch.is_grad_enabled() and (bias.requires_grad or loadings.requires_grad):
            value, logs = _WeightedSum.apply(*problems, levels, points, log_proposal)
        else:
            logs = at_points("log_integrand", *problems, levels, points) - log_proposal
            value = logs.logsumexp(1)
        values.append(value - math.log(logs.shape[1]))
        replicates = logs.softmax(1).unflatten(1, (_REPLICATES, -1)).sum(2)
        errors.append(replicates.std(1) * math.sqrt(_REPLICATES))
    return torch.cat(values).reshape(batch).to(dtype), torch.cat(errors).reshape(batch).to(dtype)


def at_points(function: str, *arguments: Any) -> Any:
    """Call a backend's function of scattered points. Off the CPU, that is the reference's."""
    return call_backend("mixfa_kernels.lattice", "auto", function, *arguments, for_triton=False)


class _WeightedSum(torch.autograd.Function):
    """The log of the sum of the importance weights, and their logs, which have no gradient.

    The gradient is computed in the forward pass, so that no array of draws × entries is saved.
    """

    @staticmethod
    def forward(ctx: Any, bias: Tensor, loadings: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
        """``rest`` is the levels, the draws, and the proposal's log-density at them."""
        logs, moments = at_points("weighted_moments", bias, loadings, *rest)
        ctx.levels = rest[0]
        ctx.save_for_backward(bias, loadings, *rest[1:], moments)
        ctx.mark_non_differentiable(logs)
        return logs.logsumexp(1), logs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        bias, loadings, *draws, moments = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative was asked for
            moments = reference.weighted_moments(bias, loadings, ctx.levels, *draws)[1]
        weighted = upstream[:, None, None] * moments
        return weighted[..., -1], weighted[..., :-1], None, None, None


@torch.no_grad()
def sampled_points(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], n_draws: int
) -> tuple[Tensor, Tensor]:
    """Return one problem's draws of z, (draws, rank), and their normalised weights, (draws,)."""
    problem = bias[None].clamp_min(MIN_BIAS), loadings[None], levels
    points, log_proposal = _draw_adapted(*problem, n_draws)
    return points[0], (at_points("log_integrand", *problem, points) - log_proposal)[0].softmax(0)


@torch.no_grad()
def _draw_adapted(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], n_draws: int
) -> tuple[Tensor, Tensor]:
    """Adapt the proposal, and return draws, (problems, draws, rank), and their log-density.

    If every ascent has converged to the same point, the variables are weakly coupled and the
    integrand is nearly Gaussian, as for a few missing cells of a long questionnaire. One Gaussian
    is then both cheaper and more accurate than a mixture. The log-density, (problems, draws), omits
    the normal constant, as f does.
    """
    ends, logs = _ascents(bias, loadings, levels)
    is_simple = (ends - ends[:, :1]).abs().amax((1, 2)) < _SAME_POINT
    count = max(1, n_draws // _MIN_DRAWS) * _MIN_DRAWS
    points = ends.new_empty(len(ends), count, ends.shape[2])
    log_proposal = ends.new_empty(len(ends), count)
    for wanted in (is_simple, ~is_simple):
        # A GPU fits both proposals to every problem, so that its launches do not depend on them.
        chosen = wanted if wanted.is_cpu else slice(None)
        problems, keep = (bias[chosen], loadings[chosen], levels), wanted[chosen, None]
        if not len(keep):
            continue
        if wanted is is_simple:
            proposal = _local_gaussians(*problems, ends[chosen, :1], 1.0)
        else:
            proposal = _mixture(*problems, ends[chosen], logs[chosen], count)
        drawn, by_component = _draw(*proposal, count)
        density = by_component.logsumexp(1) - math.log(by_component.shape[1])
        points[chosen] = drawn.where(keep[..., None], points[chosen])
        log_proposal[chosen] = density.where(keep, log_proposal[chosen])
    return points, log_proposal


def _mixture(
    bias: Tensor,
    loadings: Tensor,
    levels: tuple[int, ...],
    points: Tensor,
    logs: Tensor,
    n_draws: int,
) -> tuple[Tensor, Tensor]:
    """Return the means and covariances of a proposal, given the ends of the ascents and f there.

    Each round moves every component towards the mean and covariance of the draws, weighted by
    importance weight times responsibility, by the fraction ESS / (ESS + rank²).
    """
    problems, rank = (bias, loadings, levels), loadings.shape[2]
    identity = torch.eye(rank, dtype=bias.dtype, device=bias.device)
    means, covariances = _local_gaussians(*problems, _spread_out(points, logs), 3.0)
    # The ascents crowd together at the peaks, which tempering their weights makes up for.
    _set_defensive(means, covariances, points, logs / 2, covariances[:, 0])
    for _ in range(_ROUNDS):
        points, by_component = _draw(means, _VARIANCE_INFLATION * covariances, n_draws // 4)
        logs = at_points("log_integrand", *problems, points) - by_component.logsumexp(1)
        weights = (logs[:, None] + by_component.log_softmax(1)).softmax(2)
        step_size = (1 / (1 + rank**2 * weights.square().sum(2)))[..., None]
        means = torch.lerp(means, weights @ points, step_size)
        centred = points[:, None] - means[:, :, None]
        covariances = torch.lerp(
            covariances, (centred * weights[..., None]).mT @ centred, step_size[..., None]
        )
        _set_defensive(means, covariances, points, logs, identity)
    return means, _VARIANCE_INFLATION * covariances


def _set_defensive(
    means: Tensor, covariances: Tensor, points: Tensor, log_weights: Tensor, least: Tensor
) -> None:
    """Make the last components broad ones, which cover the regions between the modes.

    They get the weighted points' mean, and multiples of their covariance plus ``least``.
    """
    weights, count = log_weights.softmax(1)[:, None], len(_DEFENSIVE_SCALES)
    means[:, -count:] = centre = weights @ points
    overall = ((points - centre).mT * weights) @ (points - centre) + least
    covariances[:, -count:] = overall[:, None] * means.new_tensor(_DEFENSIVE_SCALES)[:, None, None]


def _local_gaussians(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], means: Tensor, variance: float
) -> tuple[Tensor, Tensor]:
    """Fit a Gaussian near each of the ``means``, by damped steps of variational inference.

    With z = μ + Rε, the best Gaussian has E[Rᵀ∇f] = 0 and −E[ε ∇fᵀ R] = I, by Stein's lemma. Unlike
    the curvature at a mode, this finds the width of a flat-topped integrand, which a wide table
    has. It needs no importance weights, and so works while the proposal is still poor. Returns the
    means, (problems, components, rank), and the covariances, which start as ``variance`` · I.
    """
    rank = loadings.shape[2]
    identity = torch.eye(rank, dtype=bias.dtype, device=bias.device)
    roots = math.sqrt(variance) * identity.expand(*means.shape, rank)
    nodes = _cubature(bias.device, rank)[: means.shape[1]]
    for _ in range(_VARIATIONAL_STEPS):
        points = means[:, :, None] + nodes @ roots.mT
        shifted = at_points("mean_shift", bias, loadings, levels, points.flatten(1, 2))
        slopes = (shifted.view_as(points) - points) @ roots
        curvature = -(nodes.mT @ slopes / nodes.shape[1]).nan_to_num(0.0, 0.0, 0.0)
        eigenvalues, axes = torch.linalg.eigh(0.5 * (curvature + curvature.mT))
        scales = eigenvalues.clamp_min(_MIN_CURVATURE) ** (-_DAMPING / 2)
        change = axes * scales[:, :, None] @ axes.mT
        roots, move = roots @ change, slopes.mean(2, keepdim=True) @ change
        move = move / (move.norm(dim=3, keepdim=True) / _MAX_MOVE).clamp_min(1.0)
        means = means + (move @ roots.mT)[:, :, 0]
    return means, roots @ roots.mT


@cache
@torch.inference_mode(False)
def _cubature(device: torch.device, rank: int) -> Tensor:
    """Return nodes, (components, nodes, rank), with a standard normal's first three moments."""
    half = _normals(torch.device("cpu"), _COMPONENTS, max(8, 2 * rank), rank)
    half = torch.linalg.qr(half).Q * math.sqrt(half.shape[1])
    return torch.cat([half, -half], 1).to(device)


def _ascents(bias: Tensor, loadings: Tensor, levels: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return points at or near the modes, (problems, points, rank), and f at them.

    The fixed-point iteration z ← Gᵀ E[y | z] runs from the centre and from many distant starts.
    """
    rank = loadings.shape[2]
    axes = torch.eye(rank, dtype=bias.dtype, device=bias.device)
    directions = torch.cat([axes, _normals(bias.device, 4 * _COMPONENTS, rank).to(bias)])
    displacements = torch.cat([directions, -directions]) @ (loadings.mT @ loadings)
    centre = at_points("mean_shift", bias, loadings, levels, loadings[:, :1] * 0)
    points = torch.cat([centre, centre + 3 * displacements], 1)
    for _ in range(_MODE_STEPS):
        points, before = at_points("mean_shift", bias, loadings, levels, points), points
        if points.is_cpu and (points - before).abs().max() < 0.01 * _SAME_POINT:
            break
    return points, at_points("log_integrand", bias, loadings, levels, points)


def _spread_out(points: Tensor, log_densities: Tensor) -> Tensor:
    """Choose one of the points for each component, as (problems, components, rank)."""
    means, coverage, rank = [], torch.zeros_like(log_densities), points.shape[2]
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
    _, components, rank = means.shape
    pairs = max(1, n_draws // (2 * _REPLICATES * components))
    half = _normals(means.device, _REPLICATES, components, pairs, rank).to(means)
    cholesky = torch.linalg.cholesky_ex(covariances).L
    deviations = torch.einsum("pcij,rcnj->prcni", cholesky, torch.cat([half, -half], 2))
    points = (means[:, None, :, None] + deviations).flatten(1, 3)
    identity = torch.eye(rank, dtype=means.dtype, device=means.device)
    whitening = torch.linalg.solve_triangular(cholesky, identity, upper=False)
    offsets = (whitening @ means[..., None]).flatten(1, 2)
    whitened = torch.baddbmm(offsets, whitening.flatten(1, 2), points.mT, beta=-1)
    squares = whitened.square_().unflatten(1, (-1, rank)).sum(2)
    half_log_det = cholesky.diagonal(0, 2, 3).log().sum(2, keepdim=True)
    return points, squares.mul_(-0.5).sub_(half_log_det)
