"""A member while it is fitted, with each row's short list of components."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixfa.models.mixture.coding import Readout
from mixfa.models.mixture.filtering import Cells, Sums, predict_rows, sum_rows
from mixfa.models.mixture.growth import Memory, Shrinkage, split, update
from mixfa.models.mixture.member import Member
from mixfa_kernels.vectors import WIDTH

_CANDIDATES = 8
_FIRST_CANDIDATES = 32  # just after a split, from the children of the row's best parents


@dataclass(eq=False)
class Growing:
    lineage: int
    member: Member
    families: list[Tensor]
    shrinkage: Shrinkage
    candidates: dict[int, np.ndarray] = field(default_factory=dict)  # by chunk, the best first
    errors: dict[int, list[Tensor]] = field(default_factory=dict)  # on hidden cells, by chunk
    memory: Memory | None = None
    loss: float = np.nan
    log_likelihood: float = -np.inf

    def checkpoint_state(self) -> dict[str, Any]:
        """Without the member's weights, or anything about the rows."""
        kept = {
            name: getattr(self, name) for name in ("lineage", "families", "loss", "log_likelihood")
        }
        return kept | {"shape": self.member.shape, "shrinkage": list(self.shrinkage)}

    @classmethod
    def from_checkpoint_state(cls, progress: dict[str, Any]) -> "Growing":
        member = Member(*progress["shape"]).requires_grad_(False)
        own = cls(
            progress["lineage"], member, progress["families"], Shrinkage(*progress["shrinkage"])
        )
        own.loss, own.log_likelihood = progress["loss"], progress["log_likelihood"]
        return own

    def e_step(self, cells: Cells, weights: np.ndarray, first_row: int) -> tuple[Tensor, float]:
        """The sums end to end, and the weighted log-likelihood."""
        if first_row not in self.candidates:
            every = np.arange(self.member.shape[0], dtype=np.int32)
            self.candidates[first_row] = np.tile(every, (len(weights), 1))
        model, candidates = self.member.compiled(), self.candidates[first_row]
        shapes = self._shapes()
        flat, logs = (
            torch.zeros(sum(map(np.prod, shapes)), dtype=torch.float64),
            np.empty(candidates.shape),
        )
        sums = Sums._make(part.numpy() for part in self._parts(flat))
        total = sum_rows(cells, weights, model, candidates, logs, sums)
        if not weights.all():  # some rows were left out, so nothing is known of their lists
            return flat, total
        best = np.argsort(-logs, 1, kind="stable")
        # The list shrinks gradually, as the components are still moving at first.
        kept = max(_CANDIDATES, min(candidates.shape[1], _FIRST_CANDIDATES) * 2 // 3)
        self.candidates[first_row] = np.take_along_axis(candidates, best[:, :kept], 1)
        return flat, total

    def _shapes(self) -> list[tuple[int, ...]]:
        count, size, rank = self.member.shape
        width = rank + -rank % WIDTH
        return [(count,), (count * (rank + 1), width), (count * size, width), (count, size, 3)]

    def _parts(self, flat: Tensor) -> list[Tensor]:
        shapes = self._shapes()
        parts = flat.split([int(np.prod(shape)) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def m_step(self, flat: Tensor) -> None:
        update(
            self.member,
            self._parts(flat.to(self.member.means.device)),
            self.families,
            self.shrinkage,
            self.memory,
        )

    def predict(self, cells: Cells, first_row: int, readout: Readout, wanted: np.ndarray) -> Tensor:
        """For the chunk's first rows."""
        candidates, outputs = (
            self.candidates[first_row],
            np.zeros((len(wanted), readout.outputs[-1])),
        )
        logs, no_factors = np.empty((len(wanted), candidates.shape[1])), np.empty((0, 0, 0))
        predict_rows(
            cells, self.member.compiled(), candidates, readout, wanted, logs, outputs, no_factors
        )
        return torch.from_numpy(outputs)

    def grown(self, count: int, rng: np.random.Generator) -> "Growing":
        member, parents = split(self.member, count, rng)
        families = [
            *(family.to(parents.device)[parents] for family in self.families),
            torch.arange(count, device=parents.device),
        ]
        sizes = np.bincount(
            parents.numpy(force=True), minlength=self.member.shape[0] + 1
        )  # −1 has none
        first, candidates = sizes.cumsum() - sizes, {}
        for first_row, old in self.candidates.items():
            ends = sizes[old].cumsum(1)
            places = np.arange(min(count, _FIRST_CANDIDATES))
            which = (ends[:, None] <= places[:, None]).sum(2)
            inside, which = which < old.shape[1], which.clip(max=old.shape[1] - 1)
            offsets = np.take_along_axis(first[old] + sizes[old] - ends, which, 1)
            candidates[first_row] = np.where(inside, offsets + places, -1).astype(np.int32)
            candidates[first_row][~inside[:, 0], 0] = 0  # none of the row's parents had a child
        return Growing(self.lineage, member, families, self.shrinkage, candidates)
