"""The real wandb client, offline, with no login and a home folder of its own."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args
from wandb.sdk.lib.config_util import save_config_file_from_dict

import mixfa
from mixfa.cli.launch import config_folder
from mixfa.cli.wandb_files import table_entries
from processes import Process, command
from tables import mixed_table
from wandb_records import items, of_kind, read_records

TRAIN = Path(__file__).parents[2] / "train.py"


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
        words = [sys.executable, TRAIN, "-m", "model.n_components=1,2", "logger=wandb"]
        run = subprocess.run(
            [*words, "model.n_init=2", "hydra.sweep.dir=sweep"],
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
        ids.add(of_kind(records, "run")[0].run_id)
        assert items(of_kind(records, "run")[0].config.update)["model"]["n_components"] == job + 1
        history = [items(row.item) for row in of_kind(records, "history")]
        assert sum("train/log_likelihood" in row for row in history) > 1
        metrics = json.loads((folder / "metrics.json").read_text())
        assert {name: history[-1][name] for name in metrics} == metrics
        curve = [row["val/log_likelihood"] for row in history if "val/log_likelihood" in row]
        assert len(curve) > 1
        assert curve[-1] == pytest.approx(metrics["heldout/log_likelihood"])
        axes = {own.glob_name: own.step_metric for own in of_kind(records, "metric")}
        assert axes["train/*"] == axes["val/*"] == "epoch"
        assert any(name.startswith("biplot") for name in history[-1])
        assert list(log.parent.glob("files/media/images/biplot*.png"))
        (artifact,) = (found for found in of_kind(records, "artifact") if found.type == "model")
        assert [entry.path for entry in artifact.manifest.contents] == ["model.safetensors"]
        assert [end.exit_code for end in of_kind(records, "exit")] == [0]
    assert len(ids) == 2


def run_as_an_agent_would(folder, template, chosen):
    """With the arguments that wandb's own code makes, and the variables that its agent sets."""
    parameters = {name: {"value": value} for name, value in chosen.items()}
    save_config_file_from_dict(str(folder / "sweep" / "config.yaml"), parameters)
    macros = {"${args}": create_sweep_command_args({"args": parameters})["args"]}
    words = [word for part in template for word in macros.get(part, [part])]
    environment = {
        "WANDB_SWEEP_ID": "sweep123",
        "WANDB_RUN_ID": "run456",
        "WANDB_PROJECT": "survey",
        "WANDB_ENTITY": "lab",
        "WANDB_SWEEP_PARAM_PATH": str(folder / "sweep" / "config.yaml"),
    }
    process = Process(folder, "job", command, words, environment=environment)
    assert process.wait() == 0, process.output
    assert "Ignoring" not in process.output
    (log,) = folder.glob("runs/*/wandb/offline-run-*/*.wandb")
    records = list(read_records(log))
    run = of_kind(records, "run")[0]
    place = run.entity, run.project, run.sweep_id, run.run_id
    assert place == ("lab", "survey", "sweep123", "run456")
    return log.parents[2], records


@pytest.mark.long
def test_a_job_of_the_sweep_file_joins_the_sweep_and_logs_its_metric(tmp_path):
    sweep = OmegaConf.to_container(OmegaConf.load(config_folder() / "wandb_sweep.yaml"))
    assert (sweep["program"], sweep["command"][:2]) == ("mixfa", ["${env}", "${program}"])
    chosen = {
        name: space["values"][0] if "values" in space else space["min"]
        for name, space in sweep["parameters"].items()
    }
    folder, records = run_as_an_agent_would(tmp_path, sweep["command"][2:], chosen)
    arguments = mixfa.load(folder / "model.safetensors").get_params()
    assert {name: arguments[name.removeprefix("model.")] for name in chosen} == chosen
    name, metrics = sweep["metric"]["name"], json.loads((folder / "metrics.json").read_text())
    assert items(of_kind(records, "history")[-1].item)[name] == metrics[name]


