"""Anderson acceleration of a fixed-point iteration."""

import torch
from torch import Tensor

_MEMORY = 10
_LONGEST_STRIDE = 64.0
_LONGEST_JUMP = 1.0  # in any one weight, as those of rare levels are barely held by the residuals


class Anderson:
    """Mixes the last updates so that their residuals cancel.

    That also leads back to a saddle which the iteration is leaving. There the plain update is
    lengthened instead, by a stride that doubles for as long as it is kept.
    """

    def __init__(self) -> None:
        self.updates: list[Tensor] = []
        self.residuals: list[Tensor] = []
        self.stride = 1.0

    def forget(self) -> None:
        self.updates.clear()
        self.residuals.clear()
        self.stride = 1.0

    def propose(self, point: Tensor, update: Tensor, scale: Tensor) -> Tensor | None:
        """A better guess than ``update``, which the iteration made from ``point``."""
        self.updates = [*self.updates, update][-_MEMORY:]
        self.residuals = [*self.residuals, update - point][-_MEMORY:]
        if len(self.updates) < 2:
            return None
        residuals = torch.stack(self.residuals) * scale
        changes = residuals.diff(dim=0)
        gram = changes @ changes.T
        gram += torch.diag(1e-8 * gram.diagonal() + 1e-300)
        mixing = torch.linalg.solve_ex(gram, changes @ residuals[-1]).result
        guess = update - mixing @ torch.stack(self.updates).diff(dim=0)
        if not ((guess - point) * scale) @ residuals[-1] > 0:
            self.stride = min(2 * self.stride, _LONGEST_STRIDE)
            guess = point + self.stride * self.residuals[-1]
        return update + (guess - update).clamp(-_LONGEST_JUMP, _LONGEST_JUMP)
