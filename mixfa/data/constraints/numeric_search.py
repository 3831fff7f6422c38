"""Finding copies, transforms, sums and products among numeric columns that may have gaps."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mixfa.data.constraints.evidence import is_convincing, log_chance_of_split
from mixfa.data.constraints.relations import Linear, Monotone, Relation

_MAX_KNOTS, _MAX_REPEATED = 2000, 200
_FIRST_ROWS = 12  # so few rows already show that most pairs of columns are not monotone
_SPARE_ROWS = 15  # beyond the number of coefficients
_MAX_RESIDUAL = 0.02  # in standard deviations; a larger one is no exact relation
_MAX_SCREENED_VARIANCE = 0.2  # unexplained by the other columns; above it, skip the column
_NUMBERS_OF_TERMS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_FILLING_ROUNDS, _MAX_FILLED_ROWS = 8, 1000
_SLACK = 1.25  # on rounding errors, as the coefficients are estimates


@dataclass(frozen=True)
class NumericSearch:
    """A search among the columns that hold numbers.

    Attributes
    ----------
    numbers : mapping of name to ndarray of shape (rows,)
        The values of every column that the whole search covers, with NaN in gaps.
    steps : mapping of name to float
        Each column's recorded precision, or 0.
    screened : ndarray of int
        The rows on which candidates are found. Each candidate is then checked on all rows.
    """

    numbers: Mapping[Hashable, np.ndarray]
    steps: Mapping[Hashable, float]
    screened: np.ndarray

    def _sample(self, names: Sequence[Hashable]) -> np.ndarray:
        return np.column_stack([self.numbers[name][self.screened] for name in names])

    def _complete(self, names: Sequence[Hashable]) -> np.ndarray:
        """These columns in all the rows that have them all, as (columns, rows)."""
        values = np.stack([self.numbers[name] for name in names])
        return values[:, ~np.isnan(values).any(0)]

    def transforms(self, names: Sequence[Hashable]) -> Iterator[Relation]:
        """Find the columns that are monotone functions of another, with one relation for each."""
        sample, derived = self._sample(names), set()
        for source in range(len(names)):
            if source in derived:
                continue
            rows = np.argsort(sample[:, source])[: int((~np.isnan(sample[:, source])).sum())]
            few = rows[:: 1 + len(rows) // _FIRST_ROWS]
            (targets,) = np.nonzero(~np.logical_and(*_falls_and_rises(sample[few])))
            falls, rises = _falls_and_rises(sample[np.ix_(rows, targets)])
            for target in targets[falls != rises].tolist():
                is_new = target != source and target not in derived
                if is_new and (relation := self._transform(names[target], names[source])):
                    derived.add(target)
                    yield relation

    def _transform(self, target: Hashable, source: Hashable) -> Relation | None:
        values = self._complete([target, source])
        knots, first, inverse = np.unique(values[1], return_index=True, return_inverse=True)
        images = values[0, first]
        rises = np.diff(images)
        if (images[inverse] != values[0]).any() or ((rises > 0).any() and (rises < 0).any()):
            return None
        if not self._is_convincing(values[0], 1):
            return None
        for logs in product((False, True), repeat=2):
            is_defined = (values[list(logs)] > 0).all()
            if is_defined and (linear := self._linear([target, source], list(logs))):
                return linear
        # Both ends of every flat stretch are knots.
        needed = np.flatnonzero(np.r_[True, rises != 0] | np.r_[rises != 0, True])
        needed = needed[np.unique(np.linspace(0, len(needed) - 1, _MAX_KNOTS).round().astype(int))]
        return Monotone(target, (source,), *(tuple(x[needed].tolist()) for x in (knots, images)))

    def _is_convincing(self, target: np.ndarray, n_terms: int) -> bool:
        counts = np.unique(target, return_counts=True)[1]
        log_chance = log_chance_of_split(counts) + n_terms * np.log(20)
        return len(target) >= n_terms + _SPARE_ROWS and is_convincing(log_chance, len(self.numbers))

    def sums(self, names: Sequence[Hashable], logs: bool) -> Iterator[Linear]:
        """Find the linear relations among these columns, or among their logarithms.

        The regression of each column on all the others ranks its possible terms. Growing sets of
        the leading terms are then tried, each on the rows that have them all. Once a column is the
        target of a relation it leaves the search, so no relation is implied by the others.
        """
        sample = np.log(self._sample(names)) if logs else self._sample(names)
        varies = np.fmax.reduce(sample) > np.fmin.reduce(sample)
        if varies.sum() < 2:
            return
        names, sample = [n for n, v in zip(names, varies, strict=True) if v], sample[:, varies]
        sample = sample / np.nanmax(np.abs(sample), 0)  # so that squares cannot overflow
        sample = (sample - np.nanmean(sample, 0)) / np.nanstd(sample, 0)
        covariance = _covariance_with_gaps(sample)
        pool, untried = list(range(len(names))), set(range(len(names)))
        precision = np.linalg.inv(covariance)
        while untried:
            is_untried = np.isin(pool, list(untried))
            position = int(np.argmax(np.where(is_untried, precision.diagonal(), 0)))
            if 1 / precision[position, position] > _MAX_SCREENED_VARIANCE:
                return
            target = pool[position]
            untried.remove(target)
            ranked = [pool[k] for k in np.argsort(-np.abs(precision[position])) if k != position]
            terms = _exact_terms(sample, target, ranked)
            chosen = [names[k] for k in sorted([target, *terms])]
            if terms and (relation := self._best_form(chosen, logs)):
                yield relation
                pool.remove(names.index(relation.target))
                untried &= set(pool)
                untried |= {target} & set(pool)  # it may take part in another relation
                precision = np.linalg.inv(covariance[np.ix_(pool, pool)])

    def _best_form(self, names: list[Hashable], logs: bool) -> Linear | None:
        """Solve a relation for its largest term, such as the total, and not for a small part.

        That column must be recorded finely enough to absorb the rounding errors of the others.
        """
        values = self._complete(names)
        transformed = np.log(values) if logs else values / np.abs(values).max()
        coefficients, residuals = _regress(transformed[0], transformed[1:])
        magnitudes = np.abs([1.0, *coefficients])
        steps = np.array([self.steps[name] for name in names])
        steps = steps / (np.median(values, 1) if logs else np.abs(values).max())
        coarseness = magnitudes * steps
        is_fine = coarseness <= max(4 * np.abs(residuals).max(), 1.01 * coarseness.min())
        is_fine |= residuals.std() < 1e-6 * transformed[0].std()
        first = int(np.argmax(np.where(is_fine, magnitudes * transformed.std(1), 0)))
        sources = names[:first] + names[first + 1 :]
        return self._linear([names[first], *sources], [logs] * len(names))

    def _linear(self, names: list[Hashable], logs: list[bool]) -> Linear | None:
        """The relation of the first column to the rest, if it holds in all rows within rounding."""
        values = self._complete(names)
        if not self._is_convincing(values[0], len(names) - 1):
            return None
        transformed = values.copy()
        transformed[logs] = np.log(values[logs])
        unit = np.abs(transformed[0]).max()
        fitted, residuals = _regress(transformed[0] / unit, transformed[1:] / unit)
        if residuals.std() > _MAX_RESIDUAL * (transformed[0] / unit).std():
            return None
        target, sources = names[0], tuple(names[1:])
        floors = tuple(float(x.min() / 2) if logs[i] else None for i, x in enumerate(values))
        steps = [self.steps[name] for name in names]
        repeated = tuple(() if steps[i] else _repeated_values(x) for i, x in enumerate(values))
        # Many correlated columns can reproduce one more within their combined rounding errors, so
        # only simple coefficients may count on the sources' errors.
        lenient = tuple(_SLACK * step / 2 for step in steps)
        strict = lenient if len(sources) == 1 else (lenient[0], *[0.0] * len(sources))
        forms = [(simple, lenient) for simple in _simple_coefficients(fitted)]
        for coefficients, errors in [*forms, (fitted, strict)]:
            offsets = transformed[0] - coefficients @ transformed[1:]
            if (offsets / unit).std() > 1.1 * residuals.std() + 1e-7:
                continue
            slopes, middle = tuple(coefficients.tolist()), float(np.median(offsets))
            for intercept in (0.0, float(round(middle)), middle):
                candidate = Linear(target, sources, slopes, intercept, floors, errors, repeated)
                is_centred = abs(intercept - middle) <= unit * (residuals.std() + 1e-7)
                if is_centred and (candidate.excess(values) <= 1).all():
                    return candidate
        return None


def _falls_and_rises(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each column of these (rows, columns) cells ever falls, and whether it ever rises."""
    falls, rises = ordered < np.fmax.accumulate(ordered), ordered > np.fmin.accumulate(ordered)
    return np.any(falls, 0), np.any(rises, 0)


