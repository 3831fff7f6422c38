"""Ordering text labels: rating scales, numbered answers, and ranges such as "18-24".

A *ladder* is a known rating scale, and its *rungs* are the answers from low to high. Wordings that
are joined by "/" share a rung, because their order is a matter of opinion. A column that has two
wordings of one rung is therefore not ordered.
"""

import math
import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from mixfa.data.nonresponse import is_nonresponse
from mixfa.data.spelling import plain_words

MAX_SCALE_POINTS = 11  # as in 0 to 10; with more distinct numbers, a column is a measurement
_MAX_RANGES = 30

_LADDERS = [
    "never, almost never, very rarely, rarely/seldom/hardly ever, occasionally/once in a while,"
    " sometimes, about half the time, fairly often, often/frequently, very often/very frequently/"
    "usually/most of the time, almost always/nearly always, always/all the time",
    "none of the time/at no time, a little of the time, some of the time, a good bit of the time,"
    " most of the time, all of the time",
    "not at all, several days, more than half the days, nearly every day",
    "never, less than once a year, yearly/annually/once a year, a few times a year/several times a"
    " year, less than monthly/less than once a month, monthly/once a month, a few times a month/"
    "several times a month, less than once a week, weekly/once a week, a few times a week/several"
    " times a week, almost daily/almost every day/most days, daily/every day/once a day/daily or"
    " almost daily, several times a day",
    "not at all/none/none at all, very little/very slightly or not at all, not much/a little/a"
    " little bit/little/slightly, somewhat/some, moderately/a moderate amount/a fair amount,"
    " quite a bit/quite a lot/considerably, a lot/much/very, very much/a great deal,"
    " extremely/completely",
    "terrible/awful, very poor/very bad, poor/bad, below average, fair/average/okay/ok/acceptable/"
    "satisfactory/adequate, above average, good, very good, excellent, outstanding",
    "none/absent/normal, minimal/very mild, mild/slight, moderate, moderately severe, severe, very"
    " severe, extreme/extremely severe",
    "none, very low, low, medium/moderate/middle/average/intermediate, high, very high",
    "definitely not/definitely no, probably not/probably no, might or might not/maybe/possibly/"
    "unsure/not sure, probably/probably yes, definitely/definitely yes",
    "no, maybe/sometimes/somewhat/partly, yes",
    "nein, vielleicht/manchmal/teilweise, ja",
    "wrong/incorrect, partial/partly right/partly correct/partially correct, right/correct",
    "not true, somewhat true/sometimes true, certainly true/often true",
    # German, French and Spanish agreement and frequency, as `plain_words` spells them.
    "stimme uberhaupt nicht zu/stimme gar nicht zu, stimme nicht zu, stimme eher nicht zu, teils"
    " teils/weder noch/neutral, stimme eher zu, stimme zu, stimme voll zu/stimme voll und ganz zu",
    "trifft uberhaupt nicht zu/trifft gar nicht zu, trifft nicht zu, trifft eher nicht zu, teils"
    " teils/weder noch/neutral, trifft eher zu, trifft zu, trifft voll zu/trifft voll und ganz zu",
    "nie, selten, manchmal/gelegentlich, oft/haufig, sehr oft, immer",
    "pas du tout daccord, pas daccord, plutot pas daccord, neutre/ni daccord ni pas daccord/ni en"
    " desaccord ni daccord, plutot daccord, daccord, tout a fait daccord",
    "jamais, rarement, parfois, souvent, tres souvent, toujours",
    "totalmente en desacuerdo, muy en desacuerdo, en desacuerdo, neutral/ni de acuerdo ni en"
    " desacuerdo, de acuerdo, muy de acuerdo, totalmente de acuerdo",
    "nunca, casi nunca/rara vez, a veces, a menudo/frecuentemente, casi siempre, siempre",
]
_RUNGS = [
    {wording: rank for rank, rung in enumerate(ladder.split(", ")) for wording in rung.split("/")}
    for ladder in _LADDERS
]

