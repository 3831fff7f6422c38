"""Fitting one model to each of several imputed tables, and pooling the fits."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from mixfa.data.covariance import Covariance
from mixfa.data.frames import Table, as_frame, row_weights
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.factor.base import check_probability
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.record import FactorRecord
from mixfa.estimators.tools.pooled_signs import aligned_parameters
from mixfa.estimators.tools.pooled_tests import pool_likelihood_ratios, pool_statistics
from mixfa.estimators.tools.pooling import pool
from mixfa.models.factor.fit_indices import INDEX_NAMES, ExactFitTest
from mixfa.report.summary import describe_indices, describe_robust_indices
from mixfa.report.text import format_estimates, lay_out
from mixfa.utils.progress import phase

_FIGURES = ("estimate", "standard_error", "z", "p_value", "lower", "upper", "standardised")
_PLAIN_RATIOS = ("likelihood ratio", "full-information likelihood ratio")
_SCALED_NAMES = {"chi2": "chi2_scaled", "p_value": "p_value_scaled"} | {
    name: f"robust_{name}" for name in ("rmsea", "rmsea_low", "rmsea_high", "cfi", "tli")
}


@dataclass(frozen=True)
class PooledFit:
    """What `pool_fits` returns. Printing it gives its `summary`.

    Attributes
    ----------
    parameters_ : DataFrame
        The estimator's ``parameters_``, pooled by Rubin's rules. Each line also has the ``df`` of
        its t distribution, its ``p_value`` and its fraction of ``missing_information``.
    fit_indices_ : Series
        The pooled ``chi2``, ``df``, ``p_value``, ``rmsea`` with ``rmsea_low`` and ``rmsea_high``,
        ``cfi``, ``tli`` and ``srmr``. The p-value is that of ``f``, which is ``chi2 / df``, on
        ``df`` and ``denominator_df``. ``variance_increase`` is what the gaps add to the sampling
        variance, on average and in proportion. A robust fit adds the scaled test and the robust
        indices. ``attrs["method"]`` names the rule, or says why the indices are NaN.
    fits_ : list
        The fitted estimators that were pooled, in the tables' order.
    level : float
        The intervals' coverage.
    """

    parameters_: pd.DataFrame = field(repr=False)
    fit_indices_: pd.Series = field(repr=False)
    fits_: list[Any] = field(repr=False)
    level: float

    def summary(self) -> str:
        """Describe the pooled fit as text to print.

        Returns
        -------
        str
            The test of fit, and the parameters that are not fixed.
        """
        first, indices = self.fits_[0], self.fit_indices_.dropna().to_dict()
        record, table = first._fit.record, self.parameters_
        facts = {
            "Tables": f"{len(self.fits_)}, of {record.sample['n_rows']:,} rows each",
            "Test": self.fit_indices_.attrs["method"],
        }
        if indices:
            facts["Fit"] = describe_indices(indices)
        if "chi2_scaled" in indices:
            facts["Robust fit"] = describe_robust_indices(indices)
        facts["Intervals"] = f"{100 * self.level:g}%, by Rubin's rules from {record.error_method}"
        notes, most = [], table["missing_information"].max()
        # By von Hippel's (2020) rule, so that an error would change by 5% if imputed again.
        if (needed := math.ceil(1 + 200 * np.nan_to_num(most) ** 2)) > len(self.fits_):
            notes.append(
                f"Up to {most:.0%} of a parameter's information is missing. It takes about "
                f"{needed} tables to make its standard error repeat to within 5%."
            )
        shown = table[table["standard_error"] != 0].drop(columns=["z", "df"], errors="ignore")
        shown = shown.loc[:, (shown.notna() & (shown != "")).any()]
        shown = shown.rename(columns={"missing_information": "missing"})
        labels = [name for name in shown if name not in (*_FIGURES, "missing")]
        sections = {"Parameters": format_estimates(shown.set_index(labels))}
        return lay_out(
            f"{type(first).__name__}, pooled over imputed tables", facts, sections, notes
        )

    def __str__(self) -> str:
        return self.summary()


@phase("pooling")
def pool_fits(
    estimator: Any, tables: Iterable[Table], *, sample_weight: Any = None, level: float = 0.95
) -> PooledFit:
    """Fit a model to each of several imputed tables, and pool the estimates and the tests of fit.

    The estimates are pooled by Rubin's rules, as in `pool`, once the factors point the same way in
    every fit. Likelihood ratios are pooled by Chan and Meng's D4, which takes one more fit, to all
    the tables stacked. Other tests of fit are pooled by D2. The fit indices estimate those that the
    complete table would have had.

    A fit handles gaps by itself, by full information. So impute first if that lets other columns
    inform the gaps, if covariates have gaps, or if the tables come imputed.

    Parameters
    ----------
    estimator : SEM, IRT or MixedFactorAnalysis
        It is cloned, and stays as it is. It must have standard errors, and factors that mean the
        same in every fit: only one, or those of a pattern or a syntax.
    tables : list of DataFrame or array
        Two or more versions of one table, as from R's mice or from ``impute_draws``. Those of
        `GLFM` and `FactorMixture` allow for the error of their parameters, as Rubin's rules assume.
    sample_weight : array of shape (rows,), optional
        The rows' weights, the same in every table.
    level : float, default=0.95
        The intervals' coverage.

    Returns
    -------
    PooledFit
        With ``parameters_``, ``fit_indices_``, ``fits_`` and ``summary()``. A fit that does not
        converge is left out, with a warning.

    References
    ----------
    Chan and Meng (2022), "Multiple improvements of multiple imputation likelihood ratio tests",
    Statistica Sinica 32.

    Li, Meng, Raghunathan and Rubin (1991), "Significance levels from repeated p-values with
    multiply-imputed data", Statistica Sinica 1.

    Examples
    --------
    >>> import mixfa
    >>> sizes = mixfa.load_penguins().filter(regex="_mm|_g").astype(float).dropna()
    >>> sizes.iloc[::4, 0] = None
    >>> tables = mixfa.MixedFactorAnalysis(random_state=0).fit(sizes).impute_draws(sizes, 5)
    >>> model = mixfa.MixedFactorAnalysis(1, prior="normal", shrinkage=0.25)
    >>> pooled = mixfa.pool_fits(model, tables)
    >>> len(pooled.fits_), int(pooled.fit_indices_["df"])
    (5, 2)
    """
    check_probability("level", level, 0.95)
    _check_estimator(estimator)
    frames = _checked_tables(tables)
    weights = None if sample_weight is None else row_weights(sample_weight, frames[0])
    fits, frames = _fit_each(estimator, frames, weights)
    parameters = _pooled_parameters(aligned_parameters(fits), float(level))
    return PooledFit(parameters, _pooled_indices(fits, frames, weights), fits, float(level))


def _check_estimator(estimator: Any) -> None:
    if isinstance(estimator, type) or getattr(estimator, "_record_class", None) is None:
        raise DataError(
            f"pool_fits takes an estimator, such as mixfa.SEM(syntax), and then the tables, not a "
            f"{type(estimator).__name__}."
        )
    arguments = estimator.get_params(deep=False)
    if not issubclass(estimator._record_class, FactorRecord) or arguments.get("prior") == "mixture":
        raise DataError(
            f"This {type(estimator).__name__} has no standard errors to pool. Use SEM, IRT or "
            "MixedFactorAnalysis(prior='normal'), or give your own figures to mixfa.pool."
        )
    if arguments.get("n_components", 1) != 1 and arguments.get("pattern") is None:
        raise DataError(
            "Exploratory factors may come in another order and rotation in each table, so their "
            "mean is meaningless. Give a pattern, or set n_components=1."
        )


def _checked_tables(tables: Any) -> list[pd.DataFrame]:
    is_one = hasattr(tables, "columns") or getattr(tables, "ndim", 3) < 3
    if is_one or isinstance(tables, str | Covariance) or not isinstance(tables, Iterable):
        raise DataError(
            "tables must be a list of imputed tables, as impute_draws gives. Split a long table by "
            "its imputation number, as in [x for _, x in long.groupby('.imp')]."
        )
    frames = list(map(as_frame, tables.values() if isinstance(tables, Mapping) else tables))
    if len(frames) < 2:
        raise DataError(f"Pooling needs two tables or more, and there are {len(frames)}.")
    for number, frame in enumerate(frames):
        if len(frame) != len(frames[0]) or set(frame.columns) != set(frames[0].columns):
            raise DataError(
                f"Table {number} does not have the same rows and columns as table 0: their shapes "
                f"are {frame.shape} and {frames[0].shape}. Pass versions of one table."
            )
    return frames


def _fit_each(
    estimator: Any, frames: list[pd.DataFrame], weights: np.ndarray | None
) -> tuple[list[Any], list[pd.DataFrame]]:
    """Return the fits that converged, and their tables. A repeated warning is given only once."""
    fits, raised = [], Counter[tuple[str, type[Warning]]]()
    for number, frame in enumerate(frames):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fits.append(clone(estimator).fit(frame, sample_weight=weights))
            except DataError as error:
                raise DataError(f"In table {number}: {error}") from None
        raised.update(dict.fromkeys(((str(x.message), x.category) for x in caught), 1))
        _check_alike(fits[0], fits[-1], number)
    for (message, category), count in raised.items():
        warn(f"In {count} of the {len(frames)} tables: {message}", category)
    kept = [number for number, fit in enumerate(fits) if fit.converged_]
    if len(kept) < 2:
        raise DataError(
            f"Only {len(kept)} of the {len(fits)} fits converged, and pooling needs two. Raise "
            "max_iter, or simplify the model."
        )
    if len(kept) < len(fits):
        warn(
            f"The fits to tables {listing(sorted(set(range(len(fits))) - set(kept)))} did not "
            "converge and are left out, so the intervals may be too short.",
            ConvergenceWarning,
        )
    if len({round(fits[number].log_likelihood_, 12) for number in kept}) == 1:
        warn(
            "The tables are the same in the model's columns, so the errors allow for no gaps. Use "
            "impute_draws, and not impute.",
            DataWarning,
        )
    return [fits[number] for number in kept], [frames[number] for number in kept]


def _check_alike(first: Any, fit: Any, number: int) -> None:
    """Refuse a fit whose parameters are not those of the first, or that has no errors."""
    ours, theirs = (
        {c.name: (c.type_name, c.levels) for c in x.encoding_.columns} for x in (first, fit)
    )
    modelled = dict.fromkeys(c.name for x in (first, fit) for c in x.encoding_.modelled)
    if names := [name for name in modelled if ours.get(name) != theirs.get(name)]:
        raise DataError(
            f"Tables 0 and {number} give {listing(names)} different types or levels. Declare them "
            "in types, with a list of levels for each ordinal column."
        )
    samples = [x._fit.record.sample for x in (first, fit)]
    gaps = [sample["n_rows"] - sample["n_complete"] for sample in samples]
    if gaps[0] != gaps[1] or samples[0]["n_rows"] != samples[1]["n_rows"]:
        raise DataError(
            f"Tables 0 and {number} have different gaps in the model's columns. If one is the "
            "table before imputation, as mice's number 0 is, leave it out."
        )
    if fit.converged_ and fit._fit.record.error_method is None:
        raise DataError("The fits have no standard errors to pool. Set compute_errors=True.")


def _pooled_parameters(tables: list[pd.DataFrame], level: float) -> pd.DataFrame:
    """Apply Rubin's rules. A parameter that is fixed, or lacks an error, gets only its mean."""

    def by_table(name: str) -> pd.DataFrame:
        return pd.DataFrame([table[name].to_numpy(float) for table in tables])

    table = tables[0].reset_index(drop=True)
    labels = [name for name in table if name not in _FIGURES]
    if not all(table[labels].equals(x[labels].reset_index(drop=True)) for x in tables):
        raise DataError("The fits list different parameters. Give all tables one order of columns.")
    estimates, errors = by_table("estimate"), by_table("standard_error")
    is_free = np.isfinite(estimates + errors).all() & (errors > 0).any()
    # The names are for the warnings of `pool`, and the line's number keeps them distinct.
    lines = table.loc[is_free, labels].astype(object).where(table.notna(), "").itertuples()
    names = [" ".join([*filter(None, map(str, words)), f"(line {i})"]) for i, *words in lines]
    pooled = pool(
        *(x.loc[:, is_free].set_axis(names, axis=1) for x in (estimates, errors)), level=level
    )
    pooled = pooled.set_axis(table.index[is_free]).reindex(table.index)
    pooled["estimate"] = estimates.mean(skipna=False)
    is_fixed = (errors == 0).all()
    pooled.loc[is_fixed, "standard_error"] = 0.0
    for end in ("lower", "upper"):
        pooled.loc[is_fixed, end] = pooled["estimate"]
    if "z" in table:
        pooled["z"] = pooled["estimate"] / pooled["standard_error"].where(is_free)
    if "standardised" in table:
        pooled["standardised"] = by_table("standardised").mean(skipna=False)
    return table.assign(**pooled)


