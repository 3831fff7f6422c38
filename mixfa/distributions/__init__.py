"""The Grassmann distributions of Takashi Arai, as torch distributions."""

from mixfa.distributions.grassmann import Grassmann
from mixfa.distributions.mixed import MixedGrassmann
from mixfa.distributions.transforms import DiagonallyDominantTransform

__all__ = ["DiagonallyDominantTransform", "Grassmann", "MixedGrassmann"]
