"""The Hydra entry point, and how a user's mistake ends."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

import mixfa
from mixfa.errors import DataError

log = logging.getLogger("mixfa")


def config_folder() -> Path:
    """Inside the package once installed, and beside it in a checkout."""
    package = Path(mixfa.__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch() -> None:
    def job(config: DictConfig) -> None:
        from mixfa.cli.job import run_job

        with warnings.catch_warnings():
            warnings.showwarning = _log_warning
            run_job(config)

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
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    text = " ".join(lines).split(" Config search path:")[0].split(" full_key:")[0]
    if type(error).__name__ == "OverrideParseException":
        override = getattr(error, "override", "")
        return f"""Cannot parse {override}. Quote a value with spaces or signs: "key='value'"."""
    return text