def _pooled_indices(fits: list[Any], frames: list[pd.DataFrame], weights: Any) -> pd.Series:
    records = [fit._fit.record for fit in fits]
    assessments = [
        record.assessment or {"method": "not computed with the fit"} for record in records
    ]
    if untested := [x["method"] for x in assessments if "test" not in x]:
        return _indices({}, untested[0])
    tests, sample = [ExactFitTest.from_json(x["test"]) for x in assessments], records[0].sample
    if len({test.df for test in tests}) > 1:
        return _indices({}, "no test, because the tables' tests differ in their degrees of freedom")
    mean = pd.DataFrame([x["indices"] for x in assessments]).mean(skipna=False).dropna()
    n_rows = sample["effective_size"] / max(len(group_names(fits[0].encoding_)), 1)
    is_ratio = all(x["method"].startswith(_PLAIN_RATIOS) for x in assessments)
    is_ratio &= sample.get("are_frequencies", True)  # under survey weights it is already scaled
    stacked = _stacked_assessment(fits[0], frames, weights) if is_ratio else {}
    if "test" not in stacked:
        found = pool_statistics(tests).indices(n_rows) | {"srmr": mean.get("srmr", math.nan)}
        return _indices(found, f"{assessments[0]['method'].partition(';')[0]}, pooled by D2")
    pooled = pool_likelihood_ratios(tests, ExactFitTest.from_json(stacked["test"]))
    found = pooled.indices(n_rows) | {"srmr": stacked["indices"]["srmr"]}
    if "scaling_factor" in mean:
        robust = pooled.scaled(mean["scaling_factor"]).indices(n_rows)
        found |= {name: robust[plain] for plain, name in _SCALED_NAMES.items()}
        found["scaling_factor"] = mean["scaling_factor"]
    return _indices(found, "likelihood ratio, pooled by D4")


def _stacked_assessment(fit: Any, frames: list[pd.DataFrame], weights: Any) -> Mapping[str, Any]:
    """Test the model on all the tables at once. Only the plain likelihood ratio is needed."""
    model, arguments = clone(fit), fit.get_params(deep=False)
    cheap = {"compute_errors": False, "robust": False, "relations": False}
    model.set_params(**{name: value for name, value in cheap.items() if name in arguments})
    # More rows, and repeated ones, must not change how a column is typed.
    inferred = {column.name: column.type_name for column in fit.encoding_.standalone}
    model.set_params(types={**(fit.types or {}), **inferred})
    weights = None if weights is None else np.tile(weights, len(frames))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # each table's fit has given them
        model.fit(pd.concat(frames, ignore_index=True), sample_weight=weights)
    return model._fit.record.assessment or {}


def _indices(found: dict[str, float], method: str) -> pd.Series:
    indices = pd.Series(dict.fromkeys(INDEX_NAMES, math.nan) | found, name="fit_indices")
    indices.attrs["method"] = method
    return indices
