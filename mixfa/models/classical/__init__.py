"""The classical factor model: normal factors, and cells that are independent given the factors."""

from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.objective import NormalObjective

__all__ = ["NormalFactorModel", "NormalObjective"]
