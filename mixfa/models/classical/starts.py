"""Starting values, from a classical factor analysis of the entries' correlations."""

import copy

import numpy as np
import torch
from scipy.sparse.linalg import eigsh
from torch import Tensor

from mixfa.models.classical.completion import completed_correlations
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.imposing import impose, move_origin, rescale_factors
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.regression import calibrate_covariates
from mixfa.models.classical.rules import normal_points
from mixfa.models.correlations import PairMoments, covariance_to_correlation
from mixfa.models.factor.entry_table import entry_moments
from mixfa.models.factor.rotation import nearest_orthogonal

_N_TRIALS = 16
_MAX_DECOMPOSED = 1000  # entries; all the eigenvectors of more would take seconds
_MAX_EM_STEPS, _MAX_EM_OPERATIONS, _EM_TOL = 150, 2e9, 3e-4
_MIN_EIGENVALUE, _MIN_UNIQUENESS, _MAX_COMMUNALITY = 0.02, 0.02, 0.9
_MAX_LATENT_COMMUNALITY = 0.8
_MAX_RATIO = 50.0  # of a discrete entry's explained variance to its noise variance
_DISTINCT_UNIQUENESS = 0.15
_NEAR_OPTIMUM = 0.02  # in nats per row; the exact likelihood may reverse a smaller difference
# A table is sparse if a pair of entries has on average less than this share of the rows.
_SPARSE_SHARE, _MAX_SPARSE_STARTS = 0.25, 4
_ROWS_OF_COMPLETION = 0.1  # so that it only settles what the data leave open
_MAX_ROWS = 2000  # on which the margins' curvature is measured


