"""The ``skips`` argument, by which a user says that some gaps are questions that were not asked."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.constraints.relations import Skip
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, listing

_EXAMPLE = "{'cigarettes': {'smoker': 'no'}}"


def declared_skips(skips: Any, columns: Sequence[Column]) -> list[Skip]:
    """Validate ``skips``, a mapping from a column to the answers at which it is not asked."""
    if hasattr(skips, "shape") or not isinstance(skips or {}, Mapping):
        raise DataError(f"skips must be 'auto' or a dict such as {_EXAMPLE}, not {skips!r}.")
    by_name, declared = {column.name: column for column in columns}, []
    for name, gates in (skips or {}).items():
        if not isinstance(gates, Mapping) or not gates or name in gates:
            raise DataError(
                f"skips has {gates!r} for column {name!r}. Name another column and its answers at "
                f"which this one is not asked, as in {_EXAMPLE}."
            )
        require_columns([name, *gates], list(by_name), "skips names")
        if by_name[name].kind != "ignore":
            declared += [
                Skip(name, (gate,), _levels(name, by_name[gate], answers), declared=True)
                for gate, answers in gates.items()
            ]
    return declared


def _levels(skipped: Hashable, gate: Column, answers: Any) -> tuple[int, ...]:
    listed = list(answers) if isinstance(answers, list | tuple | set | np.ndarray) else [answers]
    start = f"skips says that {skipped!r} depends on {gate.name!r}"
    if gate.kind in ("ignore", "segment"):
        raise DataError(f"{start}, which is not modelled. Give it a type, or name another column.")
    if not gate.levels:
        if listed != [0]:
            raise DataError(
                f"{start}, which is {gate.kind}, so the only answer that can skip is 0. Name that, "
                "or a column of levels."
            )
        return (0,)
    codes, unseen = gate.encode(pd.Series(listed, dtype=object))
    if unseen or not listed or np.isnan(codes).any():
        raise DataError(
            f"{start} being {listing(unseen or listed) or 'nothing'}. Name some of its levels: "
            f"{listing(list(gate.levels))}."
        )
    return tuple(sorted(set(codes.astype(int).tolist())))
