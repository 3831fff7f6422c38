"""The structural equation model, as an nn.Module."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.heads.blocks import draw_level
from mixfa.models.classical import NormalFactorModel, rules
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import FIT_ORDER, Rule
from mixfa.models.classical.specification import Specification
from mixfa.models.classical.table import Kind, ParameterTable
from mixfa.models.structural import posterior
from mixfa.models.structural.prior import PathGroup, PathPrior
from mixfa.models.structural.specific import specific_factors


class Equality(NamedTuple):
    """Σ coefficient · parameter = constant, in reported units."""

    terms: tuple[tuple[int, float], ...]  # a row of `Specification.parameters`, and its coefficient
    constant: float


@dataclass(frozen=True)
class PathSpecification(Specification):
    """Every row of ``parameters`` has a group. A slope that has no row is zero."""

    equalities: tuple[Equality, ...] = ()

    def write(self, blank: ParameterTable) -> ParameterTable:
        table, positions = blank.fix(blank.kind == Kind.SLOPE, 0.0), positions_in(blank)
        value, label = table.value.numpy(), table.label.numpy()
        numbers: dict[tuple[str, int], int] = {}
        for row in self.parameters:
            for level, at in enumerate(positions[Kind[row.kind.upper()], row.lhs, row.rhs]):
                value[row.group, at] = torch.nan if row.value is None else row.value
                if row.label is not None:
                    number = numbers.setdefault((row.label, level), len(numbers))
                    label[row.group, at] = label.size + number
        return replace(table, is_free=table.value.isnan(), is_exploratory=False)


def positions_in(table: ParameterTable) -> dict[tuple[int, ...], list[int]]:
    """Index the table by kind, lhs and rhs. A categorical column has a slope for each level."""
    found: dict[tuple[int, ...], list[int]] = {}
    for position, key in enumerate(torch.stack([table.kind, table.lhs, table.rhs], 1).tolist()):
        found.setdefault(tuple(key), []).append(position)
    return found


class StructuralModel(NormalFactorModel):
    """p(row | covariates, group) = p(real cells) ∫ p(z | real cells) Π_j p(cell_j | (Λz)_j) dz.

    Here z are the parents of `PathPrior`, and j runs over the columns that have a head. Scores are
    those of all latent variables. The factor model's own results, such as `canonicalise` and the
    implied moments, do not apply.

    Parameters
    ----------
    heads : mapping of str to Head
        For the modelled columns that are not real. There may be none.
    prior : PathPrior
    group_column : int, optional
    n_groups : int
    coded : mapping of int to int
        For each covariate whose cells are the positions of levels, the number of its levels.
    order : int
        The order of the quadrature that the fit used.
    rank : int
        The dimension of the integral in the fitted rows.
    """

    posterior: ClassVar[Any] = posterior
    specification: PathSpecification

    def __init__(
        self,
        heads: Mapping[str, Head],
        prior: PathPrior,
        group_column: int | None = None,
        n_groups: int = 1,
        coded: Mapping[int, int] | None = None,
        order: int = FIT_ORDER,
        rank: int = 1,
    ) -> None:
        sizes = len(prior.parents), PathSpecification(), group_column, n_groups, prior.covariates
        super().__init__(heads, *sizes, order=order, prior=prior)
        self.variables, self.coded, self.rank = prior.variables, dict(coded or {}), rank
        self.positions = positions_in(self.table)

    def constrain(self, specification: PathSpecification) -> None:
        """Write the table of parameters. Until then every path is free and every slope zero."""
        self.specification, self.table = specification, specification.write(self._blank_table)

    @property
    def groups(self) -> Sequence[PathGroup]:  # type: ignore[override]
        return cast(list[PathGroup], super().groups)

    @property
    def n_scores(self) -> int:
        return self.variables.n_latent

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def has_heads(self) -> bool:
        """Whether any column is not real, so that the likelihood has no closed form."""
        return bool(self.groups[0].ordered)

    def unmeasured_factors(self) -> Tensor:
        return torch.zeros(len(self.groups), self.n_components, dtype=torch.bool)

    def n_free_parameters(self) -> int:
        equalities = self.equalities()[0]
        rank = int(torch.linalg.matrix_rank(equalities)) if len(equalities) else 0
        return equalities.shape[1] - rank

    def equalities(self) -> tuple[Tensor, Tensor]:
        """Write the equalities as C θ = d, for the free parameters θ in reported units."""
        free, specification = self.free_parameters(), self.specification
        system = torch.zeros(len(specification.equalities), free.count + 1, dtype=torch.float64)
        for line, (terms, constant) in zip(system, specification.equalities, strict=True):
            line[-1] = constant
            for number, coefficient in terms:
                row = specification.parameters[number]
                (position,) = self.positions[Kind[row.kind.upper()], row.lhs, row.rhs]
                source = free.source[row.group, position]
                line[source] += coefficient * (1.0 if row.value is None else -row.value)
        return system[:, :-1], system[:, -1]

    def rule(self, order: int | None = None) -> Rule:
        if self.groups[0].prior.is_plain:
            return super().rule(order)
        return self._adaptive_rule(self.order + 1 if order is None else order)

    def _adaptive_rule(self, order: int) -> Rule:
        if not self.has_heads:
            return rules.axis_rule(1)
        rule = rules.adaptive_rule(self.rank, order)
        specific = specific_factors(self.groups[0], self.table) if rule.is_sampled else ()
        return rules.with_specific(rule, specific)

    def row_size(self, rule: Rule) -> int:
        nested = bool(rule.specific) * len(rule) * (len(self.layout.columns) + self.rank)
        own = len(self.variables) * (len(self.covariates) + self.rank)
        return super().row_size(rule) + own + nested

    def _by_rank(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Apply a function of rows in such a way that no row's quadrature depends on the others."""
        if not self.has_heads or len(sets := self.groups[0].prior.rows_by_rank(values)) < 2:
            return function(values)
        return torch.cat([function(values[rows]) for rows in sets])[torch.cat(sets).argsort()]

    def _log_joint(self, values: Tensor, rule: Rule) -> Tensor:
        return self._by_rank(partial(super()._log_joint, rule=rule), values)

    def _factor_moments(self, values: Tensor, axes: Tensor | None = None) -> Tensor:
        return self._by_rank(partial(super()._factor_moments, axes=axes), values)

    def impute(self, values: Tensor) -> Tensor:
        return self._by_rank(super().impute, values)

    def _fill_by_group(
        self,
        values: Tensor,
        labels: Tensor,
        fill: Callable[[GroupModel, Tensor], Tensor],
        n_points: int,
        count: int = 1,
    ) -> Tensor:
        n_points += len(self.variables) ** 2 // (1 + self.n_components + len(self.raw_loadings))
        return self._on_levels(super()._fill_by_group(values, labels, fill, n_points, count))

    def _on_levels(self, cells: Tensor) -> Tensor:
        """Round the covariates that have levels, which the path model takes as Gaussian."""
        for column, count in self.coded.items():
            cells[..., column] = cells[..., column].round().clamp(0, count - 1)
        return cells

    @torch.no_grad()
    def sample(
        self, count: int, generator: torch.Generator | None = None, with_covariates: bool = True
    ) -> Tensor:
        """Draw rows. The covariates are always drawn too, as jointly Gaussian."""
        empty = self.group_shares.new_full((count, self.n_columns), torch.nan)
        labels = draw_level(self.group_shares.expand(count, -1), generator)
        fill = partial(posterior.draw_gaps, count=1, generator=generator)
        return self._fill_by_group(empty, labels, fill, 1)[:, 0]

    def decode(self, factors: Tensor) -> Tensor:
        """Give the best guess at each cell in the first group, for given latent variables."""
        prior, count = self.groups[0].prior, self.n_scores
        (mean, covariance), units = prior.moments(), prior.deviations[:count]
        inverse = torch.linalg.pinv(covariance[:count, :count] / units.outer(units), 1e-10)
        expected = mean + (factors - mean[:count]) / units @ inverse / units @ covariance[:count]
        cells = super().decode(expected[:, prior.parents])
        cells[:, prior.covariates] = expected[:, self.variables.n_hidden :]
        return self._on_levels(cells)
