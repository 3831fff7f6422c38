"""``--key=value``, with the values spelt as ``wandb agent`` spells them."""

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from mixfa.cli.launch import config_folder
from mixfa.cli.overrides import split_words


def composed(chosen):
    flags, overrides = split_words([f"--{key}={value}" for key, value in chosen.items()])
    assert flags == []
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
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
