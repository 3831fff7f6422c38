"""Telling further heading rows from cases: question texts, grid items, units and rules."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from mixfa.data.io.formats import Options
from mixfa.data.io.formats.cells import is_missing_word

MAX_SUBHEADINGS = 3
_NUMBER_OR_DATE = re.compile(
    r"[-+]?[\d.,]*\d([eE][-+]?\d+)?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([ T]\d.*)?"
)
_DASHES = re.compile(r"[\[(:]?[-–—=_]+[\]):]?")
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")  # Qualtrics' last heading row
_UNNAMED = re.compile(r"Unnamed: \d+|\.\.\.\d+")  # an empty heading, saved again by pandas or R
# What SurveyMonkey puts under a question that has no items.
_PLACEHOLDER = re.compile(r"(Open-Ended\s+)?Response")
# A row is a heading only if the chance of a case having all its new answers is below these.
_MAX_CHANCE, _MAX_CHANCE_OF_PHRASES = 1e-3, 0.02
_MIN_SENTENCE_WORDS, _MIN_ANSWERS = 4, 5

Row = Sequence[str]  # of stripped cells


class Verdict(Enum):
    """What a row appears to be: a case (a row of data), a heading, or either."""

    CASE = auto()
    DOUBTFUL = auto()
    HEADING = auto()


@dataclass(frozen=True)
class Top:
    """The header and the first rows under it."""

    names: Row
    rows: Sequence[Row]
    occurs_later: Callable[[int, str], bool]  # whether a column has a text beyond these rows


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return bool(_NUMBER_OR_DATE.fullmatch(cell))


def is_unnamed(name: str) -> bool:
    return not name or bool(_UNNAMED.fullmatch(name))


def is_placeholder(cell: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(cell))


def is_dashes(cell: str) -> bool:
    return bool(_DASHES.fullmatch(cell))


def is_import_ids(row: Row) -> bool:
    return 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row) > sum(map(bool, row))


def letters(text: str) -> str:
    """Reduce a heading to its letters and digits, so that "Start Date" equals "StartDate"."""
    return re.sub(r"[\W_]", "", text).casefold()


def spans_items(upper: Row, lower: Row) -> bool:
    """Whether a sparse row names groups of the next row's columns, and so is not a title."""
    if len(upper) != len(lower) or sum(map(bool, upper)) < 2 or not any(lower):
        return False
    if any(map(is_placeholder, lower)) and not lower[0]:
        return True
    group, pairs = "", []
    for name, item in zip(upper, lower, strict=True):
        group = name or group
        if name or item:
            pairs.append((group, item))
    items = [item for _, item in pairs]
    if len(set(items)) < len(items) and all(items[1:]):  # only the groups can tell them apart
        return len(set(pairs)) == len(pairs)
    return "" in items and not any(map(is_value, [*upper, *lower]))


def count_subheadings(top: Top, options: Options) -> tuple[int, bool]:
    """Count the leading rows that are headings, and say whether the next one may be one too."""
    count = _known_subheadings(top)
    if count:
        return count, False
    verdict = Verdict.CASE
    while count < min(MAX_SUBHEADINGS, len(top.rows) - 1):
        verdict = _judge(top, count, options)
        if verdict is not Verdict.HEADING:
            break
        count += 1
    return count, verdict is Verdict.DOUBTFUL


def _known_subheadings(top: Top) -> int:
    """Count the heading rows that a survey tool's fixed labels identify, whatever the answers."""
    for position, row in enumerate(top.rows[:MAX_SUBHEADINGS]):
        if is_import_ids(row):
            return position + 1
    first = top.rows[0]
    names = [letters(name) for name in top.names[:20]]
    pairs = set(zip(names, map(letters, first), strict=False))
    is_qualtrics = pairs & {("v1", "responseid"), ("responseid", "responseid")} or (
        {("startdate", "startdate"), ("enddate", "enddate")} <= pairs
    )
    is_surveymonkey = names[:2] == ["respondentid", "collectorid"] and not any(first[:2])
    has_placeholders = "Open-Ended Response" in first and not any(
        "Open-Ended Response" in row for row in top.rows[1:]
    )
    return int(bool(is_qualtrics or is_surveymonkey or has_placeholders))


@dataclass(frozen=True)
class _Column:
    """A cell that may be a heading, and the answers under it."""

    position: int
    name: str
    cell: str
    answers: Counter[str]
    is_numeric: bool
    is_complete: bool
    chance_of_new: float  # the smoothed Good–Turing probability of an unseen answer

    @property
    def is_closed(self) -> bool:
        """Whether the answers are labels from a short list."""
        return not self.is_numeric and self.chance_of_new <= 1 / 3


def _declared(options: Options) -> set[str]:
    """Collect the texts that mean missing in any column."""
    return set(options.missing or ()).union(*options.missing_by_column.values())


def _columns(top: Top, position: int, options: Options) -> list[_Column]:
    """Describe each cell of the row at ``position``, together with the answers under it."""
    declared = _declared(options)
    # Setting both skip_lines and text is a way to keep words above numbers as a case.
    as_text = {*options.text, *options.not_numeric} if options.skip_lines is not None else set()
    uses = Counter(cell for row in top.rows[position + 1 :] for cell in row)
    columns = []
    for index, (cell, *below) in enumerate(zip(*top.rows[position:], strict=True)):
        answers = Counter(below)
        is_complete = not answers.pop("", 0)
        known = {t: n for t, n in answers.items() if t not in declared and not is_missing_word(t)}
        n_known, n_values = sum(known.values()), sum(n for t, n in known.items() if is_value(t))
        is_numeric = n_values > max(2, n_known / 2) or n_values == n_known == 2
        name = top.names[index]
        is_numeric &= name not in as_text
        chance = (sum(uses[answer] == 1 for answer in answers) + 1) / (answers.total() + 1)
        columns.append(_Column(index, name, cell, answers, is_numeric, is_complete, chance))
    return columns


