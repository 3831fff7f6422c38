import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from matplotlib.figure import Figure
from omegaconf import OmegaConf

from mixfa.cli.hydra_versions import VERSION_BASE
from mixfa.cli.launch import config_folder
from mixfa.report.sweeps import FIGURES

QUICK = "model=mmfa", "model.max_iter=2", "holdout=0", "report=false", "row_results=false"


def write_job(folder, overrides, metrics, figures=()):
    hydra = Path(folder, ".hydra")
    hydra.mkdir(parents=True)
    OmegaConf.save(list(overrides), hydra / "overrides.yaml")
    OmegaConf.save({"figures": list(figures)}, hydra / "config.yaml")
    if metrics is not None:
        Path(folder, "metrics.json").write_text(json.dumps(metrics))


@pytest.mark.long
def test_a_sweep_ends_in_a_table_that_names_every_job_that_did_not_finish(train, mixfa_command):
    sweep = "-m", *QUICK, "hydra.sweep.dir=out"
    status, output, _ = train(*sweep, "model.n_components=1,0,2,3")
    assert (status, "3 of 4 jobs finished" in output, "job 1 (" in output) == (2, True, True)
    table = pd.read_csv("out/jobs.csv")
    assert table["status"].tolist() == ["finished", "failed", "finished", "finished"]
    assert table["model.n_components"].tolist() == [1, 0, 2, 3]
    assert "n_components must be" in table["reason"][1]
    objective = json.loads(Path("out/2/metrics.json").read_text())["objective"]
    assert table["objective"][2] == pytest.approx(objective, rel=1e-14)
    assert not Path("out/0/report.html").exists()

    shutil.rmtree("out/3")
    Path("out/2/metrics.json").write_text("{")
    Path("out/0/metrics.json").rename("kept.json")
    status, _, errors = mixfa_command("collect", "out")
    assert (status, errors.count("warning: job")) == (0, 4)
    states = ["unfinished", "failed", "unreadable", "not started"]
    assert pd.read_csv("out/jobs.csv")["status"].tolist() == states

    # A second sweep in the folder must not pass off the first one's metrics as its own.
    Path("kept.json").rename("out/0/metrics.json")
    assert train(*sweep, "model.n_components=-1")[0] == 2
    table = pd.read_csv("out/jobs.csv")
    assert table["status"].tolist() == ["failed", "left over", "unreadable"]
    assert "objective" not in table


def test_text_stays_text_and_numbers_stay_numbers(mixfa_command):
    paths = ["'=SUM(A1)'", "007", "'1.50'", "'größe, 2.csv'", "NA"]
    for number, path in zip([0, 1, 2, 10, 11], paths, strict=True):
        overrides = f"data.path={path}", f"seed={2**60 + number}", "+status=x", "freeze=[a,b]"
        write_job(f"out/{number}", overrides, {"n_iter": number} if number else None)
    assert mixfa_command("collect", "out", "-o", "all.parquet")[0] == 0
    table = pd.read_parquet("all.parquet")
    assert table["data.path"].tolist() == [path.strip("'") for path in paths]
    assert (table["seed"] - 2**60).tolist() == [0, 1, 2, 10, 11]
    assert table.loc[1, ["status", "override/status", "freeze"]].tolist() == [
        "finished",
        "x",
        "[a,b]",
    ]
    assert pd.api.types.is_integer_dtype(table["n_iter"])
    assert mixfa_command("collect", "out")[0] == 0
    assert ",'=SUM(A1)," in Path("out/jobs.csv").read_text(encoding="utf-8")


def test_collect_refuses_a_wrong_folder_an_input_and_an_unknown_figure(mixfa_command):
    Path("in.csv").write_text("a\n1\n")
    write_job("out/0", ["data.path=in.csv"], {"mcs": 1.0}, ["os.system"])
    for words, message in [
        (["absent"], "no run or sweep"),
        (["out", "-o", "in.csv"], "write over its input"),
        (["out", "-o", "table.png"], "implies no format"),
        (["out"], "no figure 'os.system'"),
    ]:
        status, _, errors = mixfa_command("collect", *words)
        assert (status, message in errors) == (2, True), errors
    assert Path("in.csv").read_text() == "a\n1\n"


