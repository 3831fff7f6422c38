"""From a model's EM steps to its fitted weights, through Lightning."""

from typing import Any

from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.steps import EMSteps


def fit_em(
    steps: EMSteps, rows: TrainingRows, label: str, *, chunk_rows: int, max_iter: int, tol: float
) -> dict[str, Any]:
    """The record of the fit. Its objective is logged as ``label``."""
    # Lightning is imported here so that loading and applying a model never waits for it.
    from mixfa.training.data import ChunkDataModule
    from mixfa.training.em import EMPlan
    from mixfa.training.run import run_trainer

    plan = EMPlan(steps, max_iter, tol, label, rows.process_group)
    chunks = rows.process_group.chunks(len(rows.values), chunk_rows)
    run_trainer(plan, ChunkDataModule(rows.values, rows.weights, chunks), rows.trainer)
    progress = {"converged": plan.converged, "n_iter": plan.n_iter, "curve": plan.curve}
    return {"objective": plan.finish(), **progress}
