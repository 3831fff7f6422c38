"""Observation models: one nn.Module for each type of column."""

from mixfa.heads.base import Head
from mixfa.heads.continuous import ContinuousHead, RealHead
from mixfa.heads.discrete import BinaryHead, CategoricalHead, DiscreteHead, OrdinalHead
from mixfa.heads.logarithmic import CountHead, PositiveHead
from mixfa.heads.registry import build_heads

__all__ = [
    "BinaryHead",
    "CategoricalHead",
    "ContinuousHead",
    "CountHead",
    "DiscreteHead",
    "Head",
    "OrdinalHead",
    "PositiveHead",
    "RealHead",
    "build_heads",
]