def test_only_seeds_are_pooled_in_a_figure(mixfa_command):
    figures = "glfm_missing_by_column", "ica_time_by_step"
    for number in range(4):
        metrics = {"by_column/GLFM/0.5/real/$a/b^{$": -1.0 - number}
        write_job(f"out/{number}", [f"seed={number % 2}", f"a={number // 2}"], metrics, figures)
    status, _, errors = mixfa_command("collect", "out")
    assert (status, errors.count("ica_time_by_step is not drawn")) == (0, 2)
    drawn = sorted(path.stem for path in Path("out").glob("*.png"))
    assert drawn == ["glfm_missing_by_column_1", "glfm_missing_by_column_2"]


def drawn_axes(name, jobs):
    figure = Figure()
    FIGURES[name].draw(pd.DataFrame(jobs), figure)
    return figure.axes


def test_missing_data_curves_show_the_mean_and_deviation_over_seeds():
    jobs = {"hidden/GLFM/0.5": [-2.0, -4.0, -3.0], "hidden/GLFM/0.1": [-1.0, -1.0, -1.0]}
    (ax,) = drawn_axes("glfm_missing_by_share", jobs)
    line, _, (whiskers,) = ax.containers[0]
    np.testing.assert_allclose(line.get_xydata(), [[10, -1], [50, -3]])
    np.testing.assert_allclose(whiskers.get_segments()[1], [[50, -4], [50, -2]])


def test_missing_data_curves_keep_the_tables_apart():
    jobs = {"data.path": ["x/b.csv", "a.csv"] * 2, "hidden/GLFM/0.5": [-1.0, -5.0, -3.0, -7.0]}
    axes = drawn_axes("glfm_missing_by_share", jobs)
    means = {ax.get_title(): ax.containers[0][0].get_ydata().tolist() for ax in axes}
    assert means == {"b.csv": [-2], "a.csv": [-6]}


def test_collect_counts_the_fits_that_did_not_converge(mixfa_command):
    for number, metrics in enumerate([{"converged": False}, {"converged": True}, {"mcs": 1.0}]):
        write_job(f"out/{number}", [f"seed={number}"], metrics)
    assert "1 of the finished jobs did not converge" in mixfa_command("collect", "out")[2]


def test_fastica_counts_once_for_each_table():
    jobs = {
        "model": ["blica", "blica", "ivae", "ivae"],
        "data.source.n_columns": 6,
        "mcs": [0.9, 0.95, 0.7, 0.75],
        "fastica/mcs": [0.5, 0.6, 0.5, 0.6],
    }
    (ax,) = drawn_axes("ica_recovery_by_columns", jobs)
    dots = [line.get_ydata().tolist() for line in ax.lines if line.get_marker() == "."]
    assert dots == [[0.9, 0.95], [0.7, 0.75], [0.5, 0.6]]


@pytest.mark.parametrize(
    "path", sorted(config_folder().glob("experiment/*.yaml")), ids=lambda path: path.stem
)
def test_an_experiments_sizes_set_the_same_keys_and_its_figures_exist(path):
    with initialize_config_dir(str(config_folder()), **VERSION_BASE):
        config = compose("train", [f"experiment={path.stem}", "size=medium"], True)
    assert config.sized == config.sizes.get("medium", config.sizes.full)
    assert config.sizes.small.keys() == config.sized.keys() == config.sizes.full.keys()
    assert set(config.figures) <= FIGURES.keys()
    for values in (config.hydra.sweeper.params or {}).values():
        assert "$" not in str(values)


@pytest.mark.long
@pytest.mark.parametrize(
    "words",
    [
        "experiment=grassmann_sampling data.source.n_rows=2000 model.n_init=1",
        "experiment=ica_figure3 data.source.n_columns=5 data.source.n_segments=5 model.max_iter=20",
        "experiment=ica_figure4 model=blica data.source.rows_per_segment=50 model.max_iter=20",
        "experiment=ica_figure5 data.source.n_columns=4 model.max_iter=20",
        "experiment=mmfa_simulation study.n_draws=50",
        "experiment=glfm_missing study.shares=[0.5] model.max_iter=20",
    ],
    ids=lambda words: words.split()[0],
)
def test_a_papers_sweep_draws_its_figures(train, words):
    status, output, _ = train("-m", *words.split(), "size=small", "seed=0", "hydra.sweep.dir=out")
    assert (status, "1 of 1 jobs finished" in output) == (0, True)
    named = OmegaConf.load("out/multirun.yaml").figures
    assert {path.stem for path in Path("out").glob("*.png")} == set(named) != set()
