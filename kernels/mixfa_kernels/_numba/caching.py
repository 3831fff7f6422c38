"""A disk cache for numba functions that is keyed by all the sources that they can depend on.

numba checks only a function's own file, but the machine code also holds the helpers and constants
that the file imports. Here the key covers the module and its transitive imports, within the
function's own package and this one.

The first miss in a process logs a notice, as the wait that follows would look like a hang.
"""

import ast
import hashlib
import importlib.util
import inspect
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_IMPORT = re.compile(rb"\bimport\b")
_DEFINITION = re.compile(rb"^(@|def |class )", re.MULTILINE)
_log = logging.getLogger("mixfa_kernels")
_has_announced = False


def _announce_compilation(outlook: str) -> None:
    """Log the notice, unless this process has. numba calls this under its compiler's lock."""
    global _has_announced
    if not _has_announced:
        _has_announced = True
        # Python shows no lower level by default.
        _log.warning("mixfa is compiling its loops for this machine. %s", outlook)


class NoCache(NullCache):
    """Stands in for ``SourcesCache`` where that cannot work."""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce_compilation("For that to happen once, set NUMBA_CACHE_DIR to a writable folder.")


class SourcesCache(FunctionCache):
    """numba's cache, in the folder that numba chooses, with the sources' digest in its file names.

    A new stamp under the old names would not do. numba writes the index before the code, so a
    process that starts meanwhile would pair the new index with the old code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # At import and not at the first call, by when the files may differ from the loaded code.
        digest = sources_digest(function)
        self._current = f"{self._impl.filename_base}.{digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self._current, digest)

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
            super().save_overload(sig, data)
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
    """Find a module's file without importing it. A name that is no module has none."""
    package, *parts = module.split(".")
    for folder in getattr(sys.modules.get(package), "__path__", ()):
        stem = Path(folder, *parts)
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            if path.is_file():
                return path
    return None


@cache
def _read(module: str, path: Path, *version: int) -> tuple[bytes, frozenset[str]]:
    """Return a file's hash and what it imports. ``version`` makes a reload read it again."""
    source = path.read_bytes()
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    return hashlib.sha256(source).digest(), frozenset(_imports(_parse_head(source), package))


def _parse_head(source: bytes) -> ast.Module:
    """Parse up to the first definition after the last "import", which saves most of the time."""
    last_import = max((match.end() for match in _IMPORT.finditer(source)), default=0)
    if definition := _DEFINITION.search(source, last_import):
        with suppress(SyntaxError):  # the cut fell in a string
            return ast.parse(source[: definition.start()])
    return ast.parse(source)


def _imports(parent: ast.AST, package: str) -> Iterator[str]:
    """Yield the names that may be imported modules. Compiled code cannot use a function's own."""
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield origin
            yield from (f"{origin}.{alias.name}" for alias in node.names)
        elif not isinstance(node, ast.FunctionDef | ast.expr):
            yield from _imports(node, package)
