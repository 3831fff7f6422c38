"""The reliability of the sum of each latent variable's indicators, and the variance extracted."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.reliability import have_one_unit, reversal_limit
from mixfa.estimators.structural.parameters import Estimates
from mixfa.estimators.structural.sample import Sample
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.moments import conditional_moments
from mixfa.models.correlations import PairMoments
from mixfa.models.factor.fit_indices import UntestableError
from mixfa.models.factor.item_statistics import cronbach_alpha
from mixfa.models.factor.likelihood_ratio import Gaussian, likelihood_ratio_test
from mixfa.models.structural.prior import PathPrior

_COLUMNS = ["n_items", "n_reversed", "alpha", "omega", "ave", "standardised_ave"]
_N_NODES = 41


@torch.no_grad()
def reliability_table(estimates: Estimates, sample: Sample) -> pd.DataFrame:
    """As the estimator's ``reliability`` describes. The model must be fitted to the ``sample``."""
    if not (factors := list(estimates.wiring.model.latent)):
        raise DataError("reliability is for latent variables, and the syntax has no =~.")
    groups, table = group_names(estimates.fit.encoding), estimates.table()
    numbers = np.array([line.group for line in estimates.lines])
    loadings = table.iloc[: len(numbers)].assign(number=numbers).query("op == '=~'")
    found = []
    for number in range(len(groups) or 1):
        lines = loadings[loadings["number"] == number]
        scales = _Scales(estimates, number, sample.of_group(number), lines)
        index = pd.Index(factors, name="factor")
        found.append(pd.DataFrame(map(scales.figures, factors), index).reindex(columns=_COLUMNS))
    return pd.concat(found, keys=groups, names=["group"]) if groups else found[0]


