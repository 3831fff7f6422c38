"""The first- and second-order margins of one group's items, with their derivatives and covariance.

A *margin* is a function m of a row's answers, summed over the rows that have its items. The
*singles* are linear in the indicators of one item's levels. The *pairs* are the products c_j c_k of
two items' scores, centred at their means under the model.

The covariance of n margins has n² elements, and n is about items² / 2, so it is never formed. Given
the factors, write c_j = μ_j + e_j, where the errors e_j are independent and have variances v_j.
Then a pair is μ_j μ_k + (e_j μ_k + e_k μ_j) + e_j e_k, and those three parts are uncorrelated:

- The first is a smooth function of the factors, so its covariance has a low rank.
- The second links only the margins that share an item, which gives one small block for each item.
- The third has the diagonal covariance E[v_j v_k].

If gaps are completely at random, the covariance of two sums is that of one row, times the number of
rows that have the items of both.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import DIFFERENCE, Differences
from mixfa.models.classical.group import GroupModel
from mixfa.models.correlations import PairMoments, covariance_to_correlation
from mixfa.models.factor.residual_test import MIN_PAIR_ROWS
from mixfa.models.irt.items import Items
from mixfa.models.irt.population import Population
from mixfa.utils.chunks import row_slices
from mixfa.utils.distinct import merge_equal_rows
from mixfa.utils.progress import tracked

_STEP = 2e-5  # of the central differences, whose error is then about 1e-11
_TRUNCATION = 1e-4  # about the error that the low-rank part may leave in a χ² statistic
_CACHED_ELEMENTS = 2**18  # a chunk of this size stays in the processor's cache


class Margins:
    """The margins of one group's rows. The singles come first, and the pairs follow.

    Parameters
    ----------
    group : GroupModel
    values : Tensor of shape (rows, columns)
    weights : Tensor of shape (rows,)
        Frequencies.
    by_level : bool
        Whether the singles are the indicators of all but one of each item's levels, or its score.

    Attributes
    ----------
    first, second : Tensor of shape (margins,)
        The two items of each margin, which are the same for a single. A pair is left out if too few
        rows have it, or if either item is constant.
    counts : Tensor of shape (margins,)
        The number of rows that have each margin.
    """

    def __init__(self, group: GroupModel, values: Tensor, weights: Tensor, by_level: bool) -> None:
        self.group, self.values, self.weights = group, values, weights
        self.items = items = Items.of(group)
        self.population = Population.of(group, values, weights)
        self.masses = self.population.masses(group)
        self.probabilities = self.population.probabilities(group)
        proportions = self.masses @ self.probabilities
        self.centre = items.totals(proportions * items.score)
        self.observed = PairMoments.of(values[:, items.columns] - self.centre, weights)

        if by_level:  # without the commonest level, the indicators are far from collinear
            parts = proportions.split(items.n_levels.tolist())
            is_kept = torch.cat([torch.arange(len(x)) != x.argmax() for x in parts])
            scoring, owner = torch.eye(len(is_kept)).to(values)[:, is_kept], items.item[is_kept]
        else:
            scoring, owner = items.totals(items.score.diag()), torch.arange(len(items))
        totals, varies = self.observed.total, self.observed.correlation()[1] > 0
        is_counted = totals.diagonal()[owner] >= MIN_PAIR_ROWS
        self.scoring, owner = scoring[:, is_counted], owner[is_counted]
        is_pair = ((totals >= MIN_PAIR_ROWS) & varies & varies[:, None]).triu(1)
        self.pairs, self.n_singles = is_pair.nonzero(as_tuple=True), len(owner)
        self.first, self.second = (torch.cat([owner, side]) for side in self.pairs)
        self.counts = totals[self.first, self.second]

    def __len__(self) -> int:
        return len(self.counts)

    def given_nodes(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the means of the singles and of the centred scores from (nodes, levels)."""
        scores = self.items.totals(probabilities * self.items.score)
        return probabilities @ self.scoring, scores - self.centre

    def integrate(self, masses: Tensor, singles: Tensor, scores: Tensor) -> Tensor:
        """Compute Σ mass · E[m | node], with shape (margins,), from what `given_nodes` returns."""
        return torch.cat([masses @ singles, (scores.T * masses @ scores)[self.pairs]])

    def has_margins(self, is_answered: Tensor, margins: Tensor | slice = slice(None)) -> Tensor:
        """Mark the margins that rows have, from (items, rows) to (margins, rows)."""
        first, second = (is_answered.index_select(0, x[margins]) for x in (self.first, self.second))
        return first.mul_(second)

    @cached_property
    def is_answered(self) -> Tensor:
        """Ones and zeros, of shape (rows, items)."""
        return (~self.values[:, self.items.columns].isnan()).to(self.values.dtype)

    @cached_property
    def patterns(self) -> tuple[Tensor, Tensor]:
        """The distinct rows of `is_answered`, and the total weight of each."""
        return merge_equal_rows(self.is_answered, self.weights)

    @cached_property
    def row_means(self) -> tuple[Tensor, Tensor]:
        """Each row's E[m | covariates], as a product of (rows or 1, rank) and (rank, margins)."""
        coefficients, basis = self.population.factorised_masses(self.group)
        means = self.given_nodes(self.probabilities)
        return coefficients, torch.stack([self.integrate(masses, *means) for masses in basis])

    def residuals(self) -> Tensor:
        """Compute the observed sums less the expected ones."""
        chunks = row_slices(len(self.values), len(self.scoring))
        levels = torch.stack(
            [self.weights[rows] @ self.items.indicators(self.values[rows]) for rows in chunks]
        )
        residuals = torch.cat([levels.sum(0) @ self.scoring, self.observed.products[self.pairs]])
        coefficients, basis = self.row_means
        for by_row, means in zip(coefficients.T, basis, strict=True):
            totals = self.is_answered.T * (self.weights * by_row) @ self.is_answered
            residuals -= totals[self.first, self.second] * means
        return residuals

    def correlations(self) -> tuple[Tensor, Tensor]:
        """Compute the observed and the implied correlation of each pair."""
        means, variances = self.items.means_and_variances(self.probabilities)
        scores = means - self.centre
        implied = scores.T * self.masses @ scores + (self.masses @ variances).diag()
        observed = self.observed.correlation()[0]
        return observed[self.pairs], covariance_to_correlation(implied)[self.pairs]

    def jacobian(self, coordinates: Coordinates, number: int, to_parameters: Tensor) -> Tensor:
        """Differentiate the expected sums, giving shape (margins, coordinates).

        ``number`` is the group's, and ``to_parameters`` is its part of `Coordinates.jacobian`. Each
        step of `Differences` moves a parameter of every item, and so of both items of a pair.

        The covariates' coefficients count only as they change the population's mean and covariance.
        They change its shape too little to matter, and each would cost a degree of freedom for it.
        """
        differences = Differences.of(coordinates.free, coordinates.model.n_columns)
        steps, origin = differences.steps() * (_STEP / DIFFERENCE), coordinates.origin[number]
        to_parameters, population = pad(to_parameters, (0, 0, 0, 1)), self.population
        call = partial(coordinates.call, number)

        def expected(group: GroupModel) -> Tensor:
            moved = Population.of(group, self.values, self.weights)
            return self.integrate(self.masses, *self.given_nodes(moved.probabilities(group)))

        weighted = self.masses[:, None] * self.given_nodes(self.probabilities)[1]
        by_first, by_second = [], []
        for step in tracked(steps[: differences.width]):
            above, below = (call(origin + x, population.probabilities) for x in (step, -step))
            products = self.items.totals((above - below) * self.items.score).T @ weighted
            singles = self.masses @ (above - below) @ self.scoring
            by_first.append(torch.cat([singles, products[self.pairs]]))
            by_second.append(pad(products.T[self.pairs], (self.n_singles, 0)))
        by_common = [
            call(origin + step, expected) - call(origin - step, expected)
            for step in tracked(steps[differences.width :])
        ]
        # A margin depends on few of the group's parameters, so this is a sparse product.
        owned, common = differences.owned[self.items.columns], differences.common
        positions = torch.cat(
            [owned[self.first], owned[self.second], common.expand(len(self), -1)], 1
        )
        changes = torch.stack(by_first + by_second + by_common, 1) * self.counts[:, None]
        return embedding_bag(
            positions, to_parameters, mode="sum", per_sample_weights=changes / (2 * _STEP)
        )


