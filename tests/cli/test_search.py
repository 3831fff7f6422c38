"""The metric that a job returns, and real Optuna searches."""

import json
from pathlib import Path

import pandas as pd
import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from omegaconf import OmegaConf

from mixfa import DataError
from mixfa.cli.search import objective

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SEARCH = "experiment=search", "hydra.sweep.dir=out", "model.max_iter=5", "logger=none"
SEARCH += ("hydra.sweeper.sampler.seed=0",)


def trials(count):
    return f"hydra.sweeper.n_trials={count}"


def test_the_objective_is_one_number_or_several():
    metrics = {"bic": 3, "error": 0.5, "rmsea": float("nan"), "rotation": "promax"}
    assert [objective(own, metrics) for own in (None, "bic", ["error", "bic"])] == [
        None,
        3.0,
        [0.5, 3.0],
    ]
    with pytest.raises(DataError, match="NaN"):
        objective("rmsea", metrics)
    with pytest.raises(DataError, match=r"no metric 'rotation'.* 'bic', 'error', 'rmsea'\."):
        objective("rotation", metrics)


@pytest.mark.long
def test_a_search_finds_its_best_trial_and_is_collected(train, mixfa_command):
    import optuna

    storage = "sqlite:///trials.db"
    study = f"hydra.sweeper.storage={storage}", "hydra.sweeper.study_name=ranks"
    sampler = "hydra.sweeper.sampler.n_startup_trials=2"  # so that the last two are TPE's own
    status, output, errors = train(*SEARCH, trials(4), sampler, *study)
    assert (status, "4 of 4 jobs finished" in output) == (0, True), errors
    assert mixfa_command("collect", "out", "-o", "jobs.parquet")[0] == 0
    jobs, metric = pd.read_parquet("jobs.parquet"), "heldout/log_likelihood"
    told = [trial.value for trial in optuna.load_study(study_name="ranks", storage=storage).trials]
    assert told == jobs[metric].tolist()
    best = jobs.loc[jobs[metric].idxmax()]
    results = OmegaConf.load("out/optimization_results.yaml")
    assert results.best_params == best[["model.n_components", "model.ridge"]].to_dict()


@pytest.mark.long
def test_a_search_goes_on_after_a_failed_trial(train):
    status, _, errors = train(*SEARCH, trials(5), "model.n_components=0,1")
    assert status == 0, errors
    jobs = pd.read_csv("out/jobs.csv")
    assert jobs["status"].tolist() == [
        ["failed", "finished"][n] for n in jobs["model.n_components"]
    ]
    assert (len(jobs), "failed" in jobs["status"][:-1].tolist()) == (5, True)
    assert OmegaConf.load("out/optimization_results.yaml").best_params["model.n_components"] == 1


@pytest.mark.parametrize(
    ("mistake", "message", "n_started"),
    [
        ("metric=heldout/likelihood", "'heldout/log_likelihood'", 1),
        ("metric=null", "needs a metric", 1),
        ("trainer.devices=2", "in one process", 1),
        ("data.path=absent.csv", "absent.csv", 2),
    ],
)
def test_a_search_with_no_prospect_ends_on_the_cause(train, mistake, message, n_started):
    status, _, errors = train(*SEARCH, trials(2), mistake)
    assert (status, message in errors.splitlines()[-1]) == (2, True), errors
    assert len(list(Path("out").glob("*/.hydra"))) == n_started


def test_a_wrong_metric_loses_no_result(train):
    quick = "model=mmfa", "model.max_iter=2", "holdout=0", "report=false", "hydra.run.dir=out"
    status, _, errors = train(*quick, "metric=heldout/log_likelihood")
    assert (status, "need holdout above 0" in errors) == (2, True)
    assert all(repr(name) in errors for name in json.loads(Path("out/metrics.json").read_text()))


def test_without_the_extra_it_says_what_to_install(train, monkeypatch):
    Plugins.instance()  # which registers the sweeper's config
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"]["sweeper"], "optuna.yaml")
    status, _, errors = train("experiment=search")
    assert (status, "pip install '.[optuna]'" in errors) == (2, True), errors
