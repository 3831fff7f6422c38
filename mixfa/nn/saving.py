"""Saving a network with the encoding of its table, and building it again, without pickle."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.errors import DataError
from mixfa.heads.custom import find_head
from mixfa.nn.embedding import TableEmbedding
from mixfa.nn.likelihood import TableLikelihood
from mixfa.nn.part import TablePart, table_parts
from mixfa.utils.model_file import NETWORK, read_model, write_model


def save(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a module's weights and its table's encoding as safetensors, atomically.

    Parameters
    ----------
    module : torch.nn.Module
        A `TableEmbedding` or a `TableLikelihood`, or any module that contains some. They must all
        have one encoding, and the module must not be wrapped by ``torch.compile``.
    path : str or path
        Where to write it. `load` opens it.
    """
    if not isinstance(module, nn.Module) or not (parts := table_parts(module)):
        raise DataError(
            "save takes a module that is or contains a TableEmbedding or a TableLikelihood, and "
            f"then the path. It was given a {type(module).__name__} that has none."
        )
    encodings = [part.encoding.to_json() for part in parts.values()]
    if any(encoding != encodings[0] for encoding in encodings):
        raise DataError(
            "The module's parts have different encodings, and a file holds one. Save the parts of "
            "each table in a file of their own."
        )
    description = {
        "estimator": NETWORK,
        "class": type(module).__name__,
        "columns": encodings[0],
        "parts": {name: _description(part) for name, part in parts.items()},
    }
    write_model(path, description, module.state_dict())


def load(
    path: str | os.PathLike[str], build: Callable[[TableEncoding], nn.Module] | None = None
) -> Any:
    """Open a file that `save` wrote. Nothing in it is run or imported.

    Parameters
    ----------
    path : str or path
        The file.
    build : callable, optional
        Makes your own module from the encoding, with ``values=None`` for its parts. A
        `TableEmbedding` or a `TableLikelihood` that was saved alone does not need it.

    Returns
    -------
    torch.nn.Module
        With the saved weights in their saved dtypes, on the CPU and in evaluation mode.

    Raises
    ------
    DataError
        If the file is missing or damaged, or if ``build`` makes another module than was saved.

    Examples
    --------
    >>> import tempfile, mixfa
    >>> table = mixfa.load_penguins()
    >>> encoding = mixfa.nn.TableEncoding.learn(table)
    >>> likelihood = mixfa.nn.TableLikelihood(encoding, encoding.encode(table).float())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(likelihood, f"{folder}/likelihood.safetensors")
    ...     load(f"{folder}/likelihood.safetensors").encoding.levels["sex"]
    ('female', 'male')
    """
    description, tensors = read_model(path)
    if description["estimator"] != NETWORK:
        raise DataError(f"{path} holds a {description['estimator']}. Open it with mixfa.load.")
    encoding, stored = TableEncoding.from_json(description["columns"]), description["parts"]
    if build is not None:
        module = build(encoding)
    elif "" in stored:
        module = _built(encoding, stored[""])
    else:
        raise DataError(
            f"{path} holds a {description['class']}, which is your own code. Say how to make one: "
            f"load(path, lambda encoding: {description['class']}(encoding, None))."
        )
    parts = table_parts(module)
    for name in sorted(parts.keys() | stored.keys()):
        built = _description(parts[name]) if name in parts else None
        if _structure(built) != _structure(stored.get(name)):
            raise DataError(
                f"build makes another module than {path} holds. Its part {name!r} was saved as "
                f"{_structure(stored.get(name))}, and is built as {_structure(built)}. Build it as "
                "it was."
            )
        if isinstance(part := parts[name], TableLikelihood):
            part._needs_size_factor = stored[name]["needs_size_factor"]
    for name, child in module.named_modules():  # to their saved dtypes, with their unsaved buffers
        keys = (f"{name}.{key}".lstrip(".") for key in child.state_dict())
        dtypes = {tensors[key].dtype for key in keys if key in tensors}
        if len(floating := [dtype for dtype in dtypes if dtype.is_floating_point]) == 1:
            child.to(floating[0])
    try:
        module.load_state_dict(tensors)
    except RuntimeError as error:
        raise DataError(f"build makes another module than {path} holds. {error}") from None
    return module.eval()


def _description(part: TablePart) -> dict[str, Any]:
    arguments = to_json(part._arguments())
    if not isinstance(part, TableLikelihood):
        return {"class": "TableEmbedding", "arguments": arguments}
    needs_size = part._needs_size_factor
    return {"class": "TableLikelihood", "arguments": arguments, "needs_size_factor": needs_size}


def _structure(description: dict[str, Any] | None) -> Any:
    return description and (description["class"], from_json(description["arguments"]))


def _built(encoding: TableEncoding, description: dict[str, Any]) -> TablePart:
    arguments = from_json(description["arguments"])
    if description["class"] == "TableEmbedding":
        return TableEmbedding(encoding, None, **arguments)
    stored = arguments.pop("heads").items()
    heads = {key: partial(find_head(name), **options) for key, (name, options) in stored}
    return TableLikelihood(encoding, None, heads=heads, **arguments)
