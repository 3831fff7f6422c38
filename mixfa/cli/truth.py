"""Metrics that a run can give only because its table was simulated."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from mixfa.data.datasets.simulated import BinaryICASimulation, GrassmannSimulation
from mixfa.distributions import Grassmann
from mixfa.estimators import GrassmannModel
from mixfa.estimators.core.table import TableEstimator
from mixfa.estimators.ica.base import SourceEstimator
from mixfa.metrics import MeanCosineSimilarity

_STATE = [0, 1, 0, 0, 1]  # the state whose probability the Grassmann paper reports
_PARAMETERS = [(1, 2), (2, 3), (3, 4), (4, 3)]  # the entries of Σ that are reported, counted from 1


def truth_metrics(model: TableEstimator, truth: Any) -> dict[str, float]:
    if isinstance(truth, BinaryICASimulation) and isinstance(model, SourceEstimator):
        matrices = model.mixing_, truth.mixing.loc[model.mixing_.index]
        similarity = MeanCosineSimilarity()(*(torch.tensor(m.to_numpy()) for m in matrices))
        return {"mcs": float(similarity)}
    if isinstance(truth, GrassmannSimulation) and isinstance(model, GrassmannModel):
        fitted = model.distribution_
        if isinstance(fitted, Grassmann) and model.variables_ == list(truth.table.columns):
            return _sampling_study(fitted, Grassmann(torch.tensor(truth.sigma)), truth.table)
    return {}


def _sampling_study(fitted: Grassmann, true: Grassmann, table: pd.DataFrame) -> dict[str, float]:
    """Compute the quantities in the Grassmann paper's figures 1 to 3.

    Each is given for the fitted and the true distribution, and the moments also for the sample.
    """

    def statistics(mean: Any, covariance: Any, probability: Any) -> dict[str, Any]:
        return {
            "mean_3": mean[2],
            "covariance_34": covariance[2, 3],
            "covariance_35": covariance[2, 4],
            "probability_01001": probability,
        }

    cells = table.to_numpy()
    figures = {
        "sample": statistics(cells.mean(0), np.cov(cells.T), (cells == _STATE).all(1).mean())
    }
    for name, distribution in (("estimate", fitted), ("true", true)):
        figures[name] = statistics(
            distribution.mean,
            distribution.covariance_matrix,
            distribution.log_prob(torch.tensor(_STATE)).exp(),
        )
        sigma = distribution.canonical().sigma
        # The canonical form of Σᵀ: D⁻¹ΣᵀD, where D restores the first column's −1s.
        scale = torch.cat([sigma.new_ones(1), -sigma[0, 1:]])
        for prefix, form in (("", sigma), ("transposed_", sigma.T * scale / scale[:, None])):
            figures[name] |= {f"{prefix}sigma_{i}{j}": form[i - 1, j - 1] for i, j in _PARAMETERS}
    return {
        f"{name}/{key}": float(value)
        for name, part in figures.items()
        for key, value in part.items()
    }
