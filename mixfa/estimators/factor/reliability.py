"""The reliability of the scale that each factor defines."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import listing
from mixfa.estimators.factor.solution import Solution
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.item_statistics import cronbach_alpha, mcdonald_omega

SALIENT_LOADING = 0.3
# An item is reverse-scored only if its loading is below minus this, and below −2 / √N too. If
# loadings that are only noise set the scoring key, α would be too high.
_MIN_REVERSED_LOADING = 0.1
# Items whose deviations differ by more than this are in different units, and are not added raw.
_MAX_SCALE_RATIO = 10.0


class ScoredEntries(NamedTuple):
    """The model of the standardised entries as they are scored, not of their latent responses."""

    implied: Tensor  # (entries, entries): the correlations
    errors: Tensor  # (entries,): E Var(entry | factors)
    pattern: Tensor  # (entries, factors)

    @classmethod
    def of(cls, solution: Solution, joint: Tensor, errors: Tensor) -> "ScoredEntries":
        """Standardise the covariance of the entries and factors, and the entries' error variances.

        The result is on the CPU, with the entries in the table's order.
        """
        joint, errors, order = joint.cpu(), errors.cpu(), solution.labels.order
        moments = FactorMoments.from_joint(joint, len(solution.axes))
        pattern = moments.standardised(solution.axes.cpu())[0]
        covariance = joint[order][:, order]
        implied = covariance_to_correlation(covariance)
        return cls(implied, errors[order] / covariance.diagonal(), pattern[order])

    def omega(self, entries: np.ndarray, multipliers: np.ndarray) -> tuple[float, Tensor]:
        """Compute `mcdonald_omega` for a weighted sum of some standardised entries."""
        at, key = torch.tensor(entries), torch.tensor(multipliers)
        implied = self.implied[at[:, None], at] * key.outer(key)
        errors, pattern = self.errors[at] * key.square(), self.pattern[at] * key[:, None]
        return mcdonald_omega(implied, errors, pattern)


class Scales(NamedTuple):
    """Which of the pattern matrix's rows each factor's sum score has."""

    members: np.ndarray  # a mask of (entries, factors)
    general: int | None  # a bifactor model's general factor, which sets every item's direction

    @classmethod
    def of(cls, solution: Solution, cut: float | None) -> "Scales":
        """Follow a confirmatory model's pattern, or else give each item to its main factor."""
        if (pattern := solution.pattern) is not None:
            return cls(pattern.may_load.numpy()[solution.labels.order], pattern.general_factor)
        sizes = np.abs(solution.standardised_loadings().to_numpy())
        factors = np.arange(sizes.shape[1])
        cut = (SALIENT_LOADING if len(factors) > 1 else 0.0) if cut is None else cut
        general = 0 if solution.fit.record.rotated_by == "bifactor" else None
        main_factor = np.where(factors == general, -1.0, sizes).argmax(1)
        members = (main_factor[:, None] == factors) | (factors == general)
        return cls(members & (sizes >= cut), general)


def reversal_limit(n_rows: float) -> float:
    """Return how negative an item's standardised loading must be for it to be reverse-scored."""
    return min(max(_MIN_REVERSED_LOADING, 2 / n_rows**0.5), SALIENT_LOADING)


def have_one_unit(deviations: np.ndarray) -> bool:
    """Say whether items of these standard deviations may be added as they stand."""
    return bool(deviations.min() * _MAX_SCALE_RATIO >= deviations.max())


