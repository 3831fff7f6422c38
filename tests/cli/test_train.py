import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir

import mixfa
from items import two_groups
from mixfa.cli.hydra_versions import VERSION_BASE, instantiate
from mixfa.cli.launch import config_folder
from tables import mixed_table, related_table, segmented_table

QUICK = ["model.n_init=2", "holdout=0"]


@pytest.mark.parametrize(
    "path", sorted(config_folder().glob("*/*.yaml")), ids=lambda path: path.stem
)
def test_every_config_composes(path):
    with initialize_config_dir(str(config_folder()), **VERSION_BASE):
        required = ["model.pattern={f: [a, b, c]}"] * (path.stem == "cfa")
        required += ["model.syntax='y ~ x'"] * (path.stem == "sem")
        config = compose("train", [f"{path.parent.name}={path.stem}", *required])
    instantiate(config.model)._check_arguments()
    assert hasattr(instantiate(config.logger), "publish")


@pytest.mark.parametrize(
    "name",
    [
        *("factor", "blica", "ivae", "grassmann", "mmfa", "sparse_mmfa", "glfm", "mixture"),
        *("deep", "autoregressive"),
    ],
)
def test_a_model_config_holds_the_estimators_own_defaults(name):
    with initialize_config_dir(str(config_folder()), **VERSION_BASE):
        model = instantiate(compose("train", [f"model={name}"]).model)
    assert model.get_params() == type(model)(random_state=0).get_params()


def test_a_run_with_groups_writes_their_tests(train, tmp_path):
    two_groups(np.random.default_rng(0), 800, bias=1.2).to_csv(tmp_path / "test.csv", index=False)
    words = "model=irt", "model.groups=site", "model.invariance=scalar", "hydra.run.dir=out"
    status, output, errors = train("data.path=test.csv", "data.columns=[q0,q1,q2,q3,q4]", *words)
    assert (status, errors) == (0, "")
    assert "Differential functioning is significant in 'q2'" in output
    names = "item_parameters", "group_factors", "invariance", "parameters"
    assert all(len(pd.read_csv(tmp_path / "out" / f"{name}.csv")) for name in names)
    assert (tmp_path / "out" / "test_information.png").exists()


def test_the_default_run_fits_penguins_and_fills_its_folder(train, tmp_path):
    status, output, errors = train()
    (folder,) = (tmp_path / "runs").iterdir()
    assert (status, errors) == (0, "")
    assert output.rstrip().endswith(str(folder))
    assert "categorical  species, island" in output

    penguins, model = mixfa.load_penguins(), mixfa.load(folder / "model.safetensors")
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["log_likelihood"] == pytest.approx(model.score(penguins))  # so, all rows
    assert {"heldout/log_likelihood", "heldout/real_rmse"} < set(metrics)
    np.testing.assert_allclose(pd.read_csv(folder / "scores.csv"), model.transform(penguins))
    np.testing.assert_allclose(pd.read_csv(folder / "loadings.csv", index_col=0), model.loadings_)
    assert pd.read_csv(folder / "imputed.csv").shape == penguins.shape
    assert pd.read_csv(folder / "imputed.csv").notna().all(axis=None)
    curves = pd.read_csv(folder / "logs" / "metrics.csv", index_col="epoch")
    curve, validation = (curves[f"{own}/log_likelihood"].dropna() for own in ("train", "val"))
    assert curve.iloc[-1] == pytest.approx(metrics["log_likelihood"])
    assert curve.index.is_unique  # the second fit's training curve is not among them
    assert len(validation) > 1
    assert validation.iloc[-1] == pytest.approx(metrics["heldout/log_likelihood"])
    assert torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["optimizer_states"]
    for name in ("biplot.png", "correlations.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")
    report = (folder / "report.html").read_text()
    assert all(text in report for text in ("bill_depth_mm", "RMSEA", "hardly explain"))
    assert "warning" not in output
    assert model.communalities_["year"] < 0.1
    assert metrics["chi2"] == pytest.approx(model.fit_indices(penguins)["chi2"])


