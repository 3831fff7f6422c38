"""Reads the statements of a model into what the user says of each parameter."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mixfa.errors import DataError
from mixfa.estimators.structural.syntax.constraints import Definition, Equality, resolve
from mixfa.estimators.structural.syntax.expressions import read_expression
from mixfa.estimators.structural.syntax.modifiers import (
    UNMODIFIED,
    Modifier,
    Modifiers,
    merge,
    read_modifiers,
)
from mixfa.estimators.structural.syntax.tokens import (
    Line,
    Token,
    check_parentheses,
    read_statements,
    source,
    split,
)

MAX_PARAMETERS = 200_000
_NAMES = ("name", "backticks", "string")

Key = tuple[str, str, str]


class Term(NamedTuple):
    """A parameter that the model names. ``f =~ 0`` is the term ``f =~ 0*f``, as in lavaan."""

    lhs: str
    op: str
    rhs: str
    modifiers: Modifiers = UNMODIFIED
    line: Line | None = None

    @property
    def key(self) -> Key:
        """What identifies the parameter, whichever way round a covariance is written."""
        if self.op == "~~" and self.rhs < self.lhs:
            return self.rhs, self.op, self.lhs
        return self.lhs, self.op, self.rhs

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that the parameter belongs to."""
        return (self.lhs,) if self.op in ("~1", "|") else (self.lhs, self.rhs)

    def __str__(self) -> str:
        return f"{self.lhs} ~ 1" if self.op == "~1" else f"{self.lhs} {self.op} {self.rhs}"

    def error(self, message: str) -> DataError:
        """Return an error that shows the term's line, if it has one."""
        return self.line.error(message) if self.line else DataError(message)


@dataclass(frozen=True)
class Syntax:
    """A model as it was written, before any defaults. Names are in lavaan's order."""

    terms: tuple[Term, ...]
    latent: tuple[str, ...]
    observed: tuple[str, ...]
    definitions: tuple[Definition, ...]
    equalities: tuple[Equality, ...]

    def line_of(self, name: str) -> int:
        """Return the number of the first line that mentions a variable."""
        return min(term.line.number for term in self.terms if term.line and name in term.variables)


def parse(text: str) -> Syntax:
    """Read a model in lavaan's syntax, or raise a `DataError` that shows the line at fault."""
    if not isinstance(text, str):
        raise DataError(
            f"The model must be text, such as 'f =~ x1 + x2 + x3', not {type(text).__name__}."
        )
    terms: dict[Key, Term] = {}
    definitions, equations, room = [], [], MAX_PARAMETERS
    for statement in read_statements(text):
        left, operator, right = _sides(statement)
        line = operator.line
        if operator.text == "==":
            equations.append((read_expression(left), read_expression(right), line))
        elif operator.text == ":=":
            if len(left) != 1 or left[0].kind not in _NAMES:
                raise line.error("Put one name on the left of :=, as in indirect := a*b.")
            definition = Definition(left[0].text, source(right), read_expression(right))
            definitions.append((definition, line))
        else:
            for term in _read_terms(left, operator, right, room):
                _add(term, terms)
                room -= 1
    if not terms:
        raise DataError("The model names no variables. Write a statement such as 'y ~ x1 + x2'.")
    latent = names(term.lhs for term in terms.values() if term.op == "=~")
    place = {name: i for i, name in enumerate(latent + _observed(list(terms.values()), latent))}
    ordered = tuple(
        term._replace(lhs=term.rhs, rhs=term.lhs)
        if term.op == "~~" and place[term.lhs] > place[term.rhs]
        else term
        for term in terms.values()
    )
    labels = set()
    for term in ordered:
        if term.op == "~" and (term.rhs, "=~", term.lhs) in terms:
            raise term.error(f"{term} is the same path as {term.rhs} =~ {term.lhs}. Keep one.")
        for label in filter(None, (modifier.label for modifier in term.modifiers)):
            if label in place and term.op == "~":  # In R, y ~ x*z is an interaction.
                raise term.error(
                    f"The label {label!r} is also the name of a variable. Rename the label. If "
                    "an interaction is meant, add the product to the table as a column."
                )
            labels.add(label)
    observed = _observed(ordered, latent)
    return Syntax(ordered, latent, observed, *resolve(definitions, equations, labels))


def names(repeated: Iterable[str]) -> tuple[str, ...]:
    """Return each name once, in order of first appearance."""
    return tuple(dict.fromkeys(repeated))


def _observed(terms: Sequence[Term], latent: Sequence[str]) -> tuple[str, ...]:
    """List the indicators, then the outcomes, then the predictors and then the rest."""
    found = [term.rhs for term in terms if term.op == "=~"]
    for op in ("~", "~~"):
        found += [term.lhs for term in terms if term.op == op]
        found += [term.rhs for term in terms if term.op == op]
    found += [term.lhs for term in terms]
    return names([*latent, *found])[len(latent) :]


