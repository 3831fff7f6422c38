"""What users call: scikit-learn estimators that take and give DataFrames."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from torch import nn

from mixfa.errors import DataError
from mixfa.utils.model_file import NETWORK, read_model

if TYPE_CHECKING:
    from mixfa.estimators.factor.adequacy import factorability as factorability
    from mixfa.estimators.factor_analysis import MixedFactorAnalysis as MixedFactorAnalysis
    from mixfa.estimators.glfm.estimator import GLFM as GLFM
    from mixfa.estimators.grassmann.estimator import GrassmannModel as GrassmannModel
    from mixfa.estimators.ica.estimator import BinaryICA as BinaryICA
    from mixfa.estimators.ica.ivae import LinearIVAE as LinearIVAE
    from mixfa.estimators.irt.estimator import IRT as IRT
    from mixfa.estimators.mixture.estimator import FactorMixture as FactorMixture
    from mixfa.estimators.mmfa.estimator import MMFA as MMFA
    from mixfa.estimators.mmfa.ratings import SparseMMFA as SparseMMFA
    from mixfa.estimators.networks.autoregressive import AutoregressiveModel as AutoregressiveModel
    from mixfa.estimators.networks.deep import DeepFactorModel as DeepFactorModel
    from mixfa.estimators.structural.estimator import SEM as SEM
    from mixfa.estimators.tools.anomalies import AnomalyDetector as AnomalyDetector
    from mixfa.estimators.tools.comparison import compare as compare
    from mixfa.estimators.tools.correlations import latent_correlations as latent_correlations
    from mixfa.estimators.tools.pooled_fits import pool_fits as pool_fits
    from mixfa.estimators.tools.pooling import pool as pool

# Each class's module. A model file names its class, which must be in this table to be built.
ESTIMATORS = {
    "MixedFactorAnalysis": "factor_analysis",
    "SEM": "structural.estimator",
    "IRT": "irt.estimator",
    "BinaryICA": "ica.estimator",
    "LinearIVAE": "ica.ivae",
    "GrassmannModel": "grassmann.estimator",
    "MMFA": "mmfa.estimator",
    "SparseMMFA": "mmfa.ratings",
    "GLFM": "glfm.estimator",
    "FactorMixture": "mixture.estimator",
    "DeepFactorModel": "networks.deep",
    "AutoregressiveModel": "networks.autoregressive",
}
_MODULES = ESTIMATORS | {
    "AnomalyDetector": "tools.anomalies",
    "compare": "tools.comparison",
    "factorability": "factor.adequacy",
    "latent_correlations": "tools.correlations",
    "pool": "tools.pooling",
    "pool_fits": "tools.pooled_fits",
}
__all__ = [*_MODULES, "load"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that a run waits only for its own model."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


def load(path: str | os.PathLike[str], **modules: nn.Module) -> Any:
    """Open a model that ``save`` wrote. Nothing in the file is unpickled or run.

    Parameters
    ----------
    path : str or path
        The model file.
    **modules : torch.nn.Module
        For a `DeepFactorModel` with your own ``encoder`` or ``decoder``: a new module of the same
        structure. A file holds weights and no code.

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
    if modules.keys() != (needed := description.get("modules", {})).keys():
        call = "".join(f", {key}={kind}(...)" for key, kind in needed.items())
        raise DataError(
            f"{path} was saved with {' and '.join(needed) or 'no module'} of your own, and holds "
            f"no code. Open it with mixfa.load(path{call})."
        )
    try:
        return __getattr__(name)._restore(description, tensors, **modules)
    except (KeyError, TypeError, RuntimeError) as error:
        if modules:
            raise DataError(
                f"Build your modules as they were when {path} was saved. {error}"
            ) from None
        raise DataError(
            f"{path} does not hold a {name} that this mixfa can build ({error}). It was written "
            f"by mixfa {description['written_by']}; open it with that version or a later one."
        ) from error
