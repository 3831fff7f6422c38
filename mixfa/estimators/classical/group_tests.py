"""The likelihood-ratio tests of measurement invariance, and the tables of all tests of groups."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import pandas as pd
from scipy.stats import chi2

from mixfa.data.schema.encoding import TableEncoding
from mixfa.estimators.classical.tester import ClassicalTester
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.differences import index_differences, scaling_of_difference
from mixfa.estimators.factor.gaussian_test import FIT_OPERATIONS
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.record import likelihood_figures
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.specification import INVARIANCES
from mixfa.utils.progress import tracked

_INVARIANCE_COLUMNS = [
    *("log_likelihood", "n_parameters", "bic", "chi2", "df", "rmsea", "cfi", "srmr"),
    *("chi2_difference", "df_difference", "p_value", "cfi_difference", "rmsea_difference", "aic"),
]
_SCALED_COLUMNS = ["chi2_difference_scaled", "p_value_scaled"]
_ITEM_TEST_COLUMNS = [
    *("column", "chi2", "df", "p_value", "adjusted_p_value", "flagged"),
    *("effect_size", "signed_effect", "group"),
]


def invariance_tests(
    tester: ClassicalTester, start: NormalFactorModel, rows: TrainingRows, weighting: str
) -> list[dict[str, float]]:
    """Fit each kind of invariance, and test it against the one before. NaN figures are left out."""
    given = start.specification
    fits, at = {given.invariance: tester.fit(start, given)}, INVARIANCES.index(given.invariance)
    steps = [*pairwise(INVARIANCES[at:]), *pairwise(INVARIANCES[at::-1])]
    for neighbour, name in tracked(steps, "fitting the other models"):
        fits[name] = tester.fit(fits[neighbour].module, replace(given, invariance=name))
    lines, before = [], None
    for found in tracked([fits[name] for name in INVARIANCES], "testing the models"):
        mean = found.total / float(tester.weights.sum())
        line = likelihood_figures(mean, found.n_parameters, rows, weighting)
        indices = tester.assess(found.module, found.converged, FIT_OPERATIONS).indices
        line |= {name: indices[name] for name in ("chi2", "df", "rmsea", "cfi", "srmr")}
        if before is not None:
            test = tester.ratio(found, before[0])
            line |= {"chi2_difference": test.chi2, "df_difference": test.df}
            line |= {"p_value": test.p_value} | _differences(indices, before[1])
        lines.append({name: x for name, x in line.items() if not pd.isna(x)})
        before = found, indices
    return lines


def _differences(line: dict[str, float], before: dict[str, float]) -> dict[str, float]:
    """Subtract two models' indices. The scaled ratio is Satorra and Bentler's (2001)."""
    found = index_differences(line, before)
    if (scaling := scaling_of_difference(line, before)) > 0:
        scaled = max(line["chi2"] - before["chi2"], 0.0) / scaling
        found["chi2_difference_scaled"] = scaled
        found["p_value_scaled"] = float(chi2.sf(scaled, line["df"] - before["df"]))
    return found


def invariance_frame(lines: list[dict[str, float]]) -> pd.DataFrame:
    names = _INVARIANCE_COLUMNS + _SCALED_COLUMNS * any("p_value_scaled" in x for x in lines)
    table = pd.DataFrame(lines, pd.Index(INVARIANCES, name="invariance"), names)
    return table.astype(float).astype(
        {"n_parameters": int, "df": "Int64", "df_difference": "Int64"}
    )


def item_test_frame(lines: list[dict[str, Any]], encoding: TableEncoding) -> pd.DataFrame:
    """Label the recorded tests, which have positions in place of the columns and the groups."""
    table, groups = pd.DataFrame(lines, columns=_ITEM_TEST_COLUMNS), group_names(encoding)
    names = [encoding.modelled[position].name for position in table.pop("column")]
    table["group"] = [groups[number] for number in table["group"]]
    return table.set_axis(pd.Index(names, name="column", tupleize_cols=False))
