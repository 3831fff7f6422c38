"""``make test-gpu``: check each Triton kernel against its reference on a GPU, and time it."""

import os
import statistics
import sys
import time

import torch

from kernel_cases import CASES

ROW = "{:<38}{:>9}{:>10}{:>10}{:>11}{:>9}{:>9}  {}"


def largest_error(actual, expected):
    """The absolute error, or the relative error for numbers above 1. NaN if any is NaN."""
    errors = [
        ((ours.cpu() - theirs).abs() / theirs.abs().clamp_min(1)).max()
        for ours, theirs in zip(actual, expected, strict=True)
    ]
    return float(torch.stack(errors).max())


def milliseconds(case, inputs, backend, rounds):
    """The median time of a value with its gradients, after a round that compiles."""
    times = []
    for _ in range(1 + rounds):
        start = time.perf_counter()
        case.evaluate(inputs, backend)
        if inputs[0].is_cuda:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[1:])


def check(case, device, count, rounds):
    """Print one line, and return whether the kernel agrees with the reference on the CPU."""
    inputs = case.draw(count)
    there = [tensor.to(device) for tensor in inputs]
    expected = case.evaluate([tensor.double() for tensor in inputs], "reference")
    actual = case.evaluate(there, "triton")
    errors = largest_error(actual[:1], expected[:1]), largest_error(actual[1:], expected[1:])
    passed = all(error <= case.tolerance for error in errors)
    timings = ["", "", ""]
    if rounds:
        triton = milliseconds(case, there, "triton", rounds)
        cpu = milliseconds(case, inputs, "cpu", rounds)
        timings = [f"{triton:.2f}", f"{cpu:.2f}", f"{cpu / triton:.3g}"]
    figures = [f"{error:.0e}" for error in errors]
    print(ROW.format(case.name, count, *figures, *timings, "ok" if passed else "WRONG"), flush=True)
    return passed


def check_all(cases, device, max_count=sys.maxsize, rounds=5):
    """Check each case with one problem, then with many, which are timed. Return the exit status."""
    print(
        ROW.format(
            "Errors and times",
            "problems",
            "value",
            "gradient",
            "Triton ms",
            "CPU ms",
            "speed-up",
            "",
        )
    )
    failed = 0
    for case in cases:
        try:
            alone = check(case, device, 1, 0)
            failed += not (check(case, device, min(case.n_timed, max_count), rounds) and alone)
        except Exception as error:  # the other kernels' results are still worth having
            print(f"{case.name} FAILED with {type(error).__name__}: {error}")
            failed += 1
    print(f"{len(cases) - failed} of {len(cases)} cases agree with their reference.")
    return int(failed > 0)


def main():
    if not torch.cuda.is_available():
        build = "sees none" if torch.backends.cuda.is_built() else "was built without CUDA"
        return f"No CUDA GPU, so nothing was checked: torch {torch.__version__} {build}."
    if os.environ.get("TRITON_INTERPRET", "0") != "0":
        return "TRITON_INTERPRET is set, so no kernel would run on the GPU. Unset it."
    threads = torch.get_num_threads()
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}, {threads} CPU threads")
    return check_all(CASES, "cuda")


if __name__ == "__main__":
    sys.exit(main())
