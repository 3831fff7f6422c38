"""How well a mixing matrix was recovered."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize
from torchmetrics import Metric


class MeanCosineSimilarity(Metric):
    """The mean cosine similarity (MCS) between an estimated and a true mixing matrix.

    ``MCS = max_π (1/k) Σ_i |cos(estimate[:, π(i)], truth[:, i])|``, over one-to-one matchings π of
    the k true sources. It ignores the order, sign and scale of the sources. A true source that has
    no match counts as zero. Several updates are averaged.

    Examples
    --------
    >>> truth = torch.eye(2)
    >>> MeanCosineSimilarity()(-3 * truth.flip(1), truth).item()
    1.0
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
        self.count += 1

    def compute(self) -> Tensor:
        """Average the MCS over the updates.

        Returns
        -------
        Tensor
            A scalar from 0 to 1, where 1 is perfect recovery.
        """
        return self.total / self.count
