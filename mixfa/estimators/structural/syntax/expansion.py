"""Lists every parameter of a model in every group, and finds those that are equal."""

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from mixfa.errors import DataError
from mixfa.estimators.structural.syntax.constraints import Definition, Equality
from mixfa.estimators.structural.syntax.defaults import Defaults
from mixfa.estimators.structural.syntax.modifiers import FREE
from mixfa.estimators.structural.syntax.statements import Key, Syntax, Term, parse


class Row(NamedTuple):
    """One parameter in one group.

    `op` is "=~", "~", "~~", "~1" (with an empty `rhs`) or "|" (with "t1", "t2" and so on), and
    `group` counts from 0. The parameter is fixed if `value` is not None. Free rows with the same
    `tie` are one parameter, and share their `start`. `line` is None for a row added by default.
    """

    lhs: str
    op: str
    rhs: str
    group: int
    value: float | None
    label: str
    tie: int | None
    start: float | None
    line: int | None


class Model(NamedTuple):
    """A model with all its parameters, in lavaan's order and group by group.

    The observed variables are `modelled`, or else `covariates`, on which the model conditions.
    Each of the `definitions` uses only labels, which may be of fixed rows, and earlier definitions.
    The `equalities` use only free parameters, each under one label.
    """

    rows: tuple[Row, ...]
    latent: tuple[str, ...]
    modelled: tuple[str, ...]
    covariates: tuple[str, ...]
    definitions: tuple[Definition, ...]
    equalities: tuple[Equality, ...]
    mentions_means: bool


def expand(
    syntax: Syntax,
    *,
    n_groups: int = 1,
    n_levels: Mapping[str, int] = MappingProxyType({}),
    nominal: Collection[str] = (),
    equal: Collection[str] = (),
    partial: Collection[str] = (),
    growth: bool = False,
    standardise_factors: bool = False,
) -> Model:
    """Complete a model with lavaan's defaults.

    Parameters
    ----------
    syntax : Syntax
        The model as written.
    n_groups : int, default=1
        The number of groups.
    n_levels : mapping of str to int, default={}
        The number of levels of each binary or ordinal column. Unless it is a covariate, it gets
        thresholds in place of an intercept and a residual variance.
    nominal : collection of str, default=()
        The columns of unordered categories, which get only their loadings and regressions. A
        factor with no other indicators has its variance fixed at 1, for want of a marker.
    equal, partial : collection of str, default=()
        lavaan's ``group.equal`` and ``group.partial``.
    growth : bool, default=False
        Fix the intercepts at 0 and free the latent means, as lavaan's ``growth()`` does.
    standardise_factors : bool, default=False
        Fix each factor's (residual) variance at 1, and not its first loading.
    """
    defaults = Defaults(syntax, n_levels, nominal, equal, growth, standardise_factors)
    terms, length = defaults.terms()
    keys = {term.key for term in terms.values()}
    exempt = {key for entry in partial for key in _partial_keys(entry, keys)}
    rows, numbers, sets = [], [], _DisjointSets()
    for group in range(n_groups):
        for number, term in terms.items():
            if len(term.modifiers) not in (1, n_groups):
                raise term.error(
                    f"{term} has modifiers for {len(term.modifiers)} groups, but the data have "
                    f"{n_groups}. Give c(...) one entry for each group."
                )
            value, label, start, other = term.modifiers[group % len(term.modifiers)]
            if label:
                sets.join(label, (term.key, group))
            if other:
                sets.join(_referent(other, term, terms.values(), n_groups), (term.key, group))
            # As in lavaan, a label takes a parameter out of the ties that `equal` makes.
            if not (label or other) and defaults.is_invariant(term) and term.key not in exempt:
                sets.join((term.key, "all groups"), (term.key, group))
            if value is None:
                value = defaults.value(term, group)
            elif value == FREE:
                value = None
            line = term.line.number if term.line else None
            rows.append(Row(*term[:3], group, value, label or "", None, start, line))
            numbers.append(group * length + number)
    for equality in syntax.equalities:
        if equality.is_tie:
            sets.join(*equality.coefficients)
    _tie(rows, numbers, sets)
    return Model(
        tuple(rows),
        syntax.latent,
        defaults.modelled,
        defaults.covariates,
        syntax.definitions,
        _among_free_parameters(syntax.equalities, rows),
        growth or any(term.op == "~1" for term in syntax.terms),
    )


