"""The same jobs in other packages, in median seconds, or None if one is not installed."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd

from measure import median_times, print_header, sized, use_one_thread

Job = TypeVar("Job")
_NOT_INSTALLED = 77
RSCRIPT = os.environ.get("RSCRIPT", "Rscript")


def in_r(package: str, call: str, table: pd.DataFrame, *, cpu: bool = False) -> float | None:
    """``call`` is on the data frame ``x``. Neither loading the package nor a first call is timed.

    With ``cpu`` the seconds are the processor's, to compare with ``time.process_time``.
    """
    if not shutil.which(RSCRIPT):
        return None
    clocks = 'c("user.self", "sys.self")' if cpu else '"elapsed"'
    program = f"""
        if (!suppressMessages(require({package}))) quit(status = {_NOT_INSTALLED})
        x <- read.csv(commandArgs(TRUE)[1])
        once <- function(round) sum(system.time(suppressWarnings({call}))[{clocks}])
        rounds <- if (once(0) > 5) 3 else 9
        cat(median(sapply(seq_len(rounds), once)))
    """
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "peer.R"), Path(folder, "table.csv")
        script.write_text(program)
        table.to_csv(data, index=False)
        done = subprocess.run([RSCRIPT, script, data], capture_output=True, text=True)
    if done.returncode == _NOT_INSTALLED:
        return None
    if done.returncode:
        raise RuntimeError(done.stderr)
    return float(done.stdout)


def beside_r(
    title: str,
    package: str,
    jobs: Mapping[str, Job],
    table_of: Callable[[Job], pd.DataFrame],
    analyse: Callable[[Job, pd.DataFrame], object],
    call_in_r: Callable[[Job], str],
) -> None:
    """Print mixfa's time and the package's, for the jobs on the command line or else for all."""
    names, width = sys.argv[1:], max(map(len, jobs))
    if unknown := set(names) - set(jobs):
        sys.exit(f"There is no job {min(unknown)!r}. The jobs are {', '.join(jobs)}.")
    use_one_thread()  # as R has
    print_header(f"{title}, in median processor seconds")
    for name in names or jobs:
        job, table = jobs[name], table_of(jobs[name])
        analyse(job, table)
        (ours,) = median_times(partial(analyse, job, table), clock=time.process_time)
        theirs = in_r(package, call_in_r(job), table, cpu=True) if sized(True, False) else None
        peer = f"{theirs:.3f} ({ours / theirs:.2f}x)" if theirs else "skipped: it or R is missing"
        print(f"{name:<{width}} mixfa {ours:.3f}, {package} {peer}", flush=True)
