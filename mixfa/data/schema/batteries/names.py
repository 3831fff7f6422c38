"""What the names of columns say about the batteries that they belong to."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence

from mixfa.data.schema.identifiers import name_words

# The styles, in order: "Rate these [Price]" or "Buses - Price"; "pain3" or "pain3r"; and "q5b".
_ITEM_NAMES = [
    re.compile(pattern, re.DOTALL | re.IGNORECASE)
    for pattern in (
        r"(.+?) ?(?:\[.*\]| - .+)",
        r"(?=.*?[^\W\d_])(.*?)(?<!\d)\d+_?r?",
        r"(.*\d)\W?_?[a-z]",
    )
]
_PREFIXED = re.compile(r"([^_.]+)[_.].+")
# These stems are used to number all the columns of a table, whatever they hold.
_GENERIC = {"q", "question", "v", "var", "variable", "x", "col", "column", "feature", "unnamed"}
_COUNT_WORDS = {
    *("num", "number", "nr", "count", "counts", "many", "times", "total", "sum", "anzahl"),
    *("nombre", "numero", "children", "kids", "visits", "days", "weeks", "months", "years"),
}
_COUNT_PREFIX = re.compile(r"(n|no)[_. ][^\W\d]|n[A-Z]|#")


class Stems:
    """The beginnings that two or more names of a table share, such as "pain" in "pain3".

    Attributes
    ----------
    shared : dict
        The stem of each name that has one.
    specific : dict
        The same, but only for stems that identify one instrument. A generic stem such as "q" does
        not, and neither does a mere prefix such as "home" in "home_owner".
    """

    def __init__(self, names: Sequence[Hashable]) -> None:
        found = {name: _stem(name) for name in names if isinstance(name, str)}
        uses = Counter(stem for stem, _ in found.values())
        self.shared: dict[Hashable, str] = {
            name: stem for name, (stem, _) in found.items() if stem and uses[stem] > 1
        }
        self.specific = {name: stem for name, stem in self.shared.items() if found[str(name)][1]}


def _stem(name: str) -> tuple[str, bool]:
    """Return a name's stem, which may be empty, and whether it names an instrument."""
    for pattern in _ITEM_NAMES:
        if found := pattern.fullmatch(name):
            stem = found[1].rstrip(" _.:-").casefold()
            return stem, stem not in _GENERIC
    found = _PREFIXED.fullmatch(name)
    return found[1].casefold() if found else "", False


def names_a_count(name: Hashable) -> bool:
    """Test for a name such as "n_rooms" or "doctor visits"."""
    return bool(name_words(name) & _COUNT_WORDS or _COUNT_PREFIX.match(str(name)))


def is_plural(name: Hashable) -> bool:
    """Test for a name such as "accidents", which suggests a count and not a rating."""
    return bool(re.search(r"[a-z]{2}[^\W\d_siu]s$", str(name).casefold()))
