"""Telling when two labels are one word, typed differently."""

import unicodedata

_PLAIN_PUNCTUATION = str.maketrans("‘’“”–—", "''\"\"--")
# In a shorter label case may be the whole point, as in the genotypes AA, Aa and aa.
_SHORTEST_CASELESS = 3
_SHORT_WORDS = {"y", "n", "no", "m", "f", "t", "ja", "si", "sí", "ok"}


def plain_spelling(label: str) -> str:
    plain = " ".join(unicodedata.normalize("NFKC", label).translate(_PLAIN_PUNCTUATION).split())
    is_word = plain.isupper() or plain.istitle() or plain[1:].islower() or len(plain) == 1
    is_long = sum(map(str.isalpha, plain)) >= _SHORTEST_CASELESS
    return plain.casefold() if is_word and (is_long or plain.casefold() in _SHORT_WORDS) else plain
