"""Turning the loadings of a start towards the rotation that a learnt prior will favour."""

import math
from itertools import combinations

import torch
from torch import Tensor

from mixfa.models.factor.rotation import nearest_orthogonal

_VARIMAX_STEPS = 50
_ANGLES = 8  # in a quarter turn
_SHARES = (0.1, 0.4, 0.999)
_ENTRIES_PER_VIEW = 200
_LEAST_GAIN = 10.0


def varimax(loadings: Tensor) -> Tensor:
    """The (K, K) rotation that maximises the variance of the squared (entries, K) loadings."""
    rotation = torch.eye(loadings.shape[1]).to(loadings)
    for _ in range(_VARIMAX_STEPS):
        turned = loadings @ rotation
        gradient = turned * (turned.square() - turned.square().mean(0))
        rotation = nearest_orthogonal(loadings.T @ gradient)
    return rotation


def sparsest_turns(loadings: Tensor, view: Tensor) -> Tensor:
    """Try each pair of factors at several angles, and return the product of the best turns.

    Varimax looks for heavy tails, so it misses by 45° where many loadings are of one size, and
    that is a local optimum of the sparse prior too. Here each view's loadings are scored as a
    mixture of N(0, 1) and a wider Gaussian, and a pair is turned only for a clear gain.

    ``loadings``, of shape (entries, K), are in standard errors, and ``view`` numbers their views.
    """
    members = [(view == number).nonzero()[:, 0] for number in view.unique()]
    samples = [entries[:: math.ceil(len(entries) / _ENTRIES_PER_VIEW)] for entries in members]
    sample, rank = loadings[torch.cat(samples)].T, loadings.shape[1]
    averaging = torch.block_diag(*(sample.new_full((len(x), 1), 1 / len(x)) for x in samples))
    membership, shares = (averaging > 0).to(sample).T, sample.new_tensor(_SHARES)[:, None, None]
    angles = torch.arange(2 * _ANGLES).to(sample) * (math.pi / 2 / _ANGLES)
    directions, rotation = torch.stack([angles.cos(), angles.sin()], 1), torch.eye(rank).to(sample)
    has_signal = ((sample.square() @ averaging).amax(1) > 2).nonzero()[:, 0].tolist()
    for pair in map(list, combinations(has_signal, 2)):
        squares = (directions @ sample[pair]).square()
        variance = 1 + (squares @ averaging - 1).clamp_min(0.0) @ membership / shares
        slab = shares.log() - 0.5 * (variance.log() + squares / variance)
        density = torch.logaddexp(slab, (1 - shares).log() - 0.5 * squares)
        by_angle = (density @ membership.T).amax(0).sum(1).view(2, _ANGLES).sum(0)
        if by_angle.max() > by_angle[0] + _LEAST_GAIN:
            turn = directions[by_angle.argmax() :: _ANGLES]
            sample[pair], rotation[:, pair] = turn @ sample[pair], rotation[:, pair] @ turn.T
    return rotation
