"""The labelled tables of item fit, person fit, local dependence and reliability."""

import copy
from collections.abc import Hashable
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import chi2
from torch import Tensor

from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.classical.curves import ClassicalSolution
from mixfa.estimators.classical.item_bias import holm
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.record import without_nan
from mixfa.estimators.factor.weights import are_frequencies, effective_weights
from mixfa.models.classical import NormalFactorModel
from mixfa.models.correlations import PairMoments
from mixfa.models.irt.items import Items, rows_by_group
from mixfa.models.irt.reliability import empirical_reliability, marginal_reliability
from mixfa.models.irt.residuals import Residuals, standardised_log_likelihoods
from mixfa.models.irt.sum_scores import s_x2, s_x2_seconds

_ITEM_COLUMNS = ["s_x2", "df", "p_value", "infit", "outfit"]
_ALPHA = 0.05  # for the notes, over all items or all pairs
# A Q3 this far above the mean of all pairs is large (Christensen, Makransky and Horton, 2017).
_LARGE_Q3, _MAX_PAIRS = 0.2, 100


class Diagnostics:
    """The diagnostics of a fit on some encoded rows. The estimator documents each of them.

    Parameters
    ----------
    solution : Solution
    values : Tensor of shape (rows, columns)
    weights : Tensor of shape (rows,)
    weighting : str
        The estimator's.
    """

    def __init__(
        self, solution: ClassicalSolution, values: Tensor, weights: Tensor, weighting: str
    ) -> None:
        self.solution, self.module, values = solution, _module_of_items(solution), values.cpu()
        self.items, self.axes = Items.of(self.module), solution.axes.cpu()
        has_answers = (~values[:, self.items.columns].isnan()).any(1)
        if not (is_used := has_answers & ~self.module.group_of(values).isnan()).any():
            where = "" if self.module.group_column is None else " and a group"
            raise DataError(f"No row has an answer to an item{where}. Pass rows that do.")
        self.values, weights = values[is_used], weights.cpu()[is_used]
        self.weights = effective_weights(weights, weighting)
        self.are_frequencies = are_frequencies(weights, weighting)
        self._order = self.items.columns.argsort()

    @cached_property
    @torch.no_grad()
    def _factors(self) -> Tensor:
        return self.module.scores(self.values)

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals.of(self.module, self.values, self._factors)

    def record_seconds(self) -> float:
        """Predict the time of `record`, by counting operations."""
        n_cells = len(self.values) * len(self.items.item)
        by_row = 3e-7 * n_cells * self.module.n_components**2
        return s_x2_seconds(self.module, self.values) + by_row

    def item_fit(self) -> pd.DataFrame:
        table = _item_frame(self.solution, self._item_statistics)
        if not self.are_frequencies:
            warn("S-X² is not valid under survey weights, so it is NaN.", DataWarning)
        elif untested := list(table.index[table["s_x2"].isna()]):
            warn(
                f"S-X² has no degrees of freedom for {listing(untested)}, so it is NaN. It needs "
                "more items or more rows.",
                DataWarning,
            )
        return table

    @cached_property
    def _item_statistics(self) -> Tensor:
        """S-X², its degrees of freedom, infit and outfit, in the table's order."""
        tests = [self.values.new_full((len(self.items),), x) for x in (torch.nan, 0.0)]
        if self.are_frequencies:
            tests = [*s_x2(self.module, self.values, self.weights)]
        mean_squares = self._residuals.mean_squares(0, self.weights)
        return torch.stack([*tests, *mean_squares], 1)[self._order]

    def q3(self) -> pd.DataFrame:
        correlations, names = self._residuals.q3(self.weights)[0], _item_names(self.solution)
        return pd.DataFrame(correlations[self._order][:, self._order].numpy(), names, names)

    def _dependent_pairs(self) -> list[list[Any]]:
        """List the two columns and the Q3 of each pair for which it is large and significant."""
        correlations, counts = self._residuals.q3(self.weights)
        is_pair = correlations.isfinite().triu(1) & (counts > 3)
        if not is_pair.any():
            return []
        values, columns = correlations[is_pair], self.items.columns[is_pair.nonzero()]
        # Reversing an item reverses its Q3, so the signs are those of items keyed alike.
        answers = PairMoments.of(self.values[:, self.items.columns], self.weights).correlation()[0]
        aligned = torch.where(answers[is_pair] < 0, -values, values)
        excess, critical = aligned - aligned.mean(), -NormalDist().inv_cdf(_ALPHA / 2 / len(values))
        # In a short test the mean is far below zero, but two weak items still have a Q3 near zero.
        z_scores = excess.minimum(aligned) * (counts[is_pair] - 3).sqrt()
        is_large = (excess > _LARGE_Q3) & (z_scores > critical)
        largest = [at for at in excess.argsort(descending=True).tolist() if is_large[at]]
        return [[*sorted(columns[at].tolist()), float(values[at])] for at in largest[:_MAX_PAIRS]]

    def score_reliability(self) -> pd.DataFrame:
        return _reliability_frame(self.solution, self._reliabilities())

    def _reliabilities(self) -> Tensor:
        """Compute the marginal and the empirical one, with shape (groups · factors, 2)."""
        module, axes = self.module, self.axes
        means, deviations = self._factors @ axes, module.score_deviations(self.values, axes)
        found = means.new_full((len(module.groups), len(axes), 2), torch.nan)
        for number, rows in rows_by_group(module, self.values):
            group, weights = module.groups[number], self.weights[rows]
            if not self.are_frequencies:
                weights = effective_weights(weights, "survey")
            found[number, :, 0] = marginal_reliability(group, self.values[rows], weights, axes)
            found[number, :, 1] = empirical_reliability(means[rows], deviations[rows], weights)
        return found.flatten(0, 1)

    def record(self) -> dict[str, Any]:
        """Keep what `recorded_tables` and `recorded_notes` need, as JSON. It never warns."""
        return {
            "items": without_nan(self._item_statistics),
            "reliability": without_nan(self._reliabilities()),
            "dependent_pairs": self._dependent_pairs(),
        }


