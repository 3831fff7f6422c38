"""Item response curves and information curves, along one of the reported factors."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import DataError, listing
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.solution import Solution
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.items import column_information, expected_values
from mixfa.models.classical.regression import origin_shift, over_population
from mixfa.models.classical.table import LOCATIONS

_DEFAULT_POINTS = np.linspace(-4, 4, 81).round(1)
ClassicalSolution = Solution[NormalFactorModel]


@torch.no_grad()
def item_curves(
    solution: ClassicalSolution, factor: Any, at: Any = None, group: Hashable = None
) -> pd.DataFrame:
    """As the estimator's ``item_curves`` describes."""
    model, index, points, _ = _along(solution, factor, at, group)
    curves, columns = expected_values(model, points), solution.fit.encoding.modelled
    places = model.layout.columns.tolist()
    labels = [(i, level) for i in places for level in columns[i].levels or ["mean"]]
    order = np.argsort([i for i, _ in labels], kind="stable")
    named = [(columns[labels[i][0]].name, labels[i][1]) for i in order]
    heading = pd.MultiIndex.from_tuples(named, names=["column", "level"])
    return pd.DataFrame(curves.numpy(force=True)[:, order], index, heading)


@torch.no_grad()
def item_information(
    solution: ClassicalSolution, factor: Any, at: Any = None, group: Hashable = None
) -> pd.DataFrame:
    """As the estimator's ``item_information`` describes."""
    model, index, points, direction = _along(solution, factor, at, group)
    information = column_information(model, points, direction)
    names = [column.name for column in solution.fit.encoding.standalone]
    cells = information[:, model.layout.columns.argsort()].numpy(force=True)
    return pd.DataFrame(cells, index, pd.Index(names, name="column", tupleize_cols=False))


def total_information(solution: ClassicalSolution) -> pd.DataFrame:
    """Compute the test information for each factor.

    With one factor, it is for each group instead, unless the groups share all their items.
    """
    factors, groups = solution.factor_names, group_names(solution.fit.encoding)
    if len(factors) == 1 and groups and not solution.fit.module.table.shares(*LOCATIONS):
        curves = {str(name): item_information(solution, 1, group=name) for name in groups}
    else:
        curves = {name: item_information(solution, name) for name in factors}
    return pd.DataFrame({name: table.sum(axis=1) for name, table in curves.items()})


def expected_scores(solution: ClassicalSolution) -> pd.DataFrame:
    """Compute each item's expected score, from 0 to 1, along the factor on which it loads most."""
    main_factors, found = solution.standardised_loadings().abs().idxmax(axis=1), {}
    curves = {name: item_curves(solution, name) for name in solution.factor_names}
    for column, factor in zip(solution.labels.columns, main_factors, strict=True):
        if column.levels and column.span == 1:
            table = curves[factor]
            probabilities = table.loc[:, [name == column.name for name, _ in table.columns]]
            found[str(column.name)] = probabilities @ np.linspace(0, 1, len(column.levels))
    return pd.DataFrame(found)


def _default_points(solution: ClassicalSolution, number: int) -> np.ndarray:
    """Go from −4 to 4, unless anchors or covariates put the first group's factor elsewhere."""
    module, axis = solution.fit.module, solution.axes[:, number]
    prior = module.groups[0].prior
    centre = prior.unwhiten(over_population(prior, prior.mean[None] * 0)) - origin_shift(module)
    deviation = float(axis @ prior.covariance() @ axis) ** 0.5
    unit = 1.0 if 0.2 < deviation < 3 else float(f"{deviation:.1g}")
    return unit * (round(float(centre @ axis) / unit) + _DEFAULT_POINTS)


def _along(
    solution: ClassicalSolution, factor: Any, at: Any, group: Hashable
) -> tuple[GroupModel, pd.Index, Tensor, Tensor]:
    """Return the group's model and the factor's values, with their points and direction in z."""
    module, names = solution.fit.module, solution.factor_names
    known: dict[Any, int] = {x: i for i, name in enumerate(names) for x in (i + 1, name)}
    if not isinstance(factor, Hashable) or factor not in known:
        raise DataError(
            f"factor must be one of {listing(names)}, or its number from 1, not {factor!r}."
        )
    groups = group_names(solution.fit.encoding)
    if group is not None and group not in groups:
        choices = f"The groups are {listing(groups)}" if groups else "This fit has no groups"
        raise DataError(f"There is no group {group!r}. {choices}.")
    try:
        values = np.array(
            _default_points(solution, known[factor]) if at is None else at, dtype=float, ndmin=1
        )
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError(f"at must be a list of finite numbers, not {at!r}.")
    direction = solution.axes.inverse()[known[factor]]
    return (
        module.groups[0 if group is None else groups.index(group)],
        pd.Index(values, name=names[known[factor]]),
        direction.new_tensor(values).outer(direction) + origin_shift(module),
        direction,
    )
