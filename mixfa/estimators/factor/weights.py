"""How many observations weighted rows amount to, which the penalty and the tests depend on."""

from torch import Tensor

WEIGHTINGS = ("frequency", "survey")


def are_frequencies(weights: Tensor, weighting: str) -> bool:
    """Weights that are not whole numbers cannot count rows, whatever ``weighting`` says."""
    return weighting == "frequency" and bool((weights == weights.round()).all())


def kish_weights(weights: Tensor) -> Tensor:
    """The weights, scaled to add up to Kish's effective sample size (Σw)² / Σw²."""
    return weights * weights.sum() / weights.square().sum()


def effective_weights(weights: Tensor, weighting: str) -> Tensor:
    """The weights, scaled to add up to the sample size."""
    return weights if are_frequencies(weights, weighting) else kish_weights(weights)
