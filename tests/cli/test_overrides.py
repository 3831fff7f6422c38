"""``--key=value``, with the values spelt as ``wandb agent`` spells them."""

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import mixfa
from mixfa.cli.hydra_versions import VERSION_BASE
from mixfa.cli.launch import config_folder
from mixfa.cli.overrides import split_words
from mixfa.cli.settings import plain


def composed(chosen):
    flags, overrides = split_words([f"--{key}={value}" for key, value in chosen.items()])
    assert flags == []
    with initialize_config_dir(str(config_folder()), **VERSION_BASE):
        return OmegaConf.to_container(compose("train", overrides), resolve=True)


def test_every_kind_of_value_arrives_as_it_was_chosen():
    chosen = {
        "seed": None,
        "report": False,
        "model.equal_norms": True,
        "model.tol": 1e-05,
        "model.n_components": "auto",
        "model.target": {"verbal (a)": ["x4", "x, 5"], "speed": [7]},
        "data.path": "C:\\my données\\survey (1), it's.csv",
        "data.columns": ["age", "2019", "a b", "None", 'say "x"'],
        "data.bounds": {"hours": [0, None]},
        "data.weights": "a,b",
        "data.types.rooms": "ordinal",
        "data.read.delimiter": "",
        "trainer.max_time": "00:01:00:00",
        "freeze": [],
    }
    config = OmegaConf.create(composed(chosen))
    assert {key: OmegaConf.select(config, key, default="absent") for key in chosen} == chosen


def test_groups_nested_parameters_and_a_plus_of_ones_own():
    config = composed(
        {
            "model.ridge": 2,
            "model": "mmfa",
            "experiment": "select_rank",
            "trainer": {"devices": 2, "max_steps": 5},
            "+note": "pilot",
        }
    )
    model, trainer = config["model"], config["trainer"]
    assert (model["_target_"], model["ridge"], model["n_components"]) == ("mixfa.MMFA", 2, "auto")
    assert (trainer["devices"], trainer["max_steps"], trainer["accelerator"]) == (2, 5, "cpu")
    assert config["note"] == "pilot"
    assert composed({"experiment": None}) == composed({})


def test_hydras_own_flags_and_sweeps_are_left_alone():
    flags = ["-m", "--cfg=job", "--config-name=train", "--config-d=mine", "--info", "all", "-p=x"]
    words = [*flags, "--seed=1,2", "~study", "holdout=0"]
    assert split_words(words) == (flags, ["seed=1,2", "~study", "holdout=0"])


@pytest.mark.parametrize("key", ["holdot", "model.n_component", "trainer.device", "data.colums"])
def test_a_misspelt_key_is_refused(train, key):
    status, _, errors = train(f"--{key}=1")
    assert (status, key.rpartition(".")[2] in errors) == (2, True), errors


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("data.types={Größe: real, a: count}", {"Größe": "real", "a": "count"}),
        ('data.types={"Größe (cm)": real}', {"Größe (cm)": "real"}),
        ("data.types={'Why? #1: x': ignore}", {"Why? #1: x": "ignore"}),
        ("data.types={Größe [cm]: real, 年齢*: count}", {"Größe [cm]": "real", "年齢*": "count"}),
        ("data.types={l'été: [très peu, 'a, é', 3]}", {"l'été": ["très peu", "a, é", 3]}),
        ("+data.types.Größe=real", {"Größe": "real"}),
        ("--data.types={'Größe': 'real'}", {"Größe": "real"}),
        ("--data.types={Größe: real}", {"Größe": "real"}),
        ("data.columns=[Größe, a, Höhe (m)]", ["Größe", "a", "Höhe (m)"]),
        ("data.skips={Stück: {Raucher_ü: nö}}", {"Stück": {"Raucher_ü": "nö"}}),
        ("data.bounds={Größe: [0, null]}", {"Größe": [0, None]}),
        ("data.weights=Gewicht_ä", "Gewicht_ä"),
        ("data.path=données/été 1.csv", "données/été 1.csv"),
    ],
)
def test_names_outside_ascii_arrive_as_typed(word, expected):
    with initialize_config_dir(str(config_folder()), **VERSION_BASE):
        settings = plain(compose("train", split_words([word])[1]))
    assert settings["data"][word.partition("=")[0].split(".")[1]] == expected


def test_a_sweep_with_names_outside_ascii(train, tmp_path):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(80, 1)) + rng.normal(size=(80, 3)) + 10
    table = pd.DataFrame(cells, columns=["Größe", "Höhe", "a"]).assign(Präfix=["x", "y"] * 40)
    table.to_csv(tmp_path / "maße.csv", index=False)
    status, _, errors = train(
        *("-m", "model=cfa", "data.path=maße.csv", "+data.types.Größe=real,positive"),
        *("model.pattern={Körper: [Größe, Höhe, a]}", "model.groups=Präfix", "holdout=0"),
        *("compare_groups=false", "report=false", "hydra.sweep.dir=läufe"),
    )
    assert status == 0, errors
    model = mixfa.load(tmp_path / "läufe" / "1" / "model.safetensors")
    assert (model.types_["Größe"], list(model.loadings_)) == ("positive", ["Körper"])
    jobs = pd.read_csv(tmp_path / "läufe" / "jobs.csv")
    assert jobs["data.types.Größe"].tolist() == ["real", "positive"]


def test_a_file_with_no_header_is_fitted_and_scored(train, mixfa_command, tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(tmp_path / "x.dat", rng.normal(size=(50, 1)) + rng.normal(size=(50, 4)), "%9.4f")
    words = "data.read.header_rows=0", "model.n_components=1", "holdout=0", "report=false"
    assert train("data.path=x.dat", *words, "hydra.run.dir=run")[0] == 0
    command = "score", "run/model.safetensors", "x.dat", "--header-rows", "0", "-o", "out.csv"
    assert mixfa_command(*command)[0] == 0
    assert len(pd.read_csv(tmp_path / "out.csv")) == 50
