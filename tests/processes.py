"""Running mixfa in other processes, forked from a server that has done the slow imports once."""

import atexit
import multiprocessing
import os
import pickle
import runpy
import socket
import sys
import traceback
import warnings
from datetime import datetime
from pathlib import Path
from unittest import mock

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["warm_start"])
PATIENCE = 400  # seconds, after which a process counts as hung; a first run compiles its loops


def _main(folder, name, environment, function, arguments):
    stores = dict.fromkeys(("WANDB_DATA_DIR", "WANDB_CACHE_DIR"), str(folder))
    for variable, value in (stores | environment).items():
        if value is None:
            os.environ.pop(variable, None)
        else:
            os.environ[variable] = value
    os.chdir(folder)
    output = os.open(f"{name}.out", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.dup2(output, 1), os.dup2(output, 2)
    try:
        result = function(*arguments)
    except Exception as error:
        traceback.print_exc()
        result = error
    Path(f"{name}.result").write_bytes(pickle.dumps(result))


class Process:
    def __init__(self, folder, name, function, *arguments, environment=()):
        self.base = folder / name
        self.base.with_suffix(".result").unlink(missing_ok=True)
        job = folder, name, dict(environment), function, arguments
        self.process = _CONTEXT.Process(target=_main, args=job)
        # The server finds what it must preload only through the environment.
        paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
        with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(paths)):
            self.process.start()
        atexit.register(self.process.kill)  # or one that a failed test left would hold up the exit

    def wait(self):
        """Its exit status."""
        self.process.join(PATIENCE)
        if self.process.is_alive():
            self.process.kill()
            raise TimeoutError(f"It hung, after printing: {self.output}")
        return self.process.exitcode

    @property
    def output(self):
        return self.base.with_suffix(".out").read_text()

    def result(self):
        """What the function returned, or the exception that it raised."""
        assert self.wait() == 0, self.output
        return pickle.loads(self.base.with_suffix(".result").read_bytes())


def team(folder, function, *arguments, size=2, nodes=False):
    """Processes that meet on loopback, set up as torchrun would: on one node, or on one each."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    return [
        Process(
            folder,
            f"rank{rank}",
            function,
            *arguments,
            environment=shared
            | {"LOCAL_RANK": str(0 if nodes else rank), "NODE_RANK": str(rank if nodes else 0)},
        )
        for rank in range(size)
    ]


def call(model, method, *arguments):
    """One of the estimator's ways of fitting, on two processes; then it saves."""
    warnings.simplefilter("ignore")
    getattr(model, method)(*arguments, trainer={"devices": 2})
    model.save(f"from-rank-{os.environ['LOCAL_RANK']}.safetensors")
    return model


def call_streaming(model, method, *arguments):
    """The same, where a Parquet file of a thousand rows is too long for its sample."""
    with mock.patch("mixfa.data.io.streaming.SAMPLED_CELLS", 2000):
        return call(model, method, *arguments)


def fit_own_half(model, table):
    return model.fit(table[int(os.environ["LOCAL_RANK"]) :: 2], trainer={"devices": 2})


def command(words, signal_at=None, plots=False):
    """``mixfa``. ``signal_at`` is (signal, fit, epoch): the first process gets it at that step."""
    from mixfa.cli import main
    from mixfa.cli.arguments import is_follower
    from mixfa.estimators.core.fitted import FittedEstimator
    from mixfa.training.checkpoint import RunCheckpoints

    def send(checkpoints, trainer, *_):
        if (checkpoints.number, trainer.current_epoch) == signal_at[1:] and not is_follower():
            os.kill(os.getpid(), signal_at[0])

    if not plots:  # which take longer than most of the fits here
        FittedEstimator.plots = lambda *_: {}
    if signal_at:
        RunCheckpoints.on_train_batch_end = send
    sys.argv = ["mixfa", *words]
    try:
        main()
    except Exception:
        traceback.print_exc()
        sys.exit(1)


def command_at_noon(words):
    """``mixfa``, with Hydra's clock stopped, so that all such commands start in one second."""
    with mock.patch("hydra.core.utils.datetime") as clock:
        clock.now.return_value = datetime(2030, 1, 1, 12)
        command(words)


def command_by_rank(*commands):
    """``mixfa``, with other words on each node."""
    command(commands[int(os.environ["NODE_RANK"])])


def script(path, arguments):
    """A Python file, as the main program."""
    sys.argv, sys.path[:0] = [str(path), *arguments], [str(Path(path).parent)]
    runpy.run_path(str(path), run_name="__main__")
