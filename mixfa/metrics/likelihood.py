"""The log-likelihood a row."""

import torch
from torch import Tensor
from torchmetrics import Metric


class MeanLogLikelihood(Metric):
    """The weighted mean of rows' log-probabilities, summed in float64. NaN is not dropped."""

    higher_is_better = True
    full_state_update = False
    total: Tensor
    weight: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("total", "weight"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, log_prob: Tensor, weights: Tensor | None = None) -> None:
        weights = torch.ones_like(log_prob) if weights is None else weights
        self.total += log_prob.double() @ weights.double()
        self.weight += weights.double().sum()

    def compute(self) -> Tensor:
        return self.total / self.weight
