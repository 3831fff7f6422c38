"""A structural model in words: its facts, its notes, and the tables of its summary."""

import pandas as pd
import torch

from mixfa.errors import listing
from mixfa.estimators.core.facts import describe_columns
from mixfa.estimators.factor.improper import improper_columns
from mixfa.estimators.factor.labels import group_column, group_names
from mixfa.estimators.factor.reporting import describe_sample, likelihood_facts
from mixfa.estimators.structural.checks import name_lines
from mixfa.estimators.structural.parameters import Estimates
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.structural.prior import MIN_VARIANCE
from mixfa.report.summary import describe_error, describe_indices, describe_robust_indices
from mixfa.report.text import format_estimates, format_table

_LINKS = {
    "probit": "a cumulative probit",
    "graded": "a cumulative logit",
    "partial_credit": "an adjacent-category logit",
}
_SECTIONS = {
    "=~": "Loadings",
    "~": "Regressions",
    "covariance": "Covariances",
    "~1": "Intercepts",
    "|": "Thresholds",
    "~~": "Variances",
    ":=": "Defined parameters",
}


def facts(estimates: Estimates, common: dict[str, str]) -> dict[str, str]:
    """Describe the fit by heading. ``common`` has the facts that every estimator gives."""
    fit, record, wiring = estimates.fit, estimates.fit.record, estimates.wiring
    modelled = [c for c in fit.encoding.standalone if str(c.name) in wiring.model.modelled]
    found = {"N": describe_sample(record.sample)} if record.sample else {}
    chosen = dict(zip(wiring.columns, fit.structure.get("heads", ()), strict=False))
    heads = [f"{c.name!r} by {chosen[c].split()[0]}" for c in modelled if chosen.get(c)]
    modelled = [column for column in modelled if not chosen.get(column)]
    found["Columns"] = ", ".join(filter(None, [describe_columns(modelled), *heads]))
    if any(column.kind in ("binary", "ordinal") for column in modelled):
        found["Columns"] += f"; ordered levels have {_LINKS[fit.structure['item_model']]} link"
    if covariates := [wiring.columns[position] for position in wiring.variables.covariates]:
        found["Covariates"] = f"{listing([c.name for c in covariates], 12)} (conditioned on)"
        for column in (column for column in covariates if column.levels):
            codes = "0, 1, …" if len(column.levels) > 2 else "0, 1"
            found["Covariates"] += (
                f"; {column.name!r} counts {listing(list(column.levels))} as {codes}"
            )
    if (groups := group_column(fit.encoding)) is not None:
        equal = fit.structure["equal"]
        found["Groups"] = f"{len(groups[1].levels)} by {groups[1].name}"
        found["Groups"] += f", with equal {', '.join(equal)}" if equal else ""
        found["Groups"] += (
            f", except {listing(fit.structure['partial'])}" if fit.structure["partial"] else ""
        )
    found |= common | likelihood_facts(record)
    if (assessment := record.assessment) is not None:
        found["Test"], indices = assessment["method"], assessment["indices"]
        if indices.get("df"):
            found["Fit"] = describe_indices(indices)
        if "chi2_scaled" in indices:
            found["Robust fit"] = describe_robust_indices(indices)
    for _, method, count, error in record.sums or ():
        if count > 1:
            found["Integration"] = (
                f"{method}, {count:,} nodes (error {describe_error(error)} per row)"
            )
    found["Intervals"] = (
        f"{100 * record.level:g}%, from {record.error_method}" if record.level else "not computed"
    )
    return found


