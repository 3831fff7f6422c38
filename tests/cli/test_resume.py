"""Runs that get a real signal in the middle of an epoch, and are taken up again."""

import json
import signal

import pandas as pd
import pytest
import torch

import mixfa
from mixfa.training.checkpoint import AtomicIO, read_checkpoint
from processes import Process, command, team
from tables import mixed_table, segmented_table
from wandb_records import read_records

pytestmark = pytest.mark.long
COMMON = "train data.path=table.csv checkpoint_seconds=0 row_results=false holdout=0"
TINY = "model.hidden_size=16 model.n_blocks=1 +trainer.limit_train_batches=6"
# The overrides, and the signal with the fit and the epoch in which it comes.
RUNS = {
    "L-BFGS among its ranks": (
        "model.n_components=auto model.n_init=3 data.columns=[height,weight,smoker,insured,cost]",
        (signal.SIGKILL, 2, 2),
    ),
    "Adam": (
        "model.solver=adam model.batch_size=100 model.n_init=2 model.max_iter=25",
        (signal.SIGTERM, 1, 9),
    ),
    "a later stage": (
        "model=blica model.method=pairwise model.n_components=2 data.path=wards.csv "
        "data.segment=ward",
        (signal.SIGINT, 2, 1),
    ),
    "EM": ("model=mmfa model.n_components=2", (signal.SIGKILL, 1, 7)),
    "streaming": (
        "model=mmfa model.n_components=1 data.path=table.parquet data.stream=true",
        (signal.SIGKILL, 1, 4),
    ),
    "the held-out fit": ("model=mmfa model.n_components=1 holdout=0.2", (signal.SIGTERM, 2, 3)),
    "a fit that is stopped early": (
        "model=mmfa model.n_components=1 holdout=0.2 trainer=early_stopping "
        "trainer.callbacks.early_stopping.min_delta=1e9",
        (signal.SIGKILL, 1, 5),
    ),
    "a growing mixture": (
        "model=mixture model.n_init=2 model.max_size=16",
        (signal.SIGKILL, 1, 55),
    ),
    "Gibbs": (
        "model=glfm model.n_chains=2 model.max_iter=40 model.burn_in=5 model.alpha=0.3 "
        "data.columns=[height,region]",
        (signal.SIGKILL, 1, 2),
    ),
    "a network": (
        f"model=autoregressive {TINY} model.covariates=[cost] model.tol=10 model.max_iter=100",
        (signal.SIGKILL, 1, 5),
    ),
    "a network's held-out fit": (
        f"model=deep {TINY} model.max_iter=4 model.n_draws=16 holdout=0.2",
        (signal.SIGTERM, 2, 1),
    ),
}


@pytest.fixture
def run(tmp_path):
    mixed_table().to_csv(tmp_path / "table.csv", index=False)
    mixed_table().to_parquet(tmp_path / "table.parquet")
    segmented_table().to_csv(tmp_path / "wards.csv", index=False)

    def run(words, signal_at=None):
        process = Process(tmp_path, "run", command, words.split(), signal_at)
        return process.wait(), process.output

    return run


def assert_same_end(first, second):
    models = [mixfa.load(folder / "model.safetensors") for folder in (first, second)]
    torch.testing.assert_close(*(own.module_.state_dict() for own in models), rtol=0, atol=0)
    assert json.dumps(models[0]._fit.record.to_json()) == json.dumps(
        models[1]._fit.record.to_json()
    )


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_ends_where_an_unbroken_one_does(run, tmp_path, name):
    overrides, (number, fit, epoch) = RUNS[name]
    assert run(f"{COMMON} {overrides} hydra.run.dir=whole")[0] == 0
    status, output = run(f"{COMMON} {overrides} hydra.run.dir=cut", (number, fit, epoch))
    assert status == (-number if number == signal.SIGKILL else 128 + number), output
    checkpoint = read_checkpoint(tmp_path / "cut/checkpoints/last.ckpt")
    # A signal that can be caught lets the epoch end, and a kill loses only that epoch.
    assert (checkpoint["fit_number"], checkpoint["epoch"]) == (fit, epoch - (status < 0))
    assert not checkpoint["progress"]["is_over"]
    assert status < 0 or f"resume={tmp_path}/cut/checkpoints/last.ckpt" in output

    # It would be killed if it began the first fit again.
    status, output = run("train resume=cut/checkpoints/last.ckpt", (signal.SIGKILL, 1, 0))
    assert status == 0, output
    assert_same_end(tmp_path / "whole", tmp_path / "cut")
    assert [path.name for path in (tmp_path / "cut/checkpoints").iterdir()] == ["last.ckpt"]
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("name", ["a growing mixture", "Gibbs", "a network"])
def test_two_processes_stop_together_and_each_takes_up_its_own_part(run, tmp_path, name):
    def both(words, signal_at=None):
        return [own.wait() for own in team(tmp_path, command, words.split(), signal_at)]

    words, (_, *place) = f"{COMMON} {RUNS[name][0]} trainer.devices=2", RUNS[name][1]
    assert both(f"{words} hydra.run.dir=whole") == [0, 0]
    assert both(f"{words} hydra.run.dir=cut", (signal.SIGTERM, *place)) == [143, 0]
    assert "of 2 processes" in run("train resume=cut trainer.devices=1")[1]
    assert both("train resume=cut") == [0, 0]
    assert_same_end(tmp_path / "whole", tmp_path / "cut")


