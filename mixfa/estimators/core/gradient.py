"""From an objective and its starts to a stored optimum, through Lightning."""

from typing import Any

from torch import Tensor

from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.objective import Objective


def fit_gradient(
    objective: Objective,
    starts: Tensor,
    rows: TrainingRows,
    label: str,
    *,
    max_iter: int,
    tol: float,
    adam: tuple[int, float] | None = None,
) -> tuple[float, dict[str, Any]]:
    """The best value a row, logged as ``label``, and the record of how the fit went.

    ``adam`` is a batch size and a learning rate. Without it the fit is full-batch L-BFGS.
    """
    # Lightning is imported here so that loading and applying a model never waits for it.
    from mixfa.training.data import TableDataModule
    from mixfa.training.gradient import AdamPlan, GradientPlan, LBFGSPlan
    from mixfa.training.run import run_trainer

    plan: GradientPlan
    if adam is None:
        plan, batch_size = (
            LBFGSPlan(objective, starts, max_iter, label, tol, rows.process_group),
            None,
        )
    else:
        plan, batch_size = (
            AdamPlan(objective, starts, max_iter, label, adam[1], rows.process_group),
            adam[0],
        )
    data = TableDataModule(
        rows.values, rows.weights, batch_size, rows.generator, rows.process_group
    )
    run_trainer(plan, data, rows.trainer)
    best = plan.finish(rows.values, rows.weights)
    return best, {"converged": plan.converged, "n_iter": plan.n_iter, "curve": plan.curve}
