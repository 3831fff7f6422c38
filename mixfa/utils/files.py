"""Writing a file so that a crash never leaves half of one."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mixfa.errors import DataError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write, which replaces ``path`` if the block ends without error."""
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Delete the temporary files that a killed process left behind."""
    for temporary in folder.glob(f".{'[0-9a-f]' * 32}.part"):
        temporary.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def refuse_overwriting(output: Path, inputs: Iterable[Path], fix: str) -> None:
    for source in inputs:
        if output.exists() and source.exists() and output.samefile(source):
            raise DataError(f"That would write over its input, {source}. {fix}")
