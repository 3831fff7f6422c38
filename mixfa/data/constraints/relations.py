"""The kinds of exact relation between columns.

A relation names its columns, refers to their levels by position, and holds only tuples and
numbers. Its fields are keys in model files.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from mixfa.data.constraints.domains import Domains
from mixfa.data.schema.columns import Column
from mixfa.errors import listing

Columns = Mapping[Hashable, Column]
Cells = Mapping[Hashable, np.ndarray]  # encoded, with NaN in gaps
_Side = Literal["left", "right"]


@dataclass(frozen=True)
class Relation(ABC):
    """Something that holds between a ``target`` column and its ``sources`` in every row."""

    stored_as: ClassVar[str]
    target: Hashable
    sources: tuple[Hashable, ...]

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The target, and then the sources."""
        return (self.target, *self.sources)

    @property
    @abstractmethod
    def kind(self) -> str:
        """A word or two for it, in the table of relations."""

    @abstractmethod
    def describe(self, columns: Columns) -> str:
        """State it in a few words."""

    @abstractmethod
    def narrow(self, domains: Domains) -> None:
        """Remove from ``domains`` the values that the relation rules out."""

    @abstractmethod
    def is_broken(self, columns: Columns, cells: Cells) -> np.ndarray:
        """Whether each row contradicts it. A row with a gap in its columns does not."""


def gate_levels(column: Column, cells: np.ndarray) -> np.ndarray:
    """The cells as positions of levels. A numeric column has two: zero, and above zero."""
    return cells if column.levels else np.where(np.isnan(cells), np.nan, cells != 0)


def describe_gate(column: Column, levels: list[int]) -> str:
    """Word a condition on a column, such as "'smoker' is 'no'"."""
    if not column.levels:
        return f"{column.name!r} is {'0' if levels == [0] else 'above 0'}"
    labels = listing([column.levels[level] for level in levels], 4)
    return f"{column.name!r} is {'one of ' * (len(levels) > 1)}{labels}"


@dataclass(frozen=True)
class LevelRanges(Relation):
    """Each level of a discrete column confines a numeric column to a range.

    If the ranges are ``bins``, they do not overlap, and the target is the discrete column.
    Otherwise the target is the numeric column, and some or all of the ranges are single values.
    """

    stored_as = "ranges"
    lows: tuple[float, ...]
    highs: tuple[float, ...]
    bins: bool

    @property
    def _discrete_and_numeric(self) -> tuple[Hashable, ...]:
        return self.names if self.bins else self.names[::-1]

    @property
    def _fixed_levels(self) -> list[int]:
        return np.flatnonzero(np.equal(self.lows, self.highs)).tolist()

    @property
    def kind(self) -> str:
        if self.bins:
            return "threshold"
        return "lookup" if len({self.lows[k] for k in self._fixed_levels}) > 1 else "fixed value"

    def describe(self, columns: Columns) -> str:
        (source,), fixed = self.sources, self._fixed_levels
        if self.kind == "lookup":
            return f"{self.target!r} follows from {source!r}"
        if self.kind == "fixed value":
            gate = describe_gate(columns[source], fixed)
            return f"{self.target!r} is {self.lows[fixed[0]]:g} when {gate}"
        if len(self.lows) > 2:
            return f"{self.target!r} is {source!r} cut into {len(self.lows)} ranges"
        lower = int(np.argmin(self.lows))
        gate = describe_gate(columns[self.target], [lower])
        return f"{gate} exactly when {source!r} ≤ {self.highs[lower]:g}"

    def narrow(self, domains: Domains) -> None:
        discrete, numeric = self._discrete_and_numeric
        low, high = domains.interval(numeric)[..., None]
        domains.restrict_levels(discrete, (low <= self.highs) & (high >= self.lows))
        allowed = domains.levels(discrete)
        low = np.where(allowed, self.lows, np.inf).min(1)
        domains.restrict_interval(numeric, low, np.where(allowed, self.highs, -np.inf).max(1))

    def nearest_bin(self, numbers: np.ndarray) -> np.ndarray:
        """The level whose range is nearest to each of the (rows,) numbers."""
        lows, highs = np.array(self.lows), np.array(self.highs)
        distance = np.maximum(lows - numbers[:, None], numbers[:, None] - highs)
        is_unseen = np.isinf(lows) & np.isinf(highs)
        return np.where(is_unseen, np.inf, distance).argmin(1).astype(float)

    def is_broken(self, columns: Columns, cells: Cells) -> np.ndarray:
        discrete, numeric = self._discrete_and_numeric
        levels = gate_levels(columns[discrete], cells[discrete])
        numbers = columns[numeric].as_numbers(cells[numeric])
        lows, highs = np.array(self.lows), np.array(self.highs)
        if self.bins:  # a new value may lie anywhere between two bins, but not in another's
            is_inside = (numbers[:, None] >= lows) & (numbers[:, None] <= highs)
            is_inside &= np.isfinite(lows) | np.isfinite(highs)
            return is_inside.any(1) & (is_inside.argmax(1) != levels) & ~np.isnan(levels)
        codes = np.nan_to_num(levels).astype(int)
        return ((numbers < lows[codes]) | (numbers > highs[codes])) & ~np.isnan(levels)


