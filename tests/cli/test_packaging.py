import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.long
def test_a_wheel_trains_from_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, ROOT)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    output = run(site / "bin" / "mixfa", "train", "holdout=0", "hydra.run.dir=out", **options)
    assert "344 rows" in output
    assert str(site / "mixfa" / "conf") in (tmp_path / "out" / ".hydra" / "hydra.yaml").read_text()
    assert (site / "mixfa_kernels" / "partition" / "triton.py").exists()
