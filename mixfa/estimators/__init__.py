"""What users call: scikit-learn estimators that take and give DataFrames."""

import os
from typing import Any

from mixfa.errors import DataError
from mixfa.estimators.core.fitted import FittedEstimator
from mixfa.estimators.core.storage import read_model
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

# A file names its class, and only a class in this table is ever built from one.
ESTIMATORS: dict[str, type[FittedEstimator]] = {
    estimator.stored_as: estimator
    for estimator in (
        MixedFactorAnalysis,
        BinaryICA,
        LinearIVAE,
        GrassmannModel,
        MMFA,
        SparseMMFA,
        GLFM,
        FactorMixture,
    )
}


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
    if name not in ESTIMATORS:
        raise DataError(f"{path} holds a {name}, which this mixfa does not have. Upgrade mixfa.")
    try:
        return ESTIMATORS[name]._restore(description, tensors)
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
