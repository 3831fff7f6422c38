"""AnnData and MuData. Their packages are optional, and are imported only to read a file."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixfa.data.joined import Block, JoinedTable
from mixfa.errors import DataError, listing
from mixfa.utils.warning_filters import ignoring

SUFFIXES = (".h5ad", ".h5mu")


def _is_instance(data: Any, package: str, name: str) -> bool:
    """No object can be of a class whose package was never imported."""
    return isinstance(data, getattr(sys.modules.get(package), name, ()))


def is_anndata(data: Any) -> bool:
    return _is_instance(data, "anndata", "AnnData")


def is_mudata(data: Any) -> bool:
    return _is_instance(data, "mudata", "MuData")


def select_layer(data: Any, layer: str | Mapping[str, str] | None) -> JoinedTable:
    """Choose a layer of an AnnData or a MuData to model, such as the raw counts, in place of ``X``.

    Parameters
    ----------
    data : AnnData or MuData
        It is not changed. A backed matrix is read into memory, and stays sparse if it is.
    layer : str, dict or None
        The layer's name, or None for ``X``. In a MuData, the modalities that lack the layer keep
        their ``X``. A dict names the layer of each modality that is to change.

    Returns
    -------
    table
        To pass as ``X`` to an estimator's methods. Its rows are those of ``data.obs``.
    """
    if not is_anndata(data) and not is_mudata(data):
        raise DataError(f"Only an AnnData or a MuData has layers, not a {type(data).__name__}.")
    if is_mudata(data) and data.axis == 1:
        raise DataError(
            "This MuData has axis=1, so its parts are different samples and not views. Join them "
            "with anndata.concat."
        )
    parts = dict(data.mod) if is_mudata(data) else {None: data}
    layers = {view: list(part.layers) for view, part in parts.items()}
    chosen: Any = layer
    if not isinstance(layer, Mapping):
        chosen = {view: layer for view in parts if layer in layers[view]}
    if (layer and not chosen) or any(x not in layers.get(v, ()) for v, x in chosen.items()):
        raise DataError(f"There is no layer {layer!r}. The layers are {layers.get(None, layers)}.")
    blocks = {view: annotated_block(part, chosen.get(view)) for view, part in parts.items()}
    return JoinedTable.join(blocks, data.obs_names)


def annotated_block(data: Any, layer: str | None = None) -> Block:
    """Take an AnnData's ``X``, or one of its layers."""
    if (matrix := data.X if layer is None else data.layers[layer]) is None:
        raise DataError(
            f"The AnnData has no X. Choose one of its layers, {listing(list(data.layers))}, with "
            "mixfa.data.select_layer or data.layer."
        )
    if data.var_names.has_duplicates:
        repeated = data.var_names[data.var_names.duplicated()].unique().tolist()
        raise DataError(
            f"More than one variable is called {listing(repeated)}. Call var_names_make_unique()."
        )
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    is_sparse = sparse.issparse(matrix)
    cells = sparse.csr_array(matrix) if is_sparse else pd.DataFrame(np.asarray(matrix), copy=False)
    return Block(cells, data.var_names.rename(None), data.obs_names.copy())


def sample_covariates(data: Any) -> pd.DataFrame | None:
    """Return the ``obs`` of an AnnData, or of a MuData and its modalities, and otherwise None."""
    if is_anndata(data):
        return data.obs.copy()
    if not is_mudata(data):
        return None
    tables = [data.obs]
    for view, part in data.mod.items():
        # Some versions of mudata copy these columns to the MuData's own obs, and others do not.
        lacking = [x for x in part.obs if x not in data.obs and f"{view}:{x}" not in data.obs]
        if lacking:
            tables.append(part.obs[lacking].add_prefix(f"{view}:").reindex(data.obs_names))
    return pd.concat(tables, axis=1)


def read_annotated(path: Path) -> Any:
    """Read an .h5ad or .h5mu file."""
    try:
        # They warn of their own future defaults, and of repeated names, which a fit reports itself.
        with ignoring(FutureWarning, DeprecationWarning, UserWarning):
            if path.suffix.lower() == ".h5mu":
                from mudata import read_h5mu as read
            else:
                from anndata import read_h5ad as read
            return read(path)
    except ImportError as error:
        raise DataError(
            f"{path}: Reading it needs {error.name}. Install mixfa with the extra [anndata]."
        ) from None
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path}: Cannot read it as {path.suffix} ({error}). Check it.") from None
