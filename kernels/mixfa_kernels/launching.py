"""What the launchers of Triton kernels share. This module does not import Triton."""

from functools import lru_cache
from itertools import accumulate
from typing import Any

import torch


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **options: Any) -> None:
    """Run ``kernel[grid](*arguments, **options)`` on the device of the first argument.

    Products and sums may fuse, as on the CPU. That is Triton's default up to version 3.9, which
    warns that 3.10 will change it, unless the launch states its choice.
    """
    with torch.cuda.device_of(arguments[0]):
        kernel[grid](*arguments, **options, enable_fp_fusion=True)


@lru_cache(maxsize=1024)
def segment_starts(lengths: tuple[int, ...], device: torch.device) -> torch.Tensor:
    """Return the int32 offsets of consecutive segments, followed by their total length."""
    return torch.tensor([0, *accumulate(lengths)], dtype=torch.int32, device=device)