def test_the_trainers_own_limit_can_be_raised_and_an_open_seed_is_kept(run, tmp_path):
    words = f"{COMMON} model=mmfa model.n_components=1 seed=null holdout=0.2"
    assert "without converging" in run(f"{words} trainer.max_epochs=4 hydra.run.dir=cut")[1]
    seed = mixfa.load(tmp_path / "cut/model.safetensors").random_state
    assert run(f"{words} resume=cut trainer.max_epochs=-1")[0] == 0
    assert run(f"{words} seed={seed} hydra.run.dir=whole")[0] == 0
    assert_same_end(tmp_path / "whole", tmp_path / "cut")
    parts = [pd.read_csv(tmp_path / "cut/logs" / own / "metrics.csv") for own in ("", "resumed-1")]
    whole = pd.read_csv(tmp_path / "whole/logs/metrics.csv")
    curves = (own[["epoch", "train/objective"]].dropna() for own in (pd.concat(parts), whole))
    assert next(curves).to_numpy().tolist() == next(curves).to_numpy().tolist()


def test_fine_tuning_is_resumed_too(run, tmp_path):
    old = mixed_table(seed=1).drop(columns="weight")
    mixfa.FactorMixture(n_init=1, max_size=4, random_state=0).fit(old).save(
        tmp_path / "old.safetensors"
    )
    words = f"{COMMON} init_from=old.safetensors freeze=[height] model=mixture"
    assert run(f"{words} hydra.run.dir=whole")[0] == 0
    assert run(f"{words} hydra.run.dir=cut", (signal.SIGKILL, 1, 5))[0] == -signal.SIGKILL
    status, output = run(f"{words} resume=cut")
    assert status == 0, output
    assert_same_end(tmp_path / "whole", tmp_path / "cut")


def test_it_goes_on_in_the_same_wandb_run(run, tmp_path):
    words = f"{COMMON} {RUNS['EM'][0]} logger=wandb hydra.run.dir=cut"
    assert run(words, (signal.SIGTERM, 1, 3))[0] == 143
    assert run("train resume=cut")[0] == 0
    logs = [list(read_records(log)) for log in tmp_path.glob("cut/wandb/offline-run-*/*.wandb")]
    ids = [next(own.run.run_id for own in records if own.HasField("run")) for records in logs]
    assert (len(ids), len(set(ids))) == (2, 1)


def test_what_cannot_be_resumed_is_refused(run, tmp_path):
    run(f"{COMMON} model.n_init=1 hydra.run.dir=cut", (signal.SIGKILL, 1, 1))
    last = tmp_path / "cut/checkpoints/last.ckpt"
    before = last.read_bytes()
    (tmp_path / "half.ckpt").write_bytes(before[: len(before) // 2])
    mixed_table(seed=1).to_csv(tmp_path / "table.csv", index=False)
    for words, message in [
        ("resume=elsewhere", "no checkpoint at elsewhere"),
        ("resume=half.ckpt", "damaged"),
        ("resume=cut model.n_components=3", "'model' would change"),
        ("-m resume=cut seed=1,2", "not a sweep"),
        ("resume=cut", "input has changed"),
    ]:
        status, output = run(f"train {words}")
        assert (status, message in output) == (2, True), output
    assert last.read_bytes() == before


def test_a_checkpoint_that_fails_halfway_leaves_the_last_one(tmp_path):
    class Unwritable:
        def __reduce__(self):
            raise OSError("No space left on device")

    AtomicIO().save_checkpoint({"epoch": 1}, tmp_path / "last.ckpt")
    with pytest.raises(OSError, match="No space"):
        AtomicIO().save_checkpoint({"epoch": 2, "rest": Unwritable()}, tmp_path / "last.ckpt")
    assert [read_checkpoint(path) for path in tmp_path.iterdir()] == [{"epoch": 1}]


def test_a_checkpoint_from_before_shrinkage_goes_on_without_a_penalty(run, tmp_path):
    words = f"{COMMON} model.n_components=1 model.n_init=1 model.shrinkage=0"
    assert run(f"{words} hydra.run.dir=whole")[0] == 0
    assert run(f"{words} trainer.max_epochs=1 hydra.run.dir=cut")[0] == 0
    path = tmp_path / "cut/checkpoints/last.ckpt"
    checkpoint = read_checkpoint(path)
    for key in ("shrinkage", "target"):
        del checkpoint["run"]["settings"]["model"][key]
    AtomicIO().save_checkpoint(checkpoint, path)
    assert run("train resume=cut trainer.max_epochs=-1")[0] == 0
    assert_same_end(tmp_path / "whole", tmp_path / "cut")
