"""Survey weights, whose scale has no meaning."""

from torch import Tensor


def kish_weights(weights: Tensor) -> Tensor:
    """Scale the weights to add up to Kish's effective sample size (Σw)² / Σw²."""
    weights = weights / weights.max()  # so that huge and tiny ones survive being squared
    return weights * weights.sum() / weights.square().sum()
