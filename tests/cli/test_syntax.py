"""``model=sem``, with its syntax on the command line, in an experiment or in a file."""

import json

import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import mixfa
from mixfa.cli.hydra_versions import VERSION_BASE, instantiate
from mixfa.cli.launch import config_folder
from mixfa.cli.overrides import split_words
from mixfa.estimators.structural.results import StructuralResults
from reference import stored
from reference.structural import ALIENATION, JOBS, THREE, WHEATON, table

QUICK = "model=sem", "holdout=0", "report=false", "hydra.run.dir=out"
PUPILS = *QUICK, "data.path=pupils.csv"
ODD = '# costs ${5} or \\${6}, it\'s "said"\nf =~ x1 + c(a)*x2 + x3; ä := (a*2) # \\'


@pytest.fixture(autouse=True)
def _tables(tmp_path):
    for name in ("pupils", "clustered"):
        table(name).to_csv(tmp_path / f"{name}.csv", index=False)


def composed(*words):
    with initialize_config_dir(str(config_folder()), **VERSION_BASE):
        return compose("train", ["model=sem", *split_words(list(words))[1]]).model


def assert_is_lavaans(folder, job, name="chi2", in_r="chisq"):
    found = json.loads((folder / "metrics.json").read_text())[name]
    assert found == pytest.approx(stored("structural")[job]["measures"][in_r], rel=1e-4)


def test_the_config_holds_the_estimators_own_defaults():
    assert instantiate(composed()).get_params() == mixfa.SEM(None, random_state=0).get_params()


@pytest.mark.parametrize("start", ["", "++", "--"])
@pytest.mark.parametrize("text", ["y~x", THREE, ODD, "`a,b` ~ c(1, 2)*x", "u | t1", "null ~ x"])
def test_syntax_on_the_command_line_is_taken_as_it_stands(start, text):
    assert composed(f"{start}model.syntax={text}").syntax == text


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("syntax='y ~ x'", "y ~ x"),
        ("syntax=null", None),
        ("syntax=${seed}", 0),
        ("partial=x7 ~ 1", "x7 ~ 1"),
        ("partial=[ f =~ x2, `a, [b]` ~ 1 ]", ["f =~ x2", "`a, [b]` ~ 1"]),
        ("partial=['f =~ x2', 'x7 ~ 1']", ["f =~ x2", "x7 ~ 1"]),
        ("partial=[]", []),
    ],
)
def test_hydras_own_spellings_keep_their_meaning(word, expected):
    assert composed(f"model.{word}")[word.partition("=")[0]] == expected


def test_a_run_from_a_file_is_resumed_and_repeated_without_it(train, tmp_path):
    (file := tmp_path / "my model.lav").write_text(ODD, "utf-16", newline="\r\n")
    assert train(*PUPILS, "syntax_file=my model.lav")[0] == 0
    first = mixfa.load(tmp_path / "out/model.safetensors")
    assert first.syntax == OmegaConf.load(tmp_path / "out/.hydra/config.yaml").model.syntax == ODD
    assert train(*PUPILS, "syntax_file=my model.lav", "resume=out")[0] == 0
    file.write_text(THREE)
    assert "'model' would change" in train("syntax_file=my model.lav", "resume=out")[2]
    file.unlink()
    saved = f"--config-path={tmp_path}/out/.hydra", "--config-name=config"
    for folder, words in {"out": ["resume=out"], "again": [*saved, "hydra.run.dir=again"]}.items():
        (tmp_path / folder / "model.safetensors").unlink(missing_ok=True)
        assert train(*words)[0] == 0
        found = mixfa.load(tmp_path / folder / "model.safetensors").parameters_
        pd.testing.assert_frame_equal(found, first.parameters_)


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "cp1252"])
def test_a_file_need_not_have_the_tables_encoding(encoding, train, tmp_path):
    table("pupils").rename(columns={"x1": "Größe"}).to_csv("t.csv", encoding="utf-8", index=False)
    (tmp_path / "model.txt").write_text("x2 ~ Größe\n", encoding, newline="\r\n")
    assert train(*QUICK, "data.path=t.csv", "syntax_file=model.txt")[0] == 0
    assert mixfa.load("out/model.safetensors").syntax == "x2 ~ Größe\n"


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("f =~ x1 + x2\r\n\r\ng = x3", [], "Line 3 of m.lav: A single ="),
        ("\nf =~ x1 + x22", [], "Line 2 of m.lav names 'x22'"),
        ("f =~ x1 + x2 + x3", ["model.cluster=x2"], "which line 1 of m.lav uses"),
        (" \n", [], "m.lav is empty"),
        ("y ~ x\0 + z + w + v", [], "m.lav is not text"),
        ("", ["syntax_file=other.lav"], "other.lav: Cannot read the file"),
        ("", ["syntax_file=null"], "model=sem needs a model"),
        ("", ["model.syntax=y ~ x"], "Both model.syntax and syntax_file"),
        ("", ["model=mmfa"], "syntax_file is for model=sem"),
    ],
)
def test_mistakes_name_the_file_and_the_line(text, words, message, train, tmp_path):
    (tmp_path / "m.lav").write_bytes(text.encode())
    status, _, errors = train(*PUPILS, "syntax_file=m.lav", *words)
    assert (status, message in errors) == (2, True), errors


