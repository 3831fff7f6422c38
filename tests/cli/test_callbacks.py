"""Lightning's callbacks from a Hydra config, and the keys that a run logs."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from sklearn.base import clone

import mixfa

MANUAL = Path(__file__).parents[2] / "docs" / "wandb.md"
KEY = "val/log_likelihood"
QUICK = "report=false", "row_results=false", "hydra.run.dir=run"
STOPPING = "trainer=early_stopping", "trainer.callbacks.early_stopping.min_delta=1e9"


def test_the_fit_of_all_rows_stops_where_the_held_out_one_was_stopped(train, tmp_path):
    best = f"{{_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:{KEY},mode:max}}"
    status, output, _ = train("model=mmfa", *QUICK, *STOPPING, f"+trainer.callbacks.best={best}")
    assert status == 0
    assert "warning" not in output
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["stopped_early"]
    curves = pd.read_csv(tmp_path / "run/logs/metrics.csv", index_col="epoch")
    # One evaluation to beat, three of patience, and the finished model's own.
    assert (curves[KEY].count(), curves[KEY].dropna().index[-1]) == (5, metrics["n_iter"])
    assert curves[KEY].dropna().iloc[-1] == pytest.approx(metrics["heldout/log_likelihood"])
    assert len(list((tmp_path / "run/logs/checkpoints").iterdir())) == 1
    model = mixfa.load(tmp_path / "run/model.safetensors")
    with pytest.warns(match="without converging"):
        limited = clone(model).set_params(max_iter=model.n_iter_).fit(mixfa.load_penguins())
    assert model.objective_ == limited.objective_
    status, output, errors = train("resume=run", "trainer=default")
    assert (status, "cease to monitor" in output + errors) == (2, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((*STOPPING, "holdout=0"), "Set holdout above 0"),
        ((*STOPPING, "trainer.callbacks.early_stopping.monitor=val_loss"), "'train/objective'"),
        (("+trainer.precision=bf16-mixed", "data.path=absent.csv"), "float64"),
    ],
)
def test_a_mistake_in_the_trainer_gets_a_line(words, message, train):
    status, output, errors = train("model=mmfa", *QUICK, *words)
    assert status == 2
    assert message in output + errors
    assert "Traceback" not in output + errors


@pytest.mark.long
@pytest.mark.parametrize(
    "words",
    [
        "model=factor",
        "model=irt data.columns=[species,island,sex]",
        "model=mmfa",
        "model=sparse_mmfa data=ratings data.path=ratings.csv model.max_iter=5",
        "model=mixture model.n_init=1 model.max_size=4",
        "model=glfm model.n_chains=2 model.max_iter=20",
        "model=grassmann data=grassmann model.max_iter=20",
        *(
            f"model={name} data=binary_ica model.max_iter=10 model.n_components=2 "
            "data.source.n_columns=5 data.source.n_sources=2 data.source.rows_per_segment=20"
            for name in ("blica", "ica_mle", "ivae")
        ),
    ],
    ids=lambda words: words.split()[0],
)
def test_a_run_has_a_validation_curve_and_the_manual_names_its_metrics(words, train, tmp_path):
    ratings = mixfa.simulate_ratings(n_rows=60, n_columns=40, n_values=1000, random_state=0)
    ratings.to_csv("ratings.csv", index=False)
    assert train(*words.split(), *QUICK)[0] == 0
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    curves = pd.read_csv(tmp_path / "run/logs/metrics.csv")
    assert curves[KEY].count() > 1
    assert curves[KEY].dropna().iloc[-1] == pytest.approx(metrics["heldout/log_likelihood"])
    named = set(re.findall(r"`([\w/@]+)`", MANUAL.read_text()))
    families = tuple(name for name in named if name.endswith("/"))
    assert {key for key in (*metrics, *curves) if not key.startswith(families)} - named == set()
