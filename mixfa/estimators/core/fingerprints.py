"""Digests that tell whether a resumed fit has the inputs of its checkpoint."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.base import BaseEstimator
from torch import Tensor, nn

from mixfa.data.annotated import is_anndata, is_mudata, select_layer
from mixfa.data.frames import as_frame
from mixfa.data.joined import Block, JoinedTable
from mixfa.data.schema.vectors import holds_vectors


def frame_bytes(frame: pd.DataFrame) -> Iterator[bytes]:
    """Yield each column's name, and a hash of each of its cells together with the row's label."""
    for name, cells in frame.items():
        if holds_vectors(cells):  # printing an array rounds it, and omits the middle of a long one
            cells = pd.Series(list(map(_cell_digest, cells)), cells.index, object)
        plain = cells.astype(str) if cells.dtype == object else cells
        yield str(name).encode()
        yield pd.util.hash_pandas_object(plain).to_numpy().tobytes()


def _cell_digest(cell: Any) -> str:
    try:
        return hashlib.sha256(np.asarray(cell, dtype=float).tobytes()).hexdigest()
    except (TypeError, ValueError):
        return str(cell)


def fingerprint(value: Any) -> str:
    """A digest that is the same for equal values in any process.

    A pickle would not do: that of a table or a set can differ between processes.
    """
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


def file_fingerprint(path: Path) -> str:
    """A digest of a file's content, or of the contents of all the files in a folder."""
    digests = []
    for member in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
        with member.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return fingerprint(digests)


def _parts(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, nn.Module):  # its pickle would hold the addresses of its tensors
        value = type(value), repr(value), value.state_dict()
    if is_anndata(value) or is_mudata(value):
        value = select_layer(value, None)
    if isinstance(value, JoinedTable):
        value = list(value.blocks.items()), value.positions
    if isinstance(value, Block):
        value = vars(value)
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        value = matrix.shape, matrix.data, matrix.indices, matrix.indptr
    if isinstance(value, Tensor) and nn.parameter.is_lazy(value):
        value = None
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if isinstance(value, np.generic):
        value = value.item()
    if type(value).__module__.startswith("polars"):
        value = as_frame(value) if hasattr(value, "columns") else value.to_list()

    if isinstance(value, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(value)
        yield from frame_bytes(frame)
        for dtype in frame.dtypes:  # it determines the column's type and the order of its levels
            is_categorical = isinstance(dtype, pd.CategoricalDtype)
            yield repr((dtype.ordered, list(dtype.categories))) if is_categorical else str(dtype)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield from (repr((value.dtype, value.shape)), value.tobytes())
    elif isinstance(value, Mapping):
        yield from sorted(map(fingerprint, value.items()))
    elif isinstance(value, Set):
        yield from sorted(map(fingerprint, value))
    elif isinstance(value, list | tuple | range | np.ndarray | pd.Index):
        yield "sequence"
        yield from map(fingerprint, value)
    elif isinstance(value, BaseEstimator):  # the outer estimator's get_params lists its arguments
        yield type(value).__qualname__
    elif isinstance(value, type):
        yield value.__qualname__
    elif value is None or isinstance(value, str | int | float):
        yield repr(value)
    else:
        yield pickle.dumps(value)
