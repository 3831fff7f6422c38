"""``data=covariance``."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import reference
from mixfa.cli.matrices import load_covariance
from mixfa.errors import DataError

SCORES = reference.tables()["scores"]
ROWS = SCORES.filter(regex="^x").astype(float)
FOLDER = Path(__file__).parents[2] / "conf" / "data"
PATTERN = "model.pattern={spatial: [x1, x2, x3], verbal: [x4, x5, x6], speed: [x7, x8, x9]}"
SUMMARIES = ROWS.agg(["mean", "std"]).set_axis(["M", "SD"])
LOWER = ROWS.corr().where(np.tri(9, dtype=bool))


def load(**settings):
    config = OmegaConf.merge(
        *(OmegaConf.load(FOLDER / f"{x}.yaml") for x in ("table", "covariance"))
    )
    return load_covariance(OmegaConf.to_container(config) | {"n_rows": 301} | settings)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (ROWS.cov().to_csv(), {"means": list(ROWS.mean())}),
        (ROWS.cov().to_csv(index=False, sep=";", decimal=","), {"means": dict(ROWS.mean())}),
        (pd.concat([LOWER, SUMMARIES]).to_csv(), {}),
        (SUMMARIES.T.join(LOWER.map("{:.12f}**".format, "ignore")).to_csv(index_label="Test"), {}),
        (
            "\n".join(" ".join(map(str, line.dropna())) for _, line in LOWER.iterrows()),
            {"names": list(ROWS), "means": list(ROWS.mean()), "deviations": list(ROWS.std())},
        ),
    ],
    ids=["labelled", "header only", "further lines", "as in a paper", "numbers only"],
)
def test_files_give_the_rows_moments(text, settings, tmp_path):
    (tmp_path / "matrix").write_text(text)
    frame, weights = load(path=tmp_path / "matrix", **settings)._stand_ins()
    assert list(frame) == list(ROWS)
    np.testing.assert_allclose(np.cov(frame.T, fweights=weights.astype(int)), ROWS.cov(), rtol=1e-8)
    np.testing.assert_allclose(np.average(frame, 0, weights), ROWS.mean())


def test_conflicting_settings_are_refused(tmp_path):
    pd.concat([LOWER, SUMMARIES]).to_csv(path := tmp_path / "matrix.csv")
    with pytest.raises(DataError, match=r"Drop data\.means"):
        load(path=path, means=0)
    with pytest.raises(DataError, match="does not take 'weights'"):
        load(path=path, weights="w")


def test_a_run_on_two_groups_matches_lavaan(train, tmp_path):
    for name, (_, rows) in zip("ab", ROWS.groupby(SCORES["school"]), strict=True):
        rows.cov().to_csv(f"{name}.csv")
    status, _, errors = train(
        *("data=covariance", "data.path={a: a.csv, b: b.csv}", "data.n_rows={a: 145, b: 156}"),
        *("model=cfa", PATTERN, "model.groups=school", "model.invariance=metric"),
        *("hydra.run.dir=run", "report=false"),
    )
    assert status == 0, errors
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["chi2"] == pytest.approx(
        reference.stored("covariances")["metric"]["fit"][0], abs=1e-3
    )
    assert metrics["n_rows"] == 301
    assert not [name for name in metrics if name.startswith("heldout")]
    assert not Path("run/scores.csv").exists()
