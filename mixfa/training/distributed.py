"""Lightning's DDP, as the estimators use it."""

import inspect
import os
import sys
from datetime import timedelta
from typing import Any

import torch
from pytorch_lightning.strategies import DDPStrategy
from torch.nn.parallel import DistributedDataParallel


class LibraryDDPStrategy(DDPStrategy):
    """DDP for a fit that is one call in a longer program."""

    def __init__(self, device: torch.device) -> None:
        # The timeout is long as the other processes wait while the first writes a report or runs a
        # study. Buffers hold only the calibration, which is the same everywhere.
        is_renamed = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
        name = "forward_sync_buffers" if is_renamed else "broadcast_buffers"  # in older torch
        options: dict[str, Any] = {name: False}
        # Some sums are made on the CPU, whatever the accelerator.
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        super().__init__(timeout=timedelta(days=1), process_group_backend=backend, **options)

    def setup_distributed(self) -> None:
        if self.num_nodes == 1 and sys.platform == "linux":
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # or it listens on the network
        super().setup_distributed()


class ManualDDPStrategy(LibraryDDPStrategy):
    """Starts and connects the processes, but does not wrap the module.

    DistributedDataParallel averages the gradients of one backward pass, which does not suit these
    plans. Their shards differ in total weight, a loss is differentiated in parts, L-BFGS needs the
    loss as well as the gradient, and EM has no gradient.
    """

    def configure_ddp(self) -> None:
        return None
