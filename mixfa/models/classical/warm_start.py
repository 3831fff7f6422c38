"""A start for a model that has more columns, levels or groups than a fitted one."""

from typing import Any

import torch
from torch import Tensor

from mixfa.heads.warm_start import entry_keys, entry_places, level_places, others, warm_start_heads
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.starts import assign_standardised, margin_information
from mixfa.models.correlations import PairMoments
from mixfa.models.factor.entry_table import entry_chunks
from mixfa.utils.column_mapping import ColumnMapping


@torch.no_grad()
def warm_start_normal(
    model: NormalFactorModel,
    fitted: NormalFactorModel,
    mapping: ColumnMapping,
    values: Tensor,
    weights: Tensor,
) -> tuple[Tensor, Tensor]:
    """Give ``model`` the fitted parameters, and return masks of the added entries and levels.

    An added group starts as the first one.
    """
    model.calibrate(values, weights)
    first, old_first, layout = model.groups[0], fitted.groups[0], model.layout
    information = margin_information(first, values, weights)
    positions = entry_places(entry_keys(old_first.ordered), entry_keys(first.ordered), mapping)
    is_new = torch.isin(layout.columns, layout.columns.new_tensor(mapping.added_columns))
    if is_new.any():
        structure = _correlations_with_scores(model, fitted, mapping, values, weights)
    levels = level_places(old_first.discrete, first.discrete, mapping)
    is_added = others(levels, sum(layout.levels))
    for number, group in enumerate(model.groups):
        old = fitted.groups[number if number < len(fitted.groups) else 0]
        warm_start_heads(group.heads, old.heads, mapping)
        _keep_thresholds(group, is_added)
        group.raw_loadings[positions] = old.raw_loadings
        group.prior.load_state_dict(old.prior.state_dict())
        if is_new.any():
            loadings = 0.7 * structure * model.may_load
            assign_standardised(group, loadings, information, is_new[layout.entry_place])
        group.raw_loadings.mul_(model.may_load)  # in case the pattern has changed
    return others(positions, len(model.raw_loadings)), is_added


def _keep_thresholds(group: GroupModel, is_added: Tensor) -> None:
    """Under a cumulative link, split each added level off from an old neighbour.

    That is the nearest old level below it, or else the first above. The two share the old level's
    probability, so the thresholds between the old levels stay where they were.
    """
    heads: list[Any] = group.discrete
    for head, added in zip(heads, is_added.split([sum(x.levels) for x in heads]), strict=True):
        if head.parametrisation != "cumulative":
            continue
        for logits, is_new in zip(
            *(x.split(head.levels) for x in (head.intercept, added)), strict=True
        ):
            if is_new.any() and not is_new.all():
                parent = ((~is_new).cumsum(0) - 1).clamp_min(0)
                totals = parent.bincount(logits.exp()).log()
                logits += (logits[~is_new] - totals)[parent]


def _correlations_with_scores(
    model: NormalFactorModel,
    fitted: NormalFactorModel,
    mapping: ColumnMapping,
    values: Tensor,
    weights: Tensor,
) -> Tensor:
    """Correlate each entry with the fitted model's scores, giving shape (entries, factors)."""
    has_new = ~values[:, mapping.added_columns].isnan().all(1)
    values, weights, size = values[has_new], weights[has_new], len(model.raw_loadings)
    scores = fitted.scores(mapping.remap_back(values))
    moments = PairMoments(size + model.n_components, weights)
    for rows, entries in entry_chunks(*model.split(values), model.layout):
        moments.add(torch.cat([entries, scores[rows]], 1), weights[rows])
    return moments.correlation()[0][:size, size:].nan_to_num()