# Opposite answers, with the low one first. _NEGATION finds those that differ only by a negation.
_PAIRS = {
    (low, high)
    for pair in [
        # No and yes, in the languages of Europe and by their initials.
        "no/n/nein/non/nee/neen/nej/nei/nao/nie/ne/ei/nem/nu/hayır/hayir/нет/ні/οχι,"
        " yes/y/ja/j/oui/o/si/s/sim/tak/ano/da/kylla/igen/evet/да/так/ναι",
        "wrong/false/error/incorrect/w/f, right/true/correct/r/t",
        "falsch/f, richtig/wahr/korrekt/r/w",
        "faux/fausse/f, vrai/vraie/juste/correct/v",
        "falso/falsa/errado/errada/sbagliato/errato/error/mal,"
        " verdadero/verdadera/verdadeiro/vero/cierto/certo/certa/giusto/corretto/correcto/bien",
        "fout/onjuist/fel/feil/forkert, goed/juist/ratt/riktig/rigtig/rigtigt",
        "fail/failed/failure/f, pass/passed/success/succeeded/p",
        "durchgefallen/echec/suspenso/reprobado, bestanden/reussi/reussite/aprobado",
        "absent/absence/abwesend/ausente/assente, present/presence/anwesend/presente",
        "negative/neg/negativ/negatif/negativo/negativa,"
        " positive/pos/positiv/positif/positivo/positiva",
        "ablehnung/lehne ab/desaccord/en desaccord/desacuerdo/oneens/discordo,"
        " zustimmung/stimme zu/accord/daccord/acuerdo/eens/concordo",
        "against/oppose/nay/dagegen/contre, for/in favor/in favour/yea/aye/dafur/pour",
        "reject/rejected/denied, accept/accepted/approved",
        "miss/loss/lost/lose, hit/win/won",
        "niedrig/gering/bas/faible/bajo/baja, hoch/haut/eleve/alto/alta",
        "schlecht/mauvais/malo, gut/bon/bueno",
        "off, on",
        "never, ever",
        "control, case/treated/treatment",
        "-/−/–, +",
        "✗/✘/❌, ✓/✔/✅",
    ]
    for low, high in product(*(side.split("/") for side in pair.split(", ")))
}
_NEGATION = re.compile(r"\b(not?|non|nicht|keine?|pas|sin|nao|niet|ikke|inte) |^non")

# The intensity that a modifier gives to its word. An unmodified word has _PLAIN.
_PLAIN = 5
_MODIFIERS = {
    **dict.fromkeys(["not at all"], -9),
    **dict.fromkeys(["not", "do not", "dont"], -_PLAIN),
    **dict.fromkeys(["not very", "not too", "not so", "not really", "not that"], -1),
    **dict.fromkeys(["slightly", "a little", "a bit", "mildly", "little"], 1),
    **dict.fromkeys(["somewhat", "tend to", "partly", "partially", "rather"], 2),
    **dict.fromkeys(["moderately", "fairly", "pretty"], 3),
    **dict.fromkeys(["quite", "mostly"], 4),
    **dict.fromkeys(["very", "much", "a lot", "highly", "strongly", "very much"], 6),
    **dict.fromkeys(["very strongly", "extremely", "definitely"], 7),
    **dict.fromkeys(["completely", "totally", "entirely", "fully", "absolutely"], 8),
}
_MODIFIER = "|".join(sorted(_MODIFIERS, key=len, reverse=True))
_MODIFIED = re.compile(rf"(?:i )?(?:({_MODIFIER}) )?(.+?)(?: ({_MODIFIER}|at all))?")
_MIDPOINT = re.compile(
    r"neutral|neither( .+ n?or .+)?|undecided|uncertain|unsure|not sure|no opinion|indifferent"
    r"|(about )?(the )?same|no change|about right|just right"
)
_OPPOSITES = {  # other than those formed with one of the _NEGATING_PREFIXES
    *[("bad", "good"), ("poor", "good"), ("worse", "better"), ("less", "more"), ("low", "high")],
    *[("difficult", "easy"), ("hard", "easy"), ("negative", "positive"), ("false", "true")],
    *[("oppose", "support"), ("oppose", "favor"), ("oppose", "favour"), ("lower", "higher")],
    *[("liberal", "conservative"), ("sad", "happy"), ("weak", "strong"), ("useless", "useful")],
}
_NEGATING_PREFIXES = ("dis", "un", "in", "im", "ir")

