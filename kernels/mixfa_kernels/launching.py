"""The one way in which Triton kernels are launched. This module does not import Triton."""

from typing import Any

import torch


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **options: Any) -> None:
    """Run ``kernel[grid](*arguments, **options)`` on the device of the first argument.

    Products and sums may fuse, as on the CPU. That is Triton's default up to version 3.9, which
    warns that 3.10 will change it, unless the launch states its choice.
    """
    with torch.cuda.device_of(arguments[0]):
        kernel[grid](*arguments, **options, enable_fp_fusion=True)