@dataclass(frozen=True)
class _Scales:
    """One group's measurement model, with its rows."""

    estimates: Estimates
    number: int
    sample: Sample
    lines: pd.DataFrame  # the group's loadings, from ``parameters_``

    @property
    def group(self) -> GroupModel:
        return self.estimates.fit.module.groups[self.number]

    @property
    def prior(self) -> PathPrior:
        return cast(PathPrior, self.group.prior)

    @cached_property
    def moments(self) -> Gaussian:
        """The moments of the path model's variables, of which the latent ones come first."""
        return Gaussian(*self.prior.moments()[:2])

    @cached_property
    def positions(self) -> dict[str, int]:
        """The place in the encoded rows of each indicator that has an order."""
        columns = enumerate(self.estimates.wiring.columns)
        return {str(c.name): i for i, c in columns if c.is_ordered and c.kind != "segment"}

    @cached_property
    def loadings(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Tabulate the raw and the standardised loadings, as (indicators, latent variables)."""
        latent = list(self.estimates.wiring.model.latent)
        lines = self.lines[self.lines["estimate"] != 0]
        raw, standardised = (
            lines.set_index(["rhs", "lhs"])[name]
            .unstack(fill_value=0.0)
            .reindex([*latent, *self.positions], columns=latent, fill_value=0.0)
            for name in ("estimate", "standardised")
        )
        return raw, standardised

    @cached_property
    def observed(self) -> Tensor:
        """Estimate the encoded columns' covariance: pairwise, but real ones by full information."""
        values, weights = self.sample.values, self.sample.weights
        centre = values.nanmean(0)
        scale = (values - centre).abs().nanmean(0).clamp_min(1e-300)
        standard = (values - centre) / scale
        correlation, deviations = PairMoments.of(standard, weights).correlation()
        found, variables = (
            correlation * deviations.outer(deviations),
            self.estimates.wiring.variables,
        )
        real, first = torch.tensor([*variables.real, *variables.covariates]), variables.n_hidden
        if len(real) and standard[:, real].isnan().any():
            mean, covariance = self.moments
            units = scale[real].outer(scale[real])
            start = Gaussian(
                (mean[first:] - centre[real]) / scale[real], covariance[first:, first:] / units
            )
            with suppress(UntestableError):  # with too many gaps the pairwise estimates stay
                saturated = likelihood_ratio_test(standard[:, real], weights, start)[1]
                found[real[:, None], real] = saturated.covariance
        return found * scale.outer(scale)

    def figures(self, factor: str) -> dict[str, float]:
        raw, standardised = self.loadings
        slopes, directions = (_through_factors(x, factor) for x in (raw, standardised))
        items = [name for name in self.positions if slopes[name] != 0]
        is_reversed = directions[items] <= -reversal_limit(float(self.sample.weights.sum()))
        found: dict[str, float] = {"n_items": len(items), "n_reversed": int(is_reversed.sum())}
        if len(items) < 2:
            return found
        at = torch.tensor([self.positions[name] for name in items])
        keys, covariance = torch.tensor(1.0 - 2 * is_reversed.to_numpy()), self.observed[at][:, at]
        found |= self._extracted(factor, covariance.diagonal())
        if not (have_one_unit(covariance.diagonal().sqrt().numpy()) and self._are_scores(items)):
            return found
        covariance = covariance * keys.outer(keys)
        omega = self._true_variance(factor, slopes, dict(zip(items, keys.tolist(), strict=True)))
        omega /= float(covariance.sum())
        # It is no proportion if the factor is offset by others, as a growth curve's slope may be.
        return found | {
            "alpha": cronbach_alpha(covariance),
            "omega": omega if omega <= 1 else np.nan,
        }

    def _are_scores(self, items: list[str]) -> bool:
        """Say whether the model describes these columns as they stand, with no transform."""
        wiring = self.estimates.wiring
        return all(
            wiring.columns[wiring.with_heads[x]].levels for x in items if x in wiring.with_heads
        )

    def _extracted(self, factor: str, variances: Tensor) -> dict[str, float]:
        """Compute the AVE of the factor's own indicators, unless one loads elsewhere too."""
        (raw, standardised), wiring = self.loadings, self.estimates.wiring
        names = list(raw.index[raw[factor] != 0])
        if (raw.loc[names] != 0).sum(axis=1).max() > 1:
            return {}
        found = {
            "standardised_ave": float((standardised.loc[names, factor] ** 2).mean(skipna=False))
        }
        if all(name in wiring.with_heads for name in names):
            return found | {"ave": found["standardised_ave"]} if self._are_scores(names) else found
        if all(name in wiring.model.modelled and name not in wiring.with_heads for name in names):
            number = wiring.numbers[factor]
            common = (raw.loc[names, factor] ** 2).sum() * self.moments.covariance[number, number]
            found["ave"] = float(common / variances.sum())
        return found

    def _true_variance(self, factor: str, slopes: pd.Series, keys: dict[str, float]) -> float:
        """Compute Var E[Σ_j key_j item_j | factor], with all else in an item counted as error.

        For real items that is (Σ_j key_j λ_j)² φ. An ordered item's predictor is its slope times
        the factor, plus an independent normal remainder. Both are integrated by quadrature, which
        gives the ω of Green and Yang (2009).
        """
        wiring, group, (mean, covariance) = self.estimates.wiring, self.group, self.moments
        variance = covariance[wiring.numbers[factor], wiring.numbers[factor]]
        nodes, masses = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(_N_NODES))
        masses, factors = masses / masses.sum(), nodes * variance.sqrt()
        real = [name for name in keys if name not in wiring.with_heads]
        scores = sum(keys[name] * slopes[name] for name in real) * factors
        if len(real) < len(keys):
            parents, layout, weights = self.prior.parents, group.layout, group.slopes()
            latent = list(wiring.model.latent)
            effects = mean.new_zeros(len(mean))
            effects[: len(latent)] = torch.tensor(slopes[latent].to_numpy())
            own = weights @ effects[parents]
            total = (weights @ covariance[parents][:, parents] * weights).sum(1)
            rest = (total - own.square() * variance).clamp_min(0.0).sqrt()
            grid = weights @ mean[parents] + factors[:, None, None] * own + nodes[:, None] * rest
            by_column = mean.new_zeros(len(wiring.columns))
            for name in keys.keys() - set(real):
                by_column[wiring.with_heads[name]] = keys[name]
            entry_keys = by_column[layout.columns[layout.entry_place]]
            for head, entries in zip(group.ordered, group.entries, strict=True):
                if head.has_levels:
                    expected = conditional_moments(group, head, grid[..., entries].flatten(0, 1))[0]
                    scores = scores + (expected @ entry_keys[entries]).view(_N_NODES, -1) @ masses
        return float(masses @ (scores - masses @ scores).square())


def _through_factors(loadings: pd.DataFrame, factor: str) -> pd.Series:
    """Add up each variable's loadings on a factor, directly and through lower-order factors.

    The factor's own entry is 1.
    """
    latent = list(loadings.columns)
    effects = np.linalg.inv(np.eye(len(latent)) - loadings.loc[latent].fillna(0.0).to_numpy())
    on_latent = pd.Series(effects[:, latent.index(factor)], latent)
    return pd.concat([on_latent, loadings.drop(index=latent).fillna(0.0) @ on_latent])
