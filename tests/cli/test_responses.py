"""model=irt: its new keys, its released ones, and responses in long format."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixfa

QUICK = "holdout=0", "report=false", "logger=none"
LONG = "data.long={person: pupil, item: question, response: score}"


@pytest.fixture
def wide(tmp_path):
    """Five items named by numbers, and a covariate. They are also written in both formats."""
    rng = np.random.default_rng(0)
    age = rng.integers(8, 13, 300)
    logits = (0.5 * (age - 10) + rng.normal(size=300))[:, None] - np.linspace(-1, 1, 5)
    table = pd.DataFrame(rng.logistic(size=logits.shape) < logits, columns=list("12345"))
    table = table.astype(int).assign(age=age).rename(index="p{}".format).rename_axis("pupil")
    table.to_csv(tmp_path / "wide.csv", index=False)
    long = table.reset_index().melt(["pupil", "age"], var_name="question", value_name="score")
    long.to_csv(tmp_path / "long.csv", index=False)
    long[long["question"] != "5"].replace({"question": {"4": "9"}}).to_csv(
        tmp_path / "other.csv", index=False
    )
    return table


def test_a_long_file_is_fitted_and_scored_like_the_wide_one(mixfa_command, train, wide, tmp_path):
    words = "model=irt", "model.item_model=rasch", "model.covariates=age", "hydra.run.dir=out"
    assert train("data.path=long.csv", LONG, *words, *QUICK)[::2] == (0, "")
    model = mixfa.IRT(item_model="rasch", covariates=["age"], random_state=0).fit(wide)
    scores = pd.read_csv(tmp_path / "out/scores.csv", index_col="pupil")
    pd.testing.assert_frame_equal(scores, model.transform(wide), atol=1e-6)
    for name in ("coefficients", "factor_moments", "item_fit", "person_fit", "score_reliability"):
        assert len(pd.read_csv(tmp_path / f"out/{name}.csv"))

    words = "out/model.safetensors", "other.csv", "--long", "pupil", "question", "score", "-o"
    status, _, errors = mixfa_command("transform", *words, "scores.csv", "--keep", "pupil", "age")
    assert status == 0
    assert "no items '9'" in errors
    found = pd.read_csv(tmp_path / "scores.csv", index_col="pupil")
    expected = model.transform(wide.assign(**{"4": np.nan, "5": np.nan}))
    pd.testing.assert_frame_equal(found, wide[["age"]].join(expected), atol=1e-6)
    assert mixfa_command("impute", *words, "filled.csv")[0] == 0
    assert pd.read_csv(tmp_path / "filled.csv")["5"].isin([0, 1]).all()


def test_a_runs_items_anchor_the_next(train, wide, tmp_path):
    words = "data.path=wide.csv", "model=irt", "model.test=m2", *QUICK
    assert train(*words, "data.columns=[1,2,3]", "hydra.run.dir=old")[0] == 0
    status = train(*words, "data.columns=[1,2,3,4,5]", "model.anchors=old", "hydra.run.dir=new")
    assert status[::2] == (0, "")
    old, new = (mixfa.load(tmp_path / x / "model.safetensors") for x in ("old", "new"))
    names = ["discrimination", "difficulty"]
    assert_allclose(new.item_parameters_[names][:3], old.item_parameters_[names], rtol=1e-9)
    assert "m2" in json.loads((tmp_path / "new/metrics.json").read_text())


@pytest.mark.parametrize("prior", ["normal", "mixture"])
def test_the_released_keys_give_what_the_factor_config_gives(train, wide, tmp_path, prior):
    wide.assign(age=np.random.default_rng(0).geometric(0.2, 300)).to_csv("wide.csv", index=False)
    item_model = "graded" if prior == "normal" else "partial_credit"
    words = f"model.prior={prior}", f"model.item_model={item_model}", "model.n_components=1"
    for name in ("irt", "factor"):
        folder = f"hydra.run.dir={name}"
        assert train("data.path=wide.csv", f"model={name}", *words, *QUICK, folder)[0] == 0
    for path in (tmp_path / "factor").glob("*.csv"):
        assert (tmp_path / "irt" / path.name).read_text() == path.read_text()
    first, second = (
        json.loads((tmp_path / x / "metrics.json").read_text()) for x in ("irt", "factor")
    )
    assert first | {"fit_seconds": 0} == second | {"fit_seconds": 0}
    words = "data.path=wide.csv", "model=irt", "init_from=factor", "prior_rows=0"
    assert train(*words, *QUICK)[0] == 0


def test_a_mistake_in_the_long_format_is_named(train, wide):
    status, _, errors = train("data.path=long.csv", "model=irt", "data.long={id: pupil}")
    assert status == 2
    assert "data.long takes the keys" in errors
