"""What stands before a variable, as in ``c(a, b)*x`` or ``0.5?x``."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from mixfa.estimators.structural.syntax.expressions import FUNCTIONS, read_expression
from mixfa.estimators.structural.syntax.tokens import Line, Token, source, split

# The value of ``NA*``. No number in a model is infinite, and unlike NaN this equals itself.
FREE = math.inf
MAX_GROUPS = 10_000
_AUTOMATIC_LABEL = re.compile(r"\.p[0-9]+\.")


class Modifier(NamedTuple):
    """What the user says of a parameter in one group. None is for what is left unsaid."""

    value: float | None = None
    label: str | None = None
    start: float | None = None
    equal: str | None = None


# One modifier for all groups, or one for each.
Modifiers = tuple[Modifier, ...]
UNMODIFIED: Modifiers = (Modifier(),)


def read_modifiers(tokens: Sequence[Token]) -> Modifiers:
    """Read a chain of modifiers, each of which ends with ``*`` or ``?``."""
    modifiers, position = UNMODIFIED, 0
    for part in split(tokens, "*?")[:-1]:
        position += len(part) + 1
        end = tokens[position - 1]
        read = _read(part, "start" if end.kind == "?" else "", end.line)
        modifiers = merge(modifiers, read, end.line, "A parameter")
    return modifiers


def merge(first: Modifiers, second: Modifiers, line: Line, subject: str) -> Modifiers:
    """Combine what two places say of one parameter, and refuse a contradiction."""
    if first == UNMODIFIED:
        return second
    if len(first) == 1:
        first *= len(second)
    if len(second) == 1:
        second *= len(first)
    if len(first) != len(second):
        raise line.error(
            f"{subject} has modifiers for {len(first)} and for {len(second)} groups. Give each "
            "c(...) one entry for each group."
        )
    merged = []
    for one, other in zip(first, second, strict=True):
        for noun, old, new in zip(_NOUNS, one, other, strict=True):
            if old is not None and new is not None and old != new:
                shown = " and ".join("NA" if item == FREE else repr(item) for item in (old, new))
                raise line.error(f"{subject} has two {noun}, {shown}. Keep one of them.")
        said = {field: item for field, item in other._asdict().items() if item is not None}
        merged.append(one._replace(**said))
    return tuple(merged)


_NOUNS = ("values", "labels", "starting values", "uses of equal()")


def _read(tokens: Sequence[Token], role: str, line: Line) -> Modifiers:
    """Read one modifier. `role` is the name of the enclosing call, such as "start", or ""."""
    if not tokens:
        raise line.error("A modifier is empty. Write a value or a label, as in 1*x or c(a, b)*x.")
    function = tokens[0].text
    is_call = [token.kind for token in (*tokens[:2], tokens[-1])] == ["name", "(", ")"]
    if not is_call or function in FUNCTIONS or not _is_enclosed(tokens[1:]):
        return (_read_single(tokens, role, line),)
    arguments = split(tokens[2:-1], ",")
    if function == "rep":
        count = "".join(token.text for token in arguments[-1])
        if len(arguments) != 2 or not re.fullmatch("[1-9][0-9]{0,3}", count):
            raise line.error("rep() takes a modifier and a number of groups, as in rep(a, 3).")
        parts = [_read(arguments[0], role, line)] * int(count)
    elif function == "c" or (function in ("fixed", "label", "start", "equal") and not role):
        role = role if function == "c" else function
        parts = [_read(argument, role, line) for argument in arguments]
    else:
        raise line.error(
            f"The modifier {function}() is not supported here. Use a number, NA, a label, c(), "
            "start(), label() or equal(), and join several with *."
        )
    if sum(map(len, parts)) > MAX_GROUPS:
        raise line.error(f"A modifier has more than {MAX_GROUPS:,} entries. Give one per group.")
    return tuple(modifier for part in parts for modifier in part)


def _is_enclosed(tokens: Sequence[Token]) -> bool:
    """Whether the parenthesis that opens the tokens is the one that their last closes."""
    return len(split(tokens, ")")) == 2


def _read_single(tokens: Sequence[Token], role: str, line: Line) -> Modifier:
    kind, text = tokens[0][:2] if len(tokens) == 1 else ("formula", "")
    if (kind, text) == ("name", "NA"):
        return Modifier(value=FREE) if role in ("", "fixed") else Modifier()
    if kind in ("name", "backticks", "string") and role in ("", "label", "equal"):
        if role == "equal":
            return Modifier(equal=text or None)
        if _AUTOMATIC_LABEL.fullmatch(text):
            raise line.error(f"Labels such as {text} are kept for automatic ties. Choose another.")
        return Modifier(label=text or None)
    if role in ("label", "equal"):
        raise line.error(f"{role}() takes text in quotation marks, not {source(tokens)[:80]}.")
    expression = read_expression(tokens)
    if expression.names:
        raise line.error(
            f"{source(tokens)[:80]!r} is not a number. To make a parameter depend on others, "
            "give it a label and add a constraint, such as b == -a."
        )
    number: float = expression.evaluate({}, FUNCTIONS)
    return Modifier(start=number) if role == "start" else Modifier(value=number)
