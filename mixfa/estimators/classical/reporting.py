"""What the classical model adds to the facts, the notes and the summary."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import torch

from mixfa.data.schema.columns import DISCRETE
from mixfa.errors import listing
from mixfa.estimators.classical.curves import ClassicalSolution
from mixfa.estimators.classical.design import by_position
from mixfa.estimators.classical.fitting import ClassicalFit
from mixfa.estimators.classical.group_tests import item_test_frame
from mixfa.estimators.classical.groups import lacking_note
from mixfa.estimators.classical.unknown import surplus_parameters_note, unused_levels_note
from mixfa.estimators.factor.labels import group_column, group_names
from mixfa.estimators.factor.record import CohortRecord, total_log_likelihood
from mixfa.models.classical.table import LOCATIONS
from mixfa.models.correlations import covariance_to_correlation
from mixfa.report.summary import describe_error

_ITEM_MODELS = {
    "partial_credit": {"binary": "two-parameter logistic", "ordinal": "generalised partial credit"},
    "graded": {"binary": "two-parameter logistic", "ordinal": "graded response (logit)"},
    "probit": {"binary": "two-parameter probit", "ordinal": "graded response (probit)"},
    "rasch": {"binary": "Rasch", "ordinal": "partial credit"},
    "3pl": {"binary": "three-parameter logistic", "ordinal": "graded response (logit)"},
}
_TITLES = {
    "item_parameters": "Item parameters{}",
    "group_factors": "The groups' factors{}",
    "invariance": "Invariance",
    "changes": "Each model against the one before",
    "differential_functioning": "Differential functioning",
}
_NO_INTERVALS = "not computed with this fit; call standard_errors(table)"
_MAX_CORRELATION = 0.95
_MIN_EIGENVALUE = 0.005  # of the factors' correlations; also a factor's least variance in a group


def add_facts(
    facts: dict[str, str], solution: ClassicalSolution, custom_heads: Collection[Hashable]
) -> None:
    """Change the facts of any factor analysis to those of the classical model, in place."""
    fit, record = solution.fit, solution.fit.record
    columns = fit.encoding.standalone
    pairs = zip(fit.encoding.modelled, by_position(fit.structure["item_model"]), strict=False)
    usual = {(column.type_name, name) for column, name in pairs if column.name not in custom_heads}
    facts["Factors"] += "; normal prior"
    if items := dict.fromkeys(
        _ITEM_MODELS[name].get(kind, "nominal")
        for kind in DISCRETE
        for name in _ITEM_MODELS
        if (kind, name) in usual
    ):
        facts["Columns"] += f"; items are {', '.join(items)}"
    facts["Scale"] = _describe_scale({column.kind for column in columns})
    if (found := group_column(fit.encoding)) is not None:
        groups, invariance = found[1], fit.module.specification.invariance
        facts["Groups"] = (
            f"{len(groups.levels)} by {groups.name}, with {invariance} invariance; loadings are "
            f"those of {groups.levels[0]!r}, the reference"
        )
    if record.cohort is not None:
        facts["Fine-tuned on"] = _describe_cohort(solution, record.cohort)
    _, method, count, error = next(solution.sums().itertuples())
    del facts["Sums"]
    if count > 1:
        facts["Integration"] = f"{method}, {count:,} nodes (error {describe_error(error)} per row)"
    is_finetuned = "prior_rows" in (record.sample or {})
    facts.setdefault("Intervals", "none after fine-tuning" if is_finetuned else _NO_INTERVALS)


def _describe_cohort(solution: ClassicalSolution, cohort: CohortRecord) -> str:
    axes = solution.axes.numpy(force=True)
    means, variances = cohort["mean"] @ axes, (axes.T @ cohort["covariance"] @ axes).diagonal()
    each = zip(solution.factor_names, means, variances**0.5, strict=True)
    moments = "; ".join(f"{name} has mean {m:z.2f} and deviation {s:.2f}" for name, m, s in each)
    return f"rows in which, on the frozen columns' scale, {moments}"


def _describe_scale(kinds: set[str]) -> str:
    parts = ["standardised columns on standardised factors"]
    if kinds & {"binary", "ordinal"}:
        parts.append("ordered levels by their latent responses, as from polychoric correlations")
    if "categorical" in kinds:
        parts.append("each categorical level is an indicator")
    return "; ".join(parts)


def notes(fit: ClassicalFit, table: pd.DataFrame) -> list[str]:
    """Point out what the table of parameters and the tests of items leave in doubt."""
    notes = []
    if note := lacking_note(fit.encoding, fit.module):
        notes.append(note)
    if fit.record.unused_levels:
        notes.append(unused_levels_note(fit))
    if uneven := _unevenly_scored(fit):
        notes.append(
            f"The levels of {listing(uneven)} are not evenly spaced, or skip an answer that other "
            "items have. A partial credit item scores its levels 0, 1, 2 and so on. To keep a "
            "score that nobody had, list all of the item's levels in types."
        )
    is_open = table["standard_error"].isna() & table["estimate"].notna()
    if note := surplus_parameters_note(fit):
        notes.append(note)
    elif fit.record.parameter_errors and is_open.any():
        notes.append(
            f"The table does not determine some parameters of "
            f"{listing(list(table['column'][is_open].unique()))}, so they have no standard "
            "error. Look for rare levels, and for a factor that too few columns measure."
        )
    correlations = table[table["parameter"] == "factor_correlation"]
    if len(close := correlations[correlations["estimate"].abs() > _MAX_CORRELATION]):
        pairs = list(dict.fromkeys(close["column"] + " and " + close["term"]))
        notes.append(f"{listing(pairs)} correlate beyond {_MAX_CORRELATION}, so one factor may do.")
    record = fit.record
    for name, lines in {"invariance": record.invariance_tests, "items": record.item_tests}.items():
        n_rows = lines[0].get("n_rows") if lines else None  # files of format 2 do not have it
        if n_rows and record.sample and n_rows != record.sample["n_rows"]:
            notes.append(f"The tests of {name} are for another table, of {n_rows:,} rows.")
    if fit.record.item_tests is not None:
        tests = item_test_frame(fit.record.item_tests, fit.encoding)
        if biased := list(tests.index[tests["flagged"]]):
            notes.append(
                f"Differential functioning is significant in {listing(biased)}. Where its "
                "effect is large, the groups' factor means mix it with true differences."
            )
        if 2 * len(biased) > len(fit.encoding.standalone):
            notes.append(
                "Most columns differ between the groups, so the tests cannot tell which are "
                "the biased ones. Choose anchors from what you know of the columns."
            )
    return notes


def _unevenly_scored(fit: ClassicalFit) -> list[Hashable]:
    """List the partial credit items whose levels' positions misstate their scores."""
    names = []
    pairs = zip(fit.encoding.modelled, by_position(fit.structure["item_model"]), strict=False)
    for column, model in pairs:
        if model in ("rasch", "partial_credit") and column.kind in ("binary", "ordinal"):
            places = [column.answers.index(level) for level in column.levels]
            gaps = np.diff(column.level_values)
            if np.ptp(places) >= len(places) or not np.allclose(gaps, gaps[0], rtol=0.05):
                names.append(column.name)
    return names


