"""Columns that the neural estimators are given, and do not model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import mixfa

SMALL = {"hidden_size": 32, "n_blocks": 1, "tol": 0.003, "random_state": 0}
MODELS = {
    "autoregressive": partial(mixfa.AutoregressiveModel, **SMALL),
    "mlp": partial(mixfa.DeepFactorModel, **SMALL),
    "linear": partial(mixfa.DeepFactorModel, 1, decoder="linear", **SMALL),
}
COVARIATES = ["text", "arm"]


def trial(n_rows=3000, seed=0):
    """Both outcomes have the mean 2 · treated + the first number of the vector."""
    rng = np.random.default_rng(seed)
    vectors, arm = rng.standard_normal((n_rows, 12)), rng.choice(["control", "treated"], n_rows)
    mean = 2.0 * (arm == "treated") + vectors[:, 0]
    first, second = mean + rng.normal(0, 0.5, (2, n_rows))
    return pd.DataFrame({"text": list(50 + 7 * vectors), "y": first, "arm": arm, "z": second}), mean


@pytest.fixture(scope="module", params=list(MODELS))
def model(request):
    return MODELS[request.param](covariates=COVARIATES).fit(trial()[0])


def test_the_outcomes_follow_them_and_they_are_not_scored(model):
    rows, mean = trial(500, seed=1)
    filled = model.impute(rows.assign(y=np.nan, z=np.nan))
    assert (filled["y"] - mean).std() < 0.3
    truth = -np.log(2 * np.pi * 0.25) - 1  # of two outcomes with a deviation of 0.5
    assert model.score(rows) == pytest.approx(truth, abs=0.25)
    assert model.types_ == {"text": "covariate", "y": "real", "arm": "covariate", "z": "real"}


def test_samples_take_them_as_given_or_average_over_them(model):
    rows, mean = trial(500, seed=1)
    drawn = model.sample(given=rows[COVARIATES])
    assert list(drawn) == list(rows)
    np.testing.assert_array_equal(np.stack(drawn["text"]), np.stack(rows["text"]))
    assert (drawn["y"] - mean).std() == pytest.approx(0.5, abs=0.15)
    assert model.sample(1000, given={"arm": "treated"})["y"].mean() == pytest.approx(2, abs=0.3)
    free = model.sample(3000)
    assert list(free) == ["y", "z"]
    assert free["y"].std() == pytest.approx(1.5, abs=0.25)


def test_an_unseen_level_cannot_be_given(model):
    with pytest.raises(mixfa.DataError, match="'placebo' in column 'arm'"):
        model.sample(given={"arm": "placebo"})


def test_gaps_that_follow_the_outcome_do_not_move_its_margin():
    table = trial()[0].drop(columns="text")
    table["arm"] = table["arm"].mask(table["y"] > 1.5)
    rows = MODELS["autoregressive"](covariates=["arm"]).fit(table).sample(3000)
    assert rows["y"].mean() == pytest.approx(1, abs=0.25)  # the rows with a gap have 2.6


def test_their_gaps_stay_and_they_cannot_be_predicted(model):
    rows = trial(5, seed=1)[0].assign(text=None, arm=None, y=np.nan)
    assert model.impute(rows).isna().all().to_dict() == {
        "text": True,
        "y": False,
        "arm": True,
        "z": False,
    }
    for name in COVARIATES:
        with pytest.raises(mixfa.DataError, match="as given"):
            model.predict_column(rows, name)


@pytest.mark.long
def test_a_saved_model_is_fine_tuned_on_a_new_level_and_column(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    loaded, (rows, _) = mixfa.load(tmp_path / "model.safetensors"), trial(1500, seed=2)
    np.testing.assert_array_equal(loaded.score_samples(rows[:9]), model.score_samples(rows[:9]))
    is_new = rows["arm"] == "treated"
    rows = rows.assign(
        arm=rows["arm"].mask(is_new, "double"), y=rows["y"] + is_new, z=rows["z"] + is_new
    )
    rows["w"] = rows["y"] - rows["z"].sample(frac=1, random_state=0).to_numpy()
    loaded.finetune(rows, types={"w": "real", "arm": "categorical"})
    means = [loaded.sample(1000, given={"arm": arm})["y"].mean() for arm in ("treated", "double")]
    np.testing.assert_allclose(means, [2, 3], atol=0.4)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ([1.0, 2.0], "2 numbers, and not 12"),
        ([np.inf] * 12, "not finite"),
        (["a"] * 12, "other than"),
    ],
)
def test_a_bad_vector_is_named_with_its_row(cell, message):
    table = trial(20)[0]
    table.at[7, "text"] = cell
    with pytest.raises(mixfa.DataError, match=f"'text' has .*{message}.* row 7"):
        mixfa.AutoregressiveModel(covariates=COVARIATES).fit(table)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["txet"], "Did you mean 'text'"),
        (["*"], "No column is left"),
        (np.ones((20, 2)), "names of"),
    ],
)
def test_bad_covariates_are_refused(covariates, message):
    with pytest.raises(mixfa.DataError, match=message):
        mixfa.AutoregressiveModel(covariates=covariates).fit(trial(20)[0])
