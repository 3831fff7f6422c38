"""The jobs that bench_jobs.py times. They must also run on earlier revisions of the package.

Importing this module does not import mixfa, so that a worker can first choose which one it gets.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from textwrap import dedent
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from measure import IS_SMOKE_TEST, sized


class Ready(NamedTuple):
    """A job after its warm-up."""

    seconds: Callable[[], float]  # runs it once
    quality: str = ""


def _timed(job: Callable[[], object], repeats: int = 1) -> Callable[[], float]:
    def seconds() -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            job()
        return (time.perf_counter() - start) / repeats

    return seconds


def _estimator(name: str, **arguments: Any) -> Any:
    import mixfa

    return getattr(mixfa, name)(random_state=0, **arguments)


def fit(name: str, table: pd.DataFrame, **arguments: Any) -> Ready:
    """The time is for the whole table. The warm-up, on four fifths of it, scores the rest."""
    held_out = table.iloc[::5]
    model = _estimator(name, **arguments).fit(table.drop(held_out.index))
    quality = f"held out {np.mean(model.score_samples(held_out[:2000])):.4f}"
    return Ready(_timed(lambda: _estimator(name, **arguments).fit(table)), quality)


def factor_analysis(rank: int | str, table: pd.DataFrame) -> Ready:
    return fit("MixedFactorAnalysis", table, n_components=rank, equal_norms=False)


def mmfa_scores(table: pd.DataFrame) -> Ready:
    model = _estimator("MMFA", n_components=10).fit(table)
    quality = f"mean {np.mean(model.score_samples(table[:2000])):.4f}"
    return Ready(_timed(partial(model.score_samples, table)), quality)


def _python(code: str, *words: str, **environment: str) -> str:
    """The output of a new interpreter that imports the same mixfa as this one."""
    import mixfa

    root = Path(mixfa.__file__).parents[1]
    paths = {"PYTHONPATH": f"{root}{os.pathsep}{root / 'kernels'}"}
    with tempfile.TemporaryDirectory() as folder:
        options = {"env": os.environ | paths | environment, "cwd": folder, "capture_output": True}
        done = subprocess.run([sys.executable, "-c", code, *words], text=True, **options)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def command_line(_: None) -> Ready:
    """``mixfa train`` on the penguins, less a bare import of Lightning."""
    train = _timed(partial(_python, "from mixfa.cli import main; main()", "train"))
    bare = _timed(partial(_python, "import pytorch_lightning"))
    if not IS_SMOKE_TEST:
        train()
    return Ready(lambda: train() - bare())


def compilation(name: str, _: None) -> Ready:
    """The time in numba's compiler, with an empty cache, of fitting and imputing some penguins."""
    code = dedent(f"""
        import mixfa, numba.core.event
        table = mixfa.load_penguins()[::2]
        with numba.core.event.install_timer("numba:compiler_lock", print):
            mixfa.{name}(random_state=0).fit(table).impute(table)
    """)

    def seconds() -> float:
        with tempfile.TemporaryDirectory() as cache:
            # A revision that compiles nothing prints nothing.
            return float(_python(sized(code, "print(1)"), NUMBA_CACHE_DIR=cache) or 0)

    return Ready(seconds)


def _kernel(job: Callable[[], object], repeats: int) -> Ready:
    job()
    return Ready(_timed(job, sized(repeats, 1)))


def enumeration(size: int, _: None) -> Ready:
    from bench_log_partition import problem
    from mixfa_kernels import log_partition

    return _kernel(partial(log_partition, *problem(sized(size, 15))), 100 if size < 30 else 1)


def lattice(strength: float, _: None) -> Ready:
    from bench_lattice import problem, with_gradient

    return _kernel(partial(with_gradient, problem(sized(1000, 20), 3, strength)), 3)


def _bivariate_cases() -> tuple[np.ndarray, ...]:
    rng, size = np.random.default_rng(0), sized(1_000_000, 1000)
    return *rng.normal(size=(2, size)), rng.uniform(-0.99, 0.99, size)


def bivariate_cdf(_: None) -> Ready:
    from mixfa_kernels import bivariate_normal_cdf

    return _kernel(partial(bivariate_normal_cdf, *map(torch.tensor, _bivariate_cases())), 5)


def scipy_bivariate_cdf(_: None) -> Ready:
    from bench_bivariate import scipy_cdf

    return _kernel(partial(scipy_cdf, *_bivariate_cases()), 1)


def tetrachorics(_: None) -> Ready:
    from mixfa_kernels import tetrachoric

    rng = np.random.default_rng(0)
    counts = rng.multinomial(1000, rng.dirichlet(np.ones(4), sized(1_000_000, 1000))) + 0.5
    return _kernel(partial(tetrachoric, torch.tensor(counts).view(-1, 2, 2)), 2)


def blica(_: None) -> Ready:
    import mixfa
    from bench_binary_ica import mcs

    size = sized(100, 4)
    truth = mixfa.simulate_binary_ica(size, size, sized(40, 5), sized(1000, 50), 0)

    def job() -> Any:
        return _estimator("BinaryICA", n_components=size, segment="segment").fit(truth.table)

    return Ready(_timed(job), f"MCS {mcs(job().mixing_, truth.mixing):.4f}")


def glfm_sweep(table: pd.DataFrame) -> Ready:
    """One chain's sweep after its first 20, from the times of a short and a long fit."""
    types = dict.fromkeys(table, "positive") | {"quality": "ordinal", "color": "binary"}
    extra = sized(100, 2)

    def chain(sweeps: int) -> None:
        options = {"max_features": 23, "n_chains": 1, "max_iter": sweeps, "burn_in": sweeps - 1}
        _estimator("GLFM", alpha=3.0, types=types, thin=1, **options).fit(table)

    short, long = _timed(partial(chain, 20)), _timed(partial(chain, 20 + extra))
    short()
    return Ready(lambda: (long() - short()) / extra)


_prepared: list[Ready] = []


def use_package(root: Path) -> None:
    """Make this process import mixfa from ``root``."""
    sys.path[:0] = str(root), str(root / "kernels")
    import mixfa
    import mixfa_kernels

    for package in (mixfa, mixfa_kernels):
        if not Path(package.__file__).is_relative_to(root):
            raise ImportError(f"{package.__name__} came from {package.__file__}, not from {root}.")


def prepare(job: Callable[[Any], Ready], table: pd.DataFrame | None) -> str:
    with warnings.catch_warnings(action="ignore"):
        _prepared[:] = [job(table)]
    return _prepared[0].quality


def run_prepared() -> float:
    with warnings.catch_warnings(action="ignore"):
        return _prepared[0].seconds()
