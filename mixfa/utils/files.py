"""Writing a file so that neither a crash nor a full disk leaves half of one."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mixfa.errors import DataError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces ``path`` if the block ends without error.

    An OSError from the block is raised again with ``path`` as its file name, because the error of
    a full disk names no file, and any other would name the temporary one.
    """
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise naming(error, target) from error
    finally:
        temporary.unlink(missing_ok=True)


def naming(error: OSError, path: str | os.PathLike[str]) -> OSError:
    """Return an error of the same kind that names ``path``."""
    return OSError(error.errno, os.strerror(error.errno) if error.errno else str(error), str(path))


def remove_partial_files(folder: Path) -> None:
    """Delete the temporary files that a killed process left behind."""
    for temporary in folder.glob(f".{'[0-9a-f]' * 32}.part"):
        temporary.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def copy_atomically(source: Path, target: Path) -> None:
    with atomic_path(target) as temporary:
        shutil.copyfile(source, temporary)


def refuse_overwriting(output: Path, inputs: Iterable[Path], fix: str) -> None:
    for source in inputs:
        if output.exists() and source.exists() and output.samefile(source):
            raise DataError(f"That would write over its input, {source}. {fix}")
