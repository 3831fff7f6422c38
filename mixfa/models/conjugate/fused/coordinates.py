"""``Coordinates.forward`` and its backward pass, compiled."""

import math
from typing import NamedTuple

import numpy as np

from mixfa.models.conjugate.fused.arrays import Parameters
from mixfa_kernels._numba.compiling import Array, borrowing, inlined


class Chart(NamedTuple):
    """The tables of ``Coordinates`` and ``Layout`` that map a point to the model's parameters.

    A *point* is the optimiser's vector for one start, and a *place* is a column's position in the
    layout.
    """

    rank: int
    n_continuous: int
    equal_norms: bool
    entry_bounds: Array  # place p has the entries from bounds[p] up to bounds[p + 1]
    level_bounds: Array  # likewise for a discrete column's levels
    entry_weight: Array
    max_sine: Array  # (places,)
    level_entry: Array
    level_slope: Array
    proportions: Array
    logit_scale: Array
    tiny: float  # added to a direction's squared length

    def parameters_at(self, points: Array) -> Parameters:
        """Return the model's parameters at points of shape (starts, size)."""
        starts, levels = len(points), len(self.level_entry)
        parameters = Parameters(
            np.empty((starts, self.rank, len(self.entry_weight))),
            np.empty((starts, self.n_continuous)),
            np.empty((starts, self.n_continuous)),
            np.empty((starts, levels)),
            np.empty((starts, levels, self.rank)),
        )
        _forward(self, points, parameters)
        return parameters

    def gradient_at(self, points: Array, parameters: Parameters, gradient: Parameters) -> Array:
        """Back-propagate ``gradient`` to the points. It is overwritten, and so are the loadings."""
        result = np.zeros(points.shape)
        _backward(self, points, parameters, gradient, result)
        return result


@inlined
def _centre(matrix: Array, first: int, last: int) -> None:
    """Remove a categorical column's mean from its entries of a (factors, entries) matrix."""
    if last - first > 1:
        for factor in range(len(matrix)):
            total = 0.0
            for entry in range(first, last):
                total += matrix[factor, entry]
            for entry in range(first, last):
                matrix[factor, entry] -= total / (last - first)


@inlined
def _read_direction(chart: Chart, point: Array, place: int, out: Array) -> float:
    """Write a column's centred direction to its entries of ``out``, and return its length."""
    first, last = chart.entry_bounds[place], chart.entry_bounds[place + 1]
    for entry in range(first, last):
        for factor in range(chart.rank):
            out[factor, entry] = point[entry * chart.rank + factor]
    _centre(out, first, last)
    square = chart.tiny
    for entry in range(first, last):
        for factor in range(chart.rank):
            square += chart.entry_weight[entry] * out[factor, entry] ** 2
    return math.sqrt(square)


@inlined
def _offsets(chart: Chart) -> tuple[int, int, int, int]:
    """Return the offsets in a point of the shared angle, locations, log variances and logits."""
    angle = chart.rank * len(chart.entry_weight)
    location = angle + chart.equal_norms
    return angle, location, location + chart.n_continuous, location + 2 * chart.n_continuous


