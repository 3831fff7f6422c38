"""Whole jobs at default settings, beside other packages and, if asked, an earlier revision.

python benchmarks/bench_jobs.py [--against REVISION] [job ...] [table=file ...]

Each version of the package runs in a process of its own, and they take turns.
"""

import argparse
import multiprocessing
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import jobs
from job_tables import FROM_FILES, TABLES
from measure import IS_SMOKE_TEST, print_header, sized
from peers import in_r

ROOT = Path(__file__).resolve().parents[1]
MIN_ROUNDS, MAX_ROUNDS, ENOUGH_SECONDS = 3, 15, 20.0
_SHORT_CHAINS = {"max_iter": 6, "burn_in": 2, "thin": 1}


class Job(NamedTuple):
    prepare: Callable[[Any], jobs.Ready]
    table: str | None = None
    peers: tuple[tuple[str, Callable[[Any], float | None]], ...] = ()


def _scipy_seconds(_: None) -> float:
    ready = jobs.scipy_bivariate_cdf(None)
    return statistics.median(ready.seconds() for _ in range(5))


JOBS = {
    "holzinger": Job(
        partial(jobs.factor_analysis, 3),
        "holzinger",
        (
            ("R psych", partial(in_r, "psych", 'fa(x, 3, fm = "ml", rotate = "none")')),
            ("lavaan", partial(in_r, "lavaan", 'efa(x, nfactors = 3, rotation = "none")')),
        ),
    ),
    "ability": Job(partial(jobs.factor_analysis, 1), "ability"),
    "ability-auto": Job(partial(jobs.factor_analysis, "auto"), "ability"),
    "bfi": Job(
        partial(jobs.factor_analysis, sized(5, 1)),
        "bfi",
        (("lavaan", partial(in_r, "lavaan", 'efa(x, 5, ordered = TRUE, rotation = "none")')),),
    ),
    "wages": Job(partial(jobs.factor_analysis, 3), "wages"),
    "flights": Job(partial(jobs.factor_analysis, 3), "flights"),
    "wide": Job(partial(jobs.factor_analysis, 3), "wide"),
    "mmfa-fit": Job(partial(jobs.fit, "MMFA", n_components=10), "taxi"),
    "mmfa-score": Job(jobs.mmfa_scores, "taxi"),
    "mixture": Job(partial(jobs.fit, "FactorMixture"), "long_wages"),
    "mixture-diamonds": Job(partial(jobs.fit, "FactorMixture"), "diamonds"),
    "glfm": Job(partial(jobs.fit, "GLFM", **sized({}, _SHORT_CHAINS)), "short_wages"),
    "glfm-long": Job(partial(jobs.fit, "GLFM", **sized({}, _SHORT_CHAINS)), "long_diamonds"),
    "train": Job(jobs.command_line),
    "compile-factor": Job(partial(jobs.compilation, "MixedFactorAnalysis")),
    "compile-mixture": Job(partial(jobs.compilation, "FactorMixture")),
    "compile-glfm": Job(partial(jobs.compilation, "GLFM")),
    **{f"enumeration-{size}": Job(partial(jobs.enumeration, size)) for size in (24, 33)},
    **{f"lattice-{value}": Job(partial(jobs.lattice, value)) for value in (0.5, 1.1, 1.7, 5)},
    "cdf": Job(jobs.bivariate_cdf, None, (("SciPy", _scipy_seconds),)),
    "tetrachoric": Job(jobs.tetrachorics),
    "blica": Job(jobs.blica),
    "glfm-sweep": Job(jobs.glfm_sweep, "wine"),
}


@contextmanager
def exported(revision: str) -> Iterator[Path]:
    """A folder with the files of a git revision."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", revision], cwd=ROOT, stdout=subprocess.PIPE)
        if archive.returncode:
            raise SystemExit(f"git cannot export {revision!r}. Name a commit, a branch or a tag.")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder).resolve()


def worker(root: Path) -> Executor:
    if IS_SMOKE_TEST and root == ROOT:  # a new process would spend the test's time on imports
        return ThreadPoolExecutor(1)
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), jobs.use_package, (root,))


def measure(job: Job, table: pd.DataFrame | None, workers: dict[str, Executor]) -> str:
    """One line of results. Its ratios are to the first worker's median."""
    qualities = [
        each.submit(jobs.prepare, job.prepare, table).result() for each in workers.values()
    ]
    rounds: list[list[float]] = []
    while len(rounds) < sized(MAX_ROUNDS, 1):
        rounds.append([each.submit(jobs.run_prepared).result() for each in workers.values()])
        if len(rounds) >= MIN_ROUNDS and sum(map(sum, rounds)) > ENOUGH_SECONDS:
            break
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    found = [*zip(workers, medians, qualities, strict=True)]
    found += [(name, peer(table), "") for name, peer in sized(job.peers, ())]
    parts = []
    for index, (name, seconds, quality) in enumerate(found):
        if seconds is None:
            parts.append(f"{name} is not installed")
            continue
        notes = ", ".join(filter(None, [f"{seconds / medians[0]:.1f}×" * bool(index), quality]))
        parts.append(f"{name} {seconds:.3g} s" + f" ({notes})" * bool(notes))
    return f"{'; '.join(parts)}; {len(rounds)} rounds"


def run(names: list[str], paths: dict[str, Path], roots: dict[str, Path]) -> None:
    workers = {name: worker(root) for name, root in roots.items()}
    for name in names:
        job, table = JOBS[name], None
        if job.table:
            table = TABLES[job.table](paths.get(job.table))
            simulated = ", simulated" * (job.table in FROM_FILES and job.table not in paths)
            name = f"{name} ({len(table):,} × {table.shape[1]}{simulated})"
        print(f"{name}: {measure(job, table, workers)}", flush=True)
    for each in workers.values():
        each.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--against", metavar="REVISION", help="a git revision to time as well")
    parser.add_argument("words", nargs="*", help=f"jobs, and table=file for {FROM_FILES}")
    arguments = parser.parse_intermixed_args()
    names = [word for word in arguments.words if "=" not in word]
    files = dict(word.split("=", 1) for word in arguments.words if "=" in word)
    if unknown := [*(set(names) - set(JOBS)), *(set(files) - set(FROM_FILES))]:
        parser.error(f"unknown: {unknown}. The jobs are {list(JOBS)}, and the tables {FROM_FILES}.")
    paths = {name: Path(file) for name, file in files.items() if file}
    print_header("Whole jobs at default settings, median seconds")
    if arguments.against is None:
        run(names or list(JOBS), paths, {"mixfa": ROOT})
        return
    with exported(arguments.against) as earlier:
        run(names or list(JOBS), paths, {"mixfa": ROOT, arguments.against: earlier})


if __name__ == "__main__":
    main()
