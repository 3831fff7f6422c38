"""What must be read from the command and the environment before Hydra makes a folder."""

import importlib
import os
import sys
from pathlib import Path
from typing import Any

from mixfa.errors import DataError

LONE_FOLLOWER = (
    "This process was started as one of several, but the trainer has one device. Set "
    "trainer.devices and trainer.num_nodes, or unset RANK, LOCAL_RANK and NODE_RANK."
)


def is_follower() -> bool:
    """Whether Lightning or torchrun started this process as other than the main one (rank 0)."""
    names = "RANK", "LOCAL_RANK", "NODE_RANK"
    return any(os.environ.get(name, "0") not in ("0", "-1", "") for name in names)


def checkpoint_at(place: Any) -> Path:
    """Find the checkpoint file, given either its path or its run's folder."""
    path = Path(str(place)).expanduser().resolve()
    for found in (path, path / "last.ckpt", path / "checkpoints" / "last.ckpt"):
        if found.is_file():
            return found
    raise DataError(
        f"There is no checkpoint at {place}. Name a run's folder or its checkpoints/last.ckpt. "
        "A run that ended within its first epoch has none, and must be started again."
    )


def as_names(setting: Any) -> list[str]:
    """List a setting's one or more names as text, since Hydra reads 2019 as a number."""
    return [str(name) for name in (setting if isinstance(setting, list) else [setting])]


def import_modules(names: Any) -> None:
    """Import the user's modules that define heads. They may lie in the working folder."""
    for name in as_names(names):
        sys.path.append(str(Path.cwd()))
        try:
            importlib.import_module(name.removesuffix(".py"))
        except ImportError as error:
            raise DataError(
                f"Cannot import {name} ({error}). Name a module in this folder."
            ) from None
        finally:
            sys.path.remove(str(Path.cwd()))
