"""What users call: scikit-learn estimators that take and give DataFrames."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from mixfa.errors import DataError
from mixfa.utils.model_file import NETWORK, read_model

if TYPE_CHECKING:
    from mixfa.estimators.factor import MixedFactorAnalysis, factorability
    from mixfa.estimators.glfm.estimator import GLFM
    from mixfa.estimators.grassmann.estimator import GrassmannModel
    from mixfa.estimators.ica.estimator import BinaryICA
    from mixfa.estimators.ica.ivae import LinearIVAE
    from mixfa.estimators.mixture.estimator import FactorMixture
    from mixfa.estimators.mmfa.estimator import MMFA
    from mixfa.estimators.mmfa.ratings import SparseMMFA
    from mixfa.estimators.tools.anomalies import AnomalyDetector
    from mixfa.estimators.tools.correlations import latent_correlations
    from mixfa.estimators.tools.pooling import pool

# Each class's module. A file names its class, and only one in this table is ever built from a file.
ESTIMATORS = {
    "MixedFactorAnalysis": "factor",
    "BinaryICA": "ica.estimator",
    "LinearIVAE": "ica.ivae",
    "GrassmannModel": "grassmann.estimator",
    "MMFA": "mmfa.estimator",
    "SparseMMFA": "mmfa.ratings",
    "GLFM": "glfm.estimator",
    "FactorMixture": "mixture.estimator",
}
_MODULES = ESTIMATORS | {
    "AnomalyDetector": "tools.anomalies",
    "factorability": "factor",
    "latent_correlations": "tools.correlations",
    "pool": "tools.pooling",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a run waits only for its own model."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that ``save`` wrote. Nothing in the file is unpickled or run.

    Parameters
    ----------
    path : str or path
        The model file.

    Returns
    -------
    estimator
        Fitted, and of the class that was saved.

    Raises
    ------
    DataError
        If the file is missing, damaged, or from a newer mixfa.

    Examples
    --------
    >>> import tempfile, mixfa
    >>> model = mixfa.MixedFactorAnalysis(1, n_init=1).fit(mixfa.load_penguins())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.safetensors")
    ...     mixfa.load(f"{folder}/model.safetensors").n_components_
    1
    """
    description, tensors = read_model(path)
    name = description["estimator"]
    if name == NETWORK:
        raise DataError(f"{path} holds a network and no estimator. Open it with mixfa.nn.load.")
    if name not in ESTIMATORS:
        raise DataError(f"{path} holds a {name}, which this mixfa does not have. Upgrade mixfa.")
    try:
        return __getattr__(name)._restore(description, tensors)
    except (KeyError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path} does not hold a {name} that this mixfa can build ({error}). It was written "
            f"by mixfa {description['written_by']}; open it with that version or a later one."
        ) from error


__all__ = [
    "GLFM",
    "MMFA",
    "AnomalyDetector",
    "BinaryICA",
    "FactorMixture",
    "GrassmannModel",
    "LinearIVAE",
    "MixedFactorAnalysis",
    "SparseMMFA",
    "factorability",
    "latent_correlations",
    "load",
    "pool",
]
