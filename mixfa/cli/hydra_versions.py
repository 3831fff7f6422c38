"""The calls that differ between Hydra 1.3 and 1.4, and between OmegaConf 2.3 and 2.4."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
import omegaconf
from hydra.errors import InstantiationException

# Each release of OmegaConf warns of the name that the other one prefers.
register_resolver: Callable[..., None] = (
    omegaconf.OmegaConf.register_new_resolver
    if omegaconf.__version__.startswith(("2.2.", "2.3."))
    else omegaconf.OmegaConf.register_resolver
)
_IS_1_3 = hydra.__version__.startswith("1.3.")
# Hydra 1.3 warns without this argument, and 1.4 warns with it.
VERSION_BASE: dict[str, Any] = {"version_base": "1.3"} if _IS_1_3 else {}
# Hydra 1.4 asks which classes a config may name. As in 1.3 it may name any, because users bring
# their own callbacks, studies and sources of data.
_ANY_TARGET = getattr(hydra.utils, "UNSAFE_DISABLE_EXECUTION_CHECKS", None)


def instantiate(config: Any, **options: Any) -> Any:
    """Build what a config names, with plain containers as its arguments.

    A wrong argument raises Hydra's error, as it does in 1.3, and so counts as the user's mistake.
    """
    options |= {} if _IS_1_3 else {"_execution_whitelist_": _ANY_TARGET}
    try:
        return hydra.utils.instantiate(config, _convert_="all", **options)
    except (TypeError, ValueError) as error:
        raise InstantiationException(str(error)) from error


def run_hydra(folder: Path, name: str, job: Callable[[omegaconf.DictConfig], Any]) -> None:
    """Run ``job`` for each config that the command line composes from ``folder/name.yaml``.

    Hydra 1.3 gives argparse a help text that is not a string, which Python 3.14 rejects. It builds
    its parser out of reach, so ``add_argument`` converts help texts for the length of this call.
    """
    version: dict[str, Any] = VERSION_BASE or {"execution_whitelist": _ANY_TARGET}
    add_argument = argparse.ArgumentParser.add_argument

    def with_text_help(parser: argparse.ArgumentParser, *flags: str, **options: Any) -> Any:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return add_argument(parser, *flags, **options)

    argparse.ArgumentParser.add_argument = with_text_help  # type: ignore[assignment]
    try:
        hydra.main(str(folder), name, **version)(job)()
    finally:
        argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign]
