"""Which head serves which type of column."""

from collections.abc import Sequence

from mixfa.heads.base import Head
from mixfa.heads.continuous import RealHead
from mixfa.heads.discrete import BinaryHead, CategoricalHead, DiscreteHead, OrdinalHead
from mixfa.heads.logarithmic import CountHead, PositiveHead

HEADS: dict[str, type[Head]] = {
    "real": RealHead,
    "positive": PositiveHead,
    "count": CountHead,
    "binary": BinaryHead,
    "ordinal": OrdinalHead,
    "categorical": CategoricalHead,
}


def build_heads(kinds: Sequence[str], levels: Sequence[int]) -> dict[str, Head]:
    """One head for each type that occurs, given every column's type and number of levels."""
    heads: dict[str, Head] = {}
    for kind, head in HEADS.items():
        if columns := [column for column, found in enumerate(kinds) if found == kind]:
            counts = [levels[column] for column in columns]
            heads[kind] = head(columns, counts) if issubclass(head, DiscreteHead) else head(columns)
    return heads