@borrowing
def _forward(chart: Chart, points: Array, parameters: Parameters) -> None:
    """Fill ``parameters`` from the points.

    A column with the centred direction d has the loadings λ = s / √(1 − s²) · d / ‖d‖, where s =
    max_sine · sin(angle). The angle is ‖d‖, or with ``equal_norms`` one that all columns share. A
    level's vector g is its slope times its entry's loadings, centred under the levels' proportions.
    Its logit is its scaled coordinate minus ½‖g‖².
    """
    angle_at, location_at, variance_at, logit_at = _offsets(chart)
    for start in range(len(points)):
        point = points[start]
        loadings, vectors = parameters.loadings[start], parameters.vectors[start]
        for place in range(len(chart.max_sine)):
            length = _read_direction(chart, point, place, loadings)
            angle = point[angle_at] if chart.equal_norms else length
            sine = chart.max_sine[place] * math.sin(angle)
            scale = sine / math.sqrt(1 - sine**2) / length
            for entry in range(chart.entry_bounds[place], chart.entry_bounds[place + 1]):
                for factor in range(chart.rank):
                    loadings[factor, entry] *= scale
            if place < chart.n_continuous:  # 1 / (1 + ‖λ‖²) is 1 − sine²
                log_noise_variance = point[variance_at + place] + math.log1p(-(sine**2))
                parameters.log_noise_variance[start, place] = log_noise_variance
                parameters.location[start, place] = point[location_at + place]

        for column in range(len(chart.level_bounds) - 1):
            first, last = chart.level_bounds[column], chart.level_bounds[column + 1]
            for level in range(first, last):
                parameters.logits[start, level] = point[logit_at + level] * chart.logit_scale[level]
            for factor in range(chart.rank):
                mean = 0.0
                for level in range(first, last):
                    loading = loadings[factor, chart.level_entry[level]]
                    vectors[level, factor] = chart.level_slope[level] * loading
                    mean += chart.proportions[level] * vectors[level, factor]
                for level in range(first, last):
                    vectors[level, factor] -= mean
                    parameters.logits[start, level] -= 0.5 * vectors[level, factor] ** 2


@borrowing
def _backward(
    chart: Chart, points: Array, parameters: Parameters, gradient: Parameters, result: Array
) -> None:
    """Apply the chain rule to ``_forward``, and write the points' gradient to ``result``."""
    angle_at, location_at, variance_at, logit_at = _offsets(chart)
    for start in range(len(points)):
        point, out = points[start], result[start]
        directions = parameters.loadings[start]  # used as scratch space
        d_loadings, d_vectors = gradient.loadings[start], gradient.vectors[start]
        for column in range(len(chart.level_bounds) - 1):
            first, last = chart.level_bounds[column], chart.level_bounds[column + 1]
            for level in range(first, last):
                out[logit_at + level] = gradient.logits[start, level] * chart.logit_scale[level]
            for factor in range(chart.rank):
                total = 0.0
                for level in range(first, last):
                    vector = parameters.vectors[start, level, factor]
                    d_vectors[level, factor] -= gradient.logits[start, level] * vector
                    total += d_vectors[level, factor]
                for level in range(first, last):
                    uncentred = d_vectors[level, factor] - chart.proportions[level] * total
                    entry = chart.level_entry[level]
                    d_loadings[factor, entry] += chart.level_slope[level] * uncentred

        for place in range(len(chart.max_sine)):
            first, last = chart.entry_bounds[place], chart.entry_bounds[place + 1]
            length = _read_direction(chart, point, place, directions)
            angle = point[angle_at] if chart.equal_norms else length
            sine = chart.max_sine[place] * math.sin(angle)
            cosine = math.sqrt(1 - sine**2)
            scale = sine / cosine / length
            d_scale = 0.0
            for entry in range(first, last):
                for factor in range(chart.rank):
                    d_scale += d_loadings[factor, entry] * directions[factor, entry]
            d_sine = d_scale / (length * cosine**3)
            if place < chart.n_continuous:
                d_noise = gradient.log_noise_variance[start, place]
                d_sine -= 2 * sine / cosine**2 * d_noise
                out[variance_at + place] = d_noise
                out[location_at + place] = gradient.location[start, place]
            d_angle = d_sine * chart.max_sine[place] * math.cos(angle)
            d_length = -d_scale * scale / length
            if chart.equal_norms:
                out[angle_at] += d_angle
            else:
                d_length += d_angle

            _centre(d_loadings, first, last)
            for entry in range(first, last):
                along = d_length * chart.entry_weight[entry] / length
                for factor in range(chart.rank):
                    radial = along * directions[factor, entry]
                    out[entry * chart.rank + factor] = scale * d_loadings[factor, entry] + radial