@dataclass(frozen=True)
class LevelMap(Relation):
    """Levels of a discrete source column that each imply one level of the target.

    ``implied`` has the target's level for each level of the source, or −1 if none is implied. An
    implied level, such as "not applicable", occurs with no other level of the source that was seen.
    """

    stored_as = "levels"
    implied: tuple[int, ...]

    @property
    def kind(self) -> str:
        return "lookup" if len(set(self.implied) - {-1}) > 1 else "fixed value"

    def describe(self, columns: Columns) -> str:
        (source,) = self.sources
        if self.kind == "lookup":
            return f"{self.target!r} follows from {source!r}"
        gate = describe_gate(columns[source], np.flatnonzero(np.array(self.implied) >= 0).tolist())
        return f"{describe_gate(columns[self.target], [max(self.implied)])} exactly when {gate}"

    def _allowed_pairs(self, columns: Columns) -> np.ndarray:
        """A mask of shape (the source's levels, the target's levels)."""
        implied, levels = np.array(self.implied), np.arange(len(columns[self.target].levels))
        is_free = (self.kind == "lookup") | ~np.isin(levels, implied)
        return np.where(implied[:, None] < 0, is_free, implied[:, None] == levels)

    def narrow(self, domains: Domains) -> None:
        (source,), pairs = self.sources, self._allowed_pairs(domains.columns).astype(np.float32)
        domains.restrict_levels(self.target, domains.levels(source) @ pairs > 0)
        domains.restrict_levels(source, domains.levels(self.target) @ pairs.T > 0)

    def is_broken(self, columns: Columns, cells: Cells) -> np.ndarray:
        (name,) = self.sources
        source, target = gate_levels(columns[name], cells[name]), cells[self.target]
        pairs = tuple(np.nan_to_num([source, target]).astype(int))
        return ~self._allowed_pairs(columns)[pairs] & ~np.isnan(source + target)


@dataclass(frozen=True)
class Monotone(Relation):
    """The target is a monotone function of the source, known at knots and linear between them."""

    stored_as = "monotone"
    knots: tuple[float, ...]
    images: tuple[float, ...]

    @property
    def kind(self) -> str:
        return "transform"

    @property
    def _sign(self) -> float:
        return 1.0 if self.images[-1] > self.images[0] else -1.0

    def describe(self, columns: Columns) -> str:
        return f"{self.target!r} {'rises' if self._sign > 0 else 'falls'} with {self.sources[0]!r}"

    def narrow(self, domains: Domains) -> None:
        (source,), sign = self.sources, self._sign
        x, y = np.array(self.knots), sign * np.array(self.images)
        images = sign * _interpolate(domains.interval(source), x, y, "left")
        domains.restrict_interval(self.target, *np.sort(images, 0))
        low, high = np.sort(sign * domains.interval(self.target), 0)
        inverses = _interpolate(low, y, x, "left"), _interpolate(high, y, x, "right")
        domains.restrict_interval(source, *inverses)

    def is_broken(self, columns: Columns, cells: Cells) -> np.ndarray:
        source, target = cells[self.sources[0]], self._sign * cells[self.target]
        images = np.r_[-np.inf, self._sign * np.array(self.images), np.inf]
        below = images[np.searchsorted(self.knots, source, "right")]
        above = images[np.searchsorted(self.knots, source, "left") + 1]
        return ((target < below) | (target > above)) & ~np.isnan(source)


def _interpolate(points: np.ndarray, x: np.ndarray, y: np.ndarray, side: _Side) -> np.ndarray:
    """Linear interpolation that is exact at the knots and continues the outer pieces.

    Where ``x`` repeats, ``side`` selects the first or the last ``y``. An outer piece of no width
    gives NaN.
    """
    piece = np.searchsorted(x[1:-1], points, side)
    width, rise = np.diff(x)[piece], np.diff(y)[piece]
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = (points - x[piece]) / width
        values = y[piece] + np.where(rise, fraction * rise, 0)
    return np.where(width > 0, np.where(fraction == 1, y[piece + 1], values), np.nan)


