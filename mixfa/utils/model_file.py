"""The model file: safetensors, with a JSON description, a format version and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from mixfa.errors import DataError
from mixfa.utils.files import write_atomically
from mixfa.utils.version import __version__

FORMAT_VERSION = 3
NETWORK = "network"  # stands for the estimator's name in a file that mixfa.nn.save wrote
# safetensors limits its header to 100 MB, so a longer description than this is stored as a tensor
# of bytes. It is not compressed, so that a file never unpacks to more than its own size.
_MAX_HEADER_DESCRIPTION = 2**20
_DESCRIPTION_TENSOR = "__description__"


def write_model(
    path: str | os.PathLike[str], description: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    # The version is repeated in the description, where the checksum covers it.
    text = json.dumps(description | {"written_by": __version__, "format_version": FORMAT_VERSION})
    if len(text) > _MAX_HEADER_DESCRIPTION:
        tensors[_DESCRIPTION_TENSOR] = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8)
        text = ""
    metadata = {
        "format": "mixfa",
        "format_version": str(FORMAT_VERSION),
        "description": text,
        "sha256": _checksum(text, tensors),
    }
    write_atomically(path, save(tensors, metadata))


def read_model(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not Path(path).expanduser().is_file():
        raise DataError(f"There is no model file at {path}. Check the path.")
    damaged = f"{path} is damaged, or is not a mixfa model file. Copy it again, or fit again."
    try:
        with safe_open(Path(path).expanduser(), framework="pt") as file:
            metadata = file.metadata() or {}
            # Copied, because the originals map the file, which may later be overwritten.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, RuntimeError) as error:
        raise DataError(damaged) from error
    version = metadata.get("format_version", "")
    if metadata.get("format") != "mixfa" or not version.isdecimal() or int(version) < 1:
        raise DataError(damaged)
    if int(version) > FORMAT_VERSION:
        raise DataError(
            f"{path} was saved by a newer mixfa, in format version {version}. This one reads up "
            f"to version {FORMAT_VERSION}. Upgrade mixfa."
        )
    text = metadata.get("description", "")
    if metadata.get("sha256") != _checksum(text, tensors):
        raise DataError(damaged)
    stored = tensors.pop(_DESCRIPTION_TENSOR, None)
    try:
        description = json.loads(text if stored is None else stored.numpy().tobytes())
    except ValueError as error:
        raise DataError(damaged) from error
    if description.pop("format_version", int(version)) != int(version):  # earlier files have none
        raise DataError(damaged)
    return description, tensors


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        array = (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy()
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
