"""Starting partitions for the clustering, from a cheap latent class model with many starts."""

import numpy as np
import torch
from torch import Tensor

from mixfa.heads.normal import interval_moments
from mixfa.models.mixture.coding import LatentCoding

_MAX_STARTS, _MIN_STARTS, _MAX_TOTAL_CLASSES = 16, 2, 128
_PASSES = 30
_PRIOR_ROWS = 2.0  # each class is shrunk towards the pooled margins by this many rows


class Partitioner:
    """Fits latent class models in which the columns are independent, all starts at once.

    Discrete columns are multinomial. Numeric ones are Gaussian in the coding's units, with an
    interval replaced by its moments under N(0, 1). So both EM steps are matrix products.

    Parameters
    ----------
    coding : LatentCoding
        Calibrated to the table.
    values, sample_weight : Tensor of shape (rows, columns) and (rows,)
        The encoded rows, and their weights.
    """

    def __init__(self, coding: LatentCoding, values: Tensor, sample_weight: Tensor) -> None:
        _, lower, upper, _ = coding.read(values)
        lower, upper = lower[:, : coding.n_numeric], upper[:, : coding.n_numeric]
        is_interval = lower < upper
        means, variances = lower.nan_to_num(), torch.zeros_like(lower)
        _, means[is_interval], variances[is_interval] = interval_moments(
            lower[is_interval], upper[is_interval]
        )
        sizes = coding.output_sizes[coding.n_numeric :]
        levels = [
            values[:, [column]] == torch.arange(size)
            for column, size in zip(coding.columns[coding.n_numeric :], sizes, strict=True)
        ]
        self.features = torch.cat([~lower.isnan(), means, means**2 + variances, *levels], 1)
        self.sample_weight, self.n_numeric = sample_weight, coding.n_numeric
        self.column_of_level = torch.repeat_interleave(torch.tensor(sizes).long())
        totals = sample_weight @ self.features + 1e-9
        self.prior = _PRIOR_ROWS * totals / sample_weight.sum()

    def best_partition(self, n_classes: int, rng: np.random.Generator) -> np.ndarray:
        """Each row's class under the start that ends with the highest likelihood, as (rows,)."""
        n_starts = int(np.clip(_MAX_TOTAL_CLASSES // n_classes, _MIN_STARTS, _MAX_STARTS))
        # Each class starts from a few random rows, so that the classes differ from the first step.
        chances = (self.sample_weight / self.sample_weight.sum()).numpy()
        seeds = rng.choice(len(chances), (n_starts * n_classes, 3), p=chances)
        sums, sizes = self.features[seeds].sum(1), self.sample_weight.new_ones(len(seeds))
        for _ in range(_PASSES):
            log_joint = torch.addmm(sizes.log()[:, None], self._coefficients(sums), self.features.T)
            # The rows come last, because a softmax over a short last axis does not vectorise.
            log_joint = log_joint.view(n_starts, n_classes, -1)
            counts = log_joint.softmax(1).mul_(self.sample_weight).flatten(0, 1)
            sums, sizes = counts @ self.features, counts.sum(1) + 0.5
        best = (log_joint.logsumexp(1) @ self.sample_weight).argmax()
        return log_joint[best].argmax(0).numpy()

    def _coefficients(self, sums: Tensor) -> Tensor:
        """The M-step: (classes, features), with log p(row | class) = features · coefficients."""
        sums = sums + self.prior
        counts, firsts, seconds = sums[:, : 3 * self.n_numeric].tensor_split(3, 1)
        means = firsts / counts
        variances = (seconds / counts - means**2).clamp_min(1e-4)
        levels = sums[:, 3 * self.n_numeric :]
        totals = torch.zeros_like(levels).index_add_(1, self.column_of_level, levels)
        log_probabilities = (levels / totals[:, self.column_of_level]).log()
        constants = -0.5 * (variances.log() + means**2 / variances)
        return torch.cat([constants, means / variances, -0.5 / variances, log_probabilities], 1)

    def split(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Split the class of a random row along a random direction, and return the labels."""
        is_chosen = labels == rng.choice(labels)
        rows = self.features[is_chosen]
        centred = rows - rows.mean(0)
        # A random combination of the rows favours the directions in which they vary most.
        positions = centred @ (torch.from_numpy(rng.normal(size=len(rows))) @ centred)
        split = labels.copy()
        split[np.flatnonzero(is_chosen)[(positions > 0).numpy()]] = labels.max() + 1
        return split
