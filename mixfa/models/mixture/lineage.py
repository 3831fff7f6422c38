"""A member during training, with each row's list of candidate components (truncated EM)."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.coding import Cells
from mixfa.models.mixture.filtering import new_batch, short_runs
from mixfa.models.mixture.growth import FineTuningPrior, Shrinkage, split, update_member
from mixfa.models.mixture.member import Member
from mixfa.models.mixture.statistics import Statistics, add_rows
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
        flat = torch.zeros(sum(map(math.prod, self._statistics_shapes())), dtype=torch.float64)
        statistics = self.unflatten(flat)
        batch, total = new_batch(cells, model, candidates), 0.0
        # Rows of one component share their batches, so that they are pruned together.
        seen = np.flatnonzero(sample_weight)
        seen = seen[candidates[seen, 0].astype(np.uint16).argsort(kind="stable")]  # a radix sort
        for rows in short_runs(seen, model, candidates):
            total += add_rows(cells, sample_weight, model, candidates, rows, batch, statistics)
        n_kept = candidates.shape[1]
        for _ in range(n_cuts):  # gradually, since the components still move a lot after a split
            n_kept = max(_FINAL_CANDIDATES, min(n_kept, _INITIAL_CANDIDATES) * 2 // 3)
        self.candidates[first_row] = np.ascontiguousarray(candidates[:, :n_kept])
        return flat, total

    def _statistics_shapes(self) -> list[tuple[int, ...]]:
        n_components, n_entries, rank = self.member.shape
        padded_rank = rank + -rank % WIDTH
        return [
            (n_components * (rank + 1), padded_rank),
            (n_components * n_entries, padded_rank),
            (n_components * n_entries, 3),
            (n_components,),
        ]

    def unflatten(self, flat: Tensor) -> Statistics:
        """Views of ``flat`` as the fields of ``Statistics``."""
        parts, rest = [], flat.numpy()
        for shape in self._statistics_shapes():
            parts.append(rest[: math.prod(shape)].reshape(shape))
            rest = rest[math.prod(shape) :]
        return Statistics._make(parts)

    def m_step(self, flat: Tensor) -> None:
        """Update the member from the statistics of ``e_step``, summed over the chunks."""
        update_member(self.member, self.unflatten(flat), self.ancestors, self.shrinkage, self.prior)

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
    counts, firsts = n_children[parents], (n_children.cumsum() - n_children)[parents]
    n_taken = np.diff(counts.cumsum(1).clip(max=n_candidates), axis=1, prepend=0)
    starts = n_taken.cumsum() - n_taken.ravel()  # of each parent's run in the list of all children
    children = np.full((len(parents), n_candidates), -1, np.int32)
    is_used = np.arange(n_candidates) < n_taken.sum(1, keepdims=True)
    children[is_used] = (firsts.ravel() - starts).repeat(n_taken.ravel()) + np.arange(n_taken.sum())
    children[~is_used[:, 0], 0] = 0  # a row needs a candidate even if its parents had no child
    return children