class _DisjointSets:
    """Union-find, with path halving."""

    def __init__(self) -> None:
        self.parents: dict[Hashable, Hashable] = {}

    def find(self, item: Hashable) -> Hashable:
        while (parent := self.parents.get(item, item)) != item:
            grandparent = self.parents.get(parent, parent)
            self.parents[item] = grandparent
            item = grandparent
        return item

    def join(self, one: Hashable, other: Hashable) -> None:
        self.parents[self.find(other)] = self.find(one)


def _tie(rows: list[Row], numbers: Sequence[int], sets: _DisjointSets) -> None:
    """Give the rows of each set one tie, or if any of them is fixed, its value."""
    members: dict[Hashable, list[int]] = {}
    for index, row in enumerate(rows):
        members.setdefault(sets.find((Term(*row[:3]).key, row.group)), []).append(index)
    for indices in members.values():
        if len(indices) == 1:
            continue
        tied = [rows[index] for index in indices]
        fixed = list({row.value: row for row in tied if row.value is not None}.values())
        if len(fixed) > 1:
            first, second = (_describe(row, rows[-1].group > 0) for row in fixed[:2])
            raise DataError(
                f"{first} and {second}, yet they are held equal. Free one with NA*, give them "
                "different labels, or exempt the parameter from invariance with `partial`."
            )
        start = next((row.start for row in tied if row.start is not None), None)
        tie = numbers[indices[0]]
        for index, row in zip(indices, tied, strict=True):
            if fixed:
                rows[index] = row._replace(value=fixed[0].value)
            else:
                rows[index] = row._replace(tie=tie, start=start, label=row.label or f".p{tie}.")


def _describe(row: Row, has_groups: bool) -> str:
    places = [f"line {row.line}" if row.line else "by default"]
    places += [f"group {row.group + 1}"] * has_groups
    return f"{Term(*row[:3])} is fixed at {row.value:g} ({', '.join(places)})"


def _among_free_parameters(
    equalities: Sequence[Equality], rows: Sequence[Row]
) -> tuple[Equality, ...]:
    """Move fixed parameters into the constants, and drop the constraints that already hold."""
    labelled = {row.label: row for row in rows}
    label_of_tie = {row.tie: row.label for row in reversed(rows) if row.tie is not None}
    remaining = []
    for coefficients, constant, line in equalities:
        free: dict[str, float] = {}
        fixed = 0.0
        for label, weight in coefficients.items():
            row = labelled[label]
            if row.value is None:
                name = label if row.tie is None else label_of_tie[row.tie]
                free[name] = free.get(name, 0.0) + weight
            else:
                fixed += weight * row.value
        if free := {label: weight for label, weight in free.items() if weight}:
            remaining.append(Equality(free, constant - fixed, line))
        elif not math.isclose(fixed, constant, abs_tol=1e-12):
            raise DataError(
                f"Line {line} of the model: The constraint cannot hold, given the parameters "
                "that are fixed or equal. Remove it, or free a parameter with NA*."
            )
    return tuple(remaining)


def _named_keys(text: str) -> list[Key]:
    """Return the parameters in a text such as "visual =~ x2", or none if it is not of that form."""
    try:
        terms = parse(text).terms
    except DataError:
        return []
    return [term.key for term in terms]


def _partial_keys(entry: str, keys: Collection[Key]) -> list[Key]:
    named = _named_keys(entry)
    if not named or any(key not in keys for key in named):
        raise DataError(
            f"{entry!r} in `partial` is not a parameter of the model. Write it as in the model, "
            "such as 'visual =~ x2', 'x7 ~ 1' or 'u | t1'."
        )
    return named


def _referent(text: str, term: Term, terms: Collection[Term], n_groups: int) -> Hashable:
    """Return what ``equal(text)`` refers to: a label, or a parameter and its group."""
    if any(modifier.label == text for other in terms for modifier in other.modifiers):
        return text
    readings = [(text, 0)]
    if suffix := re.fullmatch(r"(.*)\.g([1-9][0-9]{0,5})", text):
        readings.append((suffix[1], int(suffix[2]) - 1))
    for name, group in readings:
        named = _named_keys(name)
        if len(named) == 1 and group < n_groups and any(named[0] == other.key for other in terms):
            return named[0], group
    raise term.error(
        f'equal("{text}") names no parameter of the model. Write it as in equal("f =~ x2"), or '
        "give both parameters the same label."
    )