def _add(term: Term, terms: dict[Key, Term]) -> None:
    if (earlier := terms.get(term.key)) and term.line:
        merged = merge(earlier.modifiers, term.modifiers, term.line, str(term))
        term = earlier._replace(modifiers=merged)
    terms[term.key] = term


def _sides(statement: list[Token]) -> tuple[list[Token], Token, list[Token]]:
    places = [place for place, token in enumerate(statement) if token.kind == "operator"]
    if not places:
        raise statement[0].line.error(
            "The statement has no operator (=~, ~, ~~, |, := or ==). Add one, or if this line "
            "continues the one before, join them with +."
        )
    left, operator, right = statement[: places[0]], statement[places[0]], statement[places[0] + 1 :]
    if len(places) > 1:
        second = statement[places[1]]
        if second.line is not operator.line:
            raise operator.line.error(
                f"The statement runs into the one on line {second.line.number}. Complete it, or "
                "remove the + that joins them."
            )
        raise operator.line.error(
            f"The statement has two operators, {operator.text} and {second.text}. Put each "
            "statement on a line of its own, or separate them with a semicolon."
        )
    for side, tokens in (("left", left), ("right", right)):
        if not tokens:
            raise operator.line.error(f"Nothing is on the {side} of {operator.text}. Complete it.")
        check_parentheses(tokens)
    return left, operator, right


def _read_terms(
    left: list[Token], operator: Token, right: list[Token], room: int
) -> Iterator[Term]:
    subjects, parts = split(left, "+"), split(right, "+")
    if len(subjects) * len(parts) > room:
        raise operator.line.error(f"The model has over {MAX_PARAMETERS:,} parameters. Shorten it.")
    if not all(subjects) or not all(parts):
        raise operator.line.error("A + has nothing on one side. Remove it, or add the variable.")
    targets = [_read_target(part) for part in parts]
    for subject in subjects:
        if len(subject) > 2 and subject[1].kind == "(":
            raise operator.line.error(
                f"{subject[0].text}() is not supported on the left of {operator.text}. Put only "
                "names there."
                + " For exploratory factors, use MixedFactorAnalysis."
                * (subject[0].text == "efa")
            )
        lhs = _variable(subject)
        for target, modifiers in targets:
            yield _term(lhs, operator.text, target, modifiers)


def _read_target(part: list[Token]) -> tuple[Token, Modifiers]:
    """Split a term of the right side into its variable or number, and its modifiers."""
    if len(part) == 1 and part[0].kind in _NAMES:
        _variable(part)
        return part[0], UNMODIFIED
    if any(piece and piece[-1].kind not in "*?/^" for piece in split(part, "-")[:-1]):
        raise part[0].line.error(
            "Terms are joined by +, not by -. Write a negative value as + -1*x, list the variables "
            "of a range one by one, and put a name that contains a hyphen in backticks."
        )
    last = split(part, "*?")[-1]
    if not last:
        raise part[-1].line.error(f"A {part[-1].text} has no variable after it. Add one.")
    if len(last) > 1 or last[0].kind != "number":
        _variable(last)
    return last[0], read_modifiers(part[:-1])


def _variable(tokens: list[Token]) -> str:
    first = tokens[0]
    if len(tokens) > 1 or first.kind not in _NAMES or not first.text or first[:2] == ("name", "NA"):
        raise first.line.error(
            f"{source(tokens)[:80]!r} is not the name of a variable. Join variables with +, put "
            "a modifier before a variable on the right (2*x), and put an unusual name in backticks."
        )
    return first.text


def _term(lhs: str, op: str, target: Token, modifiers: Modifiers) -> Term:
    line = target.line
    if target.kind != "number":
        if lhs == target.text and op in ("~", "=~"):
            raise line.error(f"{lhs!r} cannot depend on itself. Remove it from the right side.")
        return Term(lhs, op, target.text, modifiers, line)
    number = float(target.text)
    if (op, number) not in (("~", 1), ("~", 0), ("=~", 0)):
        raise line.error(
            f"The number {target.text} stands where a variable should. Put a value before the "
            "variable (2*x). Write y ~ 2*1 to fix an intercept, and f =~ 0 for a phantom factor."
        )
    term = (
        Term(lhs, "~1", "", modifiers, line) if op == "~" else Term(lhs, op, lhs, modifiers, line)
    )
    if number == 0:
        return term._replace(modifiers=merge(modifiers, (Modifier(0.0),), line, str(term)))
    return term
