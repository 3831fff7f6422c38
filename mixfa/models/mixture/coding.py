"""How a table's cells stand for Gaussian entries: as points, intervals, or a path of signs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads import CountHead, PositiveHead, ProbitHead, RealHead, WarpedHead
from mixfa.heads.discrete import level_proportions
from mixfa.heads.gaussian import GaussianHead, column_moments
from mixfa.heads.logarithmic import LinearPositiveHead

_TABLE_POINTS = 4096
_TABLE_MARGIN = 1.0  # deviations past the fitted cells; a bent scale soon gives wild means beyond


class Readout(NamedTuple):
    """What turns an entry's Gaussian into a column's mean or probabilities.

    Columns are in the order of their entries: numeric, ordinal, and then those without an order.
    """

    values: np.ndarray  # (numeric columns, points): the cell that each point of a grid stands for
    grids: np.ndarray  # (numeric columns, 2): the first point and the spacing
    edges: np.ndarray  # (ordinal columns, most levels + 1)
    entries: np.ndarray  # each column's first entry, and the last one's end
    outputs: np.ndarray  # the same for its outputs: one mean, or a probability for each level
    leaves: np.ndarray  # for the outputs of unordered columns, the level's node in its tree


def _numeric_head(kind: str, columns: list[int], bent: bool) -> GaussianHead:
    if not bent and kind == "count":
        return WarpedHead(columns, kind, "identity")
    if not bent:
        return RealHead(columns) if kind == "real" else LinearPositiveHead(columns)
    return {"real": WarpedHead, "positive": PositiveHead, "count": CountHead}[kind](columns)


class LatentCoding(nn.Module):
    """A column without an order is a balanced binary tree with its levels at the leaves.

    Each inner node has an entry, whose sign picks the branch, so the probabilities of the levels
    sum to one and a cell observes only log₂(levels) entries. Node i's children are 2i + 1 and
    2i + 2. ``bent`` lets skewed columns take a logarithm-like transform.
    """

    leaves: Tensor
    reach: Tensor
    units: Tensor

    def __init__(self, kinds: Sequence[str], levels: Sequence[int], bent: bool) -> None:
        super().__init__()
        self.bent = bent
        by_kind = {
            kind: [i for i, found in enumerate(kinds) if found == kind] for kind in set(kinds)
        }
        heads: dict[str, GaussianHead] = {
            k: _numeric_head(k, by_kind[k], bent)
            for k in ("real", "positive", "count")
            if k in by_kind
        }
        self.n_numeric = sum(len(head.columns) for head in heads.values())
        if ordinal := by_kind.get("ordinal"):
            heads["ordinal"] = ProbitHead(ordinal, [levels[i] for i in ordinal])
        # The mixture has the means and variances, so the heads lend only their transforms.
        for head in heads.values():
            for name, unused in list(head.named_parameters()):
                delattr(head, name)
                head.register_buffer(name, unused.data, persistent=False)
        self.heads = nn.ModuleDict(heads)
        self.trees = [i for i, kind in enumerate(kinds) if kind in ("binary", "categorical")]
        self.tree_levels = [levels[i] for i in self.trees]
        self.columns = [i for head in heads.values() for i in head.columns.tolist()] + self.trees
        self.n_scalars = len(self.columns) - len(self.trees)
        self.first_entries = np.cumsum(
            [0, *[1] * self.n_scalars, *(n - 1 for n in self.tree_levels)]
        )
        self.output_sizes = [max(1, levels[i]) for i in self.columns]
        self.register_buffer("leaves", torch.zeros(sum(self.tree_levels), dtype=torch.long))
        self.register_buffer("units", torch.ones(self.n_numeric, dtype=torch.float64))
        self.register_buffer("reach", torch.zeros(self.n_numeric, 2, dtype=torch.float64))

    @property
    def parts(self) -> list[GaussianHead]:
        return cast(list[GaussianHead], list(self.heads.values()))

    @property
    def n_entries(self) -> int:
        return int(self.first_entries[-1])

    def entries_of(self, columns: Sequence[int]) -> Tensor:
        """A mask over the entries."""
        return torch.from_numpy(np.isin(self.columns, columns).repeat(np.diff(self.first_entries)))

    def each_tree(self) -> Iterator[tuple[int, int, Tensor]]:
        """Its column, its first entry, and its levels' nodes."""
        leaves = self.leaves.split(self.tree_levels) if self.trees else []
        return zip(self.trees, self.first_entries[self.n_scalars :].tolist(), leaves, strict=False)

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """Fit the transforms."""
        limits = [self.reach[:0]]
        for head in self.parts:
            head.calibrate(values[:, head.columns], weights)
            standard = head.standardise(values[:, head.columns]).nan_to_num()
            limits.append(
                torch.stack([standard.amin(0) - _TABLE_MARGIN, standard.amax(0) + _TABLE_MARGIN], 1)
            )
        self.reach = torch.cat(limits)[: self.n_numeric]
        self.units = column_moments(values[:, self.columns[: self.n_numeric]], weights)[
            1
        ].clamp_min(1e-300)

    @torch.no_grad()
    def plant_trees(self, values: Tensor, weights: Tensor, rng: np.random.Generator) -> Tensor:
        """Deal the levels out to the leaves at random, and return the entries' means."""
        means = values.new_zeros(self.n_entries)
        for column, first, leaves in self.each_tree():
            count = len(leaves)
            shares = level_proportions(values[:, [column]], weights, [count])
            # Dealt by frequency, so that the levels' names do not matter.
            leaves[shares.argsort(stable=True)] = torch.from_numpy(
                count - 1 + rng.permutation(count)
            )
            mass = np.zeros(2 * count - 1)
            mass[leaves.numpy()] = shares.numpy()
            for node in reversed(range(count - 1)):
                mass[node] = mass[2 * node + 1] + mass[2 * node + 2]
            means[first : first + count - 1] = torch.special.ndtri(
                torch.from_numpy(mass[2::2] / mass[: count - 1])
            )
        return means

    def read(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each row's entries and their limits, NaN where there is none; and its log-Jacobian."""
        cells = [
            values.new_empty(len(values), 3, 0),
            *(h.read(values[:, h.columns]) for h in self.parts),
        ]
        lower, upper, log_jacobian = torch.cat(cells, 2).unbind(1)
        found = [
            (torch.arange(self.n_scalars, device=values.device).expand_as(lower), lower, upper)
        ]
        for column, first, leaves in self.each_tree():
            # A node's number plus one spells its path in binary, after the leading 1.
            path = (leaves[values[:, column].nan_to_num().long()] + 1)[:, None]
            below = torch.arange(
                (2 * len(leaves) - 1).bit_length() - 1, 0, -1, device=values.device
            )
            parent, right = path >> below, (path >> (below - 1)) & 1 > 0
            zero = torch.where((parent == 0) | values[:, [column]].isnan(), torch.nan, 0.0).to(
                values
            )
            limits = (
                torch.where(right, zero, zero - torch.inf),
                torch.where(right, zero + torch.inf, zero),
            )
            found.append((first + (parent - 1).clamp_min(0), *limits))
        entries, lows, highs = (torch.cat(part, 1) for part in zip(*found, strict=True))
        return entries, lows, highs, (log_jacobian * (lower == upper)).sum(1)

    def decode(self, latent: Tensor) -> Tensor:
        """The cells that (rows, entries) stand for, in the table's order."""
        sizes = [len(head.columns) for head in self.parts]
        scalars = latent[:, : self.n_scalars].split(sizes, 1) if sizes else []
        cells = [
            h.unwarp(h.centre + h.scale * own) for h, own in zip(self.parts, scalars, strict=True)
        ]
        for _, first, leaves in self.each_tree():
            node, inner = torch.zeros_like(latent[:, :1], dtype=torch.long), len(leaves) - 1
            for _ in range(inner.bit_length()):
                right = latent.gather(1, first + node.clamp_max(inner - 1)) > 0
                node = torch.where(node < inner, 2 * node + 1 + right, node)
            cells.append(leaves.argsort()[node - inner].to(latent.dtype))
        return self.in_table_order(cells)

    def decide(self, outputs: Tensor) -> Tensor:
        """From means and probabilities to the best valid guesses, in the table's order."""
        cells = []
        for head in self.parts:
            size = sum(head.levels) if isinstance(head, ProbitHead) else len(head.columns)
            own, outputs = outputs[:, :size], outputs[:, size:]
            if isinstance(head, ProbitHead):
                cells.append(head.decide(own))
            else:
                least = head.unwarp(torch.full_like(head.centre, -torch.inf))
                cells.append(head.nearest_valid(own.maximum(least)))
        trees = outputs.split(self.tree_levels, 1) if self.trees else []
        return self.in_table_order(
            cells + [own.argmax(1, keepdim=True).to(outputs.dtype) for own in trees]
        )

    def in_table_order(self, cells: list[Tensor]) -> Tensor:
        return torch.cat(cells, 1)[:, np.argsort(self.columns)]

    @cached_property
    @torch.no_grad()
    def readout(self) -> Readout:
        spacing = self.reach.diff() / (_TABLE_POINTS - 1)
        grid = (
            self.reach[:, 0]
            + torch.arange(_TABLE_POINTS, device=spacing.device)[:, None] * spacing.T
        )
        values, edges = [grid[:, :0]], grid.new_zeros(0, 3)
        for head in self.parts:
            if isinstance(head, ProbitHead):
                edges = head.edges
            else:
                own, grid = grid[:, : len(head.columns)], grid[:, len(head.columns) :]
                values.append(head.unwarp(head.centre + head.scale * own))
        outputs = np.cumsum([0, *self.output_sizes])
        leaves = np.r_[np.zeros(outputs[self.n_scalars], int), self.leaves.numpy(force=True)]
        tables = torch.cat(values, 1).T, torch.cat([self.reach[:, :1], spacing], 1), edges
        return Readout._make(
            [
                *(np.array(t.numpy(force=True), order="C") for t in tables),
                self.first_entries,
                outputs,
                leaves,
            ]
        )
