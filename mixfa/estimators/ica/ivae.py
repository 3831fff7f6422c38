"""Binary ICA by a linear identifiable variational autoencoder."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import torch

from mixfa.estimators.core.arguments import check_choice, check_count, check_positive
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.ica.base import PairSummary, SourceEstimator, SourceRecord
from mixfa.models.ica.blica import starting_weights
from mixfa.models.ica.ivae import ElboObjective, LinearIVAEModel
from mixfa.models.ica.objective import NOTHING_FROZEN, Frozen


class LinearIVAE(SourceEstimator):
    """The model of ``BinaryICA``, trained on the evidence lower bound with a linear encoder.

    It works when there are far fewer sources than columns. ``module_.encode`` gives the encoder's
    own posterior, and ``module_(values)`` each row's bound.

    Parameters
    ----------
    n_components : int, optional
        The number of sources. None takes one for each column.
    segment : column name or int
        The column that holds each row's condition, or a number of equal time bins.
    types : dict, optional
    shrinkage : float
        As for ``BinaryICA``.
    solver : {"lbfgs", "adam"}
        Full-batch L-BFGS, or minibatch Adam for very many distinct rows.
    n_init : int
    max_iter : int
        The most evaluations (L-BFGS) or epochs (Adam).
    tol : float
    batch_size : int
    learning_rate : float
    random_state : int, NumPy generator or None
    """

    stored_as = "LinearIVAE"
    module_class = LinearIVAEModel

    def __init__(
        self,
        n_components: int | None = 2,
        *,
        segment: Hashable | int | None = None,
        types: Mapping[Hashable, Any] | None = None,
        shrinkage: float = 1.0,
        solver: Literal["lbfgs", "adam"] = "lbfgs",
        n_init: int = 3,
        max_iter: int = 5000,
        tol: float = 1e-5,
        batch_size: int = 2048,
        learning_rate: float = 0.02,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.segment = segment
        self.types = types
        self.shrinkage = shrinkage
        self.solver = solver
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("solver", self.solver, ("lbfgs", "adam"))
        check_count("batch_size", self.batch_size)
        check_positive("learning_rate", self.learning_rate)

    def _optimise(
        self, module: LinearIVAEModel, rows: TrainingRows, pairs: PairSummary, frozen: Frozen | None
    ) -> SourceRecord:
        objective = ElboObjective(
            module, pairs.sizes, pairs.whitening, self.shrinkage, frozen or NOTHING_FROZEN
        )
        if frozen is None:
            weights = starting_weights(
                pairs.correlations, pairs.shares, module.n_components, self.n_init, rows.generator
            )
            starts = torch.stack([objective.point_at(start) for start in weights])
        else:
            starts = objective.current_point()[None]
        value, progress = fit_gradient(
            objective,
            starts,
            rows,
            "train/elbo",
            max_iter=self.max_iter,
            tol=self.tol,
            adam=(self.batch_size, self.learning_rate) if self.solver == "adam" else None,
        )
        return SourceRecord(elbo=value + objective.final_penalty, **progress)
