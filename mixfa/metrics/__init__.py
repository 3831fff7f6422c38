"""torchmetrics metrics for held-out rows and cells."""

from mixfa.metrics.cosine import MeanCosineSimilarity
from mixfa.metrics.imputation import ImputationError
from mixfa.metrics.likelihood import MeanLogLikelihood

__all__ = ["ImputationError", "MeanCosineSimilarity", "MeanLogLikelihood"]
