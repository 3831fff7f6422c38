"""The test of fit for real columns under either prior: the likelihood ratio, and its variants."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.stats import chi2
from torch import Tensor

from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import (
    Assessment,
    ExactFitTest,
    PostponedError,
    UntestableError,
    added_tests,
    indices_from_test,
)
from mixfa.models.factor.likelihood_ratio import (
    Gaussian,
    likelihood_ratio_test,
    small_sample_inflation,
)
from mixfa.models.factor.paths import PathStructure
from mixfa.models.factor.residual_test import MIN_PAIR_ROWS
from mixfa.models.factor.robust import (
    GaussianRows,
    robust_operations,
    robust_tests,
)
from mixfa.utils.progress import tracked

# The multiplications allowed for the robust test: under a second in a fit, and a minute on request.
FIT_OPERATIONS, REQUEST_OPERATIONS = 1e10, 1e12
_WEIGHTED_OPERATIONS = 1e11
# The p-values are corrected if a true model would otherwise be rejected more often than this at 5%.
_MAX_REJECTION_RATE = 0.075
_ROBUST_INDICES = ("rmsea", "rmsea_low", "rmsea_high", "cfi", "tli")


class GaussianGroup(NamedTuple):
    """One group's rows, and its model of the columns that it has answers to."""

    table: EntryTable
    columns: Tensor  # those columns, among the entries
    structure: PathStructure


def gaussian_test(
    groups: Sequence[GaussianGroup],
    n_parameters: int,
    are_frequencies: bool,
    operations: float | str,
    max_seconds: float,
) -> tuple[Assessment, list[Gaussian]] | None:
    """Return the indices and each group's saturated moments, or None if another test is needed.

    ``operations`` is what the robust test may cost, or else the reason why there is none.
    The test is postponed if the saturated model would take over ``max_seconds``.
    """
    counts = [g.table.moments.total[g.columns][:, g.columns] for g in groups]
    if any(count.min() < MIN_PAIR_ROWS for count in counts):
        return None
    df = sum(len(g.columns) * (len(g.columns) + 3) // 2 for g in groups) - n_parameters
    if df <= 0:
        raise UntestableError("the model has no degrees of freedom left")
    tables = [(g.table.standard[:, g.columns], g.table.weights) for g in groups]
    has_gaps = any(values.isnan().any() for values, _ in tables)
    tests, rows = [], []
    for table, group in zip(tracked(tables), groups, strict=True):
        seconds = max_seconds * len(table[0]) / sum(len(values) for values, _ in tables)
        try:
            test, saturated = likelihood_ratio_test(*table, group.structure.moments, seconds)
        except PostponedError:
            raise
        except UntestableError:
            # With many gaps the saturated model may have no maximum. The other test needs none.
            if has_gaps:
                return None
            raise
        tests.append(test)
        rows.append(GaussianRows(*table, are_frequencies, saturated))

    plain = replace(added_tests(tests), df=df)
    # Steiger's (1998) RMSEA for several groups takes their mean size.
    n_rows = sum(group.table.n_rows for group in groups) / len(groups)
    method = "full-information likelihood ratio" if has_gaps else "likelihood ratio"
    try:
        if isinstance(operations, str):
            raise UntestableError(operations)
        # Under survey weights it is the test itself, and no optional extra.
        limit = operations if are_frequencies else _WEIGHTED_OPERATIONS
        if (needed := robust_operations(rows, n_parameters)) > limit:
            is_offered = needed <= REQUEST_OPERATIONS
            raise UntestableError(
                "it would slow the fit; call fit_indices(table)"
                if is_offered
                else "there are too many columns and rows"
            )
        scaled, robust = robust_tests(plain, rows, [group.structure for group in groups])
    except UntestableError as reason:
        if not are_frequencies:
            return None
        found = Assessment.of(plain, method, n_rows)
        found = replace(found, method=f"{found.method}; no robust test, because {reason}")
    else:
        if are_frequencies:
            found = with_robust(Assessment.of(plain, method, n_rows), scaled, robust, n_rows)
        else:  # only the scaled ratio is valid
            found = Assessment.of(robust, f"{method}, scaled for the weights", n_rows)
            found = found.updated(chi2=scaled.statistic, p_value=chi2.sf(scaled.statistic, df))
    inflation = _inflation(counts, len(groups[0].structure.variables.mean) - len(counts[0]))
    return _corrected(found, inflation), [group.saturated for group in rows]


def with_robust(
    found: Assessment, scaled: ExactFitTest, robust: ExactFitTest, n_rows: float
) -> Assessment:
    indices = indices_from_test(robust, n_rows)
    return found.updated(
        chi2_scaled=scaled.statistic,
        p_value_scaled=chi2.sf(scaled.statistic, scaled.df),
        scaling_factor=scaled.scale,
        **{f"robust_{name}": indices[name] for name in _ROBUST_INDICES},
    )


def _inflation(pair_counts: Sequence[Tensor], rank: int) -> float:
    """Estimate by what factor a small sample inflates χ², as an average over the groups.

    Each group counts by its number of covariances. With gaps, its size is that of its mean pair.
    """
    each = [small_sample_inflation(len(x), rank, float(x.mean())) for x in pair_counts]
    shares = torch.tensor([counts.numel() for counts in pair_counts]).double()
    return float(shares @ shares.new_tensor(each) / shares.sum())


def rejects_too_often(df: float, inflation: float) -> bool:
    """Say whether a χ² that is too large by this factor needs a correction."""
    return bool(chi2.sf(chi2.isf(0.05, df) / inflation, df) > _MAX_REJECTION_RATE)


def _corrected(found: Assessment, inflation: float) -> Assessment:
    """Apply Bartlett's correction to the p-values, if the rows are few enough for it to matter."""
    indices, df = found.indices, found.indices["df"]
    if not rejects_too_often(df, inflation):
        return found
    p_values = {
        f"p_value{suffix}": chi2.sf(indices[f"chi2{suffix}"] / inflation, df)
        for suffix in ("", "_scaled")
        if f"chi2{suffix}" in indices
    }
    method = (
        f"{found.method}; at this ratio of rows to columns χ² is {inflation - 1:.0%} too large, so "
        "p is that of χ² with Bartlett's correction"
    )
    found = found.updated(**p_values, chi2_corrected=indices["chi2"] / inflation)
    return replace(found, method=method)
