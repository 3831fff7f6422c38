"""Runs that start in the same second."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import mixfa
from mixfa.cli.folders import claim_folder
from processes import Process, command_at_noon


def test_each_of_many_claims_gets_a_folder_of_its_own(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        folders = list(pool.map(claim_folder, [str(tmp_path / "runs" / "noon")] * 40))
    assert sorted(folders) == sorted((tmp_path / "runs").iterdir())
    assert {folder.name for folder in folders} == {"noon", *(f"noon_{n}" for n in range(2, 41))}


def test_showing_the_config_leaves_no_folder(train, tmp_path):
    status, output, _ = train("--cfg=hydra", "--package=hydra.run", "--resolve")
    assert (status, "dir: runs/" in output) == (0, True)
    assert list(tmp_path.glob("runs/*")) == []


def test_a_folder_of_ones_own_can_be_numbered_too(train, tmp_path):
    (tmp_path / "trials" / "pilot").mkdir(parents=True)
    place = "hydra.run.dir=${new_folder:trials/pilot}"
    assert "dir: trials/pilot_2" in train("--cfg=hydra", "-p=hydra.run", "--resolve", place)[1]
    assert [path.name for path in (tmp_path / "trials").iterdir()] == ["pilot"]


@pytest.mark.long
def test_jobs_and_a_sweep_that_start_together_all_keep_their_results(tmp_path):
    common = "train model=mmfa model.n_components=1 holdout=0 report=false"
    commands = [f"{common} seed=1", f"{common} seed=2", f"{common} seed=3,4 -m"]
    processes = [
        Process(tmp_path, f"job{number}", command_at_noon, words.split())
        for number, words in enumerate(commands)
    ]
    assert [process.wait() for process in processes] == [0, 0, 0]
    seeds = {
        folder.name: sorted(mixfa.load(own).random_state for own in folder.rglob("*.safetensors"))
        for folder in (tmp_path / "runs").iterdir()
    }
    assert seeds.keys() == {f"2030-01-01_12-00-00{suffix}" for suffix in ("", "_2", "_3")}
    assert sorted(seeds.values()) == [[1], [2], [3, 4]]
