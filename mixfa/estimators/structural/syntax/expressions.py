"""Arithmetic on labels, as in ``indirect := a * b``, with R's precedence of operators."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

from mixfa.estimators.structural.syntax.tokens import MAX_DEPTH, Token, source

T = TypeVar("T")

# The functions that an expression may call, by their names in R, as they act on floats.
FUNCTIONS: Mapping[str, Callable[[float], float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "abs": abs,
    "pnorm": lambda x: math.erfc(-x / math.sqrt(2)) / 2,
    "qnorm": NormalDist().inv_cdf,
    "plogis": lambda x: math.exp(min(x, 0)) / (1 + math.exp(-abs(x))),
    "qlogis": lambda p: math.log(p / (1 - p)),
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "atanh": math.atanh,
}
_BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}

# ("number", value), ("name", label), ("call", function) or ("binary", symbol).
_Step = tuple[str, Any]


class Expression(NamedTuple):
    """A formula in postfix order, so that evaluating a long one needs no recursion."""

    steps: tuple[_Step, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The labels and defined parameters that the formula uses, in order of appearance."""
        return tuple(dict.fromkeys(item for kind, item in self.steps if kind == "name"))

    def evaluate(self, values: Mapping[str, T], functions: Mapping[str, Callable]) -> T:
        """Compute the formula on floats, tensors or anything else that has arithmetic.

        `functions` has the keys of `FUNCTIONS`. The parts without names were computed when the
        formula was read, so the functions are called only on what derives from `values`. A
        formula with no names at all gives a float.
        """
        stack: list[Any] = []
        for kind, item in self.steps:
            if kind == "number":
                stack.append(item)
            elif kind == "name":
                stack.append(values[item])
            elif kind == "call":
                stack.append(functions[item](stack.pop()))
            else:
                right = stack.pop()
                stack.append(_BINARY[item](stack.pop(), right))
        return stack[0]


def read_expression(tokens: Sequence[Token]) -> Expression:
    """Parse one or more tokens, whose parentheses are balanced."""
    reader = _Reader(tokens)
    reader.sum()
    if reader.next_kind():
        raise reader.unexpected()
    return Expression(tuple(reader.steps))


class _Reader:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.position = 0
        self.depth = 0
        self.steps: list[_Step] = []

    def next_kind(self) -> str:
        return self.tokens[self.position].kind if self.position < len(self.tokens) else ""

    def take(self, *kinds: str) -> Token | None:
        if self.next_kind() not in kinds:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def sum(self) -> None:
        self.product()
        while token := self.take("+", "-"):
            self.product()
            self.emit("binary", token.kind)

    def product(self) -> None:
        self.signed_power()
        while token := self.take("*", "/"):
            self.signed_power()
            self.emit("binary", token.kind)

    def signed_power(self) -> None:
        """Read a power, which binds more tightly than a sign: -a^2 is -(a^2)."""
        self.depth += 1
        if self.depth > 2 * MAX_DEPTH:
            raise self.error("The formula is nested too deeply. Name its parts with :=.")
        if sign := self.take("+", "-"):
            self.signed_power()
            self.emit("number", -1.0 if sign.kind == "-" else 1.0)
            self.emit("binary", "*")
        else:
            self.atom()
            if self.take("^"):
                self.signed_power()
                self.emit("binary", "^")
        self.depth -= 1

    def atom(self) -> None:
        if token := self.take("number"):
            self.emit("number", float(token.text))
        elif token := self.take("name", "backticks"):
            if self.next_kind() != "(":
                self.emit("name", token.text)
            elif token.text in FUNCTIONS:
                self.atom()
                self.emit("call", token.text)
            else:
                raise token.line.error(
                    f"The function {token.text}() is not supported. Use {', '.join(FUNCTIONS)}."
                )
        elif self.take("("):
            self.sum()
            if not self.take(")"):
                raise self.unexpected()
        else:
            raise self.unexpected()

    def emit(self, kind: str, item: Any) -> None:
        """Append a step, and replace it by its result if its operands are numbers."""
        self.steps.append((kind, item))
        first = len(self.steps) - {"binary": 3, "call": 2}.get(kind, 1)
        if kind == "name" or any(step[0] != "number" for step in self.steps[first:-1]):
            return
        try:
            value: Any = Expression(tuple(self.steps[first:])).evaluate({}, FUNCTIONS)
        except (ArithmeticError, ValueError):
            value = math.nan
        if isinstance(value, complex) or not math.isfinite(value):
            raise self.error(
                f"A part of {source(self.tokens)[:80]!r} is not a finite number. Correct it."
            )
        self.steps[first:] = [("number", value)]

    def error(self, message: str) -> Exception:
        return self.tokens[min(self.position, len(self.tokens) - 1)].line.error(message)

    def unexpected(self) -> Exception:
        if not self.next_kind():
            return self.error(f"The formula ends with {self.tokens[-1].text!r}. Complete it.")
        return self.error(
            f"The formula cannot have {source([self.tokens[self.position]])!r} here. Join numbers "
            "and unquoted labels with + - * / ^, and give a function one argument."
        )
