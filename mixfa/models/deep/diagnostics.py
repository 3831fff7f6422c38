"""A fitted deep factor model's error in its likelihood, and its classical equivalent."""

import copy

import torch
from torch import Tensor

from mixfa.models.classical.group import GroupModel
from mixfa.models.deep.model import DeepFactorNetwork

_FINER = 8  # the reference estimate of the likelihood has this many times the usual draws


def likelihood_error(network: DeepFactorNetwork, values: Tensor, sample_weight: Tensor) -> float:
    """Estimate the downward bias of the mean log-likelihood, by its rise with more draws."""
    finer = network.log_prob(values, _FINER * network.n_draws)
    return float(sample_weight @ (finer - network.log_prob(values)) / sample_weight.sum())


def as_classical(network: DeepFactorNetwork, mean: Tensor, factor_covariance: Tensor) -> GroupModel:
    """Convert a linear decoder to the classical model, whose factors get these moments."""
    readout = network.decoder.readout
    heads = [copy.deepcopy(head).cpu() for head in readout.likelihood._heads]
    group = GroupModel({str(i): head for i, head in enumerate(heads)}, len(mean)).to(mean.device)
    slopes = readout.linear.weight.split([sum(head.widths) for head in heads])
    with torch.no_grad():
        group.raw_loadings.copy_(torch.cat([slopes[heads.index(head)] for head in group.ordered]))
        group.prior.mean.copy_(mean)
    group.prior.assign_covariance(factor_covariance)
    return group
