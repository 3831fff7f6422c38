"""The distribution of the factors among one group's rows, on nodes that all of them share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import prior_rule
from mixfa.models.irt.items import log_probabilities
from mixfa.utils.chunks import row_slices

_MAX_BASIS = 64


@dataclass(frozen=True)
class Population:
    """A quadrature rule for the mixture of the rows' priors, which differ by their covariates.

    The nodes are those of a normal with the mixture's mean and covariance. A row gives them masses
    in proportion to its prior's density over that normal's.
    """

    nodes: Tensor  # (nodes, factors), of the whitened factors
    log_volumes: Tensor  # (nodes,): the rule's log-weights less the normal's log-density
    values: Tensor  # (rows, columns). Without covariates, one row stands for all.
    shares: Tensor  # (rows,)

    @classmethod
    def of(cls, group: GroupModel, values: Tensor, weights: Tensor) -> Self:
        if not group.prior.covariates:
            values, weights = values[:1], weights[:1]
        means, shares = group.prior.whitened_means(values), weights / weights.sum()
        centred = means - shares @ means
        root = torch.linalg.cholesky(torch.eye(group.n_components) + centred.T * shares @ centred)
        nodes, log_weights = prior_rule(group.n_components).tensors(values)
        log_volumes = log_weights + 0.5 * nodes.square().sum(1)
        return cls(shares @ means + nodes @ root.T, log_volumes, values, shares)

    def factors(self, group: GroupModel) -> Tensor:
        """Give z at each node, with shape (nodes, factors)."""
        return group.prior.unwhiten(self.nodes)

    def probabilities(self, group: GroupModel) -> Tensor:
        """Compute P(level | node), with shape (nodes, levels)."""
        return log_probabilities(group, self.factors(group)).exp()

    def masses(self, group: GroupModel) -> Tensor:
        """Compute the mixture's mass at each node."""
        return torch.stack([self.shares[rows] @ x for rows, x in self._row_masses(group)]).sum(0)

    def factorised_masses(self, group: GroupModel) -> tuple[Tensor, Tensor]:
        """Write the rows' masses as a product of (rows, rank) and (rank, nodes).

        The priors differ only in their means, so a few random mixtures of them span them all
        (Halko, Martinsson and Tropp, 2011). The population's own mixture is the first of those.
        """
        generator, shape = torch.Generator().manual_seed(0), (_MAX_BASIS, len(self.shares))
        mixing = self.shares.new_empty(shape).normal_(generator=generator)[: len(self.shares)]
        mixing[0] = self.shares
        mixtures = self.shares.new_zeros(len(mixing), len(self.nodes))
        for rows, masses in self._row_masses(group):
            mixtures += mixing[:, rows] @ masses
        basis = torch.linalg.qr(mixtures.T).Q
        return torch.cat([masses @ basis for _, masses in self._row_masses(group)]), basis.T

    def _row_masses(self, group: GroupModel) -> Iterator[tuple[slice, Tensor]]:
        offsets = self.log_volumes - 0.5 * self.nodes.square().sum(1)
        for rows in row_slices(len(self.values), len(self.nodes)):
            means = group.prior.whitened_means(self.values[rows])
            yield rows, torch.addmm(offsets, means, self.nodes.T).softmax(1)
