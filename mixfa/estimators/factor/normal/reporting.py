"""What the normal prior adds to the summary, the report's tables and its plots."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import listing
from mixfa.estimators.factor.normal.design import group_column
from mixfa.estimators.factor.normal.groups import lacking_note
from mixfa.estimators.factor.normal.parameters import item_table
from mixfa.estimators.factor.normal.results import NormalResults
from mixfa.estimators.factor.normal.unknown import unused_levels_note
from mixfa.estimators.factor.record import CohortRecord, NormalFit, normal_fit, total_log_likelihood
from mixfa.estimators.factor.reporting import FactorReporting
from mixfa.models.classical.constraints import INVARIANCES
from mixfa.report.summary import describe_error

_ITEM_MODELS = {
    "partial_credit": {"binary": "two-parameter logistic", "ordinal": "generalised partial credit"},
    "graded": {"binary": "two-parameter logistic", "ordinal": "graded response (logit)"},
    "probit": {"binary": "two-parameter probit", "ordinal": "graded response (probit)"},
}
_INVARIANCE_COLUMNS = [
    *("log_likelihood", "n_parameters", "bic", "chi2", "df", "rmsea", "cfi", "srmr"),
    *("chi2_difference", "df_difference", "p_value", "cfi_difference", "rmsea_difference", "aic"),
]
_SCALED_COLUMNS = ["chi2_difference_scaled", "p_value_scaled"]
_ITEM_TEST_COLUMNS = [
    *("column", "chi2", "df", "p_value", "adjusted_p_value", "flagged"),
    *("effect_size", "signed_effect", "group"),
]
_TITLES = {
    "item_parameters": "Item parameters (standard errors)",
    "group_factors": "The groups' factors (standard errors)",
    "invariance": "Invariance",
    "changes": "Each model against the one before",
    "differential_functioning": "Differential functioning",
}
_NO_INTERVALS = "not computed with this fit; call standard_errors(table)"
_MAX_CORRELATION = 0.95


def invariance_frame(lines: list[dict[str, float]]) -> pd.DataFrame:
    names = _INVARIANCE_COLUMNS + _SCALED_COLUMNS * any("p_value_scaled" in x for x in lines)
    table = pd.DataFrame(lines, pd.Index(INVARIANCES, name="invariance"), names)
    return table.astype(float).astype(
        {"n_parameters": int, "df": "Int64", "df_difference": "Int64"}
    )


def item_test_frame(lines: list[dict[str, Any]], encoding: TableEncoding) -> pd.DataFrame:
    """The record has positions in place of the columns' and the groups' labels."""
    table, found = pd.DataFrame(lines, columns=_ITEM_TEST_COLUMNS), group_column(encoding)
    assert found is not None
    names = [encoding.modelled[position].name for position in table.pop("column")]
    table["group"] = [found[1].levels[number] for number in table["group"]]
    return table.set_axis(pd.Index(names, name="column", tupleize_cols=False))


class NormalReporting(FactorReporting, NormalResults):
    """Under the mixture prior it adds nothing."""

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if (fit := normal_fit(self._fit)) is None:
            return facts
        columns, names = fit.encoding.standalone, _ITEM_MODELS[fit.structure["item_model"]]
        usual = {c.type_name for c in columns if c.name not in (self.heads or {})}
        items = [
            text for kind, text in (names | {"categorical": "nominal"}).items() if kind in usual
        ]
        facts["Factors"] += "; normal prior"
        if items:
            facts["Columns"] += f"; items are {', '.join(items)}"
        facts["Scale"] = _describe_scale({column.kind for column in columns})
        if (groups := group_column(fit.encoding)) is not None:
            facts["Groups"] = (
                f"{len(groups[1].levels)} by {groups[1].name}, with {fit.module.invariance} "
                f"invariance; loadings are those of {groups[1].levels[0]!r}, the reference"
            )
        if (cohort := fit.record.cohort) is not None:
            facts["Fine-tuned on"] = self._describe_cohort(cohort)
        _, method, count, error = next(self.sums_.itertuples())
        facts.pop("Sums")
        if count > 1:
            facts["Integration"] = (
                f"{method}, {count:,} nodes (error {describe_error(error)} per row)"
            )
        is_finetuned = "prior_rows" in (fit.record.sample or {})
        absent = "none after fine-tuning" if is_finetuned else _NO_INTERVALS
        facts.setdefault("Intervals", absent)
        return facts

    def _describe_cohort(self, cohort: CohortRecord) -> str:
        axes = self._axes.numpy(force=True)
        means, variances = cohort["mean"] @ axes, (axes.T @ cohort["covariance"] @ axes).diagonal()
        each = zip(self._factor_names, means, variances**0.5, strict=True)
        moments = "; ".join(
            f"{name} has mean {m:z.2f} and deviation {s:.2f}" for name, m, s in each
        )
        return f"rows in which, on the frozen columns' scale, {moments}"

    def _notes(self) -> list[str]:
        fit = normal_fit(self._fit)
        return super()._notes() + ([] if fit is None else self._normal_notes(fit))

    def _normal_notes(self, fit: NormalFit) -> list[str]:
        notes, table = [], self.parameters_
        if note := lacking_note(fit.encoding, fit.module):
            notes.append(note)
        if fit.record.unused_levels:
            notes.append(unused_levels_note(fit))
        is_open = table["standard_error"].isna() & table["estimate"].notna()
        if fit.record.parameter_errors and is_open.any():
            notes.append(
                f"The table does not determine some parameters of "
                f"{listing(list(table['column'][is_open].unique()))}, so they have no standard "
                "error. Look for rare levels, and for a factor that too few columns measure."
            )
        correlations = table[table["parameter"] == "factor_correlation"]
        if len(close := correlations[correlations["estimate"].abs() > _MAX_CORRELATION]):
            pairs = list(dict.fromkeys(close["column"] + " and " + close["term"]))
            notes.append(
                f"{listing(pairs)} correlate beyond {_MAX_CORRELATION}, so one factor may do."
            )
        if fit.record.item_tests is not None:
            tests = item_test_frame(fit.record.item_tests, fit.encoding)
            if biased := list(tests.index[tests["flagged"]]):
                notes.append(
                    f"Differential functioning is significant in {listing(biased)}. Where its "
                    "effect is large, the groups' factor means mix it with true differences."
                )
            if 2 * len(biased) > len(self._fit.encoding.standalone):
                notes.append(
                    "Most columns differ between the groups, so the tests cannot tell which are "
                    "the biased ones. Choose anchors from what you know of the columns."
                )
        return notes

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._tables()
        if (fit := normal_fit(self._fit)) is None:
            return tables
        first = {"standardised_loadings": tables.pop("standardised_loadings")}
        parameters, own = self.parameters_, {}
        if parameters["parameter"].eq("discrimination").any():
            own["item_parameters"] = item_table(parameters, fit, bool(fit.record.parameter_errors))
        if self._group_names:
            own["group_factors"] = self.group_factors_
        for name, table in own.items():
            first[name] = table.reset_index("group") if table.index.nlevels > 1 else table
        if fit.record.invariance_tests is not None:
            first["invariance"] = invariance_frame(fit.record.invariance_tests)
        if fit.record.item_tests is not None:
            first["differential_functioning"] = item_test_frame(fit.record.item_tests, fit.encoding)
        return first | tables | {"parameters": parameters.set_index("parameter")}

    def _further_sections(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        found = {name: tables[name] for name in _TITLES if name in tables}
        for name in found.keys() & {"item_parameters", "group_factors"}:
            if self._group_names:  # so that it stays beside each line of a table printed in blocks
                found[name] = found[name].set_index("group", append=True).swaplevel()
        if "item_parameters" in found and self._fit.structure.get("invariance") == "scalar":
            found["item_parameters"] = found["item_parameters"].loc[self._group_names[:1]]
        if (models := found.pop("invariance", None)) is not None:
            total = total_log_likelihood(models["aic"], models["n_parameters"])
            models = models.assign(log_likelihood=total).dropna(axis=1, how="all")
            is_change = models.columns.str.contains("difference|p_value")
            changes = models.loc[models.index[1:], is_change]
            found["invariance"] = models.loc[:, ~is_change]
            found["changes"] = changes.rename(columns=lambda x: x.replace("_difference", "_diff"))
        return {title: found[name] for name, title in _TITLES.items() if name in found}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.items import information_plot, item_curves_plot

        found = super()._plots(X)
        if normal_fit(self._fit) is None:
            return found
        found["test_information"] = lambda ax: information_plot(self._test_information(), ax)
        if any(column.levels and column.span == 1 for column in self._fit.encoding.standalone):
            found["item_curves"] = lambda ax: item_curves_plot(self._expected_scores(), ax)
        return found

    def _test_information(self) -> pd.DataFrame:
        """For each factor, or if there is one, for each group that has items of its own."""
        factors, groups = self._factor_names, self._group_names
        curves = {name: self.item_information(name) for name in factors}
        if len(factors) == 1 and groups and self._fit.structure["invariance"] != "scalar":
            curves = {str(x): self.item_information(group=x) for x in groups}
        return pd.DataFrame({name: table.sum(axis=1) for name, table in curves.items()})

    def _expected_scores(self) -> pd.DataFrame:
        """Each item's, from 0 to 1, along the factor on which it loads most."""
        loadings, labels, found = self.standardised_loadings_, self._labels, {}
        curves = {name: self.item_curves(name) for name in self._factor_names}
        for column, factor in zip(labels.columns, loadings.abs().idxmax(axis=1), strict=True):
            if column.levels and column.span == 1:
                table = curves[factor]
                own = table.loc[:, [name == column.name for name, _ in table.columns]]
                found[str(column.name)] = own @ np.linspace(0, 1, len(column.levels))
        return pd.DataFrame(found)


def _describe_scale(kinds: set[str]) -> str:
    parts = ["standardised columns on standardised factors"]
    if kinds & {"binary", "ordinal"}:
        parts.append("ordered levels by their latent responses, as from polychoric correlations")
    if "categorical" in kinds:
        parts.append("each categorical level is an indicator")
    return "; ".join(parts)
