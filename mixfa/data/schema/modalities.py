"""Columns with a distribution that their type does not tell, and columns that form a group."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError, listing

# Each modality's pattern, and the type under which its cells are read.
_MODALITIES = {
    "poisson": "count",
    "exponential": "positive",
    r"binomial [1-9]\d*": "count",
    r"multinomial( \w+)?": "count",
    r"direction( \w+)?": "real",
}
_LENGTH_TOLERANCE = 0.02


@dataclass(frozen=True)
class ModalEncoding(TableEncoding):
    modalities: tuple[str, ...]  # for each modelled column; its type, if it was given none

    @classmethod
    def learn_with(
        cls, frame: pd.DataFrame, types: Mapping[Hashable, Any] | None, modalities: Any
    ) -> "ModalEncoding":
        chosen = _by_column(modalities, list(frame.columns))
        if types is None or isinstance(types, Mapping):
            types = dict(types or {})
            for name, modality in chosen.items():
                kind = _type_of(name, modality)
                if (declared := types.setdefault(name, kind)) not in (kind, "ignore"):
                    raise DataError(
                        f"Column {name!r} has the modality {modality!r} and the type "
                        f"{declared!r}. Leave it out of types, or out of modalities."
                    )
        plain = TableEncoding.learn(frame, types)
        kept = tuple(chosen.get(column.name, column.type_name) for column in plain.modelled)
        for group in dict.fromkeys(kept):
            if group.startswith(("multinomial", "direction")) and kept.count(group) < 2:
                raise DataError(
                    f"The group {group!r} has one column that varies, and needs two or more. Give "
                    "each of its columns that modality."
                )
        return cls(plain.columns, kept)

    def with_columns(self, columns: tuple[Column, ...]) -> "ModalEncoding":
        pairs = zip(self.modelled, self.modalities, strict=True)
        known = {column.name: own for column, own in pairs if own != column.type_name}
        modalities = (known.get(c.name, c.type_name) for c in columns if c.kind != "ignore")
        return replace(self, columns=columns, modalities=tuple(modalities))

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

    def encode(self, frame: pd.DataFrame) -> Tensor:
        values = super().encode(frame)
        for modality in dict.fromkeys(self.modalities):
            if modality.startswith(("binomial", "direction")):
                places = [i for i, found in enumerate(self.modalities) if found == modality]
                names = [self.modelled[place].name for place in places]
                _check_support(modality, values.numpy()[:, places], names, frame.index)
        return values

    def to_json(self) -> Any:
        return {"columns": super().to_json(), "modalities": list(self.modalities)}

    @classmethod
    def from_json(cls, stored: Any) -> "ModalEncoding":
        return cls(TableEncoding.from_json(stored["columns"]).columns, tuple(stored["modalities"]))


def _by_column(modalities: Any, names: list[Hashable]) -> dict[Hashable, str]:
    """A key is a column's name, or else a pattern such as ``word_*``."""
    if modalities is not None and not isinstance(modalities, Mapping):
        raise DataError(f"modalities must map column names to modalities, not be {modalities!r}.")
    chosen: dict[Hashable, str] = {}
    for key, modality in (modalities or {}).items():
        found = [key] if key in names else [n for n in names if fnmatchcase(str(n), str(key))]
        require_columns(found or [key], names, "modalities names")
        chosen |= dict.fromkeys(found, modality)
    return chosen


def _type_of(name: Hashable, modality: Any) -> str:
    for pattern, kind in _MODALITIES.items():
        if isinstance(modality, str) and re.fullmatch(pattern, modality):
            return kind
    raise DataError(
        f"Column {name!r} has the modality {modality!r}. Use 'poisson', 'exponential', 'binomial' "
        "with its trials ('binomial 10'), or a group: 'multinomial' or 'direction', with a word "
        "after it if there are several ('direction wind')."
    )


def _check_support(modality: str, cells: np.ndarray, names: list, index: pd.Index) -> None:
    if modality.startswith("binomial"):
        for row, column in np.argwhere(cells > int(modality.split()[1]))[:1]:
            raise DataError(
                f"Column {names[column]!r} has {cells[row, column]:.0f} in row {index[row]}, which "
                f"is more than the trials of {modality!r}. Correct it, or raise the trials."
            )
        return
    length = np.sqrt(np.nansum(cells**2, 1))
    short = (length < 1 - _LENGTH_TOLERANCE) & ~np.isnan(cells).any(1)
    for row in np.flatnonzero(short | (length > 1 + _LENGTH_TOLERANCE))[:1]:
        raise DataError(
            f"The direction in columns {listing(names)} has length {length[row]:.3g} in row "
            f"{index[row]}. Divide each row by its length; for an angle, give its cosine and sine."
        )
