"""Giving each run a separate folder, even if several start in the same second."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mixfa.cli.hydra_versions import register_resolver
from mixfa.cli.messages import is_out_of_space
from mixfa.utils.files import naming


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
def claiming_folders(named: str | None) -> Iterator[None]:
    """Define the config resolver ``${new_folder:name}``, which gives one folder for each name.

    Hydra, logging and Lightning write to the run's folder too, and on a full disk their errors
    name no file. Such an error is raised again with the folder: the one claimed here, or else
    ``named``, which is the one on the command line.
    """
    claimed: dict[str, Path] = {}
    start = Path.cwd()

    def new_folder(name: str) -> str:
        if name not in claimed:
            claimed[name] = claim_folder(str(name))
        return str(claimed[name])

    register_resolver("new_folder", new_folder, replace=True)
    try:
        yield
    except OSError as error:
        if error.filename or not is_out_of_space(error):
            raise
        raise naming(error, start / next(iter(claimed.values()), named or "")) from error
    finally:
        for folder in claimed.values():
            with suppress(OSError):  # only an empty one is removed, as after --cfg hydra --resolve
                (start / folder).rmdir()
