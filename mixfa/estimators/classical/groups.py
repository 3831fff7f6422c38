"""Checking that each group's rows can determine its parameters, and naming those they cannot."""

import torch
from torch import Tensor

from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, IdentifiabilityWarning, joined, listing, warn
from mixfa.estimators.factor.labels import group_column, group_names
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.coverage import Lacking
from mixfa.models.classical.table import LOCATIONS, Kind
from mixfa.models.factor.identification import unidentified_factors

_MIN_GROUP_ROWS = 10


def check_groups(encoding: TableEncoding, values: Tensor, weights: Tensor) -> None:
    """Refuse a tiny group or a constant number, and warn of levels that a group lacks."""
    if (found := group_column(encoding)) is None:
        return
    position, groups = found
    lacking = []
    for number, name in enumerate(groups.levels):
        is_member = values[:, position] == number
        if (count := max(int(is_member.sum()), int(weights[is_member].sum()))) < _MIN_GROUP_ROWS:
            raise DataError(
                f"Group {name!r} of {groups.name!r} has {count} rows with answers, and a fit needs "
                f"{_MIN_GROUP_ROWS}. Merge it with another, or leave it out."
            )
        for column, cells in zip(encoding.modelled, values[is_member].T, strict=True):
            seen = set(torch.unique(cells[~cells.isnan()]).tolist())
            if seen and column.kind != "segment":
                absent = (x for code, x in enumerate(column.levels) if code not in seen)
                lacking += [f"{column.name}={level} in {name}" for level in absent]
    check_variances(encoding, Lacking.of(values, position, len(groups.levels)))
    if lacking:
        warn(
            f"These never occur: {listing(lacking)}. Unless the groups share them, their "
            "thresholds have no finite estimate, and tests of invariance are only approximate. "
            "Merge rare levels, or leave such columns out.",
            DataWarning,
        )


def check_variances(encoding: TableEncoding, lacking: Lacking) -> None:
    """Refuse a number that is constant in a group, where its likelihood would have no bound."""
    for number, position in lacking.constant:
        if not (column := encoding.modelled[position]).levels:
            raise DataError(
                f"Column {column.name!r} has one value only in group "
                f"{group_names(encoding)[number]!r}, so its variance there cannot be estimated. "
                "Leave the column out, or make its cells in that group gaps."
            )


def check_linked(encoding: TableEncoding, module: NormalFactorModel, invariance: str) -> None:
    """Refuse groups that this kind of invariance has to put on one scale, and cannot."""
    if invariance != "configural" and (loose := module.unlinked_groups()):
        names = group_names(encoding)
        raise DataError(
            f"No shared columns link {listing([names[number] for number in loose])} to the "
            f"reference group, {names[0]!r}, on every factor. So the groups have no common scale. "
            "Add anchor items, or fit invariance='configural' and do not compare them."
        )


def warn_of_lacking_columns(
    encoding: TableEncoding, module: NormalFactorModel, factors: list[str] | None
) -> None:
    """Warn of what a group cannot estimate. Booklets under scalar invariance lack nothing."""
    if note := lacking_note(encoding, module):
        warn(note, DataWarning)
    if factors is None:
        return
    place, (may_load, may_correlate) = module.layout.entry_place, module.table.pattern
    each = module.varying_entries(), module.unmeasured_factors()
    for name, has, unmeasured in zip(group_names(encoding), *each, strict=False):
        loose = set(unmeasured.nonzero()[:, 0].tolist())
        if not module.table.shares(Kind.SLOPE) and has.any() and not has.all():
            loose |= set(unidentified_factors(may_load[has], may_correlate, place[has]))
        if loose:
            warn(
                f"Group {name!r} has too few columns to identify "
                f"{listing([factors[number] for number in sorted(loose)])}, so its scores and "
                "estimates of them are arbitrary or NaN. One column of each is enough under "
                "invariance='scalar'. Failing that, leave the group or the factor out.",
                IdentifiabilityWarning,
            )


def lacking_note(encoding: TableEncoding, module: NormalFactorModel) -> str | None:
    """Name the columns for which some group has parameters, but no answers to estimate them."""
    columns, by_group = encoding.modelled, dict[int, list]()
    shares_slopes = module.table.shares(Kind.SLOPE)
    shares_locations = module.table.shares(*LOCATIONS)
    for number, position in module.lacking.absent:
        if not shares_locations or not columns[position].levels:
            by_group.setdefault(number, []).append(columns[position].name)
    if not by_group:
        return None
    names = group_names(encoding)
    cases = joined([f"{listing(x, 4)} in {names[number]!r}" for number, x in by_group.items()])
    unshared = ("parameters", "intercepts and noise", "noise variances")[
        shares_slopes + shares_locations
    ]
    return (
        f"These have no answers: {cases}. That group's own {unshared} for them are "
        "NaN in parameters_, and no test counts them. Imputations, draws and loadings borrow them "
        "from the first group that has answers."
    )
