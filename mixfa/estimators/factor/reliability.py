"""The reliability of the scale that each factor defines."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.estimators.factor.record import FactorModule
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor import FactorModel
from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.classical import cronbach_alpha, mcdonald_omega
from mixfa.models.factor.true_scores import error_variances

SALIENT_LOADING = 0.3
# Items whose deviations differ by more than this are in different units, and are not added raw.
_MAX_SCALE_RATIO = 10.0


class ScoredEntries(NamedTuple):
    """The model of the standardised entries as they are scored, not of their latent responses."""

    implied: Tensor  # (entries, entries): the correlations
    errors: Tensor  # (entries,): E Var(entry | factors)
    pattern: Tensor  # (entries, factors)

    @classmethod
    def of(cls, module: FactorModule, axes: Tensor, order: np.ndarray) -> "ScoredEntries":
        """On the CPU, with the entries in this order."""
        joint = module.implied_covariance().cpu()
        if isinstance(module, FactorModel):
            errors = error_variances(module)
        else:
            errors = module.error_variances().cpu()
        pattern = FactorMoments.from_joint(joint, module.n_components).standardised(axes.cpu())[0]
        covariance = joint[order][:, order]
        implied = covariance_to_correlation(covariance)
        return cls(implied, errors[order] / covariance.diagonal(), pattern[order])

    def omega(self, entries: np.ndarray, keys: np.ndarray) -> tuple[float, Tensor]:
        """`mcdonald_omega` of some entries, each multiplied by its key of ±1."""
        at, signs = torch.tensor(entries), torch.tensor(keys)[:, None]
        implied = self.implied[at[:, None], at] * signs * signs.T
        return mcdonald_omega(implied, self.errors[at], self.pattern[at] * signs)


def reliability_table(
    pattern: pd.DataFrame,
    scored: ScoredEntries,
    correlation: pd.DataFrame,
    deviations: pd.Series,
    cut: float,
    general: int | None,
) -> pd.DataFrame:
    """α and ω of each factor's sum score, as ``MixedFactorAnalysis.reliability`` describes.

    ``correlation`` and ``deviations`` are the items' own. ``pattern`` may have further rows, for
    the levels of categorical columns, which cannot be summed. It assigns the items to scales, and
    ω is from ``scored``, which has the same rows. ``general`` is a bifactor model's general factor.
    """
    is_item = pattern.index.isin(correlation.index)
    loadings, entries = pattern.to_numpy()[is_item], np.flatnonzero(is_item)
    position = correlation.index.get_indexer(pattern.index[is_item])
    is_general = np.arange(pattern.shape[1]) == general
    main_factor = np.where(is_general, -1.0, np.abs(loadings)).argmax(1)

    lines = []
    for factor in range(pattern.shape[1]):
        belongs = (main_factor == factor) | (factor == general)
        items = np.flatnonzero(belongs & (np.abs(loadings[:, factor]) >= cut))
        keys = np.sign(loadings[items, factor if general is None else general])
        line: dict[str, float] = {"n_items": len(items), "n_reversed": int((keys < 0).sum())}
        if len(items) > 1:
            chosen = position[items]
            keyed = correlation.to_numpy()[np.ix_(chosen, chosen)] * np.outer(keys, keys)
            scales = deviations.to_numpy()[chosen] / deviations.to_numpy()[chosen].max()
            if scales.min() * _MAX_SCALE_RATIO >= 1:
                line["alpha"] = cronbach_alpha(torch.tensor(keyed * np.outer(scales, scales)))
            omega, by_factor = scored.omega(entries[items], keys)
            line |= {
                "standardised_alpha": cronbach_alpha(torch.tensor(keyed)),
                "omega": omega,
                "omega_hierarchical": float(by_factor[factor]),
            }
        lines.append(line)
    names = ["n_items", "n_reversed", "alpha", "standardised_alpha", "omega"]
    if general is not None:
        names.append("omega_hierarchical")
    return pd.DataFrame(lines, pattern.columns.rename("factor")).reindex(columns=names)
