"""The Hydra entry point, which also turns a user's mistake into a short message."""

import io
import logging
import os
import re
import shlex
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stderr, suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

import mixfa
from mixfa.cli.arguments import LONE_FOLLOWER, checkpoint_at, is_follower
from mixfa.cli.folders import claiming_folders
from mixfa.cli.hydra_versions import run_hydra
from mixfa.cli.messages import exit_on_mistakes, plain_warnings, print_error
from mixfa.cli.overrides import split_words
from mixfa.cli.quoting import quoted, unescaped
from mixfa.cli.search import Objective, SearchAborted, Trials, is_search
from mixfa.cli.sweeps import is_marked, marked_unfinished
from mixfa.cli.syntax import with_syntax_text
from mixfa.errors import DataError

log = logging.getLogger("mixfa")

_HEAD_START_SECONDS = 3


def config_folder() -> Path:
    """Locate ``conf/``, which is inside an installed package and beside it in a checkout."""
    package = Path(mixfa.__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch(program: list[str], words: list[str]) -> None:
    """Run Hydra on the command line's ``words``. ``program`` holds the words before them."""
    flags, overrides = split_words(words)
    overrides += _for_an_agent(overrides)
    trials, stack = Trials(), ExitStack()
    sweeps: set[Path] = set()  # a sweep's folder is known only once a job has started

    def job(config: DictConfig) -> Objective:
        from mixfa.cli.job import run_job
        from mixfa.training.checkpoint import Stopped

        sys.argv = [*program, *flags, *overrides]  # Lightning starts its processes from this
        if is_follower():  # or Hydra would announce a failed job in every process
            stack.enter_context(redirect_stderr(io.StringIO()))
        run = HydraConfig.get()
        folder, is_swept = Path(run.runtime.output_dir), run.mode == RunMode.MULTIRUN
        if is_swept and not is_follower() and run.output_subdir == ".hydra":
            sweeps.add(Path(run.sweep.dir))
        try:
            with (
                trials.trial() if is_search() else nullcontext(),
                marked_unfinished(folder) if is_swept or is_marked(folder) else nullcontext(),
                plain_warnings(lambda message: log.warning("%s", _with_keys(message))),
                with_syntax_text(config) as complete,
            ):
                return run_job(complete)
        except Stopped as stop:
            resume = shlex.quote(_set("resume", stop.checkpoint))
            log.info("Stopped. To go on: mixfa train %s", resume)
            # Lightning kills the first process at once if another ends in failure.
            sys.exit(0 if is_follower() else 128 + stop.signal_number)

    # Hydra would otherwise print every error itself and exit with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    # On a full disk, logging would print a traceback for each line that its file cannot take.
    logging.raiseExceptions = False
    mistakes = HydraException, OmegaConfBaseException, SearchAborted
    with exit_on_mistakes(_short_message, *mistakes, show=_print_once), stack:
        added = _experiment_mode(overrides) + _for_resuming(overrides)
        if is_follower():  # only the main process writes or prints, so discard Hydra's files
            scratch = stack.enter_context(tempfile.TemporaryDirectory())
            added += [_set(f"hydra.{mode}.dir", scratch) for mode in ("run", "sweep")]
            logging.disable(logging.WARNING)
        sys.argv = [program[0], *flags, *overrides, *added]
        with claiming_folders(_named_folder(sys.argv)), _collecting(sweeps), trials.search():
            run_hydra(config_folder(), "train", job)


@contextmanager
def _collecting(folders: set[Path]) -> Iterator[None]:
    """Write a sweep's table and figures when it ends, even if some jobs failed.

    If the user stopped the sweep, only print the command that would write them.
    """
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        for folder in folders:
            print(f"To gather the jobs so far: mixfa collect {shlex.quote(str(folder))}")
        raise
    except Exception:
        with suppress(DataError, OSError):  # report the job's error, and not this one
            _collect(folders)
        raise
    _collect(folders)


def _collect(folders: set[Path]) -> None:
    for folder in folders:
        from mixfa.cli.collect import collect

        collect(folder, None, print, print)


def _print_once(message: str) -> None:
    """Print an error. If several processes make the same mistake, only the main one prints it."""
    distributed = sys.modules.get("torch.distributed")  # do not import torch to print a mistake
    if distributed and distributed.is_available() and distributed.is_initialized():
        from mixfa.training.mistakes import report_once

        place = f"in process {distributed.get_rank()}: " if distributed.get_rank() else ""
        report_once(message, lambda: print_error(place + message))
    elif (
        os.environ.get("LOCAL_RANK", "0") not in ("0", "-1", "")
        and "MASTER_PORT" in os.environ
        and message != LONE_FOLLOWER
    ):
        # The processes are not connected yet, but the node's first one makes the same mistake and
        # prints it. Wait, because torchrun would kill that process as soon as this one failed.
        time.sleep(_HEAD_START_SECONDS)
    else:
        print_error(message)


def _for_an_agent(overrides: list[str]) -> list[str]:
    """Add ``logger=wandb`` under a W&B agent, whose sweep needs the run's metrics."""
    keys = {override.partition("=")[0].lstrip("+~") for override in overrides}
    is_needed = os.environ.get("WANDB_SWEEP_ID") and not keys & {"logger", "resume"}
    return ["logger=wandb"] if is_needed else []


def _experiment_mode(overrides: list[str]) -> list[str]:
    """Repeat an experiment's ``hydra.mode`` as an override, which Hydra 1.4 requires."""
    given = dict(override.partition("=")[::2] for override in overrides)
    path = config_folder() / "experiment" / f"{given.get('experiment')}.yaml"
    if "hydra.mode" in given or not path.is_file():
        return []
    mode = OmegaConf.select(OmegaConf.load(path), "hydra.mode")
    return [f"hydra.mode={mode}"] if mode else []


def _for_resuming(overrides: list[str]) -> list[str]:
    """Return the overrides that resume a run: one job, in its old folder, with its old config."""
    given = {
        override.key_or_group: override
        for override in OverridesParser.create().parse_overrides(overrides)
    }
    if "resume" not in given or given["resume"].value() is None:
        return []
    if any(override.is_sweep_override() for override in given.values()):
        raise DataError("resume takes up one job, and not a sweep. Name that job's folder alone.")
    folder = checkpoint_at(given["resume"].value()).parent
    folder = folder.parent if folder.name == "checkpoints" else folder
    place = [] if "hydra.run.dir" in given else [_set("hydra.run.dir", folder)]
    return [*place, "hydra.output_subdir=null", "hydra.mode=RUN"]


def _named_folder(words: list[str]) -> str | None:
    """Return the folder that the command line gives the run or the sweep, if it gives one."""
    found = (re.fullmatch(r"hydra\.(?:run|sweep)\.dir=(.*)", word) for word in reversed(words))
    return next((match[1].strip("'\"") for match in found if match), None)


def _set(key: str, path: str | Path) -> str:
    """Spell an override that sets ``key`` to a path, with quotes if Hydra needs them."""
    plain = re.fullmatch(r"[\w/.-]+", str(path), re.ASCII)
    return f"{key}={path if plain else quoted(str(path))}"


def _with_keys(message: str) -> str:
    """Replace the names of ``read_table``'s options in a message by their config keys."""
    return message.replace("the option ", "data.read.")


def _short_message(error: BaseException) -> str:
    """Reduce an error from mixfa, Hydra or OmegaConf to one line."""
    if isinstance(error.__cause__, DataError):
        error = error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} has no value. Add {error.full_key}=... to the command."
    if getattr(error, "missing_cfg_file", None) == "hydra/sweeper/optuna":
        return "This search needs Optuna. In mixfa's clone, run: pip install '.[optuna]'"
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    text = " ".join(lines).split(" Config search path:")[0].split(" full_key:")[0]
    if isinstance(error, OverrideParseException):
        return (
            f"""Cannot parse {error.override}. Quote a value with spaces or signs: "key='value'"."""
        )
    return _with_keys(unescaped(text))
