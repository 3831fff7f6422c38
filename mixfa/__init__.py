"""The latent structure of tables with columns of mixed type."""

import importlib
from typing import TYPE_CHECKING, Any

from mixfa.errors import (
    CostWarning,
    DataError,
    DataWarning,
    HeywoodWarning,
    IdentifiabilityWarning,
    MisfitWarning,
)
from mixfa.utils import followers as _followers
from mixfa.utils.version import __version__ as __version__

if TYPE_CHECKING:
    from mixfa.data import (
        Covariance,
        load_penguins,
        pivot_responses,
        read_table,
        simulate_binary_ica,
        simulate_grassmann,
        simulate_mmfa,
        simulate_ratings,
    )
    from mixfa.estimators import (
        GLFM,
        IRT,
        MMFA,
        SEM,
        AnomalyDetector,
        AutoregressiveModel,
        BinaryICA,
        DeepFactorModel,
        FactorMixture,
        GrassmannModel,
        LinearIVAE,
        MixedFactorAnalysis,
        SparseMMFA,
        compare,
        factorability,
        latent_correlations,
        load,
        pool,
        pool_fits,
    )
    from mixfa.estimators.core.resuming import resumable

__all__ = [
    "GLFM",
    "IRT",
    "MMFA",
    "SEM",
    "AnomalyDetector",
    "AutoregressiveModel",
    "BinaryICA",
    "CostWarning",
    "Covariance",
    "DataError",
    "DataWarning",
    "DeepFactorModel",
    "FactorMixture",
    "GrassmannModel",
    "HeywoodWarning",
    "IdentifiabilityWarning",
    "LinearIVAE",
    "MisfitWarning",
    "MixedFactorAnalysis",
    "SparseMMFA",
    "compare",
    "factorability",
    "latent_correlations",
    "load",
    "load_penguins",
    "pivot_responses",
    "pool",
    "pool_fits",
    "read_table",
    "resumable",
    "simulate_binary_ica",
    "simulate_grassmann",
    "simulate_mmfa",
    "simulate_ratings",
]

_followers.ignore_repeated_warnings()


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line answers --help without loading torch."""
    if name in ("distributions", "heads", "metrics", "nn"):
        return importlib.import_module(f"mixfa.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'mixfa' has no attribute {name!r}")
    if name == "resumable":  # it brings in Lightning, which applying a model never waits for
        return importlib.import_module("mixfa.estimators.core.resuming").resumable
    data = importlib.import_module("mixfa.data")
    return getattr(
        data if name in data.__all__ else importlib.import_module("mixfa.estimators"), name
    )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
