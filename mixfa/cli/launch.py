"""The Hydra entry point, and how a user's mistake ends."""

import logging
import os
from pathlib import Path

import hydra
from hydra.errors import HydraException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

import mixfa
from mixfa.cli.messages import exit_on_mistakes, plain_warnings
from mixfa.errors import DataError

log = logging.getLogger("mixfa")


def config_folder() -> Path:
    """Inside the package once installed, and beside it in a checkout."""
    package = Path(mixfa.__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch() -> None:
    def job(config: DictConfig) -> None:
        from mixfa.cli.job import run_job

        with plain_warnings(lambda message: log.warning("%s", _with_keys(message))):
            run_job(config)

    # Hydra would otherwise print every error itself and exit with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with exit_on_mistakes(_short_message, HydraException, OmegaConfBaseException):
        hydra.main(str(config_folder()), "train", version_base="1.3")(job)()


def _with_keys(message: str) -> str:
    return message.replace("the option ", "data.read.")


def _short_message(error: BaseException) -> str:
    if isinstance(error.__cause__, DataError):
        error = error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} has no value. Add {error.full_key}=... to the command."
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    text = " ".join(lines).split(" Config search path:")[0].split(" full_key:")[0]
    if isinstance(error, OverrideParseException):
        return (
            f"""Cannot parse {error.override}. Quote a value with spaces or signs: "key='value'"."""
        )
    return _with_keys(text)
