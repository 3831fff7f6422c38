"""Working units for the parameters, in which every constraint of the table is linear.

A module stores its parameters for standardised columns, its steps as the levels' logits, and the
factors' covariance as a Cholesky factor. The table's constraints are in reported units instead. In
the *working* units, which the optimiser and the information matrix use, a fixed parameter is a
constant and tied ones are the same number:

- A parameter works in the standardised units of the first one that has its label.
- Variances work as logarithms.
- Steps and covariances work as themselves if their stored form cannot express a constraint.

Under a pattern and an invariance alone, the working units are the stored ones.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.prior import unconstrained_covariance
from mixfa.models.classical.table import VARIANCES, Kind, ParameterTable

_COVARIANCE = "prior.raw_covariance"


def steps_of(head: Any) -> Tensor:
    """Compute for each level the d at which the link's argument is predictor + d.

    The head must have ordered levels, by logits or by a cumulative link. The value for a column's
    first level means nothing.
    """
    if head.parametrisation == "cumulative":
        return -head.thresholds()
    return (head.intercept - head.intercept.roll(1)) / (head.slope - head.slope.roll(1))


def _intercepts_for(head: Any, steps: Tensor) -> Tensor:
    """Invert `steps_of`."""
    if head.parametrisation == "cumulative":
        return head.intercepts_for(-steps)
    totals = (steps * (head.slope - head.slope.roll(1))).cumsum(0)
    return totals - totals[head.first][head.owner]


def reported_units(group: GroupModel, table: ParameterTable) -> tuple[Tensor, Tensor]:
    """Find for each parameter the shift and gain for which reported = shift + gain · standardised.

    For a variance, the left side is the logarithm of the reported value.
    """
    size = int(table.column.max()) + 2  # the last is for the parameters of no column
    centre, scale = torch.zeros(size).double(), torch.ones(size).double()
    heads: list[Any] = [head for head in group.continuous if head.parametrisation == "gaussian"]
    for head in heads:
        centre[head.columns], scale[head.columns] = head.centre, head.scale
    centre, scale = centre[table.column], scale[table.column]
    shift = torch.where(table.kind == Kind.RESIDUAL_VARIANCE, 2 * scale.log(), 0.0)
    shift = torch.where(table.kind == Kind.INTERCEPT, centre, shift)
    gain = torch.where(table.of_kind(Kind.SLOPE, Kind.INTERCEPT), scale, 1.0)
    # A factor's variance is stored as the logarithm of its standard deviation.
    return shift, gain.masked_fill(table.kind == Kind.FACTOR_VARIANCE, 2.0)


def tie_multipliers(group: GroupModel, table: ParameterTable) -> Tensor:
    """Find how far each standardised parameter moves with the first one of its label.

    Here variances count as themselves, and not as logarithms. The shape is (groups, parameters).
    """
    (shift, gain), leader = reported_units(group, table), table.leader % len(table.kind)
    of_variances = (shift[leader] - shift).exp()
    return torch.where(table.of_kind(*VARIANCES), of_variances, gain[leader] / gain)


def _typical_sizes(group: GroupModel, table: ParameterTable) -> Tensor:
    """Find the size that each parameter has because the factors' variances are not one.

    A factor whose scale is set by a fixed slope has that column's units, which may be anything.
    """
    sizes = torch.ones(len(table.kind), dtype=torch.float64)
    if table.has_paths:
        prior, blocks = group.path_prior, table.unflatten(sizes)
        blocks["raw_loadings"] /= prior.deviations[prior.parents]
        blocks["prior.values"] *= prior.paths.typical_sizes(prior.deviations)
    elif not table.has_standard_factors:
        deviations, blocks = group.prior.covariance().diagonal().sqrt(), table.unflatten(sizes)
        blocks["raw_loadings"] /= deviations
        blocks["prior.mean"] *= deviations
        blocks[_COVARIANCE].copy_(deviations.outer(deviations)).fill_diagonal_(1.0)
        if group.prior.covariates:
            blocks["prior.coefficients"] *= deviations[:, None]
    return sizes


def _needs_covariances(table: ParameterTable) -> bool:
    """Say whether the covariances have a constraint that their Cholesky factor cannot express.

    Its zeros can express only that a factor is uncorrelated with every other.
    """
    for values, is_tied in zip(table.value, table.is_tied, strict=True):
        lower = table.unflatten(values)[_COVARIANCE].tril(-1)
        is_linked = ((lower + lower.T) != 0).any(0)
        is_expressed = torch.where(is_linked[:, None] & is_linked, lower.isnan(), lower == 0)
        if (~is_expressed).tril(-1).any() or is_tied[table.kind == Kind.FACTOR_COVARIANCE].any():
            return True
    return False


def _needs_steps(table: ParameterTable) -> bool:
    """Say whether the steps have a constraint that the levels' logits cannot express.

    Tied logits can express only that all of a column's steps are the same in some groups.
    """
    is_step = table.kind == Kind.STEP
    groups, is_later = table.leader[:, is_step] // len(table.kind), table.rhs[is_step] > 0
    is_partly_shared = (groups != groups.roll(1, 1)) & is_later
    return bool((is_partly_shared | (~table.is_free | table.is_tied_elsewhere)[:, is_step]).any())


class WorkingUnits(nn.Module):
    """Converts between what a group stores and its flat parameters in working units.

    Parameters
    ----------
    group : GroupModel
        The first group, on the CPU. All groups standardise their columns alike.
    table : ParameterTable
    with_thresholds : bool
        Whether the steps of a cumulative link work as themselves, even if the table has no need.
    """

    offset: Tensor  # (groups, parameters): standardised = offset + ratio · working
    ratio: Tensor

    @torch.no_grad()
    def __init__(
        self, group: GroupModel, table: ParameterTable, with_thresholds: bool = False
    ) -> None:
        super().__init__()
        self.table, self.has_covariances = table, not table.has_paths and _needs_covariances(table)
        is_step = table.is_threshold & with_thresholds
        if table.has_paths or _needs_steps(
            table
        ):  # a structural model reports the steps as they are
            is_step = table.kind == Kind.STEP
        self.step_blocks = [name for name, x in table.unflatten(is_step).items() if x.any()]
        (shift, gain), leader = reported_units(group, table), table.leader % len(table.kind)
        sizes = _typical_sizes(group, table)
        if not self.has_covariances:  # a Cholesky factor of correlations has no units
            sizes[table.kind == Kind.FACTOR_COVARIANCE] = 1.0
        offset, ratio = (shift[leader] - shift) / gain, (gain * sizes)[leader] / gain
        self.is_scaled = bool(offset.any() or (ratio != 1).any())
        self.register_buffer("offset", offset, persistent=False)
        self.register_buffer("ratio", ratio, persistent=False)
        values = torch.where(table.of_kind(*VARIANCES), table.value.log(), table.value)
        self.fixed_values = (values - shift) / gain / ratio  # NaN for the free parameters

    def encode(self, number: int, group: GroupModel) -> Tensor:
        """Flatten the parameters of group ``number``, in working units."""
        blocks = {name: group.get_parameter(name).data for name, _, _ in self.table.blocks}
        if self.has_covariances:
            log_deviations = blocks[_COVARIANCE].diagonal().diag()
            blocks[_COVARIANCE] = group.prior.covariance().tril(-1) + log_deviations
        for name in self.step_blocks:
            head: Any = group.get_submodule(name.rpartition(".")[0])
            blocks[name] = steps_of(head).index_fill(0, head.first, 0.0)
        flat = torch.cat([block.detach().flatten() for block in blocks.values()])
        return (flat - self.offset[number]) / self.ratio[number]

    def standardised(self, numbers: int | list[int], flat: Tensor) -> Tensor:
        """Undo the scaling of one group's flat parameters, or of several groups'."""
        return self.offset[numbers] + self.ratio[numbers] * flat if self.is_scaled else flat

    def decode(self, number: int, group: GroupModel, flat: Tensor) -> dict[str, Tensor]:
        """Invert `encode`, differentiably, giving each ``nn.Parameter``'s value by name."""
        return self.blocks_of(group, self.standardised(number, flat))

    def blocks_of(self, group: GroupModel, standardised: Tensor) -> dict[str, Tensor]:
        """Give each ``nn.Parameter``'s value by name, from one group's `standardised` ones."""
        blocks = self.table.unflatten(standardised)
        if self.has_covariances:
            lower = blocks[_COVARIANCE].tril(-1)
            variances = (2 * blocks[_COVARIANCE].diagonal()).exp()
            blocks[_COVARIANCE] = unconstrained_covariance(lower + lower.T + variances.diag())
        for name in self.step_blocks:
            head = group.get_submodule(name.rpartition(".")[0])
            blocks[name] = _intercepts_for(head, blocks[name])
        return blocks

    @torch.no_grad()
    def store(
        self, groups: Sequence[GroupModel], flat: Tensor, lender: Tensor | None = None
    ) -> None:
        """Write (groups, parameters) to the groups, taking each from its ``lender`` if given."""
        decoded = (self.decode(n, group, flat[n]) for n, group in enumerate(groups))
        stored = torch.stack([torch.cat([x.flatten() for x in each.values()]) for each in decoded])
        if lender is not None:
            stored = stored.gather(0, lender.to(stored.device))
        for group, values in zip(groups, stored, strict=True):
            for name, value in self.table.unflatten(values).items():
                group.get_parameter(name).copy_(value)
