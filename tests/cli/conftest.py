import logging
import sys
from functools import partial

import pytest

from mixfa.cli import main


@pytest.fixture
def mixfa_command(tmp_path, monkeypatch, capsys):
    """Runs ``mixfa`` in this process, and gives its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["mixfa", *words])
        try:
            main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run


@pytest.fixture
def train(mixfa_command):
    return partial(mixfa_command, "train")
