"""A start for an ensemble that has more columns or levels than a fitted one."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mixfa.heads.discrete import level_proportions
from mixfa.heads.warm_start import Key, entry_places, others, warm_start_heads
from mixfa.models.mixture.coding import LatentCoding
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.utils.column_mapping import ColumnMapping


@torch.no_grad()
def warm_start_members(
    model: MixtureEnsemble,
    fitted: MixtureEnsemble,
    mapping: ColumnMapping,
    values: Tensor,
    weights: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """Give ``model`` the fitted weights. It returns a mask of the entries that had some.

    An added entry starts at its margin, independent of the rest.
    """
    mapping = replace(mapping, widened=frozenset())  # a binary column is a tree already
    margins = [
        _inherit_coding(
            cast(LatentCoding, new), cast(LatentCoding, old), mapping, values, weights, rng
        )
        for new, old in zip(model.codings, fitted.codings, strict=True)
    ]
    places = entry_places(_keys(fitted.pair(0)[0]), _keys(model.pair(0)[0]), mapping)
    for index, lineage in enumerate(model.lineages):
        new, old = model.pair(index)[1], fitted.pair(index)[1]
        new.logits.copy_(old.logits)
        new.means.copy_(margins[lineage])
        for name in ("means", "loadings", "log_noise_variance", "evidence"):
            getattr(new, name)[:, places] = getattr(old, name)
    model.weights.copy_(fitted.weights)
    model.draw_width.copy_(fitted.draw_width)
    model.origin.copy_(margins[model.lineages[model.clustering]])
    for name in ("axes", "origin", "spread"):
        getattr(model, name)[places] = getattr(fitted, name)
    return ~others(places, len(model.origin))


def _keys(coding: LatentCoding) -> list[Key]:
    sizes = zip(coding.columns, np.diff(coding.first_entries).tolist(), strict=True)
    return [(column, k) for column, size in sizes for k in range(size)]


def _inherit_coding(
    new: LatentCoding,
    old: LatentCoding,
    mapping: ColumnMapping,
    values: Tensor,
    weights: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """It returns the entries' means. An added level forks the first leaf, so no entry moves."""
    new.calibrate(values, weights)
    means = new.plant_trees(values, weights, rng)
    warm_start_heads(new.heads, old.heads, mapping)
    numeric = [new.columns.index(mapping.columns[c]) for c in old.columns[: old.n_numeric]]
    new.reach[numeric], new.units[numeric] = old.reach, old.units
    trees = {column: (first, leaves) for column, first, leaves in new.each_tree()}
    for column, _, fitted in old.each_tree():
        first, leaves = trees[mapping.columns[column]]
        leaves[: len(fitted)] = fitted
        shares = level_proportions(values[:, [mapping.columns[column]]], weights, [len(leaves)])
        for level in range(len(fitted), len(leaves)):
            sibling = int((leaves[:level] == level - 1).nonzero())
            leaves[sibling], leaves[level] = 2 * level - 1, 2 * level
            share = shares[level] / (shares[level] + shares[sibling])
            means[first + level - 1] = torch.special.ndtri(share)
    return means
