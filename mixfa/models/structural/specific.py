"""Finding the dimensions of a structural model's integral that can be summed one at a time."""

import torch
from scipy.sparse.csgraph import connected_components

from mixfa.models.classical.rules import Specific
from mixfa.models.classical.table import ParameterTable
from mixfa.models.structural.prior import PathGroup


def specific_factors(group: PathGroup, table: ParameterTable) -> tuple[Specific, ...]:
    """List the factors that are independent of all else, and share no column with one another.

    A bifactor model's specific factors are such, and so is the common part of two residuals. Those
    with the fewest columns are taken first, and at least one dimension is left over.
    """
    prior, layout = group.prior, group.layout
    if prior.generic is None:  # no variable has a path to a column with a head
        return ()
    links = (prior.generic.abs() > 1e-12).numpy()
    component = torch.from_numpy(connected_components(links, directed=False)[1])
    may_load = table.unflatten((table.value != 0).any(0))["raw_loadings"]
    pivots, of_parents, found = prior.pivots(()), component[prior.parents.cpu()], []
    for pivot in pivots:
        own = of_parents[pivot]
        if (of_parents[pivots] == own).sum() == 1 and own not in component[
            prior.variables.n_hidden :
        ]:
            places = layout.entry_place.cpu()[may_load[:, of_parents == own].any(1)]
            found.append(Specific(pivot, tuple(places.unique().tolist())))
    chosen, taken = [], set[int]()
    for factor in sorted(found, key=lambda x: len(x.places)):
        if taken.isdisjoint(factor.places):
            chosen.append(factor)
            taken.update(factor.places)
    return tuple(chosen[: len(pivots) - 1])
