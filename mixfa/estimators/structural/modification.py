"""Modification indices: the score test of each parameter that the model fixes or leaves out.

With g the derivative of the total log-likelihood in that parameter, and V its information once the
free parameters are allowed for, freeing it would lower χ² by about g² / V and move it by g / V
(Sörbom, 1989).
"""

from itertools import combinations, permutations

import pandas as pd
import torch
from torch import Tensor

from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.structural.gaussian import GaussianInference
from mixfa.estimators.structural.parameters import Estimates
from mixfa.estimators.structural.uncertainty import inverse_root
from mixfa.estimators.structural.wiring import Line, outcome_and_predictor
from mixfa.models.factor.paths import COVARIANCE, INTERCEPT, PATH, Paths, PathStructure

# A parameter with less of its information left than this would not be identified.
_MIN_INFORMATION = 1e-8


def candidates(estimates: Estimates, ties: bool) -> list[Line]:
    """List the fixed parameters, those that could be added, and with ``ties`` the tied ones.

    As in lavaan, the additions are the loadings of any indicator on any factor, the covariances
    among observed and among latent variables, and the regressions among the variables that already
    are in one.
    """
    model, table = estimates.wiring.model, estimates.fit.module.table
    loadings = [row for row in model.rows if row.op == "=~"]
    indicators = dict.fromkeys(row.rhs for row in loadings)
    in_regressions = dict.fromkeys(
        x for row in model.rows if row.op == "~" for x in (row.lhs, row.rhs)
    )
    possible = [(f, "=~", x) for f in model.latent for x in indicators if x not in model.latent]
    possible += [
        (a, "~", b) for a, b in permutations(in_regressions, 2) if a not in model.covariates
    ]
    possible += [
        (a, "~~", b) for each in (model.modelled, model.latent) for a, b in combinations(each, 2)
    ]

    def key(line: Line) -> tuple:
        return frozenset(line[:3]) if line.op == "~~" else outcome_and_predictor(line)

    known = {key(Line(*row[:4], "", None)) for row in model.rows if row.op != "|"}
    found = [
        line
        for line in estimates.lines
        if line.position is None or line.position < len(table.kind)
        if line.position is None
        or not table.is_free[line.group, line.position]
        or (ties and table.is_tied[line.group, line.position])
    ]
    for group in range(len(table.value)):
        for line in (Line(*ends, group, "", None) for ends in possible):
            if key(line) not in known or (key(line), group) in known:
                found += [line] * ((key(line), group) not in known)
                known.add((key(line), group))
    return found


def _as_paths(lines: list[Line], numbers: dict[str, int]) -> Paths:
    def triple(line: Line) -> tuple[int, int, int]:
        if line.op == "~1":
            return INTERCEPT, numbers[line.lhs], 0
        outcome, predictor = outcome_and_predictor(line)
        return COVARIANCE if line.op == "~~" else PATH, numbers[outcome], numbers[predictor]

    return Paths(*torch.tensor(list(map(triple, lines)), dtype=torch.int64).view(-1, 3).T)


def gaussian_scores(
    estimates: Estimates, inference: GaussianInference, lines: list[Line]
) -> tuple[Tensor, Tensor]:
    """Compute g and V for real columns, from the expected information. V is NaN where it is 0."""
    parts, information = [], []
    for number, (rows, structure) in enumerate(
        zip(inference.groups, inference.structures, strict=True)
    ):
        paths = _as_paths(
            [line for line in lines if line.group == number], estimates.wiring.numbers
        )
        added = PathStructure(
            structure.variables, structure.observed, paths, torch.eye(len(paths.lhs)).double()
        )
        free, fixed, weight = (
            structure.jacobian(),
            added.jacobian(),
            rows.expected_information(structure.moments),
        )
        weighted = weight @ fixed
        parts.append(
            (
                rows.derivatives(structure.moments).gradient @ fixed,
                (weighted * fixed).sum(0),
                weighted.T @ free,
            )
        )
        information.append(free.T @ weight @ free)
    order = torch.tensor([line.group for line in lines]).argsort(stable=True).argsort()
    scores, whole, cross = (torch.cat(part)[order] for part in zip(*parts, strict=True))
    left = whole - (cross @ inverse_root(torch.stack(information).sum(0))[0]).square().sum(1)
    return scores, left.masked_fill(left <= _MIN_INFORMATION * whole, torch.nan)


def index_table(
    estimates: Estimates, lines: list[Line], scores: Tensor, information: Tensor
) -> pd.DataFrame:
    """As the estimator's ``modification_indices`` describes."""
    groups = group_names(estimates.fit.encoding)
    table = pd.DataFrame([line[:3] for line in lines], columns=["lhs", "op", "rhs"])
    if groups:
        table["group"] = pd.Series([groups[line.group] for line in lines], dtype=object)
    table["mi"], table["epc"] = (
        (scores.square() / information).numpy(),
        (scores / information).numpy(),
    )
    return table.dropna(subset="mi").sort_values(
        "mi", ascending=False, kind="stable", ignore_index=True
    )
