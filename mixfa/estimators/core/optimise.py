"""Running a model's objective or EM steps under Lightning.

Lightning is imported inside the functions, so that loading and applying a model never waits for it.
"""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from mixfa.estimators.core.result import Convergence
from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.objective import Objective
from mixfa.models.steps import EMSteps

if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule

    from mixfa.training.plan import FitPlan


def fit_gradient(
    objective: Objective,
    starts: Tensor,
    rows: TrainingRows,
    label: str,
    *,
    max_iter: int,
    tol: float,
    adam: tuple[int, float] | None = None,
    pilot: Any = None,
) -> tuple[float, Convergence]:
    """Minimise the loss from each of ``starts``, and store the best point in the model.

    Returns the negated loss per row, which is also logged as ``label``, and how the fit ended.
    ``adam`` is a batch size and a learning rate; without it the fit uses full-batch L-BFGS. L-BFGS
    may first run on a ``pilot``: a batch that is cheap to evaluate, and whose optima are near those
    of the full table.
    """
    from mixfa.training.data import TensorDataModule
    from mixfa.training.gradient import AdamPlan, GradientPlan, LBFGSPlan
    from mixfa.training.pilot import run_pilot

    group, batch_size, label = rows.process_group, None, rows.log.label(label)
    plan: GradientPlan
    if adam is None:
        pairs = None
        if pilot is not None:
            starts, pairs = group.broadcast(run_pilot(objective, pilot, starts, max_iter))
        plan = LBFGSPlan(objective, starts, max_iter, label, group, tol=tol, pairs=pairs)
    else:
        batch_size, learning_rate = adam
        # All processes must draw the same batches, even if their starts used different draws.
        rows.generator.set_state(group.broadcast(rows.generator.get_state()))
        plan = AdamPlan(objective, starts, max_iter, label, group, learning_rate=learning_rate)
    data = TensorDataModule(rows.values, rows.weights, batch_size, rows.generator, group)
    progress = run_plan(plan, data, rows)
    has_ended = plan.is_over and not (plan.converged or plan.stopped_early)
    progress["stalled"] = has_ended and plan.n_iter < max_iter
    return plan.finish(rows.values, rows.weights), progress


def fit_em(
    steps: EMSteps, rows: TrainingRows, label: str, *, chunk_rows: int, max_iter: int, tol: float
) -> tuple[float, Convergence]:
    """Iterate the E- and M-steps, and leave the model at the best pass.

    Returns the objective per row, which is also logged as ``label``, and how the fit ended.
    """
    from mixfa.training.data import ChunkDataModule
    from mixfa.training.em import EMPlan

    plan = EMPlan(steps, max_iter, tol, rows.log.label(label), rows.process_group)
    chunks = rows.process_group.chunks(len(rows.values), chunk_rows)
    data = ChunkDataModule(rows.values, rows.weights, chunks, rows.streamed is not None)
    progress = run_plan(plan, data, rows)
    return plan.finish(), progress


def run_plan(plan: "FitPlan", data: "LightningDataModule", rows: TrainingRows) -> Convergence:
    """Run a plan under a Trainer, as the next stage of the rows' fit. Returns how it ended."""
    from mixfa.training.run import run_trainer

    run_trainer(plan, data, rows.trainer, rows.log if rows.trainer else None)
    return {
        "converged": plan.converged,
        "n_iter": plan.n_iter,
        "curve": plan.curve,
        "stopped_early": plan.stopped_early or None,
    }