@pytest.mark.long
def test_a_job_of_a_sweep_over_models_logs_its_settings_and_resumes_in_its_project(tmp_path):
    chosen = {"model": "mmfa", "model.n_components": 1, "holdout": 0, "report": False}
    folder, records = run_as_an_agent_would(tmp_path, ["train", "${args}"], chosen)
    updates = [of_kind(records, "run")[0].config, *of_kind(records, "config")]
    config = {key: value for own in updates for key, value in items(own.update).items()}
    assert (config["model"], config["model_settings"]["ridge"]) == ("mmfa", 1.0)

    resumed = Process(tmp_path, "resumed", command, ["train", f"resume={folder}"])
    assert resumed.wait() == 0, resumed.output
    runs = [of_kind(read_records(log), "run")[0] for log in folder.glob("wandb/offline-*/*.wandb")]
    assert {(run.entity, run.project, run.run_id) for run in runs} == {("lab", "survey", "run456")}
    assert len(runs) == 2


@pytest.mark.long
def test_an_offline_run_needs_no_home_and_its_folder_can_be_moved(tmp_path):
    names = {"height": "007", "weight": "=1+1", "cost": "<b>cost</b>"}
    mixed_table()[list(names)].rename(columns=names).to_parquet(tmp_path / "table.parquet")
    (tmp_path / "file").touch()  # below which not even root can make a folder
    stores = "WANDB_DATA_DIR", "WANDB_CACHE_DIR", "XDG_DATA_HOME", "XDG_CACHE_HOME"
    environment = dict.fromkeys(stores) | {"HOME": str(tmp_path / "file" / "home")}
    words = "train data.path=table.parquet model=mmfa model.n_components=1 logger=wandb holdout=0"
    words = [*words.split(), "hydra.run.dir=first"]
    process = Process(tmp_path, "job", command, words, environment=environment)
    assert process.wait() == 0, process.output

    folder = Path(shutil.move(tmp_path / "first", tmp_path / "moved"))
    (log,) = folder.glob("wandb/offline-run-*/*.wandb")
    records, files = list(read_records(log)), log.parent / "files"
    (artifact,) = of_kind(records, "artifact")
    (entry,) = artifact.manifest.contents
    saved = {file.path for own in of_kind(records, "files") for file in own.files}
    assert "model.safetensors" in saved
    for path in (folder / entry.local_path, *(files / name for name in saved)):
        assert path.is_file(), path
        assert path.resolve().is_relative_to(log.parent), path
    for copy in (folder / entry.local_path, files / "model.safetensors"):
        assert copy.read_bytes() == (folder / "model.safetensors").read_bytes()

    row = items(of_kind(records, "history")[-1].item)
    logged = {key.partition(".")[0] for key in row if key.startswith("tables/")}
    shared = "loadings", "explained_variance", "rank_selection"  # and no scores or imputations
    assert logged == {f"tables/{name}" for name in shared}
    assert row["tables/loadings.path"] in saved
    table = json.loads((files / row["tables/loadings.path"]).read_text())
    loadings = mixfa.load(folder / "model.safetensors").loadings_
    assert table["columns"] == ["column", *loadings.columns]
    assert table["data"] == [[name, loadings.iloc[i, 0]] for i, name in enumerate(names.values())]


def test_a_table_keeps_its_labels_and_a_huge_one_is_cut_with_a_note(monkeypatch, caplog):
    monkeypatch.setattr("mixfa.cli.wandb_files.MAX_COLUMNS", 4)
    monkeypatch.setattr("mixfa.cli.wandb_files.MAX_CELLS", 12)
    odd = pd.DataFrame(
        {"column": [np.inf, 0.5], 2019: ["1e3", None]}, pd.Index([7, "007"], name="column")
    )
    tables = {"odd": odd, "huge": pd.DataFrame(np.eye(5))}
    entries = table_entries(SimpleNamespace(offline=False), tables)
    assert entries["tables/odd"].columns == ["column", "column_", "2019"]
    assert entries["tables/odd"].data == [["7", None, "1e3"], ["007", 0.5, None]]
    assert entries["tables/huge"].data == np.eye(5)[:3, :4].tolist()
    assert entries.keys() == {"tables/odd", "tables/huge", "truncated/huge"}
    assert "3 of 5 rows and 4 of 5 columns" in entries["truncated/huge"]
    assert entries["truncated/huge"] in caplog.text