def reliability_table(
    pattern: pd.DataFrame,
    scales: Scales,
    scored: ScoredEntries,
    correlation: pd.DataFrame,
    deviations: pd.Series,
    n_rows: float,
    transformed: Collection[Hashable],
    unshared: Collection[Hashable],
    latent: pd.DataFrame,
) -> pd.DataFrame:
    """Compute each factor's α, ω and AVE, as the estimator's ``reliability`` describes.

    Parameters
    ----------
    pattern : DataFrame of shape (entries, factors)
        The standardised loadings, which give the items' directions. It may have rows for the
        levels of categorical columns, which cannot be summed.
    scales : Scales
    scored : ScoredEntries
        The model from which ω comes. It has the same rows as ``pattern``.
    correlation, deviations : DataFrame, Series
        The items' observed moments, from which α comes.
    n_rows : float
        The size of the fitted table.
    transformed : collection
        The items that the model describes after a transform, so that their raw sum has no ω.
    unshared : collection
        The items that only some of the rows' groups have, so that their sum has no α.
    latent : DataFrame of shape (items, factors)
        The standardised loadings of the items that have latent responses, on which their AVE rests.
    """
    # An item that these rows do not have, as in one booklet, is no part of their sum.
    is_item = pattern.index.isin(deviations.dropna().index)
    members, general = scales.members & is_item[:, None], scales.general
    directions = pattern.to_numpy() if general is None else pattern.to_numpy()[:, [general]]
    is_reversed = members & (directions <= -reversal_limit(n_rows))

    lines = []
    for factor, (is_member, reverses) in enumerate(zip(members.T, is_reversed.T, strict=True)):
        items = np.flatnonzero(is_member)
        line: dict[str, float] = {"n_items": len(items), "n_reversed": int(reverses.sum())}
        lines.append(line)
        if len(items) < 2:
            continue
        chosen = correlation.index.get_indexer(pattern.index[items])
        keys, units = np.where(reverses[items], -1.0, 1.0), deviations.to_numpy()[chosen]
        sums = {"standardised_": keys}
        if have_one_unit(units):
            sums[""] = keys * units / units.max()
        if members[items].sum() == len(items):  # AVE is not defined with cross-loadings
            is_latent = pattern.index[items].isin(latent.index)
            loadings = latent.reindex(pattern.index[items]).to_numpy()[:, factor]
            explained = np.where(is_latent, loadings, scored.pattern[items, factor]) ** 2
            line["standardised_ave"] = explained.mean()
            if is_latent.all():
                line["ave"] = explained.mean()
            elif "" in sums and not (is_latent | pattern.index[items].isin(transformed)).any():
                line["ave"] = np.average(explained, weights=sums[""] ** 2)
        for prefix, multipliers in sums.items():
            products = np.outer(multipliers, multipliers)
            covariance = correlation.to_numpy()[np.ix_(chosen, chosen)] * products
            omega, by_factor = scored.omega(items, multipliers)
            if not pattern.index[items].isin(unshared).any():
                line[f"{prefix}alpha"] = cronbach_alpha(torch.tensor(covariance))
            if prefix or not pattern.index[items].isin(transformed).any():
                line[f"{prefix}omega"] = omega
                line[f"{prefix}omega_hierarchical"] = float(by_factor[factor])
    names = ["n_items", "n_reversed", "alpha", "standardised_alpha", "omega", "standardised_omega"]
    if general is not None:
        names += ["omega_hierarchical", "standardised_omega_hierarchical"]
    names += ["ave", "standardised_ave"]
    table = pd.DataFrame(lines, pattern.columns.rename("factor")).reindex(columns=names)
    table.attrs["reversed"] = list(pattern.index[is_reversed.any(1)])
    table.attrs["left_out"] = list(pattern.index[is_item & ~members.any(1)])
    return table


def reliability_remarks(table: pd.DataFrame) -> list[str]:
    """Say which items the sums reverse or leave out, and why a figure is missing."""
    remarks = []
    if names := table.attrs["reversed"]:
        remarks.append(f"Reversed: {listing(names, 30)}.")
    if names := table.attrs["left_out"]:
        remarks.append(f"In no sum, as they load under {SALIENT_LOADING}: {listing(names, 30)}.")
    scales = table[table["n_items"] > 1]
    if scales["omega"].isna().any():
        remarks.append(
            "A raw sum has no ω if it has a transformed column, and no α either if its items' "
            "deviations differ more than tenfold. The standardised ω is after the transform."
        )
    if scales["standardised_alpha"].isna().any():
        remarks.append(
            "α needs every pair of its items in all groups. Pass reliability one group's rows."
        )
    return remarks