def _principal_axes(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Find the eigenvalues in decreasing order, and their axes. A large matrix gives ``count``."""
    if len(matrix) <= max(_MAX_DECOMPOSED, 2 * count):
        eigenvalues, axes = torch.linalg.eigh(matrix)
    else:
        start = np.random.default_rng(0).normal(size=len(matrix))
        found = eigsh(matrix.numpy(), count, which="LA", v0=start, tol=_EM_TOL)
        eigenvalues, axes = map(torch.from_numpy, found)
    return eigenvalues.flip(0), axes.flip(1)


def _leading_axes(correlation: Tensor, may_load: Tensor, may_correlate: Tensor) -> Tensor:
    """Start each factor as the first principal component of its entries, the widest factors first.

    A factor that must be uncorrelated with others is partialled out before those are found.
    """
    loadings, rest = torch.zeros_like(may_load, dtype=correlation.dtype), correlation
    for factor in may_load.sum(0).argsort(descending=True, stable=True).tolist():
        (entries,) = may_load[:, factor].nonzero(as_tuple=True)
        eigenvalues, axes = _principal_axes(rest[entries[:, None], entries], 1)
        loadings[entries, factor] = 0.85 * axes[:, 0] * eigenvalues[0].sqrt()
        if may_correlate[factor].sum() < len(may_correlate) - 1:
            rest = rest - loadings[:, factor].outer(loadings[:, factor])
    return loadings


def _fit_correlations(
    correlation: Tensor, loadings: Tensor, may_load: Tensor | None, may_correlate: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run EM (Rubin and Thayer, 1982) from each start in ``loadings``, (trials, entries, factors).

    Returns the loadings, the factors' correlations, the uniquenesses and the loss per row.
    """
    n_trials, size, rank = loadings.shape
    identity = torch.eye(rank).to(loadings)
    phi, noise = identity.repeat(n_trials, 1, 1), (1 - loadings.square().sum(2)).clamp_min(0.3)
    for _ in range(min(_MAX_EM_STEPS, 3 + int(_MAX_EM_OPERATIONS / loadings.numel() / size))):
        scaled = loadings / noise[:, :, None]
        posterior = torch.linalg.inv(torch.linalg.inv(phi) + loadings.mT @ scaled)
        regression = scaled @ posterior
        cross = correlation @ regression
        second = posterior + regression.mT @ cross
        explained = (cross * scaled).sum((1, 2))
        log_det = noise.log().sum(1) + phi.logdet() - posterior.logdet()
        loss = 0.5 * (log_det + noise.reciprocal().sum(1) - explained)
        if may_load is None:  # the expanded step of Liu, Rubin and Wu (1998), which is much faster
            root = torch.linalg.cholesky(second)
            loadings = torch.linalg.solve_triangular(root.mT, cross, upper=True, left=False)
            communality = loadings.square().sum(2)
        else:
            masked = torch.where(
                may_load[:, :, None] & may_load[:, None], second[:, None], identity
            )
            loadings = torch.linalg.solve(masked, (cross * may_load)[..., None])[..., 0]
            communality = (loadings * cross).sum(2)
            loadings = loadings * second.diagonal(0, 1, 2).sqrt()[:, None]
            phi = torch.where(may_correlate, covariance_to_correlation(second[0]), identity)[None]
        noise, before = (1 - communality).clamp_min(_MIN_UNIQUENESS), noise
        if (noise - before).abs().max() < _EM_TOL:
            break
    return loadings, phi, noise, loss


def _fit_pairs(correlation: Tensor, counts: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise ½ Σ_{i<j} n_ij (r_ij − λ_i · λ_j)² + ½ Σ_i ‖λ_i‖² from each start in ``loadings``.

    With n_ij the rows of each pair, that is nearly the negative log-likelihood of rows that have
    few cells. EM would trust a correlation from three rows as much as one from a thousand. Returns
    the loadings, (trials, entries, factors), and the losses but for a constant.
    """
    _, size, rank = loadings.shape
    identity, weighted = torch.eye(rank).to(loadings), counts * correlation
    per_step = loadings.numel() * size * (rank + 1)
    for _ in range(min(_MAX_EM_STEPS, 3 + int(_MAX_EM_OPERATIONS / per_step))):
        squares = (loadings[..., None] * loadings[:, :, None]).flatten(2)
        second, cross = counts @ squares, weighted @ loadings
        loss = (second * squares).sum((1, 2)) / 4 + (loadings * (loadings - cross)).sum((1, 2)) / 2
        # Each entry is regressed on the others. All move at once, so a whole step would oscillate.
        target = torch.linalg.solve(second.unflatten(2, (rank, rank)) + identity, cross[..., None])
        before, loadings = loadings, (loadings + target[..., 0]) / 2
        loadings = loadings.flatten(0, 1).renorm(2, 0, _MAX_LATENT_COMMUNALITY**0.5).view_as(before)
        if (loadings - before).abs().max() < _EM_TOL:
            break
    return loadings, loss


def _classical_solutions(
    model: NormalFactorModel,
    moments: PairMoments,
    n_rows: int,
    count: int | None,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Find standardised loadings, of (starts, entries, factors), and the factors' correlations.

    The weights of the rows in ``moments`` must sum to one.
    """
    correlation, _ = moments.correlation()
    layout, rank, pattern = model.layout, model.n_components, model.table.pattern
    identity = torch.eye(len(correlation)).to(correlation)
    # The levels of one column exclude one another, and no factor needs to explain that.
    between = layout.entry_place[:, None] != layout.entry_place
    counts = torch.where(correlation.isnan(), _ROWS_OF_COMPLETION, n_rows * moments.total) * between
    is_sparse = counts.sum() < _SPARSE_SHARE * n_rows * between.sum()
    correlation = completed_correlations(torch.where(between, correlation, identity), rank)
    pairwise = correlation
    eigenvalues, axes = _principal_axes(correlation, 2 * rank)
    eigenvalues, axes = eigenvalues.clamp_min(_MIN_EIGENVALUE), layout.oriented(axes)
    if len(eigenvalues) == len(axes):  # otherwise EM stays far from any negative eigenvalue
        correlation = covariance_to_correlation(axes * eigenvalues @ axes.T)
    if not model.table.is_exploratory:
        start = _leading_axes(correlation, *pattern)[None]
        found, phi, _, _ = _fit_correlations(correlation, start, *pattern)
        jitter = found.new_empty((count or 1) - 1, *found.shape[1:]).normal_(generator=generator)
        return torch.cat([found, (found + 0.3 * jitter) * model.may_load]), phi[0]

    n_trials = max(count or 1, _N_TRIALS if len(axes) <= 500 else 1)
    mixtures = axes.new_empty(n_trials, len(eigenvalues), rank).normal_(generator=generator)
    trials = torch.nn.functional.normalize((axes * eigenvalues**1.5) @ mixtures, dim=2) * 0.6
    trials[0] = 0.85 * axes[:, :rank] * eigenvalues[:rank].sqrt()
    if is_sparse:
        found, loss = _fit_pairs(pairwise, counts, trials)
        noise, loss, limit = 1 - found.square().sum(2), loss / n_rows, _MAX_SPARSE_STARTS
    else:
        found, _, noise, loss = _fit_correlations(correlation, trials, None, pattern.may_correlate)
        limit = n_trials
    kept: list[int] = []
    for trial in loss.argsort(stable=True).tolist():
        is_new = all((noise[trial] - noise[i]).abs().max() > _DISTINCT_UNIQUENESS for i in kept)
        if not kept or (is_new and (count or loss[trial] < loss[kept[0]] + _NEAR_OPTIMUM)):
            kept.append(trial)
    starts = torch.cat([found[kept], trials.flip(0)])[: count or min(len(kept), limit)]
    # Unrelated columns give loadings of zero, which are a saddle point.
    starts = starts + 0.01 * axes[:, :rank]
    return starts @ nearest_orthogonal(starts.mT @ starts[0]), torch.eye(rank).to(starts)


@torch.no_grad()
def assign_standardised(
    group: GroupModel, loadings: Tensor, information: Tensor, entries: Tensor | None = None
) -> None:
    """Set the slopes and the noise so as to give about these standardised loadings.

    It changes all entries, or those of the mask ``entries``. If I is an entry's information at a
    predictor of zero, its slope is loading / √I to first order. A discrete column's slope is
    larger, as its variance given the factors is only 1 − h² of its whole variance.
    """
    communality = ((loadings @ group.prior.root()).square().sum(1)).clamp_min(1e-12)
    kept = communality.clamp_max(_MAX_COMMUNALITY)
    slopes = loadings * (kept / communality / information.clamp_min(1e-12)).sqrt()[:, None]
    entries = torch.ones_like(kept, dtype=torch.bool) if entries is None else entries
    for head, rows in zip(group.ordered, group.entries, strict=True):
        if head.has_noise:
            noise = head.get_parameter("log_noise_variance")
            noise.copy_(torch.where(entries[rows], (1 - kept[rows]).log(), noise))
        elif head.has_levels:
            power = 1.0 if head.parametrisation == "logits" else 0.75
            slopes[rows] /= (1 - kept[rows, None].clamp_max(_MAX_LATENT_COMMUNALITY)) ** power
            # A level that is all but absent has so little information that its slope has no bound.
            ratios = (slopes[rows] @ group.prior.root()).square().sum(1) / head.latent_noise(slopes)
            slopes[rows] *= (_MAX_RATIO / ratios).clamp_max(1.0).sqrt()[:, None]
    group.raw_loadings[entries] = group.layout.from_first_level(slopes)[entries]


def margin_information(group: GroupModel, values: Tensor, weights: Tensor) -> Tensor:
    """Compute each entry's information at a predictor of zero, from freshly calibrated heads."""
    rows, parts = slice(None, None, -(-len(values) // _MAX_ROWS)), []
    for head in group.ordered:
        if head.has_noise:
            parts.append(weights.new_ones(len(head.columns)))
            continue
        diagonal, rank_one = head.margin_bound(values[rows][:, head.columns], weights[rows])
        curvature = diagonal - rank_one.square()
        parts.append(torch.where(curvature > 0, curvature, 1.0))
    return torch.cat(parts)


def start_groups(
    model: NormalFactorModel,
    values: Tensor,
    weights: Tensor,
    count: int | None,
    generator: torch.Generator,
) -> list[GroupModel]:
    """Give a calibrated model its best start, and return the others as copies of its first group.

    Without a ``count``, those are the other optima of the fit to the correlations, if they are
    nearly as good.
    """
    group = model.groups[0]
    moments = entry_moments(*model.split(values), weights / weights.sum(), model.layout)
    (best, *others), phi = _classical_solutions(model, moments, len(values), count, generator)
    information = margin_information(group, values, weights)
    if not model.table.is_exploratory:
        group.prior.assign_covariance(0.95 * phi + 0.05 * torch.eye(len(phi)))
    assign_standardised(group, best, information)
    with torch.no_grad():
        predictors = best.new_tensor(normal_points(len(phi), 64)) @ group.whitened()[0].T
        for head, entries in zip(group.ordered, group.entries, strict=True):
            head.match_margin(values[:, head.columns], weights, predictors[:, entries])
    copies = [copy.deepcopy(group) for _ in others]
    for other, loadings in zip(copies, others, strict=True):
        assign_standardised(other, loadings, information)
    if not model.table.has_standard_factors:  # their signs cannot be chosen after the fit
        model.canonicalise()
        for each in (group, *copies):
            rescale_factors(each, model.table)
            move_origin(each, model.table)
    model.copy_reference()
    calibrate_covariates(model, values, weights)
    impose(model.groups, model.table)
    return copies
