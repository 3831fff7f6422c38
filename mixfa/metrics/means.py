"""Metrics that are means: of log-likelihoods, and of how well mixing matrices were recovered."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize
from torchmetrics import Metric


class _WeightedMean(Metric):
    """A mean in float64 that keeps NaN, unlike ``torchmetrics.MeanMetric``."""

    higher_is_better = True
    full_state_update = False
    total: Tensor
    weight: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("total", "weight"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        """Average over all updates so far.

        Returns
        -------
        Tensor
            A scalar.
        """
        return self.total / self.weight


class MeanLogLikelihood(_WeightedMean):
    """The weighted mean of the rows' log-probabilities, Σ w log p / Σ w, in nats.

    The sums are in float64. NaN is not dropped: it makes the result NaN.

    Examples
    --------
    >>> metric = MeanLogLikelihood()
    >>> metric.update(torch.tensor([-1.0, -5.0]), torch.tensor([3.0, 1.0]))
    >>> metric.compute().item()
    -2.0
    """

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


class MeanCosineSimilarity(_WeightedMean):
    """The mean cosine similarity (MCS) between an estimated and a true mixing matrix.

    ``MCS = max_π (1/k) Σ_i |cos(estimate[:, π(i)], truth[:, i])|``, over one-to-one matchings π of
    the k true sources. It ignores the order, sign and scale of the sources. A true source that has
    no match counts as zero. The result is from 0 to 1, where 1 is perfect recovery, and several
    updates are averaged.

    Examples
    --------
    >>> truth = torch.eye(2)
    >>> MeanCosineSimilarity()(-3 * truth.flip(1), truth).item()
    1.0
    """

    def update(self, estimate: Tensor, truth: Tensor) -> None:
        """Add one pair of mixing matrices.

        Parameters
        ----------
        estimate : Tensor of shape (columns, estimated sources)
            The estimated mixing matrix.
        truth : Tensor of shape (columns, true sources)
            The true mixing matrix.
        """
        cosines = (normalize(estimate.double(), dim=0).T @ normalize(truth.double(), dim=0)).abs()
        matched = linear_sum_assignment(cosines.numpy(force=True), maximize=True)
        self.total += cosines[matched].sum() / truth.shape[1]
        self.weight += 1
