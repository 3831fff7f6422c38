"""What the training plans share: a process group, a stopping flag, and checkpoint state."""

from typing import Any, ClassVar, Self

from lightning_fabric.utilities import move_data_to_device
from pytorch_lightning import LightningModule

from mixfa.errors import warn
from mixfa.utils.device_memory import CPU
from mixfa.utils.process_group import ProcessGroup


class FitPlan(LightningModule):
    """A way of fitting. Between epochs, its weights and checkpoint state are all that it needs.

    That state holds only tensors and plain containers, so a checkpoint loads without running code.

    A GPU's sums come in no fixed order, so processes do not compute the same bits even from the
    same inputs. The main process therefore decides each step and each stop, and broadcasts them.
    """

    checkpointed: ClassVar[tuple[str, ...]] = ("n_iter", "converged", "curve", "is_over")
    stays_on_cpu = False  # if its inner loops are compiled for the CPU, whatever the accelerator

    def __init__(self, process_group: ProcessGroup) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.process_group = process_group
        self.n_iter, self.converged, self.is_over = 0, False, False
        self.curve: list[tuple[int, float]] = []

    def to(self, *arguments: Any, **options: Any) -> Self:
        return self if self.stays_on_cpu else super().to(*arguments, **options)

    def on_fit_start(self) -> None:
        if self.stays_on_cpu and (device := self.trainer.strategy.root_device) != CPU:
            self.cpu()  # Lightning has already set ``device``, on which it keeps the logged values
            warn(
                f"This model's fit is compiled for the CPU, so it leaves {device} idle. Ask for no "
                "accelerator, and for more cores or nodes instead.",
                RuntimeWarning,
            )

    def configure_optimizers(self) -> Any:
        return None

    def broadcast_weights(self) -> None:
        """Give every process the main one's parameters and buffers."""
        if self.process_group.size > 1:
            self.process_group.broadcast_(*self.state_dict().values())

    def end(self) -> None:
        """Stop because the fit is over, as opposed to being cut short by the trainer."""
        self.is_over = self.trainer.should_stop = True

    def checkpoint_state(self) -> dict[str, Any]:
        """The state that is the same in every process. Its tensors are on the fit's device."""
        return {name: getattr(self, name) for name in self.checkpointed}

    def load_checkpoint_state(self, state: dict[str, Any]) -> None:
        for name in self.checkpointed:
            setattr(self, name, state[name])

    def local_checkpoint_state(self) -> dict[str, Any]:
        """The state of this process's rows or chains. Its tensors are on the CPU."""
        return {}

    def load_local_checkpoint_state(self, state: dict[str, Any]) -> None:
        """Called after ``load_checkpoint_state``."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = self.checkpoint_state()
        checkpoint["progress_by_rank"] = self.process_group.gather(self.local_checkpoint_state())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        device = CPU if self.stays_on_cpu else self.trainer.strategy.root_device
        self.load_checkpoint_state(move_data_to_device(checkpoint["progress"], device))
        self.load_local_checkpoint_state(checkpoint["progress_by_rank"][self.process_group.rank])
        self.trainer.should_stop = self.is_over

    def teardown(self, stage: str) -> None:
        """Lightning has moved the weights back to the CPU, and the other state must follow."""
        if self.trainer.strategy.root_device != self.device:
            self.load_checkpoint_state(move_data_to_device(self.checkpoint_state(), self.device))
