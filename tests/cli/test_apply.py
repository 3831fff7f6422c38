from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mixfa
from mixfa.cli import apply
from other_device import DEVICE, OtherDevice
from tables import violations

STORED = Path(__file__).parents[1] / "estimators" / "stored"
MODEL = STORED / "factor_rotated_v1.safetensors"
TABLE = """id;height;smoker;cost;region;visits;size;insured;weight;note
007;170,5;YES;1,50;north;3;small;True;70;=1+1
008;NA;no;;west;;large;False;65,250;n/a
"""


@pytest.fixture
def run(mixfa_command):
    Path("in.csv").write_text(TABLE)
    return lambda *arguments: mixfa_command(*map(str, arguments))


@pytest.mark.filterwarnings("ignore::mixfa.DataWarning")
def test_impute_fills_the_gaps_and_gives_the_rest_back_as_it_came(run):
    assert run("impute", MODEL, "in.csv", "-o", "out.csv")[0] == 0
    before, after = (
        np.array([x.split(";") for x in Path(p).read_text().splitlines()])
        for p in ("in.csv", "out.csv")
    )
    assert np.argwhere(before != after).tolist() == [[1, 9], [2, 1], [2, 3], [2, 5]]
    assert after[1, 9] == "'=1+1"
    expected = mixfa.load(MODEL).impute(mixfa.read_table("in.csv"))
    pd.testing.assert_frame_equal(mixfa.read_table("out.csv"), expected, check_dtype=False)


def test_sample_and_impute_keep_to_conditions_relations_and_skips(run):
    model = STORED / "mixture_v2.safetensors"
    assert run("sample", model, "-n", 50, "--given", "city=Rome", "age=60", "-o", "out.csv")[0] == 0
    drawn = pd.read_csv("out.csv")
    assert (set(drawn["region"]), set(drawn["age_group"])) == ({"south"}, {"old"})
    drawn.assign(total=None, food=None, cigarettes=None).to_csv("gaps.csv", index=False)
    assert run("impute", model, "gaps.csv", "-o", "filled.csv")[0] == 0
    assert violations(pd.read_csv("filled.csv")) == {}
    status, _, errors = run("sample", model, "--given", "city", "-o", "out.csv")
    assert (status, "COLUMN=VALUE" in errors) == (2, True)


@pytest.mark.filterwarnings("ignore::mixfa.DataWarning")
def test_transform_score_sample_and_report(run, monkeypatch):
    monkeypatch.setattr(apply, "_ROWS_PER_CHUNK", 1)
    model, table = mixfa.load(MODEL), mixfa.read_table("in.csv")
    assert run("transform", MODEL, "in.csv", "--keep", "id", "-o", "scores.parquet")[0] == 0
    pd.testing.assert_frame_equal(
        pd.read_parquet("scores.parquet"), table[["id"]].join(model.transform(table))
    )
    assert run("score", MODEL, "in.csv", "-o", "logs.xlsx")[0] == 0
    np.testing.assert_allclose(
        pd.read_excel("logs.xlsx", engine="openpyxl")["log_probability"], model.score_samples(table)
    )
    assert run("sample", MODEL, "-n", 7, "--seed", 1, "-o", "new/rows.tsv.gz")[0] == 0
    np.testing.assert_allclose(
        mixfa.read_table("new/rows.tsv.gz")["height"], model.sample(7, random_state=1)["height"]
    )
    assert run("report", MODEL, "in.csv", "-o", "page.html")[0] == 0
    assert "Least likely rows" in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("impute", MODEL, "in.csv", "-o", "link.csv"), "write over its input"),
        (("impute", MODEL, "in.csv", "-o", "out.doc"), "implies no format"),
        (("impute", "in.csv", "in.csv", "-o", "out.csv"), "not a mixfa model"),
        (("score", MODEL, "in.csv", "--delimiter", ",", "-o", "out.csv"), "--skip-lines"),
        (("sample", MODEL, "-n", "0", "-o", "out.csv"), "from 1 up"),
        (
            ("transform", STORED / "grassmann_wide_v1.safetensors", "in.csv", "-o", "out.csv"),
            "no transform",
        ),
    ],
    ids=["input", "format", "model", "option", "count", "method"],
)
def test_a_mistake_gets_a_line_and_loses_nothing(run, arguments, message):
    Path("link.csv").symlink_to("in.csv")
    status, _, errors = run(*arguments)
    assert (status, message in errors.splitlines()[-1]) == (2, True)
    assert (Path("in.csv").read_text(), len(list(Path().iterdir()))) == (TABLE, 2)


@pytest.mark.parametrize("command", ["impute", "transform", "score", "sample", "report"])
def test_help(run, command):
    status, text, _ = run(command, "--help")
    assert (status, "MODEL" in text) == (0, True)


@pytest.mark.filterwarnings("ignore::mixfa.DataWarning")
@pytest.mark.parametrize("name", ["impute", "transform", "score", "sample", "report"])
def test_a_command_works_on_another_device(run, name):
    words = (name, MODEL, "-n", 5) if name == "sample" else (name, MODEL, "in.csv")
    output = "there.html" if name == "report" else "there.csv"
    with OtherDevice() as device:
        status, _, errors = run(*words, "-o", output, "--device", DEVICE)
    assert (status, device.launches.total() > 0) == (0, True), errors
    if name != "report":
        assert run(*words, "-o", "here.csv")[0] == 0
        read = [mixfa.read_table(path) for path in (output, "here.csv")]
        pd.testing.assert_frame_equal(*read)


@pytest.mark.parametrize(
    ("device", "n_gpus", "message"),
    [("cuda", 0, "Use cpu"), ("gpu", 0, "Use cpu"), ("cuda:2", 2, "cuda:1"), ("abacus", 0, "Name")],
)
def test_a_device_that_is_not_there_is_refused(run, monkeypatch, device, n_gpus, message):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: n_gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
    status, _, errors = run("sample", MODEL, "-o", "out.csv", "--device", device)
    assert (status, f"no device {device!r}" in errors, message in errors) == (2, True, True)


@pytest.mark.filterwarnings("always:Apple's GPU")
@pytest.mark.parametrize("device", ["mps", "gpu", "auto"])
def test_on_a_mac_it_runs_on_the_cpu_and_says_why(run, monkeypatch, device):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    status, _, errors = run("sample", MODEL, "-n", 5, "-o", "out.csv", "--device", device)
    assert (status, errors.count("has no float64")) == (0, 1)
