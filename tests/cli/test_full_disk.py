"""A limit on the size of files stands in for a full disk: both fail a write part of the way."""

import errno
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
import torch

import mixfa
from mixfa.data.io.writing import write_table
from mixfa.training.checkpoint import AtomicIO

resource = pytest.importorskip("resource")
TABLES = ["csv", "tsv.gz", "parquet", "xlsx", "sav", "dta"]


@contextmanager
def room_for(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture(scope="module")
def writers():
    table = mixfa.load_penguins()
    model = mixfa.MixedFactorAnalysis(1, n_init=1, random_state=0).fit(table)
    return dict.fromkeys(TABLES, partial(write_table, table)) | {
        "safetensors": model.save,
        "html": partial(model.report, images={}),
        "ckpt": partial(AtomicIO().save_checkpoint, {"state_dict": {"w": torch.ones(100_000)}}),
    }


@pytest.mark.parametrize("n_bytes", [0, 1000])
@pytest.mark.parametrize("suffix", [*TABLES, "safetensors", "html", "ckpt"])
def test_a_writer_names_its_file_and_keeps_the_old_one(
    writers, suffix, n_bytes, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))  # to see scratch files too
    (path := tmp_path / f"out.{suffix}").write_text("the old one")
    with room_for(n_bytes), pytest.raises(OSError, match="too large") as caught:
        writers[suffix](path)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "the old one")


@pytest.mark.parametrize(
    ("n_bytes", "words", "name"),
    [
        (0, [], "runs"),  # Hydra's copy of the config
        (100, ["hydra.run.dir=out"], "out"),
        (100, ["-m", "seed=0,1", "hydra.sweep.dir=out"], "out"),
        (6000, ["hydra.run.dir=out"], "out/checkpoints/last.ckpt"),
        (6000, ["-m", "seed=0,1", "hydra.sweep.dir=out"], "out/0/checkpoints/last.ckpt"),
    ],
)
def test_a_run_ends_with_a_line_or_two_that_name_the_place(train, n_bytes, words, name):
    with room_for(n_bytes):
        status, _, errors = train("model.n_init=1", "holdout=0", *words)
    assert (status, errors.count("\n") <= 2) == (2, True), errors
    assert str(Path(name).resolve()) in errors
    assert "Free some space" in errors
    assert not list(Path().rglob("*.part"))


def test_a_log_that_cannot_grow_prints_no_traceback(train):
    Path("out").mkdir()
    Path("out/train.log").write_bytes(bytes(10**6))
    with room_for(10**6):
        status, _, errors = train(
            "model.n_init=1", "holdout=0", "report=false", "hydra.run.dir=out"
        )
    assert (status, errors) == (0, "")


def test_applying_a_model_ends_with_a_line_that_names_the_output(mixfa_command, writers):
    writers["safetensors"]("model.safetensors")
    with room_for(1000):
        status, _, errors = mixfa_command("sample", "model.safetensors", "-o", "rows.xlsx")
    assert (status, errors.count("\n"), "rows.xlsx" in errors) == (2, 1, True)
