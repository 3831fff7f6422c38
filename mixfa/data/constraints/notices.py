"""Telling the user which relations and skip patterns a fit found."""

from collections.abc import Sequence

import numpy as np

from mixfa.data.constraints.relations import Relation, Skip
from mixfa.data.constraints.table import Constraints
from mixfa.errors import DataWarning, joined, warn

_MAX_LISTED = 6


def _listed(constraints: Constraints, relations: Sequence[Relation]) -> str:
    return joined([relation.describe(constraints.columns) for relation in relations], _MAX_LISTED)


def relation_notes(constraints: Constraints) -> list[str]:
    """A sentence on the exact relations, if there are any."""
    if exact := [relation for relation in constraints.relations if not isinstance(relation, Skip)]:
        listed = _listed(constraints, exact)
        return [f"These hold in every row, so imputations and samples keep them: {listed}."]
    return []


def warn_of_possible_skips(constraints: Constraints, earlier: Constraints | None = None) -> None:
    """Warn of the skip patterns that nobody has confirmed, unless an ``earlier`` fit had them."""
    known = earlier.relations if earlier else ()
    if new := [r for r in constraints.relations if r.kind == "possible skip" and r not in known]:
        warn(
            f"These look like questions that were not asked: {_listed(constraints, new)}. To leave "
            "such gaps empty, name them in skips or set it to 'auto'. To fill them, set it to {}.",
            DataWarning,
        )


def warn_of_answered_skips(constraints: Constraints, values: np.ndarray) -> None:
    """Warn if some of the encoded rows answer a question that they are declared to skip."""
    cells = constraints.by_name(values)
    for skip in (relation for relation in constraints.relations if relation.kind == "skip"):
        if count := int(skip.is_broken(constraints.columns, cells).sum()):
            warn(
                f"skips says that {skip.describe(constraints.columns)}, but {count:,} such rows "
                "have a value. Those values are kept and modelled. Make them missing if they are "
                "mistakes.",
                DataWarning,
            )
