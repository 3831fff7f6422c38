"""From heading rows to unique column names, and the descriptions that go with them."""

import re
from collections import Counter
from collections.abc import Sequence

from mixfa.data.io.formats.formulas import unguard
from mixfa.data.io.formats.headings import (
    Row,
    Top,
    is_dashes,
    is_import_ids,
    is_placeholder,
    is_unnamed,
    letters,
)
from mixfa.errors import DataError, DataWarning, listing, warn

# How exports begin whose headings are question texts, which may be repeated or empty.
_FIRST_HEADINGS = {
    *("recordid", "responseid", "respondentid"),  # REDCap, LimeSurvey and SurveyMonkey
    *("antwortid", "iddelaréponse", "idderespuesta", "antwoordid"),  # LimeSurvey in other languages
    *("timestamp", "zeitstempel", "horodateur", "marcatemporal", "tijdstempel"),  # Google Forms
}
_EXPORT_HEADING = re.compile(
    r"^Complete\?$|\(choice=.*\)$"  # REDCap's labels
    r"|^(?i:submitdate|lastpage|startlanguage)\b|^\w+[\[_]SQ\d+|^G\d+Q\d+"  # LimeSurvey's codes
)


def name_columns(line: int, top: Top, n_subheadings: int) -> tuple[list[str], dict[str, str]]:
    """Return the names of the columns, and their question texts or units by name.

    The header is on ``line``, and the first ``n_subheadings`` of ``top.rows`` are headings too.
    """
    names, under = list(top.names), top.rows[:n_subheadings]
    subheadings = [
        ["" if is_dashes(cell) else cell for cell in row] for row in under if not is_import_ids(row)
    ]
    subheadings = [row for row in subheadings if any(row)]
    is_qualtrics = any(map(is_import_ids, under))
    second = subheadings[0] if subheadings else [""]
    if second[0] == "id" and {"submitdate", "lastpage"} & set(second):
        names, subheadings[0] = second, names  # LimeSurvey's VV export has the codes second
    while subheadings and not is_qualtrics and _needs_items(names, subheadings[0]):
        names = _joined(names, subheadings.pop(0))
    if n_subheadings or _is_export(names) or _repeats_are_questions(names, top.rows):
        names = _made_unique(line, names, name_empty=_is_export(names))
    names = _checked(line, names)
    texts = (" ".join(" ".join(cells).split()) for cells in zip(*subheadings, strict=True))
    pairs = zip(names, map(unguard, texts), strict=False)
    return names, {name: text for name, text in pairs if text and text != name}


def _needs_items(names: Row, items: Row) -> bool:
    """Whether the next heading row completes the names, as opposed to describing them."""
    if any(map(is_unnamed, names[1:])) or any(map(is_placeholder, items)):
        return True
    n_distinct = len(set(names))
    return n_distinct < len(names) and len(set(zip(names, items, strict=True))) > n_distinct


def _joined(questions: Row, items: Row) -> list[str]:
    """Name each column "question - item". A question extends over the empty cells after it."""
    counts = Counter(questions)
    is_grid = any(map(is_unnamed, questions[1:])) or any(map(is_placeholder, items))
    names, question = [], ""
    for heading, item in zip(questions, items, strict=True):
        question = question if is_unnamed(heading) else heading
        if not item or not (is_grid or counts[heading] > 1):
            names.append(heading)
        elif is_placeholder(item) or item == question:
            names.append(question or item)
        else:
            names.append(f"{question} - {item}" if question else item)
    return names


def _is_export(names: Row) -> bool:
    return letters(names[0]) in _FIRST_HEADINGS or any(map(_EXPORT_HEADING.search, names))


def _repeats_are_questions(names: Row, rows: Sequence[Row]) -> bool:
    """Whether the repeated headings are phrases, and not the answers of a file with no header."""
    repeated = {name for name, count in Counter(names).items() if count > 1}
    return all(" " in name or name.endswith("?") for name in repeated) and not (
        repeated and any(repeated.intersection(row) for row in rows)
    )


def _made_unique(line: int, names: Row, name_empty: bool) -> list[str]:
    """Number the later uses of a heading, and optionally name columns that have none."""
    taken, uses, unique = set(names), Counter[str](), []
    for position, name in enumerate(names):
        uses[name] += 1
        if not name and position and name_empty:
            name = f"Unnamed: {position}"
        elif name and uses[name] > 1:
            while f"{name} ({uses[name]})" in taken:
                uses[name] += 1
            name = f"{name} ({uses[name]})"
        taken.add(name)
        unique.append(name)
    if changed := [new for new, old in zip(unique, names, strict=True) if new != old]:
        warn(
            f"Line {line} has repeated or empty headings, so columns were named "
            f"{listing(changed)}. To choose other names, edit that line.",
            DataWarning,
        )
    return unique


def _checked(line: int, names: list[str]) -> list[str]:
    """Return the column names, after checking that they are present and unique."""
    if "" in names[1:]:
        raise DataError(
            f"Column {names.index('', 1) + 1} has no name on line {line}. Name it, or set the "
            "option skip_lines if that line is a title, or the option header_rows if the names "
            "go on below it (or to 0 if the file has no header)."
        )
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        positions = [position + 1 for position, other in enumerate(names) if other == name]
        raise DataError(
            f"Line {line} names more than one column {name!r}: columns {listing(positions)}. "
            "Rename them, or set the option skip_lines if the real header is below, or the option "
            "header_rows to 0 if there is none."
        )
    # R and pandas save row names under an empty heading.
    return [unguard(name) or "Unnamed: 0" for name in names]
