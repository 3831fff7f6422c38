"""Growing the ensemble: each lineage starts from one component and splits, stage by stage.

Every stage's mixture is a member. A tenth of the cells is hidden meanwhile. It tells a lineage
when to stop, and then weighs the members and calibrates their draws. Last they see all the cells.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.models.mixture import drawing
from mixfa.models.mixture.coding import LatentCoding
from mixfa.models.mixture.filtering import Cells
from mixfa.models.mixture.growth import Memory, Shrinkage, start_member
from mixfa.models.mixture.lineage import Growing
from mixfa.models.mixture.member import as_cells
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.models.mixture.stacking import prediction_errors, relative_losses, stack
from mixfa.models.steps import EMSteps, Sums
from mixfa.utils.chunks import rows_per_chunk
from mixfa_kernels.threads import on_threads

_HIDDEN_SHARE = 0.1
_MOST_JUDGED_OUTPUTS = 2**21
_MOST_TRIAL_ROWS = 2000
_GROWTH = 4
_FEWEST_ROWS_PER_COMPONENT = 6
_PASSES = {"root": 20, "clusters": 30, "stage": 8, "draws": 0, "all cells": 3}
# A member of a few components finds its way on a sample, and sees all the rows in its last passes.
_SAMPLED_ROWS, _WHOLE_PASSES = 1500, 4
_SCHEDULE = ("phase", "passes_left", "sizes", "draw_width", "n_rows")
_CLUSTERING_LOSS = 1.1
_TOLERATED_LOSS = 1.1  # a member this much worse than its lineage's best is the last


class Recipe(NamedTuple):
    bent: bool
    rank: int
    first_size: int
    shrinkage: Shrinkage


# Lineages take these in turn, so that the members err in different ways.
RECIPES = [
    Recipe(False, 8, 4, Shrinkage(10.0, 3.0)),
    Recipe(True, 8, 3, Shrinkage(10.0, 10.0)),
    Recipe(False, 16, 2, Shrinkage(20.0, 3.0)),
    Recipe(True, 4, 5, Shrinkage(5.0, 30.0)),
    Recipe(False, 8, 5, Shrinkage(5.0, 10.0)),
    Recipe(True, 8, 4, Shrinkage(30.0, 3.0)),
]


class ChunkCells(NamedTuple):
    by_lineage: list[Cells]
    log_jacobians: list[float]
    truth: Tensor  # the hidden cells of those rows that are judged, and NaN elsewhere


class MixtureSteps(EMSteps):
    """The passes follow a schedule, and stopping early is part of what keeps the members apart."""

    is_monotone = False

    def __init__(
        self, codings: Sequence[LatentCoding], growing: Sequence[Growing], seed: int
    ) -> None:
        super().__init__()
        self.codings, self.seed = nn.ModuleList(codings), seed
        self._hold(list(growing))
        self.active, self.n_rows = list(growing), 1.0
        self.phase, self.passes_left = "all cells", _PASSES["root"]
        self.sizes: list[list[int]] = []
        self.n_clusters: int | None = None
        self.stride = 1  # between the rows of the sample
        self.weights, self.draw_width = torch.zeros(0), 1.0
        self.clustering: Growing | None = None
        self.chunks: dict[int, ChunkCells] = {}
        self.sums: Sums = {}

    @classmethod
    def from_roots(
        cls,
        codings: dict[bool, LatentCoding],
        values: Tensor,
        weights: Tensor,
        n_lineages: int,
        most_components: int,
        n_clusters: int | None,
        seed: int,
    ) -> "MixtureSteps":
        own_codings, roots, sizes = [], [], []
        most = min(most_components, len(values) // _FEWEST_ROWS_PER_COMPONENT)
        for number in range(n_lineages):
            recipe, rng = RECIPES[number % len(RECIPES)], np.random.default_rng([seed, number])
            own_codings.append(coding := copy.deepcopy(codings[recipe.bent]))
            rank = max(1, min(recipe.rank, coding.n_entries - 1))
            member = start_member(coding.plant_trees(values, weights, rng), rank, rng)
            roots.append(
                Growing(number, member, [torch.zeros(1, dtype=torch.long)], recipe.shrinkage)
            )
            first = n_clusters if n_clusters and n_clusters > 1 else recipe.first_size
            every = (first * _GROWTH**stage for stage in range(8))
            sizes.append([size for size in every if size <= most or size == n_clusters])
        steps = cls(own_codings, roots, seed)
        steps.phase, steps.sizes, steps.n_clusters = "root", sizes, n_clusters
        steps.stride = max(1, len(values) // max(_SAMPLED_ROWS, 300 * (n_clusters or 1)))
        return steps

    @classmethod
    def from_fitted(
        cls,
        model: MixtureEnsemble,
        prior_rows: float,
        is_old: Tensor,
        frozen: Sequence[Sequence[int]],
    ) -> "MixtureSteps":
        """Further passes for the members as they are, whose components count as one family.

        ``frozen`` has the columns whose loadings, and those whose means and noise, must not change.
        """
        growing = []
        for index, lineage in enumerate(model.lineages):
            coding, member = model.pair(index)
            loadings, heads = (coding.entries_of(part) & is_old for part in frozen)
            memory = Memory(copy.deepcopy(member), prior_rows, is_old, loadings, heads)
            own, shrinkage = (
                torch.arange(member.shape[0]),
                RECIPES[lineage % len(RECIPES)].shrinkage,
            )
            growing.append(
                Growing(lineage, member, [0 * own, own][: len(own)], shrinkage, memory=memory)
            )
        return cls(cast(list[LatentCoding], list(model.codings)), growing, 0)

    def checkpoint_state(self) -> dict[str, Any]:
        return {
            "members": [own.checkpoint_state() for own in self.members],
            "active": [self.members.index(own) for own in self.active],
            "clustering": self.clustering and self.members.index(self.clustering),
            "weights": self.weights.tolist(),
            **{name: getattr(self, name) for name in _SCHEDULE},
        }

    def load_checkpoint_state(self, progress: dict[str, Any]) -> None:
        # Members are made anew only if the fit has grown or dropped some since it began.
        shapes = [own["shape"] for own in progress["members"]]
        loaded = [Growing.from_checkpoint_state(own) for own in progress["members"]]
        if shapes == [own.member.shape for own in self.members]:
            for new, old in zip(loaded, self.members, strict=True):
                new.member, new.memory = old.member, old.memory
        self._hold(loaded)
        self.active = [loaded[index] for index in progress["active"]]
        self.clustering = None if progress["clustering"] is None else loaded[progress["clustering"]]
        self.weights = torch.tensor(progress["weights"], dtype=torch.float64)
        for name in _SCHEDULE:
            setattr(self, name, progress[name])

    def local_checkpoint_state(self) -> dict[str, Any]:
        lists = [own.candidates.items() for own in self.members]
        return {
            "candidates": [{first: torch.from_numpy(rows) for first, rows in own} for own in lists],
            "errors": [own.errors for own in self.members],
        }

    def load_local_checkpoint_state(self, progress: dict[str, Any]) -> None:
        for own, lists, errors in zip(
            self.members, progress["candidates"], progress["errors"], strict=True
        ):
            own.candidates = {first: rows.numpy().copy() for first, rows in lists.items()}
            own.errors = errors

    def _hold(self, members: list[Growing]) -> None:
        self.members = members
        self.held = nn.ModuleList(own.member for own in members)  # so that the Trainer sees them

    @property
    def all_codings(self) -> list[LatentCoding]:
        return cast(list[LatentCoding], list(self.codings))

    def outcome(self) -> tuple[list[Growing], Tensor, int]:
        """The members, their weights, and which gives the clusters."""
        if self.clustering is None:  # stopped early
            self._choose(
                torch.full((len(self.members),), 1 / len(self.members), dtype=torch.float64)
            )
        assert self.clustering is not None
        return self.members, self.weights, self.members.index(self.clustering)

    def begin_pass(self) -> None:
        """Nothing is shared between the chunks."""

    def coding_of(self, growing: Growing) -> LatentCoding:
        return self.all_codings[growing.lineage]

    def _read(self, values: Tensor, weights: Tensor, first_row: int) -> ChunkCells:
        width = sum(self.coding_of(self.members[0]).output_sizes)
        most = 0 if self.phase == "all cells" else rows_per_chunk(width, _MOST_JUDGED_OUTPUTS)
        judged, rng = values[: max(0, most - first_row)], np.random.default_rng([self.seed, 0, 1])
        # One stream over the whole table, so that the same cells are hidden however it is cut.
        cast(np.random.PCG64, rng.bit_generator).advance(first_row * values.shape[1])
        hidden = torch.from_numpy(rng.random(judged.shape) < _HIDDEN_SHARE).to(values.device)
        shown = torch.cat([judged.masked_fill(hidden, torch.nan), values[len(judged) :]])
        read = [coding.read(shown) for coding in self.all_codings]
        jacobians = [float(weights @ own[3]) for own in read]
        return ChunkCells(
            [as_cells(*own[:3]) for own in read],
            jacobians,
            judged.masked_fill(~hidden, torch.nan).cpu(),
        )

    def e_step(self, values: Tensor, weights: Tensor, first_row: int) -> Sums:
        if first_row not in self.chunks:
            self.chunks[first_row] = self._read(values, weights, first_row)
        cells, truth = self.chunks[first_row], self.chunks[first_row].truth
        sums = {"rows": weights.sum().cpu()}
        if self.phase == "draws":
            return sums | self._try_widths(first_row)
        if not self.passes_left:
            on_threads(lambda growing: self._judge(growing, first_row), self.active)
            by_column = zip(*(growing.errors[first_row] for growing in self.members), strict=True)
            products = [(errors := torch.stack(own)) @ errors.T for own in by_column]
            hidden = (~truth[:, self.coding_of(self.members[0]).columns].isnan()).sum(0)
            return sums | {"products": torch.stack(products), "hidden": hidden.double()}
        plain = np.array(weights.numpy(force=True), order="C")
        if self.phase in ("root", "clusters") and self.passes_left > _WHOLE_PASSES:
            plain *= self.stride * ((first_row + np.arange(len(plain))) % self.stride == 0)
        found = on_threads(
            lambda own: own.e_step(cells.by_lineage[own.lineage], plain, first_row), self.active
        )
        totals = [
            total + cells.log_jacobians[own.lineage]
            for own, (_, total) in zip(self.active, found, strict=True)
        ]
        sums |= {f"member {number}": flat for number, (flat, _) in enumerate(found)}
        return sums | {"log_likelihoods": torch.tensor(totals, dtype=torch.float64)}

    def _judge(self, growing: Growing, first_row: int) -> None:
        coding, cells = self.coding_of(growing), self.chunks[first_row]
        wanted = np.array(~cells.truth[:, coding.columns].isnan().numpy(), order="C")
        outputs = growing.predict(
            cells.by_lineage[growing.lineage], first_row, coding.readout, wanted
        )
        growing.errors[first_row] = prediction_errors(coding, outputs, cells.truth)

    def _try_widths(self, first_row: int) -> Sums:
        cells, coding = self.chunks[first_row], self.all_codings[0]
        truth = cells.truth[: max(0, _MOST_TRIAL_ROWS - first_row)]
        judged = torch.zeros_like(truth, dtype=torch.bool)
        judged[:, coding.columns[: coding.n_numeric]] = True
        judged &= ~truth.isnan()

        def draw(job: tuple[int, int]) -> Tensor:
            own, rng = self.members[job[1]], np.random.default_rng([self.seed, 0, job[0], 3])
            tried = Cells._make(part[: len(truth)] for part in cells.by_lineage[own.lineage])
            latent = drawing.draw_entries(
                own.member.perturbed(rng), tried, own.candidates[first_row], rng, first_row
            )
            cells_at = partial(drawing.decode_at, self.coding_of(own), latent)
            return torch.stack([cells_at(width).cpu()[judged] for width in drawing.WIDTHS])

        dealt = drawing.deal(
            self.weights, drawing.TRIAL_DRAWS, np.random.default_rng([self.seed, 0, 4])
        )
        draws = torch.stack(on_threads(draw, enumerate(dealt)), 1)
        covered = [drawing.count_covered(own, truth[judged]) for own in draws]
        return {"covered": torch.stack(covered), "judged": judged.sum().double()}

    def objective(self, sums: Sums) -> float:
        """The mean log-likelihood a row of the members that are being fitted."""
        if "log_likelihoods" in sums:
            for growing, total in zip(self.active, sums["log_likelihoods"].tolist(), strict=True):
                growing.log_likelihood = total
        return float(np.mean([own.log_likelihood for own in self.active])) / float(sums["rows"])

    def accept(self, sums: Sums) -> None:
        self.sums, self.n_rows = sums, float(sums["rows"])

    def restore(self) -> None:
        """No pass is ever thrown away."""

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        return []

    @property
    def is_finished(self) -> bool:
        return self.phase == "all cells" and not self.passes_left

    def m_step(self, damping: float) -> None:
        if self.passes_left:
            for number, growing in enumerate(self.active):
                growing.m_step(self.sums[f"member {number}"])
            self.passes_left -= 1
            return
        if self.phase == "draws":
            self.draw_width = drawing.best_width(self.sums["covered"], float(self.sums["judged"]))
            self.phase, self.passes_left, self.chunks = "all cells", _PASSES["all cells"], {}
            return
        products, hidden = self.sums["products"], self.sums["hidden"]
        roots = products.diagonal(0, 1, 2)[:, : len(self.codings)].mean(1)
        products = relative_losses(products, roots, hidden)
        for growing, loss in zip(self.members, products.diagonal().tolist(), strict=True):
            growing.loss = loss
        self.active = [self._grow(growing) for growing in self.active if self._may_grow(growing)]
        if self.active:
            self._hold(self.members + self.active)
            self.phase = "clusters" if self.phase == "root" else "stage"
        else:
            self._choose(stack(products, float(hidden.sum())))
        self.passes_left = _PASSES[self.phase]

    def _may_grow(self, growing: Growing) -> bool:
        best = min(own.loss for own in self.members if own.lineage == growing.lineage)
        return bool(self.sizes[growing.lineage]) and growing.loss <= _TOLERATED_LOSS * best

    def _grow(self, growing: Growing) -> Growing:
        size = self.sizes[growing.lineage].pop(0)
        return growing.grown(size, np.random.default_rng([self.seed, growing.lineage, size, 2]))

    def _choose(self, weights: Tensor) -> None:
        def bic(growing: Growing) -> float:
            price = growing.member.n_free_parameters() * math.log(self.n_rows)
            return price - 2 * growing.log_likelihood

        # BIC charges each component for a whole covariance, though they share most of theirs. So
        # it may not choose a member that predicts clearly worse than a first split does.
        first_splits = [own.loss for own in self.members if len(own.families) == 2]
        bar = _CLUSTERING_LOSS * min(first_splits, default=math.inf)
        sized = [own for own in self.members if own.member.shape[0] == self.n_clusters]
        good = [own for own in self.members if not own.loss > bar]
        self.clustering = min(sized or good, key=bic)
        weights[self.members.index(self.clustering)].clamp_(min=1e-3)  # so that it is kept
        kept = (weights > 0).tolist()
        self.active = [own for own, keep in zip(self.members, kept, strict=True) if keep]
        self._hold(self.active)
        self.weights, self.phase = weights[kept] / weights.sum(), "draws"