@pytest.mark.parametrize("asking", ["seed=0", "test_fit=true", "metric=rmsea"])
def test_a_slow_test_of_fit_is_run_only_if_it_is_asked_for_or_needed(train, asking):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 1)) + rng.normal(size=(300, 151))).add_prefix("x")
    table.round(3).to_csv("wide.csv", index=False)
    quiet = "report=false", "row_results=false", "hydra.run.dir=run", "model.n_components=1"
    assert train("data.path=wide.csv", *QUICK, *quiet, asking)[0] == 0
    degrees = json.loads(Path("run/metrics.json").read_text()).get("df")
    assert degrees == (None if asking == "seed=0" else 151 * 148 / 2)


def test_a_run_takes_bounds_and_skips_and_names_the_relations(train):
    table = related_table()[["rent", "age", "age_group", "smoker", "cigarettes", "height"]]
    table.to_csv("survey.csv", index=False)
    status, output, _ = train(
        "data.path=survey.csv",
        "data.bounds={rent:[null,2000]}",
        "data.skips={cigarettes:{smoker:no}}",
        "model=mmfa",
        "model.n_components=1",
        "hydra.run.dir=out",
    )
    assert (status, "'age_group' is 'age' cut into 3 ranges" in output) == (0, True)
    assert pd.read_csv("out/relations.csv")["kind"].tolist() == ["threshold", "skip"]
    assert pd.read_csv("out/imputed.csv")["cigarettes"].isna().equals(table["smoker"] == "no")
    assert mixfa.load("out/model.safetensors").bounds_.loc["rent"].tolist() == [0, 2000, 1]


def test_a_file_with_ids_gaps_types_and_chosen_columns(train, tmp_path):
    mixed_table().rename(columns={"cost": "2019"}).to_csv("survey.csv", sep=";")
    status, output, _ = train(
        "data.path=survey.csv",
        "data.columns=[case,height,2019,size,smoker]",
        "data.types={size:[small,medium,large],2019:positive,visits:count}",
        "+data.types.height=positive",
        "model.n_components=1",
        "hydra.run.dir=out",
        "experiment=minibatch",
        *QUICK,
    )
    assert status == 0
    assert "warning: Set aside: 'case'" in output
    kinds = mixfa.load("out/model.safetensors").types_
    assert list(kinds.values()) == ["ignore", "positive", "positive", "ordinal", "binary"]
    assert pd.read_csv("out/imputed.csv")["case"].tolist() == list(mixed_table().index)


@pytest.mark.parametrize(
    "name", ["blica", *(pytest.param(own, marks=pytest.mark.long) for own in ("ica_mle", "ivae"))]
)
def test_binary_ica_on_a_simulation_and_on_a_file(train, name):
    common = f"model={name}", "model.n_components=2", "model.n_init=1"
    sizes = "n_columns=6", "n_sources=2", "n_segments=8", "rows_per_segment=300"
    simulated = "data=binary_ica", *(f"data.source.{size}" for size in sizes), "holdout=0"
    assert train(*common, *simulated, "row_results=false", "hydra.run.dir=simulated")[0] == 0
    assert json.loads(Path("simulated/metrics.json").read_text())["mcs"] > 0.9
    assert not Path("simulated/scores.csv").exists()

    segmented_table().to_csv("wards.csv", index=False)
    assert train(*common, "data.path=wards.csv", "data.segment=ward", "hydra.run.dir=file")[0] == 0
    assert json.loads(Path("file/metrics.json").read_text())["heldout/binary_error_rate"] < 0.35
    assert pd.read_csv("file/mixing.csv", index_col=0).shape == (6, 2)
    assert pd.read_csv("file/imputed.csv").notna().all(axis=None)
    assert Path("file/mixing.png").exists()


@pytest.mark.long
def test_the_identifiability_experiment_sweeps_exact_probabilities(train):
    sweep = "data.source.n_columns=5", "data.source.n_segments=2,8", "seed=0", "model.max_iter=2000"
    status, output, _ = train("experiment=ica_figure3", *sweep, "hydra.sweep.dir=sweep")
    assert (status, output.count("cannot be identified")) == (0, 1)
    errors = [
        1 - json.loads(Path(f"sweep/{job}/metrics.json").read_text())["mcs"] for job in (0, 1)
    ]
    assert errors[0] > 1e-3 > 1e-5 > errors[1]


