"""The map between a table's cells and the entries of a latent Gaussian vector."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.errors import DataError
from mixfa.heads import ProbitHead, QuantileHead
from mixfa.heads.gaussian import GaussianHead
from mixfa.heads.levels import level_proportions
from mixfa.heads.registry import build_heads
from mixfa.heads.summaries import column_moments

TREE_TYPES = ("binary", "categorical")
HEAPED = "heaped"  # in place of a type, it gives that one column a ``QuantileHead``
_LINEARITY = 0.97
_GRID_POINTS = 4096
# How far the grid extends past the training cells, in standard deviations. Further out, an inverse
# transform can grow so fast that it would dominate a predicted mean.
_GRID_MARGIN = 1.0


class Cells(NamedTuple):
    """Constraints lower ≤ x[entry] ≤ upper, each of shape (rows, slots).

    The limits are equal for a point, and NaN where nothing is observed.
    """

    entries: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Readout(NamedTuple):
    """Lookup tables from which compiled code computes a column's mean or level probabilities.

    Columns are in the coding's order. A column's *outputs* are its mean if it is numeric, and
    otherwise one probability per level.
    """

    values: np.ndarray  # (numeric columns, grid points): the inverse transform on a regular grid
    grids: np.ndarray  # (numeric columns, 2): the grid's first point and its spacing
    edges: np.ndarray  # (ordinal columns, max levels + 1): the thresholds
    entries: np.ndarray  # (columns + 1,): the offsets of the columns' entries
    outputs: np.ndarray  # (columns + 1,): the offsets of their outputs
    leaves: np.ndarray  # (outputs,): for a level of an unordered column, its node in the tree


def _build_transforms(
    types: Sequence[str], levels: Sequence[int], warped: bool, quantile: bool
) -> dict[str, GaussianHead]:
    """The registry's heads: the numeric types in its order, and then the ordinal one."""
    by_quantiles = {
        kind: partial(QuantileHead, kind=kind, linearity=0.0 if warped else _LINEARITY)
        for kind in ("real", "positive", "count")
        if quantile
    }
    heads = build_heads(
        ["ignore" if name in TREE_TYPES else name for name in types],
        levels,
        by_quantiles | {HEAPED: partial(QuantileHead, linearity=_LINEARITY)},
        variants=("warped" if warped else "linear", "probit"),
    )
    for name, head in heads.items():
        has_levels = any(levels[column] for column in head.columns.tolist())
        if name != "ordinal" and (has_levels or not head.supports("gaussian")):
            raise DataError(
                f"FactorMixture cannot model the type {name!r}, which is not a number that is "
                "Gaussian after a transform. Give its columns another type, or use another model."
            )
        # The components hold the means and variances, so the heads supply only fixed transforms.
        for key, parameter in list(head.requires_grad_(False).named_parameters(recurse=False)):
            delattr(head, key)
            is_used = key not in ("intercept", "log_noise_variance")
            head.register_buffer(key, parameter.data, persistent=is_used)
    if "ordinal" in heads:
        heads["ordinal"] = heads.pop("ordinal")
    return cast(dict[str, GaussianHead], heads)


