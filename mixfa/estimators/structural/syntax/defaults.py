"""The parameters that a model has without naming them, and those that are fixed by default.

The rules are those of lavaan's ``sem()`` and ``growth()`` with a mean structure, except that the
link function fixes the location and the scale of a categorical column in every group.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

from mixfa.errors import DataError, listing
from mixfa.estimators.structural.syntax.modifiers import FREE
from mixfa.estimators.structural.syntax.statements import MAX_PARAMETERS, Syntax, Term

INVARIANCES = (
    "loadings",
    "intercepts",
    "thresholds",
    "residuals",
    "residual.covariances",
    "regressions",
    "lv.variances",
    "lv.covariances",
    "means",
)


class Defaults:
    """The role of each variable in a model, and what follows from it. See `expand`."""

    def __init__(
        self,
        syntax: Syntax,
        n_levels: Mapping[str, int],
        nominal: Collection[str],
        equal: Collection[str],
        growth: bool,
        standardise_factors: bool,
    ) -> None:
        if unknown := [name for name in equal if name not in INVARIANCES]:
            raise DataError(
                f"{listing(unknown)} cannot be held equal across groups. Choose from "
                f"{', '.join(INVARIANCES)}."
            )
        self.syntax, self.equal, self.growth = syntax, set(equal), growth
        self.latent = set(syntax.latent)
        loadings = [term for term in syntax.terms if term.op == "=~"]
        self.indicators = Counter(term.rhs for term in loadings)
        self.outcomes = {term.lhs for term in syntax.terms if term.op == "~"}
        self.predictors = {term.rhs for term in syntax.terms if term.op == "~"}
        modelled = {*self.indicators, *self.outcomes}
        modelled.update(name for term in syntax.terms if term.op != "~" for name in term.variables)
        self.modelled = tuple(name for name in syntax.observed if name in modelled)
        self.covariates = tuple(name for name in syntax.observed if name not in modelled)
        self.nominal = set(nominal) & set(syntax.observed)
        self.n_levels = {
            name: n_levels[name]
            for name in self.modelled
            if name in n_levels and name not in self.nominal
        }
        self.markers: dict[str, str] = {}
        for term in () if standardise_factors else loadings:
            if term.rhs not in self.nominal:
                self.markers.setdefault(term.lhs, term.rhs)
        sizes = Counter(term.lhs for term in loadings)
        self.sole_indicators = {
            term.rhs
            for term in loadings
            if sizes[term.lhs] == 1 and self.indicators[term.rhs] == 1 and term.lhs != term.rhs
        }

    def terms(self) -> tuple[dict[int, Term], int]:
        """Return one group's parameters by their row in lavaan's table, and that table's length.

        The numbers give automatic labels such as ".p2." the meaning that they have in lavaan.
        """
        for term in self.syntax.terms:
            self._check(term)
        written = {term.key for term in self.syntax.terms}
        terms, number = {}, 0
        for entry in (*self.syntax.terms, *self._unwritten()):
            if isinstance(entry, int):
                number += entry
            elif entry.line or entry.key not in written:
                number += 1
                if self._is_parameter(entry):
                    terms[number] = entry
        return terms, number

    def value(self, term: Term, group: int) -> float | None:
        """Return the value at which a parameter is fixed, unless a modifier says otherwise."""
        name, is_default = term.lhs, term.line is None
        # A later group takes its scale and its origin from the first through the ties.
        has_scale = group > 0 and "loadings" in self.equal
        has_origin = group > 0 and not self.equal.isdisjoint(("intercepts", "thresholds"))
        if term.op == "=~":
            return 1.0 if self.markers.get(name) == term.rhs and not has_scale else None
        if term.op == "~1" and is_default:
            if name not in self.latent:
                return 0.0 if self.growth else None
            return None if self.growth or (has_origin and "means" not in self.equal) else 0.0
        if term.op == "~~" and name == term.rhs:
            is_standardised = name in self.latent and name not in self.markers
            if is_standardised and is_default and has_scale and "lv.variances" not in self.equal:
                return None
            if is_default and name in self.sole_indicators:
                return 0.0
            return 1.0 if is_standardised else None
        return None

    def is_invariant(self, term: Term) -> bool:
        """Whether `equal` asks for parameters of this kind to be the same in all groups."""
        is_latent = term.lhs in self.latent
        if term.op == "~1":
            kind = "means" if is_latent else "intercepts"
        elif term.op == "~~" and term.lhs == term.rhs:
            kind = "lv.variances" if is_latent else "residuals"
        elif term.op == "~~":
            kind = "lv.covariances" if is_latent else "residual.covariances"
        else:
            kind = {"=~": "loadings", "~": "regressions", "|": "thresholds"}[term.op]
        return kind in self.equal

    def _unwritten(self) -> Iterator[Term | int]:
        """Yield lavaan's default rows. A number stands for so many rows that only lavaan has."""
        latent = self.syntax.latent
        unmeasured = [name for name in (*latent, *self.modelled) if name not in self.indicators]
        exogenous = [
            name for name in unmeasured if name in self.latent and name not in self.outcomes
        ]
        final = [
            name for name in unmeasured if name in self.outcomes and name not in self.predictors
        ]
        if math.comb(len(exogenous), 2) + math.comb(len(final), 2) > MAX_PARAMETERS:
            raise DataError(
                f"The model has more than {MAX_PARAMETERS:,} covariances by default, among its "
                "factors or its outcomes. Use fewer of them."
            )
        for name, count in self.n_levels.items():
            yield from (Term(name, "|", f"t{level}") for level in range(1, count))
        yield from (Term(name, "~~", name) for name in (*self.modelled, *latent))
        for block in (exogenous, final):
            yield from (Term(one, "~~", other) for one, other in combinations(block, 2))
        # The covariates' variances and covariances, and the scaling factors.
        yield math.comb(len(self.covariates) + 1, 2) + len(self.n_levels)
        modelled = set(self.modelled)
        yield from (
            Term(name, "~1", "") if name in modelled else 1 for name in self.syntax.observed
        )
        yield from (Term(name, "~1", "") for name in latent)

    def _fixed_by_link(self, term: Term) -> float | None:
        if term.lhs in self.n_levels and term.op == "~1":
            return 0.0
        if term.lhs in self.n_levels and term.op == "~~" and term.lhs == term.rhs:
            return 1.0
        return None

    def _is_parameter(self, term: Term) -> bool:
        if term.op in ("=~", "~"):
            return term.lhs != term.rhs
        return self._fixed_by_link(term) is None and self.nominal.isdisjoint(term.variables)

    def _check(self, term: Term) -> None:
        """Refuse a statement that the types of the columns rule out."""
        is_named = any(modifier.label or modifier.equal for modifier in term.modifiers)
        values = {modifier.value for modifier in term.modifiers}
        for name in self.nominal.intersection(term.variables):
            if term.op not in ("=~", "~"):
                raise term.error(
                    f"{name!r} has unordered categories, so it can appear only with =~ and ~. "
                    f"Remove {term}, or declare the column as ordinal."
                )
            if is_named or not values <= {None, FREE}:
                raise term.error(
                    f"{name!r} has unordered categories, each with its own coefficient, so {term} "
                    "cannot have a value or a label. Remove the modifier."
                )
        fixed = self._fixed_by_link(term)
        if fixed is not None and (values != {fixed} or is_named):
            what = "intercept at 0" if term.op == "~1" else "residual variance at 1"
            raise term.error(
                f"{term.lhs!r} is binary or ordinal, so the link function fixes its {what}. "
                f"Remove {term}. Its thresholds ({term.lhs} | t1) and loadings are free instead."
            )
        if term.op == "|":
            if term.lhs not in self.n_levels:
                raise term.error(
                    f"{term.lhs!r} is not a binary or ordinal column, so it has no thresholds. "
                    "Declare it as ordinal, or remove the statement."
                )
            count = self.n_levels[term.lhs]
            if term.rhs not in [f"t{level}" for level in range(1, count)]:
                raise term.error(
                    f"{term.lhs!r} has {count} levels, so its last threshold is t{count - 1} and "
                    f"it has none called {term.rhs!r}. Number them from t1."
                )
        if term.op == "=~" and term.lhs == term.rhs and is_named:
            raise term.error(f"{term.lhs} =~ 0 is no parameter. Remove its label.")