class MarginCovariance:
    """The covariance of the margins' sums given the covariates, as a linear operator."""

    def __init__(self, margins: Margins) -> None:
        self.margins = margins
        patterns, self.frequencies = margins.patterns
        self.patterns = patterns.T.contiguous()  # (items, patterns)
        singles, scores = margins.given_nodes(margins.probabilities)
        variances = margins.items.means_and_variances(margins.probabilities)[1]
        products = (variances.T * margins.masses @ variances)[margins.pairs]
        self.of_errors = margins.counts * pad(products, (margins.n_singles, 0))
        self.blocks = list(self._item_blocks(singles, scores, variances))
        given_factors = self.of_errors.clone()
        for members, block in self.blocks:
            given_factors[members] += block.diagonal()
        self.root = self._low_rank_root(singles, scores, given_factors / margins.counts)
        self.diagonal = given_factors + margins.counts * self.root.square().sum(0)

    def __matmul__(self, vector: Tensor) -> Tensor:
        product, scaled = self.of_errors * vector, self.root * vector
        for members, block in self.blocks:
            product.index_add_(0, members, block @ vector[members])
        totals = torch.zeros_like(scaled)
        for rows in row_slices(len(self.frequencies), len(vector), _CACHED_ELEMENTS):
            has_margins = self.margins.has_margins(self.patterns[:, rows].contiguous())
            totals.addmm_(scaled @ has_margins * self.frequencies[rows], has_margins.T)
        return product + (self.root * totals).sum(0)

    def _item_blocks(
        self, singles: Tensor, scores: Tensor, variances: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the margins of each item, and the covariance that its error gives their sums.

        Given the factors, the error of its pair with item k is its own error e times μ_k.
        """
        margins, items, masses = self.margins, self.margins.items, self.margins.masses
        proportions = masses @ margins.probabilities
        errors = items.score - (margins.centre + scores)[:, items.item]
        with_errors = margins.probabilities * errors @ margins.scoring  # E[single · e | factors]
        for item in tracked(range(len(items))):
            (members,) = ((margins.first == item) | (margins.second == item)).nonzero(as_tuple=True)
            own, pairs = members[members < margins.n_singles], members[members >= margins.n_singles]
            partners = scores[:, margins.first[pairs] + margins.second[pairs] - item]
            scoring, means = margins.scoring[:, own], singles[:, own]
            of_own = scoring.T * proportions @ scoring - means.T * masses @ means
            between = with_errors[:, own].T * masses @ partners
            of_pairs = partners.T * (masses * variances[:, item]) @ partners
            block = torch.cat(
                [torch.cat([of_own, between], 1), torch.cat([between.T, of_pairs], 1)]
            )
            has_margins = margins.has_margins(self.patterns, members)
            yield members, block * (has_margins * self.frequencies @ has_margins.T)

    def _low_rank_root(self, singles: Tensor, scores: Tensor, scale: Tensor) -> Tensor:
        """Find U, of shape (rank, margins), for which UᵀU is Cov(E[m | factors] | covariates).

        That is E[m mᵀ] over the nodes less the same over the rows' means. The pivoted Cholesky
        decomposition needs only some of its columns. It stops when the remaining variances are
        negligible beside ``scale``.
        """
        margins = self.margins
        coefficients, basis = margins.row_means
        weighted = coefficients * margins.population.shares.sqrt()[:, None]
        root = torch.linalg.qr(weighted, mode="r").R @ basis  # subtracted like the columns to come
        n_subtracted, scale = len(root), scale.clamp_min(1e-12)
        remaining = margins.integrate(margins.masses, singles.square(), scores.square())
        remaining -= root.square().sum(0)
        rank = n_subtracted
        while (ratios := remaining / scale).sum() > _TRUNCATION and rank < len(
            scale
        ) + n_subtracted:
            if (pivot := int(ratios.argmax())) < margins.n_singles:
                at_nodes = singles[:, pivot]
            else:
                at_nodes = scores[:, margins.first[pivot]] * scores[:, margins.second[pivot]]
            column = margins.integrate(margins.masses * at_nodes, singles, scores)
            if rank == len(root):
                root = pad(root, (0, 0, 0, rank))
            root[rank] = (column - root[:rank, pivot] @ root[:rank]) / remaining[pivot].sqrt()
            remaining -= root[rank].square()
            rank += 1
        return root[n_subtracted:rank]
