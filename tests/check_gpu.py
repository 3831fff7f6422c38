"""``make test-gpu``: check and time each Triton kernel on a GPU, and train each network there."""

import copy
import os
import statistics
import sys
import time
import warnings

import torch

from cases import NETWORKS
from kernel_cases import CASES
from tables import covariate_table

ROW = "{:<38}{:>9}{:>10}{:>10}{:>11}{:>9}{:>9}  {}"
NETWORK_ROW = "{:<38}{:>9}{:>10}{:>10}{:>11}  {}"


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


def check_network(name, model, device, precision):
    """Print one line, and return whether the network learns there, and is applied as on the CPU.

    A GPU draws other random numbers, so its fit must only gain most of what the CPU's does.
    """
    table, test = covariate_table(1500), covariate_table(500, seed=1)

    def fitted(trainer=None, **changes):
        changes = {"max_iter": 4, "learning_rate": 0.01} | changes
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of so small a fit
            return copy.deepcopy(model).set_params(**changes).fit(table, trainer=trainer)

    start = fitted(max_iter=1, learning_rate=1e-9).score(test)
    expected, began = fitted().score(test) - start, time.perf_counter()
    there = fitted({"accelerator": device, "precision": precision})
    seconds, scores = time.perf_counter() - began, torch.tensor(there.score_samples(test))
    there.module_.to(device)
    error = largest_error([torch.tensor(there.score_samples(test))], [scores])
    tables = there.impute(test), *there.impute_draws(test, 1), there.sample(5)
    is_filled = all(own[["height", "smoker"]].notna().all(axis=None) for own in tables)
    gain = float(scores.mean()) - start
    passed = gain > 0.6 * expected > 0 and error < 1e-8 and is_filled
    figures = f"{gain:.2f}", f"{expected:.2f}", f"{error:.0e}", f"{seconds:.1f}"
    print(NETWORK_ROW.format(f"{name}, {precision}", *figures, "ok" if passed else "WRONG"))
    return passed


def check_networks(networks, device, precisions=("32-true", "bf16-mixed")):
    """Train each in each precision. Return the exit status."""
    print(NETWORK_ROW.format("Networks", "gain", "CPU's", "error", "seconds", ""))
    failed, count = 0, len(networks) * len(precisions)
    for name, model in networks.items():
        for precision in precisions:
            try:
                failed += not check_network(name, model, device, precision)
            except Exception as error:
                print(f"{name}, {precision} FAILED with {type(error).__name__}: {error}")
                failed += 1
    print(f"{count - failed} of {count} networks train as they do on the CPU.")
    return int(failed > 0)


def main():
    if not torch.cuda.is_available():
        build = "sees none" if torch.backends.cuda.is_built() else "was built without CUDA"
        return f"No CUDA GPU, so nothing was checked: torch {torch.__version__} {build}."
    if os.environ.get("TRITON_INTERPRET", "0") != "0":
        return "TRITON_INTERPRET is set, so no kernel would run on the GPU. Unset it."
    threads = torch.get_num_threads()
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}, {threads} CPU threads")
    return check_all(CASES, "cuda") | check_networks(NETWORKS, "cuda")


if __name__ == "__main__":
    sys.exit(main())
