"""Mixed factor analysis, as users call it."""

from mixfa.estimators.factor.adequacy import Factorability, factorability
from mixfa.estimators.factor.estimator import MixedFactorAnalysis

__all__ = ["Factorability", "MixedFactorAnalysis", "factorability"]
