"""Observation models: one nn.Module for each type of column."""

from mixfa.heads.argmax import ArgmaxHead
from mixfa.heads.base import Expansion, Head
from mixfa.heads.continuous import ContinuousHead, RealHead
from mixfa.heads.direction import DirectionHead
from mixfa.heads.discrete import BinaryHead, CategoricalHead, DiscreteHead, OrdinalHead
from mixfa.heads.flexible import FlexibleHead
from mixfa.heads.graded import GradedHead, GradedProbitHead
from mixfa.heads.logarithmic import CountHead, PositiveHead
from mixfa.heads.multinomial import MultinomialHead
from mixfa.heads.negative_binomial import NegativeBinomialHead
from mixfa.heads.probit import ProbitHead
from mixfa.heads.quantile import QuantileHead
from mixfa.heads.rates import BinomialHead, ExponentialHead, PoissonHead
from mixfa.heads.registry import build_heads
from mixfa.heads.student import StudentHead
from mixfa.heads.warped import WarpedHead, register_transform

__all__ = [
    "ArgmaxHead",
    "BinaryHead",
    "BinomialHead",
    "CategoricalHead",
    "ContinuousHead",
    "CountHead",
    "DirectionHead",
    "DiscreteHead",
    "Expansion",
    "ExponentialHead",
    "FlexibleHead",
    "GradedHead",
    "GradedProbitHead",
    "Head",
    "MultinomialHead",
    "NegativeBinomialHead",
    "OrdinalHead",
    "PoissonHead",
    "PositiveHead",
    "ProbitHead",
    "QuantileHead",
    "RealHead",
    "StudentHead",
    "WarpedHead",
    "build_heads",
    "register_transform",
]