def test_an_experiment_holds_the_syntax_as_a_block(train, tmp_path):
    (folder := tmp_path / "conf/experiment").mkdir(parents=True)
    block = "".join(f"    {line}\n" for line in ALIENATION.strip().splitlines())
    (folder / "mine.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /model: sem\n  - override /data: covariance\n"
        f"data: {{path: matrix.csv, n_rows: 932}}\nmodel:\n  syntax: |\n{block}"
    )
    WHEATON.to_csv("matrix.csv")
    status, output, _ = train("--config-dir=conf", "experiment=mine", "hydra.run.dir=out")
    assert (status, "alien71 ~ ses" in output) == (0, True)
    assert_is_lavaans(tmp_path / "out", "covariance")
    assert (tmp_path / "out/path_diagram.png").exists()


def test_a_sweep_over_invariance_shows_what_to_free(train, tmp_path):
    words = "model.groups=school", "model.invariance=metric,scalar", "hydra.sweep.dir=sweep"
    words += ("data.types={school: [Pasteur, Grant-White]}",)
    partial = "model.partial=[visual =~ x2, x7 ~ 1]"
    assert train("-m", *PUPILS, *words, partial, f"model.syntax={THREE}")[0] == 0
    assert pd.read_csv("sweep/jobs.csv")["df"].tolist() == [53, 58]
    assert_is_lavaans(tmp_path / "sweep/1", "partial")
    ties = pd.read_csv("sweep/1/modification_indices.csv").query("op == '~1'")
    assert ties["lhs"].iloc[0] == "x3"


def test_the_clusters_column_is_kept(train, tmp_path):
    words = "data.path=clustered.csv", "data.columns=[y1,y2,y3,y4,y5,y6,x1,w1]", "holdout=0.2"
    syntax = f"model.syntax={JOBS['clusters'].syntax}"
    assert train(*QUICK, *words, syntax, "model.cluster=cluster")[0] == 0
    assert_is_lavaans(tmp_path / "out", "clusters", "chi2_scaled", "chisq.scaled")


@pytest.mark.parametrize("is_slow", [False, True])
def test_a_run_on_mixed_columns_is_tested(is_slow, train, tmp_path, monkeypatch):
    monkeypatch.setattr(StructuralResults, "_test_is_slow", lambda *_: is_slow)
    syntax = "model.syntax=f =~ x4 + x5 + x6 + sex + school; f ~ ageyr"
    assert train(*PUPILS, syntax, "data.types={sex: binary}", "holdout=0.2")[::2] == (0, "")
    expected = mixfa.load("out/model.safetensors").fit_indices(table("pupils"))
    found = json.loads((tmp_path / "out/metrics.json").read_text())
    assert [found["chi2"], found["df"]] == pytest.approx([expected["chi2"], 9])
    assert len(pd.read_csv("out/modification_indices.csv"))


def test_a_run_keeps_its_bootstrap(train):
    words = f"model.syntax={JOBS['mediation'].syntax}", "bootstrap=10"
    status, output, _ = train(*PUPILS, *words)
    assert (status, "percentiles of 10 resamples" in output) == (0, True)
    saved = mixfa.load("out/model.safetensors").parameters_
    assert pd.read_csv("out/parameters.csv")["lower"].tolist() == pytest.approx(
        list(saved["lower"])
    )


def test_a_path_model_is_applied_and_tuned(train, mixfa_command, tmp_path):
    assert train(*PUPILS, "model.syntax=x6 ~ x4 + ageyr", "data.weights=w")[0] == 0
    table("gappy").to_csv("gappy.csv", index=False)
    model = "out/model.safetensors"
    for command, name in {"impute": "filled.csv", "score": "s.csv", "report": "r.html"}.items():
        assert mixfa_command(command, model, "gappy.csv", "-o", name)[0] == 0
    assert pd.read_csv("filled.csv")[["x4", "x6"]].notna().all(axis=None)
    status, _, errors = mixfa_command("transform", model, "gappy.csv", "-o", "scores.csv")
    assert (status, "no latent variable" in errors) == (2, True)
    (tmp_path / "more.lav").write_text(more := "x6 ~ x4 + ageyr; x4 ~ ageyr")
    words = "init_from=out", "syntax_file=more.lav", "prior_rows=50", "hydra.run.dir=tuned"
    assert train("data.path=pupils.csv", "holdout=0", "report=false", *words)[::2] == (0, "")
    assert mixfa.load("tuned/model.safetensors").syntax == more
