"""The results that only the normal prior has: parameters, groups, and item curves."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import DataError, listing
from mixfa.estimators.factor.normal.design import group_column, group_names
from mixfa.estimators.factor.normal.parameters import item_table, parameter_table
from mixfa.estimators.factor.record import NormalFit, normal_fit
from mixfa.estimators.factor.results import FactorResults
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.items import column_information, expected_values

_DEFAULT_POINTS = np.linspace(-4, 4, 81).round(1)


class NormalResults(FactorResults):
    """Each raises under the mixture prior, whose parameters have other meanings."""

    @property
    def parameters_(self) -> pd.DataFrame:
        """Under the normal prior: every parameter, with its standard error and interval.

        It is in long form, with the columns ``group`` (if there are groups), ``parameter``,
        ``column``, ``term`` (a factor or a level), ``estimate``, ``standard_error``, ``lower``
        and ``upper``. The manual's page on the classical model defines the parameters.
        """
        return parameter_table(self._normal("parameters_", AttributeError), self._factor_names)

    @property
    def item_parameters_(self) -> pd.DataFrame:
        """Under the normal prior: each item's discrimination, difficulties and thresholds.

        The items are the binary and ordinal columns. A link's argument is discrimination · (factor
        − difficulty). Thresholds are on the standardised latent response. ``parameters_``, the
        summary and the report have their standard errors.
        """
        fit = self._normal("item_parameters_", AttributeError)
        if not (parameters := self.parameters_)["parameter"].eq("discrimination").any():
            raise AttributeError("item_parameters_ needs binary or ordinal columns.")
        return item_table(parameters, fit)

    @property
    def group_factors_(self) -> pd.DataFrame:
        """With groups: each one's factor means and variances, and their standard errors.

        The first group has 0 and 1. So have the others, unless ``invariance`` identifies their own.
        """
        if group_column(self._fit.encoding) is None:
            raise AttributeError("group_factors_ needs a fit with groups.")
        table = self.parameters_.rename(columns={"column": "factor"})
        found: dict[str, pd.Series] = {}
        for name in ("mean", "variance"):
            own = table[table["parameter"] == f"factor_{name}"].set_index(["group", "factor"])
            found |= {name: own["estimate"], f"{name}_standard_error": own["standard_error"]}
        return pd.DataFrame(found)

    def item_curves(
        self, factor: int | str = 1, at: Any = None, *, group: Hashable = None
    ) -> pd.DataFrame:
        """Compute each level's probability, and each number's mean, along one factor.

        It needs ``prior="normal"``. The other factors are held at 0.

        Parameters
        ----------
        factor : int or str, default=1
            By name, or counted from 1.
        at : array of shape (points,), optional
            The factor's values. By default they run from −4 to 4.
        group : hashable, optional
            Whose parameters to use. By default the first group's.

        Returns
        -------
        DataFrame
            Indexed by the factor's value, with columns labelled (column, level). A column of
            numbers has the one level "mean".
        """
        model, index, points, _ = self._along("item_curves", factor, at, group)
        layout, columns = model.layout, self._fit.encoding.modelled
        with torch.no_grad():
            curves = expected_values(model, points).numpy(force=True)
        places = layout.columns.tolist()
        labels = [(i, level) for i in places for level in columns[i].levels or ["mean"]]
        order = np.argsort([i for i, _ in labels], kind="stable")
        named = [(columns[labels[i][0]].name, labels[i][1]) for i in order]
        heading = pd.MultiIndex.from_tuples(named, names=["column", "level"])
        return pd.DataFrame(curves[:, order], index, heading)

    def item_information(
        self, factor: int | str = 1, at: Any = None, *, group: Hashable = None
    ) -> pd.DataFrame:
        """Compute each column's Fisher information about one factor.

        It needs ``prior="normal"``. The other factors are held at 0. A row's sum is the test
        information I, and 1 / √I is the standard error of measurement there.

        Parameters
        ----------
        factor : int or str, default=1
            By name, or counted from 1.
        at : array of shape (points,), optional
            The factor's values. By default they run from −4 to 4.
        group : hashable, optional
            Whose parameters to use. By default the first group's.

        Returns
        -------
        DataFrame of shape (points, columns)
            Indexed by the factor's value.
        """
        model, index, points, direction = self._along("item_information", factor, at, group)
        with torch.no_grad():
            information = column_information(model, points, direction)
        names = [column.name for column in self._fit.encoding.standalone]
        cells = information[:, model.layout.columns.argsort()].numpy(force=True)
        return pd.DataFrame(cells, index, pd.Index(names, name="column", tupleize_cols=False))

    def _along(
        self, caller: str, factor: Any, at: Any, group: Hashable
    ) -> tuple[GroupModel, pd.Index, Tensor, Tensor]:
        """A group's weights, and a reported factor's values, points and direction in them."""
        module, names = self._normal(caller).module, self._factor_names
        known: dict[Any, int] = {x: i for i, name in enumerate(names) for x in (i + 1, name)}
        if not isinstance(factor, Hashable) or factor not in known:
            raise DataError(
                f"factor must be one of {listing(names)}, or its number from 1, not {factor!r}."
            )
        groups = self._group_names
        if group is not None and group not in groups:
            choices = f"The groups are {listing(groups)}" if groups else "This fit has no groups"
            raise DataError(f"There is no group {group!r}. {choices}.")
        try:
            values = np.array(_DEFAULT_POINTS if at is None else at, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
            raise DataError(f"at must be a list of finite numbers, not {at!r}.")
        direction = self._axes.inverse()[known[factor]]
        return (
            module.groups[0 if group is None else groups.index(group)],
            pd.Index(values, name=names[known[factor]]),
            direction.new_tensor(values).outer(direction),
            direction,
        )

    @property
    def _group_names(self) -> list[Hashable]:
        return group_names(self._fit.encoding)

    def _normal(self, caller: str, error: type[Exception] = DataError) -> NormalFit:
        if (fit := normal_fit(self._fit)) is None:
            raise error(f"{caller} is for the classical model. Fit with prior='normal'.")
        return fit