@dataclass(frozen=True)
class Linear(Relation):
    """g(target) = intercept + Σ_j coefficients_j · g(source_j), with each g the identity or log.

    The last three fields run over the target and then the sources.

    Attributes
    ----------
    floors : tuple of float or None
        For a column under a logarithm, the least value to give it. None for the others.
    errors : tuple of float
        Each column's largest rounding error.
    repeated : tuple of tuple of float
        Sorted values that recur in each column. A solution that differs from one only by
        floating-point error is replaced by it, so that the two count as equal.
    """

    stored_as = "linear"
    coefficients: tuple[float, ...]
    intercept: float
    floors: tuple[float | None, ...]
    errors: tuple[float, ...]
    repeated: tuple[tuple[float, ...], ...]

    @property
    def kind(self) -> str:
        if len(self.sources) == 1:
            return "transform"
        return "sum" if self.floors[0] is None else "product"

    def describe(self, columns: Columns) -> str:
        target, *terms = (
            f"{name!r}" if floor is None else f"log({name!r})"
            for name, floor in zip(self.names, self.floors, strict=True)
        )
        parts = [
            f"{'+' if c > 0 else '−'} {f'{abs(c):.6g}·' * (abs(c) != 1)}{term}"
            for c, term in zip(self.coefficients, terms, strict=True)
        ]
        if self.intercept:
            parts.append(f"{'+' if self.intercept > 0 else '−'} {abs(self.intercept):.6g}")
        return f"{target} = {' '.join(parts).removeprefix('+ ')}"

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        """Apply each g along the first axis. A logarithm of zero or less is NaN."""
        is_log = np.array([floor is not None for floor in self.floors])
        transformed = values.copy()
        transformed[is_log] = np.log(np.where(values[is_log] > 0, values[is_log], np.nan))
        return transformed

    def narrow(self, domains: Domains) -> None:
        for name, floor in zip(self.names, self.floors, strict=True):
            if floor is not None:
                is_open = np.isnan(domains.determined(name))
                low = np.where(is_open & (domains.interval(name)[0] <= 0), floor, np.nan)
                domains.restrict_interval(name, low, low * np.nan)
        slopes = np.array([-1.0, *self.coefficients])
        intervals = self._transformed(np.stack([domains.interval(name) for name in self.names]))
        terms = np.sort(slopes[:, None, None] * intervals, 1)  # (columns, 2, rows)
        # Sums of the terms before and after each one, since subtracting it would fail at infinity.
        zeros = np.zeros_like(terms[:1])
        before = np.concatenate([zeros, terms[:-1].cumsum(0)])
        after = np.concatenate([terms[:0:-1].cumsum(0)[::-1], zeros])
        solutions = np.sort((self.intercept + before + after) / -slopes[:, None, None], 1)
        for name, ends, floor, repeated in zip(
            self.names, solutions, self.floors, self.repeated, strict=True
        ):
            with np.errstate(over="ignore"):
                ends = ends if floor is None else np.exp(ends)
            domains.restrict_interval(name, *_snapped(ends, np.array(repeated)))

    def excess(self, numbers: np.ndarray) -> np.ndarray:
        """Each row's absolute residual, as a multiple of the largest that rounding can explain.

        ``numbers`` has the shape (columns, rows). The rounding includes that of single precision.
        """
        slopes = np.array([-1.0, *self.coefficients])
        errors = np.array(self.errors)[:, None] + 2.0**-23 * np.abs(numbers)
        is_log = np.array([floor is not None for floor in self.floors])
        with np.errstate(divide="ignore", invalid="ignore"):
            errors[is_log] /= numbers[is_log]
            residuals = np.abs(self.intercept + slopes @ self._transformed(numbers))
            return np.where(residuals == 0, 0.0, residuals / (np.abs(slopes) @ errors))

    def is_broken(self, columns: Columns, cells: Cells) -> np.ndarray:
        numbers = np.stack([columns[name].as_numbers(cells[name]) for name in self.names])
        return ~(self.excess(numbers) <= 1) & ~np.isnan(numbers).any(0)


def _snapped(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Replace each value by the nearest of the sorted ``known``, if they agree to six digits."""
    if not len(known):
        return values
    nearest = known[np.searchsorted(known[:-1] + np.diff(known) / 2, values)]
    return np.where(np.abs(values - nearest) <= 1e-6 * np.abs(nearest), nearest, values)


@dataclass(frozen=True)
class Skip(Relation):
    """The target is a question that is not asked at these ``levels`` of the source.

    Only the user can tell such a gap from an answer that is missing, so a pattern that was merely
    found is not ``declared``, and changes nothing.
    """

    stored_as = "skip"
    levels: tuple[int, ...]
    declared: bool

    @property
    def kind(self) -> str:
        return "skip" if self.declared else "possible skip"

    def describe(self, columns: Columns) -> str:
        gate = describe_gate(columns[self.sources[0]], list(self.levels))
        return f"{self.target!r} is empty when {gate}"

    def applies(self, columns: Columns, cells: Cells) -> np.ndarray:
        """Whether each row skips the target."""
        (source,) = self.sources
        return np.isin(gate_levels(columns[source], cells[source]), self.levels)

    def narrow(self, domains: Domains) -> None:
        (source,) = self.sources
        is_asked = ~np.isin(np.arange(domains.levels(source).shape[1]), self.levels)
        domains.restrict_levels(source, np.isnan(domains.cells[self.target])[:, None] | is_asked)

    def is_broken(self, columns: Columns, cells: Cells) -> np.ndarray:
        return self.applies(columns, cells) & ~np.isnan(cells[self.target])


RELATIONS = {kind.stored_as: kind for kind in (LevelRanges, LevelMap, Monotone, Linear, Skip)}