@pytest.mark.long
def test_the_grassmann_sampling_study_reports_estimates_beside_the_truth(train):
    sweep = "data.source.n_rows=20000", "seed=0", "hydra.sweep.dir=sweep", "holdout=0.1"
    assert train("experiment=grassmann_sampling", *sweep)[0] == 0
    metrics = json.loads(Path("sweep/0/metrics.json").read_text())
    assert metrics["true/probability_01001"] == pytest.approx(0.0101260768)
    assert metrics["estimate/mean_3"] == pytest.approx(metrics["sample/mean_3"], abs=1e-4)
    assert metrics["estimate/covariance_34"] == pytest.approx(
        metrics["true/covariance_34"], abs=0.01
    )
    assert Path("sweep/0/correlations.png").exists()


@pytest.mark.long
def test_the_mmfa_simulation_plots_its_error_against_the_bound(train, tmp_path):
    assert train("experiment=mmfa_simulation", "hydra.run.dir=out")[0] == 0
    found = json.loads((tmp_path / "out/metrics.json").read_text())
    errors = [found[f"score_error/{name}"] for name in ("both", "real", "multinomial")]
    assert 0.5 * found["bayesian/both"] < errors[0] < min(errors[1:])
    assert (tmp_path / "out/score_error.png").exists()


@pytest.mark.long
def test_the_taxi_study_prepares_a_raw_file_and_finds_swapped_tips(train, tmp_path):
    rng = np.random.default_rng(0)
    distance = rng.lognormal(0.7, 0.8, 600)
    fare = (3 + 3 * distance) * rng.lognormal(0, 0.1, 600)
    trips = {
        "tpep_pickup_datetime": pd.date_range("2019-02-01", periods=600, freq="37min"),
        "PULocationID": rng.choice([4, 79, 237, 264], 600),
        "payment_type": rng.choice([1, 1, 1, 2], 600),
        "passenger_count": rng.integers(0, 4, 600),
        "trip_distance": distance,
        "fare_amount": fare,
        "tip_amount": 0.2 * fare * rng.lognormal(0, 0.2, 600),
    }
    pd.DataFrame(trips).to_csv("trips.csv", index=False)
    overrides = "data.source.path=trips.csv", "model.n_components=1", "hydra.run.dir=out"
    quick = "study.autoencoder.max_iter=1", "study.autoencoder.n_draws=8", "report=false"
    assert train("experiment=mmfa_taxi", *overrides, *quick)[0] == 0
    found = json.loads((tmp_path / "out/metrics.json").read_text())
    assert found["test/log_likelihood"] > found["test/independent_log_likelihood"] + 1
    assert found["test/auc_tip_over_100%"] > 0.9
    # The numbers are nearly log-normal and the labels say nothing, so the linear models agree.
    methods = pd.read_csv(tmp_path / "out/methods.csv", index_col=0)["log_likelihood"]
    np.testing.assert_allclose(
        methods[["factor_analysis", "kernel_cca", "ica"]], methods["mmfa"], atol=0.3
    )
    assert methods["autoencoder"] > methods["independent_flexible"]
    assert "zone=264" not in (tmp_path / "out/loadings.csv").read_text()


def test_the_ratings_study_reads_two_files_and_recommends(train, tmp_path):
    lines = mixfa.simulate_ratings(200, 100, 5000, random_state=0)
    lines = lines.rename(columns={"row": "movieId", "column": "userId", "value": "rating"})
    lines.to_csv("ratings.csv", index=False)
    films = lines.drop_duplicates("movieId")
    films.assign(genres=films["kind"].astype(str) + "|long").to_csv("films.csv", index=False)
    files = "data.path=ratings.csv", "data.side_path=films.csv", "hydra.run.dir=out"
    assert train("experiment=mmfa_ratings", "model.n_components=4", *files)[0] == 0
    found = json.loads((tmp_path / "out/metrics.json").read_text())
    assert found["heldout/warm_mse"] < 0.45 < found["heldout/cold_mse"]
    assert 0.8 < found["heldout/warm_recall@10"] <= 1
    assert len(pd.read_csv(tmp_path / "out/recommendations.csv")) == 1000
    assert "genres=a" in (tmp_path / "out/loadings.csv").read_text()


