"""A job's settings: from Hydra's config, from a checkpoint, or around a saved model."""

import copy
import secrets
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.utils import get_class
from omegaconf import DictConfig, OmegaConf

from mixfa.cli.arguments import as_names
from mixfa.cli.hydra_versions import instantiate
from mixfa.cli.quoting import literal, unescaped
from mixfa.cli.responses import anchors_at
from mixfa.errors import DataError, listing
from mixfa.estimators import load
from mixfa.utils.process_group import ProcessGroup

Settings = dict[str, Any]
# A resumed run may change these, because they do not affect what it computes.
_FREE_ON_RESUMING = ("trainer", "logger", "checkpoint_seconds", "resume", "imports", "metric")
_FREE_ON_TUNING = (
    *("max_iter", "tol", "solver", "batch_size", "learning_rate", "shrinkage", "weighting"),
    *("n_chains", "burn_in", "thin", "max_r_hat", "rotation", "target", "random_state", "heads"),
    *("sampling", "n_draws", "syntax", "guessing_prior", "views", "modalities"),
)
# model=irt used to build the first, so either config goes on from a run of the other.
_FACTOR_TARGETS = {"mixfa.MixedFactorAnalysis", "mixfa.IRT"}
_ABSENT = object()


def plain(config: DictConfig) -> Settings:
    """Resolve a config into plain containers, with any escaped column names restored."""
    return unescaped(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def overridden_keys() -> list[str]:
    overrides = OverridesParser.create().parse_overrides(list(HydraConfig.get().overrides.task))
    keys = [override.key_or_group for override in overrides]
    return ["model.syntax" if key == "syntax_file" else key for key in keys]


def new_settings(config: DictConfig, process_group: ProcessGroup) -> Settings:
    """Return the settings of a new run.

    An unset seed is drawn here, so that the other processes and a resumed run get the same one.
    """
    config = copy.deepcopy(config)
    for group, key in ((config, "seed"), (config.model, "random_state")):
        if group.get(key, 0) is None:
            group[key] = process_group.broadcast(secrets.randbelow(2**31))
    settings = plain(config)
    if settings["init_from"] is not None:  # the saved model supplies the other arguments
        keys = overridden_keys()
        named = {key.split(".")[1] for key in keys if key.startswith("model.")}
        named |= {"random_state", "_target_"} if "model" in keys else {"random_state"}
        settings["model"] = {key: value for key, value in settings["model"].items() if key in named}
    elif settings["freeze"]:
        raise DataError("freeze is for a saved model. Set init_from to its file, or drop freeze.")
    return settings


def resumed_settings(config: DictConfig, stored: Settings) -> Settings:
    """Return the checkpoint's settings with this command's overrides applied.

    The original overrides may be repeated, but none may change what the run computes.
    """
    if stored["init_from"] is None:
        legacy = get_class(stored["model"]["_target_"]).legacy_arguments  # type: ignore[attr-defined]
        stored = stored | {"model": legacy | stored["model"]}
    merged = OmegaConf.create(literal(stored))
    for key in overridden_keys():
        value = OmegaConf.select(config, key, default=_ABSENT)
        if value is _ABSENT or (value is None and key.endswith(("seed", "random_state"))):
            continue
        if key == "model":
            value = {name: value[name] for name in value if name in {**stored[key], "_target_": 0}}
            value["random_state"] = stored[key]["random_state"]
            if {value["_target_"], stored[key]["_target_"]} == _FACTOR_TARGETS:
                value["_target_"] = stored[key]["_target_"]
        elif OmegaConf.is_config(value):
            value = OmegaConf.to_container(value, resolve=True)
        OmegaConf.update(merged, key, literal(value), merge=False, force_add=True)
    settings = plain(merged)
    before, after = _binding(stored), _binding(settings)
    if changed := [key for key in before if after[key] != before[key]]:
        raise DataError(
            f"A resumed run keeps its settings, and {listing(changed)} would change. Give resume "
            "alone, or start a new run; init_from goes on from a finished model."
        )
    return settings


def _binding(settings: Settings) -> Settings:
    """Select the settings that a resumed run must keep.

    Unset reading options are dropped, so that a checkpoint from before an option existed still
    matches.
    """
    binding = {key: value for key, value in settings.items() if key not in _FREE_ON_RESUMING}
    read = settings["data"].get("read") or {}
    read = {key: value for key, value in read.items() if value is not None and key != "max_bytes"}
    return binding | {"data": {"long": None, "layer": None} | settings["data"] | {"read": read}}


def starting_model(settings: Settings) -> tuple[Any, dict[str, Any] | None]:
    """Return the estimator, and the arguments of ``finetune`` if it was loaded from a file."""
    if settings["init_from"] is None:
        # Hydra would read a ${ in the syntax as an interpolation, even if it was escaped.
        text = {key: value for key, value in settings["model"].items() if key == "syntax"}
        model = instantiate(settings["model"] | dict.fromkeys(text)).set_params(**text)
        if (names := getattr(model, "covariates", None)) is not None:
            model.set_params(covariates=as_names(names))
        if isinstance(place := getattr(model, "anchors", None), str):
            model.set_params(anchors=anchors_at(place))
        return model, None
    path = Path(str(settings["init_from"])).expanduser()
    model = load(path / "model.safetensors" if path.is_dir() else path)
    changes, arguments = dict(settings["model"]), model.get_params()
    target = changes.pop("_target_", None)
    is_related = {target, f"mixfa.{type(model).__name__}"} == _FACTOR_TARGETS
    if target and not is_related and get_class(target) is not type(model):
        raise DataError(
            f"{path} holds a {type(model).__name__}. Choose that model, or drop model=."
        )
    free = [key for key in _FREE_ON_TUNING if key in arguments]
    changed = [key for key, value in changes.items() if arguments.get(key, _ABSENT) != value]
    if fixed := [key for key in changed if key not in free]:
        raise DataError(
            f"Fine-tuning cannot change {listing(fixed)}. It takes {listing(free, 12)}."
        )
    if changes.get("heads"):
        changes["heads"] = {**(model.heads or {}), **changes["heads"]}
    freeze = settings["freeze"] if isinstance(settings["freeze"], list) else [settings["freeze"]]
    # A file's headings are text, and Hydra reads 2019 as a number.
    names = [name if name in model.types_ else str(name) for name in freeze]
    return model.set_params(**changes), {"freeze": names, "prior_rows": settings["prior_rows"]}
