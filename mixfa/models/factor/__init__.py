"""Mixed factor analysis (Arai), for every column type."""

from mixfa.models.factor.model import FactorModel
from mixfa.models.factor.objective import FactorObjective

__all__ = ["FactorModel", "FactorObjective"]