@pytest.mark.long
def test_glfm_beats_the_gaussian_buffet_on_hidden_cells(train, tmp_path):
    mixed_table()[["cost", "visits", "smoker", "region"]].to_csv("table.csv", index=False)
    quick = "model.max_iter=20", "model.n_chains=1", "study.shares=[0.3]", "hydra.run.dir=out"
    assert train("experiment=glfm_missing", "data.path=table.csv", *quick)[0] == 0
    found = json.loads((tmp_path / "out/metrics.json").read_text())
    assert found["hidden/GLFM/0.3"] > found["hidden/Gaussian IBP/0.3"] > -2
    assert {"patterns.csv", "column_1.png", "missing_data.png"} <= {
        p.name for p in Path("out").iterdir()
    }
    checkpoint = torch.load("out/checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["state_dict"]["chains.0.features"].shape == (300, 31)
    assert len(checkpoint["progress_by_rank"][0]["histories"][0]["trace"]) == 20


def test_survey_weights_a_rotation_and_a_bootstrap(train, tmp_path):
    table = mixed_table(gaps=0).assign(design=np.arange(300) % 3 / 2)
    table.to_csv("survey.csv", index=False)
    survey = (
        "data.weights=design",
        "model.weighting=survey",
        "model.rotation=oblimin",
        "bootstrap=20",
    )
    assert train("data.path=survey.csv", "model.n_init=2", "hydra.run.dir=out", *survey)[0] == 0
    model = mixfa.load(tmp_path / "out/model.safetensors")
    assert model.types_["design"] == "ignore"
    assert model.implied_mean()["height"] == pytest.approx(
        np.average(table["height"], weights=table["design"])
    )
    assert "95%, from 20 resamples" in (tmp_path / "out/summary.txt").read_text()
    assert len(pd.read_csv(tmp_path / "out/intervals.csv")) == model.loadings_.size


def test_the_mixture_writes_clusters(train, tmp_path):
    quick = "model.n_init=1", "model.n_clusters=3", "holdout=0", "hydra.run.dir=out"
    assert train("model=mixture", *quick)[0] == 0
    assert set(pd.read_csv(tmp_path / "out/scores.csv")["cluster"]) == {0, 1, 2}
    assert (tmp_path / "out/clusters.png").exists()


@pytest.mark.long
def test_a_sweep_gives_each_job_a_folder(train):
    assert (
        train("-m", "model.n_components=1,2", "hydra.sweep.dir=sweep", "logger=none", *QUICK)[0]
        == 0
    )
    assert [mixfa.load(f"sweep/{job}/model.safetensors").n_components_ for job in (0, 1)] == [1, 2]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data.path=absent.csv"], "absent.csv: Cannot read"),
        (["data.path=my survey (1).csv"], "Quote a value"),
        (["model.n_component=3"], "n_component"),
        (["+model.rank=3"], "rank"),
        (["model=pca"], "factor"),
        (["model.n_components=many"], "n_components must be"),
        (["+data.types.speces=real"], "Did you mean 'species'"),
        (["+data.types.species=real"], "'Adelie' in row 0"),
        (["data.columns=[sex,weight]"], "'weight'"),
        (["data=table"], "data.path"),
        (["+data.read.sep=x"], "sep"),
        (["model=blica"], "data.segment"),
        (["data.segment=island"], "model=blica"),
        (["holdout=20"], "holdout must be"),
        (["trainer.accelerator=abacus"], "abacus"),
        (["-m", "model.n_components=0,-1"], "n_components must be"),
    ],
)
def test_a_mistake_gets_a_line_or_two_and_status_2(train, overrides, message):
    status, _, errors = train(*overrides)
    assert status == 2
    assert message in errors
    assert errors.count("\n") <= 2


