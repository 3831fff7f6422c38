"""The differences between the fit indices of two nested models."""

import math
from collections.abc import Mapping

Indices = Mapping[str, float]


def index_differences(constrained: Indices, free: Indices) -> dict[str, float]:
    return {f"{name}_difference": constrained[name] - free[name] for name in ("cfi", "rmsea")}


def scaling_of_difference(constrained: Indices, free: Indices) -> float:
    """Compute Satorra and Bentler's (2001) factor (c₀ d₀ − c₁ d₁) / (d₀ − d₁), or NaN.

    Here c is a model's scaling factor and d its degrees of freedom. The result may be negative.
    """
    traces = [
        0.0 if x.get("df") == 0 else x.get("scaling_factor", math.nan) * x.get("df", math.nan)
        for x in (constrained, free)
    ]
    df = constrained.get("df", math.nan) - free.get("df", math.nan)
    return (traces[0] - traces[1]) / df if df else math.nan
