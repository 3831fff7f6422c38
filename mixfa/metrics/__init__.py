"""torchmetrics metrics for held-out rows and cells."""

from mixfa.metrics.imputation import ImputationError
from mixfa.metrics.means import MeanCosineSimilarity, MeanLogLikelihood

__all__ = ["ImputationError", "MeanCosineSimilarity", "MeanLogLikelihood"]