@torch.no_grad()
def improper_notes(estimates: Estimates) -> list[str]:
    """Name negative variances, impossible correlations, and columns with almost no noise."""
    fit, module, notes = estimates.fit, estimates.fit.module, []
    groups, names = group_names(fit.encoding), list(estimates.wiring.numbers)
    variances = [
        x for x in estimates.lines if x.op == "~~" and x.lhs == x.rhs and x.position is not None
    ]
    if negative := [x for x in variances if estimates.table_values[x.group, x.position] < 0]:
        notes.append(
            f"Heywood case: the variance {name_lines(negative, groups)} is negative. If its "
            "interval covers zero, that may be chance, and it can be fixed at 0. Otherwise the "
            "model is wrong."
        )
    for number, group in enumerate(module.groups):
        where, disturbances = (
            f" in group {groups[number]!r}" if groups else "",
            group.prior.matrices()[1],
        )
        (kept,) = (disturbances.diagonal() > 0).nonzero(as_tuple=True)
        eigenvalues, axes = torch.linalg.eigh(
            covariance_to_correlation(disturbances[kept[:, None], kept])
        )
        if involved := kept[axes[:, eigenvalues < -1e-8].square().sum(1) > 0.02].tolist():
            notes.append(
                f"Heywood case: the covariances of {listing([names[i] for i in involved])}{where} "
                "are not positive definite, as when a correlation exceeds 1. Merge factors that "
                "are nearly the same, or drop some covariances."
            )
        pivots, relative = group.prior.relative_variances()
        if flat := pivots[relative < MIN_VARIANCE].tolist():
            notes.append(
                f"Heywood case: {listing([names[i] for i in flat])}{where} has next to no variance "
                "beyond what the other variables explain. The estimate is on the edge of what is "
                "possible, so its tests and errors are unreliable. Fix that variance at 0, or "
                "merge factors."
            )
    if module.has_heads and (columns := improper_columns(module)):
        notes.append(
            f"Heywood case: the model leaves almost no noise in "
            f"{listing([fit.encoding.modelled[i].name for i in columns])}, so those slopes are "
            "unstable. Check the syntax, or drop columns that repeat others."
        )
    return notes


def undetermined_notes(estimates: Estimates) -> list[str]:
    errors = (estimates.fit.record.parameter_errors or {}).get("standard_error", ())
    if not (
        lines := [
            line for line, error in zip(estimates.lines, errors, strict=False) if error is None
        ]
    ):
        return []
    return [
        f"These rows do not determine {name_lines(lines, group_names(estimates.fit.encoding))}, so "
        "those estimates are arbitrary and have no standard error. Look for a factor whose "
        "indicators hardly correlate, for columns that share no row, and for rare levels."
    ]


def summary_sections(estimates: Estimates, table: pd.DataFrame) -> dict[str, str]:
    """Divide ``parameters_`` by group and by operator, and leave out the covariates' moments."""
    groups, sections = group_names(estimates.fit.encoding), {}
    kinds = table["op"].mask((table["op"] == "~~") & (table["lhs"] != table["rhs"]), "covariance")
    numbers = [line.group for line in estimates.lines] + [-1] * len(
        estimates.wiring.model.definitions
    )
    shown = table.assign(kind=kinds, number=numbers)[
        ~table["lhs"].isin(estimates.wiring.model.covariates)
    ]
    for number in (*range(len(groups) or 1), -1):
        for kind, title in _SECTIONS.items():
            part = shown[(shown["number"] == number) & (shown["kind"] == kind)]
            if len(part):
                heading = f"{title}: {groups[number]}" if groups and number >= 0 else title
                sections[heading] = _format_section(part, kind)
    if len(r_squared := estimates.r_squared()):
        sections["R²"] = format_table(r_squared.rename_axis(None))
    return sections


def _format_section(part: pd.DataFrame, kind: str) -> str:
    names = (
        part["lhs"]
        if kind in ("~1", "~~", ":=")
        else part["lhs"] + " " + part["op"] + " " + part["rhs"]
    )
    names = names + (" (" + part["label"] + ")").where((part["label"] != "") & (kind != ":="), "")
    numbers = part.loc[:, "estimate":"standardised"].set_axis(names.to_numpy())
    numbers.loc[(numbers["standard_error"] == 0).to_numpy(), "standard_error":"upper"] = float(
        "nan"
    )
    # Three decimals would show a parameter in small units as zeros.
    is_small = (
        numbers["standard_error"].fillna(numbers["estimate"].abs()).between(0, 5e-4, "neither")
    )
    if is_small.any():
        for name in ("estimate", "standard_error", "lower", "upper"):
            numbers[name] = [
                f"{x:.2e}" if small and pd.notna(x) else x
                for x, small in zip(numbers[name], is_small, strict=True)
            ]
    return format_estimates(numbers.dropna(axis=1, how="all"))
