"""A factor analysis in words and figures: its headline, its facts, and notes on what to check."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mixfa.errors import listing
from mixfa.estimators.factor.assessment import heavy_tail_factor
from mixfa.estimators.factor.record import FactorRecord, total_log_likelihood
from mixfa.estimators.factor.solution import Solution
from mixfa.estimators.factor.weights import SampleRecord
from mixfa.models.factor.rank import highest_identified_rank
from mixfa.report.summary import (
    describe_error,
    describe_factorability,
    describe_indices,
    describe_robust_indices,
)

_LOW_COMMUNALITY, _HIGH_COMMUNALITY = 0.1, 0.95
_LARGE_RESIDUAL = 0.1
_RESIDUAL_Z = 3.0  # in a small table a residual must also exceed this many times 1 / √N
_MAX_NAMED_RESIDUALS = 5


def headline(record: FactorRecord) -> dict[str, Any]:
    figures: dict[str, Any] = {"n_rows": record.sample["n_rows"]} if record.sample else {}
    for name in ("n_components", "log_likelihood", "bic", "converged", "n_iter"):
        figures[name] = getattr(record, name)
    if (aic := record.known_aic()) is not None:
        total = total_log_likelihood(aic, record.n_parameters)
        figures |= {"total_log_likelihood": total, "aic": aic}
    indices = record.assessment["indices"] if record.assessment else {}
    return figures | {name: int(x) if name == "df" else x for name, x in indices.items()}


def facts(
    solution: Solution, common: dict[str, str], transformed: list[Hashable]
) -> dict[str, str]:
    """Describe the fit by heading. ``common`` has the facts that every estimator gives."""
    fit, record = solution.fit, solution.fit.record
    kinds = Counter(column.kind for column in fit.encoding.standalone)
    found = {"N": describe_sample(record.sample)} if record.sample else {}
    found["Columns"] = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    penalty = f"shrinkage {record.shrinkage:g}" if record.shrinkage else "no shrinkage"
    axes = "confirmatory" if solution.pattern else record.rotated_by or "unrotated"
    constraint = "equal norms" if fit.module.equal_norms else penalty
    found["Factors"] = f"{record.n_components}, {axes}, {constraint}"
    found |= {"Scale": _describe_scale(kinds), **common}
    if transformed:
        found["Transformed"] = (
            f"{listing(transformed, 30)}, as positive numbers or counts; their results are on "
            "a roughly logarithmic scale, unless types declares them 'real'"
        )
    found |= likelihood_facts(record) | _test_facts(record, kinds)
    if approximate := [line for line in record.sums or () if line[1] != "enumeration"]:
        found["Sums"] = "; ".join(
            f"{name} by {method} (error {describe_error(error)})"
            for name, method, _, error in approximate
        )
    if record.scale_rows and record.unit_variance:
        found["Scores"] = (
            f"so precise that their errors include that of a scale set by "
            f"{record.scale_rows:,.0f} rows, which other programs leave out"
        )
    if record.level:
        source = record.error_method or f"{record.n_resamples} resamples"
        found["Intervals"] = f"{100 * record.level:g}%, from {source}"
    return found


def likelihood_facts(record: FactorRecord) -> dict[str, str]:
    likelihood, criteria = f"{record.log_likelihood:.4f} per row", ""
    if (aic := record.known_aic()) is not None:
        total = total_log_likelihood(aic, record.n_parameters)
        likelihood, criteria = f"{total:.3f}, or {likelihood}", f"; AIC {aic:.1f}"
    return {
        "Log-likelihood": likelihood,
        "BIC": f"{record.bic:.1f}, with {record.n_parameters} parameters{criteria}",
        "Converged": "yes" if record.converged else "NO",
    }


def _test_facts(record: FactorRecord, kinds: Counter[str]) -> dict[str, str]:
    if (assessment := record.assessment) is None:
        return {"Test": "not computed with this fit; call fit_indices(table)"}
    indices, found = assessment["indices"], {"Test": assessment["method"]}
    if indices:
        found["Fit"] = describe_indices(indices)
    if "chi2_scaled" in indices:
        found["Robust fit"] = describe_robust_indices(indices)
    if "cfi" in indices and (kinds["binary"] or kinds["ordinal"]):
        found["Test"] += "; its CFI, TLI and RMSEA do not compare with those of WLSMV or M2"
    if "factorability" in assessment:
        found["Factorability"] = describe_factorability(**assessment["factorability"])
    return found


def notes(solution: Solution, residuals: pd.DataFrame | None) -> list[str]:
    """Point out heavy tails, surplus factors, extreme communalities and large residuals."""
    fit, found = solution.fit, []
    if (factor := heavy_tail_factor(fit.record)) is not None:
        found.append(
            f"The columns have heavy tails, which make χ² {factor:.2f} times too large. Report the "
            "robust fit, and take errors from bootstrap(table), or under the normal prior from "
            "standard_errors(table, robust=True)."
        )
    spans = [column.span for column in fit.encoding.standalone]
    highest = highest_identified_rank(spans, fit.module.equal_norms)
    if fit.module.n_components > highest and solution.pattern is None:
        found.append(
            f"These columns can identify no more factors than {highest}, so other loadings "
            "fit as well as these. Use fewer factors, or more columns."
        )
    communalities = solution.labels.largest_by_column(solution.communalities())
    if weak := list(communalities.index[communalities < _LOW_COMMUNALITY]):
        found.append(
            f"The factors hardly explain {listing(weak)} (communality under {_LOW_COMMUNALITY})."
        )
    if whole := list(communalities.index[communalities > _HIGH_COMMUNALITY]):
        found.append(
            f"The factors explain nearly all of {listing(whole)} (communality over "
            f"{_HIGH_COMMUNALITY}). Check for columns that repeat others, and for a factor "
            "that rests on one or two columns."
        )
    return found + _residual_notes(solution, residuals)


def _residual_notes(solution: Solution, residuals: pd.DataFrame | None) -> list[str]:
    if residuals is None or (sample := solution.fit.record.sample) is None:
        return []
    limit = max(_LARGE_RESIDUAL, _RESIDUAL_Z * sample["effective_size"] ** -0.5)
    cells, columns = residuals.to_numpy(), solution.labels.columns
    large = np.argwhere(np.triu(np.abs(cells) > limit, 1))
    pairs = [(a, b) for a, b in large if columns[a] is not columns[b]]
    pairs.sort(key=lambda pair: -abs(cells[pair]))
    named = [
        f"{residuals.index[a]!r} with {residuals.index[b]!r} ({cells[a, b]:+.2f})"
        for a, b in pairs[:_MAX_NAMED_RESIDUALS]
    ]
    more = f", and {len(pairs) - len(named)} more" if len(pairs) > len(named) else ""
    return [f"Residual correlations beyond {limit:.2f}: {', '.join(named)}{more}."] if pairs else []


def describe_sample(sample: SampleRecord) -> str:
    n_rows, effective_size = sample["n_rows"], sample["effective_size"]
    text = f"{n_rows:,} rows"
    if sample.get("from_moments"):
        text += f", given as a matrix {'with' if sample['has_means'] else 'without'} means"
    if n_incomplete := n_rows - sample["n_complete"]:
        text += f", {n_incomplete:,} of them with gaps"
    if round(effective_size) != n_rows:
        text += f"; weighted, they count as {effective_size:,.0f}"
    if prior_rows := sample.get("prior_rows"):
        text += f"; the likelihood also counts the earlier model, as {prior_rows:,.0f} rows"
    return text


def _describe_scale(kinds: Counter[str]) -> str:
    """Say what the loadings mean, or readers would take ordinal ones for polychoric loadings."""
    parts = ["standardised columns on standardised factors, as from Pearson correlations"]
    if kinds["binary"] or kinds["ordinal"]:
        parts.append("ordered levels count 0, 1, 2, … (polychoric loadings are larger)")
    if kinds["categorical"]:
        parts.append("each categorical level is an indicator")
    return "; ".join(parts)