@torch.no_grad()
def person_fit(solution: ClassicalSolution, values: Tensor, index: pd.Index) -> pd.DataFrame:
    """As the estimator's ``person_fit`` describes."""
    module, values = _module_of_items(solution), values.cpu()
    factors = module.scores(values)
    likelihoods = standardised_log_likelihoods(module, values, factors)
    cells = torch.column_stack(
        [likelihoods, *Residuals.of(module, values, factors).mean_squares(1)]
    )
    return pd.DataFrame(cells.numpy(), index, ["lz", "lz_star", "infit", "outfit"])


def recorded_tables(solution: ClassicalSolution, record: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Label the tables of `Diagnostics.record`, each with a plain index."""
    tables = {"item_fit": _item_frame(solution, record["items"])}
    if record["reliability"] is not None:  # a rotation discards it
        table = _reliability_frame(solution, record["reliability"])
        tables["score_reliability"] = table.reset_index(table.index.names[:-1])
    return tables


def recorded_notes(solution: ClassicalSolution, record: dict[str, Any]) -> list[str]:
    """Name the items that S-X² rejects, and the pairs whose Q3 is large."""
    notes, columns = [], solution.fit.encoding.modelled
    p_values = _item_frame(solution, record["items"])["p_value"].dropna().sort_values()
    if misfits := list(p_values.index[holm(p_values.to_numpy()) < _ALPHA]):
        notes.append(
            f"S-X² rejects the curves of {listing(misfits)}, at the {_ALPHA:.0%} level over all "
            "items. In a large sample it detects small misfits too, so look at infit and outfit."
        )
    if pairs := record["dependent_pairs"]:
        shown = [
            f"{columns[a].name!r} and {columns[b].name!r} ({q3:.2f})" for a, b, q3 in pairs[:5]
        ]
        more = "" if len(pairs) == len(shown) else ", among others"
        notes.append(
            f"Yen's Q3 is large for {'; '.join(shown)}{more}. Such items share more than the "
            "factors, which inflates the reliability. Sum them into one item, or add a factor."
        )
    return notes


def _module_of_items(solution: ClassicalSolution) -> NormalFactorModel:
    """Copy the module to the CPU."""
    if not solution.fit.module.layout.levels:
        raise DataError("The model has no binary, ordinal or categorical columns to diagnose.")
    return copy.deepcopy(solution.fit.module).cpu()


def _item_names(solution: ClassicalSolution) -> pd.Index:
    layout, columns = solution.fit.module.layout, solution.fit.encoding.modelled
    positions = sorted(layout.columns[layout.n_continuous :].tolist())
    names: list[Hashable] = [columns[position].name for position in positions]
    return pd.Index(names, name="column", tupleize_cols=False)


def _item_frame(solution: ClassicalSolution, cells: Any) -> pd.DataFrame:
    names = [name for name in _ITEM_COLUMNS if name != "p_value"]
    table = pd.DataFrame(np.asarray(cells, dtype=float), _item_names(solution), names)
    table["p_value"] = chi2.sf(table["s_x2"], table["df"])
    return table[_ITEM_COLUMNS].astype({"df": int})


def _reliability_frame(solution: ClassicalSolution, cells: Any) -> pd.DataFrame:
    index = pd.Index(solution.factor_names, name="factor")
    if groups := group_names(solution.fit.encoding):
        index = pd.MultiIndex.from_product([groups, index], names=["group", "factor"])
    return pd.DataFrame(np.asarray(cells, dtype=float), index, ["marginal", "empirical"])
