"""Normalising labels, to recognise different spellings of one level."""

import re
import unicodedata

_PLAIN_PUNCTUATION = str.maketrans("‘’“”–—", "''\"\"--")
# Case can be significant in shorter labels, as in the genotypes AA, Aa and aa.
_MIN_CASELESS_LETTERS = 3
_SHORT_WORDS = {"y", "n", "no", "m", "f", "t", "ja", "si", "sí", "ok"}


def plain_spelling(label: str) -> str:
    """Normalise a label's Unicode form, punctuation and spacing and, if it is a word, its case."""
    plain = " ".join(unicodedata.normalize("NFKC", label).translate(_PLAIN_PUNCTUATION).split())
    is_word = plain.isupper() or plain.istitle() or plain[1:].islower() or len(plain) == 1
    is_long = sum(map(str.isalpha, plain)) >= _MIN_CASELESS_LETTERS
    return plain.casefold() if is_word and (is_long or plain.casefold() in _SHORT_WORDS) else plain


def plain_words(label: str) -> str:
    """Reduce a label to its lower-case words and numbers, without accents or punctuation."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)  # camel case
    decomposed = unicodedata.normalize("NFKD", spaced.casefold().translate(_PLAIN_PUNCTUATION))
    letters = "".join(c for c in decomposed if not unicodedata.combining(c) and c != "'")
    return " ".join(re.findall(r"[^\W_]+", letters))
