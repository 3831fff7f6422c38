"""Runs of ``model=deep`` and ``model=autoregressive``."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixfa
from processes import Process, command
from tables import covariate_table
from wandb_records import items, of_kind, read_records

MANUAL = Path(__file__).parents[2] / "docs" / "wandb.md"
TRAIN, VAL = "train/log_likelihood", "val/log_likelihood"
TINY = "model.hidden_size=16", "model.n_blocks=1", "model.learning_rate=0.02", "model.max_iter=3"
SHORT = "+trainer.limit_train_batches=4", "report=false", "row_results=false"
DATA = "data.path=table.parquet", "model.covariates=[age,text]"
RUN = *TINY, *DATA, "hydra.run.dir=run"
each_model = pytest.mark.parametrize("model", ["model=deep", "model=autoregressive"])


@pytest.fixture(autouse=True)
def table(tmp_path):
    (table := covariate_table()).to_parquet(tmp_path / "table.parquet")
    return table


def metrics_of(folder="run"):
    return json.loads(Path(folder, "metrics.json").read_text())


def succeeds(status, output, errors):
    assert (status, errors) == (0, ""), output + errors
    return output


@each_model
def test_a_run_logs_the_first_fits_curves_and_the_manual_names_its_keys(model, train):
    output = succeeds(*train(model, *RUN, *SHORT, "data.columns=[height,weight]"))
    assert "covariate    age, text" in output
    fitted, curves = mixfa.load("run/model.safetensors"), pd.read_csv("run/logs/metrics.csv")
    assert curves["epoch"].tolist() == curves["step"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(curves[[TRAIN, VAL]], fitted.history_)
    assert {"heldout/log_likelihood", "heldout/real_rmse"} < set(metrics_of())
    named = set(re.findall(r"`([\w/@]+)`", MANUAL.read_text()))
    assert {*metrics_of(), *curves} - named == set()


@pytest.mark.long
@each_model
def test_a_run_fills_its_folder_and_its_model_is_applied(model, mixfa_command, table):
    succeeds(*mixfa_command("train", model, *DATA, "hydra.run.dir=run"))  # at the defaults
    assert metrics_of()["heldout/real_rmse"] < 0.7  # which takes the covariates
    assert all(
        text in Path("run/report.html").read_text() for text in ("copy a real", "vectors of")
    )
    assert Path("run/convergence.png").exists()
    assert pd.read_csv("run/imputed.csv")[["height", "region"]].notna().all(axis=None)
    fitted, path = mixfa.load("run/model.safetensors"), "run/model.safetensors"

    def applied(name, *words):
        succeeds(*mixfa_command(name, path, *words, "-o", "out.parquet"))
        return pd.read_parquet("out.parquet")

    scores = applied("score", "table.parquet")["log_probability"]
    np.testing.assert_allclose(scores, fitted.score_samples(table))
    filled = applied("impute", "table.parquet")
    np.testing.assert_allclose(filled["height"], fitted.impute(table)["height"])
    np.testing.assert_array_equal(np.stack(filled["text"]), np.stack(table["text"]))
    young, old = (applied("sample", "-n", "200", "--given", f"age={age}") for age in (30, 60))
    assert old["height"].mean() > young["height"].mean() + 20
    succeeds(*mixfa_command("report", path, "table.parquet", "-o", "report.html"))
    if model == "model=deep":
        np.testing.assert_allclose(applied("transform", "table.parquet"), fitted.transform(table))
    else:
        status, _, errors = mixfa_command("transform", path, "table.parquet", "-o", "out.csv")
        assert (status, "has no transform" in errors) == (2, True)


def test_weights_a_segment_and_a_numbered_covariate(train, table):
    weights = np.arange(300) % 3
    table = table.drop(columns="text").rename(columns={"age": "2019"})
    table.assign(n=weights).to_csv("table.csv", index=False)
    words = "data.path=table.csv", "model.covariates=2019", "data.weights=n", "data.segment=region"
    common = "model=deep", *TINY, *SHORT, "holdout=0", *words
    succeeds(*train(*common, "hydra.run.dir=run"))
    kinds = mixfa.load("run/model.safetensors").types_
    assert [kinds[name] for name in ("2019", "region", "n")] == ["covariate", "segment", "ignore"]
    table[weights > 0].assign(n=1 + np.arange(200) % 2).to_csv("table.csv", index=False)
    succeeds(*train(*common, "hydra.run.dir=without_zeros"))
    figures = (metrics_of(own)["validation_log_likelihood"] for own in ("run", "without_zeros"))
    assert next(figures) == next(figures)
    status, _, errors = train("model=autoregressive", *words)
    assert (status, "data.segment is for" in errors) == (2, True)


def test_the_trainers_precision_clipping_and_accumulation_are_not_refused(train):
    arguments = "precision=64-true", "gradient_clip_val=1", "accumulate_grad_batches=2"
    words = "model=autoregressive", *RUN, *SHORT, "holdout=0"
    succeeds(*train(*words, *(f"+trainer.{own}" for own in arguments)))
    assert mixfa.load("run/model.safetensors")._fit.record.precision == "float64"
    succeeds(*train(*words, "+trainer.precision=bf16-mixed", "hydra.run.dir=mixed"))


@pytest.mark.parametrize("holdout", [0, 0.2])
def test_early_stopping_stops_each_fit_on_its_own_rows(holdout, train):
    stopping = "trainer=early_stopping", "trainer.callbacks.early_stopping.min_delta=1e9"
    best = f"{{_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:{VAL},mode:max}}"
    words = *RUN, *SHORT, *stopping, f"+trainer.callbacks.best={best}", "model.max_iter=100"
    output = succeeds(*train("model=autoregressive", *words, f"holdout={holdout}"))
    assert "converg" not in output.replace("converged  ", "")
    assert (metrics_of()["stopped_early"], metrics_of()["n_iter"]) == (True, 4)
    assert pd.read_csv("run/logs/metrics.csv")[VAL].count() == 4
    assert len(list(Path("run/logs/checkpoints").iterdir())) == 1


@pytest.mark.long
@each_model
def test_a_stream_is_fitted_from_disk(model, train, monkeypatch):
    monkeypatch.setattr("mixfa.data.io.streaming.SAMPLED_CELLS", 2000)
    covariate_table(1500).to_parquet("table.parquet", row_group_size=400)
    succeeds(*train(model, *RUN, "data.stream=true", "data.columns=[height,weight,smoker]"))
    fitted, test = mixfa.load("run/model.safetensors"), covariate_table(seed=1)
    assert fitted._fit.record.n_rows == 1500
    assert fitted.impute(test.assign(weight=np.nan))["weight"].corr(test["weight"]) > 0.7


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "part", "prefix"),
    [("model=deep", "decoder", "decoder.body."), ("model=autoregressive", "hidden", "body.")],
)
def test_init_from_fine_tunes_what_is_not_frozen(model, part, prefix, train):
    succeeds(*train(model, *RUN, *SHORT, "holdout=0", "data.columns=[height,smoker]"))
    tuning = "data.path=table.parquet", "init_from=run", f"freeze=[{part}]", "report=false"
    output = succeeds(*train(*tuning, "data.columns=[height,smoker,weight]", "hydra.run.dir=new"))
    assert "Added to the model: column 'weight'" in output
    old, new = (mixfa.load(f"{own}/model.safetensors").module_ for own in ("run", "new"))
    is_kept = {name: own.equal(new.get_parameter(name)) for name, own in old.named_parameters()}
    assert {kept for name, kept in is_kept.items() if name.startswith(prefix)} == {True}
    (added,) = (
        own for name, own in new.named_parameters() if name.endswith("readout.linear.weight")
    )
    assert added[-1].any()  # the new column's, which start at zero
    assert "heldout/log_likelihood" in metrics_of("new")
    assert pd.read_csv("new/logs/metrics.csv")["epoch"].tolist() == [0, 1, 2]
    status, _, errors = train(*tuning, "+model.hidden_size=8")
    assert (status, "cannot change 'hidden_size'" in errors) == (2, True), errors


@pytest.mark.long
def test_the_experiment_sweeps_both(train):
    sweep = "model.hidden_size=8,16", "model.learning_rate=0.02", "hydra.sweep.dir=sweep"
    succeeds(*train("experiment=networks", *DATA, *SHORT, "model.max_iter=1", *sweep))
    jobs = pd.read_csv("sweep/jobs.csv")
    assert jobs["model"].tolist() == ["deep"] * 2 + ["autoregressive"] * 2
    assert jobs["n_parameters"].nunique() == jobs["heldout/log_likelihood"].count() == 4


@pytest.mark.long
@each_model
def test_wandb_gets_one_curve_by_epoch_and_the_runs_own_config(model, tmp_path):
    process = Process(tmp_path, "job", command, ["train", model, *RUN, *SHORT, "logger=wandb"])
    assert process.wait() == 0, process.output
    (log,) = tmp_path.glob("run/wandb/offline-run-*/*.wandb")
    records = list(read_records(log))
    history = [items(row.item) for row in of_kind(records, "history")]
    for key in (TRAIN, VAL):
        assert [row["epoch"] for row in history if key in row] == [0, 1, 2]
    assert "heldout/log_likelihood" in history[-1]
    config = items(of_kind(records, "run")[0].config.update)
    assert config["model"]["hidden_size"] == 16
    added = {key for own in of_kind(records, "config") for key in items(own.update)}
    assert not {"learning_rate", "patience", "max_epochs"} & {*config, *added}