class LatentCoding(nn.Module):
    """Reads each cell as a point or an interval of one or more entries of a Gaussian vector.

    A numeric or ordinal column has one entry, and its head gives the transform or the thresholds.
    An unordered column of L levels is a balanced binary tree with the levels at its leaves. Each
    of the L − 1 inner nodes has an entry, whose sign selects the branch. So the probabilities of
    the levels sum to one, and a cell constrains only about log₂ L entries. Node i has the
    children 2i + 1 (negative) and 2i + 2 (positive).

    Parameters
    ----------
    types : sequence of str
        Each column's type: a name in ``COLUMN_TYPES``.
    levels : sequence of int
        Each column's number of levels, or 0 if it is numeric.
    warped : bool
        Whether to use the heads' "warped" variants, which give skewed columns a log-like
        transform, or their "linear" ones. A type without that variant uses its default head.
    quantile : bool, default=False
        Whether real, positive and count columns get a ``QuantileHead`` instead. It gives normal
        scores if ``warped``, and otherwise keeps the column's shape.

    Attributes
    ----------
    columns : list of int
        The table's columns in the coding's order: numeric, ordinal, and then unordered.
    n_numeric, n_scalars : int
        The number of numeric columns, and that of numeric and ordinal columns together.
    leaves : Tensor of shape (levels of all unordered columns,)
        Each level's node in its column's tree.
    units : Tensor of shape (n_numeric,)
        The columns' standard deviations in the data's units, which scale prediction errors.
    reach : Tensor of shape (n_numeric, 2)
        The ends of the readout's grids, in standardised units.

    Raises
    ------
    DataError
        If a type has no head, or one that is not a transformed Gaussian.
    """

    # The buffers' names are keys in model files.
    leaves: Tensor
    reach: Tensor
    units: Tensor

    def __init__(
        self, types: Sequence[str], levels: Sequence[int], warped: bool, quantile: bool = False
    ) -> None:
        super().__init__()
        self.warped = warped
        heads = _build_transforms(types, levels, warped, quantile)
        self.heads = nn.ModuleDict(heads)
        # Lists, so that a head is not registered as a submodule twice.
        self.numeric_heads = [head for name, head in heads.items() if name != "ordinal"]
        self.ordinal_heads = [cast(ProbitHead, heads["ordinal"])] if "ordinal" in heads else []
        self.tree_columns = [column for column, name in enumerate(types) if name in TREE_TYPES]
        self.tree_levels = [levels[column] for column in self.tree_columns]
        scalar_columns = [column for head in heads.values() for column in head.columns.tolist()]
        self.columns = scalar_columns + self.tree_columns
        self.n_numeric = sum(len(head.columns) for head in self.numeric_heads)
        self.n_scalars = len(scalar_columns)
        entry_sizes = [1] * self.n_scalars + [n_levels - 1 for n_levels in self.tree_levels]
        self.entry_offsets = np.cumsum([0, *entry_sizes])
        self.output_sizes = [max(1, levels[column]) for column in self.columns]
        self.register_buffer("leaves", torch.zeros(sum(self.tree_levels), dtype=torch.long))
        self.register_buffer("units", torch.ones(self.n_numeric, dtype=torch.float64))
        self.register_buffer("reach", torch.zeros(self.n_numeric, 2, dtype=torch.float64))

    @property
    def scalar_heads(self) -> list[GaussianHead]:
        """The heads of the columns that have one entry each, in the coding's order."""
        return [*self.numeric_heads, *self.ordinal_heads]

    @property
    def n_entries(self) -> int:
        """The length of the Gaussian vector."""
        return int(self.entry_offsets[-1])

    def entry_mask(self, columns: Sequence[int]) -> Tensor:
        """A mask of shape (entries,) that selects the entries of these columns."""
        return torch.from_numpy(np.isin(self.columns, columns).repeat(np.diff(self.entry_offsets)))

    def trees(self) -> Iterator[tuple[int, int, Tensor]]:
        """For each unordered column: its position, its first entry, and a view of its leaves."""
        leaves = self.leaves.split(self.tree_levels) if self.tree_columns else []
        first_entries = self.entry_offsets[self.n_scalars : -1].tolist()
        return zip(self.tree_columns, first_entries, leaves, strict=True)

    @torch.no_grad()
    def calibrate(self, values: Tensor, sample_weight: Tensor) -> None:
        """Fit the transforms and thresholds to the margins of (rows, columns) values."""
        for head in self.scalar_heads:
            head.calibrate(values[:, head.columns], sample_weight)
        grid_ends = [self.reach[:0]]
        for head in self.numeric_heads:
            standardised = head.standardise(values[:, head.columns]).nan_to_num()
            ends = standardised.amin(0) - _GRID_MARGIN, standardised.amax(0) + _GRID_MARGIN
            grid_ends.append(torch.stack(ends, 1))
        self.reach = torch.cat(grid_ends)
        _, std = column_moments(values[:, self.columns[: self.n_numeric]], sample_weight)
        self.units = std.clamp_min(1e-300)

    @torch.no_grad()
    def assign_leaves(
        self, values: Tensor, sample_weight: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Assign levels to leaves at random, and return the (entries,) means that fit the margins.

        At unit variance, a node's mean is Φ⁻¹(P(positive child) / P(node)). The other entries are
        standardised, so their mean is zero.
        """
        means = values.new_zeros(self.n_entries)
        for column, first, leaves in self.trees():
            n_levels = len(leaves)
            n_inner = n_levels - 1
            proportions = level_proportions(values[:, [column]], sample_weight, [n_levels])
            # In order of frequency, so that the levels' names do not affect the fit.
            by_frequency = proportions.argsort(stable=True)
            leaves[by_frequency] = torch.from_numpy(n_inner + rng.permutation(n_levels))
            mass = np.zeros(n_inner + n_levels)
            mass[leaves.numpy()] = proportions.numpy()
            for node in reversed(range(n_inner)):
                mass[node] = mass[2 * node + 1] + mass[2 * node + 2]
            positive = torch.from_numpy(mass[2::2] / mass[:n_inner])
            means[first : first + n_inner] = torch.special.ndtri(positive)
        return means

    def read_scalars(self, values: Tensor) -> Tensor:
        """The scalar columns' limits and log-Jacobians, as (rows, 3, n_scalars)."""
        cells = [head.read(values[:, head.columns]) for head in self.scalar_heads]
        return torch.cat([values.new_empty(len(values), 3, 0), *cells], 2)

    def read(
        self, values: Tensor, scalars: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Express (rows, columns) values as constraints lower ≤ x[entry] ≤ upper.

        A row has one *slot* for each scalar column, and one for each layer of each tree.
        ``scalars`` is the result of ``read_scalars``, if the caller already has it.

        Returns
        -------
        entries, lower, upper : Tensor of shape (rows, slots)
            The limits are equal for a point, and NaN for a missing cell or an unused slot.
        log_jacobian : Tensor of shape (rows,)
            Σ log |dx / d cell| over the points, less Σ log(bin width) over the intervals.
        """
        scalars = self.read_scalars(values) if scalars is None else scalars
        lower, upper, log_jacobian = scalars.unbind(1)
        entries = torch.arange(self.n_scalars, device=values.device).expand_as(lower)
        slots = [(entries, lower, upper)]
        for column, first, leaves in self.trees():
            slots.append(_read_tree(values[:, column], first, leaves))
        entries, all_lower, all_upper = (torch.cat(part, 1) for part in zip(*slots, strict=True))
        return entries, all_lower, all_upper, log_jacobian.sum(1)

    def read_cells(self, values: Tensor, scalars: Tensor | None = None) -> tuple[Cells, Tensor]:
        """The results of ``read``, with the constraints as the compiled code takes them."""
        entries, lower, upper, log_jacobian = self.read(values, scalars)
        return Cells(as_array(entries.int()), as_array(lower), as_array(upper)), log_jacobian

    def decode(self, latent: Tensor) -> Tensor:
        """Map (rows, entries) Gaussian vectors to (rows, columns) cells, in the table's order."""
        cells = _inverse_transforms(self.scalar_heads, latent)
        for _, first, leaves in self.trees():
            node, n_inner = torch.zeros_like(latent[:, :1], dtype=torch.long), len(leaves) - 1
            for _ in range(n_inner.bit_length()):
                is_positive = latent.gather(1, first + node.clamp_max(n_inner - 1)) > 0
                node = torch.where(node < n_inner, 2 * node + 1 + is_positive, node)
            cells.append(leaves.argsort()[node - n_inner].to(latent.dtype))
        return self._in_table_order(cells)

    def decode_numeric(self, latent: Tensor) -> Tensor:
        """Map (..., n_numeric) entries to the numeric columns' cells, in the coding's order."""
        flat = latent.flatten(0, -2)
        cells = torch.cat([flat[:, :0], *_inverse_transforms(self.numeric_heads, flat)], 1)
        return cells.view_as(latent)

    def point_predictions(self, outputs: Tensor) -> Tensor:
        """Map (rows, outputs) means and probabilities to (rows, columns) cells.

        A numeric column gets the valid value nearest to its mean, an ordinal one its median, and
        an unordered one its mode.
        """
        sizes = [len(head.columns) for head in self.numeric_heads]
        sizes += [sum(head.levels) for head in self.ordinal_heads]
        blocks = iter(outputs.split(sizes + self.tree_levels, 1))
        cells = []
        for head in self.numeric_heads:
            # The readout extrapolates linearly, so a mean can lie outside a bounded support.
            infinity = torch.full_like(head.centre, torch.inf)
            mean = next(blocks).maximum(head.unwarp(-infinity)).minimum(head.unwarp(infinity))
            cells.append(head.nearest_valid(mean))
        cells += [head.decide(next(blocks)) for head in self.ordinal_heads]
        cells += [block.argmax(1, keepdim=True).to(outputs.dtype) for block in blocks]
        return self._in_table_order(cells)

    def _in_table_order(self, cells: list[Tensor]) -> Tensor:
        return torch.cat(cells, 1)[:, np.argsort(self.columns)]

    @cached_property
    @torch.no_grad()
    def readout(self) -> Readout:
        """The lookup tables. They are cached, so the coding must be final before the first use."""
        start, spacing = self.reach[:, :1], self.reach.diff() / (_GRID_POINTS - 1)
        grid = start.T + torch.arange(_GRID_POINTS, device=spacing.device)[:, None] * spacing.T
        edges = self.ordinal_heads[0].edges if self.ordinal_heads else grid.new_zeros(0, 3)
        offsets = np.cumsum([0, *self.output_sizes])
        return Readout(
            values=as_array(self.decode_numeric(grid).T),
            grids=as_array(torch.cat([start, spacing], 1)),
            edges=as_array(edges),
            entries=self.entry_offsets,
            outputs=offsets,
            leaves=np.r_[np.zeros(offsets[self.n_scalars], int), self.leaves.numpy(force=True)],
        )


def read_with_each(
    codings: Iterable[LatentCoding], values: Tensor
) -> Iterator[tuple[Cells, Tensor]]:
    """Yield each coding's ``read_cells``, for the codings of one ensemble.

    Those with the same ``warped`` differ only in their trees, so they share their scalars.
    """
    scalars: dict[bool, Tensor] = {}
    for coding in codings:
        if coding.warped not in scalars:
            scalars[coding.warped] = coding.read_scalars(values)
        yield coding.read_cells(values, scalars[coding.warped])


def as_array(tensor: Tensor) -> np.ndarray:
    """A C-contiguous copy, so that numba compiles each function for one layout only."""
    return np.array(tensor.numpy(force=True), order="C")


def _inverse_transforms(heads: Sequence[GaussianHead], latent: Tensor) -> list[Tensor]:
    """Each head's cells, unwarp(centre + scale · x), from the leading entries of ``latent``."""
    sizes = [len(head.columns) for head in heads]
    blocks = latent[:, : sum(sizes)].split(sizes, 1) if sizes else []
    return [
        head.unwarp(head.centre + head.scale * block)
        for head, block in zip(heads, blocks, strict=True)
    ]


def _read_tree(codes: Tensor, first_entry: int, leaves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The (rows, depth) entries on the path to each row's level, and the limits of their signs."""
    # In binary, a node's index plus one is a leading 1 and then its path from the root.
    path = (leaves[codes.nan_to_num().long()] + 1)[:, None]
    depth = (2 * len(leaves) - 1).bit_length() - 1
    steps_up = torch.arange(depth, 0, -1, device=codes.device)
    ancestor, is_positive = path >> steps_up, (path >> (steps_up - 1)) & 1 > 0
    is_unused = (ancestor == 0) | codes[:, None].isnan()
    zero = torch.where(is_unused, torch.nan, 0.0).to(codes)
    lower = torch.where(is_positive, zero, zero - torch.inf)
    upper = torch.where(is_positive, zero + torch.inf, zero)
    return first_entry + (ancestor - 1).clamp_min(0), lower, upper
