"""A disk cache for numba functions that is keyed by all the sources that they can depend on.

numba checks only a function's own file, but the machine code also holds the helpers and constants
that the file imports. Here the key covers the module and its transitive imports, within the
function's own package and this one.

A damaged file counts as a miss. The first miss in a process logs a notice, as the wait that follows
would otherwise look like a hang.

numba has no public way to extend the key or to check a file. This module therefore subclasses the
private classes of ``numba.core.caching``, which is why pyproject.toml caps numba's version.
"""

import ast
import hashlib
import importlib.util
import inspect
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_log = logging.getLogger("mixfa_kernels")
_has_announced = False


def use_cache(dispatcher: Any) -> None:
    """Attach the cache to a function from ``njit``, as ``cache=True`` attaches numba's own."""
    try:
        dispatcher._cache = _SourcesCache(dispatcher.py_func)
    except (RuntimeError, OSError):  # no folder to write to, or no source files to hash
        dispatcher._cache = _NoCache()


def _announce_compilation(outlook: str) -> None:
    """Log the notice, once per process. numba holds its compiler's lock during this call."""
    global _has_announced
    if not _has_announced:
        _has_announced = True
        # By default, Python shows nothing below a warning.
        _log.warning("mixfa is compiling its loops for this machine. %s", outlook)


class _NoCache(NullCache):
    """Stands in for ``_SourcesCache`` where that cannot work."""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce_compilation("For that to happen once, set NUMBA_CACHE_DIR to a writable folder.")


class _CheckedFiles(IndexDataCacheFile):
    """A function's index and code files, of which a damaged one is treated as missing.

    The code ends with a checksum, which pickle ignores. Damaged machine code may still unpickle,
    and would then crash the process or give wrong results.
    """

    def _dump(self, obj: Any) -> bytes:
        content = super()._dump(obj)
        return content + hashlib.sha256(content).digest()

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        is_intact = hashlib.sha256(content[:-32]).digest() == content[-32:]
        return super()._load_data(name) if is_intact else None

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # unpickling damaged bytes can raise nearly anything
            return {}


class _SourcesCache(FunctionCache):
    """numba's cache, in the folder that numba chooses, with the sources' digest in its file names.

    It would not be enough to record the digest in the index. numba writes the index before the
    code, so a process that starts in between would pair the new index with the old code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Hash at import, because by the first call the files may differ from the loaded code.
        digest = sources_digest(function)
        self._current = f"{self._impl.filename_base}.{digest}"
        self._cache_file = _CheckedFiles(self.cache_path, self._current, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the saved code, or None, after which numba compiles it."""
        code = super().load_overload(sig, target_context)
        if code is None:
            _announce_compilation("That takes some seconds, and happens once for each model.")
        return code

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the code, and delete what was compiled from other sources."""
        # A full disk, or a folder that has become read-only, must not end a fit.
        with suppress(OSError):
            try:
                super().save_overload(sig, data)
            except RuntimeError as error:
                # A Ctrl-C during LLVM's work is raised in the callback that receives the machine
                # code. ctypes discards it, and the code with it.
                if "no compiled object" in str(error):
                    raise KeyboardInterrupt from None
                raise
            for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                if not path.name.startswith(self._current):
                    path.unlink()


def sources_digest(function: Callable[..., Any]) -> str:
    """Hash the function's file, and the files that it imports, directly or not."""
    packages = {name.partition(".")[0] for name in (function.__module__, __name__)}
    digests: dict[str, bytes] = {}
    pending = [(function.__module__, Path(inspect.getfile(function)))]
    while pending:
        module, path = pending.pop()
        if module not in digests:
            status = path.stat()
            digests[module], imports = _read(module, path, status.st_mtime_ns, status.st_size)
            ours = (name for name in imports if name.partition(".")[0] in packages)
            pending += [(name, source) for name in ours if (source := _source_file(name))]
    return hashlib.sha256(b"".join(digests[name] for name in sorted(digests))).hexdigest()[:16]


@cache
def _source_file(module: str) -> Path | None:
    """Find a module's file without importing it. Return None if the name is not a module."""
    package, *parts = module.split(".")
    for folder in getattr(sys.modules.get(package), "__path__", ()):
        stem = Path(folder, *parts)
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            if path.is_file():
                return path
    return None


@cache
def _read(module: str, path: Path, *version: int) -> tuple[bytes, frozenset[str]]:
    """Return a file's hash and its imports. ``version`` invalidates the memo after an edit."""
    source = path.read_bytes()
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    return hashlib.sha256(source).digest(), frozenset(_imports(ast.parse(source), package))


def _imports(parent: ast.AST, package: str) -> Iterator[str]:
    """Yield the names that may be modules, except in functions, where numba cannot import."""
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield origin
            yield from (f"{origin}.{alias.name}" for alias in node.names)
        elif not isinstance(node, ast.FunctionDef | ast.expr):
            yield from _imports(node, package)
