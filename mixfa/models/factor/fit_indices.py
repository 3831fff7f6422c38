"""Fit indices from a test of exact fit, by the formulas that lavaan uses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from scipy.optimize import brentq
from scipy.special import chndtr, ndtri
from scipy.stats import chi2

INDEX_NAMES = ("chi2", "df", "p_value", "rmsea", "rmsea_low", "rmsea_high", "cfi", "tli", "srmr")
_RMSEA_CONFIDENCE = 0.9
# Beyond this statistic SciPy's noncentral χ² is slow, and the normal approximation is accurate.
_MAX_EXACT_CHI2 = 1e7


class UntestableError(Exception):
    """The table does not allow a valid test. The message says why."""


class PostponedError(UntestableError):
    """The test costs too much to come with the fit, and is left for a request."""

    def __init__(self) -> None:
        super().__init__("it could take longer than the fit; call fit_indices(table)")


@dataclass(frozen=True)
class ExactFitTest:
    """A statistic that is χ²(df) if the model holds, and the baseline of independent columns.

    A *noncentrality* is N times the population's maximum-likelihood discrepancy. The model's is
    estimated as ``scale · (statistic − df)``; ``scale`` is 1 for a likelihood ratio.
    """

    statistic: float
    df: int
    scale: float
    baseline_noncentrality: float  # NaN if the correlation matrix is not positive definite
    baseline_df: int

    def to_json(self) -> dict[str, Any]:
        return {name: None if math.isnan(x) else x for name, x in vars(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ExactFitTest":
        fields: dict[str, Any] = {name: math.nan if x is None else x for name, x in stored.items()}
        return cls(**fields)


@dataclass(frozen=True)
class Assessment:
    """A model's fit indices, with a description of the test that they come from."""

    indices: dict[str, float]  # NaN where an index would not be valid
    method: str  # the test's description, or the reason why there is no test
    test: ExactFitTest | None = None

    @classmethod
    def of(cls, test: ExactFitTest, method: str, n_rows: float) -> "Assessment":
        indices = indices_from_test(test, n_rows) | {"srmr": math.nan}
        if math.isnan(test.baseline_noncentrality):
            method += "; no CFI or TLI, because the correlations are not positive definite"
        elif math.isnan(indices["cfi"]):
            method += "; no CFI or TLI, because independent columns fit too"
        return cls(indices, method, test)

    @classmethod
    def withheld(cls, reason: UntestableError) -> "Assessment":
        return cls(dict.fromkeys(INDEX_NAMES, math.nan), f"no test, because {reason}")

    def updated(self, **indices: float) -> "Assessment":
        return replace(self, indices=self.indices | {k: float(x) for k, x in indices.items()})


def added_tests(tests: Sequence[ExactFitTest]) -> ExactFitTest:
    """Combine independent tests, such as those of several groups, by adding their statistics."""
    statistic = sum(test.statistic for test in tests)
    scaled = sum(test.scale * test.statistic for test in tests)
    return ExactFitTest(
        statistic,
        sum(test.df for test in tests),
        scaled / statistic if statistic else tests[0].scale,
        sum(test.baseline_noncentrality for test in tests),
        sum(test.baseline_df for test in tests),
    )


def indices_from_test(test: ExactFitTest, n_rows: float) -> dict[str, float]:
    """Compute χ², its p-value, RMSEA with its 90% confidence interval, CFI and TLI.

    With noncentralities δ for the model and δ₀ for the baseline,

        RMSEA = √(max(δ, 0) / (N df)),  CFI = 1 − max(δ, 0) / max(δ, δ₀),
        TLI = 1 − (δ / df) / (δ₀ / df₀).

    CFI and TLI are relative to the baseline's misfit, so they are NaN unless the baseline is
    rejected at the 5% level.
    """

    def rmsea(noncentrality: float) -> float:
        return math.sqrt(max(test.scale * noncentrality, 0.0) / (n_rows * test.df))

    tail = (1 - _RMSEA_CONFIDENCE) / 2
    indices = {
        "chi2": test.statistic,
        "df": float(test.df),
        "p_value": float(chi2.sf(test.statistic, test.df)),
        "rmsea": rmsea(test.statistic - test.df),
        "rmsea_low": rmsea(_noncentrality_at(test, 1 - tail)),
        "rmsea_high": rmsea(_noncentrality_at(test, tail)),
        "cfi": math.nan,
        "tli": math.nan,
    }
    model, baseline = test.scale * (test.statistic - test.df), test.baseline_noncentrality
    if baseline + test.baseline_df > chi2.isf(0.05, test.baseline_df):
        indices["cfi"] = 1 - max(model, 0.0) / max(model, baseline)
        indices["tli"] = 1 - (model / test.df) / (baseline / test.baseline_df)
    return indices


def _noncentrality_at(test: ExactFitTest, probability: float) -> float:
    """Solve P(χ²(df, δ) ≤ statistic) = ``probability`` for δ. Return 0 if there is no solution."""
    statistic, df = test.statistic, test.df
    if chi2.cdf(statistic, df) <= probability:
        return 0.0
    if statistic > _MAX_EXACT_CHI2:
        return statistic - df - float(ndtri(probability)) * math.sqrt(4 * statistic - 2 * df)
    upper = statistic + 10 * math.sqrt(statistic) + 20
    return brentq(lambda value: chndtr(statistic, df, value) - probability, 1e-12, upper)
