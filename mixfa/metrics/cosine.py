"""How well a mixing matrix was recovered."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize
from torchmetrics import Metric


class MeanCosineSimilarity(Metric):
    """MCS: the mean absolute cosine between matched columns, under the best matching.

    It ignores the order, sign and scale of the sources. A true source that is left without a match
    counts as zero. Several updates are averaged.
    """

    higher_is_better = True
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("total", "count"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, estimate: Tensor, truth: Tensor) -> None:
        """Both are (columns, sources)."""
        cosines = (normalize(estimate.double(), dim=0).T @ normalize(truth.double(), dim=0)).abs()
        matched = linear_sum_assignment(cosines.numpy(force=True), maximize=True)
        self.total += cosines[matched].sum() / truth.shape[1]
        self.count += 1

    def compute(self) -> Tensor:
        return self.total / self.count
