"""The Hydra entry point, and how a user's mistake ends."""

import io
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

import mixfa
from mixfa.errors import DataError, DataWarning, HeywoodWarning, IdentifiabilityWarning

log = logging.getLogger("mixfa")


def config_folder() -> Path:
    """Inside the package once installed, and beside it in a checkout."""
    package = Path(mixfa.__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch() -> None:
    def job(config: DictConfig) -> None:
        from sklearn.exceptions import ConvergenceWarning

        from mixfa.cli.job import run_job

        with warnings.catch_warnings():
            # Python shows a warning once, and each job of a sweep needs it in its own log.
            for category in (
                DataWarning,
                HeywoodWarning,
                IdentifiabilityWarning,
                ConvergenceWarning,
            ):
                warnings.simplefilter("always", category)
            warnings.showwarning = _log_warning
            run_job(config)

    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not crash a narrow console
        sys.stdout.reconfigure(errors="backslashreplace")
    # Hydra would otherwise print every error itself and exit with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(config_folder()), "train", version_base="1.3")(job)()
    except (
        DataError,
        FloatingPointError,
        HydraException,
        OmegaConfBaseException,
        OSError,
    ) as error:
        print(f"error: {_short_message(error)}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)


def _log_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    log.warning("warning: %s", message)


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
    return text
