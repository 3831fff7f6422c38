"""How warnings and a user's mistakes reach the terminal."""

import errno
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mixfa.errors import FIT_WARNINGS, DataError


@contextmanager
def plain_warnings(show: Callable[[str], None]) -> Iterator[None]:
    """Pass warnings to ``show`` as plain text, without their source lines.

    A fit's warnings are shown every time, because each job of a sweep needs them in its log.
    """
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        for category in (*FIT_WARNINGS, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = lambda message, *_, **__: show(f"warning: {message}")
        yield


def is_out_of_space(error: BaseException) -> bool:
    """Whether a write failed on a full disk, a quota or a limit on the size of a file."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def print_error(message: str) -> None:
    print(f"error: {message}", file=sys.stderr, flush=True)


@contextmanager
def exit_on_mistakes(
    describe: Callable[[BaseException], str],
    *more: type[BaseException],
    show: Callable[[str], None] = print_error,
) -> Iterator[None]:
    """Show a user's mistake or a failed write as one message, and exit with status 2.

    ``describe`` words the error, and ``more`` lists further classes of error to treat so.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not crash a narrow console
        sys.stdout.reconfigure(errors="backslashreplace")
    mistakes: tuple[type[BaseException], ...] = (DataError, FloatingPointError, OSError, *more)
    try:
        yield
    except mistakes as error:
        advice = ". Free some space, or write elsewhere." if is_out_of_space(error) else ""
        show(describe(error) + advice)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
