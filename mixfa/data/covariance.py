"""A covariance or correlation matrix with its sample size, as the input of a Gaussian model."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixfa.data.triangles import symmetric_matrix
from mixfa.errors import DataError, listing

_MIN_EIGENVALUE = 1e-8  # of the correlations
_MAX_ROWS = 10**15
# Parallel analysis shuffles the stand-in rows, so there must be enough for smooth margins.
_MIN_STAND_INS = 200


class Moments(NamedTuple):
    """One group's sample size, and its maximum-likelihood estimates of the moments."""

    n_rows: int
    mean: np.ndarray  # (columns,)
    covariance: np.ndarray  # (columns, columns), with the divisor ``n_rows``

    def stand_ins(self) -> tuple[np.ndarray, np.ndarray]:
        """Make rows that have exactly these moments, and frequencies that add up to ``n_rows``.

        Any rows will do, once they are centred and whitened under their weights. Their number does
        not grow with the sample size.
        """
        count = min(self.n_rows, max(_MIN_STAND_INS, 2 * len(self.mean)))
        weights = self.n_rows // count + (np.arange(count) < self.n_rows % count).astype(float)
        roots = np.sqrt(weights / self.n_rows)[:, None]
        noise = np.random.default_rng(0).standard_normal((count, len(self.mean)))
        white = np.linalg.qr(np.hstack([roots, noise]))[0][:, 1:] / roots
        return self.mean + white @ np.linalg.cholesky(self.covariance).T, weights


