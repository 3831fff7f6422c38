"""The mean log-likelihood per row."""

import torch
from torch import Tensor
from torchmetrics import Metric


class MeanLogLikelihood(Metric):
    """The weighted mean of the rows' log-probabilities, Σ w log p / Σ w.

    The sums are in float64. NaN is not dropped: it makes the result NaN.

    Examples
    --------
    >>> metric = MeanLogLikelihood()
    >>> metric.update(torch.tensor([-1.0, -5.0]), torch.tensor([3.0, 1.0]))
    >>> metric.compute().item()
    -2.0
    """

    higher_is_better = True
    full_state_update = False
    total: Tensor
    weight: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("total", "weight"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, log_prob: Tensor, weights: Tensor | None = None) -> None:
        """Add a batch of rows.

        Parameters
        ----------
        log_prob : Tensor of shape (rows,)
            Each row's log-probability.
        weights : Tensor of shape (rows,), optional
            Each row's weight, by default 1.
        """
        weights = torch.ones_like(log_prob) if weights is None else weights
        self.total += log_prob.double() @ weights.double()
        self.weight += weights.double().sum()

    def compute(self) -> Tensor:
        """Average over all rows so far.

        Returns
        -------
        Tensor
            A scalar, in nats per row.
        """
        return self.total / self.weight
