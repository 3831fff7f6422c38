"""Starting values for fine-tuning a factor model on a table with added columns or levels."""

import torch
from torch import Tensor

from mixfa.heads.warm_start import entry_keys, entry_places, level_places, others, warm_start_heads
from mixfa.models.conjugate.model import FactorModel
from mixfa.models.factor.entry_table import entry_chunks
from mixfa.utils.column_mapping import ColumnMapping


@torch.no_grad()
def warm_start_factors(
    model: FactorModel,
    fitted: FactorModel,
    mapping: ColumnMapping,
    values: Tensor,
    sample_weight: Tensor,
) -> tuple[Tensor, Tensor]:
    """Copy the parameters of ``fitted`` into the wider ``model``, and start the added ones.

    Returns the masks of the added entries and of the added levels.
    """
    model.calibrate(values, sample_weight)
    warm_start_heads(model.heads, fitted.heads, mapping)
    layout, raw = model.layout, model.raw_loadings
    keys = (entry_keys([*module.continuous, *module.discrete]) for module in (fitted, model))
    positions = entry_places(next(keys), next(keys), mapping)
    # Copy the raw loadings exactly, unless a user's training has moved them off the constraint.
    in_use = fitted.loadings()
    is_settled = torch.allclose(fitted.raw_loadings, in_use, rtol=0, atol=1e-12)
    raw[positions] = fitted.raw_loadings if is_settled else in_use

    is_new = torch.isin(layout.columns, layout.columns.new_tensor(mapping.added_columns))
    if is_new.any():
        covariance = _covariance_with_scores(model, fitted, mapping, values, sample_weight)
        directions, entries = layout.centred(covariance), is_new[layout.entry_place]
        norm = fitted.layout.squared_norms(in_use).mean()
        scale = (norm / layout.squared_norms(directions)).sqrt()
        raw[entries] = (directions * layout.per_entry(scale))[entries]
    levels = level_places(fitted.discrete, model.discrete, mapping)
    return others(positions, len(raw)), others(levels, sum(layout.levels))


def _covariance_with_scores(
    model: FactorModel,
    fitted: FactorModel,
    mapping: ColumnMapping,
    values: Tensor,
    sample_weight: Tensor,
) -> Tensor:
    """Return the (entries, factors) sums of centred products of the entries and the old scores.

    They give the directions in which added loadings start. The direction matters because, under
    equal norms, a loading cannot change its sign by passing through zero.
    """
    has_new = ~values[:, mapping.added_columns].isnan().all(1)
    values, sample_weight = values[has_new], sample_weight[has_new]
    scores = fitted.scores(mapping.remap_back(values))
    mass, sums = (torch.zeros_like(model.raw_loadings[:, :1]) for _ in range(2))
    score_sums, products = (torch.zeros_like(model.raw_loadings) for _ in range(2))
    for rows, entries in entry_chunks(*model.split(values), model.layout):
        observed = (~entries.isnan()).T * sample_weight[rows]
        cells = entries.nan_to_num().T * sample_weight[rows]
        mass, sums = mass + observed.sum(1, keepdim=True), sums + cells.sum(1, keepdim=True)
        score_sums, products = score_sums + observed @ scores[rows], products + cells @ scores[rows]
    jitter = torch.arange(len(mass)).to(mass)[:, None].cos()  # so that no direction is zero
    return products - sums * score_sums / mass.clamp_min(1e-300) + 1e-9 * jitter