_NUMBERED = re.compile(r"[(\[]?([-+]?\d+)(?:[)\]=].*|:(?!\d).*|\. .*|(?: ?[-–—=] ?|[._ ])\D.*)?")
_NUMBERED_LAST = re.compile(r"\D+ [(\[]([-+]?\d+)[)\]]")
_LOOSELY_NUMBERED = re.compile(r"(?:[^\W\d_]\D*?)?((?<![^ (\[])[-+]\d+|\d+)\D*")
_BARE_NUMBER = re.compile(r"[-+]?\d+")
_LOW_END = re.compile(r"(not at all|(gar|uberhaupt) nicht|pas du tout|nada|no|keine?)\b")
_HIGH_END = re.compile(
    r"(extreme|very|complete|total|worst|severe|a lot|sehr|voll|stark|tres|tout a fait|much|muy)"
)
_AMOUNT = re.compile(r"((?<![\w%.] )(?<![\w%.])-)?(\d+(?:[.,]\d{3})*(?:[.,]\d+)?)(k\b)?")
_OPENING = re.compile(r"[-(\[$€£¥₹ ]*\d|between|from|at least")
_RANGE = re.compile(r"[-–,<]|\b(to|and)\b")
_FACTORS = {"thousand", "m", "mio", "million", "b", "bn", "billion"}
_BELOW = re.compile(r"^(<|≤|(less|fewer|younger) than|under|below|up to)|or (less|fewer|under)")
_ABOVE = re.compile(r"^(>|≥|(more|older|greater) than|over|above)|\+|or (more|older|over)")
_FILLERS = re.compile(
    r"\d+((st|nd|rd|th|k)\b)?|\b(less|fewer|younger|more|older|greater|than|under|below|over|above|up"
    r"|to|or|and|but|between|from|at least|plus|old|inf)\b|(?<=\w\w)s\b"
)
_DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 365 / 12, "year": 365}


def scale_order(levels: Sequence[Any]) -> tuple | None:
    """Sort text labels from low to high, or return None if their wording gives no order.

    Examples
    --------
    >>> scale_order(["Agree", "Strongly disagree", "Neutral"])
    ('Strongly disagree', 'Neutral', 'Agree')
    >>> scale_order(["2 years", "6 months", "Under 6 months"])
    ('Under 6 months', '6 months', '2 years')
    >>> scale_order(["red", "green", "blue"]) is None
    True
    """
    if not 2 <= len(levels) <= _MAX_RANGES or not all(isinstance(x, str) for x in levels):
        return None
    labels = [" ".join(level.split()) for level in levels]
    if all(label.isdigit() for label in labels):  # codes, such as postcodes
        return None
    rankings: list[Callable[[list[str]], list[Any] | None]] = [_amount_ranks]
    if len(levels) <= MAX_SCALE_POINTS:
        rankings += [_numbered_ranks, _ladder_ranks, _intensity_ranks, _pair_ranks, _anchored_ranks]
    for ranking in rankings:
        ranks = ranking(labels)
        if ranks is not None and len(set(ranks)) == len(ranks):
            return tuple(level for _, level in sorted(zip(ranks, levels, strict=True)))
    return None


def _ladder_ranks(labels: list[str]) -> list[int] | None:
    """Rank labels that all belong to one of the known rating scales."""
    wordings = [plain_words(label) for label in labels]
    ladder = next((rungs for rungs in _RUNGS if rungs.keys() >= set(wordings)), None)
    return None if ladder is None else [ladder[wording] for wording in wordings]


def _pair_ranks(labels: list[str]) -> list[int] | None:
    """Rank two opposite answers, such as "wrong" and "right", or "Non-smoker" and "Smoker"."""
    if len(labels) != 2:
        return None
    first, second = (plain_words(label.casefold()) or label for label in labels)
    for low, high, ranks in ((first, second, [0, 1]), (second, first, [1, 0])):
        if (low, high) in _PAIRS or _NEGATION.subn("", low, 1) == (high, 1):
            return ranks
    return None


