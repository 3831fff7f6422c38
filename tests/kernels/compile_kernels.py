"""Compiles recorded launches for a GPU that need not be there, and prints what came out.

A process of its own, because kernels defined under the interpreter cannot be compiled. Triton's
own launcher derives each specialisation from the arguments, and stops short of running it.
"""

import importlib
import json
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget


class AbsentGPU:
    """As much of a driver as compiling needs."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0


def compile_all(launches, capability):
    triton.runtime.driver.set_active(AbsentGPU(capability))
    kernels = {}
    for module, name, arguments, options in launches:
        kernel = getattr(importlib.import_module(module), name)
        compiled = kernel.run(*arguments, grid=(1,), warmup=True, **options)
        kernels[compiled.hash] = {
            "name": f"{module}.{name}",
            "cubin_bytes": len(compiled.asm["cubin"]),
            "shared_bytes": compiled.metadata.shared,
            "for_target": f".target sm_{capability}" in compiled.asm["ptx"],
            "has_ordered_atomics": ".acq_rel" in compiled.asm["ptx"],
        }
    return list(kernels.values())


if __name__ == "__main__":
    kernels = compile_all(torch.load(sys.argv[1]), int(sys.argv[2]))
    print(json.dumps({"triton": triton.__file__, "kernels": kernels}))
