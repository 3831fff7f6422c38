"""Drawing a run's plots in a second process, while the first goes on with the held-out fit."""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from multiprocessing.connection import Connection

import torch

Images = dict[str, bytes]


@contextmanager
def in_background(draw: Callable[[], Images]) -> Iterator[Mapping[str, bytes]]:
    """Start ``draw`` in a forked process, and give a mapping that waits for it on first use.

    matplotlib holds the GIL, so a thread would not help, and a spawned process would first have to
    import torch. With no core to spare, or if the process fails, ``draw`` runs here on first use.
    """
    may_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if not may_fork or torch.get_num_threads() == 1:
        yield _Pending(draw, None)
        return
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_send, args=(draw, receiver, sender))
    with receiver:
        # Python 3.12 warns of other threads. As in a DataLoader's worker, the child needs none.
        no_warning = warnings.catch_warnings(action="ignore", category=DeprecationWarning)
        with sender, no_warning, suppress(OSError):  # such as too little memory
            child.start()
        try:
            yield _Pending(draw, receiver)
        finally:
            if child.pid is not None:
                child.kill()
                child.join()


def _send(draw: Callable[[], Images], receiver: Connection, sender: Connection) -> None:
    """The child's work. It prints nothing: the parent repeats its warnings, or its failure."""
    receiver.close()  # or it would wait for ever on a parent that was killed
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    with suppress(Exception), warnings.catch_warnings(record=True) as caught:
        images = draw()
        sender.send((images, [warning.message for warning in caught]))


class _Pending(Mapping[str, bytes]):
    def __init__(self, draw: Callable[[], Images], receiver: Connection | None) -> None:
        self._draw, self._receiver = draw, receiver

    @cached_property
    def _images(self) -> Images:
        if self._receiver is not None:
            with suppress(EOFError, OSError):
                images, messages = self._receiver.recv()
                for message in messages:
                    warnings.warn(message, stacklevel=1)
                return images
        return self._draw()

    def __getitem__(self, name: str) -> bytes:
        return self._images[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._images)

    def __len__(self) -> int:
        return len(self._images)
