"""The one table of which head serves which type of column."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from mixfa.errors import DataError, listing
from mixfa.heads.argmax import ArgmaxHead
from mixfa.heads.base import Head
from mixfa.heads.continuous import RealHead
from mixfa.heads.custom import takes_levels
from mixfa.heads.direction import DirectionHead
from mixfa.heads.discrete import BinaryHead, CategoricalHead, OrdinalHead
from mixfa.heads.graded import GradedHead, GradedProbitHead
from mixfa.heads.guessing import ThreeParameterHead
from mixfa.heads.logarithmic import CountHead, LinearPositiveHead, PositiveHead
from mixfa.heads.multinomial import MultinomialHead
from mixfa.heads.negative_binomial import NegativeBinomialHead
from mixfa.heads.probit import ProbitHead
from mixfa.heads.rates import BinomialHead, ExponentialHead, PoissonHead
from mixfa.heads.student import StudentHead
from mixfa.heads.warped import WarpedHead

# Takes the columns' positions and, for a head of levels or trials, each column's count of them.
HeadFactory = Callable[..., Head]
# What a model may ask for in place of a type's default head:
#   probit, argmax: ordered and unordered levels as a function of latent Gaussians
#   warped, linear: numbers under a flexible transform, or under as little as their support allows
#   robust: heavy-tailed noise
#   graded, graded probit: ordered levels by cumulative links, with thresholds that are fitted
#   guessing: binary items with a lower asymptote
Variant = Literal[
    "probit", "argmax", "warped", "linear", "robust", "graded", "graded probit", "guessing"
]


@dataclass(frozen=True)
class ColumnType:
    """A type of column and its observation models.

    Attributes
    ----------
    head : type of Head
        The default.
    reads_as : str or None
        The basic type as which its cells are parsed, checked and written back. With None it cannot
        be named in ``types``, and is only one of MMFA's ``modalities``.
    variants : mapping
        Other heads, for the models that ask for them.
    """

    head: type[Head]
    reads_as: str | None
    variants: Mapping[Variant, HeadFactory] = field(default_factory=dict)


_LINEAR_COUNT = partial(WarpedHead, kind="count", transform="identity")

# Saved parameters lie in this order, so add new types at the end.
COLUMN_TYPES: dict[str, ColumnType] = {
    "real": ColumnType(RealHead, "real", {"warped": WarpedHead, "robust": StudentHead}),
    "positive": ColumnType(PositiveHead, "positive", {"linear": LinearPositiveHead}),
    "count": ColumnType(CountHead, "count", {"linear": _LINEAR_COUNT}),
    "binary": ColumnType(
        BinaryHead, "binary", {"graded probit": GradedProbitHead, "guessing": ThreeParameterHead}
    ),
    "ordinal": ColumnType(
        OrdinalHead,
        "ordinal",
        {"probit": ProbitHead, "graded": GradedHead, "graded probit": GradedProbitHead},
    ),
    "categorical": ColumnType(CategoricalHead, "categorical", {"argmax": ArgmaxHead}),
    "poisson": ColumnType(PoissonHead, None),
    "exponential": ColumnType(ExponentialHead, None),
    "binomial": ColumnType(BinomialHead, None),
    "multinomial": ColumnType(MultinomialHead, None),
    "direction": ColumnType(DirectionHead, None),
    "negative binomial": ColumnType(NegativeBinomialHead, None),
}


def build_heads(
    kinds: Sequence[str],
    levels: Sequence[int],
    instead: Mapping[str, HeadFactory] | None = None,
    *,
    variants: Sequence[Variant] = (),
) -> dict[str, Head]:
    """Build one head for each type of column that occurs.

    Parameters
    ----------
    kinds : sequence of str
        Each column's type. Types such as "direction 1" and "direction 2" get a head each, and
        "ignore" gets none.
    levels : sequence of int
        Each column's number of levels, or of trials if it is binomial. It is unused for the rest.
    instead : mapping of str to Head subclass, optional
        Replaces the heads of some types, or gives heads to further ones.
    variants : sequence of {"probit", "argmax", "warped", "linear", "robust"}, optional
        A type that has one of these variants gets the first, in place of its default head. There
        are also "graded", "graded probit" and "guessing".

    Returns
    -------
    dict of str to Head
        By type. The heads are not calibrated.

    Raises
    ------
    DataError
        If a type has no head.

    Examples
    --------
    >>> heads = build_heads(["real", "ordinal", "real"], [0, 5, 0])
    >>> {kind: head.columns.tolist() for kind, head in heads.items()}
    {'real': [0, 2], 'ordinal': [1]}
    """
    factories = {name: _factory(entry, variants) for name, entry in COLUMN_TYPES.items()}
    factories |= instead or {}
    family_of = {x: x if x in factories else x.split()[0] for x in kinds if x != "ignore"}
    if unknown := [kind for kind, family in family_of.items() if family not in factories]:
        raise DataError(
            f"There is no head for the column type {listing(unknown)}. Use one of "
            f"{listing(list(factories), len(factories))}."
        )
    heads: dict[str, Head] = {}
    for family, factory in factories.items():
        for kind in (kind for kind in family_of if family_of[kind] == family):
            columns = [column for column, found in enumerate(kinds) if found == kind]
            counts = [levels[column] for column in columns]
            heads[kind] = factory(columns, counts) if takes_levels(factory) else factory(columns)
    return heads


def _factory(column_type: ColumnType, variants: Sequence[Variant]) -> HeadFactory:
    available = [column_type.variants[name] for name in variants if name in column_type.variants]
    return available[0] if available else column_type.head
