"""The factor model with a normal prior, as an nn.Module."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor, nn

from mixfa.heads import Head
from mixfa.heads.blocks import draw_level
from mixfa.heads.levels import level_proportions
from mixfa.models.classical import costs, posterior, rules
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.coverage import Lacking, unlinked_groups
from mixfa.models.classical.free import NOTHING_FROZEN, FreeParameters, Frozen
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import log_likelihoods, narrowest_posterior
from mixfa.models.classical.items import latent_moments
from mixfa.models.classical.moments import error_variances, joint_moments, margins
from mixfa.models.classical.regression import RegressionPrior, over_population
from mixfa.models.classical.rules import FINEST_ORDER, FIT_ORDER, PILOT_ORDER, Rule
from mixfa.models.classical.specification import Specification
from mixfa.models.classical.table import Kind, ParameterTable
from mixfa.models.correlations import PairMoments, covariance_to_correlation
from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.rotation import nearest_orthogonal
from mixfa.utils.chunks import map_rows


class NormalFactorModel(nn.Module):
    """p(row | group g) = ∫ N(z | m_g, Σ_g) Π_j p_g(cell_j | (Λ_g z)_j) dz.

    Methods take the encoded table ``values`` of shape (rows, columns), with NaN in gaps. The first
    group is the reference, so ``heads``, ``raw_loadings`` and `loadings` are that group's.

    Parameters
    ----------
    heads : mapping of str to Head
        Between them they cover each modelled column once.
    n_components : int
    specification : Specification, optional
        What writes ``table``, the table of parameters. By default the model is exploratory. Each
        group stores a copy of every parameter, even of those that are tied.
    group_column : int, optional
        The column that has each row's group. A row in which it is missing gets their mixture.
    n_groups : int
    covariates : sequence of int
        The columns on which the factors' mean depends, as `FactorPrior` describes.
    order : int
        The order of the quadrature that the fit used. Results take the next one.
    lacking : pair of lists
        The fields of `Lacking`. Those parameters are not fitted, but borrowed from another group.
    prior : Module, optional
        The first group's, in place of a `FactorPrior`.

    Attributes
    ----------
    n_rows : int or None
        The distinct rows of the fit, on which the cheaper quadrature is chosen. Without them it is
        the lattice, if there is one.
    density : float
        The share of those rows' cells that are observed.
    """

    equal_norms = False
    posterior: ClassVar[Any] = posterior  # the functions of one group's rows
    group_shares: Tensor
    n_rows: int | None = None
    density = 1.0

    def __init__(
        self,
        heads: Mapping[str, Head],
        n_components: int,
        specification: Specification | None = None,
        group_column: int | None = None,
        n_groups: int = 1,
        covariates: Sequence[int] = (),
        order: int = FIT_ORDER,
        lacking: Sequence[Sequence[Sequence[int]]] = (),
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__()
        first = GroupModel(heads, n_components, covariates, prior)
        self.group_models = nn.ModuleList([first, *map(copy.deepcopy, [first] * (n_groups - 1))])
        self.n_components, self.group_column = n_components, group_column
        self.covariates, self.order, self.lacking = list(covariates), order, Lacking(*lacking)
        self.specification = specification or Specification()
        self._blank_table = ParameterTable.blank(first, n_groups)
        self.table = self.specification.write(self._blank_table)
        self.register_buffer("group_shares", first.raw_loadings.new_full((n_groups,), 1 / n_groups))
        self._moments: tuple[Tensor, Tensor, Tensor] | None = None

    def copy_for(self, values: Tensor, specification: Specification | None = None) -> Self:
        """Copy the model to the CPU, to be fitted to these rows, perhaps under new constraints."""
        model = copy.deepcopy(self).cpu()
        model.lacking = model.lacking_in(values)
        if specification is not None:
            model.specification, model.table = specification, specification.write(self._blank_table)
        return model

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
        return len(self.layout.columns) + (self.group_column is not None) + len(self.covariates)

    @property
    def n_scores(self) -> int:
        return self.n_components

    @property
    def is_gaussian(self) -> bool:
        """Whether every column is Gaussian after its transform."""
        return len(self.groups[0].gaussian) == len(self.groups[0].ordered)

    @property
    def may_load(self) -> Tensor:
        """Marks the slopes that are not fixed at zero, with shape (entries, factors)."""
        return self.table.pattern.may_load.to(self.group_shares.device)

    def loadings(self) -> Tensor:
        """Return the first group's `GroupModel.loadings`."""
        return self.groups[0].loadings()

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standardised continuous columns, and the discrete ones."""
        return self.groups[0].split(values)

    def free_parameters(self, frozen: Frozen = NOTHING_FROZEN) -> FreeParameters:
        return FreeParameters.of(self.table, self.answered(), self.unmeasured_factors(), frozen)

    def n_free_parameters(self) -> int:
        return self.free_parameters().n_identified

    def answered(self) -> tuple[Tensor, Tensor]:
        """Mark where a group has answers, and where they vary, as (groups, columns) on the CPU."""
        return self.lacking.masks(len(self.groups), self.n_columns)

    def varying_entries(self) -> Tensor:
        """Mark the entries whose answers vary, with shape (groups, entries), on the CPU."""
        return self.answered()[1][:, self.layout.columns[self.layout.entry_place].cpu()]

    def unmeasured_factors(self) -> Tensor:
        """Mark the factors of which a group has no column, as (groups, factors) on the CPU."""
        return self.varying_entries().double() @ self.table.pattern.may_load.double() == 0

    def lacking_in(self, values: Tensor) -> Lacking:
        """Find the columns that each group lacks in these rows."""
        return Lacking.of(values, self.group_column, len(self.groups))

    def unlinked_groups(self, released: Collection[int] = ()) -> list[int]:
        """List the groups that the columns not ``released`` cannot put on the first's scale."""
        columns = self.layout.columns[self.layout.entry_place].cpu()
        is_anchor = ~torch.isin(columns, torch.tensor(list(released)))
        return unlinked_groups(self.table.pattern.may_load, self.varying_entries(), is_anchor)

    @torch.no_grad()
    def uniquenesses(self) -> Tensor:
        """Compute for each place the least proportion of noise that any group's response has."""
        ratios = (g.whitened()[0] * g.noise_variances().rsqrt()[:, None] for g in self.groups)
        squares = self.layout.squared_norms(torch.stack(list(ratios)))[..., 0]
        varies = self.answered()[1].to(squares.device)[:, self.layout.columns]
        return 1 / (1 + (squares * varies).amax(0))

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """Calibrate the heads on the pooled rows, so that the groups' columns are on one scale."""
        for head in self.groups[0].ordered:
            head.calibrate(values[:, head.columns], weights)
        self.copy_reference()
        if self.group_column is not None:
            labels = values[:, [self.group_column]]
            self.group_shares = level_proportions(labels, weights, [len(self.groups)])

    def copy_reference(self) -> None:
        """Give every group the first one's parameters."""
        for group in self.groups[1:]:
            group.load_state_dict(self.groups[0].state_dict())

    @torch.no_grad()
    def canonicalise(self) -> None:
        """Fix the factors' signs, and rotate an exploratory model to its principal axes.

        Groups that have separate loadings are rotated to agree with the first. No likelihood
        changes, but the factors must be standard in the sense of `has_standard_factors`.
        """
        loadings, is_exploratory = self.loadings(), self.table.is_exploratory
        axes = torch.eye(self.n_components).to(loadings)
        if is_exploratory:
            axes = torch.linalg.eigh(loadings.T @ loadings).eigenvectors.flip(1)
        standardised = self.factor_moments().standardised(axes)[0] * self.may_load
        axes = axes * self.layout.factor_signs(standardised, self.specification.pattern)
        target, shares_slopes = loadings @ axes, self.table.shares(Kind.SLOPE)
        for number, group in enumerate(self.groups):
            if number and not shares_slopes:
                products = group.loadings().T @ target
                signs = torch.where(products.diagonal() < 0, -1.0, 1.0).to(target).diag()
                group.change_axes(nearest_orthogonal(products) if is_exploratory else signs)
            else:
                group.change_axes(axes)

    def rule(self, order: int | None = None) -> Rule:
        """Choose the quadrature: a shared lattice, unless adaptive nodes cost less.

        A lattice is about as precise as the adaptive rule of the next order, so only that one may
        replace it. If it does at ``FIT_ORDER`` it does at all, so that each order is finer.
        """
        order, first = self.order + 1 if order is None else order, self.groups[0]
        # All rows share a lattice's weights, so their prior must be the same.
        if first.continuous or self.covariates or self.n_components > 3:
            return self._adaptive_rule(order)
        lattice = partial(rules.shared_rule, self.n_components, n_levels=sum(self.layout.levels))
        deviation = min(map(narrowest_posterior, self.groups))
        first_shared = lattice(FIT_ORDER, deviation)
        if order == PILOT_ORDER and self.density < 1:  # it need only suit the fit's average row
            deviation = min(narrowest_posterior(group, self.density) for group in self.groups)
        shared = lattice(order, deviation)
        if first_shared and self.n_rows:
            rival = self._adaptive_rule(FIT_ORDER + 1)
            if self.seconds(rival, self.n_rows) < self.seconds(first_shared, self.n_rows):
                return self._adaptive_rule(min(order + (order > PILOT_ORDER), FINEST_ORDER))
        return shared or self._adaptive_rule(order)

    def _adaptive_rule(self, order: int) -> Rule:
        rank = self.n_components
        return (
            rules.axis_rule(rank) if self.groups[0].is_linear else rules.adaptive_rule(rank, order)
        )

    def row_size(self, rule: Rule) -> int:
        """Count the tensor elements that one row's likelihood takes, to set the size of a chunk."""
        return self.n_columns if rule.is_shared else costs.elements_per_row(self.groups[0], rule)

    def seconds(self, rule: Rule, n_rows: int) -> float:
        """Estimate the time of one gradient. It counts operations, so that a fit is repeatable."""
        first = self.groups[0]
        of_groups = len(self.groups) * costs.seconds_per_group(first, rule)
        return 1e-3 + of_groups + n_rows * costs.seconds_per_row(first, rule, self.density)

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor, rule: Rule | None = None) -> Tensor:
        """log p(each row's observed cells | its group), in the data's units."""
        return self._log_joint(values, rule or self.rule()).logsumexp(1)

    def group_of(self, values: Tensor) -> Tensor:
        """Return each row's group, or NaN where that is missing."""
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
        """Compute E[z | row], or with ``axes`` the posterior standard deviations of z @ axes."""
        rule, rank = self._adaptive_rule(self.order + 1), self.n_scores

        def of_chunk(part: Tensor) -> Tensor:
            total, memberships = part.new_zeros(len(part), rank, 1 + rank), self._memberships(part)
            for group, shares in zip(self.groups, memberships.T, strict=True):
                (rows,) = (shares > 0).nonzero(as_tuple=True)
                moments = self.posterior.factor_moments(group, part[rows], rule)
                mean, covariance = moments.split([1, rank], 2)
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
        """Compute each row's posterior standard deviations of the factors ``z @ axes``."""
        return self._factor_moments(values, axes)

    @torch.no_grad()
    def draw_factors(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw z from each row's posterior. The result has shape (count, rows, factors)."""
        memberships = self._memberships(values)
        labels = draw_level(memberships.repeat(count, 1), generator).view(count, -1)
        draws = values.new_zeros(count, len(values), self.n_components)
        size = posterior.N_KERNELS * (sum(self.layout.levels) + len(self.raw_loadings) + 16)
        for number, group in enumerate(self.groups):
            if len(rows := (labels == number).any(0).nonzero()[:, 0]):
                draw = partial(posterior.draw_factors, group, count=count, generator=generator)
                found = map_rows(draw, values[rows], size).transpose(0, 1)
                draws[:, rows] += found * (labels[:, rows, None] == number)
        return draws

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
        rule, labels = self._adaptive_rule(self.order), self._memberships(values).argmax(1)
        fill = partial(self.posterior.impute, rule=rule)
        return self._fill_by_group(values, labels, fill, len(rule))[:, 0]

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw each row's gaps jointly. The result has shape (count, rows, columns)."""
        memberships, draws = self._memberships(values), []
        # A missing group is drawn anew each time. Otherwise all draws share the rows' modes.
        for size in [1] * count if self.group_of(values).isnan().any() else [count]:
            fill = partial(self.posterior.draw_gaps, count=size, generator=generator)
            labels = draw_level(memberships, generator)
            draws.append(self._fill_by_group(values, labels, fill, posterior.N_PROPOSALS, size))
        return torch.cat(draws, 1).transpose(0, 1)

    @torch.no_grad()
    def sample(
        self, count: int, generator: torch.Generator | None = None, with_covariates: bool = False
    ) -> Tensor:
        """Draw rows. Any covariates are left as gaps, unless replay samples need them drawn too."""

        def fill(group: GroupModel, empty: Tensor) -> Tensor:
            prior = group.prior
            normal = empty.new_empty(len(empty), self.n_components).normal_(generator=generator)
            if with_covariates and isinstance(prior, RegressionPrior):
                empty = prior.draw_covariates(empty, generator)
                factors = normal + prior.whitened_means(empty)
            else:
                factors = over_population(prior, normal)
            return posterior.complete(group, empty, factors, generator)

        empty = self.group_shares.new_full((count, self.n_columns), torch.nan)
        labels = draw_level(self.group_shares.expand(count, -1), generator)
        return self._fill_by_group(empty, labels, fill, 1)[:, 0]

    def decode(self, factors: Tensor) -> Tensor:
        """Give each head's best guess at its cells in the first group, for given factors."""
        group = self.groups[0]

        def of_chunk(part: Tensor) -> Tensor:
            predictor, cells = part @ group.slopes().T, part.new_zeros(len(part), self.n_columns)
            for head, entries in zip(group.ordered, group.entries, strict=True):
                cells[:, head.columns] = head.predict(predictor[:, entries])
            return cells

        return map_rows(of_chunk, factors, len(self.raw_loadings) + sum(self.layout.levels))

    @torch.no_grad()
    def implied_means(self) -> tuple[Tensor, Tensor]:
        """Compute the continuous columns' means and each level's probability, over all groups."""
        means, masses = zip(*map(margins, self.groups), strict=True)
        return self.group_shares @ torch.stack(means), self.group_shares @ torch.stack(masses)

    @torch.no_grad()
    def implied_covariance(self, shares: Tensor | None = None) -> Tensor:
        """Compute the covariance of the entries followed by the factors.

        The groups are mixed in the proportions ``shares``, which by default are the fitted ones.
        """
        shares = self.group_shares if shares is None else shares
        means, within = self._group_moments()
        between = means - shares @ means
        return torch.tensordot(shares, within, 1) + between.T * shares @ between

    @torch.no_grad()
    def pairwise_correlation(self, shares: Tensor, is_answered: Tensor) -> Tensor:
        """Correlate each pair of entries over the groups that have both, given a `Coverage`."""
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
        """Stack the groups' `joint_moments`, with a cache, as a wide table makes them slow."""
        key = torch.cat([tensor.flatten() for tensor in self.state_dict().values()]).cpu()
        if self._moments is None or not torch.equal(self._moments[0], key):
            means, within = map(torch.stack, zip(*map(joint_moments, self.groups), strict=True))
            self._moments = key, means, within
        device = self.group_shares.device
        return self._moments[1].to(device), self._moments[2].to(device)

    @torch.no_grad()
    def error_variances(self, shares: Tensor | None = None) -> Tensor:
        """Compute E Var(entry | z, group), with ``shares`` as in `implied_covariance`."""
        shares = self.group_shares if shares is None else shares
        return shares @ torch.stack([error_variances(group) for group in self.groups])

    def implied_correlation(self) -> Tensor:
        """``implied_covariance`` as correlations."""
        return covariance_to_correlation(self.implied_covariance())

    @torch.no_grad()
    def factor_moments(self) -> FactorMoments:
        """Compute the moments of the first group's latent responses and factors."""
        return latent_moments(self.groups[0])[0]
