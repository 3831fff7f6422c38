"""The factor model with a normal prior, as an nn.Module."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from mixfa.heads import Head
from mixfa.heads.levels import draw_level, level_proportions
from mixfa.models.classical import posterior, rules
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.constraints import WeightIndex, correlated_factors
from mixfa.models.classical.coverage import Lacking, unlinked_groups
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import log_likelihoods, narrowest_posterior
from mixfa.models.classical.items import latent_moments
from mixfa.models.classical.moments import error_variances, joint_moments, margins, moment_rule
from mixfa.models.classical.rules import FIT_LEVEL, Rule
from mixfa.models.classical.terms import elements_per_row
from mixfa.models.correlations import PairMoments, covariance_to_correlation
from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.rotation import nearest_orthogonal
from mixfa.utils.chunks import map_rows


class NormalFactorModel(nn.Module):
    """p(row | group g) = ∫ N(z | m_g, Σ_g) Π_j p_g(cell_j | (Λ_g z)_j) dz.

    Methods take the encoded table ``values`` of shape (rows, columns), with NaN in gaps. The first
    group is the reference, whose factors have mean 0 and variance 1. ``heads``, ``raw_loadings``
    and `loadings` are its own.

    Parameters
    ----------
    heads : mapping of str to Head
        Between them they cover each column but the groups' once.
    n_components : int
    pattern : sequence of sequence of int, optional
        For each factor, the columns that may load on it. By default all may.
    group_column : int, optional
        The column that has each row's group. A row in which it is missing gets their mixture.
    n_groups : int
    invariance : {"configural", "metric", "scalar"}
        What a fit holds equal between the groups. Each still has a copy of every weight.
    level : int
        The precision of the quadrature that the fit used. Results take the next level.
    lacking : pair of lists
        The fields of `Lacking`. Those weights are not fitted, but borrowed from another group.
    """

    equal_norms = False
    may_load: Tensor  # (entries, factors)
    may_correlate: Tensor  # (factors, factors)
    group_shares: Tensor

    def __init__(
        self,
        heads: Mapping[str, Head],
        n_components: int,
        pattern: Sequence[Sequence[int]] | None = None,
        group_column: int | None = None,
        n_groups: int = 1,
        invariance: str = "configural",
        level: int = FIT_LEVEL,
        lacking: Sequence[Sequence[Sequence[int]]] = (),
    ) -> None:
        super().__init__()
        first = GroupModel(heads, n_components)
        self.group_models = nn.ModuleList([first, *map(copy.deepcopy, [first] * (n_groups - 1))])
        self.n_components, self.pattern, self.group_column = n_components, pattern, group_column
        self.invariance, self.level, self.lacking = invariance, level, Lacking(*lacking)

        columns = first.layout.columns[first.layout.entry_place]
        listed = [torch.isin(columns, torch.tensor(own)) for own in pattern or [columns.tolist()]]
        may_load = torch.stack(listed, 1).expand(-1, n_components).clone()
        self.register_buffer("may_load", may_load, persistent=False)
        self.register_buffer("may_correlate", correlated_factors(may_load), persistent=False)
        self.register_buffer("group_shares", first.mean.new_full((n_groups,), 1 / n_groups))
        self._moments: tuple[Tensor, Tensor, Tensor] | None = None

    @property
    def groups(self) -> list[GroupModel]:
        return cast(list[GroupModel], list(self.group_models))

    @property
    def heads(self) -> nn.ModuleDict:
        return self.groups[0].heads

    @property
    def layout(self) -> Layout:
        return self.groups[0].layout

    @property
    def raw_loadings(self) -> Tensor:
        return self.groups[0].raw_loadings

    @property
    def n_columns(self) -> int:
        return len(self.layout.columns) + (self.group_column is not None)

    @property
    def is_gaussian(self) -> bool:
        """Whether every column is, after its transform."""
        return len(self.groups[0].gaussian) == len(self.groups[0].ordered)

    @property
    def general_factor(self) -> int | None:
        """In a bifactor pattern, the factor on which every column loads."""
        found = (self.may_load.all(0) & ~self.may_correlate.any(0)).nonzero()
        return int(found[0]) if len(found) and self.n_components > 1 else None

    def loadings(self) -> Tensor:
        """The slopes of the predictor; in noise deviations for the columns that have them."""
        return self.groups[0].loadings()

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised continuous columns, and the discrete ones."""
        return self.groups[0].split(values)

    def n_free_parameters(self) -> int:
        return WeightIndex.of(self).n_identified

    def answered(self) -> tuple[Tensor, Tensor]:
        """Where a group has answers, and where they vary, each (groups, columns), on the CPU."""
        return self.lacking.masks(len(self.groups), self.n_columns)

    def unmeasured_factors(self) -> Tensor:
        """A mask of (groups, factors), on the CPU: those of which a group has no column."""
        varies = self.answered()[1][:, self.layout.columns[self.layout.entry_place].cpu()]
        return varies.double() @ self.may_load.cpu().double() == 0

    def lacking_in(self, values: Tensor) -> Lacking:
        """What the groups lack in these rows."""
        return Lacking.of(values, self.group_column, len(self.groups))

    def unlinked_groups(self, released: Collection[int] = ()) -> list[int]:
        """The groups that the columns, but for ``released``, cannot put on the first's scale."""
        columns = self.layout.columns[self.layout.entry_place]
        return unlinked_groups(self.may_load, columns, self.answered()[1], released)

    @torch.no_grad()
    def uniquenesses(self) -> Tensor:
        """For each place, the least share of noise in its latent response in any group."""
        ratios = (g.whitened()[0] * g.noise_variances().rsqrt()[:, None] for g in self.groups)
        squares = self.layout.squared_norms(torch.stack(list(ratios)))[..., 0]
        varies = self.answered()[1].to(squares.device)[:, self.layout.columns]
        return 1 / (1 + (squares * varies).amax(0))

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """On the pooled rows, so that the groups' columns are on one scale."""
        for head in self.groups[0].ordered:
            head.calibrate(values[:, head.columns], weights)
        self.copy_reference()
        if self.group_column is not None:
            labels = values[:, [self.group_column]]
            self.group_shares = level_proportions(labels, weights, [len(self.groups)])

    def copy_reference(self) -> None:
        """Give every group the first one's weights."""
        for group in self.groups[1:]:
            group.load_state_dict(self.groups[0].state_dict())

    @torch.no_grad()
    def canonicalise(self) -> None:
        """Fix the factors' signs, and without a pattern turn them to principal axes.

        Groups with loadings of their own are turned to agree with the first. No likelihood changes.
        """
        reference, loadings = self.groups[0], self.loadings()
        axes = torch.eye(self.n_components).to(loadings)
        if self.pattern is None:
            axes = torch.linalg.eigh(loadings.T @ loadings).eigenvectors.flip(1)
        standardised = self.factor_moments().standardised(axes)[0] * self.may_load
        axes = axes * self.layout.factor_signs(standardised, self.pattern)
        target = loadings @ axes
        for group in self.groups:
            if group is not reference and self.invariance == "configural":
                products = group.loadings().T @ target
                signs = torch.where(products.diagonal() < 0, -1.0, 1.0).to(target).diag()
                group.rotate(nearest_orthogonal(products) if self.pattern is None else signs)
            else:
                group.rotate(axes)

    def rule(self, level: int | None = None) -> Rule:
        """The quadrature for the likelihood: a lattice if that costs least, else adaptive."""
        level, first = self.level + 1 if level is None else level, self.groups[0]
        if not first.continuous and self.n_components <= 3:
            deviation = min(map(narrowest_posterior, self.groups))
            n_levels = sum(self.layout.levels)
            if shared := rules.shared_rule(self.n_components, level, deviation, n_levels):
                return shared
        return self._adaptive_rule(level)

    def _adaptive_rule(self, level: int) -> Rule:
        exact = moment_rule(self.groups[0])
        return exact if exact.is_exact else rules.adaptive_rule(self.n_components, level)

    def row_size(self, rule: Rule) -> int:
        """The elements that one row's likelihood takes, which sets the size of a chunk."""
        return self.n_columns if rule.is_shared else elements_per_row(self.groups[0], len(rule))

    def seconds(self, rule: Rule, n_rows: int) -> float:
        """Roughly, for one gradient. It is computed and not timed, so that a fit is repeatable."""
        size, rank = len(self.raw_loadings), self.n_components
        if rule.is_shared:
            return 1e-3 * len(self.groups) + 1e-10 * n_rows * len(rule) * (size + 10)
        if rule.is_exact:
            return 1e-3 * len(self.groups) + 1e-6 * n_rows * rank
        newton = 3e-6 * rank + 7e-7 * size
        nodes = 2.5e-9 * len(rule) * size + 5e-9 * self.row_size(rule)
        return 5e-3 * len(self.groups) + n_rows * (newton + nodes)

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor, rule: Rule | None = None) -> Tensor:
        """log p(each row's observed cells | its group), in the data's units."""
        return self._log_joint(values, rule or self.rule()).logsumexp(1)

    def group_of(self, values: Tensor) -> Tensor:
        """Each row's group, or NaN."""
        column = self.group_column
        return values.new_zeros(len(values)) if column is None else values[:, column]

    def _log_joint(self, values: Tensor, rule: Rule) -> Tensor:
        """log p(cells, group | the group's cell), of shape (rows, groups)."""

        def of_group(group: GroupModel, part: Tensor) -> Tensor:
            return log_likelihoods(group, Cells.prepare(group, part), rule)

        labels, columns = self.group_of(values), []
        for number, group in enumerate(self.groups):
            (rows,) = (labels.isnan() | (labels == number)).nonzero(as_tuple=True)
            found = map_rows(partial(of_group, group), values[rows], self.row_size(rule))
            found = found + labels[rows].isnan() * self.group_shares[number].log()
            columns.append(torch.full_like(labels, -torch.inf).index_put((rows,), found))
        return torch.stack(columns, 1)

    def _memberships(self, values: Tensor) -> Tensor:
        """P(group | row), of shape (rows, groups)."""
        labels = self.group_of(values)
        known = (labels[:, None] == torch.arange(len(self.groups)).to(labels)).to(labels.dtype)
        (rows,) = labels.isnan().nonzero(as_tuple=True)
        if not len(rows):
            return known
        return known.index_put((rows,), self._log_joint(values[rows], self.rule()).softmax(1))

    def _factor_moments(self, values: Tensor, axes: Tensor | None = None) -> Tensor:
        """E[z | row], or given ``axes`` the posterior deviations of z @ axes."""
        rule, rank = self._adaptive_rule(self.level + 1), self.n_components

        def of_chunk(part: Tensor) -> Tensor:
            total, memberships = part.new_zeros(len(part), rank, 1 + rank), self._memberships(part)
            for group, shares in zip(self.groups, memberships.T, strict=True):
                (rows,) = (shares > 0).nonzero(as_tuple=True)
                mean, covariance = posterior.factor_moments(group, part[rows], rule).split(
                    [1, rank], 2
                )
                raw = torch.cat([mean, covariance + mean @ mean.mT], 2)
                total = total.index_add(0, rows, shares[rows, None, None] * raw)
            mean, second = total.split([1, rank], 2)
            if axes is None:
                return mean[:, :, 0]
            return ((second - mean @ mean.mT) @ axes * axes).sum(1).sqrt()

        return map_rows(of_chunk, values, self.row_size(rule))

    def scores(self, values: Tensor) -> Tensor:
        """E[z | each row's observed cells], on the scale that the groups share."""
        return self._factor_moments(values)

    @torch.no_grad()
    def score_deviations(self, values: Tensor, axes: Tensor) -> Tensor:
        """The posterior standard deviation of each of the factors ``z @ axes``, for each row."""
        return self._factor_moments(values, axes)

    def _fill_by_group(
        self,
        values: Tensor,
        labels: Tensor,
        fill: Callable[[GroupModel, Tensor], Tensor],
        n_points: int,
        count: int = 1,
    ) -> Tensor:
        """Fill the rows with gaps as members of these groups, giving (rows, count, columns)."""
        values, layout = values.clone(), self.layout
        if self.group_column is not None:
            values[:, self.group_column] = labels.to(values.dtype)
        filled = values[:, None].repeat(1, count, 1)
        size = n_points * (sum(layout.levels) + layout.n_continuous + self.n_components)
        for number, group in enumerate(self.groups):
            (rows,) = ((labels == number) & values.isnan().any(1)).nonzero(as_tuple=True)
            if len(rows):
                found = map_rows(partial(fill, group), values[rows], size + count * self.n_columns)
                filled[rows] = found.view(len(rows), count, -1)
        return filled

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill each gap with its posterior mean, median or mode, within the likeliest group."""
        rule, labels = self._adaptive_rule(self.level), self._memberships(values).argmax(1)
        fill = partial(posterior.impute, rule=rule)
        return self._fill_by_group(values, labels, fill, len(rule))[:, 0]

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Joint draws of each row's gaps, of shape (count, rows, columns)."""
        memberships, draws = self._memberships(values), []
        # A missing group is drawn anew each time. Otherwise all draws share the rows' modes.
        for size in [1] * count if self.group_of(values).isnan().any() else [count]:
            fill = partial(posterior.draw_gaps, count=size, generator=generator)
            labels = draw_level(memberships, generator)
            draws.append(self._fill_by_group(values, labels, fill, posterior.N_PROPOSALS, size))
        return torch.cat(draws, 1).transpose(0, 1)

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        def fill(group: GroupModel, empty: Tensor) -> Tensor:
            factors = empty.new_empty(len(empty), self.n_components).normal_(generator=generator)
            return posterior.complete(group, empty, factors, generator)

        empty = self.group_shares.new_full((count, self.n_columns), torch.nan)
        labels = draw_level(self.group_shares.expand(count, -1), generator)
        return self._fill_by_group(empty, labels, fill, 1)[:, 0]

    def decode(self, factors: Tensor) -> Tensor:
        """Each head's best guess at its cells in the first group, given the factors."""
        group = self.groups[0]

        def of_chunk(part: Tensor) -> Tensor:
            predictor, cells = part @ group.slopes().T, part.new_zeros(len(part), self.n_columns)
            for head, entries in zip(group.ordered, group.entries, strict=True):
                cells[:, head.columns] = head.predict(predictor[:, entries])
            return cells

        return map_rows(of_chunk, factors, len(self.raw_loadings) + sum(self.layout.levels))

    @torch.no_grad()
    def implied_means(self) -> tuple[Tensor, Tensor]:
        """The continuous columns' means and each level's probability, over all the groups."""
        means, masses = zip(*map(margins, self.groups), strict=True)
        return self.group_shares @ torch.stack(means), self.group_shares @ torch.stack(masses)

    @torch.no_grad()
    def implied_covariance(self, shares: Tensor | None = None) -> Tensor:
        """Of the entries and then the factors, over groups in these or the fitted proportions."""
        shares = self.group_shares if shares is None else shares
        means, within = self._group_moments()
        between = means - shares @ means
        return torch.tensordot(shares, within, 1) + between.T * shares @ between

    @torch.no_grad()
    def pairwise_correlation(self, shares: Tensor, is_answered: Tensor) -> Tensor:
        """Of the entries, each pair over the groups that have both, given a `Coverage`."""
        size, moments = len(self.raw_loadings), PairMoments(len(self.raw_loadings), shares)
        has_entry = is_answered[:, self.layout.columns[self.layout.entry_place]]
        for share, has, mean, within in zip(shares, has_entry, *self._group_moments(), strict=True):
            weights, mean = share * (has[:, None] & has), mean[:size]
            products = within[:size, :size] + mean.outer(mean)
            moments.total += weights
            moments.sums += weights * mean[:, None]
            moments.squares += weights * products.diagonal()[:, None]
            moments.products += weights * products
        return moments.correlation()[0]

    def _group_moments(self) -> tuple[Tensor, Tensor]:
        """Each group's `joint_moments`. A wide table's take seconds, and most results need them."""
        key = torch.cat([weight.flatten() for weight in self.state_dict().values()]).cpu()
        if self._moments is None or not torch.equal(self._moments[0], key):
            means, within = map(torch.stack, zip(*map(joint_moments, self.groups), strict=True))
            self._moments = key, means, within
        device = self.group_shares.device
        return self._moments[1].to(device), self._moments[2].to(device)

    @torch.no_grad()
    def error_variances(self, shares: Tensor | None = None) -> Tensor:
        """E Var(entry | z, group), of shape (entries,), with ``shares`` as above."""
        shares = self.group_shares if shares is None else shares
        return shares @ torch.stack([error_variances(group) for group in self.groups])

    def implied_correlation(self) -> Tensor:
        """``implied_covariance`` as correlations."""
        return covariance_to_correlation(self.implied_covariance())

    @torch.no_grad()
    def factor_moments(self) -> FactorMoments:
        """What the standardised loadings need: those of the first group's latent responses."""
        return latent_moments(self.groups[0])[0]
