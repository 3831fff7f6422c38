"""Random numbers for compiled loops, from the SplitMix64 generator.

A stream is a uint64 array of shape (1,) that holds the generator's state. Seeding is so cheap that
each row can have its own stream, which makes its draws independent of how rows are split into jobs.
"""

import math

import numpy as np

from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import _from_bits, exp, log

_INCREMENT, _MULTIPLIER_1, _MULTIPLIER_2 = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_BITS_OF_ONE = 1023 << 52


def new_stream() -> Array:
    """Allocate a stream, which ``reseed`` must initialise before the first draw."""
    return np.empty(1, np.uint64)


@inlined
def scramble(word: np.uint64) -> np.uint64:
    """Hash a 64-bit word with SplitMix64's finaliser (Steele, Lea and Flood, 2014)."""
    word = (word ^ (word >> np.uint64(30))) * _MULTIPLIER_1
    word = (word ^ (word >> np.uint64(27))) * _MULTIPLIER_2
    return word ^ (word >> np.uint64(31))


@inlined
def reseed(stream: Array, seed: int, number: int) -> None:
    """Reset ``stream`` to the start of substream ``number`` of ``seed``."""
    stream[0] = scramble(np.uint64(seed) + scramble(np.uint64(number) + _INCREMENT))


@inlined
def uniform(stream: Array) -> float:
    """Draw from the uniform distribution on the open interval (0, 1)."""
    stream[0] += _INCREMENT
    return (np.int64(scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def reseed_range(streams: Array, seed: int, first: int, count: int) -> None:
    """Start ``count`` streams that lie side by side, numbered from ``first``, for a random seed."""
    for index in range(count):
        streams[index] = scramble(np.uint64(seed + first + index))


@inlined
def uniform_of(streams: Array, index: int, is_used: bool) -> float:
    """The draw of ``uniform`` from one of several streams, in a form that vectorises.

    The stream advances only if the draw ``is_used``.
    """
    state = streams[index] + _INCREMENT
    streams[index] = state if is_used else streams[index]
    return _from_bits(np.int64(scramble(state) >> np.uint64(12)) | _BITS_OF_ONE) - (1 - 2.0**-53)


@borrowing
def shuffle(stream: Array, values: Array) -> None:
    """Permute a vector uniformly in place, by the Fisher–Yates algorithm."""
    for last in range(len(values) - 1, 0, -1):
        chosen = np.int64(uniform(stream) * (last + 1))
        values[last], values[chosen] = values[chosen], values[last]


@inlined
def normal(stream: Array) -> float:
    """Draw a standard normal by Leva's (1992) ratio of uniforms, which rarely needs a logarithm."""
    while True:
        u, v = uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        quadratic = x * x + y * (0.19600 * y - 0.25472 * x)
        if quadratic < 0.27597 or (quadratic <= 0.27846 and v * v <= -4 * u * u * log(u)):
            return v / u


@borrowing
def truncated_normal(stream: Array, lower: float, upper: float) -> float:
    """Draw a standard normal truncated to [lower, upper], by rejection sampling (Robert, 1995).

    The draw is exact however far into a tail the interval lies. The proposal is uniform where the
    density is nearly flat, normal or half-normal near the centre, and exponential in a tail.
    """
    if not lower < upper:  # rejection would never end for a single point, or for NaN
        return lower
    side = -1.0 if lower + upper < 0 else 1.0
    near, far = min(side * lower, side * upper), max(side * lower, side * upper)
    mode = max(near, 0.0)
    if (far - mode) * (far + mode) < 3.0:  # the density is nearly flat
        while True:
            x = near + (far - near) * uniform(stream)
            uniform_draw, log_drop = uniform(stream), 0.5 * (x - mode) * (x + mode)
            if uniform_draw <= 1 - log_drop or uniform_draw <= exp(-log_drop):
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
