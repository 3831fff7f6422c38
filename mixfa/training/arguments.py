"""Reading a user's Trainer arguments, and refusing those that a ``FitPlan`` cannot honour."""

from collections.abc import Iterable, Mapping
from typing import Any

from pytorch_lightning import Callback, callbacks
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins import Precision

from mixfa.errors import DataError, listing, warn

_DOUBLE = ("64-true", "64", 64)
# For each argument, the values at which it has no effect. Lightning would fail on any other.
_OF_GRADIENTS: dict[str, tuple[float, ...]] = {
    "gradient_clip_val": (0,),
    "gradient_clip_algorithm": (),
    "accumulate_grad_batches": (1,),
}
# These control Lightning's validation loop, which never runs, so they are harmless.
_OF_VALIDATION = "limit_val_batches", "val_check_interval", "num_sanity_val_steps"
_NETWORK_CALLBACKS = (
    callbacks.BaseFinetuning,
    callbacks.BatchSizeFinder,
    callbacks.GradientAccumulationScheduler,
    callbacks.LearningRateFinder,
    callbacks.ModelPruning,
    callbacks.StochasticWeightAveraging,
    callbacks.WeightAveraging,
)


def _as_list(given: Any) -> list[Any]:
    """Convert one item, a list or a mapping to a list.

    A Hydra config gives a mapping, so that an override can address an item by name.
    """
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


def warn_of_validation_arguments(arguments: Mapping[str, Any]) -> None:
    """Warn a fit that holds rows out of the arguments that it will ignore."""
    if names := [name for name in _OF_VALIDATION if arguments.get(name)]:
        warn(
            f"The trainer's {listing(names)} has no effect, as held-out rows are scored between "
            "epochs. Set check_val_every_n_epoch, or hold out fewer rows.",
            RuntimeWarning,
        )


def warn_of_minimising(given: Iterable[Callback]) -> None:
    """Warn of a callback that minimises a log-likelihood, as Lightning's default mode does."""
    for callback in given:
        key, mode = (getattr(callback, name, None) for name in ("monitor", "mode"))
        if str(key).endswith("log_likelihood") and mode == "min":
            warn(
                f"{type(callback).__name__} takes the lowest {key} for the best, and higher is "
                "better. Give it mode='max'.",
                RuntimeWarning,
            )


def check_honoured(arguments: Mapping[str, Any]) -> None:
    """Raise for an argument that the plans would ignore, or fail on."""
    plugins = _as_list(arguments.get("plugins"))
    of_strategy = getattr(arguments.get("strategy"), "precision_plugin", None)
    # The base class means no plugin.
    plugins += [of_strategy] * (type(of_strategy) is not Precision)
    asked = [plugin.precision for plugin in plugins if isinstance(plugin, Precision)]
    for precision in (arguments.get("precision"), *asked):
        if precision is not None and precision not in _DOUBLE:
            raise DataError(
                f"The trainer's precision is {precision!r}, and this model computes in float64 "
                "only. Leave precision out, or set it to '64-true'."
            )
    for name, harmless in _OF_GRADIENTS.items():
        if (value := arguments.get(name)) is not None and value not in harmless:
            raise DataError(
                f"This model cannot honour the trainer's {name}={value!r}, so leave it out. The "
                "fit chooses its own steps, and has no gradient to clip or accumulate."
            )
    for callback in callbacks_of(arguments):
        if isinstance(callback, _NETWORK_CALLBACKS):
            raise DataError(
                f"This model cannot honour {type(callback).__name__}, as its fit chooses its own "
                "steps and weights. Leave that callback out."
            )
    every = arguments.get("check_val_every_n_epoch")
    if every is not None and (type(every) is not int or every < 1):
        raise DataError(f"check_val_every_n_epoch must be a whole number from 1 up, not {every!r}.")