class Covariance:
    """A covariance or correlation matrix with its sample size, to pass in place of a table.

    `SEM`, `MixedFactorAnalysis` and `factorability` take it. The likelihood of complete Gaussian
    rows depends on them only through these moments, so the estimates, their standard errors and
    the test of fit are those that the rows would give. What needs the rows themselves, such as
    robust tests, the bootstrap and scores, is left out or refused.

    Parameters
    ----------
    matrix : DataFrame, array, list, str or dict
        The whole matrix, or one triangle with the other blank or zero. A DataFrame has the names
        as its columns, and again as its index or its first column. A list or a text may give just
        the lower triangle, row by row and with the diagonal. A dict maps each group to its matrix,
        and the first group is the reference.
    n_rows : int or dict
        The number of rows from which the matrix was computed, or each group's.
    names : list, optional
        The variables, if the matrix has no labels.
    means : float, list, dict or Series, optional
        The variables' means, in order or by name. With groups, a dict of each group's means.
        Without them, the model says nothing of means and cannot be applied to rows.
    deviations : float, list, dict or Series, optional
        Standard deviations, given like ``means``, that turn correlations into covariances.
    ddof : {1, 0}, default=1
        The variances have the divisor ``n_rows - ddof``. The default is that of pandas, R and
        lavaan's ``sample.cov``. They are rescaled to the divisor ``n_rows`` for the fit.

    Attributes
    ----------
    names : list
        The variables.
    groups : list
        The groups. It is empty for a single matrix.
    n_rows : int
        The sample size, over all groups.
    has_means : bool
        Whether means were given.

    Examples
    --------
    >>> import mixfa
    >>> tests = mixfa.Covariance(
    ...     '''1
    ...        .60 1
    ...        .50 .45 1
    ...        .40 .35 .30 1''',
    ...     n_rows=200,
    ...     names=["words", "reading", "sums", "shapes"],
    ... )
    >>> model = mixfa.MixedFactorAnalysis(1, prior="normal").fit(tests)
    >>> model.standardised_loadings_["factor_1"].round(2).tolist()
    [0.82, 0.73, 0.61, 0.49]
    """

    def __init__(
        self,
        matrix: Any,
        n_rows: Any,
        *,
        names: Sequence[Hashable] | None = None,
        means: Any = None,
        deviations: Any = None,
        ddof: int = 1,
    ) -> None:
        if isinstance(ddof, bool) or ddof not in (0, 1):
            raise DataError(f"ddof must be 1 or 0, not {ddof!r}.")
        self.groups: list[Hashable] = list(matrix) if isinstance(matrix, Mapping) else []
        if isinstance(matrix, Mapping) and len(matrix) < 2:
            raise DataError(
                "A dict of matrices needs two groups or more. Pass one matrix as it is."
            )
        self.names: list[Hashable] = []
        self._moments: list[Moments] = []
        given = {"matrix": matrix, "n_rows": n_rows, "means": means, "deviations": deviations}
        by_group = zip(*(_by_group(*item, self.groups) for item in given.items()), strict=True)
        for number, (cells, *others) in enumerate(by_group):
            try:
                self._add(symmetric_matrix(cells, names), *others, ddof=ddof)
            except DataError as error:
                if not self.groups:
                    raise
                raise DataError(f"In group {self.groups[number]!r}: {error}") from None
        self.n_rows = sum(moments.n_rows for moments in self._moments)
        self.has_means = means is not None

    def __len__(self) -> int:
        return self.n_rows

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the table that it summarises."""
        return self.n_rows, len(self.names)

    def __repr__(self) -> str:
        groups = f" in {len(self.groups)} groups" if self.groups else ""
        means = ", with means" if self.has_means else ""
        return f"<Covariance of {len(self.names)} variables, N = {self.n_rows:,}{groups}{means}>"

    def _add(
        self, matrix: pd.DataFrame, n_rows: Any, means: Any, deviations: Any, *, ddof: int
    ) -> None:
        names = self.names = self.names or list(matrix.columns)
        if differing := [
            *(x for x in matrix if x not in names),
            *(x for x in names if x not in matrix),
        ]:
            raise DataError(
                f"The groups differ in {listing(differing)}. Give all the same variables."
            )
        # A list of means follows its own group's order of the variables.
        mean = _by_name("means", 0.0 if means is None else means, list(matrix.columns))[names]
        is_correlation = np.allclose(np.diag(matrix), 1.0)
        if deviations is not None:
            matrix = _scaled(matrix, deviations, is_correlation)
        elif is_correlation and mean.any():
            raise DataError(
                "The matrix holds correlations, so the means are in other units. Give deviations "
                "too, or deviations=1 if the variances really are 1."
            )
        count, covariance = _checked_size(n_rows, len(names)), matrix.loc[names, names].to_numpy()
        _check_definite(covariance, names)
        self._moments.append(Moments(count, mean.to_numpy(), covariance * (1 - ddof / count)))

    def _stand_ins(self, groups: Hashable = None) -> tuple[pd.DataFrame, np.ndarray]:
        """Make a table with these moments, and its frequencies. ``groups`` names their column."""
        if self.groups and groups is None:
            raise DataError(
                f"There is a matrix for each of {listing(self.groups)}. Give the model a name for "
                "them, as in groups='group', or pass one group's matrix."
            )
        if groups is not None and not self.groups:
            raise DataError(
                f"The model has groups={groups!r}, and there is only one matrix. Pass Covariance a "
                "dict with each group's matrix, or drop groups."
            )
        if groups is not None and groups in self.names:
            raise DataError(f"groups is {groups!r}, which names a variable. Choose another name.")
        rows, weights = zip(*(moments.stand_ins() for moments in self._moments), strict=True)
        frame = pd.DataFrame(np.vstack(rows), columns=pd.Index(self.names, tupleize_cols=False))
        if self.groups:
            frame[groups] = [x for x, each in zip(self.groups, rows, strict=True) for _ in each]
        return frame, np.concatenate(weights)


def _by_group(argument: str, given: Any, groups: list[Hashable]) -> list[Any]:
    if not groups or given is None:
        return [given] * max(len(groups), 1)
    if isinstance(given, pd.DataFrame):  # as from ``table.groupby(...).mean()``
        given = dict(given.iterrows())
    labels = list(given.keys()) if isinstance(given, Mapping | pd.Series) else []
    if len(labels) != len(groups) or set(labels) != set(groups):
        raise DataError(f"{argument} must be a dict with an entry for each of {listing(groups)}.")
    if any(given[group] is None for group in groups):
        raise DataError(f"{argument} is None for some groups. Give it for all of them.")
    return [given[group] for group in groups]


def _by_name(argument: str, given: Any, names: list[Hashable]) -> pd.Series:
    """Read one finite number for each variable."""
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        given = given.to_numpy()
    if isinstance(given, Mapping | pd.Series):
        if absent := [name for name in names if name not in given]:
            raise DataError(f"{argument} lacks {listing(absent)}. Give every variable's.")
        given = [given[name] for name in names]
    try:
        numbers = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(math.nan)
    if numbers.shape not in ((), (len(names),)) or not np.isfinite(numbers).all():
        raise DataError(
            f"{argument} must hold a finite number for each of the {len(names)} variables, in "
            "order or by name."
        )
    return pd.Series(numbers, pd.Index(names, tupleize_cols=False))


def _scaled(matrix: pd.DataFrame, deviations: Any, is_correlation: bool) -> pd.DataFrame:
    if not is_correlation:
        raise DataError(
            "deviations is for a correlation matrix, and this one's diagonal is not 1. Drop "
            "deviations, or put ones on the diagonal."
        )
    scales = _by_name("deviations", deviations, list(matrix.columns))
    if names := list(scales.index[~scales.between(1e-150, 1e150)]):
        raise DataError(f"deviations must be positive. Check those of {listing(names)}.")
    return matrix * np.outer(scales, scales)


def _checked_size(n_rows: Any, n_variables: int) -> int:
    is_number = isinstance(n_rows, Real) and not isinstance(n_rows, bool)
    if not (is_number and 0 < float(n_rows) <= _MAX_ROWS and n_rows == int(n_rows)):
        raise DataError(
            f"n_rows must be the sample size, a positive whole number, not {n_rows!r}. If the "
            "pairs have different sizes, the smallest is the cautious choice."
        )
    if n_rows <= n_variables:
        raise DataError(
            f"n_rows is {int(n_rows)}, and a positive definite matrix of {n_variables} variables "
            "needs more rows than that. Give the sample size, or use fewer variables."
        )
    return int(n_rows)


def _check_definite(covariance: np.ndarray, names: list[Hashable]) -> None:
    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(deviations, deviations)
    if len(pairs := np.argwhere(np.triu(np.abs(correlation) > 1 + 1e-9))):
        first, second = pairs[0]
        raise DataError(
            f"The matrix gives {names[first]!r} and {names[second]!r} a correlation of "
            f"{correlation[first, second]:.3g}, which is impossible. Check that entry, and that "
            "the diagonal holds variances or ones."
        )
    eigenvalues, vectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < _MIN_EIGENVALUE:
        sizes = np.abs(vectors[:, 0])
        involved = [names[i] for i in np.argsort(-sizes) if sizes[i] > sizes.max() / 3]
        raise DataError(
            f"The matrix is not positive definite, mainly in {listing(involved)}: the smallest "
            f"eigenvalue of its correlations is {eigenvalues[0]:.2g}. Check it for a typing error, "
            "and leave out any variable that follows from others, such as a total. If it was "
            "computed pair by pair, fit the rows instead, with their gaps."
        )
