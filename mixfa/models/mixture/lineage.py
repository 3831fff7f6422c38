"""A member during training, with each row's list of candidate components (truncated EM)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.coding import Cells
from mixfa.models.mixture.filtering import filtered_batches
from mixfa.models.mixture.growth import FineTuningPrior, Shrinkage, split, update_member
from mixfa.models.mixture.member import Member
from mixfa.models.mixture.statistics import Statistics, add_batch
from mixfa_kernels._numba.vectors import WIDTH

_FINAL_CANDIDATES = 8
_INITIAL_CANDIDATES = 32  # just after a split


@dataclass(eq=False)
class MemberState:
    """A member and its training state. A chunk of rows is identified by its first row.

    Attributes
    ----------
    lineage : int
        The index of its lineage, and so of its coding.
    ancestors : list of Tensor of shape (components,)
        Each component's ancestor at every stage, from the root to the component itself.
    candidates : dict of int to ndarray of shape (rows, candidates)
        For each chunk, the components that the E-step evaluates, the most probable first.
    errors : dict of int to list of Tensor
        For each chunk, the result of ``prediction_errors`` on its held-out cells.
    loss : float
        The loss on held-out cells, relative to that of the one-component members.
    log_likelihood : float
        The weighted sum over the rows, in the last pass.
    """

    lineage: int
    member: Member
    ancestors: list[Tensor]
    shrinkage: Shrinkage
    candidates: dict[int, np.ndarray] = field(default_factory=dict)
    errors: dict[int, list[Tensor]] = field(default_factory=dict)
    prior: FineTuningPrior | None = None
    loss: float = np.nan
    log_likelihood: float = -np.inf

    def checkpoint_state(self) -> dict[str, Any]:
        """The state without the member's parameters, and without what is kept per row."""
        return {
            "lineage": self.lineage,
            "families": self.ancestors,  # the key in existing checkpoints
            "loss": self.loss,
            "log_likelihood": self.log_likelihood,
            "shape": self.member.shape,
            "shrinkage": list(self.shrinkage),
        }

    @classmethod
    def from_checkpoint_state(cls, state: dict[str, Any]) -> "MemberState":
        """The inverse of ``checkpoint_state``. The parameters are still to be loaded."""
        return cls(
            state["lineage"],
            Member(*state["shape"]).requires_grad_(False),
            state["families"],
            Shrinkage(*state["shrinkage"]),
            loss=state["loss"],
            log_likelihood=state["log_likelihood"],
        )

    def e_step(
        self, cells: Cells, sample_weight: np.ndarray, first_row: int, n_cuts: int = 1
    ) -> tuple[Tensor, float]:
        """Return a chunk's statistics as one flat tensor, and its weighted log-likelihood.

        Rows of weight zero are skipped, and the others have their candidates ranked. The worst
        third of every row's candidates is then dropped, ``n_cuts`` times over. ``n_cuts`` must
        therefore be 0 until every row has been ranked.
        """
        if first_row not in self.candidates:
            components = np.arange(self.member.shape[0], dtype=np.int32)
            self.candidates[first_row] = np.tile(components, (len(sample_weight), 1))
        model, candidates = self.member.as_arrays(), self.candidates[first_row]
        flat = torch.zeros(sum(map(np.prod, self._statistics_shapes())), dtype=torch.float64)
        statistics = Statistics._make(part.numpy() for part in self.unflatten(flat))
        log_joint, total = np.zeros(candidates.shape), 0.0
        for batch in filtered_batches(cells, model, candidates, np.flatnonzero(sample_weight)):
            log_joint[batch.rows] = batch.log_joint
            total += add_batch(cells, sample_weight, model, batch, statistics)
        n_kept = candidates.shape[1]
        for _ in range(n_cuts):  # gradually, since the components still move a lot after a split
            n_kept = max(_FINAL_CANDIDATES, min(n_kept, _INITIAL_CANDIDATES) * 2 // 3)
        seen = slice(None) if sample_weight.all() else np.flatnonzero(sample_weight)
        order = np.argsort(np.negative(log_joint, out=log_joint)[seen], 1, kind="stable")
        del log_joint  # freed early, to lower a fit's peak memory
        self.candidates[first_row] = kept = candidates[:, :n_kept].copy()
        kept[seen] = np.take_along_axis(candidates[seen], order[:, :n_kept], 1)
        return flat, total

    def _statistics_shapes(self) -> list[tuple[int, ...]]:
        n_components, n_entries, rank = self.member.shape
        padded_rank = rank + -rank % WIDTH
        return [
            (n_components,),
            (n_components * (rank + 1), padded_rank),
            (n_components * n_entries, padded_rank),
            (n_components, n_entries, 3),
        ]

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        """Views of ``flat`` as the fields of ``Statistics``."""
        shapes = self._statistics_shapes()
        parts = flat.split([int(np.prod(shape)) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def m_step(self, flat: Tensor) -> None:
        """Update the member from the statistics of ``e_step``, summed over the chunks."""
        statistics = self.unflatten(flat)
        update_member(self.member, statistics, self.ancestors, self.shrinkage, self.prior)

    def next_stage(self, n_components: int, rng: np.random.Generator) -> "MemberState":
        """The lineage's next member, made by splitting this one into ``n_components``."""
        member, parents = split(self.member, n_components, rng)
        ancestors = [stage[parents] for stage in self.ancestors]
        ancestors.append(torch.arange(n_components))
        # The extra zero at the end is what the unused candidate, −1, indexes.
        n_children = np.bincount(parents.numpy(), minlength=self.member.shape[0] + 1)
        n_candidates = min(n_components, _INITIAL_CANDIDATES)
        candidates = {
            first_row: _children_of(old, n_children, n_candidates)
            for first_row, old in self.candidates.items()
        }
        return MemberState(self.lineage, member, ancestors, self.shrinkage, candidates)


def _children_of(parents: np.ndarray, n_children: np.ndarray, n_candidates: int) -> np.ndarray:
    """The first children of each row's (rows, parents) candidates, in order and padded with −1.

    The children of one parent have consecutive indices.
    """
    slots, n_parents = np.arange(n_candidates), parents.shape[1]
    slot_ends = n_children[parents].cumsum(1)
    parent_of_slot = (slot_ends[:, None] <= slots[:, None]).sum(2)
    is_used = parent_of_slot < n_parents
    offsets = n_children.cumsum()[parents] - slot_ends  # from a slot to its child's index
    offsets = np.take_along_axis(offsets, parent_of_slot.clip(max=n_parents - 1), 1)
    children = np.where(is_used, offsets + slots, -1).astype(np.int32)
    children[~is_used[:, 0], 0] = 0  # a row needs a candidate even if its parents had no child
    return children
