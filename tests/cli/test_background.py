import multiprocessing
import os
import sys
import threading
import warnings
from pathlib import Path

import pytest
import torch

from mixfa.cli.background import in_background

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it forks only on Linux")
PARENT = os.getpid()


@pytest.fixture(autouse=True)
def two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


def whose():
    return {"drawn by": b"parent" if os.getpid() == PARENT else b"child"}


def test_the_child_can_use_torch_and_its_warnings_reach_the_parent():
    def draw():
        warnings.warn("few rows", RuntimeWarning, stacklevel=1)
        return whose() | {"large": bytes(int(torch.ones(2**20).exp().log().round().sum()))}

    torch.ones(2**20).exp()  # which starts OpenMP's threads
    with in_background(draw) as images, pytest.warns(RuntimeWarning, match="few rows"):
        assert images == {"drawn by": b"child", "large": bytes(2**20)}


def test_one_thread_means_one_process():
    torch.set_num_threads(1)
    with in_background(whose) as images:
        assert images["drawn by"] == b"parent"


def test_the_parent_draws_if_the_child_dies_or_cannot_start(monkeypatch):
    def refuse():
        raise OSError("Cannot allocate memory")

    with in_background(lambda: whose() if os.getpid() == PARENT else os._exit(1)) as images:
        assert images["drawn by"] == b"parent"
    monkeypatch.setattr(os, "fork", refuse)
    with in_background(whose) as images:
        assert images["drawn by"] == b"parent"


def test_an_error_is_raised_in_the_parent_alone(capfd):
    with in_background(lambda: 1 / 0) as images, pytest.raises(ZeroDivisionError):
        len(images)
    assert not capfd.readouterr().err


def test_a_run_that_stops_does_not_wait_for_its_plots():
    with in_background(threading.Event().wait):
        (child,) = (c for c in multiprocessing.active_children() if "Fork" in c.name)
    assert not child.is_alive()


def test_a_run_writes_the_same_plots_either_way(train):
    for threads in (2, 1):
        torch.set_num_threads(threads)
        assert train("model.n_init=1", "holdout=0", f"hydra.run.dir=on_{threads}")[0] == 0
    forked, alone = (sorted(Path(name).glob("*.png")) for name in ("on_2", "on_1"))
    assert [path.name for path in forked] == [path.name for path in alone] != []
    assert Path("on_2/loadings.png").read_bytes() == Path("on_1/loadings.png").read_bytes()