def _judge(top: Top, position: int, options: Options) -> Verdict:
    """Judge whether the row at ``position`` is a heading, by comparing it with those below."""
    row, declared = top.rows[position], _declared(options)
    if all(not cell or cell in declared for cell in row) or all(map(is_value, filter(None, row))):
        return Verdict.CASE
    columns = _columns(top, position, options)
    if any(column.is_numeric and is_value(column.cell) for column in columns):
        return Verdict.CASE
    if position == 0 and _are_items(columns):
        return Verdict.HEADING
    filled = [column for column in columns if column.cell]
    if all(is_dashes(column.cell) for column in filled):
        is_label = any(not c.is_numeric and c.cell in c.answers for c in filled)  # as in + and -
        is_rule = len(filled) > 1 or (len(row) == 1 and len(row[0]) > 2)
        return Verdict.HEADING if is_rule and not is_label else Verdict.CASE
    worded = [c for c in filled if not _is_gap(c.cell, declared)]
    # A rare answer to one question is often a common answer to another of its kind.
    answers = {(answer, column.is_numeric) for column in columns for answer in column.answers}
    new = [column for column in worded if (column.cell, column.is_numeric) not in answers]
    if not new or 4 * (len(worded) - len(new)) > len(new):
        return Verdict.CASE
    verdict = _weigh(new, columns)
    if verdict is not Verdict.CASE:
        checked = [column for column in new if column.is_numeric or column.is_closed][:20]
        if 4 * sum(top.occurs_later(c.position, c.cell) for c in checked) > len(checked):
            return Verdict.CASE
    return verdict


def _is_gap(cell: str, declared: Collection[str]) -> bool:
    return cell in declared or is_missing_word(cell) or is_dashes(cell)


def _are_items(columns: list[_Column]) -> bool:
    """Whether the row holds the items of grid questions.

    A grid's question stands only above its first item, and the headings of the others are empty.
    """
    spanned = [column for column in columns[1:] if is_unnamed(column.name)]
    placeholders = [column for column in columns if is_placeholder(column.cell)]
    if not (spanned or placeholders) or not all(column.cell for column in spanned):
        return False
    # A ticked box repeats its item, and nothing else occurs in its column.
    if any(column.cell in column.answers and len(column.answers) > 1 for column in columns):
        return False
    if any(column.cell in column.answers for column in placeholders):
        return False
    n_new = sum(
        (c.is_numeric or c.is_closed) and c.cell not in c.answers and not is_missing_word(c.cell)
        for c in columns
        if c.cell
    )
    lacks_id = not columns[0].cell and bool(columns[0].answers)
    has_empty_heading = any(not column.name for column in spanned)
    return n_new + lacks_id + has_empty_heading > 1


def _weigh(new: list[_Column], columns: list[_Column]) -> Verdict:
    """Judge a row by its ``new`` cells, which hold words that occur in no case.

    Words above numbers, and cells that read as questions, indicate a heading. Otherwise the
    evidence is the probability that a case gives a new answer in every numeric column and closed
    question, taken as the product of the columns' probabilities.
    """
    n_over_numbers = sum(column.is_numeric for column in new)
    n_not_dashes = sum(bool(c.cell) and not is_dashes(c.cell) for c in columns)
    # One stray word is more likely a bad cell, unless it is all that its row holds.
    if n_over_numbers > 1 or n_over_numbers == n_not_dashes == 1:
        return Verdict.HEADING
    n_expected = sum(bool(column.cell) or not column.is_complete for column in columns)
    prompts = [column for column in new if _is_prompt(column)]
    # One long answer proves little, and someone who gives it throughout is a case.
    if 2 * len(prompts) > n_expected and (
        len({column.cell for column in prompts}) > 1
        or (len(prompts) == len(columns) and _is_question(prompts[0].cell))
    ):
        return Verdict.HEADING
    telling = [column for column in new if column.is_numeric or column.is_closed]
    n_texts = len({column.cell for column in telling})
    # Someone who gives one rare answer throughout is a case, as is one who skips most questions.
    if not telling or 2 * n_texts <= len(telling) or 2 * len(new) <= n_expected:
        return Verdict.CASE
    log_chance = sum(
        math.log(1 / (c.answers.total() + 1) if c.is_numeric else c.chance_of_new) for c in telling
    )
    n_phrases = sum(len(column.cell.split()) > 2 or _is_question(column.cell) for column in telling)
    are_phrases = n_texts > 1 and 2 * n_phrases >= len(telling)
    if are_phrases and log_chance < math.log(_MAX_CHANCE_OF_PHRASES):
        return Verdict.HEADING
    if n_texts < 2 or log_chance > math.log(_MAX_CHANCE):
        return Verdict.CASE
    return Verdict.HEADING if n_texts > 2 else Verdict.DOUBTFUL


def _is_prompt(column: _Column) -> bool:
    """Whether a cell reads as a question or an instruction, unlike all the answers under it."""
    if _is_question(column.cell):
        return not any(map(_is_question, column.answers))
    is_terse = all(len(answer.split()) < _MIN_SENTENCE_WORDS - 1 for answer in column.answers)
    is_sentence = len(column.cell.split()) >= _MIN_SENTENCE_WORDS
    return is_sentence and is_terse and column.answers.total() >= _MIN_ANSWERS


def _is_question(cell: str) -> bool:
    return bool(re.search(r"\w ?[?？؟]($|\s)", cell))