def _covariance_with_gaps(sample: np.ndarray) -> np.ndarray:
    """The covariance of standardised (rows, columns) cells, with a small ridge.

    With too few complete rows, gaps are filled by their conditional means, again and again. That
    understates the residual variances, which does no harm in a screening.
    """
    is_gap, n_columns = np.isnan(sample), sample.shape[1]
    ridge = 1e-6 * np.eye(n_columns)
    if (~is_gap.any(1)).sum() >= max(2 * n_columns + _SPARE_ROWS, len(sample) / 4):
        complete = sample[~is_gap.any(1)]
        return np.cov(complete.T) + ridge + np.diag(complete.std(0) == 0)
    sample, is_gap = sample[:_MAX_FILLED_ROWS], is_gap[:_MAX_FILLED_ROWS]
    filled = np.nan_to_num(sample)
    for _ in range(_FILLING_ROUNDS if is_gap.any() else 0):
        means = filled.mean(0)
        found = _conditional_means(filled - means, is_gap, np.cov(filled.T) + 1e3 * ridge)
        filled = np.where(is_gap, means + found, filled)
    return np.cov(filled.T) + ridge


def _conditional_means(
    centred: np.ndarray, is_gap: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The Gaussian mean of each gap given its row's other cells, as (rows, columns).

    With the precision P, that is −P_mm⁻¹ P_mo x_o or Σ_mo Σ_oo⁻¹ x_o, where m marks a row's gaps
    and o the rest. Each row solves the smaller of the two systems.
    """
    observed, precision = np.where(is_gap, 0.0, centred), np.linalg.inv(covariance)
    is_sparse = 2 * is_gap.sum(1, keepdims=True) > is_gap.shape[1]
    of_dense = -_solve_blocks(precision, observed @ precision, is_gap & ~is_sparse)
    return of_dense + _solve_blocks(covariance, observed, ~is_gap & is_sparse) @ covariance


def _solve_blocks(matrix: np.ndarray, targets: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """For each row, solve the system of its chosen columns. The other elements are zero."""
    result, sizes = np.zeros_like(targets), is_chosen.sum(1)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)[:, None]
        columns = is_chosen[rows[:, 0]].nonzero()[1].reshape(-1, size)
        blocks = matrix[columns[:, :, None], columns[:, None]]
        result[rows, columns] = np.linalg.solve(blocks, targets[rows, columns, None])[..., 0]
    return result


def _regress(target: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares coefficients of the (terms, rows) ``terms``, and the (rows,) residuals."""
    centred = terms - terms.mean(1, keepdims=True)
    scales = np.maximum(np.abs(centred).max(1), 1e-300)
    coefficients = np.linalg.lstsq(centred.T / scales, target - target.mean())[0] / scales
    return coefficients, target - target.mean() - coefficients @ centred


def _exact_terms(sample: np.ndarray, target: int, ranked: list[int]) -> list[int]:
    """Find a minimal set of the leading ``ranked`` columns that reproduces the target, or []."""

    def complete(terms: list[int]) -> np.ndarray:
        values = sample[:, [target, *terms]]
        return values[~np.isnan(values).any(1)].T

    def residual(values: np.ndarray) -> float:
        """The residual standard deviation, corrected for the degrees of freedom."""
        if len(values) < 2:
            return np.inf
        squares = (_regress(values[0], values[1:])[1] ** 2).sum()
        return float(np.sqrt(squares / (values.shape[1] - len(values))))

    for count in sorted({min(count, len(ranked)) for count in _NUMBERS_OF_TERMS} - {0}):
        values = complete(ranked[:count])
        if values.shape[1] < count + _SPARE_ROWS:
            break
        if (least := residual(values)) >= _MAX_RESIDUAL * values[0].std() - 1e-9:
            continue
        # A small term, such as a fee in a bill, may still be missing, so try more terms.
        more = complete(ranked[: 2 * count + 2])
        if least > 1e-6 and more.shape[1] >= len(more) + _SPARE_ROWS and residual(more) < least / 2:
            values, least = more, residual(more)
        kept = list(range(len(values)))
        for term in reversed(kept[1:]):
            rest = [k for k in kept if k != term]
            kept = rest if residual(values[rest]) <= 1.2 * least + 1e-7 else kept
        return [ranked[k - 1] for k in kept[1:]]
    return []


def _simple_coefficients(fitted: np.ndarray) -> Iterator[np.ndarray]:
    """Round the coefficients: to whole numbers, to their reciprocals, then to short decimals."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        reciprocals = np.where(np.abs(fitted) < 1, 1 / (1 / fitted).round(), fitted.round())
        candidates = fitted.round(), reciprocals, fitted.round(1), fitted.round(2)
    return (simple for simple in candidates if simple.all() and np.isfinite(simple).all())


def _repeated_values(values: np.ndarray) -> tuple[float, ...]:
    distinct, counts = np.unique(values, return_counts=True)
    frequent = np.argsort(-counts, kind="stable")[: min(_MAX_REPEATED, (counts > 1).sum())]
    return tuple(distinct[np.sort(frequent)].tolist())
