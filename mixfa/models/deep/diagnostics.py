"""What a fitted deep factor model's factors hold, and how exact its likelihood is."""

import copy

import torch
from torch import Tensor

from mixfa.models.classical.group import GroupModel
from mixfa.models.deep.model import DeepFactorNetwork

_FINER = 8  # times the draws, in the estimate against which the usual one is judged


def covariance(points: Tensor, weights: Tensor) -> Tensor:
    """Of (rows, factors) under (rows,) weights that sum to one."""
    centred = points - weights @ points
    return centred.T * weights @ centred


def likelihood_error(network: DeepFactorNetwork, values: Tensor, weights: Tensor) -> float:
    """How much the mean log-likelihood rises with more draws, which is about how low it is."""
    finer = network.log_prob(values, _FINER * network.n_draws)
    return float(weights @ (finer - network.log_prob(values)) / weights.sum())


def as_classical(network: DeepFactorNetwork, mean: Tensor, factor_covariance: Tensor) -> GroupModel:
    """A linear decoder as the classical model with these moments."""
    readout = network.decoder.readout
    heads = [copy.deepcopy(head).cpu() for head in readout.likelihood._heads]
    group = GroupModel({str(i): head for i, head in enumerate(heads)}, len(mean)).to(mean.device)
    slopes = readout.linear.weight.split([sum(head.widths) for head in heads])
    with torch.no_grad():
        group.raw_loadings.copy_(torch.cat([slopes[heads.index(own)] for own in group.ordered]))
        group.mean.copy_(mean)
    group.assign_covariance(factor_covariance)
    return group
