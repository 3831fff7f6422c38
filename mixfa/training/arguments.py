"""Reading a user's Trainer arguments, and refusing those that a ``FitPlan`` cannot honour."""

from collections.abc import Iterable, Mapping
from typing import Any

from pytorch_lightning import Callback, callbacks
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins import Precision

from mixfa.errors import DataError

_DOUBLE = ("64-true", "64", 64)
_OWN_STEPS = "The fit chooses its own steps, and has no gradient to clip or accumulate."
_ALL_ROWS = "The fit needs all its rows in every epoch. Pass fewer rows instead."
_OWN_CADENCE = (
    "Held-out rows are scored between epochs. Set check_val_every_n_epoch, or pass fewer of them."
)
# For each argument: the types and values under which it does nothing, and why no other will do.
# To Lightning 1 is a count of batches, and 1.0 is all of them.
_UNHONOURED: dict[str, tuple[list[tuple[type, float]], str]] = {
    "gradient_clip_val": ([(int, 0), (float, 0)], _OWN_STEPS),
    "gradient_clip_algorithm": ([], _OWN_STEPS),
    "accumulate_grad_batches": ([(int, 1)], _OWN_STEPS),
    "limit_train_batches": ([(float, 1)], _ALL_ROWS),
    "overfit_batches": ([(int, 0), (float, 0)], _ALL_ROWS),
    "limit_val_batches": ([(float, 1)], _OWN_CADENCE),
    "val_check_interval": ([(float, 1)], _OWN_CADENCE),
    "num_sanity_val_steps": ([(int, 0)], "Held-out rows are first scored after one epoch."),
    "sync_batchnorm": ([(bool, False)], "The model has no batch normalisation."),
}
# By name, as older versions of Lightning lack some.
_NETWORK_CALLBACKS = (
    "BaseFinetuning",
    "BatchSizeFinder",
    "GradientAccumulationScheduler",
    "LearningRateFinder",
    "ModelPruning",
    "StochasticWeightAveraging",
    "WeightAveraging",
)


def _as_list(given: Any) -> list[Any]:
    """A Hydra config names its items, so that an override can reach one."""
    if isinstance(given, Mapping):
        return [item for item in given.values() if item is not None]
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given] if given else []


def callbacks_of(arguments: Mapping[str, Any]) -> list[Callback]:
    found = _as_list(arguments.get("callbacks"))
    if others := [item for item in found if not isinstance(item, Callback)]:
        raise DataError(
            f"The trainer's callbacks hold {others[0]!r}, which is not a Callback. Pass instances "
            "of pytorch_lightning's; in a config, each needs a _target_."
        )
    return found


def loggers_of(arguments: Mapping[str, Any]) -> list[Logger]:
    return [item for item in _as_list(arguments.get("logger")) if isinstance(item, Logger)]


def check_honoured(arguments: Mapping[str, Any]) -> None:
    """Raise for an argument that the plans would ignore, or fail on."""
    plugins = _as_list(arguments.get("plugins"))
    of_strategy = getattr(arguments.get("strategy"), "precision_plugin", None)
    plugins += [of_strategy] * (type(of_strategy) is not Precision)  # which stands for none
    asked = [plugin.precision for plugin in plugins if isinstance(plugin, Precision)]
    for precision in (arguments.get("precision"), *asked):
        if precision is not None and precision not in _DOUBLE:
            raise DataError(
                f"The trainer's precision is {precision!r}, and this model computes in float64 "
                "only. Leave precision out, or set it to '64-true'."
            )
    for name, (harmless, reason) in _UNHONOURED.items():
        value = arguments.get(name)
        if value is not None and (type(value), value) not in harmless:
            raise DataError(
                f"This model cannot honour the trainer's {name}={value!r}, so leave it out. "
                f"{reason}"
            )
    refused = tuple(getattr(callbacks, name, ()) for name in _NETWORK_CALLBACKS)
    for callback in callbacks_of(arguments):
        if isinstance(callback, refused):
            raise DataError(
                f"This model cannot honour {type(callback).__name__}, as its fit chooses its own "
                "steps and weights. Leave that callback out."
            )
    every = arguments.get("check_val_every_n_epoch")
    if every is not None and (type(every) is not int or every < 1):
        raise DataError(f"check_val_every_n_epoch must be a whole number from 1 up, not {every!r}.")
