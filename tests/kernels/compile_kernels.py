"""Compiles every Triton kernel for a GPU that need not be there, and prints what came out.

A process of its own, because kernels defined under the interpreter cannot be compiled.
"""

import json
import sys

import torch


def kernels():
    from mixfa_kernels.bivariate import triton as bivariate
    from mixfa_kernels.lattice import triton as lattice
    from mixfa_kernels.minors import triton as minors
    from mixfa_kernels.partition import triton as partition

    for dtype, pointer in ((torch.float32, "*fp32"), (torch.float64, "*fp64")):
        for kernel in (partition.forward_kernel, partition.backward_kernel):
            yield kernel, pointer, partition.constants(dtype, 2048), partition.WARPS
    for kernel in (bivariate.cdf_kernel, bivariate.tetrachoric_kernel):
        yield kernel, "*fp64", {"BLOCK": bivariate.BLOCK}, 4
    for kernel in (minors.step_kernel, minors.step_backward_kernel):
        yield kernel, "*fp64", {"BLOCK": minors.BLOCK}, 4
    for kernel in (lattice.integrand_kernel, lattice.moments_kernel):
        yield kernel, "*fp64", {"BLOCK": lattice.BLOCK, "AXES": lattice.AXES}, 4


def compile_all(capability):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    for kernel, pointer, constants, warps in kernels():
        signature = {
            name: "constexpr" if name in constants else "i32" if name[:2] == "n_" else pointer
            for name in kernel.arg_names
        }
        compiled = triton.compile(
            ASTSource(kernel, signature, constants),
            target=GPUTarget("cuda", capability, 32),
            options={"num_warps": warps},
        )
        yield {
            "name": f"{kernel.__name__} {pointer}",
            "cubin_bytes": len(compiled.asm["cubin"]),
            "shared_bytes": compiled.metadata.shared,
            "for_target": f".target sm_{capability}" in compiled.asm["ptx"],
        }


if __name__ == "__main__":
    print(json.dumps(list(compile_all(int(sys.argv[1])))))
