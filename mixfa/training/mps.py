"""Keeping a Trainer off Apple's GPU (MPS), which has no float64."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

from mixfa.utils.devices import warn_of_mps


def without_mps(arguments: Mapping[str, Any], *, warn: bool = True) -> dict[str, Any]:
    """The Trainer arguments, moved to the CPU if they would choose MPS.

    A Mac has one GPU, however ``devices`` names it, and one CPU process replaces it.
    """
    if not _chooses_mps(arguments):
        return dict(arguments)
    if warn:
        warn_of_mps()
    moved = {**arguments, "accelerator": "cpu"}
    if not isinstance(devices := moved.get("devices", 1), int) or devices < 1:
        moved["devices"] = 1
    if isinstance(moved.get("strategy"), SingleDeviceStrategy):
        del moved["strategy"]
    return moved


def _chooses_mps(arguments: Mapping[str, Any]) -> bool:
    accelerator, strategy = arguments.get("accelerator"), arguments.get("strategy")
    if isinstance(strategy, SingleDeviceStrategy) and strategy.root_device.type == "mps":
        return True
    if accelerator in ("gpu", "auto"):
        return MPSAccelerator.is_available()
    return accelerator == "mps" or isinstance(accelerator, MPSAccelerator)
