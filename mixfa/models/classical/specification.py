"""Writing the rows of the table of parameters, from a pattern, an invariance and single rows.

Invariance    Equal in all groups                 Free after the first group
configural    nothing                             nothing
metric        slopes                              the factors' variances and covariances
scalar        all of a column's but its noise     the factors' means too
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.models.classical.table import LOCATIONS, VARIANCES, Kind, ParameterTable

_SHARED = {"configural": (), "metric": (Kind.SLOPE,), "scalar": (Kind.SLOPE, *LOCATIONS)}
INVARIANCES = tuple(_SHARED)


class Parameter(NamedTuple):
    """A row to write. With neither a value nor a label the parameter is free, and tied to none."""

    kind: str  # the name of a `Kind` in lower case, which also says what the next two are
    lhs: int
    rhs: int = 0
    value: float | None = None  # in reported units
    label: str | None = None
    group: int | None = None  # by default it is written for every group


@dataclass(frozen=True)
class Specification:
    """Which model is meant. A fit takes its constraints only from the table that this writes.

    Attributes
    ----------
    pattern : tuple of tuple of int, optional
        For each factor, the columns that may load on it. By default all may.
    invariance : {"configural", "metric", "scalar"}
    released : frozenset of int
        The columns to which the invariance does not apply.
    parameters : tuple of Parameter
        Rows that are written last, and so override the others. They need a pattern.
    shares_guessing : bool
        Whether guessing is equal in all groups, under any invariance and in released columns too.
    """

    pattern: tuple[tuple[int, ...], ...] | None = None
    invariance: str = "configural"
    released: frozenset[int] = frozenset()
    parameters: tuple[Parameter, ...] = ()
    shares_guessing: bool = False

    def write(self, blank: ParameterTable) -> ParameterTable:
        table = self._write_scale(self._write_invariance(blank))
        if self.pattern is not None:
            table = _write_pattern(table, self.pattern)
        elif self.parameters:
            raise DataError(
                "Single parameters can be fixed or tied only in a model with a pattern."
            )
        return _write_parameters(table, self.parameters)

    def relaxed(self) -> "Specification":
        """Drop every constraint but the zeros among the slopes and the factors' covariances."""
        zeros_or_free = tuple(
            row._replace(value=0.0 if row.value == 0 else None, label=None)
            for row in self.parameters
            if row.kind in ("slope", "factor_covariance")
        )
        return Specification(self.pattern, parameters=zeros_or_free)

    def _write_invariance(self, table: ParameterTable) -> ParameterTable:
        is_released = torch.isin(table.column, torch.tensor(list(self.released)))
        is_shared = table.of_kind(*_SHARED[self.invariance]) & ~is_released
        is_shared |= table.of_kind(Kind.GUESSING) & self.shares_guessing
        return table.tie(is_shared, torch.arange(len(is_shared)))

    def _write_scale(self, table: ParameterTable) -> ParameterTable:
        """Fix the factors' origin, unit and axes, in each group where no shared parameter does."""
        is_first = torch.arange(len(table.value))[:, None] == 0
        sets_origin = is_first | (self.invariance != "scalar")
        sets_unit = is_first | (self.invariance == "configural")
        table = table.fix(sets_origin & table.of_kind(Kind.FACTOR_MEAN), 0.0)
        table = table.fix(sets_unit & table.of_kind(Kind.FACTOR_VARIANCE), 1.0)
        sets_axes = sets_unit & (self.pattern is None)
        return table.fix(sets_axes & table.of_kind(Kind.FACTOR_COVARIANCE), 0.0)


def correlated_factors(may_load: Tensor) -> Tensor:
    """Mark the pairs that may correlate. A factor whose columns all load on a wider one may not."""
    shared = may_load.T.double() @ may_load.double()
    sizes = shared.diagonal()
    is_specific = ((shared == sizes[:, None]) & (sizes > sizes[:, None])).any(1)
    return (~is_specific[:, None] & ~is_specific).fill_diagonal_(False)


def _write_pattern(table: ParameterTable, pattern: Sequence[Sequence[int]]) -> ParameterTable:
    columns = table.unflatten(table.lhs)["raw_loadings"][:, 0]
    may_load = torch.stack([torch.isin(columns, torch.tensor(listed)) for listed in pattern], 1)
    is_zero = torch.zeros_like(table.has_units)
    blocks = table.unflatten(is_zero)
    blocks["raw_loadings"].copy_(~may_load)
    blocks["prior.raw_covariance"].copy_((~correlated_factors(may_load)).tril(-1))
    return replace(table.fix(is_zero, 0.0), is_exploratory=False)


def _write_parameters(table: ParameterTable, parameters: Sequence[Parameter]) -> ParameterTable:
    labels: dict[str, int] = {}
    for row in parameters:
        rows = _select(table, row)
        if row.value is not None:
            table = table.fix(rows, row.value)
        elif row.label is None:
            table = table.free(rows)
        else:  # the invariance has used each position as a label
            table = table.tie(rows, len(table.kind) + labels.setdefault(row.label, len(labels)))
    for label in labels:
        if len({Kind[p.kind.upper()] in VARIANCES for p in parameters if p.label == label}) > 1:
            raise DataError(f"{label!r} ties a variance to what is not one. Use two labels.")
    return table


def _select(table: ParameterTable, row: Parameter) -> Tensor:
    """Check a row, and find it as a mask of shape (groups, parameters)."""
    kind, groups = Kind[row.kind.upper()], torch.arange(len(table.value))[:, None]
    lhs, rhs = sorted(row[1:3], reverse=True) if kind == Kind.FACTOR_COVARIANCE else row[1:3]
    rows = (table.kind == kind) & (table.lhs == lhs) & (table.rhs == rhs)
    rows = rows & ((groups >= 0) if row.group is None else (groups == row.group))
    needs_units = row.label is not None or (
        row.value is not None and (kind, row.value) != (Kind.SLOPE, 0)
    )
    least = 0 if kind in VARIANCES else -math.inf
    if not rows.any():
        raise DataError(f"The model has no such parameter as {row}.")
    if row.value is not None and (row.label is not None or not least < row.value < math.inf):
        raise DataError(f"{row} needs a label or a finite value, which for a variance is positive.")
    if needs_units and (rows & ~table.has_units).any():
        raise DataError(f"{row} has no value of its own in reported units. Leave it free.")
    return rows
