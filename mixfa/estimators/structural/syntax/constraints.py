"""Defined parameters (``:=``) and linear constraints (``==``)."""

import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mixfa.errors import listing
from mixfa.estimators.structural.syntax.expressions import FUNCTIONS, Expression
from mixfa.estimators.structural.syntax.tokens import Line


class Definition(NamedTuple):
    """``name := text``, a function of labels and of earlier definitions."""

    name: str
    text: str
    expression: Expression


class Equality(NamedTuple):
    """The constraint ``sum(coefficient * label) == constant``, from a line of the model."""

    coefficients: dict[str, float]
    constant: float
    line: int

    @property
    def is_tie(self) -> bool:
        """Whether it only says that two parameters are equal."""
        weights = self.coefficients.values()
        return len(weights) == 2 and sum(weights) == 0 and self.constant == 0


def resolve(
    definitions: Sequence[tuple[Definition, Line]],
    equations: Sequence[tuple[Expression, Expression, Line]],
    labels: Collection[str],
) -> tuple[tuple[Definition, ...], tuple[Equality, ...]]:
    """Put each definition after those that it uses, and write the equations in labels alone."""
    defined: dict[str, tuple[Definition, Line]] = {}
    for definition, line in definitions:
        if definition.name in labels or definition.name in defined:
            raise line.error(f"{definition.name!r} already names a parameter. Choose another name.")
        defined[definition.name] = definition, line
    formulas = [(definition.expression, line) for definition, line in definitions]
    formulas += [(side, line) for *sides, line in equations for side in sides]
    for expression, line in formulas:
        for name in expression.names:
            if name not in labels and name not in defined:
                raise line.error(
                    f"No parameter has the label {name!r}. Put the label before a variable, as "
                    f"in y ~ {name}*x, or correct its spelling."
                )
    ordered = _in_order_of_use(defined)
    forms: dict[str, Any] = {label: _Linear({label: 1.0}, 0.0) for label in labels}
    for definition in ordered if equations else ():
        forms[definition.name] = _linear_form(definition.expression, forms)
    return ordered, tuple(_equality(*equation, forms) for equation in equations)


def _in_order_of_use(defined: Mapping[str, tuple[Definition, Line]]) -> tuple[Definition, ...]:
    uses = {
        name: [used for used in definition.expression.names if used in defined]
        for name, (definition, _) in defined.items()
    }
    place = {name: index for index, name in enumerate(defined)}
    order = list(defined)
    if any(place[used] >= place[name] for name in uses for used in uses[name]):
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][:-1]
            raise defined[cycle[0]][1].error(
                f"The definition of {listing(cycle)} is circular. Write it in terms of labels."
            ) from None
    return tuple(defined[name][0] for name in order)


def _equality(left: Expression, right: Expression, line: Line, forms: dict[str, Any]) -> Equality:
    form = _linear_form(Expression((*left.steps, *right.steps, ("binary", "-"))), forms)
    if form is None or not all(map(math.isfinite, [form.constant, *form.weights.values()])):
        raise line.error(
            "Nonlinear constraints are not supported. With ==, only add labels and multiply them "
            "by finite numbers. To test a nonlinear hypothesis, define the difference with :=."
        )
    weights = {label: weight for label, weight in form.weights.items() if weight}
    return Equality(weights, 0.0 - form.constant, line.number)


@dataclass(frozen=True)
class _Linear:
    """``sum(weight * label) + constant``. Arithmetic with a nonlinear result is a TypeError."""

    weights: dict[str, float]
    constant: float

    def __float__(self) -> float:
        if self.weights:
            raise TypeError("The form is not a constant.")
        return self.constant

    def __add__(self, other: "_Linear") -> "_Linear":
        weights = dict(self.weights)
        for label, weight in other.weights.items():
            weights[label] = weights.get(label, 0.0) + weight
        return _Linear(weights, self.constant + other.constant)

    def __sub__(self, other: "_Linear") -> "_Linear":
        return self + other * _Linear({}, -1.0)

    def __mul__(self, other: "_Linear") -> "_Linear":
        form, factor = (other, float(self)) if other.weights else (self, float(other))
        weights = {label: weight * factor for label, weight in form.weights.items()}
        return _Linear(weights, form.constant * factor)

    def __truediv__(self, other: "_Linear") -> "_Linear":
        return self * _Linear({}, 1 / float(other))

    def __pow__(self, other: "_Linear") -> "_Linear":
        return _Linear({}, math.pow(float(self), float(other)))


_ON_CONSTANTS = {
    name: lambda form, function=function: _Linear({}, function(float(form)))
    for name, function in FUNCTIONS.items()
}


def _linear_form(expression: Expression, forms: Mapping[str, Any]) -> _Linear | None:
    """Return the expression as a linear form in the labels, or None if it is not one."""
    if any(forms[name] is None for name in expression.names):
        return None
    steps = [
        (kind, _Linear({}, item) if kind == "number" else item) for kind, item in expression.steps
    ]
    try:
        return Expression(tuple(steps)).evaluate(forms, _ON_CONSTANTS)
    except (TypeError, ValueError, ArithmeticError):
        return None
