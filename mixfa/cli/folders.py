"""A folder of its own for each run, however many start in the same second."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from omegaconf import OmegaConf


def claim_folder(name: str) -> Path:
    """Make the first of ``name``, ``name_2``, ... that does not exist.

    Only one caller's ``mkdir`` can succeed, even among machines that share a disk.
    """
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    folder, numbers = Path(name), itertools.count(2)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = Path(f"{Path(name)}_{next(numbers)}")
        else:
            return folder


@contextmanager
def claiming_folders() -> Iterator[None]:
    """Give the config ``${new_folder:name}``, which is one folder throughout a command."""
    claimed: dict[str, Path] = {}
    start = Path.cwd()

    def new_folder(name: str) -> str:
        if name not in claimed:
            claimed[name] = claim_folder(str(name))
        return str(claimed[name])

    OmegaConf.register_new_resolver("new_folder", new_folder, replace=True)
    try:
        yield
    finally:
        for folder in claimed.values():
            with suppress(OSError):  # it goes only if it is empty, as after --cfg hydra --resolve
                (start / folder).rmdir()
