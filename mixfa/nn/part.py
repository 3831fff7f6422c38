"""What the embedding and the likelihood have in common."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import nn

from mixfa.data.schema.additions import mapping_between
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.nn.inputs import check_precision, checked_encoding
from mixfa.utils.column_mapping import ColumnMapping


class TablePart(nn.Module, ABC):
    """A module that is built from an encoding, and learns the margins from rows or from a file."""

    def __init__(self, encoding: TableEncoding, is_calibrated: bool) -> None:
        super().__init__()
        self.encoding, self._is_calibrated = checked_encoding(encoding), is_calibrated

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """Give the arguments that, with the encoding, build the module again."""

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._is_calibrated |= any(key.startswith(prefix) for key in state_dict)

    def _mapping_from(self, fitted: "TablePart") -> ColumnMapping:
        """Locate a fitted part's columns in this one, which must have their types and levels."""
        by_name = {column.name: column for column in self.encoding.modelled}
        for old in fitted.encoding.modelled:
            new = by_name.get(old.name)
            kinds = old.kind, "categorical" if old.kind == "binary" else old.kind
            if new is None or new.kind not in kinds or not set(old.levels) <= set(new.levels):
                raise DataError(
                    f"The fitted module has the {old.kind} column {old.name!r}, which this one "
                    "lacks, or has with another type or fewer levels. Learn its encoding from the "
                    "old rows and the new ones together."
                )
        return mapping_between(fitted.encoding, self.encoding)

    def _check_ready(self, dtype: torch.dtype) -> None:
        check_precision(dtype, f"This {type(self).__name__}")
        if not self._is_calibrated:
            raise DataError(
                f"This {type(self).__name__} was built with values=None, and nothing has been "
                "loaded into it. Build it with the training rows, or load its state_dict."
            )


def table_parts(module: nn.Module) -> dict[str, TablePart]:
    """Collect the embeddings and likelihoods within a module, by name."""
    return {name: part for name, part in module.named_modules() if isinstance(part, TablePart)}
