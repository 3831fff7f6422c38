"""MMFA's modalities: distributions that a user assigns to a column or to a group of columns."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, checked_types
from mixfa.data.schema.patterns import by_column
from mixfa.data.views import by_view
from mixfa.errors import DataError, listing

# Each modality's pattern, and the type under which its cells are read.
_MODALITIES = {
    "poisson": "count",
    "negative binomial": "count",
    "exponential": "positive",
    r"binomial [1-9]\d*": "count",
    r"multinomial( \w+)?": "count",
    r"direction( \w+)?": "real",
}
_GROUPS = ("multinomial", "direction")
_LENGTH_TOLERANCE = 0.02


@dataclass(frozen=True)
class ModalEncoding(TableEncoding):
    """A table encoding that also records each column's modality.

    Attributes
    ----------
    modalities : tuple of str
        The modality of each modelled column, or its type if it was given none.
    """

    modalities: tuple[str, ...]

    @classmethod
    def learn_with(
        cls, frame: pd.DataFrame, types: Mapping[Hashable, Any] | None, modalities: Any
    ) -> "ModalEncoding":
        """Learn the encoding, reading each column that has a modality as the type it implies."""
        chosen = checked_types(modalities, frame, "modalities")
        base = TableEncoding.learn(frame, with_implied_types(types, chosen, frame))
        assigned = tuple(chosen.get(column.name, column.type_name) for column in base.modelled)
        for group in dict.fromkeys(assigned):
            if group.startswith(_GROUPS) and assigned.count(group) < 2:
                raise DataError(
                    f"The group {group!r} has one column that varies, and needs two or more. Give "
                    "each of its columns that modality."
                )
        return cls(base.columns, assigned)

    def with_columns(self, columns: tuple[Column, ...]) -> "ModalEncoding":
        pairs = zip(self.modelled, self.modalities, strict=True)
        known = {c.name: modality for c, modality in pairs if modality != c.type_name}
        modalities = (known.get(c.name, c.type_name) for c in columns if c.kind != "ignore")
        return replace(self, columns=columns, modalities=tuple(modalities))

    def with_modalities(self, chosen: Mapping[Hashable, str]) -> "ModalEncoding":
        pairs = zip(self.modelled, self.modalities, strict=True)
        return replace(self, modalities=tuple(chosen.get(c.name, old) for c, old in pairs))

    @property
    def standalone(self) -> list[Column]:
        pairs = zip(self.modelled, self.modalities, strict=True)
        return [column for column, modality in pairs if not modality.startswith(_GROUPS)]

    @property
    def sizes(self) -> list[int]:
        """Each modelled column's number of levels, or of trials."""
        return [
            int(modality.split()[1]) if modality.startswith("binomial") else len(column.levels)
            for column, modality in zip(self.modelled, self.modalities, strict=True)
        ]

    def overview(self) -> pd.DataFrame:
        shown = dict(zip([c.name for c in self.modelled], self.modalities, strict=True))
        return super().overview().assign(type=[shown.get(name, "ignore") for name in self.names])

    def encode(self, frame: Table) -> Tensor:
        frame = self.named_frame(frame)
        values, modelled = super().encode(frame), self.modelled
        for modality in dict.fromkeys(self.modalities):
            if modality.startswith(("binomial", "direction")):
                positions = [i for i, other in enumerate(self.modalities) if other == modality]
                names = [modelled[position].name for position in positions]
                _check_support(modality, values.numpy()[:, positions], names, frame.index)
        return values

    def to_json(self) -> Any:
        return {"columns": super().to_json(), "modalities": list(self.modalities)}

    @classmethod
    def from_json(cls, stored: Any) -> "ModalEncoding":
        return cls(TableEncoding.from_json(stored["columns"]).columns, tuple(stored["modalities"]))


def with_implied_types(
    types: Any, chosen: Mapping[Hashable, str], frame: pd.DataFrame
) -> dict[Hashable, Any]:
    """Add to ``types`` the type as which each column with a ``chosen`` modality is read."""
    types = checked_types(types, frame)
    for name, modality in chosen.items():
        kind = _type_of(name, modality)
        if (declared := types.setdefault(name, kind)) not in (kind, "ignore"):
            raise DataError(
                f"Column {name!r} has the modality {modality!r} and the type {declared!r}. "
                "Leave it out of types, or out of modalities."
            )
    return types


def added_modalities(
    modalities: Any, frame: pd.DataFrame, added: Collection[Hashable]
) -> dict[Hashable, str]:
    """The modalities of the columns that fine-tuning adds. Those cannot join a group."""
    chosen = by_column(by_view(modalities or {}, frame), frame.columns)
    return {x: kind for x, kind in chosen.items() if x in added and not kind.startswith(_GROUPS)}


def _type_of(name: Hashable, modality: Any) -> str:
    for pattern, kind in _MODALITIES.items():
        if isinstance(modality, str) and re.fullmatch(pattern, modality):
            return kind
    raise DataError(
        f"Column {name!r} has the modality {modality!r}. Use 'poisson', 'negative binomial', "
        "'exponential', 'binomial' with its trials ('binomial 10'), or a group: 'multinomial' or "
        "'direction', with a word after it if there are several ('direction wind')."
    )


def _check_support(modality: str, cells: np.ndarray, names: list, index: pd.Index) -> None:
    """Raise if a binomial count exceeds its trials, or if a direction is not a unit vector."""
    if modality.startswith("binomial"):
        too_large = np.argwhere(cells > int(modality.split()[1]))
        if len(too_large):
            row, column = too_large[0]
            raise DataError(
                f"Column {names[column]!r} has {cells[row, column]:.0f} in row {index[row]}, which "
                f"is more than the trials of {modality!r}. Correct it, or raise the trials."
            )
        return
    length = np.sqrt(np.nansum(cells**2, 1))
    # The observed part of a unit vector with missing coordinates may be shorter than 1.
    too_short = (length < 1 - _LENGTH_TOLERANCE) & ~np.isnan(cells).any(1)
    invalid = np.flatnonzero(too_short | (length > 1 + _LENGTH_TOLERANCE))
    if len(invalid):
        row = invalid[0]
        raise DataError(
            f"The direction in columns {listing(names)} has length {length[row]:.3g} in row "
            f"{index[row]}. Divide each row by its length; for an angle, give its cosine and sine."
        )
