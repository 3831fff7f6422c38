"""The classical factor model: normal factors, and cells that are independent given them."""

from mixfa.models.normal_factor.model import NormalFactorModel
from mixfa.models.normal_factor.objective import NormalObjective

__all__ = ["NormalFactorModel", "NormalObjective"]
