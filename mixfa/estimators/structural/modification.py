"""Modification indices: the score test of each parameter that the model fixes or leaves out.

With g the derivative of the total log-likelihood in that parameter, and V its information once the
free parameters are allowed for, freeing it would lower χ² by about g² / V and move it by g / V
(Sörbom, 1989).

If some columns have heads, V is the expected information, measured on rows drawn from the model.
Where errors are robust, g² is divided by g's variance over the rows or clusters (Boos, 1992).
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import combinations, permutations
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.structural.gaussian import GaussianInference
from mixfa.estimators.structural.mixed import MixedInference
from mixfa.estimators.structural.parameters import Estimates
from mixfa.estimators.structural.uncertainty import inverse_root
from mixfa.estimators.structural.wiring import Line, outcome_and_predictor
from mixfa.models.factor.paths import COVARIANCE, INTERCEPT, PATH, Paths
from mixfa.models.structural.row_scores import RowScores
from mixfa.utils.progress import tracked

# A parameter with less of its information left than this would not be identified.
_MIN_INFORMATION, _MIN_INTEGRATED_INFORMATION = 1e-8, 1e-5
_N_DRAWS, _MIN_GROUP_DRAWS, _DRAWS_PER_PARAMETER = 8192, 2048, 16


class Scores(NamedTuple):
    """Each has a number for each candidate."""

    gradient: Tensor  # g
    information: Tensor  # V, or NaN if the parameter would not be identified
    variance: Tensor  # that of g, which is V unless it is robust


def candidates(estimates: Estimates, ties: bool) -> list[Line]:
    """List the fixed parameters, those that could be added, and with ``ties`` the tied ones.

    As in lavaan, the additions are the loadings of any indicator on any factor, the covariances
    among observed and among latent variables, and the regressions among the variables that already
    are in one. If some columns have heads, so are the covariates' direct effects on the indicators.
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
    with_heads = estimates.wiring.with_heads
    if with_heads:
        possible += [(a, "~", b) for a in indicators for b in model.covariates]
        # The model cannot have these, so they are no candidates.
        nominal = {
            x for x, at in with_heads.items() if estimates.wiring.columns[at].kind == "categorical"
        }
        possible = [
            (a, op, b)
            for a, op, b in possible
            if not (op == "~" and b in with_heads) and not (op == "~~" and nominal & {a, b})
        ]

    def key(line: Line) -> Hashable:
        """The same for both ways of writing a covariance, or a path."""
        return frozenset(line[:3]) if line.op == "~~" else outcome_and_predictor(line)

    def is_constrained(line: Line) -> bool:
        if line.position is None:
            return True
        if line.position >= len(table.kind):  # a covariate's moment
            return False
        at = line.group, line.position
        return bool(not table.is_free[at] or (ties and table.is_tied[at]))

    known = {key(Line(*row[:4], "", None)) for row in model.rows if row.op != "|"}
    added: dict[Hashable, Line] = {}
    for line in (Line(*ends, 0, "", None) for ends in possible):
        if key(line) not in known:
            added.setdefault(key(line), line)
    by_level = [each for line in added.values() for each in _by_level(estimates, line)]
    in_groups = [line._replace(group=x) for x in range(len(table.value)) for line in by_level]
    return [*filter(is_constrained, estimates.lines), *in_groups]


def _by_level(estimates: Estimates, line: Line) -> list[Line]:
    """Split a path to a categorical column into one for each level but the first."""
    wiring, outcome = estimates.wiring, outcome_and_predictor(line)[0]
    if outcome not in wiring.with_heads:
        return [line]
    labels = list(map(str, wiring.columns[wiring.with_heads[outcome]].entry_labels[1:]))
    each = (line._replace(rhs=x) if line.op == "=~" else line._replace(lhs=x) for x in labels)
    return list(each) or [line]


def _as_paths(lines: list[Line], numbers: dict[str, int]) -> Paths:
    def triple(line: Line) -> tuple[int, int, int]:
        if line.op == "~1":
            return INTERCEPT, numbers[line.lhs], 0
        outcome, predictor = outcome_and_predictor(line)
        return COVARIANCE if line.op == "~~" else PATH, numbers[outcome], numbers[predictor]

    return Paths(*torch.tensor(list(map(triple, lines)), dtype=torch.int64).view(-1, 3).T)


def gaussian_scores(
    estimates: Estimates, inference: GaussianInference, lines: list[Line]
) -> Scores:
    """Compute them for real columns, from the expected information."""
    parts, information = [], torch.zeros(()).double()
    for number, rows in enumerate(tracked(inference.groups)):
        structure = inference.structures[number]
        paths = _as_paths([x for x in lines if x.group == number], estimates.wiring.numbers)
        added = replace(structure, paths=paths, selection=torch.eye(len(paths.lhs)).double())
        free, fixed = structure.jacobian(), added.jacobian()
        weight = rows.expected_information(structure.moments)
        gradient, weighted = rows.derivatives(structure.moments).gradient, weight @ fixed
        parts.append((gradient @ fixed, (weighted * fixed).sum(0), weighted.T @ free))
        information = information + free.T @ weight @ free
    order = torch.tensor([line.group for line in lines]).argsort(stable=True).argsort()
    scores, whole, cross = (torch.cat(part)[order] for part in zip(*parts, strict=True))
    left = whole - (cross @ inverse_root(information)[0]).square().sum(1)
    return Scores(scores, left.masked_fill(left <= _MIN_INFORMATION * whole, torch.nan), left)


