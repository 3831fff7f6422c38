"""Small calls of the regressions' Triton launchers, and a script that compiles what they launch.

The script is a process of its own, as kernels defined under the interpreter cannot be compiled.
"""

import json
import sys
from types import SimpleNamespace

import torch


def call_regression_launchers():
    """Launch every kernel at each size of tile. The results are not read."""
    from mixfa_kernels.regression import triton as backend

    for width in (3, 11, 21, 41, 101):
        cells, scores, loadings = (
            torch.zeros(shape).double() for shape in ((40, 3, 5), (40, width), (5, width))
        )
        ones = torch.ones(5).double()
        for weights in (None, torch.ones(40).double()):
            backend.gaussian_regression(cells, scores, loadings, ones, ones, weights)
            backend.softmax_regression(cells[:, 0, :2], [2, 3], scores, loadings, ones, weights)


def compile_launches(capability):
    """Turn each launch into Triton's warm-up, which specialises and compiles but runs nothing."""
    import triton
    from triton.backends.compiler import GPUTarget

    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    run, kernels = triton.JITFunction.run, []

    def warm_up(kernel, *arguments, **options):
        kernels.append(run(kernel, *arguments, **options | {"warmup": True}))

    triton.JITFunction.run = warm_up
    call_regression_launchers()
    return [
        {
            "name": kernel.name,
            "cubin_bytes": len(kernel.asm["cubin"]),
            "shared_bytes": kernel.metadata.shared,
            "for_target": f".target sm_{capability}" in kernel.asm["ptx"],
        }
        for kernel in dict.fromkeys(kernels)
    ]


if __name__ == "__main__":
    print(json.dumps(compile_launches(int(sys.argv[1]))))
