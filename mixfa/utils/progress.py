"""One line on the terminal that says what a long call is doing.

The outermost `phase` in a thread owns the line, and the phases within it add their names and counts
to it. A second thread draws it, so its clock also runs during work that counts no steps. Unless the
call lasts a second, and its output goes to a terminal or a notebook, nothing is shown.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import TracebackType
from typing import Any, ParamSpec, Self, TypeVar

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

DELAY = 1.0  # seconds before the line appears
_INTERVAL = 0.2  # between redrawings. A shorter phase is left out, as it would only flicker.


class _Line:
    """The phases that are under way in one thread, from the outermost, and their display."""

    def __init__(self) -> None:
        self.phases: list[Phase] = []
        self.n_hiding = 0  # the reasons not to show it
        self._ended = threading.Event()
        self._drawer: threading.Thread | None = None

    def open(self) -> None:
        if _is_watched():
            # Imported here, since two threads that import the same package can deadlock.
            from tqdm.auto import tqdm

            self._drawer = threading.Thread(target=self._draw, args=(tqdm,), daemon=True)
            self._drawer.start()

    def close(self) -> None:
        self._ended.set()
        if self._drawer is not None:
            self._drawer.join()

    def describe(self) -> str:
        """Give, for example, "fitting [00:12]: testing the groups 3/60"."""
        now, phases = time.monotonic(), self.phases.copy()
        if not phases:
            return ""
        minutes, seconds = divmod(int(now - phases[0].began), 60)
        parts = [str(each) for each in phases[1:] if now - each.began >= min(_INTERVAL, DELAY)]
        parts = [part for part in dict.fromkeys(parts) if part and part != phases[0].name]
        return f"{phases[0]} [{minutes:02}:{seconds:02}]" + ": " * bool(parts) + ", ".join(parts)

    def _draw(self, tqdm: Any) -> None:
        bar, wait = None, DELAY
        while not self._ended.wait(wait):
            wait = _INTERVAL
            if not self.n_hiding:
                if bar is None:
                    bar = tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True, disable=None)
                bar.set_description_str(self.describe())
                # A warning then overwrites the line, and does not follow it.
                if sys.stderr.isatty():
                    print(end="\r", file=sys.stderr, flush=True)
            elif bar is not None:
                bar = bar.close()
        if bar is not None:
            bar.close()


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


def _is_watched() -> bool:
    if os.environ.get("LOCAL_RANK", "0") != "0":  # the processes of a fit share one terminal
        return False
    try:
        return sys.stderr.isatty() or "ipykernel" in sys.modules
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


class Phase:
    """A named part of the work, as a context manager or a decorator.

    It is not made with ``contextlib``, whose frames would stand between a warning and the user's
    line.
    """

    def __init__(self, name: str = "", total: int | None = None) -> None:
        self.name, self.total = name, total
        self.n_done, self.remark = 0, ""

    def advance(self, steps: int = 1) -> None:
        self.n_done += steps

    def __str__(self) -> str:
        if self.total is None:
            count = f"{self.n_done:,}" if self.n_done else ""
        elif self.name:
            count = f"{self.n_done:,}/{self.total:,}"
        else:  # unnamed steps, such as chunks, mean nothing to the user
            count = f"{self.n_done / self.total:.0%}" if self.total > 1 else ""
        return " ".join(filter(None, [self.name, count, self.remark]))

    def __enter__(self) -> Self:
        self.began, line = time.monotonic(), _line.get()
        self._is_outermost, self._line = line is None, line or _Line()
        self._line.phases.append(self)
        if self._is_outermost:
            self._line.open()
            _line.set(self._line)
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._line.phases.remove(self)
        if self._is_outermost:
            _line.set(None)
            self._line.close()
        if isinstance(error, SystemError) and (interrupt := _interrupt_behind(error)):
            raise interrupt from None

    def __call__(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def in_phase(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with Phase(self.name):
                return function(*args, **kwargs)

        return in_phase


def phase(name: str) -> Phase:
    """Name a part of the work, whose steps may be counted with ``advance``."""
    return Phase(name)


def _interrupt_behind(error: BaseException) -> KeyboardInterrupt | None:
    """Find a Ctrl-C that arrived as a compiled function returned, which numba reports wrongly."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return cause if isinstance(cause, KeyboardInterrupt) else None


def tracked(items: Iterable[Item], name: str = "") -> Iterator[Item]:
    """Yield the items, and count them on the line of the enclosing phase, if there is one."""
    if _line.get() is None:  # a loop that is left early could not be relied on to clear its own
        yield from items
        return
    with Phase(name, len(items) if isinstance(items, Sized) else None) as steps:
        for item in items:
            yield item
            steps.advance()


def announce(remark: str) -> None:
    """Put a remark on the line until the outermost phase ends. A signal handler may call this."""
    if (line := _line.get()) is not None and line.phases:
        line.phases[0].remark = remark


def hide_progress() -> None:
    """Show nothing until the outermost phase ends."""
    if (line := _line.get()) is not None:
        line.n_hiding += 1


@contextmanager
def progress_hidden() -> Iterator[None]:
    """Show nothing within this block, in which another progress bar has the terminal."""
    line = _line.get() or _Line()
    line.n_hiding += 1
    try:
        yield
    finally:
        line.n_hiding -= 1
