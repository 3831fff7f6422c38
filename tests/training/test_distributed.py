"""Two real processes, over gloo on loopback, against one."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

import mixfa
from cases import MIXED_SYNTAX, NETWORKS, grassmann_table
from processes import call, call_streaming, command, fit_own_half, team
from rounding import call_with_noise
from tables import MIXED_TYPES, covariate_table, mixed_table, segmented_table

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]
ROWS = 301  # which two processes cannot share evenly
MIXED = {"types": MIXED_TYPES, "random_state": 0}
SEGMENTED = {"segment": "ward", "n_init": 1, "random_state": 0}


def mixed():
    return mixed_table(rows=ROWS)


def wards():
    """An odd number of segments, of unlike size."""
    table = segmented_table(rows=2 * ROWS)
    kept = table["ward"].unique()[:5]
    return table[table["ward"].isin(kept)][:ROWS]


FITS = {
    "factor": (mixfa.MixedFactorAnalysis(n_init=3, tol=1e-9, **MIXED), mixed),
    "factor by adam": (
        mixfa.MixedFactorAnalysis(solver="adam", batch_size=101, n_init=1, max_iter=15, **MIXED),
        mixed,
    ),
    "normal prior": (mixfa.MixedFactorAnalysis(1, prior="normal", **MIXED), mixed),
    "normal prior, groups": (
        mixfa.MixedFactorAnalysis(
            1, prior="normal", groups="ward", invariance="scalar", tol=1e-9, random_state=0
        ),
        wards,
    ),
    "structural": (mixfa.SEM(MIXED_SYNTAX, tol=1e-9, **MIXED), mixed),
    "3pl": (mixfa.IRT(item_model="3pl", **MIXED), mixed),
    "grassmann": (
        mixfa.GrassmannModel(n_init=2, tol=1e-9, random_state=0),
        lambda: grassmann_table(False, rows=ROWS),
    ),
    "mixed grassmann": (
        mixfa.GrassmannModel(n_init=1, tol=1e-9, random_state=0),
        lambda: grassmann_table(True, rows=ROWS),
    ),
    "blica": (mixfa.BinaryICA(2, tol=1e-9, **SEGMENTED), wards),
    # Its long, flat descent magnifies rounding, so the first steps of each stage are compared.
    "ica by likelihood": (mixfa.BinaryICA(2, method="mle", max_iter=30, **SEGMENTED), wards),
    "ivae": (mixfa.LinearIVAE(1, tol=1e-9, **SEGMENTED), wards),
    "mmfa": (mixfa.MMFA(2, **MIXED), mixed),
    "mmfa from a subsample": (mixfa.MMFA(2, max_iter=4, **MIXED), lambda: mixed_table(rows=33_001)),
    "mixture": (mixfa.FactorMixture(n_init=2, max_size=16, **MIXED), mixed),
    "glfm": (mixfa.GLFM(0.3, n_chains=3, max_iter=20, max_r_hat=None, **MIXED), mixed),
}


def shared(folder, model, method, *arguments, function=call):
    first, second = (own.result() for own in team(folder, function, model, method, *arguments))
    for error in (own for own in (first, second) if isinstance(own, Exception)):
        raise error
    assert [path.name for path in folder.glob("*.safetensors")] == ["from-rank-0.safetensors"]
    for name, weight in first.module_.state_dict().items():
        np.testing.assert_array_equal(weight, second.module_.state_dict()[name])
    return first


@pytest.mark.parametrize("name", FITS)
def test_two_processes_give_the_result_of_one(name, tmp_path):
    model, table = copy.deepcopy(FITS[name][0]), FITS[name][1]()
    found = shared(tmp_path, model, "fit", table)
    model.fit(table)
    for method in {"score_samples", "transform"} & set(dir(model)):
        rows = table[:60]
        np.testing.assert_allclose(
            getattr(found, method)(rows), getattr(model, method)(rows), rtol=0, atol=1e-6
        )


NOISY_FITS = FITS | {
    "factor, choosing the rank": (mixfa.MixedFactorAnalysis("auto", n_init=2, **MIXED), mixed),
    # With no tolerance to stop it, rounding alone decides whether its last passes are accepted.
    "mmfa, to the last bit": (mixfa.MMFA(2, tol=1e-300, max_iter=120, **MIXED), mixed),
}


@pytest.mark.parametrize("name", NOISY_FITS)
def test_processes_that_round_differently_end_with_the_same_weights(name, tmp_path):
    model, table = copy.deepcopy(NOISY_FITS[name][0]), NOISY_FITS[name][1]()
    found = shared(tmp_path, model, "fit", table, function=call_with_noise)
    # Equal weights could also come from one process that the other had led astray.
    assert found.score(table) == pytest.approx(model.fit(table).score(table), abs=0.01)


def test_they_fine_tune_to_the_same_weights_too(tmp_path):
    model = mixfa.MMFA(2, **MIXED).fit(mixed()[:150])
    found = shared(tmp_path, model, "finetune", mixed()[150:], function=call_with_noise)
    assert found.score(mixed()) == pytest.approx(model.finetune(mixed()[150:]).score(mixed()))


@pytest.mark.parametrize("function", [call, call_with_noise])
def test_ratings_are_shared_out_too(function, tmp_path):
    lines = mixfa.simulate_ratings(61, 40, 1201, random_state=0)[["row", "column", "value"]]
    model = mixfa.SparseMMFA(2, max_iter=30, random_state=0)
    found = shared(tmp_path, model, "fit", lines, function=function)
    np.testing.assert_allclose(found.predict(lines), model.fit(lines).predict(lines), atol=1e-6)


def test_each_process_streams_its_own_rows(tmp_path):
    table, model = mixed().reset_index(drop=True), mixfa.MMFA(2, **MIXED)
    table.to_parquet(tmp_path / "table.parquet", row_group_size=70)
    found = shared(tmp_path, model, "fit_parquet", tmp_path / "table.parquet")
    np.testing.assert_allclose(found.transform(table), model.fit(table).transform(table), atol=1e-6)


@pytest.mark.filterwarnings("ignore::mixfa.IdentifiabilityWarning")
@pytest.mark.parametrize("method", ["fit", "fit_parquet", "finetune"])
@pytest.mark.parametrize(
    ("name", "has_covariates"),
    [("deep", False), ("autoregressive", False), *((name, True) for name in NETWORKS)],
)
def test_two_processes_train_a_network_as_well_as_one(
    name, has_covariates, method, tmp_path, monkeypatch
):
    """Their batches are other ones, so they end on other weights."""
    model = copy.deepcopy(NETWORKS[name]).set_params(max_iter=3, learning_rate=0.01, batch_size=32)
    table, test = (covariate_table(rows, seed) for seed, rows in enumerate((1501, 1000)))
    if not has_covariates:
        model.set_params(covariates=None)
        table = table.drop(columns="text")
    arguments = [table]
    if method == "fit_parquet":
        table.to_parquet(path := tmp_path / "table.parquet", row_group_size=400)
        arguments = [path]
    elif method == "finetune":  # whose new column leaves some weights partly frozen
        model.fit(table.drop(columns="weight").assign(height=table["height"] + 25))
        arguments.append(model.freezable[:1])
    found = shared(tmp_path, model, method, *arguments, function=call_streaming)
    model.set_params(batch_size=64)  # as large as both of theirs
    monkeypatch.setattr("mixfa.data.io.streaming.SAMPLED_CELLS", 2000)
    with warnings.catch_warnings(action="ignore", category=mixfa.DataWarning):
        untrained = copy.deepcopy(model).set_params(learning_rate=1e-9, max_iter=1)
        start, expected = (getattr(m, method)(*arguments).score(test) for m in (untrained, model))
    assert expected > start + 0.1
    assert found.score(test) > start + 0.6 * (expected - start)


def test_the_processes_agree_on_a_seed_that_was_left_open(tmp_path):
    model = mixfa.FactorMixture(n_init=1, max_size=4, types=MIXED_TYPES)
    assert shared(tmp_path, model, "fit", mixed()).converged_


def test_mistakes_end_every_process(tmp_path):
    for function, arguments, message in [
        (fit_own_half, (mixfa.MMFA(1, **MIXED), mixed()), "different tables"),
        (call, (mixfa.GLFM(n_chains=1, **MIXED), "fit", mixed()), "Raise n_chains"),
    ]:
        for process in team(tmp_path, function, *arguments):
            assert isinstance(process.result(), mixfa.DataError)
            assert message in str(process.result())


def test_a_run_of_a_network_gives_no_warning_of_ddps_own(tmp_path):
    tiny = "model.hidden_size=16 model.n_blocks=1 model.max_iter=2 holdout=0 report=false"
    words = f"train model=autoregressive {tiny} trainer.devices=2 hydra.run.dir=run"
    first, second = team(tmp_path, command, words.split())
    assert (first.wait(), second.wait(), second.output) == (0, 0, ""), first.output
    said = [line for line in first.output.splitlines() if line.startswith("warning")]
    assert ["rows are few" in said[0], "without converging" in said[1], len(said)] == [
        True,
        True,
        2,
    ]
    assert pd.read_csv(tmp_path / "run/logs/metrics.csv")["epoch"].tolist() == [0, 1]


def test_on_two_nodes_only_the_first_writes_and_speaks(tmp_path):
    words = "train -m trainer=cluster model=mmfa model.n_components=1,2 holdout=0.1 seed=null"
    first, second = team(tmp_path, command, words.split(), nodes=True)
    assert (first.wait(), second.wait(), second.output) == (0, 0, ""), first.output
    (sweep,) = (tmp_path / "runs").iterdir()
    assert first.output.count("Results are in") == 2
    for job in (0, 1):
        assert pd.read_csv(sweep / str(job) / "scores.csv").shape == (344, job + 1)
