"""The schedule of EM passes that grows the ensemble.

A *lineage* starts from one component and is split stage by stage. The mixture of every stage is a
*member* of the ensemble. The phases are:

1. "root": fit each lineage's single component, with a tenth of the cells held out.
2. "clusters": split each lineage for the first time, and fit the result.
3. "stage": split and fit again, until the held-out loss rises or the size limit is reached.
4. "draws": with the members weighted by stacking, calibrate the width of their draws.
5. "all cells": refit the members that were kept, with nothing held out. Fine-tuning is this alone.

Each of the first three ends with one more pass, which scores the members on the held-out cells.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.models.mixture import drawing
from mixfa.models.mixture.coding import Cells, LatentCoding, as_array, read_with_each
from mixfa.models.mixture.growth import FineTuningPrior, Shrinkage, start_member
from mixfa.models.mixture.lineage import MemberState
from mixfa.models.mixture.model import MixtureEnsemble
from mixfa.models.mixture.prediction import predict_cells
from mixfa.models.mixture.stacking import prediction_errors, relative_losses, stack
from mixfa.models.steps import EMSteps, Sums
from mixfa.utils.chunks import rows_per_chunk
from mixfa_kernels.threads import on_threads

_HELD_OUT_FRACTION = 0.1
_MAX_VALIDATION_OUTPUTS = 2**21  # rows × outputs; later rows have no cells held out
_MAX_CALIBRATION_ROWS = 2000
_GROWTH_FACTOR = 4
_MAX_STAGES = 8
_MIN_ROWS_PER_COMPONENT = 6
# The first two phases have few components, so all but their last passes use a subsample of rows.
_SUBSAMPLE_ROWS, _SUBSAMPLE_ROWS_PER_CLUSTER, _FULL_PASSES = 1500, 300, 4
_MINIBATCH_ROWS_PER_COMPONENT = 8
_MAX_GROWTH_LOSS_RATIO = 1.1  # a member is split only if within this ratio of its lineage's best
_MAX_CLUSTERING_LOSS_RATIO = 1.1  # of the embedding's member to the best first split
# The names of the phases and of these attributes are stored in checkpoints.
_PASSES = {"root": 20, "clusters": 30, "stage": 8, "draws": 0, "all cells": 3}
_SCHEDULE = ("phase", "passes_left", "sizes", "draw_width", "n_rows")


class LineageSettings(NamedTuple):
    """The hyperparameters of one lineage."""

    warped: bool
    rank: int
    first_size: int  # the components after the first split
    shrinkage: Shrinkage


# Lineages cycle through these, so that the members' errors are less correlated.
LINEAGE_SETTINGS = [
    LineageSettings(False, 8, 4, Shrinkage(10.0, 3.0)),
    LineageSettings(True, 8, 3, Shrinkage(10.0, 10.0)),
    LineageSettings(False, 16, 2, Shrinkage(20.0, 3.0)),
    LineageSettings(True, 4, 5, Shrinkage(5.0, 30.0)),
    LineageSettings(False, 8, 5, Shrinkage(5.0, 10.0)),
    LineageSettings(True, 8, 4, Shrinkage(30.0, 3.0)),
]


class _Chunk(NamedTuple):
    """A chunk of rows, as each lineage's coding reads its training cells."""

    cells: list[Cells]
    log_jacobians: list[float]  # weighted sums over the rows
    held_out: Tensor  # (validation rows, columns): the held-out cells, and NaN elsewhere