def _anchored_ranks(labels: list[str]) -> list[float] | None:
    """Rank a scale of bare numbers in which only the ends, and perhaps the middle, are words."""
    points = {label: float(label) for label in labels if _BARE_NUMBER.fullmatch(label)}
    words = [label for label in labels if label not in points]
    if not points or not 1 <= len(words) <= 3 or any(map(is_nonresponse, words)):
        return None
    # Very short words, and "yes", are codes and not the labels of a scale's ends.
    if any(len(word) < 3 or word.casefold() == "yes" for word in words):
        return None
    low, high = int(min(points.values())), int(max(points.values()))
    if high - low >= MAX_SCALE_POINTS or high >= MAX_SCALE_POINTS:
        return None
    holes = [point for point in range(low, high) if point not in points.values()]
    middle = holes[len(holes) // 2] if holes else None
    sides = [_side(word, has_middle=bool(holes)) for word in words]
    if len(words) > 1 and (order := scale_order(words)) and (len(words) == 3 or 0 not in sides):
        sides = [-1 if word == order[0] else int(word == order[-1]) for word in words]
    elif len(words) == 2 and set(sides) in ({-1, None}, {1, None}):
        # Recognising one end is enough if the other label shares a word with it.
        is_related = set.intersection(*(set(plain_words(word).split()) for word in words))
        known = next(side for side in sides if side)
        sides = [side or -known for side in sides] if is_related else sides
    place = {-1: None if low == 0 else -math.inf, 0: middle, 1: math.inf, None: None}
    ranks = points | {word: place[side] for word, side in zip(words, sides, strict=True)}
    known_ranks = [rank for label in labels if (rank := ranks[label]) is not None]
    return known_ranks if len(known_ranks) == len(labels) else None


def _side(label: str, has_middle: bool) -> int | None:
    """Locate a label on its scale: -1 at the bottom, 0 in the middle, 1 at the top, or None."""
    wording = plain_words(label)
    if _MIDPOINT.fullmatch(wording):
        return 0
    for rungs in _RUNGS:
        if wording in rungs:
            height = rungs[wording] / max(rungs.values()) - 0.5
            return (1 if height > 0 else -1) if abs(height) > 0.2 else 0 if has_middle else None
    if re.search(r"\bdis(agree|satisfied|approve|like)|\bun(likely|important|happy|true)", wording):
        return -1
    if wording.startswith("no ") and not re.search(r"pain|at all|problem|difficulty", wording):
        return None  # as in "no data"
    if _LOW_END.match(wording) or wording.endswith(" at all"):
        return -1
    is_agreement = wording.endswith(("agree", "agree strongly"))
    return 1 if is_agreement or _HIGH_END.match(wording) else None


def _intensity_ranks(labels: list[str]) -> list[int] | None:
    """Rank labels that qualify one word or its opposite, as "Very unlikely" and "Likely" do."""
    terms: list[tuple[int, str]] = []
    for wording in map(plain_words, labels):
        parts = _MODIFIED.fullmatch(wording)
        if parts is None:
            return None
        before, word, after = parts.groups()
        modifier = "not at all" if after == "at all" else before or after
        is_midpoint = _MIDPOINT.fullmatch(wording)
        terms.append((0, "") if is_midpoint else (_MODIFIERS.get(modifier, _PLAIN), word))
    words = {word for _, word in terms if word}
    if len(words) == 1:
        # Unless the scale is balanced, "Not sure" may be a non-response and not its midpoint.
        is_balanced = sum(strength < 0 for strength, _ in terms) == sum(s > 0 for s, _ in terms)
        has_midpoint = any(not word for _, word in terms)
        is_neutral = any(plain_words(label).startswith("ne") for label in labels)
        return None if has_midpoint and not (is_balanced or is_neutral) else [s for s, _ in terms]
    if len(words) != 2:
        return None
    for low, high in (sorted(words), sorted(words, reverse=True)):
        if (low, high) in _OPPOSITES or low in [prefix + high for prefix in _NEGATING_PREFIXES]:
            return [-strength if word == low else strength for strength, word in terms]
    return None


def _numbered_ranks(labels: list[str]) -> list[int] | None:
    """Rank labels that carry their own code, as "1 - Not at all" and "Very much (5)" do.

    The code must be set off by punctuation, since "Group 1" and "2WD" are just names. That is not
    required if some of the other labels are bare numbers.
    """
    found = [_NUMBERED.fullmatch(label) or _NUMBERED_LAST.fullmatch(label) for label in labels]
    if not all(found) and any(map(_BARE_NUMBER.fullmatch, labels)):
        found = [_LOOSELY_NUMBERED.fullmatch(label) for label in labels]
        if not _are_end_points(labels, found):
            return None
    codes = [int(match[1]) for match in found if match]
    if len(codes) < len(labels) or max(codes) - min(codes) >= MAX_SCALE_POINTS:
        return None
    # In "3 days" or "2 times a month", the number is an amount, not a code.
    is_amount = re.compile(rf"\d+ (times?|{'|'.join(_DAYS)})", re.IGNORECASE).match
    return None if any(map(is_amount, labels)) else codes


def _are_end_points(labels: list[str], found: list[re.Match[str] | None]) -> bool:
    """Test whether the labels look like a numbered scale with words at its ends and middle.

    Every label must contain a code. At most three may have text beside it, and that text must
    include a word of three letters or more.
    """
    worded = [label for label in labels if not _BARE_NUMBER.fullmatch(label)]
    has_words = all(re.search(r"[^\W\d_]{3}", label) for label in worded)
    return all(found) and len(worded) <= 3 and has_words


def _amount_ranks(labels: list[str]) -> list[tuple[float, int]] | None:
    """Rank amounts and ranges of one unit, or of units of time, by where they start."""
    ranks, units = [], set()
    for label in map(str.casefold, labels):
        if plain_words(label) in ("none", "never", "zero"):
            ranks.append((-math.inf, 0))
            continue
        parsed = _parse_range(label)
        if parsed is None:
            return None
        limits, unit = parsed
        side = -1 if _BELOW.search(label) else 2 if _ABOVE.search(label) else len(limits) - 1
        ranks.append((limits[0], side))
        units.add(unit)
    # A unit may appear on only some labels. A multiplier may not, as "900" and "1 million" show.
    is_one_unit = len(units) <= 1 or (len(units - {""}) == 1 and not units & _FACTORS)
    return ranks if is_one_unit else None


def _parse_range(label: str) -> tuple[list[float], str] | None:
    """Split "18-24 years" or "under 5 kg" into one or two limits, and a unit. Times are in days."""
    amounts = list(_AMOUNT.finditer(label))
    if not 1 <= len(amounts) <= 2 or not any(p.match(label) for p in (_OPENING, _BELOW, _ABOVE)):
        return None
    if re.fullmatch(r"\d\d?, ?\d\d?", label):  # a pair of choices
        return None
    if len(amounts) == 2 and not _RANGE.search(label[amounts[0].end() : amounts[1].start()]):
        return None
    digits = (re.sub(r"(?<!^0)[.,](?=\d{3}(\D|$))", "", match[2]) for match in amounts)
    limits = [
        float(text.replace(",", ".")) * (-1 if match[1] else 1) * (1000 if match[3] else 1)
        for text, match in zip(digits, amounts, strict=True)
    ]
    if amounts[-1][3] and not amounts[0][3] and 1000 * limits[0] < limits[-1]:  # as in "15-25k"
        limits[0] *= 1000
    unit = _FILLERS.sub("", plain_words(label.replace("/", " per "))).split()
    if unit and set(unit) <= _DAYS.keys():
        days = _DAYS[unit[0]], _DAYS[unit[-1]]
        limits = [limit * factor for limit, factor in zip(limits, days, strict=False)]
        unit = ["day"]
    is_ascending = len(limits) == 1 or limits[0] < limits[1]
    return (limits, " ".join(dict.fromkeys(unit))) if is_ascending else None
