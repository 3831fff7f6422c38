"""Training a network as an estimator's fit: quietly, up to a limit, and with no side effects."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import LightningDataModule, Trainer
from torch import Tensor, nn

from mixfa.training.log import FitLog
from mixfa.training.minibatches import Batch, Minibatches
from mixfa.training.network import TrainingPlan
from mixfa.training.plan import FitPlan, has_time
from mixfa.training.validation import VALIDATION_KEY
from mixfa.utils.process_group import ProcessGroup


@dataclass(frozen=True)
class Shard:
    """This process's share of the training or the validation rows."""

    rows: Batch
    n_rows: int  # of all the processes
    is_on_disk: bool = False


class ShardDataModule(LightningDataModule):
    """Serves rows that are already encoded, split and shared out."""

    def __init__(
        self, training: Shard, validation: Shard, batch_size: int, seed: int, group: ProcessGroup
    ) -> None:
        super().__init__()
        self.training, self.validation = training, validation
        self.batch_size, self.seed, self.group = batch_size, seed, group

    def _serve(self, shard: Shard, batch_size: int, next_seed: Any = None) -> Minibatches:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        n_batches = -(-shard.n_rows // (batch_size * self.group.size))
        return Minibatches(shard.rows, n_batches, shard.is_on_disk, device, next_seed)

    def train_dataloader(self) -> Minibatches:
        trainer = self.trainer
        assert trainer is not None
        return self._serve(
            self.training,
            self.batch_size,
            lambda: [self.seed, self.group.rank, trainer.current_epoch],
        )

    def val_dataloader(self) -> Minibatches:
        return self._serve(self.validation, 2 * self.batch_size)  # which store no gradients


class _Terms(nn.Module):
    """Exposes ``training_terms`` as ``forward``, the only method that DDP synchronises."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def forward(self, values: Tensor) -> Mapping[str, Tensor]:
        return self.network.training_terms(values)


class EstimatorPlan(TrainingPlan):
    """Trains a copy of a float64 network in ``dtype``, and says how the fit ended.

    Like a ``FitPlan`` it is a ``Stage``, so it has the same curves, callbacks and checkpoints.

    Parameters
    ----------
    module : torch.nn.Module
        It has ``training_terms(values)``. `finish` stores the best parameters in it.
    frozen : dict of str to Tensor
        By a parameter's name, a mask of the elements that must not change.
    """

    def __init__(
        self,
        module: nn.Module,
        dtype: torch.dtype,
        frozen: Mapping[str, Tensor],
        max_epochs: int,
        process_group: ProcessGroup,
        **options: Any,
    ) -> None:
        trained = copy.deepcopy(module).to(dtype).train()
        super().__init__(_Terms(trained), **options)
        # A run logs the estimator's arguments itself, and a checkpoint may hold only plain values.
        self.save_hyperparameters(ignore="module", logger=False)
        for name in ("dtype", "frozen", "process_group"):
            del self.hparams[name]
        self.max_epochs, self.process_group = max_epochs, process_group
        self.stopped_early, self.fit_log = False, FitLog()
        self.monitors: list[Callable[[Trainer, Any], None]] = []
        self._validated_state = {}
        self._first = copy.deepcopy(trained.state_dict())
        self._held: list[tuple[Tensor, ...]] = []  # a parameter, its mask, and its frozen values
        for name, mask in frozen.items():
            parameter = trained.get_parameter(name)
            if mask.all():
                parameter.requires_grad_(False)
            elif mask.any():
                self._held.append((parameter, mask, self._first[name]))
        for part in list(trained.modules())[1:]:  # or a frozen batch norm would go on learning
            if (tensors := list(part.parameters())) and not any(x.requires_grad for x in tensors):
                part.eval()

    def log_dict(self, *arguments: Any, **options: Any) -> None:
        """Log for callbacks only. Lightning would index the loggers by step, not by epoch."""
        options["logger"] = False
        super().log_dict(*arguments, **options)

    @property
    def figures(self) -> dict[str, float]:
        """What the present epoch has logged."""
        return self._history.get(self.current_epoch, {})

    @property
    def monitorable_keys(self) -> set[str]:
        return set(self.figures) | ({VALIDATION_KEY} if self._validates else set())

    def on_train_start(self) -> None:
        super().on_train_start()
        self.trainer.should_stop |= self.is_over
        self._held = [(tensor, *(x.to(self.device) for x in rest)) for tensor, *rest in self._held]

    @torch.no_grad()
    def on_train_batch_end(self, *arguments: Any) -> None:
        """Reset the frozen elements. Zeroing their gradient would not stop weight decay."""
        for parameter, mask, values in self._held:
            parameter.copy_(torch.where(mask, values, parameter))
        super().on_train_batch_end(*arguments)

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        for monitor in self.monitors:
            monitor(self.trainer, self)
        is_finite = not math.isnan(self.figures.get("train/log_likelihood", 0.0))
        if self.trainer.should_stop and not self.converged and is_finite:
            # Set now, for this epoch's checkpoint. Any stop but that of max_time is deliberate.
            self.stopped_early = self.process_group.broadcast(has_time(self.trainer))
        self.trainer.should_stop |= self.is_over
        self.fit_log.write(self.figures, self.fit_log.n_epochs + self.current_epoch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["progress"] = {"stopped_early": self.stopped_early, "is_over": self.is_over}
        if self.monitors and self._validated_state:  # for a ``ModelCheckpoint``'s files
            scored = self._validated_state.items()
            checkpoint["module"] = {name.removeprefix("network."): value for name, value in scored}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.stopped_early = checkpoint["progress"]["stopped_early"]

    @property
    def n_epochs(self) -> int:
        return len(self._history)

    @property
    def converged(self) -> bool:
        """Whether the held-out score has stopped improving, or there is nothing to train."""
        return self._is_out_of_patience or not any(x.requires_grad for x in self.parameters())

    @property
    def is_over(self) -> bool:
        return self.converged or self.stopped_early or self.n_epochs >= self.max_epochs

    @torch.no_grad()
    def finish(self, network: nn.Module) -> None:
        """Copy into ``network`` the elements that training changed.

        The other elements keep their float64 digits, which the copy in ``dtype`` may have lost.
        """
        trained = self.module.get_submodule("network").cpu().state_dict()
        for name, tensor in network.state_dict().items():
            is_changed = trained[name] != self._first[name]
            tensor.copy_(torch.where(is_changed, trained[name].to(tensor), tensor))


# One Trainer's part of an estimator's fit, as checkpoints, monitors and the progress bar see it.
Stage = FitPlan | EstimatorPlan