@torch.no_grad()
def singular_notes(fit: ClassicalFit) -> list[str]:
    """Name factors whose covariance is nearly singular. Other programs may make it indefinite."""
    module, notes = fit.module, []
    names = None if module.table.is_exploratory else fit.record.factor_names
    groups = group_names(fit.encoding)
    for number, group in enumerate(module.groups):
        covariance = group.prior.covariance()
        eigenvalues, axes = torch.linalg.eigh(covariance_to_correlation(covariance))
        # A factor that takes its unit from a column is judged by the variance that it explains.
        units = 1.0 if module.table.has_standard_factors else group.slopes().square().amax(0)
        is_constant = covariance.diagonal() * units < _MIN_EIGENVALUE
        is_dependent = axes[:, eigenvalues < _MIN_EIGENVALUE].square().sum(1) > 0.02
        where = f" in group {groups[number]!r}" if groups else ""
        for mask, problem, fix in (
            (is_constant, "next to no variance", "Check that the columns correlate there"),
            (is_dependent, "singular correlations", "Merge factors, or check the pattern"),
        ):
            if factors := mask.nonzero()[:, 0].tolist():
                which = listing([names[i] for i in factors]) if names else "some factors"
                notes.append(
                    f"Heywood case: the estimate gives {which} {problem}{where}, so it is on the "
                    f"edge of what is possible, and its tests and errors are unreliable. {fix}."
                )
    return notes


def summary_sections(fit: ClassicalFit, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Choose and reshape the tables that the summary prints, by title."""
    groups = group_names(fit.encoding)
    found = {name: tables[name] for name in _TITLES if name in tables}
    for name in found.keys() & {"item_parameters", "group_factors"}:
        if groups:  # as an index, the group stays beside each line of a table printed in blocks
            found[name] = found[name].set_index("group", append=True).swaplevel()
    if "item_parameters" in found and fit.module.table.shares(*LOCATIONS):
        found["item_parameters"] = found["item_parameters"].loc[groups[:1]]
    if (models := found.pop("invariance", None)) is not None:
        total = total_log_likelihood(models["aic"], models["n_parameters"])
        models = models.assign(log_likelihood=total).dropna(axis=1, how="all")
        is_change = models.columns.str.contains("difference|p_value")
        changes = models.loc[models.index[1:], is_change]
        found["invariance"] = models.loc[:, ~is_change]
        found["changes"] = changes.rename(columns=lambda x: x.replace("_difference", "_diff"))
    errors = " (standard errors)" if fit.record.parameter_errors else ""
    return {title.format(errors): found[name] for name, title in _TITLES.items() if name in found}