def test_the_input_is_never_overwritten(train):
    mixed_table().to_csv("imputed.csv", index=False)
    before = Path("imputed.csv").read_bytes()
    status, _, errors = train("data.path=imputed.csv", "hydra.run.dir=.", *QUICK)
    assert (status, Path("imputed.csv").read_bytes()) == (2, before)
    assert "write over its input" in errors


def test_init_from_fine_tunes_a_saved_model(train):
    table = mixed_table(gaps=0)
    table[["height", "weight", "smoker"]][:250].to_csv("old.csv", index=False)
    table[["height", "weight", "smoker", "insured"]][250:].to_csv("new.csv", index=False)
    first = "model=mmfa", "model.n_components=1", "holdout=0", "hydra.run.dir=old"
    assert train("data.path=old.csv", *first)[0] == 0
    tuning = "data.path=new.csv", "init_from=old", "freeze=[loadings]"
    status, output, _ = train(*tuning, "model.tol=1e-4", "hydra.run.dir=new")
    assert (status, "Added to the model: column 'insured'" in output) == (0, True)
    old, new = (mixfa.load(f"{name}/model.safetensors") for name in ("old", "new"))
    pd.testing.assert_frame_equal(new.loadings_[:3], old.loadings_, check_exact=True)
    assert (new.tol, len(new.loadings_)) == (1e-4, 4)
    assert "heldout/log_likelihood" in json.loads(Path("new/metrics.json").read_text())
    for mistake, message in [
        ("model.n_components=3", "cannot change 'n_components'"),
        ("model=glfm", "holds a MMFA"),
        ("hydra.run.dir=old", "write over its input"),
        ("init_from=null", "Set init_from"),
    ]:
        status, _, errors = train(*tuning, mistake)
        assert (status, message in errors) == (2, True), errors


@pytest.mark.long
def test_the_factor_experiments_prepare_their_tables_and_draw_the_papers_figures(train):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 10)) + rng.normal(size=(300, 10))
    residues = pd.DataFrame("-", range(300), [f"P{n}" for n in range(1, 100)])
    residues.iloc[:, 20:30] = np.where(signal > 0, "V", "-")
    residues.iloc[:7, 0], residues.iloc[20:25, 1] = ".", "IL"
    resistance = pd.Series(np.exp(signal[:, 0])).mask(np.arange(300) > 296)
    residues.assign(NFV=resistance).to_csv("pi.txt", sep="\t", na_rep="NA", index=False)
    names = ["WeightBefore", "HeightMother", "AgeMother", "Weight", "Term", "Previous"]
    births = pd.DataFrame(signal, columns=[*names, "Intensive", "Cesarean", "Induced", "Membranes"])
    births.iloc[:, 5:] = births.iloc[:, 5:].clip(0).round()
    births["Weight"] = (3400 + 100 * births["Weight"]).mask(np.arange(300) < 4, 1400)
    births.assign(Twins=(np.arange(300) > 293) * 1).to_csv("birth.csv", index=False)

    for name, path in (("hiv", "pi.txt"), ("birth", "birth.csv")):
        settings = f"data.source.path={path}", f"hydra.run.dir={name}", "+study.max_rank=2"
        assert train(f"experiment=factor_{name}", "model.n_init=2", *settings)[0] == 0
        model = mixfa.load(f"{name}/model.safetensors")
        assert (model.equal_norms, model.loadings_.shape) == (True, (10, 4))
        assert json.loads(Path(f"{name}/metrics.json").read_text())["n_rows"] == 290
        assert Path(name, "biplots_by_method.png").exists()
    settings = "data.source.path=birth.csv", "hydra.run.dir=joint", "model.n_init=1", "report=false"
    assert train("experiment=factor_birth_distribution", "model.max_iter=5", *settings)[0] == 0
    assert pd.read_csv("joint/implied_correlation.csv", index_col=0).shape == (10, 10)
    assert set(mixfa.load("hiv/model.safetensors").loadings_.index) == set(residues.columns[20:30])
