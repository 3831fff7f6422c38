"""A start for a factor model that has more columns or levels than a fitted one."""

import torch
from torch import Tensor

from mixfa.heads.warm_start import entry_keys, entry_places, level_places, others, warm_start_heads
from mixfa.models.conjugate.model import FactorModel
from mixfa.models.factor.entry_table import entry_chunks
from mixfa.utils.column_mapping import ColumnMapping


@torch.no_grad()
def warm_start_factors(
    model: FactorModel, fitted: FactorModel, mapping: ColumnMapping, values: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Give ``model`` the fitted weights. It returns masks of the added entries and levels."""
    model.calibrate(values, weights)
    warm_start_heads(model.heads, fitted.heads, mapping)
    layout, raw = model.layout, model.raw_loadings
    keys = (entry_keys([*module.continuous, *module.discrete]) for module in (fitted, model))
    positions = entry_places(next(keys), next(keys), mapping)
    # Raw loadings keep every bit, unless a user's own training has moved them off the constraint.
    in_use = fitted.loadings()
    is_settled = torch.allclose(fitted.raw_loadings, in_use, rtol=0, atol=1e-12)
    raw[positions] = fitted.raw_loadings if is_settled else in_use

    is_new = torch.isin(layout.columns, layout.columns.new_tensor(mapping.added_columns))
    if is_new.any():
        directions = layout.centred(
            _covariance_with_scores(model, fitted, mapping, values, weights)
        )
        norm = fitted.layout.squared_norms(in_use).mean()
        scale = (norm / layout.squared_norms(directions)).sqrt()
        raw[is_new[layout.entry_place]] = (directions * layout.per_entry(scale))[
            is_new[layout.entry_place]
        ]
    levels = level_places(fitted.discrete, model.discrete, mapping)
    return others(positions, len(raw)), others(levels, sum(layout.levels))


def _covariance_with_scores(
    model: FactorModel, fitted: FactorModel, mapping: ColumnMapping, values: Tensor, weights: Tensor
) -> Tensor:
    """Under equal norms a loading cannot pass through zero, so it must start on the right side."""
    has_new = ~values[:, mapping.added_columns].isnan().all(1)
    values, weights = values[has_new], weights[has_new]
    scores = fitted.scores(mapping.remap_back(values))
    mass, sums = (torch.zeros_like(model.raw_loadings[:, :1]) for _ in range(2))
    score_sums, products = (torch.zeros_like(model.raw_loadings) for _ in range(2))
    for rows, entries in entry_chunks(*model.split(values), model.layout):
        observed, cells = (
            (part * weights[rows, None]).T for part in (~entries.isnan(), entries.nan_to_num())
        )
        mass, sums = mass + observed.sum(1, keepdim=True), sums + cells.sum(1, keepdim=True)
        score_sums, products = score_sums + observed @ scores[rows], products + cells @ scores[rows]
    jitter = torch.arange(len(mass)).to(mass)[:, None].cos()  # so that no direction is zero
    return products - sums * score_sums / mass.clamp_min(1e-300) + 1e-9 * jitter
