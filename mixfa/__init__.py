"""The latent structure of tables with columns of mixed type."""

import importlib
from typing import TYPE_CHECKING, Any

from mixfa.errors import DataError, DataWarning, HeywoodWarning, IdentifiabilityWarning

if TYPE_CHECKING:
    from mixfa.data import load_penguins, read_table, simulate_binary_ica, simulate_grassmann
    from mixfa.estimators import (
        BinaryICA,
        GrassmannModel,
        LinearIVAE,
        MixedFactorAnalysis,
        latent_correlations,
        load,
    )

__version__ = "0.1.0"
__all__ = [
    "BinaryICA",
    "DataError",
    "DataWarning",
    "GrassmannModel",
    "HeywoodWarning",
    "IdentifiabilityWarning",
    "LinearIVAE",
    "MixedFactorAnalysis",
    "latent_correlations",
    "load",
    "load_penguins",
    "read_table",
    "simulate_binary_ica",
    "simulate_grassmann",
]

# Imported on first use, so that the command line answers --help without loading torch.
_HOMES = {
    "BinaryICA": "mixfa.estimators",
    "GrassmannModel": "mixfa.estimators",
    "LinearIVAE": "mixfa.estimators",
    "MixedFactorAnalysis": "mixfa.estimators",
    "latent_correlations": "mixfa.estimators",
    "load": "mixfa.estimators",
    "load_penguins": "mixfa.data",
    "read_table": "mixfa.data",
    "simulate_binary_ica": "mixfa.data",
    "simulate_grassmann": "mixfa.data",
}


def __getattr__(name: str) -> Any:
    if name in ("distributions", "heads", "metrics"):
        return importlib.import_module(f"mixfa.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'mixfa' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
