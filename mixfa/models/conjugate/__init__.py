"""Mixed factor analysis (Arai) for every column type: the model of ``prior="mixture"``."""

from mixfa.models.conjugate.model import FactorModel
from mixfa.models.conjugate.objective import FactorObjective

__all__ = ["FactorModel", "FactorObjective"]
