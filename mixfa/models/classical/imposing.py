"""Moving a start to the nearest point that satisfies the table of parameters."""

import numpy as np
import torch

from mixfa.errors import DataError
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.table import Kind, ParameterTable
from mixfa.models.classical.units import WorkingUnits, reported_units

_MIN_MARKER_SLOPE = 0.05  # standardised; a weaker one would make its factor's variance vanish


@torch.no_grad()
def rescale_factors(group: GroupModel, table: ParameterTable) -> None:
    """Give standardised factors the units and signs that the table asks for.

    A factor's unit comes from its fixed variance, or else from its slopes that are fixed at values
    other than zero. They also set its sign. The likelihood does not change.
    """
    values = table.unflatten(table.value[0])
    gains = table.unflatten(reported_units(group, table)[1])["raw_loadings"]
    slopes = values["raw_loadings"].nan_to_num() / gains
    variances = values["prior.raw_covariance"].diagonal()
    scales = variances.nan_to_num(1.0).sqrt()
    for factor, fixed in enumerate(slopes.T):
        if wanted := fixed.abs().sum():
            start = group.raw_loadings[:, factor] @ fixed.sign()
            ratio = start.abs().clamp_min(_MIN_MARKER_SLOPE).copysign(start) / wanted
            scales[factor] = ratio if variances[factor].isnan() else scales[factor].copysign(ratio)
    group.change_axes(scales.diag())


@torch.no_grad()
def move_origin(group: GroupModel, table: ParameterTable) -> None:
    """Move the factors whose means are free to where the fixed steps put them, by least squares.

    The other steps follow, so that the items keep their margins however far the origin is.
    """
    is_step = (table.kind == Kind.STEP) & ~table.is_reference
    is_fixed, is_free = (
        is_step & ~table.is_free[0],
        table.is_free[0, table.kind == Kind.FACTOR_MEAN],
    )
    if not (is_fixed.any() and is_free.any()):
        return
    units, entries = WorkingUnits(group, table), group.layout.level_entry
    flat = units.encode(0, group)
    slopes = torch.zeros(len(flat), group.n_components).to(flat)
    slopes[is_step] = group.slopes()[entries[table.item[is_step]]] * is_free
    mean = slopes[is_fixed].pinverse() @ (flat - units.fixed_values[0])[is_fixed]
    units.store([group], (flat - slopes @ mean)[None])
    group.prior.mean += mean


@torch.no_grad()
def impose(groups: list[GroupModel], table: ParameterTable) -> None:
    """Give each fixed parameter its value, and each tied one that of the first with its label."""
    units = WorkingUnits(groups[0], table)
    start = torch.stack([units.encode(number, group) for number, group in enumerate(groups)])
    target = torch.where(table.value.isnan(), start.flatten()[table.leader], units.fixed_values)
    # A column's other steps follow those that had to move, so that they all stay in order.
    is_step, columns = table.kind == Kind.STEP, table.column.clamp_min(0)
    is_moved = is_step & (target != start)
    moves, counts = (
        start.new_zeros(len(groups), int(columns.max()) + 1).index_add_(1, columns, x)[:, columns]
        for x in ((target - start) * is_moved, is_moved.double())
    )
    follows = is_step & table.is_free & ~is_moved
    target += moves / counts.clamp_min(1) * follows
    # A common move could take a threshold past one of several others, so its move is interpolated.
    follows &= table.is_threshold & ~table.is_reference & (counts > 1)
    for group, at in follows.nonzero().tolist():
        is_knot = is_moved[group] & (columns == columns[at]) & ~table.is_reference
        knots, order = start[group, is_knot].sort()
        shifts = (target - start)[group, is_knot][order]
        shift = np.interp(float(start[group, at]), knots.tolist(), shifts.tolist())
        target[group, at] = start[group, at] + shift
    units.store(groups, target)
    if not table.has_paths and any(group.prior.raw_covariance.isnan().any() for group in groups):
        raise DataError(
            "With its fixed and tied values, the factors' covariance matrix is not positive "
            "definite at the start. Check those values."
        )
