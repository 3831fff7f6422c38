"""Torch's global random numbers during a network's training."""

from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mixfa.utils.process_group import ProcessGroup


class RepeatableDraws(Callback):
    """Makes every validation draw the same random numbers, and a resumed run continue its own."""

    def __init__(self) -> None:
        # Each process's generator states after the last epoch or validation. They are gathered
        # then, because a checkpoint may be written by one process alone.
        self.by_process: list[list[Tensor]] = []
        self.in_training: list[Tensor] = []

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if len(self.by_process) == trainer.world_size:
            _set_states(module, self.by_process[trainer.global_rank])

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        group = ProcessGroup(trainer.global_rank, trainer.world_size)
        self.by_process = group.all_gather([rng.get_state() for rng in _generators(module)])

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.in_training = [generator.get_state() for generator in _generators(module)]
        for generator in _generators(module):
            generator.manual_seed(trainer.global_rank)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        _set_states(module, self.in_training)
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.on_train_epoch_end(trainer, module)

    def state_dict(self) -> dict[str, Any]:
        return {"by_process": self.by_process}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.by_process = state_dict["by_process"]


def _generators(module: LightningModule) -> list[torch.Generator]:
    is_cuda = module.device.type == "cuda"
    on_device = [torch.cuda.default_generators[module.device.index]] if is_cuda else []
    return [torch.default_generator, *on_device]


def _set_states(module: LightningModule, states: list[Tensor]) -> None:
    """Restore the generators. Their number differs if a run resumes on another kind of device."""
    for generator, state in zip(_generators(module), states, strict=False):
        generator.set_state(state.clone())
