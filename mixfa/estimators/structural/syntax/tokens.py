"""Cuts the text of a model into statements, each a list of tokens."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from mixfa.errors import DataError

MAX_CHARACTERS = 1_000_000
MAX_DEPTH = 40

# Text copied from a PDF often has a small tilde or a tilde operator.
_TILDES = "~\u02dc\u223c"
_NAME = rf"[^\s\x00-\x2d/:-@\[-^`{{-\x7f{_TILDES}]"
_TOKEN = re.compile(
    rf"""\s*(?:
    (?P<operator>[{_TILDES}]\*[{_TILDES}]|[=<{_TILDES}]\s*[{_TILDES}]|:=|==|[{_TILDES}|<>])
    |(?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_NAME}))
    |(?P<name>{_NAME}+)
    |(?P<backticks>`[^`]*`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<comment>[#!].*)
    |(?P<symbol>\*\*|\S)
    )""",
    re.VERBOSE,
)
_PLAIN_OPERATOR = str.maketrans(_TILDES, "~~~", " \t")
_SYMBOLS = frozenset(["+", "-", "*", "**", "/", "^", "?", "(", ")", ",", ";"])
_BLOCK = re.compile(r"\s*(level|group|class|block)\s*:(?!=)", re.IGNORECASE)
_UNSUPPORTED = {
    "<~": "Composites (<~) are not supported. Regress a factor on its causes with ~, or add the "
    "weighted sum to the table as a column.",
    "~*~": "Scaling factors (~*~) are not supported, since the link function fixes the scale of "
    "an ordinal column. Remove the statement.",
    **dict.fromkeys(
        "<>",
        "Inequality constraints (< and >) are not supported. Fit the model without the "
        "constraint, and if the estimate breaks it, fix the parameter at the bound.",
    ),
}
_STRAY = {
    ":": "Interactions (a:b) are not supported. Add the product to the table as a column. If the "
    "colon is part of a column's name, put the name in backticks.",
    "=": "A single = is no operator. Write =~ for a factor's indicators, ~ for a regression, == "
    "for a constraint or := for a defined parameter.",
    **dict.fromkeys("\"'`", "A quotation mark is not closed. Close it on the same line."),
}


class Line(NamedTuple):
    """A line of the model, numbered from 1."""

    number: int
    text: str

    def error(self, message: str) -> DataError:
        """Return an error that shows this line."""
        text = self.text.strip()
        shown = text if len(text) <= 200 else f"{text[:200]}..."
        return DataError(f"Line {self.number} of the model: {message}\n    {shown}")


class Token(NamedTuple):
    """A word of the model.

    `kind` is "name", "backticks", "string", "number" or "operator", or else the symbol itself.
    `text` is without quotation marks, and `start` and `end` are positions in the line.
    """

    kind: str
    text: str
    line: Line
    start: int
    end: int


def read_statements(text: str) -> Iterator[list[Token]]:
    """Yield the tokens of each statement, with continuation lines joined and comments dropped."""
    if len(text) > MAX_CHARACTERS:
        raise DataError(f"The model has more than {MAX_CHARACTERS:,} characters. Shorten it.")
    statement: list[Token] = []
    for number, content in enumerate(re.split(r"\r\n?|\n", text.removeprefix("\ufeff")), 1):
        tokens = _read_line(Line(number, content))
        if statement and tokens and not _continues(statement[-1], tokens):
            yield statement
            statement = []
        for token in tokens:
            if token.kind != ";":
                statement.append(token)
            elif statement:
                yield statement
                statement = []
    if statement:
        yield statement


def split(tokens: Sequence[Token], at: Collection[str]) -> list[list[Token]]:
    """Split at the symbols `at` where they are outside parentheses. A part may be empty."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token.kind == "(") - (token.kind == ")")
        if depth == 0 and token.kind in at:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def check_parentheses(tokens: Sequence[Token]) -> None:
    """Refuse unbalanced parentheses, and nesting so deep that parsing would exhaust the stack."""
    opened = []
    for token in tokens:
        if token.kind == "(":
            opened.append(token)
            if len(opened) > MAX_DEPTH:
                raise token.line.error(
                    f"Parentheses are nested more than {MAX_DEPTH} deep. Name the parts with :=."
                )
        elif token.kind == ")":
            if not opened:
                raise token.line.error("A ) has no ( before it. Remove it, or add the (.")
            opened.pop()
    if opened:
        raise opened[-1].line.error("A ( is not closed. Add the ).")


def source(tokens: Sequence[Token]) -> str:
    """Return the tokens as they were written, with one space for any gap between them."""
    words = []
    for before, token in zip([*tokens[:1], *tokens], tokens, strict=False):
        gap = before.line is not token.line or before.end < token.start
        words.append(" " * gap + token.line.text[token.start : token.end])
    return "".join(words)


def _continues(last: Token, line: list[Token]) -> bool:
    """Whether a line carries on the statement that has `last` as its last token so far."""
    if last.kind == "operator" or last.kind in _SYMBOLS - {")"}:
        return True
    first = line[0].kind
    if first == "-":  # It may also begin a constraint, as in "-a == b".
        return all(token.kind != "operator" for token in split(line, ";")[0])
    return first == "operator" or first in _SYMBOLS - {"("}


def _read_line(line: Line) -> list[Token]:
    if block := _BLOCK.match(line.text):
        raise line.error(
            f"Blocks ({block[1]}:) are not supported, so neither are multilevel models or "
            "mixtures. For several groups, write one model, and use c(...) where they differ."
        )
    tokens = []
    for match in _TOKEN.finditer(line.text.rstrip()):
        kind = str(match.lastgroup)
        text, span = match[kind], match.span(kind)
        if kind == "comment":
            break
        if kind == "name":
            _check_name(text, line)
        elif kind == "operator":
            text = "".join(text.translate(_PLAIN_OPERATOR).split())
            if text in _UNSUPPORTED:
                raise line.error(_UNSUPPORTED[text])
        elif kind == "symbol":
            if text not in _SYMBOLS:
                raise line.error(_STRAY.get(text) or _unexpected(text))
            kind = "^" if text == "**" else text
        elif kind != "number":
            text = text[1:-1]
        tokens.append(Token(kind, text, line, *span))
    return tokens


def _check_name(name: str, line: Line) -> None:
    if name[0] in "0123456789":
        raise line.error(
            f"{name[:40]!r} is neither a number nor a name. Put a * between a value and a "
            "variable, and put a name that starts with a digit in backticks."
        )
    if not name.isascii():
        for character in name:
            if not character.isascii() and unicodedata.category(character)[0] not in "LMN":
                raise line.error(_unexpected(character))


def _unexpected(character: str) -> str:
    return (
        f"The character {character!r} ({unicodedata.name(character, 'unnamed').lower()}) has no "
        "meaning here. Retype or remove it, or put the name that contains it in backticks."
    )
