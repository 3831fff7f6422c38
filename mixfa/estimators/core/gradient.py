"""From an objective and its starts to a stored optimum, through Lightning."""

from typing import Any

from torch import Tensor

from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.objective import Objective


def maximise(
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
    from mixfa.training.gradient import AdamFit, GradientFit, LBFGSFit
    from mixfa.training.run import run_trainer

    fitter: GradientFit
    if adam is None:
        fitter, batch_size = LBFGSFit(objective, starts, max_iter, label, tol, rows.team), None
    else:
        fitter, batch_size = (
            AdamFit(objective, starts, max_iter, label, adam[1], rows.team),
            adam[0],
        )
    data = TableDataModule(rows.values, rows.weights, batch_size, rows.generator, rows.team)
    run_trainer(fitter, data, rows.trainer)
    best = fitter.finish(rows.values, rows.weights)
    return best, {"converged": fitter.converged, "n_iter": fitter.n_iter, "curve": fitter.curve}
