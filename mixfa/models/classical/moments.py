"""The moments that one group's parameters imply for the entries of a table.

An entry is a standardised number, a level's position or a categorical level's indicator, as in
``EntryTable``.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from mixfa.heads import Head
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.regression import over_population
from mixfa.models.classical.rules import Rule, axis_rule, prior_rule
from mixfa.utils.chunks import row_slices

_CHUNK_ELEMENTS = 2**17  # the draws go through dozens of operations, so they should stay in cache
_N_DRAWS = 64
_NOISE = ndtri((np.arange(_N_DRAWS) + 0.5) / _N_DRAWS)
_NOISE /= _NOISE.std()


def conditional_moments(group: GroupModel, head: Head, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """E[entry | predictor] and E[entry² | predictor], for one head's (points, entries)."""
    if head.has_levels:
        entry, slope = (part.to(predictor.device) for part in head.level_wiring())
        masses, zeros = head.level_log_probabilities(predictor).exp(), torch.zeros_like(predictor)
        first = zeros.index_add(1, entry, masses * slope)
        return first, zeros.index_add(1, entry, masses * slope**2)
    gaussian: Any = head if head in group.gaussian else None
    if gaussian is not None and gaussian.linear:
        mean = gaussian.intercept + predictor
        return mean, mean.square() + gaussian.log_noise_variance.exp()
    if gaussian is not None:  # a count is rounded, and so less correlated than its Gaussian
        location, deviation = gaussian.warped_normal(predictor)
        draws = gaussian.unwarp(location + deviation * predictor.new_tensor(_NOISE)[:, None, None])
    else:
        generator = torch.Generator(predictor.device).manual_seed(0)
        draws = head.sample(predictor.expand(_N_DRAWS, -1, -1), generator)
    draws = head.standardise(draws)
    has_mean = head.parametrisation == "glm" and head.supports("mean")
    mean = head.expected_value(predictor) if has_mean else draws.mean(0)
    return mean, (draws - mean).square().mean(0) + mean.square()


def moments_given_factors(group: GroupModel, factors: Tensor) -> tuple[Tensor, Tensor]:
    """E[entry | z] and E[entry² | z] at (points, factors), each of shape (points, entries)."""
    predictor, pairs = factors @ group.slopes().T, zip(group.ordered, group.entries, strict=True)
    parts = [conditional_moments(group, head, predictor[:, at]) for head, at in pairs]
    return torch.cat([x for x, _ in parts], 1), torch.cat([x for _, x in parts], 1)


def _moment_rule(group: GroupModel) -> Rule:
    return (axis_rule if group.is_linear else prior_rule)(group.n_components)


def _over_prior(group: GroupModel) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Yield chunks of the prior's nodes: their masses, z, E[entry | z] and E[entry² | z]."""
    nodes, log_weights = _moment_rule(group).tensors(group.prior.mean)
    per_node = sum(group.layout.levels) + _N_DRAWS * group.layout.n_continuous
    for rows in row_slices(len(nodes), per_node, _CHUNK_ELEMENTS):
        factors = group.prior.unwhiten(over_population(group.prior, nodes[rows]))
        yield log_weights[rows].exp(), factors, *moments_given_factors(group, factors)


def error_variances(group: GroupModel) -> Tensor:
    """E Var(entry | z), of shape (entries,)."""
    parts = [masses @ (second - first**2) for masses, _, first, second in _over_prior(group)]
    return torch.stack(parts).sum(0)


def joint_moments(group: GroupModel) -> tuple[Tensor, Tensor]:
    """Compute the mean and the covariance of the entries followed by the factors z."""
    like, (size, rank) = group.prior.mean, group.raw_loadings.shape
    mean, products = like.new_zeros(size + rank), like.new_zeros(size + rank, size + rank)
    squares = like.new_zeros(size)
    for masses, factors, first, second in _over_prior(group):
        first = torch.cat([first, factors], 1)
        mean, products = mean + masses @ first, products + first.T * masses @ first
        squares = squares + masses @ second
    # Columns are independent given z. Within a column, at most one entry is nonzero at a time.
    place = group.layout.entry_place
    products[:size, :size] = torch.where(
        place[:, None] == place, squares.diag(), products[:size, :size]
    )
    return mean, products - mean.outer(mean)


def margins(group: GroupModel) -> tuple[Tensor, Tensor]:
    """Compute the numeric columns' means in the data's units, and each level's probability."""
    slopes, offset = group.whitened()
    nodes, log_weights = _moment_rule(group).tensors(slopes)
    nodes, means, masses = over_population(group.prior, nodes), [offset[:0]], [offset[:0]]
    for head, entries in zip(group.ordered, group.entries, strict=True):
        predictor = torch.addmm(offset[entries], nodes, slopes[entries].T)
        if head.has_levels:
            masses.append(log_weights.exp() @ head.level_log_probabilities(predictor).exp())
        else:
            means.append(log_weights.exp() @ head.expected_value(predictor))
    return torch.cat(means), torch.cat(masses)
