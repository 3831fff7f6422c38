"""The real wandb client, offline, with no login and a home folder of its own."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from wandb_records import read_records

TRAIN = Path(__file__).parents[2] / "train.py"


def items(entries):
    return {
        entry.key or ".".join(entry.nested_key): json.loads(entry.value_json) for entry in entries
    }


@pytest.mark.long
def test_a_sweep_without_a_login_keeps_one_offline_run_for_each_job(tmp_path):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("WANDB_", "XDG_"))
    }
    with socket.create_server(("127.0.0.1", 0)) as server:
        environment |= {
            "HOME": str(tmp_path),
            "NETRC": str(tmp_path / "netrc"),
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_BASE_URL": f"http://127.0.0.1:{server.getsockname()[1]}",
        }
        command = [sys.executable, TRAIN, "-m", "model.n_components=1,2", "logger=wandb"]
        run = subprocess.run(
            [*command, "model.n_init=2", "hydra.sweep.dir=sweep"],
            cwd=tmp_path,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
        )
        server.setblocking(False)
        with pytest.raises(BlockingIOError):  # nothing tried to connect
            server.accept()
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("W&B is not logged in, so this run is kept offline") == 2

    ids = set()
    for job in (0, 1):
        folder = tmp_path / "sweep" / str(job)
        (log,) = folder.glob("wandb/offline-run-*/*.wandb")
        records = list(read_records(log))

        def of_kind(kind, records=records):
            return [getattr(record, kind) for record in records if record.HasField(kind)]

        ids.add(of_kind("run")[0].run_id)
        assert items(of_kind("run")[0].config.update)["model"]["n_components"] == job + 1
        history = [items(row.item) for row in of_kind("history")]
        assert sum("train/log_likelihood" in row for row in history) > 1
        metrics = json.loads((folder / "metrics.json").read_text())
        assert {name: history[-1][name] for name in metrics} == metrics
        assert any(name.startswith("biplot") for name in history[-1])
        assert list(log.parent.glob("files/media/images/biplot*.png"))
        (artifact,) = (found for found in of_kind("artifact") if found.type == "model")
        assert [entry.path for entry in artifact.manifest.contents] == ["model.safetensors"]
        assert [end.exit_code for end in of_kind("exit")] == [0]
    assert len(ids) == 2
