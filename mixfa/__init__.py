"""The latent structure of tables with columns of mixed type."""

import importlib
from typing import TYPE_CHECKING, Any

from mixfa.errors import DataError, DataWarning, HeywoodWarning

if TYPE_CHECKING:
    from mixfa.data import load_penguins, read_table
    from mixfa.estimators import MixedFactorAnalysis, load

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "DataWarning",
    "HeywoodWarning",
    "MixedFactorAnalysis",
    "load",
    "load_penguins",
    "read_table",
]

# Imported on first use, so that the command line answers --help without loading torch.
_HOMES = {
    "MixedFactorAnalysis": "mixfa.estimators",
    "load": "mixfa.estimators",
    "load_penguins": "mixfa.data",
    "read_table": "mixfa.data",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mixfa' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
