"""Random numbers for compiled loops. A stream is one 64-bit word, so any row can have its own."""

import math

import numpy as np

from mixfa_kernels.compiling import borrowing, inlined
from mixfa_kernels.elementary import exp, log

Array = np.ndarray
_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@inlined
def scramble(word: np.uint64) -> np.uint64:
    """SplitMix64's finaliser (Steele, Lea and Flood)."""
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@inlined
def reseed(stream: Array, seed: int, number: int) -> None:
    stream[0] = scramble(np.uint64(seed) + scramble(np.uint64(number) + _STEP))


@inlined
def uniform(stream: Array) -> float:
    """Strictly between 0 and 1."""
    stream[0] += _STEP
    return (np.int64(scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def is_drawn(mark: float, weight: float, log_factor: float) -> bool:
    """Whether an outcome of probability ∝ weight · exp(log_factor), against 1 − weight, beats a
    uniform mark. Most are so unlikely that a polynomial bound on exp settles it."""
    needed, offered = mark * (1 - weight), (1 - mark) * weight
    if log_factor < 0 and needed * (1 - log_factor + 0.5 * log_factor**2) >= offered:
        return False
    return needed < offered * exp(min(log_factor, 600.0))


@inlined
def normal(stream: Array) -> float:
    """Leva's ratio of uniforms, which rarely needs a logarithm."""
    while True:
        u, v = uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        spread = x * x + y * (0.19600 * y - 0.25472 * x)
        if spread < 0.27597 or (spread <= 0.27846 and v * v <= -4 * u * u * log(u)):
            return v / u


@borrowing
def truncated_normal(stream: Array, lower: float, upper: float) -> float:
    """A standard normal within the limits, exact however far out they lie (Robert, 1995)."""
    if not lower < upper:  # a point, or NaN, on which a rejection loop would never end
        return lower
    side = -1.0 if lower + upper < 0 else 1.0
    near, far = min(side * lower, side * upper), max(side * lower, side * upper)
    top = max(near, 0.0)
    if (far - top) * (far + top) < 3.0:  # the density is nearly flat
        while True:
            x = near + (far - near) * uniform(stream)
            height, drop = uniform(stream), 0.5 * (x - top) * (x + top)
            if height <= 1 - drop or height <= exp(-drop):
                return side * x
    if near < 0.3:
        while True:
            x = normal(stream) if near < 0 else abs(normal(stream))
            if near <= x <= far:
                return side * x
    rate = near + 2 / (near + math.sqrt(near * near + 4))
    while True:
        x = near - log(uniform(stream)) / rate
        if x <= far and (x - rate) ** 2 <= -2 * log(uniform(stream)):
            return side * x
