"""MMFA's integrals over the scores when the table is wide, against quadrature."""

import numpy as np
import pytest
import torch
from numpy.polynomial.hermite_e import hermegauss

from mixfa.heads import BinaryHead, CategoricalHead, CountHead
from mixfa.models.mmfa.margins import match_margin
from mixfa.models.mmfa.posterior import ScorePosterior
from mixfa.models.mmfa.scores import with_one


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def hermite_grid(order):
    """The nodes and weights of the product rule for N(0, I) in two dimensions."""
    nodes, weights = map(torch.tensor, hermegauss(order))
    return torch.cartesian_prod(nodes, nodes), weights.outer(weights).flatten() / (2 * np.pi)


@torch.no_grad()
def test_a_wide_tables_few_points_match_quadrature():
    """Each row has only twelve cells, so that its posterior is far from the wide limit."""
    heads = BinaryHead(range(996)), CountHead(range(996, 1000))
    loadings = with_one(0.7 * normal(1000, 2)).split([996, 4])
    parts, generator = list(zip(heads, loadings, strict=True)), torch.Generator().manual_seed(0)
    scores = with_one(normal(8, 2, seed=1))
    values = torch.cat([head.sample(scores @ part.T, generator) for head, part in parts], 1)
    values[:, 10:996] = torch.nan
    values[::2, 996:998] = values[1::2, 998:] = torch.nan
    posterior = ScorePosterior(parts, torch.zeros(2).double(), torch.eye(2).double())
    assert posterior._n_points == 16

    nodes, prior = hermite_grid(24)
    binary, counts = ((with_one(nodes) @ part.T)[:, None] for part in loadings)
    logs = heads[0](values[:, :996], binary).sum(2) + heads[1](values[:, 996:], counts).sum(2)
    joint = prior[:, None] * logs.exp()
    assert (posterior.log_marginal(values) - joint.sum(0).log()).abs().mean() < 0.015
    weights, imputed = (joint / joint.sum(0)).T, posterior.impute(values)
    probability, is_gap = weights @ binary[:, 0].sigmoid(), values.isnan()
    is_clear = is_gap[:, :996] & ((probability - 0.5).abs() > 0.02)
    assert torch.equal(imputed[:, :996][is_clear], probability[is_clear].round())
    mean = weights @ heads[1].mean(counts[:, 0])
    assert ((imputed[:, 996:] - mean).abs() < 0.5 + 0.05 * mean)[is_gap[:, 996:]].all()


@pytest.mark.parametrize(("kind", "n_levels"), [(BinaryHead, 2), (CategoricalHead, 3)])
def test_a_wide_heads_margins_are_matched_within_their_sampling_error(kind, n_levels):
    head, weights = kind(range(600), [n_levels] * 600), torch.ones(200).double()
    values = (normal(200, 600) + normal(600, seed=1).tanh()).abs().floor().clamp_max(n_levels - 1)
    loadings = normal(sum(head.widths), 3, seed=2)
    mean, root = torch.tensor([0.3, -0.2, 1]).double(), torch.tensor([[1, 0], [0.5, 0.8], [0, 0]])
    moments = 200 * (mean.outer(mean) + root @ root.T).expand(600, -1, -1)
    head.calibrate(values, weights)
    match_margin(head, loadings, moments, values, weights)
    nodes, prior = hermite_grid(24)
    implied = prior @ head.log_probabilities((mean + nodes @ root.T.double()) @ loadings.T).exp()
    standard_error = (head.shares * (1 - head.shares) / 200).sqrt()
    assert ((implied - head.shares) / standard_error).abs().max() < 0.25