class MixtureSteps(EMSteps):
    """The E- and M-steps of all members. Build it with ``from_scratch`` or ``from_fitted``.

    Each phase has a fixed number of passes. Stopping before convergence keeps the members diverse.

    Parameters
    ----------
    codings : sequence of LatentCoding
        One for each lineage.
    states : sequence of MemberState
        The members to start from.
    seed : int
        Seeds the held-out cells, the splits and the calibration draws.

    Attributes
    ----------
    states, active : list of MemberState
        All members so far, and those that the current phase updates.
    sizes : list of list of int
        For each lineage, the numbers of components of its remaining stages.
    """

    is_monotone = False
    stays_on_cpu = True
    scoring_cost = 10.0

    def __init__(
        self, codings: Sequence[LatentCoding], states: Sequence[MemberState], seed: int
    ) -> None:
        super().__init__()
        self.codings, self.seed = nn.ModuleList(codings), seed
        self._set_states(list(states))
        self.active, self.n_rows = list(states), 1.0
        self.phase, self.passes_left = "all cells", _PASSES["root"]
        self.sizes: list[list[int]] = []
        self.n_clusters: int | None = None
        self.subsample_stride, self.n_distinct_rows = 1, 0
        self.deduce: Callable[[Tensor], Tensor] = torch.clone
        self.weights, self.draw_width = torch.zeros(0), 1.0
        self.clustering: MemberState | None = None
        self.chunks: dict[int, _Chunk] = {}
        self.sums: Sums = {}

    @classmethod
    def from_scratch(
        cls,
        codings: Mapping[bool, LatentCoding],
        values: Tensor,
        sample_weight: Tensor,
        *,
        n_lineages: int,
        max_components: int,
        n_clusters: int | None,
        deduce: Callable[[Tensor], Tensor],
        seed: int,
    ) -> "MixtureSteps":
        """The steps of a new fit. ``codings`` has a calibrated one for each value of ``warped``.

        ``deduce`` fills the gaps that exact relations determine. The members never have to predict
        such cells, so these are not held out to score them.
        """
        lineage_codings, roots, sizes = [], [], []
        max_size = min(max_components, len(values) // _MIN_ROWS_PER_COMPONENT)
        for lineage in range(n_lineages):
            settings, rng = _settings_of(lineage), np.random.default_rng([seed, lineage])
            coding = copy.deepcopy(codings[settings.warped])
            lineage_codings.append(coding)
            rank = max(1, min(settings.rank, coding.n_entries - 1))
            member = start_member(coding.assign_leaves(values, sample_weight, rng), rank, rng)
            ancestors = [torch.zeros(1, dtype=torch.long)]
            roots.append(MemberState(lineage, member, ancestors, settings.shrinkage))
            first_size = n_clusters if n_clusters and n_clusters > 1 else settings.first_size
            stages = (first_size * _GROWTH_FACTOR**stage for stage in range(_MAX_STAGES))
            sizes.append([size for size in stages if size <= max_size or size == n_clusters])
        steps = cls(lineage_codings, roots, seed)
        steps.phase, steps.sizes, steps.n_clusters = "root", sizes, n_clusters
        steps.deduce, steps.n_distinct_rows = deduce, len(values)
        subsample_rows = max(_SUBSAMPLE_ROWS, _SUBSAMPLE_ROWS_PER_CLUSTER * (n_clusters or 1))
        steps.subsample_stride = max(1, len(values) // subsample_rows)
        return steps

    @classmethod
    def from_fitted(
        cls,
        model: MixtureEnsemble,
        prior_rows: float,
        is_old: Tensor,
        *,
        frozen_loadings: Sequence[int],
        frozen_heads: Sequence[int],
    ) -> "MixtureSteps":
        """The steps that fine-tune ``model`` in place, without splitting or reweighting members.

        ``is_old`` masks the entries that were fitted before. The last two arguments list the
        columns whose loadings, and those whose means and noise, must not change.
        """
        states = []
        for index, lineage in enumerate(model.lineages):
            coding, member = model.coding(index), model.member(index)
            prior = FineTuningPrior(
                fitted=copy.deepcopy(member),
                n_rows=prior_rows,
                is_old=is_old,
                frozen_loadings=coding.entry_mask(frozen_loadings) & is_old,
                frozen_heads=coding.entry_mask(frozen_heads) & is_old,
            )
            # The history of splits is not saved, so all components count as the root's children.
            components = torch.arange(member.shape[0])
            root = torch.zeros_like(components)
            ancestors = [root, components] if len(components) > 1 else [root]
            shrinkage = _settings_of(lineage).shrinkage
            states.append(MemberState(lineage, member, ancestors, shrinkage, prior=prior))
        steps = cls(cast(list[LatentCoding], list(model.codings)), states, seed=0)
        steps.weights = model.weights.clone()
        return steps

    def checkpoint_state(self) -> dict[str, Any]:
        return {
            "members": [state.checkpoint_state() for state in self.states],
            "active": [self.states.index(state) for state in self.active],
            "clustering": None if self.clustering is None else self.states.index(self.clustering),
            "weights": self.weights.tolist(),
            **{name: getattr(self, name) for name in _SCHEDULE},
        }

    def load_checkpoint_state(self, saved: dict[str, Any]) -> None:
        states = [MemberState.from_checkpoint_state(member) for member in saved["members"]]
        # Fine-tuning updates the model's members in place, so keep them if the shapes allow it.
        if [state.member.shape for state in states] == [old.member.shape for old in self.states]:
            for new, old in zip(states, self.states, strict=True):
                new.member, new.prior = old.member, old.prior
        self._set_states(states)
        self.active = [states[index] for index in saved["active"]]
        self.clustering = None if saved["clustering"] is None else states[saved["clustering"]]
        self.weights = torch.tensor(saved["weights"], dtype=torch.float64)
        for name in _SCHEDULE:
            setattr(self, name, saved[name])

    def local_checkpoint_state(self) -> dict[str, Any]:
        candidates = [
            {first_row: torch.from_numpy(chunk) for first_row, chunk in state.candidates.items()}
            for state in self.states
        ]
        return {"candidates": candidates, "errors": [state.errors for state in self.states]}

    def load_local_checkpoint_state(self, saved: dict[str, Any]) -> None:
        by_member = zip(self.states, saved["candidates"], saved["errors"], strict=True)
        for state, candidates, errors in by_member:
            state.candidates = {row: as_array(chunk) for row, chunk in candidates.items()}
            state.errors = errors

    def _set_states(self, states: list[MemberState]) -> None:
        self.states = states
        # Registered so that the Trainer saves them. The name is a key in checkpoints.
        self.held = nn.ModuleList(state.member for state in states)

    @property
    def lineage_codings(self) -> list[LatentCoding]:
        """``codings``, with their type. All of them order their columns and entries alike."""
        return cast(list[LatentCoding], list(self.codings))

    def result(self) -> tuple[list[MemberState], Tensor, int]:
        """The members, their weights, and the index of the one that gives the embedding."""
        if self.clustering is None:  # the fit was stopped before stacking
            n_members = len(self.states)
            self._select_members(torch.full((n_members,), 1 / n_members, dtype=torch.float64))
        assert self.clustering is not None
        return self.states, self.weights, self.states.index(self.clustering)

    def snapshot(self) -> MixtureEnsemble:
        """Return an ensemble that shares the current members' tensors.

        The members have equal weights until they have been stacked.
        """
        lineages = [state.lineage for state in self.states]
        shapes = [state.member.shape for state in self.states]
        model = MixtureEnsemble(self.lineage_codings, lineages, shapes, 0, 0)
        model.members = nn.ModuleList(state.member for state in self.states)
        if len(self.weights):
            model.weights.copy_(self.weights)
        return model

    def begin_pass(self) -> None:
        """The chunks share no precomputed values."""

    def e_step(self, values: Tensor, sample_weight: Tensor, first_row: int) -> Sums:
        if first_row not in self.chunks:
            self.chunks[first_row] = self._read_chunk(values, sample_weight, first_row)
        sums = {"rows": sample_weight.sum()}
        if self.phase == "draws":
            return sums | self._coverage_sums(first_row)
        if not self.passes_left:
            return sums | self._validation_sums(first_row)
        return sums | self._training_sums(sample_weight, first_row)

    def _read_chunk(self, values: Tensor, sample_weight: Tensor, first_row: int) -> _Chunk:
        """Hold out random cells of the table's leading rows, and read the rest."""
        n_outputs = sum(self.lineage_codings[0].output_sizes)
        n_left = max(0, rows_per_chunk(n_outputs, _MAX_VALIDATION_OUTPUTS) - first_row)
        leading = values[: 0 if self.phase == "all cells" else n_left]
        # One stream over the whole table, so that the mask does not depend on the chunking.
        rng = np.random.default_rng([self.seed, 0, 1])
        cast(np.random.PCG64, rng.bit_generator).advance(first_row * values.shape[1])
        mask = torch.from_numpy(rng.random(leading.shape) < _HELD_OUT_FRACTION)
        mask &= self.deduce(leading.masked_fill(mask, torch.nan)).isnan()
        training = torch.cat([leading.masked_fill(mask, torch.nan), values[len(leading) :]])
        cells, log_jacobians = [], []
        for constraints, log_jacobian in read_with_each(self.lineage_codings, training):
            cells.append(constraints)
            log_jacobians.append(float(sample_weight @ log_jacobian))
        return _Chunk(cells, log_jacobians, leading.masked_fill(~mask, torch.nan))

    def _training_sums(self, sample_weight: Tensor, first_row: int) -> Sums:
        """Each active member's sufficient statistics and log-likelihood."""
        chunk, row_weights = self.chunks[first_row], as_array(sample_weight)
        rows = first_row + np.arange(len(sample_weight))

        def e_step(state: MemberState) -> tuple[Tensor, float]:
            stride, offset, n_cuts = self._minibatch(state.member.shape[0])
            scaled = row_weights * np.where(rows % stride == offset, stride, 0)
            flat, total = state.e_step(chunk.cells[state.lineage], scaled, first_row, n_cuts)
            return flat, total + chunk.log_jacobians[state.lineage]

        statistics, log_likelihoods = zip(*on_threads(e_step, self.active), strict=True)
        sums = {f"member {index}": flat for index, flat in enumerate(statistics)}
        return sums | {"log_likelihoods": torch.tensor(log_likelihoods, dtype=torch.float64)}

    def _minibatch(self, n_components: int) -> tuple[int, int, int]:
        """Return the stride and offset of the rows that a member of this size sees in this pass.

        The third result is the ``n_cuts`` of ``MemberState.e_step``.

        While the components are far from their optimum, an M-step on a minibatch gains as much as
        one on all rows. On a long table, the passes of a later phase therefore take disjoint
        minibatches, and only the last pass sees every row.
        """
        if self.phase in ("root", "clusters"):
            stride = self.subsample_stride if self.passes_left > _FULL_PASSES else 1
            return stride, 0, int(stride == 1)
        min_rows = max(_SUBSAMPLE_ROWS, _MINIBATCH_ROWS_PER_COMPONENT * n_components)
        if self.passes_left == 1 or self.n_distinct_rows < (_PASSES["stage"] - 1) * min_rows:
            return 1, 0, 1
        n_batches = _PASSES[self.phase] - 1
        n_cuts = n_batches if self.passes_left == 2 else 0  # once every row has been seen
        return n_batches, n_batches + 1 - self.passes_left, n_cuts

    def _validation_sums(self, first_row: int) -> Sums:
        """Per column: the (members, members) products of held-out errors, and the cells' count."""
        chunk = self.chunks[first_row]
        is_held_out = ~chunk.held_out[:, self.lineage_codings[0].columns].isnan()
        wanted = as_array(is_held_out)

        def record_errors(state: MemberState) -> None:
            coding = self.lineage_codings[state.lineage]
            cells, candidates = chunk.cells[state.lineage], state.candidates[first_row]
            outputs = predict_cells(cells, state.member, candidates, coding.readout, wanted)
            state.errors[first_row] = prediction_errors(coding, outputs, chunk.held_out)

        on_threads(record_errors, self.active)  # the earlier members have theirs already
        by_column = zip(*(state.errors[first_row] for state in self.states), strict=True)
        products = [errors @ errors.T for errors in map(torch.stack, by_column)]
        return {"products": torch.stack(products), "hidden": is_held_out.sum(0).double()}

    def _coverage_sums(self, first_row: int) -> Sums:
        """How many held-out numeric cells the draws cover at each width, and how many there are."""
        chunk, coding = self.chunks[first_row], self.lineage_codings[0]
        truth = chunk.held_out[: max(0, _MAX_CALIBRATION_ROWS - first_row)]
        truth = truth[:, coding.columns[: coding.n_numeric]]
        (rows,) = (~truth.isnan()).any(1).nonzero(as_tuple=True)
        # Each column's held-out cells are moved to its top, so that few others are decoded.
        is_gap, order = truth[rows].isnan().sort(dim=0, stable=True)
        order = order[~is_gap.all(1)]
        truth = truth[rows].gather(0, order)
        is_scored, widths = ~truth.isnan(), truth.new_tensor(drawing.WIDTHS)[:, None, None]

        def draw(number: int, state: MemberState) -> Tensor:
            rng = np.random.default_rng([self.seed, 0, number, 3])
            member, candidates = state.member.perturbed(rng), state.candidates[first_row]
            cells, coding = chunk.cells[state.lineage], self.lineage_codings[state.lineage]
            latent = drawing.draw_entries(member, cells, candidates, as_array(rows), rng, first_row)
            means, deviations = (part.gather(0, order) for part in latent)
            return coding.decode_numeric(means + widths * deviations)[:, is_scored]

        rng = np.random.default_rng([self.seed, 0, 4])
        chosen = drawing.choose_members(self.weights, drawing.CALIBRATION_DRAWS, rng)
        jobs = enumerate(self.states[index] for index in chosen)
        draws = torch.stack(on_threads(lambda job: draw(*job), jobs), 1)  # (widths, draws, cells)
        covered = [drawing.count_covered(at_width, truth[is_scored]) for at_width in draws]
        return {"covered": torch.stack(covered), "judged": is_scored.sum().double()}

    def objective(self, sums: Sums) -> float:
        """The log-likelihood per row, averaged over the active members."""
        if "log_likelihoods" in sums:
            for state, total in zip(self.active, sums["log_likelihoods"].tolist(), strict=True):
                state.log_likelihood = total
        return float(np.mean([state.log_likelihood for state in self.active])) / float(sums["rows"])

    def accept(self, sums: Sums) -> None:
        self.sums, self.n_rows = sums, float(sums["rows"])

    def restore(self) -> None:
        """No pass is ever rejected."""

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        return []

    @property
    def is_finished(self) -> bool:
        return self.phase == "all cells" and not self.passes_left

    def m_step(self, damping: float) -> None:
        """Update the active members, or start the next phase if this one has no passes left."""
        if self.passes_left:
            update = torch.no_grad()(lambda i: self.active[i].m_step(self.sums[f"member {i}"]))
            on_threads(update, range(len(self.active)))
            self.passes_left -= 1
            return
        if self.phase == "draws":
            self.draw_width = drawing.best_width(self.sums["covered"], float(self.sums["judged"]))
            self.phase, self.chunks = "all cells", {}
        else:
            self._finish_stage()
        self.passes_left = _PASSES[self.phase]

    def _finish_stage(self) -> None:
        """Record the held-out losses and split the lineages, or stack the members if all end."""
        products, n_held_out = self.sums["products"], self.sums["hidden"]
        root_losses = products.diagonal(0, 1, 2)[:, : len(self.codings)].mean(1)
        products = self.process_group.broadcast(relative_losses(products, root_losses, n_held_out))
        for state, loss in zip(self.states, products.diagonal().tolist(), strict=True):
            state.loss = loss
        self.active = [self._split(state) for state in self.active if self._should_split(state)]
        if self.active:
            self._set_states(self.states + self.active)
            self.phase = "clusters" if self.phase == "root" else "stage"
        else:
            weights = stack(products, float(n_held_out.sum()))
            self._select_members(self.process_group.broadcast(weights))

    def _should_split(self, state: MemberState) -> bool:
        best = min(other.loss for other in self.states if other.lineage == state.lineage)
        return bool(self.sizes[state.lineage]) and state.loss <= _MAX_GROWTH_LOSS_RATIO * best

    def _split(self, state: MemberState) -> MemberState:
        size = self.sizes[state.lineage].pop(0)
        return state.next_stage(size, np.random.default_rng([self.seed, state.lineage, size, 2]))

    def _select_members(self, weights: Tensor) -> None:
        """Keep the clustering member and those of positive weight, and start the "draws" phase."""
        self.clustering = self._best_clustering()
        weights[self.states.index(self.clustering)].clamp_(min=1e-3)
        is_kept = (weights > 0).tolist()
        self.active = [state for state, keep in zip(self.states, is_kept, strict=True) if keep]
        self._set_states(self.active)
        self.weights, self.phase = weights[is_kept] / weights.sum(), "draws"

    def _best_clustering(self) -> MemberState:
        """The member of lowest BIC = parameters · log(rows) − 2 · log-likelihood.

        Only members of ``n_clusters`` components compete, if there are any. Otherwise those that
        predict clearly worse than the best first split are excluded: BIC counts a whole covariance
        per component, although shrinkage ties them together, and so it favours too few.
        """

        def bic(state: MemberState) -> float:
            penalty = state.member.n_free_parameters() * math.log(self.n_rows)
            return penalty - 2 * state.log_likelihood

        first_splits = [state.loss for state in self.states if len(state.ancestors) == 2]
        max_loss = _MAX_CLUSTERING_LOSS_RATIO * min(first_splits, default=math.inf)
        requested = [state for state in self.states if state.member.shape[0] == self.n_clusters]
        # "not >" admits a member that has not been scored yet, whose loss is NaN.
        accurate = [state for state in self.states if not state.loss > max_loss]
        return min(requested or accurate, key=bic)


def _settings_of(lineage: int) -> LineageSettings:
    return LINEAGE_SETTINGS[lineage % len(LINEAGE_SETTINGS)]
