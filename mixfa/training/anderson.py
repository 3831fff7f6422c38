"""Anderson acceleration of a fixed-point iteration."""

import torch
from torch import Tensor

_MEMORY = 10
_MAX_STRIDE = 64.0
_MAX_CHANGE = 1.0  # in any one parameter; those of rare levels barely affect the residuals


class Anderson:
    """Combines the last updates f(x_i) so that their residuals r_i = f(x_i) − x_i nearly cancel.

    The proposal is f(x) − ΔF γ, where γ minimises ‖r − ΔR γ‖ and Δ takes successive differences.
    Near a saddle point that the iteration is leaving, this proposal points back to the saddle. In
    that case the plain update is lengthened instead, by a factor that doubles each time the step is
    accepted.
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
        """Extrapolate from ``update`` = f(``point``). The first call returns None.

        All arguments are flat vectors, and ``scale`` weights the coordinates in the norm.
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
