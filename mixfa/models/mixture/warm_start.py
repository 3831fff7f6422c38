"""Warm-starting an ensemble from a fitted one that may have fewer columns or levels."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mixfa.heads.levels import level_proportions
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
    sample_weight: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """Copy the fitted parameters into ``model``, and return an (entries,) mask of the old entries.

    A new entry starts at its margin in the (rows, columns) ``values``, independent of the others.
    """
    mapping = replace(mapping, widened=frozenset())  # a binary column is a tree already
    marginal_means = [
        _warm_start_coding(
            cast(LatentCoding, new), cast(LatentCoding, old), mapping, values, sample_weight, rng
        )
        for new, old in zip(model.codings, fitted.codings, strict=True)
    ]
    positions = entry_places(_entry_keys(fitted.coding(0)), _entry_keys(model.coding(0)), mapping)
    for index, lineage in enumerate(model.lineages):
        new, old = model.member(index), fitted.member(index)
        new.logits.copy_(old.logits)
        new.means.copy_(marginal_means[lineage])
        for name in ("means", "loadings", "log_noise_variance", "evidence"):
            getattr(new, name)[:, positions] = getattr(old, name)
    model.weights.copy_(fitted.weights)
    model.draw_width.copy_(fitted.draw_width)
    model.origin.copy_(marginal_means[model.lineages[model.clustering]])
    for name in ("axes", "origin", "spread"):
        getattr(model, name)[positions] = getattr(fitted, name)
    return ~others(positions, len(model.origin))


def _entry_keys(coding: LatentCoding) -> list[Key]:
    """For each entry: its column, and its position among that column's entries."""
    sizes = zip(coding.columns, np.diff(coding.entry_offsets).tolist(), strict=True)
    return [(column, k) for column, size in sizes for k in range(size)]


def _warm_start_coding(
    new: LatentCoding,
    old: LatentCoding,
    mapping: ColumnMapping,
    values: Tensor,
    sample_weight: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """Calibrate ``new``, copy what ``old`` had, and return the (entries,) marginal means.

    A tree of L levels has its first leaf at node L − 1. A new level splits that leaf in two, which
    appends one inner node and leaves the old entries where they are.
    """
    new.calibrate(values, sample_weight)
    means = new.assign_leaves(values, sample_weight, rng)
    warm_start_heads(new.heads, old.heads, mapping)
    numeric = [new.columns.index(mapping.columns[c]) for c in old.columns[: old.n_numeric]]
    new.reach[numeric], new.units[numeric] = old.reach, old.units
    trees = {column: (first, leaves) for column, first, leaves in new.trees()}
    for column, _, old_leaves in old.trees():
        new_column = mapping.columns[column]
        first, leaves = trees[new_column]
        placed = list(mapping.levels[column])
        leaves[placed] = old_leaves
        proportions = level_proportions(values[:, [new_column]], sample_weight, [len(leaves)])
        for level in sorted(set(range(len(leaves))) - set(placed)):
            node = len(placed) - 1
            sibling = next(other for other in placed if leaves[other] == node)
            leaves[sibling], leaves[level] = 2 * node + 1, 2 * node + 2
            placed.append(level)
            p_positive = proportions[level] / (proportions[level] + proportions[sibling])
            means[first + node] = torch.special.ndtri(p_positive)
    return means
