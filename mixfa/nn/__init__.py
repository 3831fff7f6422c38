"""Parts for networks that read or predict a table with columns of mixed type."""

import importlib
from typing import TYPE_CHECKING, Any

from mixfa.data.schema.encoding import TableEncoding
from mixfa.nn.distribution import TableDistribution
from mixfa.nn.embedding import TableEmbedding
from mixfa.nn.likelihood import TableLikelihood
from mixfa.nn.saving import load, save

if TYPE_CHECKING:
    from mixfa.training.minibatches import Batch
    from mixfa.training.network import TrainingPlan
    from mixfa.training.tables import TableDataModule

__all__ = [
    "Batch",
    "TableDataModule",
    "TableDistribution",
    "TableEmbedding",
    "TableEncoding",
    "TableLikelihood",
    "TrainingPlan",
    "load",
    "save",
]

_IN_TRAINING = {"Batch": "minibatches", "TableDataModule": "tables", "TrainingPlan": "network"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that applying a network never waits for Lightning."""
    if name not in _IN_TRAINING:
        raise AttributeError(f"module 'mixfa.nn' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mixfa.training.{_IN_TRAINING[name]}"), name)


def __dir__() -> list[str]:
    return __all__
