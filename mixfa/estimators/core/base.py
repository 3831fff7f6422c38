"""The earlier home of the base classes, until their last users have moved."""

from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.table import TableEstimator

__all__ = ["LatentEstimator", "TableEstimator"]
