"""The reliability of the scale that each factor defines."""

import numpy as np
import pandas as pd
import torch

from mixfa.models.factor.classical import cronbach_alpha, mcdonald_omega

SALIENT_LOADING = 0.3
# Items whose deviations differ by more than this are in different units, and are not added raw.
_MAX_SCALE_RATIO = 10.0


def reliability_table(
    pattern: pd.DataFrame,
    pearson_pattern: pd.DataFrame,
    phi: torch.Tensor,
    correlation: pd.DataFrame,
    deviations: pd.Series,
    cut: float,
    general: int | None,
) -> pd.DataFrame:
    """α and ω of each factor's sum score, as ``MixedFactorAnalysis.reliability`` describes.

    ``correlation`` and ``deviations`` are the items' own. ``pattern`` may have further rows, for
    the levels of categorical columns, which cannot be summed. It assigns the items to scales, and
    ω is from ``pearson_pattern``, that of the items as they are scored. ``general`` is a bifactor
    model's general factor.
    """
    is_item = pattern.index.isin(correlation.index)
    loadings, scored = pattern.to_numpy()[is_item], pearson_pattern.to_numpy()[is_item]
    position = correlation.index.get_indexer(pattern.index[is_item])
    main_factor = np.where(np.arange(len(phi)) == general, -1.0, np.abs(loadings)).argmax(1)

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
            omega, by_factor = mcdonald_omega(torch.tensor(scored[items] * keys[:, None]), phi)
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