class _GroupScores:
    """Computes the scores of one group's rows, for the coordinates it uses and its candidates."""

    def __init__(
        self, estimates: Estimates, inference: MixedInference, lines: list[Line], number: int
    ) -> None:
        module, wiring = inference.module, estimates.wiring
        numbers, entry = dict(wiring.numbers), len(module.variables)
        for column in (wiring.columns[at] for at in module.layout.columns.tolist()):
            numbers |= {str(x): i for i, x in enumerate(column.entry_labels, entry)}
            entry += len(column.entry_labels)
        (self.members,) = torch.tensor([line.group == number for line in lines]).nonzero().T
        own = [line for line in lines if line.group == number]
        added = _as_paths([line for line in own if line.position is None], numbers)
        self.scores = RowScores(module, inference.coordinates, number, added)
        after_table = iter(range(len(module.table.kind), len(module.table.kind) + len(own)))
        positions = [next(after_table) if x.position is None else x.position for x in own]
        self.positions = torch.tensor(positions, dtype=torch.int64)
        (self.used,) = inference.directions[number].any(0).nonzero().T
        self.directions = inference.directions[number][:, self.used]
        self.signs = self.directions.new_tensor([line.sign for line in own])

    def __call__(self, values: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        start = 0
        for of_table, of_added in self.scores(values):
            rows = slice(start, start := start + len(of_table))
            of_lines = torch.cat([of_table, of_added], 1)[:, self.positions] * self.signs
            yield rows, of_table @ self.directions, of_lines


def _expected_information(
    inference: MixedInference, groups: list[_GroupScores], n_lines: int
) -> tuple[Tensor, Tensor]:
    """Regress the candidates' scores on the free ones. Returns the coefficients, and V."""
    sample, size = inference.sample, inference.coordinates.size
    information, cross = (sample.weights.new_zeros(size, x) for x in (size, n_lines))
    whole, n_drawn = torch.zeros_like(cross[0]), 0
    for number, scores in enumerate(tracked(groups, "simulating rows")):
        n_rows = float(sample.of_group(number).weights.sum())
        count = max(_N_DRAWS, _DRAWS_PER_PARAMETER * size) * n_rows / float(sample.weights.sum())
        count = max(round(count), _MIN_GROUP_DRAWS)
        used, members, weight = scores.used, scores.members, n_rows / count
        products = whole.new_zeros(len(used), len(used) + len(members))
        for _, free, fixed in scores(inference.simulate(number, count)):
            products.addmm_(free.T, torch.cat([free, fixed], 1), alpha=weight)
            whole[members] += weight * fixed.square().sum(0)
        information[used[:, None], used] += products[:, : len(used)]
        cross[used[:, None], members] = products[:, len(used) :]
        n_drawn += count
    # The coordinates are preconditioned, and those that have no effect must stay flat.
    root = inverse_root(information + 1e-9 * information.trace() / size * torch.eye(size))[0]
    left = (whole - (root.T @ cross).square().sum(0)) * n_drawn / (n_drawn - size)
    return root @ root.T @ cross, left.masked_fill(
        left <= _MIN_INTEGRATED_INFORMATION * whole, torch.nan
    )


def mixed_scores(estimates: Estimates, inference: MixedInference, lines: list[Line]) -> Scores:
    """Compute them if some columns have heads.

    g is the part of the score that the free parameters' scores leave unexplained. Theirs add up to
    zero at the estimate, so that changes little, but it removes most of the quadrature's error.
    """
    sample, numbers = inference.sample, range(len(inference.module.groups))
    groups = [_GroupScores(estimates, inference, lines, number) for number in numbers]
    coefficients, information = _expected_information(inference, groups, len(lines))
    gradient, squares = information.new_zeros(2, len(lines))
    n_clusters = 0 if sample.clusters is None else int(sample.clusters.max()) + 1
    by_cluster = gradient.new_zeros(n_clusters, len(lines))
    for number, scores in enumerate(tracked(groups, "scoring the rows")):
        (members,) = (sample.groups == number).nonzero().T
        of_free = -coefficients[scores.used]
        for rows, free, fixed in scores(sample.values[members]):
            efficient, weights = free @ of_free, sample.weights[members[rows]]
            efficient[:, scores.members] += fixed
            gradient += weights @ efficient
            squares += (weights if sample.are_frequencies else weights**2) @ efficient.square()
            if sample.clusters is not None:
                by_cluster.index_add_(
                    0, sample.clusters[members[rows]], weights[:, None] * efficient
                )
    variance = by_cluster.square().sum(0) if n_clusters else squares
    return Scores(gradient, information, variance if sample.is_robust else information)


def index_table(estimates: Estimates, lines: list[Line], scores: Scores) -> pd.DataFrame:
    """As the estimator's ``modification_indices`` describes."""
    groups = group_names(estimates.fit.encoding)
    table = pd.DataFrame([line[:3] for line in lines], columns=["lhs", "op", "rhs"])
    if groups:
        table["group"] = pd.Series([groups[line.group] for line in lines], dtype=object)
    table["mi"] = (scores.gradient.square() / scores.variance).numpy()
    table["epc"] = (scores.gradient / scores.information).numpy()
    return table.dropna(subset=["mi", "epc"]).sort_values(
        "mi", ascending=False, kind="stable", ignore_index=True
    )
