"""What several processes on loopback print of a mistake or a warning."""

import os
import subprocess
import sys

import pytest

from processes import command, command_by_rank, team

pytestmark = pytest.mark.long

SCRIPT = """
import mixfa

table = mixfa.load_penguins().assign(constant=1)
model = mixfa.MMFA(1, max_iter=6)
mixfa.resumable(model.fit, "checkpoints")(table, trainer={"devices": 2, "max_epochs": 2})
mixfa.resumable(model.fit, "checkpoints")(table[1:], trainer={"devices": 2})
"""


@pytest.mark.parametrize(
    ("mistake", "nodes"),
    [
        ("holdot=0", False),  # before the processes have met
        ("data.path=absent.csv", False),
        ("model=glfm model.n_chains=1", True),  # within the fit
    ],
)
def test_a_mistake_of_all_is_printed_by_the_first(tmp_path, mistake, nodes):
    words = f"train {mistake} {'trainer=cluster' if nodes else 'trainer.devices=2'}".split()
    first, second = team(tmp_path, command, words, nodes=nodes)
    assert (first.wait(), second.wait(), second.output) == (2, 2, "")
    assert first.output.count("error: ") == 1, first.output


def test_a_mistake_of_one_node_is_printed_there(tmp_path):
    commands = [["train", "trainer=cluster", f"data.path={name}.csv"] for name in "ab"]
    first, second = team(tmp_path, command_by_rank, *commands, nodes=True)
    assert (first.wait(), second.wait()) == (2, 2)
    assert "error: a.csv" in first.output
    assert "error: in process 1: b.csv" in second.output


def test_a_script_that_lightning_repeats_warns_and_fails_once(tmp_path):
    (tmp_path / "fit.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "fit.py"],
        cwd=tmp_path,
        env=os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    texts = "Set aside", "without converging", "Traceback", "this fit in 'X'"
    assert [done.stderr.count(text) for text in texts] == [1, 1, 1, 1], done.stderr
    assert done.returncode == 1
