"""The line of progress, and stopping with Ctrl-C."""

import inspect
import io
import signal
import sys
import threading
import time
import warnings

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback, TQDMProgressBar

import mixfa
from mixfa.errors import warn, warn_of_cost
from mixfa.utils import progress
from mixfa.utils.progress import phase, tracked
from mixfa_kernels.threads import on_threads, stop_if_abandoned
from tables import mixed_table

PATIENCE = 30  # seconds, after which a test that waits for another thread fails


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + PATIENCE
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()[-200:]
            time.sleep(0.002)


@pytest.fixture
def terminal(monkeypatch):
    """A function that installs a terminal, as pytest replaces the stream after any fixture."""

    def install(stream=None):
        monkeypatch.setattr(progress, "DELAY", 0.0)
        monkeypatch.setattr(progress, "_INTERVAL", 0.002)
        monkeypatch.setattr(sys, "stderr", stream := stream or Terminal())
        return stream

    return install


def test_the_line_names_each_phase_and_counts_its_steps(terminal):
    screen, threads = terminal(), threading.active_count()
    with phase("fitting"), phase("fitting"):
        for group in tracked("abcd", "testing groups"):
            for chunk in tracked(range(10)):
                if (group, chunk) == ("c", 3):
                    screen.wait_for("]: testing groups 2/4, 30%")
    assert "fitting [00:" in screen.getvalue()
    assert screen.getvalue().count("\n") == 0
    assert not screen.getvalue().rstrip("\r").rpartition("\r")[2].strip(), "the line is cleared"
    assert threading.active_count() <= threads + 1  # tqdm keeps one of its own


def test_a_quick_call_shows_nothing(terminal, monkeypatch):
    screen = terminal()
    monkeypatch.setattr(progress, "DELAY", PATIENCE)
    with phase("scoring"):
        pass
    assert screen.getvalue() == ""


def test_a_file_gets_nothing_and_nor_does_a_second_process(terminal, monkeypatch):
    model, file = mixfa.MMFA(2), terminal(io.StringIO())
    model.fit(mixed_table())
    screen = terminal()
    monkeypatch.setenv("LOCAL_RANK", "1")
    model.score(mixed_table())
    assert file.getvalue() == screen.getvalue() == ""


def test_a_loop_that_fails_leaves_no_phase_behind(terminal):
    screen = terminal()
    with pytest.raises(ZeroDivisionError) as kept, phase("fitting"):  # noqa: PT012
        steps = tracked([1, 0], "dividing")
        [1 / number for number in steps]
    with phase("scoring"):
        screen.wait_for("scoring [")
    assert kept.traceback  # it kept the loop alive meanwhile
    assert "dividing" not in screen.getvalue().partition("scoring")[2]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["MMFA", "AutoregressiveModel"])
def test_a_fit_shows_its_epochs_and_figures(terminal, name):
    screen = terminal()

    def look(trainer, _):
        if trainer.current_epoch == 1:
            screen.wait_for("]: epoch 2 ")
            screen.wait_for("val/log_likelihood=")

    trainer = {"callbacks": LambdaCallback(on_train_epoch_end=look), "max_epochs": 3}
    trainer["check_val_every_n_epoch"] = 1
    getattr(mixfa, name)(random_state=0).fit(mixed_table(), trainer=trainer, validation=0.2)
    assert "epoch 2 " in screen.getvalue()


@pytest.mark.parametrize("own_bar", [False, True])
def test_the_trainers_arguments_hide_the_line(terminal, own_bar):
    screen, pause = terminal(), LambdaCallback(on_train_end=lambda *_: time.sleep(0.05))
    trainer = {"callbacks": [pause, TQDMProgressBar()]} if own_bar else {"callbacks": pause}
    mixfa.MMFA(2).fit(mixed_table(), trainer=trainer | {"enable_progress_bar": own_bar})
    assert "epoch" not in screen.getvalue()


def takes_work(method):
    return bool({"X", "n_samples", "table"} & set(inspect.signature(method).parameters))


@pytest.mark.parametrize("name", [x for x in mixfa.__all__ if hasattr(getattr(mixfa, x), "fit")])
def test_every_method_that_takes_rows_is_a_phase(name):
    def is_phase(method):
        codes = [method.__code__.co_name]
        while method := getattr(method, "__wrapped__", None):
            codes.append(method.__code__.co_name)
        return "in_phase" in codes

    methods = inspect.getmembers(getattr(mixfa, name), inspect.isfunction)
    own = {k: f for k, f in methods if k[0] != "_" and inspect.unwrap(f).__module__[:5] == "mixfa"}
    assert [k for k, method in own.items() if takes_work(method) and not is_phase(method)] == []


def test_a_warning_within_a_phase_points_at_the_users_line():
    with pytest.warns(mixfa.DataWarning) as caught:
        phase("fitting")(warn)("Look.", mixfa.DataWarning)
    assert caught[0].filename == __file__


def test_only_minutes_of_work_are_warned_of():
    with warnings.catch_warnings(action="error"):
        warn_of_cost(100, "it is wide", "Use MMFA.")
    with pytest.warns(mixfa.CostWarning, match=r"about 20 minutes, because it is wide\. Use MMFA"):
        warn_of_cost(1111, "it is wide", "Use MMFA.")
    with pytest.warns(mixfa.CostWarning, match="about 3 hours"):
        warn_of_cost(10_000, "it is wide", "Use MMFA.")


def test_an_interrupt_that_numba_disguises_is_an_interrupt_again():
    def fail(cause):
        raise SystemError("returned a result with an exception set") from cause

    with pytest.raises(KeyboardInterrupt):
        phase("fitting")(fail)(KeyboardInterrupt())
    with pytest.raises(SystemError):
        phase("fitting")(fail)(ValueError())


@pytest.mark.parametrize("step", [stop_if_abandoned, lambda: on_threads(abs, [1])])
def test_ctrl_c_ends_the_jobs_that_are_running_on_threads(step, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2 if is_main() else 1)
    begun, finished, both_run = {}, [], threading.Barrier(2)

    def is_main():
        return threading.current_thread() is threading.main_thread()

    def job(number):
        begun[number] = threading.current_thread()
        if number < 2 and both_run.wait(PATIENCE) == 0:
            time.sleep(0.05)  # until the main thread has handed out every job
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            step()
            time.sleep(0.001)
        finished.append(number)

    with pytest.raises(KeyboardInterrupt):
        on_threads(job, range(50))
    for thread in begun.values():
        thread.join()
    assert (sorted(begun), finished) == ([0, 1], [])


@pytest.mark.parametrize("hook", ["setup", "on_train_epoch_start", "teardown"])
def test_ctrl_c_still_works_after_it_has_stopped_a_fit(hook):
    handler, sent = signal.getsignal(signal.SIGINT), []

    def interrupt(*_, **__):
        if not sent:
            sent.append(hook)
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        mixfa.MMFA(2).fit(mixed_table(), trainer={"callbacks": LambdaCallback(**{hook: interrupt})})
    assert signal.signal(signal.SIGINT, handler) is handler


def test_a_checkpointed_fit_says_why_it_has_not_yet_stopped(terminal, tmp_path):
    screen = terminal()

    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)
        screen.wait_for("Ctrl-C again stops now")

    trainer = {"callbacks": LambdaCallback(on_train_epoch_start=interrupt)}
    with pytest.raises(KeyboardInterrupt):
        mixfa.resumable(mixfa.MMFA(2).fit, tmp_path)(mixed_table(), trainer=trainer)
    assert (tmp_path / "last.ckpt").exists()
