"""Anderson acceleration of a fixed-point iteration."""

import torch
from torch import Tensor

_MEMORY = 10
_MAX_STRIDE = 64.0
_MAX_CHANGE = 1.0  # in any one weight, as those of rare levels barely affect the residuals


class Anderson:
    """Combines the last updates f(x_i) so that their residuals r_i = f(x_i) − x_i nearly cancel.

    The proposal is f(x) − ΔF γ, where γ minimises ‖r − ΔR γ‖ and Δ takes successive differences.
    That also leads back to a saddle point which the iteration is leaving. There the plain update is
    lengthened instead, by a stride that doubles for as long as it is accepted.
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
        """An extrapolation of ``update`` = f(``point``), or None at first. All are flat vectors.

        ``scale`` weighs the coordinates in the norm.
        """
        self.updates = [*self.updates, update][-_MEMORY:]
        self.residuals = [*self.residuals, update - point][-_MEMORY:]
        if len(self.updates) < 2:
            return None
        residuals = torch.stack(self.residuals) * scale
        changes = residuals.diff(dim=0)
        gram = changes @ changes.T
        gram += torch.diag(1e-8 * gram.diagonal() + 1e-300)
        coefficients = torch.linalg.solve_ex(gram, changes @ residuals[-1]).result
        proposal = update - coefficients @ torch.stack(self.updates).diff(dim=0)
        if not ((proposal - point) * scale) @ residuals[-1] > 0:
            self.stride = min(2 * self.stride, _MAX_STRIDE)
            proposal = point + self.stride * self.residuals[-1]
        return update + (proposal - update).clamp(-_MAX_CHANGE, _MAX_CHANGE)
