"""The moments that one group's weights imply for the entries of a table.

An entry is a standardised number, a level's position or a categorical level's indicator, as in
``EntryTable``.
"""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from mixfa.heads import Head
from mixfa.heads.rates import RateHead
from mixfa.models.factor.layout import wiring
from mixfa.models.normal_factor.group import GroupModel, level_log_probabilities, standardised
from mixfa.models.normal_factor.rules import Rule, cross, prior_rule
from mixfa.utils.chunks import row_slices

_N_DRAWS = 64
_NOISE = ndtri((np.arange(_N_DRAWS) + 0.5) / _N_DRAWS)
_NOISE /= _NOISE.std()


def conditional_moments(group: GroupModel, head: Head, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """E[entry | predictor] and E[entry² | predictor], for one head's (points, entries)."""
    if hasattr(head, "levels"):
        entry, slope = (part.to(predictor.device) for part in wiring(head))
        masses, zeros = level_log_probabilities(head, predictor).exp(), torch.zeros_like(predictor)
        return zeros.index_add(1, entry, masses * slope), zeros.index_add(
            1, entry, masses * slope**2
        )
    gaussian = next((own for own in group.gaussian if own is head), None)
    if gaussian is not None and gaussian.linear:
        mean = gaussian.intercept + predictor
        return mean, mean.square() + gaussian.log_noise_variance.exp()
    if gaussian is not None:  # a count is rounded, and so less correlated than its Gaussian
        location, deviation = gaussian.warped_normal(predictor)
        draws = gaussian.unwarp(location + deviation * predictor.new_tensor(_NOISE)[:, None, None])
    else:
        generator = torch.Generator(predictor.device).manual_seed(0)
        draws = head.sample(predictor.expand(_N_DRAWS, -1, -1), generator)
    draws = standardised(head, draws)
    mean = head.mean(predictor) if isinstance(head, RateHead) else draws.mean(0)
    return mean, (draws - mean).square().mean(0) + mean.square()


def moment_rule(group: GroupModel) -> Rule:
    is_linear = len(group.gaussian) == len(group.ordered) and all(h.linear for h in group.gaussian)
    return cross(group.n_components) if is_linear else prior_rule(group.n_components)


def joint_moments(group: GroupModel) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of the entries followed by the factors z."""
    slopes, offset = group.whitened()
    nodes, log_weights = moment_rule(group).tensors(slopes)
    size, rank = slopes.shape
    mean, products = slopes.new_zeros(size + rank), slopes.new_zeros(size + rank, size + rank)
    squares = slopes.new_zeros(size)
    per_node = sum(group.layout.levels) + _N_DRAWS * group.layout.n_continuous
    for rows in row_slices(len(nodes), per_node):
        predictor, weights = torch.addmm(offset, nodes[rows], slopes.T), log_weights[rows].exp()
        parts = [
            conditional_moments(group, head, predictor[:, entries])
            for head, entries in zip(group.ordered, group.entries, strict=True)
        ]
        first = torch.cat([*(p[0] for p in parts), group.mean + nodes[rows] @ group.root().T], 1)
        mean, products = mean + weights @ first, products + first.T * weights @ first
        squares = squares + weights @ torch.cat([part[1] for part in parts], 1)
    # Columns are independent given z. Within one, at most one entry is not zero.
    place = group.layout.entry_place
    products[:size, :size] = torch.where(
        place[:, None] == place, squares.diag(), products[:size, :size]
    )
    return mean, products - mean.outer(mean)


def margins(group: GroupModel) -> tuple[Tensor, Tensor]:
    """The means of the columns of numbers in the data's units, and each level's probability."""
    slopes, offset = group.whitened()
    nodes, log_weights = moment_rule(group).tensors(slopes)
    means, masses = [offset[:0]], [offset[:0]]
    for head, entries in zip(group.ordered, group.entries, strict=True):
        predictor = torch.addmm(offset[entries], nodes, slopes[entries].T)
        if hasattr(head, "levels"):
            masses.append(log_weights.exp() @ level_log_probabilities(head, predictor).exp())
        else:
            means.append(log_weights.exp() @ getattr(head, "mean", head.predict)(predictor))
    return torch.cat(means), torch.cat(masses)
