"""Which head serves which type of column."""

from collections.abc import Mapping, Sequence
from typing import Any

from mixfa.heads.base import Head
from mixfa.heads.continuous import RealHead
from mixfa.heads.custom import takes_levels
from mixfa.heads.direction import DirectionHead
from mixfa.heads.discrete import BinaryHead, CategoricalHead, OrdinalHead
from mixfa.heads.logarithmic import CountHead, PositiveHead
from mixfa.heads.multinomial import MultinomialHead
from mixfa.heads.rates import BinomialHead, ExponentialHead, PoissonHead

HEADS: dict[str, type[Head]] = {
    "real": RealHead,
    "positive": PositiveHead,
    "count": CountHead,
    "binary": BinaryHead,
    "ordinal": OrdinalHead,
    "categorical": CategoricalHead,
    "poisson": PoissonHead,
    "exponential": ExponentialHead,
    "binomial": BinomialHead,
    "multinomial": MultinomialHead,
    "direction": DirectionHead,
}


def build_heads(
    kinds: Sequence[str], levels: Sequence[int], instead: Mapping[str, type[Head]] | None = None
) -> dict[str, Head]:
    """One head for each type that occurs, given every column's type and number of levels.

    Types such as "direction 1" and "direction 2" get a head each. A binomial column gives its
    trials as its levels. ``instead`` replaces the heads of some types.
    """
    heads: dict[str, Head] = {}
    for family, head in (HEADS | dict(instead or {})).items():
        for kind in dict.fromkeys(kind for kind in kinds if kind.split()[0] == family):
            columns = [column for column, found in enumerate(kinds) if found == kind]
            arguments: list[Any] = [columns, [levels[column] for column in columns]]
            heads[kind] = head(*arguments[: 1 + takes_levels(head)])
    return heads
