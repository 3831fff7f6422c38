"""From a model's EM steps to its fitted weights, through Lightning."""

from typing import Any

from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.steps import EMSteps


def iterate(
    steps: EMSteps, rows: TrainingRows, label: str, *, chunk_rows: int, max_iter: int, tol: float
) -> dict[str, Any]:
    """The record of the fit. Its objective is logged as ``label``."""
    # Lightning is imported here so that loading and applying a model never waits for it.
    from mixfa.training.data import ChunkDataModule
    from mixfa.training.em import EMFit
    from mixfa.training.run import run_trainer

    fitter = EMFit(steps, max_iter, tol, label, rows.team)
    chunks = rows.team.chunks(len(rows.values), chunk_rows)
    run_trainer(fitter, ChunkDataModule(rows.values, rows.weights, chunks), rows.trainer)
    progress = {"converged": fitter.converged, "n_iter": fitter.n_iter, "curve": fitter.curve}
    return {"objective": fitter.finish(), **progress}
